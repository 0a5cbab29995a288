"""Methods with an outcome model: weighted regression, regression adjustment, and both."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxps.estimators.details import Details
from jaxps.estimators.method import Means, Method, Stage, Weighted, by_arm
from jaxps.estimators.methods.weighting import arm_totals
from jaxps.kernels.fitting.binary import maximize
from jaxps.kernels.fitting.design import unpack
from jaxps.kernels.fitting.least_squares import regress, zero_aliased
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import by_precision, dot, solve, weighted_mean
from jaxps.kernels.status import Status, flag


@dataclass(frozen=True)
class WeightedRegression(Method):
    """The treatment's coefficient in one weighted regression (Li and Lawson, equation 5)."""

    name = "wls"
    uses_outcome_model = True

    def estimate(self, stage: Stage) -> Means:
        z, d, y = stage.data.z, stage.data.d, stage.data.y
        assert z is not None
        weights = stage.weights * stage.balancing
        # Frisch and Waugh: regress both on z, then relate what is left of the two.
        if z.joint is None:
            on_d, on_y = regress(z, jnp.stack([d, y]), weights).T
            treated = dot(jnp.concatenate([z.columns * d, jnp.stack([d, d * y])]), weights)
        else:
            moments = unpack(dot(weights, z.joint), z.width + 2)
            on_d, on_y = solve(moments[:-2, :-2], moments[:-2, -2:]).T
            treated = moments[-2]
        with_z, size, outcome = treated[:-2], treated[-2], treated[-1]
        variation = size - dot(on_d, with_z)
        effect = (outcome - dot(on_y, with_z)) / variation
        control = dot(on_y - effect * on_d, weighted_mean(z.columns, stage.target))
        collinear = variation <= by_precision(y.dtype, 1e-10, 1e-5) * size
        status = flag(collinear, Status.SINGULAR)
        return Means(jnp.stack([control, control + effect]), stage.target, weights, status)


@dataclass(frozen=True)
class _ArmRegressions(Method):
    """A regression in each arm, with its predictions averaged over the target population."""

    uses_outcome_model = True
    outcome_links = ("identity", "logit")
    workload = 2
    any_arms = True
    weighted: ClassVar[bool] = False
    augmented: ClassVar[bool] = False

    def estimate(self, stage: Weighted) -> Means:
        data, target = stage.data, stage.target
        fitting = stage.weights * stage.balancing if self.weighted else stage.weights
        # An arm's predictions count once for the target, less what its own outcomes stand in for.
        own = stage.weights * stage.inflating if self.augmented else jnp.zeros_like(target)
        arms = by_arm(fitting, data.d, stage.arms), target - by_arm(own, data.d, stage.arms)
        totals, aliased, converged = jax.vmap(partial(_predicted_total, stage))(*arms)
        if self.augmented:
            totals += arm_totals(stage, own)[0]
        status = flag(~converged.all(), Status.NOT_CONVERGED)
        weights = stage.weights * stage.balancing if self.uses_weights else None
        return Means(totals / target.sum(), target, weights, status, Details(aliased=aliased))


def _predicted_total(stage: Weighted, weights: Array, over: Array) -> tuple[Array, Array, Array]:
    """Σ over · ŷ of the fit with these weights, its aliased columns, and whether it converged."""
    z, y = stage.data.z, stage.data.y
    assert z is not None
    if stage.estimator.outcome_link == "identity":
        coef, aliased = zero_aliased(z, regress(z, y[None], weights)[:, 0], weights)
        return dot(coef, dot(z.columns, over)), aliased, jnp.bool(True)
    link = LINKS[stage.estimator.outcome_link]
    # Separation is no failure here: the predictions tend to 0 or 1, which is their right limit.
    solution = maximize(link, "newton", z, y, weights, None, None)
    coef, aliased = zero_aliased(z, solution.coef, weights)
    return dot(link.score(dot(coef, z.columns)).p, over), aliased, solution.converged


@dataclass(frozen=True)
class RegressionAdjustment(_ArmRegressions):
    name = "ra"
    uses_score = False
    needs_outcome_model = True
    uses_weights = False


@dataclass(frozen=True)
class WeightedAdjustment(_ArmRegressions):
    """For the ATE, the doubly robust estimator of Hirano and Imbens (2001)."""

    name = "ipwra"
    weighted = True


@dataclass(frozen=True)
class AugmentedWeighting(_ArmRegressions):
    """Regression adjustment plus the weighted residuals (Basu, Unuigbo and Masseria, A9)."""

    name = "aipw"
    augmented = True
