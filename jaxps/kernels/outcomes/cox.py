"""The weighted Cox (1972) model with the arms as its only terms."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxps.kernels.arrays import namespace, no_tangents, while_loop, with_derivative
from jaxps.kernels.linalg import by_precision, running_sum, safe_divide, solve, sum_at
from jaxps.kernels.outcomes.timeline import EVENT, RiskSets, Timeline

TIES = ("efron", "breslow")
# A log hazard ratio beyond this is on its way to infinity, as when an arm has no events.
_UNBOUNDED = 12
_MOST_STEPS = 40
_Answer = tuple[Array, Array]


class _Terms(NamedTuple):
    """The partial likelihood, Σ observed · β − Σ weights · log Σ exposed · exp(β).

    Attributes:
        observed: (arms,) the weight of each arm's events.
        weights, exposed: (steps,) and (arms, steps), for each event.
    """

    observed: Array
    weights: Array
    exposed: Array


def log_hazard_ratios(timeline: Timeline, sets: RiskSets, ties: str) -> Array:
    """Return (arms,) log hazards against the first arm's; NaN for one that is not finite."""
    xp, first = namespace(sets), timeline.first
    events = xp.where(timeline.kinds == EVENT, sets.events, 0)
    weights, exposed = events.sum(0), sets.at_risk[:, first]
    if ties == "efron":
        # As in R, the j-th of m tied rows has their mean weight, and removes j/m of their risk.
        present = (weights > 0).astype(weights.dtype)
        earlier = running_sum(present) - present
        tied, count = (sum_at(a, first, len(first))[..., first] for a in (events, present))
        each = safe_divide(tied, count)
        weights, exposed = present * each.sum(0), exposed - (earlier - earlier[first]) * each
    # The hazard of an arm without events tends to zero, and with it its part in the risk sets.
    exposed = xp.where(events.any(1)[:, None], exposed, 0)
    coef, found = _maximize(_Terms(events.sum(1), weights, exposed))
    return xp.concatenate([xp.zeros(1, coef.dtype), xp.where(found, coef, xp.nan)])


def _derivatives(terms: _Terms, coef: Array) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian, for each unit of the events' weight."""
    xp = namespace(terms, coef)
    risks = terms.exposed[1:] * xp.exp(coef)[:, None]
    shares = risks * safe_divide(1, terms.exposed[0] + risks.sum(0))
    weighted, total = terms.weights * shares, terms.observed.sum()
    total = xp.where(total > 0, total, 1)
    expected = weighted.sum(1)
    information = xp.diag(expected) - (weighted[:, None] * shares).sum(2)
    return (terms.observed[1:] - expected) / total, information / total


def _maximize_jvp(primals: tuple[_Terms], tangents: tuple[_Terms]) -> tuple[_Answer, _Answer]:
    coef, found = _maximize(*primals)
    (_, information), (change, _) = jax.jvp(lambda t: _derivatives(t, coef), primals, tangents)
    return (coef, found), (solve(information, change), no_tangents(found))


@with_derivative(_maximize_jvp)
def _maximize(terms: _Terms) -> _Answer:
    """Return the coefficients and the mask of those found. A NaN would spoil all derivatives."""
    xp, dtype = namespace(terms), terms.weights.dtype
    tolerance = by_precision(dtype, 1e-7, 3e-4)

    def going(state: tuple[Array, ...]) -> Array:
        return (state[1] > tolerance) & (state[2] < _MOST_STEPS)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        coef, _, count, _ = state
        gradient, information = _derivatives(terms, coef)
        step = solve(information, gradient)
        # The curvature changes by at most exp(length), so a step of log(1 + length) always gains.
        length = xp.maximum(step.max(), 0) - xp.minimum(step.min(), 0)
        identified = xp.abs(solve(information, information) - np.eye(len(coef))).max(1) < 0.01
        return coef + step * safe_divide(xp.log1p(length), length), length, count + 1, identified

    zeros = xp.zeros_like(terms.observed[1:])
    start: tuple[Array, ...] = zeros, xp.ones((), dtype), xp.int32(0), zeros > 0
    coef, length, _, identified = while_loop(going, improve, start)
    return coef, identified & (length <= tolerance) & (xp.abs(coef) < _UNBOUNDED)
