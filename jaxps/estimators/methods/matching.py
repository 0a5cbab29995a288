"""Matching on the score (Frölich, 2004): each row's missing outcome comes from a smoother."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from operator import itemgetter
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.errors import InputError, check_choice
from jaxps.estimators.details import Details, Tuning
from jaxps.estimators.method import Means, Method, Stage
from jaxps.kernels.linalg import weighted_mean
from jaxps.kernels.smoothing import smoothers
from jaxps.kernels.smoothing.smoothers import Prediction, Predictor
from jaxps.kernels.smoothing.sorted_rows import Donors, sort_donors
from jaxps.kernels.status import Status, flag
from jaxps.kernels.weights import ESTIMANDS

ARM_NAMES = ("control", "treated")
_Tree = TypeVar("_Tree")


def for_each_arm(match: Callable[[Array], _Tree], stage: Stage) -> _Tree:
    """match(arm) for each arm that seeks matches, stacked. In a loop, two arms compile as one."""
    arms = jnp.array(ESTIMANDS[stage.estimator.estimand].arms, stage.data.d.dtype)
    if len(arms) == 1:
        return jax.tree.map(lambda leaf: leaf[None], match(arms[0]))
    return lax.map(match, arms)


def named_tunings(tunings: Tuning, stage: Stage) -> dict[str, Tuning]:
    """The stacked tunings of `for_each_arm`, by the name of the arm that gave the matches."""
    return {
        ARM_NAMES[1 - arm]: jax.tree.map(itemgetter(i), tunings)
        for i, arm in enumerate(ESTIMANDS[stage.estimator.estimand].arms)
    }


@dataclass(frozen=True)
class Matching(Method):
    """Impute from the other arm, and average over the rows that found a match."""

    _: KW_ONLY
    density_trim: float | None = None

    estimands = ("ate", "att", "atc")
    uses_weights = False
    needs_ties = True
    smooth = False
    grid: ClassVar[np.ndarray] = smoothers.BANDWIDTHS

    def __post_init__(self) -> None:
        if self.density_trim is not None:
            self._number("density_trim", "a share from 0 to below 1", lambda s: 0 <= s < 1)

    @property
    def tuning_name(self) -> str:
        """The field that holds the tuning value."""
        return "bandwidth"

    @property
    def needs_outcome(self) -> bool:
        return isinstance(getattr(self, self.tuning_name), str)

    @property
    def workload(self) -> int:
        return 40

    @abstractmethod
    def predictor(self, donors: Donors) -> Predictor:
        """The smoother of the donors' outcomes."""

    def tune(self, donors: Donors, predictor: Predictor) -> Tuning:
        """The tuning value and, if it is cross-validated, the criterion over the grid."""
        value = getattr(self, self.tuning_name)
        if not isinstance(value, str):
            return Tuning(jnp.asarray(value, donors.x.dtype))
        grid = jnp.asarray(self.grid, donors.x.dtype)
        together = not self._gaussian or len(donors.x) <= smoothers.DENSE_ROWS
        criterion = lax.stop_gradient(
            smoothers.cross_validate(predictor, donors, grid, together=together)
        )
        return Tuning(grid[smoothers.best(criterion)], criterion)

    def impute(self, predictor: Predictor, at: Array, tuning: Array) -> Prediction:
        # A Gaussian with a span meets every donor in every block.
        block = min(2**12, max(8, 2**24 // at.shape[0])) if self._gaussian else 2**15
        return smoothers.predict(predictor(tuning), at, block=block)

    def usable(self, stage: Stage, donors: Donors, fit: Prediction, seeking: Array) -> Array:
        """Which of the seeking rows have a fit, and lie where the donors are dense enough."""
        if self.density_trim is None:
            return seeking & fit.found
        kernel = "gaussian" if self._gaussian else "epanechnikov"
        seekers = jnp.where(seeking, stage.weights, 0)
        dense = smoothers.dense_enough(donors, stage.score.p, seekers, kernel, self.density_trim)
        return seeking & fit.found & dense

    def estimate(self, stage: Stage) -> Means:
        p, d, y = stage.score.p, stage.data.d, stage.data.y

        def match(arm: Array) -> tuple[Array, Array, Tuning]:
            seeking = d == arm
            donors = sort_donors(p, y, jnp.where(seeking, 0, stage.weights))
            predictor = self.predictor(donors)
            tuning = self.tune(donors, predictor)
            fit = self.impute(predictor, p, tuning.value)
            kept = self.usable(stage, donors, fit, seeking)
            return kept, jnp.where(kept, fit.value, 0), tuning

        kept, imputed, tunings = for_each_arm(match, stage)
        target = jnp.where(kept.any(0), stage.target, 0)
        outcomes = jnp.where(d == jnp.arange(2)[:, None], y, imputed.sum(0))
        status = flag(target.sum() <= 0, Status.NO_MATCH)
        details = Details(named_tunings(tunings, stage))
        return Means(weighted_mean(outcomes, target), target, None, status, details)

    @property
    def _gaussian(self) -> bool:
        return getattr(self, "kernel", None) == "gaussian"


@dataclass(frozen=True)
class Radius(Matching):
    """Match each row to all rows of the other arm within a distance on the score.

    Args:
        radius: the distance, or "cv" to choose it by leave-one-out cross-validation.
        density_trim: the share of rows to drop where the other arm is sparsest.
    """

    radius: float | str = "cv"

    name = "radius"

    @property
    def tuning_name(self) -> str:
        return "radius"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.radius, str) and self.radius == "cv"):
            self._number("radius", "a non-negative number or 'cv'", lambda r: r >= 0)

    def predictor(self, donors: Donors) -> Predictor:
        return smoothers.radius_fit(donors)


