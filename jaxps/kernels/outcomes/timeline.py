"""The events of a sample in order of time. They are sorted once, and serve any weights."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.linalg import running_sum, sum_at

CENSORED, EVENT, COMPETING = 0, 1, 2


class Timeline(NamedTuple):
    """Each event is a step of its own, and tied ones follow each other in any order.

    Attributes:
        times: (steps,) ascending; infinite in the steps that only pad the length.
        rows, kinds: (steps,) the row that has the event, and `EVENT` or `COMPETING`; `CENSORED`
            in the padding.
        first: (steps,) the first step at the same time.
        witnessed: (n,) the number of steps that a censored row lasts through; 0 for any other.
        entered: (n,) with delayed entry, the number of steps before a row is at risk.
    """

    times: Array
    rows: Array
    kinds: Array
    first: Array
    witnessed: Array
    entered: Array | None = None


class RiskSets(NamedTuple):
    """The (arms, steps) weights that have an event at each step, and that are at risk before it."""

    events: Array
    at_risk: Array


class Varying(NamedTuple):
    """Weights that change with each period. An event in period t, from 0, has the time t + 1.

    Attributes:
        last: (n,) each row's weight in its last period.
        at_risk, squares: (arms, periods) the sums of the weights at risk, and of their squares.
    """

    last: Array
    at_risk: Array
    squares: Array


def timeline_of(
    time: Array, kind: Array, steps: int | None = None, entry: Array | None = None
) -> Timeline:
    """Sort the rows whose `kind` is not `CENSORED`, into at most n steps.

    A row is at risk while entry < t ≤ time.
    """
    xp, ended = namespace(time, kind), kind != CENSORED
    keys = xp.where(ended, time, xp.inf)
    rows = xp.argsort(stop_gradient(keys))[:steps].astype(np.int32)
    times = keys[rows]
    first, lasted = xp.searchsorted(times, times), xp.searchsorted(times, time, side="right")
    witnessed = xp.where(ended, 0, lasted).astype(np.int32)
    found = Timeline(times, rows, kind[rows].astype(np.int32), first.astype(np.int32), witnessed)
    if entry is None:
        return found
    return found._replace(entered=xp.searchsorted(times, entry, side="right").astype(np.int32))


def censored_at(
    end: float, time: Array, kind: Array, entry: Array | None
) -> tuple[Array, Array, Array | None]:
    """Cut the follow-up at a time. An event at that time counts."""
    xp = namespace(time, kind)
    cut = (time > end) & ((kind == EVENT) | (kind == COMPETING))
    entry = None if entry is None else xp.minimum(entry, end)
    return xp.minimum(time, end), xp.where(cut, CENSORED, kind), entry


def event_weights(timeline: Timeline, weights: Array, d: Array, arms: int) -> Array:
    """Return the (arms, steps) weight of each step's row, in its own arm."""
    xp = namespace(timeline, weights, d)
    arm = xp.where(timeline.kinds == CENSORED, -1, d[timeline.rows])
    return xp.where(arm == xp.arange(arms)[:, None], weights[timeline.rows], 0)


def risk_sets(timeline: Timeline, weights: Array | Varying, d: Array, arms: int) -> RiskSets:
    if isinstance(weights, Varying):
        events, totals = event_weights(timeline, weights.last, d, arms), weights.at_risk
        period = (timeline.times - 1).clip(0, totals.shape[1] - 1).astype(np.int32)
        earlier = running_sum(events) - events
        return _at_least(events, totals[:, period] - (earlier - earlier[:, timeline.first]))
    events, size = event_weights(timeline, weights, d, arms), len(timeline.times) + 1

    def ending_at(steps: Array) -> Array:
        totals = sum_at(weights, d.astype(np.int32) * size + steps, arms * size)
        return totals.reshape(arms, size)[:, 1:]

    leaving = events + ending_at(timeline.witnessed)
    if timeline.entered is None:
        return RiskSets(events, running_sum(leaving, reverse=True))
    return _at_least(events, running_sum(leaving - ending_at(timeline.entered), True))


def _at_least(events: Array, at_risk: Array) -> RiskSets:
    """Mend the rounding that a difference leaves where few or none are at risk."""
    return RiskSets(events, namespace(events).where(at_risk < events, events, at_risk))
