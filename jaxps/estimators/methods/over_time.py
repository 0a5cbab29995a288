"""Weighting by the inverse chance of a whole history of treatment and of follow-up."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from jaxps import references as by
from jaxps.backends.rows import Rows
from jaxps.estimators.method import Adjustment, Details, Reweights, SmoothMethod, Uses, weighted_as
from jaxps.estimators.nuisances.scores import Nuisances, Settings
from jaxps.kernels.arrays import namespace
from jaxps.kernels.linalg import safe_divide, sum_at
from jaxps.kernels.outcomes.timeline import Varying
from jaxps.kernels.periods.histories import EFFECTS
from jaxps.kernels.weights import by_arm, pick
from jaxps.references import say


class PeriodWeights(NamedTuple):
    """Each arm's (2, tiles, width) weights, after and before the cap, and the logits' indices."""

    capped: Array
    uncapped: Array
    indices: dict[str, Array]


@dataclass(frozen=True)
class OverTime(SmoothMethod, Reweights):
    """The weights change with each period, so the summary is handed its risk sets.

    A person's own weight, which describes an arm at baseline, is that of the first period. Where
    persons join an arm late, it is their share of the arm's weighted person-time instead.
    """

    effect: str
    grace: int

    name = "ipw"
    sentence = say(
        "Each period of a participant was weighted by the inverse of the fitted probability of "
        "the history up to it",
        by.ROBINS_HERNAN_BRUMBACK,
    )
    uses = Uses.WEIGHTS
    _static = ("grace",)

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        r = rows.whole
        histories, d, uncapped = r.data.histories, r.data.d, r.over_time
        assert histories is not None
        assert uncapped is not None
        weights = namespace(r).where(histories.at_risk, r.capped(uncapped), 0)
        counted, flat = weights * r.weights[histories.owner], weights.ravel()
        varying = Varying(
            r.weights * flat[histories.last],
            histories.by_period(counted),
            histories.by_period(counted * weights),
        )
        if EFFECTS[self.effect].has_curves:
            own = r.weights * flat[histories.first]
        else:
            totals = sum_at(counted.reshape(2, -1), histories.owner.ravel(), len(d))
            totals = totals[:, histories.owner.ravel()[histories.first % histories.d.size]]
            scales = safe_divide(by_arm(r.weights, d).sum(1), varying.at_risk.sum(1))
            own = (r.weights > 0) * pick(list(totals * scales[:, None]), d)
        details = Details(varying=varying, own=PeriodWeights(weights, uncapped, r.pooled or {}))
        return Adjustment(weighted_as(r, r.weights, own), details=details)
