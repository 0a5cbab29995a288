"""Nearest-neighbour matching, with the errors of Abadie and Imbens (2006, 2016)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.errors import InputError, check_choice
from jaxps.estimators.method import Means, Stage
from jaxps.estimators.methods.matching import ARM_NAMES, Matching
from jaxps.kernels.fitting.binary import inverse_within
from jaxps.kernels.fitting.design import gram, sum_over_rows
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot, safe_divide
from jaxps.kernels.smoothing import smoothers
from jaxps.kernels.smoothing.smoothers import Prediction, Predictor
from jaxps.kernels.smoothing.sorted_rows import Donors, sort_donors, take
from jaxps.kernels.weights import ESTIMANDS


@dataclass(frozen=True)
class Nearest(Matching):
    """Match with replacement to the k nearest rows of the other arm, and to all that are as near.

    Args:
        k: how many neighbours, or "cv" to choose by leave-one-out cross-validation.
        caliper: the largest distance on the score at which a neighbour counts.
        kernel: "uniform", or "epanechnikov" to favour the nearer neighbours.
        density_trim: the share of rows to drop where the other arm is sparsest.
    """

    k: float | str = 1
    caliper: float | None = None
    kernel: str = "uniform"

    name = "nearest"
    grid = smoothers.NEIGHBORS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, ("uniform", "epanechnikov"))
        if not (isinstance(self.k, str) and self.k == "cv"):
            self._number("k", "a whole number from 1, or 'cv'", lambda k: k >= 1 and not k % 1 > 0)
        if self.caliper is not None:
            self._positive("caliper")

    @property
    def tuning_name(self) -> str:
        return "k"

    def predictor(self, donors: Donors) -> Predictor:
        return smoothers.neighbor_fit(donors, self.kernel, caliper=self.caliper)

    def refuse_analytic(self) -> None:
        return None

    def refuse_bootstrap(self) -> str:
        return (
            "The bootstrap is invalid for matching on a fixed number of neighbours (Abadie and "
            "Imbens 2008). Use inference='analytic', or a smooth method such as 'ridge'."
        )

    def variance(self, stage: Stage, means: Means, contrast: Array) -> Array:
        if stage.data.cluster is not None:
            raise InputError(
                "Nearest-neighbour errors assume independent rows. With clusters, use "
                "method='ridge' or 'kernel', which can be bootstrapped by cluster."
            )
        assert means.details.tuning is not None
        p, d, total = stage.score.p, stage.data.d, means.target.sum()
        y = stage.data.y * jnp.where(d > 0, contrast[0], -contrast[1])
        effect = contrast[0] * means.treated + contrast[1] * means.control
        arms = [sort_donors(p, y, jnp.where(d == arm, stage.weights, 0)) for arm in (0, 1)]
        outcomes, reuse = [y, y], jnp.zeros_like(y)
        for arm in ESTIMANDS[stage.estimator.estimand].arms:
            k = means.details.tuning[ARM_NAMES[1 - arm]].value
            fit, extra = self._reuse(arms[1 - arm], p, k, jnp.where(d == arm, means.target, 0))
            outcomes[1 - arm] = jnp.where((d == arm) & fit.found, fit.value, y)
            reuse += extra[0] ** 2 + 2 * means.target * extra[0] - extra[1]
        differences = means.target * (outcomes[1] - outcomes[0] - effect)
        noise = sum(_unsort(arm, _local_covariance(arm, arm.y)) for arm in arms)
        known = (dot(differences, differences) + dot(reuse, noise)) / total**2
        if stage.coef is None:
            return known
        # The correction is itself an estimate, and in a small sample it can exceed the variance.
        corrected = known + _score_correction(stage, means, arms, effect)
        return jnp.where(corrected > 0, corrected, known)

    def _reuse(
        self, donors: Donors, at: Array, k: Array, seeking: Array
    ) -> tuple[Prediction, tuple[Array, Array]]:
        """The fit and, for each donor, the sum of its shares in it and of their squares."""
        fit = self.impute(self.predictor(donors), at, k)
        seeking = jnp.where(fit.found, seeking, 0)

        def fitted(y: Array) -> Array:
            return self.impute(self.predictor(donors._replace(y=y)), at, k).value

        _, pull = jax.vjp(fitted, donors.y)
        # Exact for the uniform kernel. Epanechnikov shares count as if at their mean height.
        even = self.impute(smoothers.neighbor_fit(donors, "uniform", caliper=self.caliper), at, k)
        squares = donors.weights * pull(safe_divide(seeking**2, even.mass))[0]
        return fit, (_unsort(donors, pull(seeking)[0]), _unsort(donors, squares))


def _unsort(donors: Donors, values: Array) -> Array:
    return jnp.zeros_like(values).at[donors.order].set(jnp.where(donors.weights > 0, values, 0))


def _nearest(donors: Donors, values: Array, at: Array, own: Array | None) -> Prediction:
    fit = smoothers.neighbor_fit(donors._replace(y=values, level=0 * donors.level), "uniform")
    # A mass below any weight asks for the nearest row, however the rows are weighted.
    lightest = jnp.where(donors.weights > 0, donors.weights, jnp.inf).min()
    return smoothers.predict(fit(lightest / 2), at, own)


def _local_covariance(donors: Donors, values: Array) -> Array:
    """For each donor, an unbiased estimate of cov(values, y) given the score and the arm."""
    own = lax.iota(jnp.int32, donors.x.shape[0])
    near = [_nearest(donors, v, donors.x, own) for v in (values, donors.y, donors.weights)]
    product = (values - near[0].value) * (donors.y - near[1].value)
    return jnp.where(near[0].found, product / (1 + safe_divide(near[2].value, near[2].mass)), 0)


def _score_correction(stage: Stage, means: Means, arms: list[Donors], effect: Array) -> Array:
    """What estimating the score adds to the variance: d'Vd - c'Vc (Abadie and Imbens, 2016)."""
    design, (p, q) = stage.data.x, stage.score
    assert design is not None
    assert stage.coef is not None
    link, index = LINKS[stage.estimator.link], dot(stage.coef, design.columns)
    _, density = jax.jvp(lambda eta: link.score(eta).p, (index,), (jnp.ones_like(index),))
    # The target's tilt is h = 1, p or q, and its slope in p is 0, 1 or -1.
    seekers = ESTIMANDS[stage.estimator.estimand].arms
    tilt, slope = sum((q, p)[arm] for arm in seekers), sum(2 * arm - 1 for arm in seekers)
    kept = jnp.where(stage.target > 0, means.target, stage.weights)
    mass = kept * density / means.target.sum()

    def covariances(column: Array) -> Array:
        local = (_local_covariance(arm, take(column, arm.order)) for arm in arms)
        return jnp.stack([_nearest(a, c, p, None).value for a, c in zip(arms, local, strict=True)])

    def moments(column: Array) -> Array:
        control, treated = covariances(column)
        return dot(jnp.stack([tilt * (treated / p + control / q), treated - control]), mass)

    # The moments are linear in the column, so one search for neighbours serves every column.
    within, between = dot(jax.jacrev(moments)(jnp.zeros_like(p)), design.columns.T)
    control, treated = (_nearest(arm, arm.y, p, None).value + arm.level for arm in arms)
    shift = slope * dot(design.columns, mass * (treated - control - effect))
    curvature = stage.fit_weights * density**2 / jnp.prod(jnp.stack(link.score(index)), 0)
    spread = inverse_within(sum_over_rows(gram, design, curvature), None)
    spread *= dot(stage.fit_weights, stage.fit_weights) / stage.fit_weights.sum()
    c, drift = shift + within, shift + slope * between
    return dot(drift, dot(spread, drift)) - dot(c, dot(spread, c))
