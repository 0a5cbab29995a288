"""Propensity weights and shrinkage of the score."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxps.errors import InputError, check_choice
from jaxps.kernels.fitting.links import Score
from jaxps.kernels.inputs import row_vectors
from jaxps.kernels.linalg import weighted_mean


class Estimand(NamedTuple):
    """A target population, given by the function h of the score that tilts the sample to it.

    Attributes:
        weight: (score, d) -> h/p for treated rows and h/q for controls.
        target: (score, d) -> each row's share of the population; the arm itself where it is one.
        arms: the arms whose rows matching must find counterparts for.
    """

    weight: Callable[[Score, Array], Array]
    target: Callable[[Score, Array], Array]
    arms: tuple[int, ...]


def _own(score: Score, d: Array) -> Array:
    return jnp.where(d > 0, score.p, score.q)


ESTIMANDS = {
    "ate": Estimand(lambda s, d: 1 / _own(s, d), lambda s, d: jnp.ones_like(d), (0, 1)),
    "att": Estimand(lambda s, d: jnp.where(d > 0, 1, s.p / _own(s, d)), lambda s, d: d, (1,)),
    "atc": Estimand(lambda s, d: jnp.where(d > 0, s.q / _own(s, d), 1), lambda s, d: 1 - d, (0,)),
    "ato": Estimand(lambda s, d: _own(s, 1 - d), lambda s, d: s.p * s.q, ()),
}


def arm_shares(d: Array, weights: Array) -> Array:
    """For each row, its arm's share of the sample."""
    share = weighted_mean(d, weights)
    return jnp.where(d > 0, share, 1 - share)


def balancing_weights(
    score: Score, d: Array, weights: Array, estimand: str, cap: ArrayLike | None, stabilize: bool
) -> Array:
    result = ESTIMANDS[estimand].weight(score, d)
    if stabilize:
        result = result * arm_shares(d, weights)
    return result if cap is None else jnp.minimum(result, cap)


def check_stabilize(stabilize: bool, estimand: str) -> None:
    if stabilize and estimand != "ate":
        raise InputError(
            f"Stabilised weights are defined for the ATE only, not for estimand={estimand!r}."
        )


def shrink_score(score: Score, share: Array, amount: ArrayLike) -> Score:
    return Score(
        (1 - amount) * score.p + amount * share, (1 - amount) * score.q + amount * (1 - share)
    )


def propensity_weights(
    score: ArrayLike,
    d: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    estimand: str = "ate",
    cap: ArrayLike | None = None,
    stabilize: bool = False,
) -> Array:
    """The weights that balance the arms: h/p for treated rows and h/(1 - p) for controls.

    Args:
        score: (n,) propensity scores p.
        d: (n,) treatment, 0 or 1.
        weights: (n,) row weights, which multiply the result.
        estimand: "ate", "att", "atc" or "ato", for h = 1, p, 1 - p or p(1 - p).
        cap: the largest weight allowed, applied after stabilising and before `weights`.
        stabilize: multiply by the share of the row's own arm.
    """
    check_choice("estimand", estimand, ESTIMANDS)
    check_stabilize(stabilize, estimand)
    p, d, weights = row_vectors(score=score, d=d, weights=weights)
    return weights * balancing_weights(Score(p, 1 - p), d, weights, estimand, cap, stabilize)


def shrink(
    score: ArrayLike, d: ArrayLike, amount: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """Pull scores towards the treated share: (1 - λ) p + λ mean(d).

    Pohlmeier, Seiberlich and Uysal (2013), equation 15.

    Args:
        score: (n,) propensity scores.
        d: (n,) treatment, 0 or 1.
        amount: λ, from 0 to 1.
        weights: (n,) row weights for the treated share.
    """
    p, d, weights = row_vectors(score=score, d=d, weights=weights)
    return shrink_score(Score(p, 1 - p), weighted_mean(d, weights), amount).p