@dataclass(frozen=True)
class _Smoothing(Matching):
    kernel: str = "epanechnikov"
    bandwidth: float | str = "cv"

    fit: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, smoothers.KERNELS)
        if not (isinstance(self.bandwidth, str) and self.bandwidth == "cv"):
            self._positive("bandwidth", "a positive number, infinity or 'cv'")
            least = 1 / smoothers.MAX_WIDTHS if self._gaussian else 0
            self._number("bandwidth", f"at least {least} for this kernel", lambda h: h >= least)

    def predictor(self, donors: Donors) -> Predictor:
        on_grid = isinstance(self.bandwidth, str)
        widths = 1 / self.grid[0] if on_grid else smoothers.MAX_WIDTHS
        return smoothers.local_fit(donors, self.kernel, self.fit, widths)


@dataclass(frozen=True)
class Kernel(_Smoothing):
    """Kernel (Nadaraya-Watson) matching.

    Args:
        kernel: "epanechnikov" or "gaussian".
        bandwidth: a number, infinity, or "cv" to choose it by leave-one-out cross-validation.
        density_trim: the share of rows to drop where the other arm is sparsest.
    """

    name = "kernel"
    fit = "constant"


@dataclass(frozen=True)
class Ridge(_Smoothing):
    """Ridge matching: local-linear, stabilised as in Seifert and Gasser (2000).

    The arguments are those of `Kernel`.
    """

    name = "ridge"
    fit = "ridge"


@dataclass(frozen=True)
class LocalLinear(_Smoothing):
    """Local-linear matching. It takes the arguments of `Kernel`, and:

    Args:
        span: instead of a bandwidth, the share of the other arm's rows in each window.
    """

    span: float | None = None

    name = "local_linear"
    fit = "linear"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.span is not None:
            self._number("span", "a share above 0 and at most 1", lambda s: 0 < s <= 1)
            if not isinstance(self.bandwidth, str):
                raise InputError("Give a bandwidth or a span, not both.")

    @property
    def tuning_name(self) -> str:
        return "bandwidth" if self.span is None else "span"

    def predictor(self, donors: Donors) -> Predictor:
        if self.span is None:
            return super().predictor(donors)
        by_count = smoothers.neighbor_fit(donors, self.kernel, self.fit)
        return lambda span: by_count(span * donors.weights.sum())
