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

from jaxps import references as by
from jaxps.errors import InputError, check_choice
from jaxps.estimators.method import (
    Adjustment,
    Details,
    SampleMethod,
    Tuning,
    Uses,
    weighted_as,
)
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.kernels.linalg import weighted_mean
from jaxps.kernels.smoothing import smoothers
from jaxps.kernels.smoothing.smoothers import Prediction, Predictor
from jaxps.kernels.smoothing.sorted_rows import Donors, sort_donors
from jaxps.kernels.status import Status, flag
from jaxps.references import say

ARM_NAMES = ("control", "treated")
_IMPUTED = "Each target row's missing outcome was imputed from the other arm by "

_Tree = TypeVar("_Tree")


def for_each_arm(match: Callable[[Array], _Tree], nuisances: Nuisances) -> _Tree:
    """Stack match(arm) for each arm that seeks matches. In a loop, two arms compile as one."""
    arms = jnp.array(nuisances.settings.seekers, nuisances.data.d.dtype)
    if len(arms) == 1:
        return jax.tree.map(lambda leaf: leaf[None], match(arms[0]))
    return lax.map(match, arms)


def named_tunings(tunings: Tuning, nuisances: Nuisances) -> dict[str, Tuning]:
    """Name the stacked tunings of `for_each_arm` by the arm that gave the matches."""
    return {
        ARM_NAMES[1 - arm]: jax.tree.map(itemgetter(i), tunings)
        for i, arm in enumerate(nuisances.settings.seekers)
    }


@dataclass(frozen=True)
class Matching(SampleMethod):
    """Impute from the other arm, and average over the rows that found a match."""

    _: KW_ONLY
    density_trim: float | None = None

    estimands = ("ate", "att", "atc")
    field_sentences: ClassVar = {
        ("kernel", "epanechnikov"): say("The kernel is Epanechnikov's"),
        ("kernel", "gaussian"): say("The kernel is Gaussian"),
        ("radius", None): say("The radius is {radius}"),
        ("bandwidth", None): say("The bandwidth is {bandwidth}"),
        ("span", None): say("Each window holds a share of {span} of the other arm"),
        ("density_trim", None): say(
            "The share {density_trim} of the target population where the other arm is sparsest "
            "was left "
            "out"
        ),
    }
    implies_weights: ClassVar[bool] = True
    grid: ClassVar[np.ndarray] = smoothers.BANDWIDTHS

    def __post_init__(self) -> None:
        if self.density_trim is not None:
            self._number("density_trim", "a share from 0 to below 1", lambda s: 0 <= s < 1)

    @property
    def tuning_name(self) -> str:
        """The field that holds the tuning value."""
        return "bandwidth"

    @property
    def uses(self) -> Uses:
        tuned = isinstance(getattr(self, self.tuning_name), str)
        return Uses.SCORE | Uses.OUTCOME if tuned else Uses.SCORE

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

    def usable(
        self, nuisances: Nuisances, donors: Donors, fit: Prediction, seeking: Array
    ) -> Array:
        """Which of the seeking rows have a fit, and lie where the donors are dense enough."""
        if self.density_trim is None:
            return seeking & fit.found
        kernel = "gaussian" if self._gaussian else "epanechnikov"
        seekers = jnp.where(seeking, nuisances.weights, 0)
        dense = smoothers.dense_enough(
            donors, nuisances.scores[1], seekers, kernel, self.density_trim
        )
        return seeking & fit.found & dense

    def adjust_sample(self, nuisances: Nuisances) -> Adjustment:
        p, d, y = nuisances.scores[1], nuisances.data.d, nuisances.data.y

        def match(arm: Array) -> tuple[Array, Array, Tuning]:
            seeking = d == arm
            donors = sort_donors(p, y, jnp.where(seeking, 0, nuisances.weights))
            predictor = self.predictor(donors)
            tuning = self.tune(donors, predictor)
            fit = self.impute(predictor, p, tuning.value)
            kept = self.usable(nuisances, donors, fit, seeking)
            return kept, jnp.where(kept, fit.value, 0), tuning

        kept, imputed, tunings = for_each_arm(match, nuisances)
        target = jnp.where(kept.any(0), nuisances.target, 0)
        outcomes = jnp.where(d == jnp.arange(2)[:, None], y, imputed.sum(0))
        status = flag(target.sum() <= 0, Status.NO_MATCH)
        details = Details(named_tunings(tunings, nuisances))
        rows = weighted_as(nuisances, target, None)
        return Adjustment(rows, weighted_mean(outcomes, target), None, status, details)

    @property
    def _gaussian(self) -> bool:
        return getattr(self, "kernel", None) == "gaussian"


