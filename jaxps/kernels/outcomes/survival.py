"""The estimators of Kaplan and Meier (1958) and of Aalen and Johansen (1978), with weights.

Taking tied events one at a time leaves both as they are, since the product telescopes.
"""

import jax.numpy as jnp
from jax import Array

from jaxps.kernels.arrays import namespace, with_derivative
from jaxps.kernels.linalg import by_precision, dot, running_sum, safe_divide
from jaxps.kernels.outcomes.timeline import EVENT, RiskSets, Timeline

# For so few times, a matrix product is quicker than a running sum.
_FEW_TIMES = 8


def _product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A factor of 0 is the event of an arm's last row, and stays 0 whatever the weights."""
    products = survival_of(*primals)
    return products, products * running_sum(safe_divide(*tangents, *primals))


@with_derivative(_product_jvp)
def survival_of(factors: Array) -> Array:
    """Multiply the chances of surviving each step."""
    return factors.cumprod(-1)


def incidence_steps(timeline: Timeline, sets: RiskSets) -> Array:
    """Return the (arms, steps) rises of the cumulative incidence: S(just before) · E / R."""
    xp, hazard = namespace(sets), safe_divide(sets.events, sets.at_risk)
    before = survival_of(1 - xp.pad(hazard[:, :-1], ((0, 0), (1, 0))))
    return xp.where(timeline.kinds == EVENT, before * hazard, 0)


def risks_at(timeline: Timeline, rises: Array, times: Array) -> Array:
    """Return the (arms, times) chances of having had the event."""
    xp = namespace(timeline, rises, times)
    if len(times) <= _FEW_TIMES:
        return xp.minimum(dot(rises, (timeline.times[:, None] <= times).astype(rises.dtype)), 1)
    passed = xp.searchsorted(timeline.times, times, side="right")
    return xp.minimum(xp.where(passed > 0, running_sum(rises)[:, passed - 1], 0), 1)


def restricted_means(timeline: Timeline, rises: Array, horizons: Array) -> Array:
    """Return the (arms, horizons) mean times without the event, up to each horizon."""
    xp, times = namespace(timeline, rises, horizons), timeline.times[:, None]
    return horizons - dot(rises, xp.where(times < horizons, horizons - times, 0))


def _first_reaching(risks: Array, levels: Array | float) -> Array:
    """Return the step at which each arm's (arms, steps) risks first reach its level."""
    return ((risks >= levels - by_precision(risks.dtype, 1e-9, 1e-6)) & (risks > 0)).argmax(1)


def _slope(times: Array, risks: Array, hazards: Array) -> tuple[Array, Array]:
    """Return Greenwood's error of each arm's risk at its median, and the time for a unit of risk.

    That is a difference quotient across the 95% interval of the risk.
    """
    xp = namespace(times, risks)
    passed = times <= times[_first_reaching(risks, 0.5), None]
    error = 0.5 * xp.sqrt(xp.where(passed, hazards**2, 0).sum(1))
    reach = xp.minimum(1.96 * error, 0.5)[:, None]
    low, high = 0.5 - reach, xp.minimum(0.5 + reach, risks[:, -1:])
    span = times[_first_reaching(risks, high)] - times[_first_reaching(risks, low)]
    return error, xp.where(_reaches(risks, 0.5), safe_divide(span, (high - low)[:, 0]), 0)


def _reaches(risks: Array, levels: Array | float) -> Array:
    return risks[:, -1] >= levels - by_precision(risks.dtype, 1e-9, 1e-6)


def _median_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """A median jumps, so it is given the slope of its limit: −dF over the density."""
    (times, risks, _), (moved, raised, _) = primals, tangents
    step = _first_reaching(risks, 0.5)
    # The risk at a time includes all the events that are tied there.
    last = jnp.searchsorted(times, times[step], side="right") - 1
    change = raised[jnp.arange(len(risks)), last]
    return _median(*primals), moved[step] - _slope(*primals)[1] * change


@with_derivative(_median_jvp)
def _median(times: Array, risks: Array, hazards: Array) -> Array:
    xp = namespace(times, risks)
    return xp.where(_reaches(risks, 0.5), times[_first_reaching(risks, 0.5)], xp.nan)


def _curve(timeline: Timeline, sets: RiskSets, rises: Array) -> tuple[Array, Array, Array]:
    hazards = safe_divide(sets.events, sets.at_risk[:, timeline.first])
    return timeline.times, running_sum(rises), hazards


def medians(timeline: Timeline, sets: RiskSets, rises: Array) -> Array:
    """Return the (arms,) first times at which the risk reaches a half; NaN if it never does."""
    return _median(*_curve(timeline, sets, rises))


def median_limits(
    timeline: Timeline, sets: RiskSets, errors: Array, z: Array | float
) -> tuple[Array, Array]:
    """Read off each curve where it is z errors from a half (Woodruff, 1952), given its median's.

    A limit that the curve does not reach is infinite.
    """
    times, risks, hazards = _curve(timeline, sets, incidence_steps(timeline, sets))
    xp, (plain, slope) = namespace(risks, errors), _slope(times, risks, hazards)
    reach = z * xp.where(slope > 0, safe_divide(errors, slope), plain)
    low, high = (times[_first_reaching(risks, 0.5 + side * reach[:, None])] for side in (-1, 1))
    return low, xp.where(_reaches(risks, 0.5 + reach), high, xp.inf)
