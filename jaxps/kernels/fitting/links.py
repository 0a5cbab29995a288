"""The logit and probit links, with closed-form derivatives that are safe in the tails."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxps.kernels.fitting.normal import density, mills_ratio
from jaxps.kernels.linalg import by_precision, stored


class Score(NamedTuple):
    """A probability and its complement; 1 - p would lose every digit near p = 1."""

    p: Array
    q: Array


class Link(NamedTuple):
    """Functions of the index η.

    Attributes:
        score: η -> the probabilities of 1 and 0, both positive.
        derivatives: (η, d) -> the log-likelihood's slope in η, and minus its second derivative.
        quantile: the inverse of `score`, p -> η.
    """

    score: Callable[[Array], Score]
    derivatives: Callable[[Array, Array], tuple[Array, Array]]
    quantile: Callable[[Array], Array]


def bounded_exp(index: Array) -> Array:
    # Bounded so that squared inverse probabilities stay finite.
    limit = by_precision(index.dtype, 200.0, 30.0)
    return jnp.exp(jnp.clip(index, -limit, limit))


def _logit_score(index: Array) -> Score:
    odds = bounded_exp(index)
    q = 1 / (1 + odds)
    return Score(odds * q, q)


def _logit_derivatives(index: Array, d: Array) -> tuple[Array, Array]:
    odds = bounded_exp(index)
    # d − p, in a form that keeps its digits in both tails.
    return (d - (1 - d) * odds) / (1 + odds), odds / (1 + odds) ** 2


def _probit_score(index: Array) -> Score:
    t = jnp.minimum(jnp.where(index < 0, -index, index), by_precision(index.dtype, 20.0, 7.5))
    top, bottom = mills_ratio(t)
    tail = stored(density(t) * top / bottom)
    return Score(jnp.where(index < 0, tail, 1 - tail), jnp.where(index < 0, 1 - tail, tail))


def _probit_derivatives(index: Array, d: Array) -> tuple[Array, Array]:
    sign = 2 * d - 1
    margin = sign * index
    wrong = margin < 0
    t = jnp.minimum(jnp.where(wrong, -margin, margin), by_precision(index.dtype, 1e12, 1e3))
    top, bottom = mills_ratio(t)
    height = density(jnp.minimum(t, by_precision(index.dtype, 30.0, 8.0)))
    # φ / Φ at the margin. On the wrong side the density cancels, so nothing underflows.
    ratio = jnp.where(wrong, 1, height) * bottom / jnp.where(wrong, top, bottom - height * top)
    return sign * ratio, ratio * (ratio + jnp.where(wrong, -t, t))


LINKS = {
    "logit": Link(_logit_score, _logit_derivatives, special.logit),
    "probit": Link(_probit_score, _probit_derivatives, special.ndtri),
}