@dataclass(frozen=True)
class Radius(Matching):
    """Match each row to all rows of the other arm within a radius of its propensity score.

    A row with none is left out and counted in `n_unmatched`. The estimand may be the ATE, ATT or
    ATC, and errors come from the bootstrap.

    Attributes:
        radius: The largest gap in the score, or `"cv"` (the default) to choose it by leave-one-out
            cross-validation.
        density_trim: The share of the target rows to drop where the other arm's scores are
            sparsest, from 0 to below 1; by default none. It is given by keyword.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> design = ps.weigh(data, model, method=ps.Radius(0.002), estimand="att")
        >>> design.method, design.n_unmatched
        ('radius', 0)
    """

    radius: float | str = "cv"

    name = "radius"
    sentence = say(_IMPUTED + "the mean within a radius of its score", by.DEHEJIA_WAHBA_2002)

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
    """Match each row to a kernel-weighted (Nadaraya-Watson) mean of the other arm.

    The weights fall with the gap in the propensity score. The estimand may be the ATE, ATT or ATC,
    and errors come from the bootstrap.

    Attributes:
        kernel: `"epanechnikov"` (the default) or `"gaussian"`.
        bandwidth: A positive number on the scale of the score, infinity, or `"cv"` (the default) to
            choose it by leave-one-out cross-validation.
        density_trim: The share of the target rows to drop where the other arm's scores are
            sparsest, from 0 to below 1; by default none. It is given by keyword.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> method = ps.Kernel(bandwidth=0.005)
        >>> result = ps.estimate(data, model, "re78", method=method, estimand="att", inference=None)
        >>> round(result.effect), result.tuning
        (-49, {'control': 0.005})
    """

    name = "kernel"
    sentence = say(_IMPUTED + "a kernel-weighted mean around its score", by.HECKMAN)
    fit = "constant"


@dataclass(frozen=True)
class Ridge(_Smoothing):
    """Match each row to a local-linear ridge regression on the other arm's propensity scores.

    The ridge of Seifert and Gasser (2000) steadies the line where scores are sparse (Frölich,
    2004). The estimand may be the ATE, ATT or ATC, and errors come from the bootstrap.

    Attributes:
        kernel: `"epanechnikov"` (the default) or `"gaussian"`.
        bandwidth: A positive number, infinity, or `"cv"` (the default), as in `Kernel`.
        density_trim: The share of the target rows to drop, as in `Kernel`.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> method = ps.Ridge(bandwidth=0.01)
        >>> result = ps.estimate(data, model, "re78", method=method, estimand="att", inference=None)
        >>> round(result.effect)
        -57
    """

    name = "ridge"
    sentence = say(_IMPUTED + "a local linear ridge regression on the score", by.FROLICH)
    fit = "ridge"


@dataclass(frozen=True)
class LocalLinear(_Smoothing):
    """Match each row to a local-linear regression on the other arm's propensity scores.

    It is erratic where scores are sparse, unlike `Ridge`. The estimand may be the ATE, ATT or ATC,
    and errors come from the bootstrap.

    Attributes:
        kernel: `"epanechnikov"` (the default) or `"gaussian"`.
        bandwidth: A positive number, infinity, or `"cv"` (the default), as in `Kernel`.
        span: In place of a bandwidth, the share of the other arm's rows in each window, above 0 and
            at most 1. By default the bandwidth is used.
        density_trim: The share of the target rows to drop, as in `Kernel`.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> method = ps.LocalLinear(bandwidth=0.01)
        >>> result = ps.estimate(data, model, "re78", method=method, estimand="att", inference=None)
        >>> round(result.effect)
        -57
    """

    span: float | None = None

    name = "local_linear"
    sentence = say(_IMPUTED + "a local linear regression on the score", by.HECKMAN)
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
