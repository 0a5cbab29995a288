"""Matching with replacement to the nearest rows, on the score or on the covariates."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps import references as by
from jaxps.backends.data import Data
from jaxps.errors import InputError, check_choice
from jaxps.estimators.method import (
    Adjustment,
    Details,
    Evaluation,
    ListsMatches,
    ModelSizes,
    OwnVariance,
    Study,
    Tuning,
    Uses,
    weighted_as,
)
from jaxps.estimators.methods.matching import Matching, for_each_arm, named_tunings
from jaxps.estimators.methods.nearest_errors import (
    Neighbors,
    least_variances,
    search,
    variances_on_covariates,
    variances_on_score,
)
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.findings import Part, Remedy
from jaxps.kernels.arrays import for_each, namespace
from jaxps.kernels.fitting.least_squares import regress, zero_aliased
from jaxps.kernels.linalg import dot, safe_divide, weighted_mean
from jaxps.kernels.matching import mahalanobis, tree
from jaxps.kernels.matching.on_score import Spread, mean_within
from jaxps.kernels.smoothing import smoothers
from jaxps.kernels.smoothing.smoothers import Prediction, Predictor
from jaxps.kernels.smoothing.sorted_rows import Donors, sort_donors
from jaxps.kernels.smoothing.window_sums import edge_margin
from jaxps.kernels.status import Status, flag
from jaxps.kernels.weights import ESTIMANDS, by_arm
from jaxps.references import Sentence, say

# With more rows than this in each arm, the correction for an estimated score is precise.
_ROWS_PER_COLUMN = 100


@dataclass(frozen=True)
class Nearest(Matching, OwnVariance, ListsMatches):
    """Match each row, with replacement, to its k nearest neighbours in the other arm.

    All rows that are as near count too, so the order of the rows never matters. The estimand may be
    the ATE, ATT or ATC. The errors are those of Abadie and Imbens; the bootstrap, clusters and
    sampling weights are refused.

    Attributes:
        k: The number of neighbours, by default 1, or `"cv"` to choose it by leave-one-out
            cross-validation.
        caliper: The largest distance at which a neighbour counts, in the units of `distance`; by
            default there is no limit.
        kernel: `"uniform"` (the default), or `"epanechnikov"` to favour the nearer neighbours.
        distance: `"score"` (the default) for the gap in the propensity score, or `"mahalanobis"` on
            the covariates. That needs no score, and rules out `k="cv"`, Epanechnikov's kernel and
            `density_trim`.
        bias_adjust: Whether to correct each Mahalanobis match for the gap that remains (Abadie and
            Imbens, 2011), in the outcome formula's covariates or, if it has none, the treatment's.
            By default False.
        density_trim: The share of the target rows to drop where the other arm's scores are
            sparsest, from 0 to below 1; by default none. It is given by keyword.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> method = ps.Nearest(k=4, distance="mahalanobis", bias_adjust=True)
        >>> result = ps.estimate(data, model, "re78", method=method, estimand="att", inference=None)
        >>> round(result.effect)
        205
    """

    k: float | str = 1
    caliper: float | None = None
    kernel: str = "uniform"
    distance: Literal["score", "mahalanobis"] = "score"
    bias_adjust: bool = False

    name = "nearest"
    sentence = say(
        "Each target was matched, with replacement, to its nearest neighbours in the other "
        "arm (k = {k}), and to all that are as near",
        by.ABADIE_IMBENS_2006,
    )
    field_sentences: ClassVar = Matching.field_sentences | {
        ("distance", "score"): say("Distance is measured on the score"),
        ("distance", "mahalanobis"): say("Distance is Mahalanobis's, on the covariates"),
        ("caliper", None): say("No match is farther than {caliper}"),
        ("bias_adjust", None): say(
            "A regression corrects for the differences that remain", by.ABADIE_IMBENS_2011
        ),
    }
    against_bootstrap = (
        "The bootstrap is invalid for matching on a fixed number of neighbours (Abadie and "
        "Imbens 2008). Use inference='analytic', or a smooth method such as 'ridge'."
    )
    implies_weights = False
    counts_only = True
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
        if self.bias_adjust and self.on_score:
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
            if given and not self.on_score:
                raise InputError(f"{option} needs distance='score', not 'mahalanobis'.")

    @property
    def tuning_name(self) -> str:
        return "k"

    @property
    def on_score(self) -> bool:
        return self.distance == "score"

    @property
    def uses(self) -> Uses:
        if self.on_score:
            return super().uses
        return Uses.COVARIATES | Uses.Z | Uses.OUTCOME if self.bias_adjust else Uses.COVARIATES

    @property
    def workload(self) -> int:
        return 5 if self.uses == Uses.SCORE and self.kernel == "uniform" else 64

    def predictor(self, donors: Donors) -> Predictor:
        return smoothers.neighbor_fit(donors, self.kernel, caliper=self.caliper)

    def runs_in_numpy(self, data: Data) -> bool:
        return not self.on_score and tree.is_faster(*data.x.columns.shape)

    def refusal(self, study: Study, estimand: str) -> str | None:
        if "weights" not in study.has:
            return self.too_few(study.sizes.sum(0), estimand)
        return (
            "method='nearest' cannot honour sampling weights: a row's nearest neighbour is the "
            "same whatever it weighs, so the sampling's bias would remain. Use a method that "
            "averages over many rows, such as 'ridge', 'kernel' or 'radius'."
        )

    def too_few(self, sizes: np.ndarray, estimand: str) -> str | None:
        arm = min((1 - seeker for seeker in ESTIMANDS[estimand].arms), key=lambda a: sizes[a])
        # An infinite k asks for all the rows there are.
        if isinstance(self.k, str) or not 0 < sizes[arm] < self.k < np.inf:
            return None
        return (
            f"k must not ask for more neighbours ({self.k:,.0f}) than the {sizes[arm]:,.0f} "
            f"{('control', 'treated')[arm]} rows that can be matches."
        )

    def balance_remedies(self, clustered: bool, outcome: bool) -> list[list[Part]]:
        adjustable = outcome and not self.on_score
        return [[Remedy("bias_adjust", True) if adjustable else "closer matches"]]

    def adjust_sample(self, nuisances: Nuisances) -> Adjustment:
        return self._match_scores(nuisances) if self.on_score else self._match_covariates(nuisances)

    def _match_scores(self, nuisances: Nuisances) -> Adjustment:
        p, d, y = nuisances.scores[1], nuisances.data.d, nuisances.data.y

        def match(arm: Array) -> tuple[Array, Tuning]:
            seeking = d == arm
            donors = sort_donors(p, y, jnp.where(seeking, 0, nuisances.weights))
            tuning = self.tune(donors, lambda k: self.predictor(donors)(k))
            reach = smoothers.neighbor_reach(donors, p, tuning.value, "uniform", self.caliper)
            fit, spread = mean_within(donors, p, reach)
            mass = fit.mass
            if self.kernel != "uniform":
                fit, spread = self._tapered(donors, p, tuning.value)
                edge = smoothers.neighbor_reach(donors, p, tuning.value, self.kernel, self.caliper)
                reach = jnp.minimum(reach, edge * (1 - edge_margin(p)))
            target = jnp.where(self.usable(nuisances, donors, fit, seeking), nuisances.target, 0)
            # The squares are exact for the uniform kernel. Others count as if at their mean height.
            shares, squares = spread(jnp.stack([target, safe_divide(target**2, mass)]))
            given = jnp.stack([shares, donors.weights * squares])
            taken = jnp.where(target > 0, jnp.stack([target, reach, fit.value]), 0)
            unsorted = jnp.zeros_like(given).at[:, donors.order].set(given)
            return jnp.concatenate([taken, unsorted]), tuning

        parts, tunings = for_each_arm(match, nuisances)
        target, *rest = parts.sum(0)
        return _adjustment(
            nuisances, target, Neighbors(p[None], *rest), named_tunings(tunings, nuisances)
        )

    def _tapered(self, donors: Donors, at: Array, k: Array) -> tuple[Prediction, Spread]:
        def fitted(y: Array) -> tuple[Array, Prediction]:
            fit = self.impute(self.predictor(donors._replace(y=y)), at, k)
            return fit.value, fit

        _, pull, fit = jax.vjp(fitted, donors.y, has_aux=True)
        return fit, lambda amounts: jnp.where(donors.weights > 0, jax.vmap(pull)(amounts)[0], 0)

    def _match_covariates(self, nuisances: Nuisances) -> Adjustment:
        xp, data, fitted = namespace(nuisances), nuisances.data, nuisances.fit_weights
        everyone = xp.ones_like(fitted)[None]
        position = mahalanobis.coordinates(data.x.columns, everyone, fitted, fitted.sum())
        given = data.designs.get("z")
        z = given if self.bias_adjust and given is not None and given.width > 1 else data.x
        values = xp.concatenate([data.y[None], z.columns]) if self.bias_adjust else data.y[None]
        k, caliper = xp.asarray(self.k), xp.inf if self.caliper is None else self.caliper
        found = search(position)(
            position, data.d, nuisances.weights, nuisances.target, values, k, caliper, own_arm=False
        )
        target = xp.where(found.mass > 0, nuisances.target, 0)
        neighbors = Neighbors(position, found.reach, found.means[0], found.shares, found.squares)
        tunings = named_tunings(Tuning(xp.full(len(nuisances.settings.seekers), k)), nuisances)
        if not self.bias_adjust:
            return _adjustment(nuisances, target, neighbors, tunings)

        def slopes(uses: Array) -> tuple[Array, Array]:
            fit = regress(z, data.y, uses)
            return zero_aliased(z, fit, fit.coef), fit.aliased & (uses > 0).any()

        coef, aliased = for_each(slopes, by_arm(found.shares, data.d))
        # (arms, n) what each arm's regression adds to the outcomes that it gives to the other.
        shifts = xp.where(by_arm(target, 1 - data.d) > 0, dot(coef, z.columns - found.means[1:]), 0)
        neighbors = neighbors._replace(imputed=neighbors.imputed + shifts.sum(0))
        matched = _adjustment(nuisances, target, neighbors, tunings)
        details = matched.details._replace(aliased=aliased if z is given else None)
        predicted = weighted_mean(shifts, target)
        return matched._replace(predicted=predicted, divisor=target.sum(), details=details)

    def variances(self, evaluation: Evaluation, contrasts: Array) -> Array:
        if evaluation.nuisances.data.cluster is not None:
            raise InputError(
                "Nearest-neighbour errors assume independent rows. With clusters, use "
                "method='ridge' or 'kernel', which can be bootstrapped by cluster, or 'pairs'."
            )
        errors = variances_on_score if self.on_score else variances_on_covariates
        return errors(evaluation, contrasts)[None]

    def has_floor(self, sizes: ModelSizes) -> Array | bool:
        return self.on_score and sizes.rows < _ROWS_PER_COLUMN * sizes.score

    def variance_floor(self, evaluation: Evaluation, contrasts: Array) -> Array:
        return least_variances(evaluation, contrasts)

    def describe_errors(self, fitted_score: bool, floored: bool) -> tuple[str, list[Sentence]]:
        reuse = say("Standard errors allow for the reuse of matches", by.ABADIE_IMBENS_2006)
        if not (fitted_score and self.on_score):
            return "Abadie-Imbens", [reuse]
        phrase = "Abadie-Imbens, allowing for the estimated score"
        found = [reuse, say("They are corrected for the estimated score", by.ABADIE_IMBENS_2016)]
        if not floored:
            return phrase, found
        limit = say(
            "As that correction is noisy in a small sample, the variance was not allowed below "
            "what is left after regressing the weighted residuals on the score's equation"
        )
        return f"{phrase}, at its variance floor", [*found, limit]

    def sentence_fields(self, details: Details) -> dict[str, object]:
        if not isinstance(self.k, str) or details.tuning is None:
            return {}
        return {"k": " and ".join({f"{one.value:.0f}": 0 for one in details.tuning.values()})}

    def matches(
        self, details: Details, d: np.ndarray, kept: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # A fit keeps only each row's reach, since ties can make the list as long as n².
        return tree.within_reach(details.own.position, details.own.reach, d, target > 0, kept > 0)


def _adjustment(
    nuisances: Nuisances, target: Array, neighbors: Neighbors, tuning: dict[str, Tuning]
) -> Adjustment:
    """A row counts for itself, if it is in the target, and for its shares in others' matches."""
    rows = weighted_as(nuisances, target, target + neighbors.shares)
    status = flag(target.sum() <= 0, Status.NO_MATCH)
    return Adjustment(rows, status=status, details=Details(tuning, own=neighbors))
