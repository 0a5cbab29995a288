"""The guard that keeps a draw within 1e-4 standard errors of its exact value.

A refit reports its error in its own standard errors. That moves an estimate in proportion to the
estimate's spread under fixed weights, which can be far more than its standard error.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxps.backends import padding
from jaxps.backends.anchors import Anchor
from jaxps.backends.blocked import solves_directly
from jaxps.backends.data import Data
from jaxps.backends.models import ExactSolution
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.method import Weighted
from jaxps.estimators.nuisances.fits import Equation
from jaxps.estimators.pipeline import Pipeline
from jaxps.estimators.summaries.means import SmoothSummary
from jaxps.kernels.arrays import as_array, namespace, on_host
from jaxps.kernels.fitting.design import DesignMatrix, gram, sum_over_rows
from jaxps.kernels.fitting.likelihood import misranked
from jaxps.kernels.linalg import by_cluster, by_precision, dot, inverse_root, safe_divide, stored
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


class Fit(Protocol):
    """A pipeline on the whole sample, in NumPy or in traced code."""

    @property
    def pipeline(self) -> Pipeline: ...
    @property
    def weighted(self) -> Weighted: ...
    @property
    def estimates(self) -> Estimates: ...
    @property
    def solutions(self) -> dict[str, ExactSolution]: ...


class Guard(NamedTuple):
    """What errors do to one pipeline's estimates.

    Attributes:
        spread, level: as in `ErrorScales`.
        condition: by how much the Hessians magnify the rounding of a gradient.
        concentrated: a few units hold most of an arm's weight, so a draw's sums may be far below
            the whole sample's, and lost in their rounding.
    """

    spread: Array
    level: Array
    condition: Array
    concentrated: Array

    @classmethod
    def of(cls, fit: Fit) -> "Guard":
        pipeline, rows, arms = fit.pipeline, fit.weighted, fit.pipeline.settings.arms.size
        assert isinstance(pipeline.summary, SmoothSummary)
        xp, centred = namespace(rows), getattr(pipeline.method, "centred", True)
        scales = pipeline.summary.error_scales(rows, arms, centred)
        # An estimate that the sample lacks asks for no accuracy.
        spread, level = (xp.where(fit.estimates.status == 0, scale, 0) for scale in scales)
        conditions = [_condition(one.anchor) for one in fit.solutions.values()]
        weights = rows.kept if rows.weights is None else abs(rows.weights)
        units = by_cluster(by_arm(weights, rows.data.d, arms), rows.data.cluster)
        sizes = units.sum(1) ** 2 / _squares(units.T)
        return cls(spread, level, xp.array([1.0, *conditions]).max(), sizes.min() < _FEW_UNITS)

    def tolerance(self, std_errors: Array, dtype: DTypeLike) -> Array:
        """Return the error that a fit in this type may have; negative if rounding is too much."""
        xp, rounding = namespace(self), by_precision(np.dtype(dtype), 1e-15, 3e-7)
        errors = self.floored(std_errors)
        allowed = (PROMISE * errors - rounding * self.level) / xp.hypot(self.spread, errors)
        too_coarse = self.concentrated & (dtype == np.float32)
        return xp.where(too_coarse, -1, allowed.min() - rounding * self.condition)

    def floored(self, std_errors: Array) -> Array:
        return namespace(self).fmax(std_errors, _NEGLIGIBLE * self.level + 1e-300)


def spread_of(values: Array, errors: Array | np.ndarray) -> Array:
    """Return the standard errors of (draws, m) values, or zero where too few draws are near."""
    xp = namespace(values)
    known = xp.isfinite(values) & (errors < 1e-2)[:, None]
    count = xp.maximum(known.sum(0), 1)
    gaps = xp.where(known, values - xp.where(known, values, 0).sum(0) / count, 0)
    return xp.sqrt(_squares(gaps) / count)


def _squares(values: Array) -> Array:
    """Return the sums of squares down the first axis. NumPy then needs no copy."""
    if on_host(values):
        return np.einsum("kn,kn->n", values, values)
    # JAX 0.10 gets this sum wrong for many rows, if it is fused with a matrix product.
    return (stored(values) ** 2).sum(0)


def _condition(anchor: Anchor) -> Array:
    """Return the longest standard error of a coefficient, over a typical one of the shortest."""
    xp, variances = namespace(anchor), (anchor.root**2).sum(1)
    mean_precision = safe_divide(safe_divide(1, variances).sum(1), (variances > 0).sum(1))
    return xp.sqrt((variances.max(1) * mean_precision).max())


def _units(data: Data) -> Array | int:
    return len(data.d) if data.cluster is None else data.cluster.max() + 1


def has_outliers(data: Data) -> Array:
    """Tell whether a few units hold nearly all of some direction of a design, but not all.

    A draw without them is almost flat there, so its gradient is small however far the solution is.
    """
    xp, shares, found = namespace(data), data.weights / data.weights.sum(), as_array(False)
    designs = [data.designs.get(name) for name in ("x", "z")]
    if designs[1] is None and (pooled := data.designs.get("pooled")):
        designs[1] = DesignMatrix(pooled.columns[:-1], pooled.transform)
    for design in {id(one): one for one in designs if one}.values():
        # The columns are orthonormal.
        leverage = shares * _squares(design.columns)
        if data.cluster is not None:
            leverage = by_cluster(leverage[None], data.cluster)[0, data.cluster]
        high = leverage > xp.clip(4 * design.width / _units(data), 1 / _FEW_UNITS, 0.3)
        if xp is not np or high.any():
            rest = xp.linalg.eigvalsh(sum_over_rows(gram, design, shares * ~high))
            found = found | ((rest > _NOTHING) & (rest < _FAINT)).any()
    return found


def may_lose_rank(fit: Fit) -> Array:
    """Tell whether a draw might leave a column of a regression without rows to estimate it.

    If m units alone determine a coefficient, one of them has a leverage of at least 1/m. A refit
    forms no Hessian, so it shows the loss only by ending elsewhere when it sets out elsewhere.
    """
    data, found = fit.weighted.data, as_array(False)
    for one in fit.solutions.values():
        design, width, xp = one.arrays.design, one.arrays.design.width, namespace(data)
        if one.model.design is not None and xp is np:
            own = data.designs[one.model.design].width
            width += padding.padded_width(own, len(data.d), one.model.design) - own
        if isinstance(one.model, Equation) or solves_directly(one.model.link, width):
            continue
        for present in xp.atleast_2d(1.0 * (one.arrays.weights > 0)):
            whitened = dot(inverse_root(sum_over_rows(gram, design, present)), design.columns)
            leverage = by_cluster(present * _squares(whitened), data.cluster)
            found = found | (leverage.max() > 1 / _FEW_UNITS)
    return found


def may_separate(data: Data, index: Array) -> Array:
    """Tell whether a draw might lose all the units that keep two arms from being told apart."""
    fewest = misranked(index, data.d, data.weights).min() * _units(data) / len(data.d)
    return fewest < _FEW_UNITS + 4 * data.x.width
