"""Methods with an outcome model: weighted regression, regression adjustment, and both."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxps import references as by
from jaxps.backends.models import Inputs, Regression, Solution
from jaxps.backends.rows import Rows, Terms
from jaxps.estimators.method import (
    LEARNED,
    Adjustment,
    AnyArms,
    Details,
    Method,
    SmoothMethod,
    Study,
    Uses,
    Weighted,
)
from jaxps.estimators.methods.weighting import weigh
from jaxps.estimators.nuisances.scores import Nuisances, Settings
from jaxps.kernels.arrays import namespace
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot
from jaxps.kernels.status import Status, flag
from jaxps.references import say


def pooled_means(rows: Rows[Weighted]) -> tuple[Array, Array]:
    """Regress y on z and d; return the target's mean predictions at d = 0 and 1, and a status."""

    def inputs(r: Weighted) -> Inputs:
        assert r.weights is not None
        return Inputs(r.data.y, r.weights)

    fit = rows.solve("outcome", Regression("pooled", "identity", inputs, extrapolates=False))

    def terms(r: Weighted) -> Terms:
        xp, columns = namespace(r), r.data.designs["pooled"].columns
        return [
            (r.target, xp.where(xp.arange(len(columns))[:, None] < len(columns) - 1, columns, 1))
        ]

    (totals,) = rows.total("target", terms)
    control, effect = dot(fit.coef[:-1], totals[:-1]) / totals[-1], fit.coef[-1]
    means = namespace(control).stack([control, control + effect])
    return means, flag(fit.aliased is not None and fit.aliased[-1], Status.SINGULAR)


@dataclass(frozen=True)
class WeightedRegression(SmoothMethod):
    """The treatment's coefficient in one weighted regression (Li and Lawson, equation 5)."""

    name = "wls"
    sentence = say(
        "The effect is the treatment's coefficient in a regression with propensity weights",
        by.HIRANO_IMBENS,
    )
    uses = Uses.SCORE | Uses.WEIGHTS | Uses.POOLED | Uses.OUTCOME

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        weighted = weigh(rows, lambda r: r.balancing)
        means, status = pooled_means(weighted)
        return Adjustment(weighted, means, status=status)


@dataclass(frozen=True)
class ArmRegressions(SmoothMethod, AnyArms):
    """A regression in each arm, with its predictions averaged over the target population."""

    uses = Uses.SCORE | Uses.WEIGHTS | Uses.Z | Uses.OUTCOME
    outcome_links = ("identity", "logit")
    workload = 2


def unweighted(rows: Nuisances) -> Array:
    return rows.for_observed(rows.weights)


def _unexplained(rows: Nuisances) -> Array:
    """An arm's predictions count once for the target, less what its own outcomes stand in for."""
    return rows.target - rows.by_arm(rows.weights * rows.inflating)


def predicted(link: str, fit: Solution[Nuisances], rows: Nuisances) -> Array:
    return LINKS[link].scores(fit.predictor(rows))[1]


def _predict(
    rows: Rows[Nuisances],
    settings: Settings,
    weighted: Rows[Weighted],
    fitting: Callable[[Nuisances], Array],
    over: Callable[[Nuisances], Array] = lambda r: r.target,
) -> tuple[Adjustment, Array]:
    """Fit each arm; return Σ over · ŷ / Σ target as its prediction, and the target's size."""
    link = settings.outcome_link
    model = Regression[Nuisances](
        "z", link, lambda r: Inputs(r.data.y, fitting(r)), settings.arms.size
    )
    fit = rows.solve("outcome", model)

    def terms(r: Nuisances) -> Terms:
        if link == "identity":
            return [(r.target, r.members), (over(r), r.data.designs["z"].columns)]
        ones = namespace(r).ones_like(r.data.d)[None]
        return [(r.target, r.members), (over(r) * predicted(link, fit, r), ones)]

    sizes, totals = rows.total("predictions", terms)
    means = (totals * fit.coef if link == "identity" else totals).sum(1) / sizes.sum()
    return Adjustment(weighted, means, details=Details(aliased=fit.aliased)), sizes.sum()


@dataclass(frozen=True)
class RegressionAdjustment(ArmRegressions):
    """The outcome models alone, with no score."""

    name = "ra"
    sentence = say(
        "An outcome model was fitted in each arm, and its predictions were averaged over the "
        "target population",
        by.IMBENS_2004,
    )
    uses = Uses.Z | Uses.OUTCOME

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        implied = rows.map(lambda r: Weighted(r.data, r.weights, r.target, None))
        return _predict(rows, settings, implied, unweighted)[0]

    def refusal(self, study: Study, estimand: str) -> str | None:
        if "z" in study.has:
            return None
        return f"method='ra' needs an outcome model, as in outcome='{study.outcome} ~ age + educ'."


@dataclass(frozen=True)
class WeightedAdjustment(ArmRegressions):
    """For the ATE, the doubly robust estimator of Hirano and Imbens (2001)."""

    name = "ipwra"
    sentence = say(
        "An outcome model was fitted in each arm with propensity weights, and its predictions "
        "were averaged over the target population, which is doubly robust",
        by.HIRANO_IMBENS,
    )

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        weighted = weigh(rows, lambda r: r.balancing)
        return _predict(rows, settings, weighted, lambda r: r.weights * r.balancing)[0]


@dataclass(frozen=True)
class AugmentedWeighting(ArmRegressions):
    """Regression adjustment plus the weighted residuals (Basu, Unuigbo and Masseria, A9)."""

    name = "aipw"
    sentence = say(
        "An outcome model was fitted in each arm, and its average prediction was corrected by the "
        "propensity-weighted residuals, which is doubly robust",
        by.ROBINS,
    )

    def predict(
        self, rows: Rows[Nuisances], settings: Settings, weighted: Rows[Weighted]
    ) -> tuple[Adjustment, Array]:
        return _predict(rows, settings, weighted, unweighted, _unexplained)

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        weighted = weigh(rows, lambda r: r.balancing)
        found, divisor = self.predict(rows, settings, weighted)
        if settings.stabilize:
            (kept,) = rows.total("unstabilised", lambda r: [(r.weights, r.members)])
            divisor = divisor * kept / kept.sum()
        return found._replace(divisor=divisor)

    def with_learners(self) -> Method:
        return CrossFitted()


@dataclass(frozen=True)
class CrossFitted(AugmentedWeighting):
    """The same with learners' predictions, held fixed. Its influence is the orthogonal score."""

    sentence = say(
        "Each arm's average prediction was corrected by the propensity-weighted residuals, which "
        "is double machine learning",
        by.CHERNOZHUKOV,
    )
    uses = LEARNED

    def predict(
        self, rows: Rows[Nuisances], settings: Settings, weighted: Rows[Weighted]
    ) -> tuple[Adjustment, Array]:
        def terms(r: Nuisances) -> Terms:
            ones = namespace(r).ones_like(r.data.d)[None]
            return [
                (r.target, r.members),
                (_unexplained(r) * r.data.columns["learned outcomes"], ones),
            ]

        sizes, totals = rows.total("predictions", terms)
        return Adjustment(weighted, totals.sum(1) / sizes.sum()), sizes.sum()
