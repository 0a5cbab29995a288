"""The public kernels for times to an event and for quantiles."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxps.errors import check_choice
from jaxps.kernels.inputs import row_vectors, valid_rows, where_valid
from jaxps.kernels.outcomes import cox, survival
from jaxps.kernels.outcomes.quantiles import sorted_quantiles
from jaxps.kernels.outcomes.timeline import (
    CENSORED,
    COMPETING,
    EVENT,
    Timeline,
    risk_sets,
    timeline_of,
)


def _follow_up(
    time: Array, event: Array, weights: Array, cause: ArrayLike | None
) -> tuple[Timeline, Array]:
    """Return the timeline, and whether the data are valid."""
    valid = valid_rows(weights, time, event) & (time >= 0).all() & (weights > 0).any()
    if cause is None:
        cause, valid = 1, valid & ((event == 0) | (event == 1)).all()
    kind = jnp.where(event == 0, CENSORED, jnp.where(event == cause, EVENT, COMPETING))
    return timeline_of(time, kind), valid


def _curve(
    time: ArrayLike, event: ArrayLike, weights: ArrayLike | None, cause: ArrayLike | None
) -> tuple[Timeline, Array, Array]:
    time, event, weights = row_vectors(time=time, event=event, weights=weights)
    timeline, valid = _follow_up(time, event, weights, cause)
    sets = risk_sets(timeline, weights, jnp.zeros_like(time), 1)
    return timeline, survival.incidence_steps(timeline, sets), valid


def cumulative_incidence(
    time: ArrayLike,
    event: ArrayLike,
    at: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    cause: ArrayLike | None = None,
) -> Array:
    """Estimate the chance of having had an event, as Aalen and Johansen (1978) do.

    Without competing risks it is one less the Kaplan-Meier curve.

    Args:
        time: The (n,) times to an event or to censoring, none of them negative.
        event: The (n,) codes, 0 if censored and 1 for an event; with `cause`, a number for each
            cause.
        at: The times to estimate at, in any shape. Beyond the last row the curve stays level.
        weights: The (n,) non-negative row weights; by default ones. Zero leaves a row out.
        cause: The number of the cause of interest, with which the others compete.

    Returns:
        The risks, shaped like `at`. They are NaN if the data are invalid.

    Examples:
        >>> time, event = np.array([1.0, 2, 3, 4]), np.array([1, 2, 1, 0])
        >>> risks = ps.kernels.cumulative_incidence(time, event, np.array([2, 3]), cause=1)
        >>> [round(float(risk), 3) for risk in risks]
        [0.25, 0.5]
    """
    timeline, rises, valid = _curve(time, event, weights, cause)
    at = jnp.asarray(at, rises.dtype)
    risks = survival.risks_at(timeline, rises, at.ravel())[0].reshape(at.shape)
    return where_valid(valid & ~jnp.isnan(at), risks)


def kaplan_meier(
    time: ArrayLike, event: ArrayLike, at: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """Estimate the chance of surviving beyond some times, as Kaplan and Meier (1958) do.

    S(t) is the product, over the times up to t, of one less the weight of the events over the
    weight at risk.

    Args:
        time: The (n,) times to the event or to censoring, none of them negative.
        event: The (n,) codes, 0 if censored and 1 for the event.
        at: The times to estimate at, in any shape. Beyond the last row the curve stays level.
        weights: The (n,) non-negative row weights; by default ones. Zero leaves a row out.

    Returns:
        The survival probabilities, shaped like `at`. They are NaN if the data are invalid.

    Examples:
        >>> time, event = np.array([1.0, 2, 3, 4]), np.array([1, 0, 1, 1])
        >>> [round(float(s), 3) for s in ps.kernels.kaplan_meier(time, event, np.array([2, 3]))]
        [0.75, 0.375]
    """
    return 1 - cumulative_incidence(time, event, at, weights)


def restricted_mean(
    time: ArrayLike,
    event: ArrayLike,
    horizon: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    cause: ArrayLike | None = None,
) -> Array:
    """Estimate the restricted mean survival time (RMST).

    It is the mean time without the event up to a horizon: the area under the survival curve.

    Args:
        time: The (n,) times to an event or to censoring, none of them negative.
        event: The (n,) codes, as in `cumulative_incidence`.
        horizon: The times at which the area ends, in any shape. Beyond the last row the curve stays
            level.
        weights: The (n,) non-negative row weights; by default ones. Zero leaves a row out.
        cause: The number of the cause of interest. The area is then that above its cumulative
            incidence.

    Returns:
        The means in the units of `time`, shaped like `horizon`. They are NaN if the data are
            invalid or the horizon is negative.

    Examples:
        >>> time, event = np.array([1.0, 2, 3, 4]), np.array([1, 0, 1, 1])
        >>> round(float(ps.kernels.restricted_mean(time, event, 4)), 3)
        2.875
    """
    timeline, rises, valid = _curve(time, event, weights, cause)
    horizon = jnp.asarray(horizon, rises.dtype)
    means = survival.restricted_means(timeline, rises, horizon.ravel()).reshape(horizon.shape)
    return where_valid(valid & (horizon >= 0), means)


def log_hazard_ratio(
    time: ArrayLike,
    event: ArrayLike,
    d: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ties: str = "efron",
    cause: ArrayLike | None = None,
) -> Array:
    """Fit the Cox proportional hazards model of the treatment alone, with weights.

    The coefficient is that of R's `coxph`. With propensity weights it is the log of the marginal
    hazard ratio.

    Args:
        time: The (n,) times to an event or to censoring, none of them negative.
        event: The (n,) codes, as in `cumulative_incidence`.
        d: The (n,) treatment, 0 or 1.
        weights: The (n,) non-negative row weights; by default ones. Zero leaves a row out.
        ties: The rule for tied times, `"efron"` or `"breslow"`.
        cause: The number of the cause whose hazard is wanted. The others censor it.

    Returns:
        The scalar coefficient, which is NaN if the data are invalid or it is not finite.

    Examples:
        >>> time, event = np.array([1.0, 2, 3, 4]), np.array([1, 1, 1, 0])
        >>> round(float(ps.kernels.log_hazard_ratio(time, event, np.array([1, 0, 1, 0]))), 2)
        0.94
    """
    check_choice("ties", ties, cox.TIES)
    time, event, d, weights = row_vectors(time=time, event=event, d=d, weights=weights)
    timeline, valid = _follow_up(time, event, weights, cause)
    coef = cox.log_hazard_ratios(timeline, risk_sets(timeline, weights, d, 2), ties)[1]
    return where_valid(valid & ((d == 0) | (d == 1)).all(), coef)


def weighted_quantile(y: ArrayLike, level: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Find the least value at which the weighted distribution function reaches a level.

    The quantile jumps with the weights. Its gradient in them is its estimated influence function,
    from which a standard error follows.

    Args:
        y: The (n,) values.
        level: The levels, from 0 to 1, in any shape.
        weights: The (n,) non-negative row weights; by default ones. Zero leaves a row out.

    Returns:
        The quantiles, shaped like `level`. They are NaN if the data or the level are invalid.

    Examples:
        >>> y, weights = np.array([10.0, 20, 30, 40]), np.array([1, 1, 2, 3])
        >>> float(ps.kernels.weighted_quantile(y, 0.5, weights))
        30.0
    """
    y, weights = row_vectors(y=y, weights=weights)
    level, order = jnp.asarray(level, y.dtype), jnp.argsort(y)
    found = sorted_quantiles(y[order], weights[order][None], level.ravel()).reshape(level.shape)
    valid = valid_rows(weights, y) & (weights > 0).any()
    return where_valid(valid & (level >= 0) & (level <= 1), found)
