"""The logit and probit links, with closed-form derivatives that are safe in the tails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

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


def _bounded_exp(index: Array) -> Array:
    # Bounded so that squared inverse probabilities stay finite.
    limit = by_precision(index.dtype, 200.0, 30.0)
    return jnp.exp(jnp.clip(index, -limit, limit))


def _logit_score(index: Array) -> Score:
    odds = _bounded_exp(index)
    q = 1 / (1 + odds)
    return Score(odds * q, q)


def _logit_derivatives(index: Array, d: Array) -> tuple[Array, Array]:
    q = 1 / (1 + _bounded_exp(index))
    return d - 1 + q, q * (1 - q)


def _probit_score(index: Array) -> Score:
    limit = by_precision(index.dtype, 20.0, 7.5)
    sign = jnp.where(index < 0, -1, 1).astype(index.dtype)
    tail = stored(0.5 * lax.erfc(jnp.minimum(sign * index, limit) * math.sqrt(0.5)))
    return Score(jnp.where(index < 0, tail, 1 - tail), jnp.where(index < 0, 1 - tail, tail))


def _probit_derivatives(index: Array, d: Array) -> tuple[Array, Array]:
    sign = 2 * d - 1
    margin = sign * index
    limit = by_precision(index.dtype, 30.0, 8.0)
    u = jnp.clip(margin, -limit, limit) * -math.sqrt(0.5)
    mills = math.sqrt(2 / math.pi) * jnp.exp(-(u * u)) / lax.erfc(u)
    # Where erfc would underflow, the asymptotic series of the inverse Mills ratio takes over.
    r = 1 / jnp.maximum(-margin, limit)
    excess = r * (1 + r * r * (-2 + r * r * (10 - 74 * r * r)))
    far = margin < -limit
    mills = jnp.where(far, excess - margin, mills)
    return sign * mills, mills * (mills + margin)


LINKS = {
    "logit": Link(_logit_score, _logit_derivatives, special.logit),
    "probit": Link(_probit_score, _probit_derivatives, special.ndtri),
}
