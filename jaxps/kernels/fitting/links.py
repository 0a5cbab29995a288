"""The estimating equations that a fit can solve, with derivatives that are safe in the tails.

Each is Σ w slope(η, response) x = 0, the gradient of a concave objective, so all share one solver
and one implicit derivative. Where exact balance is impossible, that objective has no maximum.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from jax import Array
from jax.scipy import special

from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.fitting.normal import density, mills_ratio
from jaxps.kernels.linalg import by_precision, stored


class Link(NamedTuple):
    """Functions of the linear index η, which is (n,), or (m, n) for the multinomial.

    Attributes:
        scores: η -> the fitted chance of each class, class 0 first. Each is computed in its own
            right, since 1 - p would lose every digit near p = 1.
        derivatives: (η, response) -> the objective's slope in η, and minus its second derivative.
        quantile: p -> η, for the chance of class 1.
    """

    scores: Callable[[Array], tuple[Array, ...]]
    derivatives: Callable[[Array, Array], tuple[Array, Array]]
    quantile: Callable[[Array], Array] = special.logit


def bounded_exp(index: Array) -> Array:
    # Bounded so that squared inverse probabilities stay finite.
    xp, limit = namespace(index), by_precision(index.dtype, 200.0, 30.0)
    return xp.exp(xp.clip(index, -limit, limit))


def _logit_scores(index: Array) -> tuple[Array, Array]:
    odds = bounded_exp(index)
    q = 1 / (1 + odds)
    return q, odds * q


def _logit_derivatives(index: Array, d: Array) -> tuple[Array, Array]:
    """Return d − p, in a form that keeps its digits in both tails, and p(1 − p)."""
    odds = bounded_exp(index)
    return (d - (1 - d) * odds) / (1 + odds), odds / (1 + odds) ** 2


def _probit_scores(index: Array) -> tuple[Array, Array]:
    xp = namespace(index)
    t = xp.minimum(xp.where(index < 0, -index, index), by_precision(index.dtype, 20.0, 7.5))
    top, bottom = mills_ratio(t)
    tail = stored(density(t) * top / bottom)
    return xp.where(index < 0, 1 - tail, tail), xp.where(index < 0, tail, 1 - tail)


def _probit_derivatives(index: Array, d: Array) -> tuple[Array, Array]:
    """Return s r and r (r + s η), where s = 2d − 1 and r = φ(s η) / Φ(s η)."""
    xp, sign = namespace(index, d), 2 * d - 1
    margin = sign * index
    wrong = margin < 0
    t = xp.minimum(xp.where(wrong, -margin, margin), by_precision(index.dtype, 1e12, 1e3))
    top, bottom = mills_ratio(t)
    height = density(xp.minimum(t, by_precision(index.dtype, 30.0, 8.0)))
    # On the wrong side the density cancels, so nothing underflows.
    ratio = xp.where(wrong, 1, height) * bottom / xp.where(wrong, top, bottom - height * top)
    return sign * ratio, ratio * (ratio + xp.where(wrong, -t, t))


def _fractional_probit(index: Array, d: Array) -> tuple[Array, Array]:
    """Mix the derivatives of a 1 and of a 0, at the cost of a second division."""
    xp = namespace(index, d)
    size, side = xp.where(index < 0, -index, index), xp.where(index < 0, -1, 1)
    agrees = xp.where(index < 0, 1 - d, d)
    t = xp.minimum(size, by_precision(index.dtype, 1e12, 1e3))
    top, bottom = mills_ratio(t)
    height = density(xp.minimum(t, by_precision(index.dtype, 30.0, 8.0)))
    right, wrong = height * bottom / (bottom - height * top), bottom / top
    slope = side * (agrees * right - (1 - agrees) * wrong)
    return slope, agrees * right * (right + t) + (1 - agrees) * wrong * (wrong - t)


def _odds(index: Array) -> tuple[Array, Array, Array]:
    """Return exp(η) in one unit for class 0, whose η is zero, and the others, and their sum."""
    xp, index = namespace(index), stored(index)
    # Written out, since XLA's reduction is slow across so few rows.
    top = stored(xp.maximum(reduce(xp.maximum, stop_gradient(index)), 0))
    first, others = bounded_exp(-top), bounded_exp(index - top)
    return first, others, reduce(xp.add, others, first)


def _softmax(index: Array) -> tuple[Array, ...]:
    first, others, total = _odds(index)
    return tuple(odds / total for odds in (first, *others))


def _multinomial_derivatives(index: Array, members: Array) -> tuple[Array, Array]:
    """Return y − p and diag(p) − p p', for the (m, n) indicators y of every class but the first."""
    _, others, total = _odds(index)
    p = others / total
    return members - p, p[:, None] * (namespace(p).eye(len(p), dtype=p.dtype)[..., None] - p)


def _exponential_tilt(index: Array, response: Array) -> tuple[Array, Array]:
    """Return goal − member · exp(η) and its slope, for indicators coded as goal + 2 · member."""
    # One row holds both, since XLA does not vectorise a loop over slices of a block.
    member = (response > 1).astype(index.dtype)
    weight = member * bounded_exp(index)
    return response - 2 * member - weight, weight


def _covariate_balance(index: Array, d: Array) -> tuple[Array, Array]:
    """Return d/p − (1 − d)/(1 − p) and its slope, for a logit p."""
    sign = 2 * d - 1
    odds_against = bounded_exp(-sign * index)
    return sign * (1 + odds_against), odds_against


# The links that a user may name.
BINARY_LINKS = ("logit", "probit")
LINKS = {
    "logit": Link(_logit_scores, _logit_derivatives),
    "probit": Link(_probit_scores, _probit_derivatives, special.ndtri),
    "fractional probit": Link(_probit_scores, _fractional_probit, special.ndtri),
    "multinomial": Link(_softmax, _multinomial_derivatives),
    "identity": Link(lambda m: (1 - m, m), lambda m, y: (y - m, namespace(m).ones_like(m))),
    "exponential": Link(_logit_scores, _exponential_tilt),
    "balancing": Link(_logit_scores, _covariate_balance),
}
