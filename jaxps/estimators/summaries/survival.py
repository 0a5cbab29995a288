"""The summaries of a time to an event."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxps import references as by
from jaxps.backends.data import Data
from jaxps.estimators.estimates import Measure, with_effects
from jaxps.estimators.method import Adjustment, Weighted
from jaxps.estimators.summaries.means import ErrorScales, SmoothSummary, scales_of_means
from jaxps.kernels.arrays import as_array, namespace
from jaxps.kernels.linalg import dot, safe_divide
from jaxps.kernels.outcomes import cox, survival
from jaxps.kernels.outcomes.timeline import CENSORED, EVENT, RiskSets, Timeline, Varying, risk_sets
from jaxps.kernels.status import Status
from jaxps.kernels.weights import by_arm
from jaxps.references import Sentence, say


def _follow_up(adjustment: Adjustment, arms: int) -> tuple[Timeline, RiskSets]:
    data, _, _, weights = adjustment.rows.whole
    assert data.timeline is not None
    assert weights is not None
    varying = adjustment.details.varying
    return data.timeline, risk_sets(data.timeline, varying or weights, data.d, arms)


def _rates(rows: Weighted, arms: int, varying: Varying | None = None) -> Array:
    """Return each arm's events for a unit of time at risk."""
    assert rows.weights is not None
    data, weights = rows.data, by_arm(varying.last if varying else rows.weights, rows.data.d, arms)
    events = (data.columns["event"] == EVENT).astype(weights.dtype)
    time = varying.at_risk.sum(1) if varying else dot(weights, data.follow_up)
    return dot(weights, events) / time


def _seen_by(data: Data, times: Array) -> Array:
    """Return (times, n) ones for the rows that are seen to have the event by then."""
    return 1.0 * ((data.columns["event"] == EVENT) & (data.y <= times[:, None]))


def follow_up_ends(data: Data, weights: Array, arms: int) -> Array:
    """Return the last time at which each arm's curve is known.

    A curve whose last rows all have an event is known for ever.
    """
    xp = namespace(data, weights)
    times = xp.where(by_arm(weights, data.d, arms) > 0, data.y, -xp.inf)
    last = times.max(1, keepdims=True)
    censored = ((times == last) & (data.columns["event"] == CENSORED)).any(1)
    return xp.where(censored, last[:, 0], xp.inf)


@dataclass(frozen=True)
class RiskCurves(SmoothSummary):
    """Each arm's risk by some times."""

    times: Array

    in_blocks = False

    @property
    def measures(self) -> list[Measure]:
        return [Measure("risk", time) for time in self.times]

    def event_kinds(self, data: Data) -> Array:
        return data.columns["event"]

    def summarize(self, adjustment: Adjustment, arms: int) -> Array:
        timeline, sets = _follow_up(adjustment, arms)
        rises = survival.incidence_steps(timeline, sets)
        return with_effects(survival.risks_at(timeline, rises, self.times).T)

    def error_scales(self, rows: Weighted, arms: int, centred: bool) -> ErrorScales:
        return scales_of_means(rows, _seen_by(rows.data, self.times), arms, centred)


