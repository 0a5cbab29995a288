"""Analytic errors. The gradient of an estimate in the row counts is its influence function."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.estimators.estimator import Estimator
from jaxps.estimators.pipeline import Outcome, evaluate, with_row_weights
from jaxps.estimators.sample import Data
from jaxps.kernels.linalg import by_cluster

Contrasts = Array | tuple[tuple[float, float], ...]
_Outcome = TypeVar("_Outcome")

# The effect, the treated mean and the control mean, as combinations of the two means.
CONTRASTS = ((1.0, -1.0), (1.0, 0.0), (0.0, 1.0))


def influence(
    estimator: Estimator, data: Data, contrasts: Contrasts = CONTRASTS
) -> tuple[Outcome, Array]:
    """The outcome, and how each row or cluster moves each contrast, the score's fit included."""

    def means(counts: Array) -> tuple[Array, Outcome]:
        outcome = evaluate(estimator, data, counts)
        return jnp.stack([outcome.effect.mean1, outcome.effect.mean0]), outcome

    return moves_of(means, data, contrasts)


def moves_of(
    means: Callable[[Array], tuple[Array, _Outcome]], data: Data, contrasts: Contrasts
) -> tuple[_Outcome, Array]:
    """`influence` for any function from the rows' counts to means and an outcome."""
    _, pull, outcome = jax.vjp(means, jnp.ones_like(data.weights), has_aux=True)
    moves = lax.map(pull, jnp.asarray(contrasts, data.y.dtype))[0]
    return outcome, by_cluster(moves, data.cluster)


def with_variances(
    estimator: Estimator, data: Data, contrasts: Contrasts = CONTRASTS
) -> tuple[Outcome, Array]:
    """The outcome with its row weights, and each contrast's variance."""
    if estimator.method.smooth:
        outcome, moves = influence(estimator, data, contrasts)
        if outcome.means.weights is None:
            outcome = with_row_weights(estimator, data)
        return outcome, (moves * moves).sum(1)
    outcome = with_row_weights(estimator, data)
    variance = partial(outcome.stage.estimator.method.variance, outcome.stage, outcome.means)
    return outcome, jax.vmap(variance)(jnp.asarray(contrasts, data.y.dtype))


def skewness(moves: Array) -> Array:
    """The acceleration of a BCa interval for each row of influences."""
    moves /= jnp.linalg.norm(moves, axis=1, keepdims=True)
    return jnp.nan_to_num((moves**3).sum(1) / 6)


def acceleration(estimator: Estimator, data: Data, contrasts: Array) -> Array:
    return skewness(influence(estimator, data, contrasts)[1])
