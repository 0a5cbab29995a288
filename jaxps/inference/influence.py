"""Analytic errors. The gradient of an estimate in the row counts is its influence function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.estimators.pipeline import Outcome, evaluate
from jaxps.estimators.sample import Data
from jaxps.kernels.linalg import by_cluster, dot

# The effect, the treated mean and the control mean, as combinations of the two means.
CONTRASTS = ((1.0, -1.0), (1.0, 0.0), (0.0, 1.0))


def influence(estimator: Any, data: Data, contrasts: Any = CONTRASTS) -> Array:
    """(contrasts, n): how each row or cluster moves each contrast, the score's fit included."""

    def means(counts: Array) -> Array:
        effect = evaluate(estimator, data, counts).effect
        return jnp.stack([effect.mean1, effect.mean0])

    _, pull = jax.vjp(means, jnp.ones_like(data.weights))
    return by_cluster(jax.vmap(pull)(jnp.asarray(contrasts, data.y.dtype))[0], data.cluster)


def variances(outcome: Outcome, data: Data, contrasts: Any = CONTRASTS) -> Array:
    """The variance of each contrast: the sandwich, with no small-sample factor, or the method's."""
    estimator = outcome.stage.estimator
    if estimator.method.smooth:
        moves = influence(estimator, data, contrasts)
        return (moves * moves).sum(1)
    return lax.map(
        lambda contrast: estimator.method.variance(outcome.stage, outcome.means, contrast),
        jnp.asarray(contrasts, data.y.dtype),
    )


@jax.jit
def acceleration(estimator: Any, data: Data, contrasts: Array) -> Array:
    """The acceleration of a BCa interval: a sixth of the skewness of the influence."""
    moves = influence(estimator, data, contrasts)
    moves /= jnp.linalg.norm(moves, axis=1, keepdims=True)
    return jnp.nan_to_num(jax.vmap(dot)(moves, moves * moves) / 6)