@dataclass(frozen=True)
class TimeToEvent(RiskCurves):
    """Each arm's log relative hazard, its risks by some times, restricted mean, median and rate.

    Without a horizon there are no times either, and the hazards are all.
    """

    horizon: Array | float | None
    ties: str
    competing: bool

    notes = (
        "Censoring is assumed to be independent of the event within each arm. The hazard ratio is "
        "an average over the whole follow-up, whatever the times and the horizon; where the curves "
        "cross, prefer the restricted mean survival time (RMST).",
    )
    _static = ("competing",)

    @property
    def measures(self) -> list[Measure]:
        if self.horizon is None:
            return [Measure("hazard")]
        lost = [Measure("rmtl", self.horizon)] * self.competing
        later = [Measure("rmst", self.horizon), Measure("median"), Measure("rate"), *lost]
        return [Measure("hazard"), *super().measures, *later]

    def failures(self, arms: int) -> np.ndarray:
        medians = np.repeat([one.name == "median" for one in self.measures], 2 * arms - 1)
        return np.where(medians, Status.BEYOND_FOLLOW_UP, Status.NO_EVENTS)

    def summarize(self, adjustment: Adjustment, arms: int) -> Array:
        timeline, sets = _follow_up(adjustment, arms)
        parts = [cox.log_hazard_ratios(timeline, sets, self.ties)[None]]
        if self.horizon is not None:
            rises = survival.incidence_steps(timeline, sets)
            horizon = namespace(sets).asarray(self.horizon)
            parts.append(survival.risks_at(timeline, rises, self.times).T)
            parts.append(restricted := survival.restricted_means(timeline, rises, horizon[None]).T)
            parts.append(survival.medians(timeline, sets, rises)[None])
            parts.append(_rates(adjustment.rows.whole, arms, adjustment.details.varying)[None])
            parts += [horizon - restricted] if self.competing else []
        return with_effects(namespace(sets).concatenate(parts))

    def unobserved(self, rows: Weighted, arms: int) -> Array:
        assert rows.weights is not None
        xp, ends = namespace(rows), follow_up_ends(rows.data, rows.weights, arms)
        at = xp.asarray([0 if one.at is None else one.at for one in self.measures])
        return xp.isnan(with_effects(xp.where(at[:, None] > ends, xp.nan, 0)))

    def error_scales(self, rows: Weighted, arms: int, centred: bool) -> ErrorScales:
        """Each is about as sensitive as a mean: a log hazard, as the relative number of events."""
        seen = _seen_by(rows.data, as_array(np.append(np.inf, self.times)))
        d = rows.data.d.astype(int)
        assert rows.weights is not None
        shares = np.bincount(d, rows.weights * seen[0]) / np.bincount(d, rows.weights)
        relative, later = safe_divide(seen[0], shares[d]), []
        if self.horizon is not None:
            restricted = np.minimum(rows.data.y, self.horizon) * (shares[d] > 0)
            # A median is the time of an event, which no small error in the weights changes.
            later = [restricted, 0 * restricted, relative * _rates(rows, arms)[d]]
            later += [restricted] * self.competing
        outcomes = np.vstack([relative, seen[1:], *later])
        scales = scales_of_means(rows, as_array(outcomes), arms, centred)
        for one in scales:
            # An arm's log hazard is relative to the reference's, and so is its effect.
            one[:arms] = 0, *one[arms : 2 * arms - 1]
        return scales

    def sentences(self) -> Iterator[Sentence]:
        yield from () if self.horizon is None else self._of_curves()
        yield say(
            f"The hazard ratio is marginal{' and cause-specific' * self.competing}, from a "
            f"weighted Cox model of the treatment alone, with ties as by {self.ties.title()}",
            by.COX,
        )

    def _of_curves(self) -> Iterator[Sentence]:
        if self.competing:
            yield say(
                "Risks are weighted cumulative incidences, with the other causes competing",
                by.AALEN_JOHANSEN,
            )
        else:
            yield say("Risks come from weighted Kaplan-Meier curves", by.KAPLAN_MEIER)
        yield say(
            "The restricted mean survival time (RMST) is the mean time without the event up to "
            "{horizon}"
            + ", and the restricted mean time lost (RMTL) is the remainder"
            * self.competing
        )
        if Measure("rate") in self.measures:
            yield say("Rates are weighted events over weighted person-time")


@dataclass(frozen=True)
class WithoutRates(TimeToEvent):
    """The same for stabilised weights over time, which give each arm its own mix of the periods.

    Their rates would differ even if the hazards were equal. The rates come last, in two arms.
    """

    @property
    def measures(self) -> list[Measure]:
        return super().measures[:-1]

    def summarize(self, adjustment: Adjustment, arms: int) -> Array:
        return super().summarize(adjustment, arms)[:-3]

    def error_scales(self, rows: Weighted, arms: int, centred: bool) -> ErrorScales:
        return ErrorScales(*(one[:-3] for one in super().error_scales(rows, arms, centred)))
