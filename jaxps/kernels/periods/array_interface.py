"""The public kernels for a panel of n persons and T periods."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxps.errors import InputError, check_choice, check_count
from jaxps.kernels.arrays import is_traced
from jaxps.kernels.inputs import check_shape, valid_rows, where_valid
from jaxps.kernels.linalg import float_type, safe_divide
from jaxps.kernels.outcomes import cox, survival
from jaxps.kernels.outcomes.timeline import Varying, risk_sets, timeline_of
from jaxps.kernels.periods.histories import EFFECTS, cumulative_weights, running_product


def _is_binary(values: Array) -> Array:
    return (values == 0) | (values == 1)


def check_grace(grace: object, effect: str) -> int:
    periods = check_count("grace", grace.item() if isinstance(grace, Array) else grace, 0)
    if periods and effect != "per_protocol":
        raise InputError("grace= is for effect='per_protocol'.")
    return periods


def period_weights(
    d: ArrayLike,
    scores: ArrayLike,
    followed: ArrayLike | None = None,
    *,
    effect: str = "per_protocol",
    grace: ArrayLike = 0,
    loss_scores: ArrayLike | None = None,
    numerator: ArrayLike | None = None,
    loss_numerator: ArrayLike | None = None,
) -> Array:
    """Weight each period of each person by the inverse chance of the history so far.

    These are the weights of `longitudinal`. A period that is not followed may hold anything.

    Args:
        d: The (n, T) treatments, 0 or 1.
        scores: The (n, T) chances of treatment. Give `d` itself where a treatment is certain.
        followed: The (n, T) mask of the periods whose outcome is seen: up to and with that of the
            event, and before that of a loss. By default all.
        effect: `"per_protocol"`, `"intention_to_treat"` or `"as_treated"`, as in `longitudinal`.
        grace: For `"per_protocol"`, how many periods one may wait before starting.
        loss_scores: The (n, T) chances of being lost; by default zeros.
        numerator: The (n, T) chances of treatment that stabilise the weights.
        loss_numerator: The same for the loss.

    Returns:
        The (2, n, T) weights in the untreated and the treated arm, with 0 for a period outside the
            arm. They are NaN if the data are invalid, as when `followed` has a gap.

    Examples:
        >>> d, scores = np.array([[0, 0], [0, 1], [1, 1]]), np.full((3, 2), 0.5)
        >>> ps.kernels.period_weights(d, scores).tolist()
        [[[2.0, 4.0], [2.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 0.0], [2.0, 4.0]]]
    """
    check_choice("effect", effect, EFFECTS)
    grace = grace if is_traced(grace) else check_grace(grace, effect)
    d = jnp.asarray(d)
    check_shape("d", d, (None, None), "(n, T), with a column for each period")
    if not d.size:
        raise InputError(f"d has shape {d.shape}, but needs a person and a period.")

    def panel(name: str, values: ArrayLike | None, default: float) -> Array:
        found = jnp.full(d.shape, default) if values is None else jnp.asarray(values)
        check_shape(name, found, d.shape, f"{d.shape}, as d is")
        return found.T

    period, seen = jnp.arange(d.shape[1])[:, None], panel("followed", followed, 1)
    adheres, modelled = EFFECTS[effect].adherence(d.T == 1, period, grace)  # type: ignore[arg-type]
    at_risk, dtype = adheres & (seen == 1), float_type(jnp.asarray(scores))
    valid = (_is_binary(seen) & (running_product(seen == 1, period) == seen)).all()
    valid &= (_is_binary(d.T) | (seen == 0)).all()
    valid &= (grace >= 0) & (grace % 1 == 0)  # type: ignore[operator]
    ratios = []
    for happened, used, models in (
        (d.T == 1, (modelled & at_risk).any(0), {"scores": scores, "numerator": numerator}),
        (False, at_risk.any(0), {"loss_scores": loss_scores, "loss_numerator": loss_numerator}),
    ):
        chances = []
        for name, given in models.items():
            p = panel(name, given, 0).astype(dtype)
            chances.append(jnp.where(used & (given is not None), jnp.where(happened, p, 1 - p), 1))
            valid &= ((chances[-1] > 0) & (chances[-1] <= 1)).all()
        ratios.append(chances[1] / chances[0])
    return where_valid(valid, cumulative_weights(at_risk, modelled, period, *ratios).mT)


def _events(event: ArrayLike, weights: ArrayLike) -> tuple[Array, Array, Array]:
    """Return the weights of the events, the weights, and whether the data are valid."""
    event, weights = jnp.asarray(event), jnp.asarray(weights)
    check_shape("event", event, (None, None), "(n, T), with a column for each period")
    expected = f"(..., {', '.join(map(str, event.shape))}), as event is"
    check_shape("weights", weights, (*weights.shape[:-2], *event.shape), expected)
    weights = weights.astype(float_type(weights))
    ended = (event == 1) & (weights > 0)
    after = jnp.cumsum(ended, -1) > ended
    valid = valid_rows(weights) & ((_is_binary(event) & ~after) | (weights == 0)).all()
    return jnp.where(event == 1, weights, 0), weights, valid


def period_risks(event: ArrayLike, weights: ArrayLike) -> Array:
    """Estimate the risk by the end of each period: 1 − Π(1 − Σ w event / Σ w).

    Args:
        event: The (n, T) values that are 1 in the period of the event, and otherwise 0.
        weights: The (..., n, T) weights, as from `period_weights`, times any weight of the person.

    Returns:
        The (..., T) risks. They are NaN if the data are invalid, as when a period after the event
            has weight, and from the first period in which nobody is left although some survive.

    Examples:
        >>> event, weights = np.array([[1, 0], [0, 1], [0, 0]]), np.array([[1, 0], [1, 1], [2, 3]])
        >>> ps.kernels.period_risks(event, weights).tolist()
        [0.25, 0.4375]
    """
    events, weights, valid = _events(event, weights)
    totals = weights.sum(-2)
    risks = 1 - survival.survival_of(1 - safe_divide(events.sum(-2), totals))
    return where_valid(valid & ((jnp.cumsum(totals == 0, -1) == 0) | (risks == 1)), risks)


def period_log_hazard_ratio(event: ArrayLike, weights: ArrayLike, *, ties: str = "efron") -> Array:
    """Fit the Cox model of two arms, whose weights change with each period.

    Args:
        event: The (n, T) values that are 1 in the period of the event, and otherwise 0.
        weights: The (2, n, T) weights, as from `period_weights`, times any weight of the person.
        ties: The rule for the events of one period, `"efron"` or `"breslow"`.

    Returns:
        The scalar coefficient, which is NaN if the data are invalid or it is not finite.

    Examples:
        >>> d, event = np.array([[0], [0], [1], [1], [1], [1]]), np.array([[1], [0]] + [[0]] * 4)
        >>> event[2] = 1
        >>> weights = ps.kernels.period_weights(d, np.full(d.shape, 0.5), effect="as_treated")
        >>> coef = ps.kernels.period_log_hazard_ratio(event, weights, ties="breslow")
        >>> round(float(np.exp(coef)), 2)
        0.5
    """
    check_choice("ties", ties, cox.TIES)
    events, weights, valid = _events(event, weights)
    check_shape("weights", weights, (2, *jnp.shape(event)), "(2, n, T), for the two arms")
    last, time = events.sum(-1).ravel(), (events > 0).argmax(-1).ravel() + 1
    timeline = timeline_of(time.astype(last.dtype), 1 * (last > 0))
    varying = Varying(last, weights.sum(1), (weights**2).sum(1))
    sets = risk_sets(timeline, varying, jnp.repeat(jnp.arange(2), weights.shape[1]), 2)
    return where_valid(valid, cox.log_hazard_ratios(timeline, sets, ties)[1])
