"""Targeted maximum likelihood estimation (van der Laan and Rubin, 2006)."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxps import references as by
from jaxps.backends.data import Data
from jaxps.backends.models import Inputs, Regression
from jaxps.backends.rows import Rows, Terms
from jaxps.estimators.method import LEARNED, Adjustment, Details, Method
from jaxps.estimators.methods.regression import ArmRegressions, predicted, unweighted
from jaxps.estimators.methods.weighting import weigh
from jaxps.estimators.nuisances.scores import Nuisances, Settings
from jaxps.kernels.arrays import namespace
from jaxps.references import say

# Predictions stay this far inside the range, so that their log odds are finite.
_MARGIN = 0.0005
_Predictions = Callable[[Nuisances], Array]


def _range(r: Nuisances) -> Array:
    return r.data.columns[f"range for {r.settings.outcome_link}"]


def _scaled(r: Nuisances, values: Array) -> Array:
    low, span = _range(r)
    return (values - low) / span


@dataclass(frozen=True)
class Targeted(ArmRegressions):
    """Each arm's predictions are shifted on the logit scale until its weighted residuals cancel."""

    name = "tmle"
    sentence = say(
        "Each arm's predicted outcomes were updated by a logistic regression with propensity "
        "weights and then averaged, which is targeted maximum likelihood and doubly robust",
        by.VAN_DER_LAAN_RUBIN,
        by.GRUBER_VAN_DER_LAAN,
    )
    scales_outcome = True

    def columns(self, data: Data, settings: Settings) -> dict[str, Array]:
        """Give the outcome's least value and its range, which draws hold fixed."""
        xp, seen = namespace(data), data.weights * data.columns.get("observed", 1) > 0
        low, high = xp.where(seen, data.y, xp.inf).min(), xp.where(seen, data.y, -xp.inf).max()
        # A logit of a risk or a proportion takes it as it is.
        known = (low >= 0) & (high <= 1) & (settings.outcome_link == "logit")
        ends = xp.where(known, 0, low), xp.where(known | (high == low), 1, high - low)
        column = xp.stack(ends)[:, None] * xp.ones_like(data.y)
        return {f"range for {settings.outcome_link}": column}

    def initial(self, rows: Rows[Nuisances], settings: Settings) -> tuple[_Predictions, Details]:
        """Return each arm's predictions of the scaled outcome, before they are targeted."""

        def inputs(r: Nuisances) -> Inputs:
            return Inputs(_scaled(r, r.data.y), unweighted(r))

        link = settings.outcome_link
        fit = rows.solve("outcome", Regression("z", link, inputs, settings.arms.size))
        return lambda r: predicted(link, fit, r), Details(aliased=fit.aliased)

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        initial, details = self.initial(rows, settings)

        def inputs(r: Nuisances) -> Inputs:
            m = initial(r).clip(_MARGIN, 1 - _MARGIN)
            log_odds = namespace(m).log(m / (1 - m))
            return Inputs(_scaled(r, r.data.y), r.weights * r.balancing, log_odds)

        fit = rows.solve("fluctuation", Regression(None, "logit", inputs, settings.arms.size))

        def terms(r: Nuisances) -> Terms:
            low, span = _range(r)
            updated = r.target * (low + span * predicted("logit", fit, r))
            return [(r.target, r.members), (updated, r.members)]

        sizes, totals = rows.total("predictions", terms)
        means = totals.sum(1) / sizes.sum()
        return Adjustment(weigh(rows, lambda r: r.balancing), means, details=details)

    def with_learners(self) -> Method:
        return TargetedLearners()


@dataclass(frozen=True)
class TargetedLearners(Targeted):
    """The same with cross-fitted predictions, which are held fixed."""

    uses = LEARNED

    def initial(self, rows: Rows[Nuisances], settings: Settings) -> tuple[_Predictions, Details]:
        return lambda r: _scaled(r, r.data.columns["learned outcomes"]), Details()
