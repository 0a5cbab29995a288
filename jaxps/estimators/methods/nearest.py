"""Matching with replacement to the nearest rows, on the score or on the covariates."""

from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxps.errors import InputError, check_choice
from jaxps.estimators.details import Details, Neighbors, Tuning
from jaxps.estimators.method import Means, Stage, by_arm
from jaxps.estimators.methods import nearest_errors
from jaxps.estimators.methods.matching import Matching, for_each_arm, named_tunings
from jaxps.kernels.fitting.least_squares import regress, zero_aliased
from jaxps.kernels.linalg import dot, safe_divide, weighted_mean
from jaxps.kernels.matching import mahalanobis
from jaxps.kernels.matching.on_score import Spread, mean_within
from jaxps.kernels.smoothing import smoothers
from jaxps.kernels.smoothing.smoothers import Prediction, Predictor
from jaxps.kernels.smoothing.sorted_rows import Donors, sort_donors
from jaxps.kernels.smoothing.window_sums import edge_margin
from jaxps.kernels.status import Status, flag
from jaxps.kernels.weights import ESTIMANDS


@dataclass(frozen=True)
class Nearest(Matching):
    """Match with replacement to the k nearest rows of the other arm, and to all that are as near.

    Args:
        k: how many neighbours, or "cv" to choose by leave-one-out cross-validation.
        caliper: the largest distance at which a neighbour counts.
        kernel: "uniform", or "epanechnikov" to favour the nearer neighbours.
        distance: "score", or "mahalanobis" on the covariates, for which no score is fitted.
        bias_adjust: correct each Mahalanobis match for the gap that remains (Abadie and Imbens,
            2011), in the outcome formula's covariates or, if it has none, the treatment's.
        density_trim: the share of rows to drop where the other arm is sparsest.
    """

    k: float | str = 1
    caliper: float | None = None
    kernel: str = "uniform"
    distance: Literal["score", "mahalanobis"] = "score"
    bias_adjust: bool = False

    name = "nearest"
    gives_weights = True
    lists_matches = True
    grid = smoothers.NEIGHBORS
    _static = ("bias_adjust",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, ("uniform", "epanechnikov"))
        check_choice("distance", self.distance, ("score", "mahalanobis"))
        if not (isinstance(self.k, str) and self.k == "cv"):
            self._number("k", "a whole number from 1, or 'cv'", lambda k: k >= 1 and not k % 1 > 0)
        if self.caliper is not None:
            self._positive("caliper")
        if self.bias_adjust not in (True, False):
            raise InputError(f"bias_adjust must be True or False, not {self.bias_adjust!r}.")
        self._set("bias_adjust", bool(self.bias_adjust))
        if self.bias_adjust and self.uses_score:
            raise InputError(
                "bias_adjust needs distance='mahalanobis'. To add a regression to matching on the "
                "score, use method='pairs' with an outcome formula."
            )
        on_score_only = {
            "k='cv'": isinstance(self.k, str),
            f"kernel={self.kernel!r}": self.kernel != "uniform",
            "density_trim": self.density_trim is not None,
        }
        for option, given in on_score_only.items():
            if given and not self.uses_score:
                raise InputError(f"{option} needs distance='score', not 'mahalanobis'.")

    @property
    def tuning_name(self) -> str:
        return "k"

    @property
    def uses_score(self) -> bool:
        return self.distance == "score"

    @property
    def uses_covariates(self) -> bool:
        return not self.uses_score

    @property
    def uses_outcome_model(self) -> bool:
        return self.bias_adjust

    @property
    def needs_outcome(self) -> bool:
        return self.bias_adjust or super().needs_outcome

    @property
    def workload(self) -> int:
        return 5 if self.uses_score and self.kernel == "uniform" and not self.needs_outcome else 64

    def predictor(self, donors: Donors) -> Predictor:
        return smoothers.neighbor_fit(donors, self.kernel, caliper=self.caliper)

    def refuse_analytic(self) -> None:
        return None

    def refuse_bootstrap(self) -> str:
        return (
            "The bootstrap is invalid for matching on a fixed number of neighbours (Abadie and "
            "Imbens 2008). Use inference='analytic', or a smooth method such as 'ridge'."
        )

    def refuse_sampling_weights(self) -> str:
        return (
            "method='nearest' cannot honour sampling weights: a row's nearest neighbour is the "
            "same whatever it weighs, so the sampling's bias would remain. Use a method that "
            "averages over many rows, such as 'ridge', 'kernel' or 'radius'."
        )

    def estimate(self, stage: Stage) -> Means:
        return self._on_score(stage) if self.uses_score else self._on_covariates(stage)

    def _on_score(self, stage: Stage) -> Means:
        p, d, y = stage.score.p, stage.data.d, stage.data.y

        def match(arm: Array) -> tuple[Array, Tuning]:
            seeking = d == arm
            donors = sort_donors(p, y, jnp.where(seeking, 0, stage.weights))
            tuning = self.tune(donors, lambda k: self.predictor(donors)(k))
            reach = smoothers.neighbor_reach(donors, p, tuning.value, "uniform", self.caliper)
            fit, spread = mean_within(donors, p, reach)
            mass = fit.mass
            if self.kernel != "uniform":
                fit, spread = self._tapered(donors, p, tuning.value)
                edge = smoothers.neighbor_reach(donors, p, tuning.value, self.kernel, self.caliper)
                reach = jnp.minimum(reach, edge * (1 - edge_margin(p)))
            target = jnp.where(self.usable(stage, donors, fit, seeking), stage.target, 0)
            # The squares are exact for the uniform kernel. Others count as if at their mean height.
            shares, squares = spread(jnp.stack([target, safe_divide(target**2, mass)]))
            given = jnp.stack([shares, donors.weights * squares])
            taken = jnp.where(target > 0, jnp.stack([target, reach, fit.value]), 0)
            unsorted = jnp.zeros_like(given).at[:, donors.order].set(given)
            return jnp.concatenate([taken, unsorted]), tuning

        parts, tunings = for_each_arm(match, stage)
        target, *rest = parts.sum(0)
        return _means(stage, target, Neighbors(p[None], *rest), named_tunings(tunings, stage))

    def _tapered(self, donors: Donors, at: Array, k: Array) -> tuple[Prediction, Spread]:
        def fitted(y: Array) -> tuple[Array, Prediction]:
            fit = self.impute(self.predictor(donors._replace(y=y)), at, k)
            return fit.value, fit

        _, pull, fit = jax.vjp(fitted, donors.y, has_aux=True)
        return fit, lambda amounts: jnp.where(donors.weights > 0, jax.vmap(pull)(amounts)[0], 0)

    def _on_covariates(self, stage: Stage) -> Means:
        data, fitted = stage.data, stage.fit_weights
        assert data.x is not None
        everyone = jnp.ones_like(fitted)[None]
        position = mahalanobis.coordinates(data.x.columns, everyone, fitted, fitted.sum())
        z = data.z if self.bias_adjust and data.z is not None and data.z.width > 1 else data.x
        values = jnp.concatenate([data.y[None], z.columns]) if self.bias_adjust else data.y[None]
        k, caliper = jnp.asarray(self.k), jnp.inf if self.caliper is None else self.caliper
        found = mahalanobis.search(
            position, data.d, stage.weights, stage.target, values, k, caliper, own_arm=False
        )
        target = jnp.where(found.mass > 0, stage.target, 0)
        neighbors = Neighbors(position, found.reach, found.means[0], found.shares, found.squares)
        tunings = Tuning(jnp.full(len(ESTIMANDS[stage.estimator.estimand].arms), k))
        means = _means(stage, target, neighbors, named_tunings(tunings, stage))
        if not self.bias_adjust:
            return means

        def slopes(uses: Array) -> tuple[Array, Array]:
            coef, aliased = zero_aliased(z, regress(z, data.y[None], uses)[:, 0], uses)
            return coef, aliased & (uses > 0).any()

        coef, aliased = jax.vmap(slopes)(by_arm(found.shares, data.d))
        # (arms, n) what each arm's regression adds to the outcomes that it gives to the other.
        shifts = jnp.where(
            by_arm(target, 1 - data.d) > 0, dot(coef, z.columns - found.means[1:]), 0
        )
        details = means.details._replace(
            neighbors=neighbors._replace(imputed=neighbors.imputed + shifts.sum(0)),
            aliased=aliased if z is data.z else None,
        )
        return means._replace(by_arm=means.by_arm + weighted_mean(shifts, target), details=details)

    def variance(self, stage: Stage, means: Means, contrast: Array) -> Array:
        if stage.data.cluster is not None:
            raise InputError(
                "Nearest-neighbour errors assume independent rows. With clusters, use "
                "method='ridge' or 'kernel', which can be bootstrapped by cluster, or 'pairs'."
            )
        errors = nearest_errors.on_score if self.uses_score else nearest_errors.on_covariates
        return errors(stage, means, contrast)


def _means(stage: Stage, target: Array, neighbors: Neighbors, tuning: dict[str, Tuning]) -> Means:
    """A row counts for itself, if it is in the target, and for its shares in others' matches."""
    weights = target + neighbors.shares
    arms = by_arm(weights, stage.data.d)
    status = flag(target.sum() <= 0, Status.NO_MATCH)
    details = Details(tuning, neighbors=neighbors)
    return Means(dot(arms, stage.data.y) / arms.sum(1), target, weights, status, details)
