"""The guard that keeps a draw within 1e-4 standard errors of its exact value.

A refit reports its error in its own standard errors. That moves an estimate in proportion to the
estimate's spread under fixed weights, which can be far more than its standard error.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxps.backends import padding
from jaxps.backends.anchors import Anchor
from jaxps.backends.blocked import solves_directly
from jaxps.backends.data import Data
from jaxps.estimators.nuisances.fits import Equation
from jaxps.estimators.summaries.means import SmoothSummary
from jaxps.inference.whole_sample import HostEvaluation
from jaxps.kernels.fitting.design import DesignMatrix, gram, sum_over_rows
from jaxps.kernels.fitting.likelihood import misranked
from jaxps.kernels.linalg import by_cluster, by_precision, inverse_root
from jaxps.kernels.weights import by_arm

# In standard errors of an estimate, with a margin.
PROMISE = 8e-5
# In a fit's standard errors: what suits most samples, and what counts as exact.
USUAL, EXACT = 2.5e-5, 1e-8
# A standard error below this share of the outcome's own noise is itself rounding.
_NEGLIGIBLE = 1e-9
# A draw can lose this many rows or clusters together, once in some 500 million draws.
_FEW_UNITS = 20
# Shares of a direction's variance: below the first it is rounding, and below the second too faint
# for the whole sample's Hessian to guide a draw.
_NOTHING, _FAINT = 1e-13, 1e-4


class Guard(NamedTuple):
    """What errors do to one pipeline's estimates.

    Attributes:
        spread, level: as in `ErrorScales`.
        condition: by how much the Hessians magnify the rounding of a gradient.
        concentrated: a few units hold most of an arm's weight, so a draw's sums may be far below
            the whole sample's, and lost in their rounding.
    """

    spread: np.ndarray
    level: np.ndarray
    condition: float
    concentrated: bool

    @classmethod
    def of(cls, fit: HostEvaluation) -> "Guard":
        pipeline, rows, arms = fit.pipeline, fit.weighted, fit.pipeline.settings.arms.size
        assert isinstance(pipeline.summary, SmoothSummary)
        scales = pipeline.summary.error_scales(
            rows, arms, getattr(pipeline.method, "centred", True)
        )
        # An estimate that the sample lacks asks for no accuracy.
        spread, level = (np.where(fit.estimates.status == 0, scale, 0) for scale in scales)
        anchors = [one.anchor for one in fit.solutions.values()]
        weights = rows.kept if rows.weights is None else abs(rows.weights)
        units = by_cluster(by_arm(weights, rows.data.d, arms), rows.data.cluster)
        sizes = units.sum(1) ** 2 / np.einsum("an,an->a", units, units)
        return cls(
            spread, level, max(map(_condition, anchors), default=1), sizes.min() < _FEW_UNITS
        )

    def tolerance(self, std_errors: np.ndarray, dtype: DTypeLike) -> float:
        """Return the error that a fit in this type may have; negative if rounding is too much."""
        if self.concentrated and dtype == np.float32:
            return -1
        rounding = by_precision(np.dtype(dtype), 1e-15, 3e-7)
        errors = self.floored(std_errors)
        allowed = (PROMISE * errors - rounding * self.level) / np.hypot(self.spread, errors)
        return float(allowed.min() - rounding * self.condition)

    def floored(self, std_errors: np.ndarray) -> np.ndarray:
        return np.fmax(std_errors, _NEGLIGIBLE * self.level + 1e-300)


def _condition(anchor: Anchor) -> float:
    """Return the longest standard error of a coefficient, over a typical one of the shortest."""
    lengths = np.linalg.norm(anchor.root, axis=1)
    return max(row.max() * np.sqrt(np.mean(row[row > 0] ** -2.0)) for row in lengths if row.any())


def has_outliers(data: Data) -> bool:
    """Tell whether a few units hold nearly all of some direction of a design, but not all.

    A draw without them is almost flat there, so its gradient is small however far the solution is.
    """
    shares = data.weights / data.weights.sum()
    units = len(shares) if data.cluster is None else int(data.cluster.max()) + 1
    designs = [data.designs.get(name) for name in ("x", "z")]
    if designs[1] is None and (pooled := data.designs.get("pooled")):
        designs[1] = DesignMatrix(pooled.columns[:-1], pooled.transform)
    for design in {id(one): one for one in designs if one}.values():
        # The columns are orthonormal.
        leverage = shares * np.einsum("kn,kn->n", design.columns, design.columns)
        if data.cluster is not None:
            leverage = by_cluster(leverage[None], data.cluster)[0, data.cluster]
        high = leverage > np.clip(4 * design.width / units, 1 / _FEW_UNITS, 0.3)
        if high.any():
            rest = np.linalg.eigvalsh(sum_over_rows(gram, design, shares * ~high))
            if ((rest > _NOTHING) & (rest < _FAINT)).any():
                return True
    return False


def may_lose_rank(fit: HostEvaluation) -> bool:
    """Tell whether a draw might leave a column of a regression without rows to estimate it.

    If m units alone determine a coefficient, one of them has a leverage of at least 1/m. A refit
    forms no Hessian, so it shows the loss only by ending elsewhere when it sets out elsewhere.
    """
    for one in fit.solutions.values():
        design, width = one.arrays.design, one.arrays.design.width
        if one.model.design is not None:
            own = fit.data.designs[one.model.design].width
            width += padding.padded_width(own, len(fit.data.d), one.model.design) - own
        if isinstance(one.model, Equation) or solves_directly(one.model.link, width):
            continue
        for present in np.atleast_2d(1.0 * (one.arrays.weights > 0)):
            whitened = inverse_root(sum_over_rows(gram, design, present)) @ design.columns
            leverage = present * np.einsum("kn,kn->n", whitened, whitened)
            if by_cluster(leverage, fit.data.cluster).max() > 1 / _FEW_UNITS:
                return True
    return False


def may_separate(fit: HostEvaluation) -> bool:
    """Tell whether a draw might lose all the units that keep two arms from being told apart."""
    data, index = fit.data, fit.nuisances.indices[0]
    units = len(data.d) if data.cluster is None else int(data.cluster.max()) + 1
    fewest = misranked(index, data.d, data.weights).min() * units / len(data.d)
    return bool(fewest < _FEW_UNITS + 4 * data.x.width)
