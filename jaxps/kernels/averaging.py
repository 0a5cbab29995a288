"""Weights for averaging over propensity specifications (Kitagawa and Muris, 2015).

To first order each candidate's error is the largest model's plus B·Δ, where Δ estimates the
optional coefficients. The paper's matrices then have rank two at most, and every rule has a
solution in O(models) with no matrix inverse. All quantities here are on the scale of the estimate,
not multiplied by √n.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.linalg import dot, safe_divide

_CENTRES = 48
_SIMULATIONS = 2048


class LimitExperiment(NamedTuple):
    """The limit experiment, in coordinates where Δ has the identity as its covariance.

    Attributes:
        delta: (q,) the estimated optional coefficients.
        loadings: (models, q) the matrix B; a candidate's estimated bias is its row times `delta`.
        covariance: (q,) of Δ with the largest model's estimate.
        variance: of the largest model's estimate.
        dimension: how many coordinates are real; those of redundant columns are all zero.
    """

    delta: Array
    loadings: Array
    covariance: Array
    variance: Array
    dimension: Array


Rule = Callable[[LimitExperiment, Array, Array], Array]


def _posterior_errors(experiment: LimitExperiment, prior: Array) -> Array:
    """Each candidate's expected error given Δ, under the prior N(0, prior · I)."""
    common = dot(experiment.covariance, experiment.delta) / (1 + prior)
    return dot(experiment.loadings, experiment.delta) + common


def bayes_weights(experiment: LimitExperiment, prior: Array, ridge: Array) -> Array:
    """Equation 16, with ridge · models · variance added to the diagonal of the posterior risk."""
    errors = _posterior_errors(experiment, prior)
    models = errors.shape[0]
    spread = errors - errors.mean()
    penalty = ridge * models * experiment.variance
    return 1 / models - spread * safe_divide(errors.mean(), penalty + dot(spread, spread))


def selection_weights(experiment: LimitExperiment, prior: Array, ridge: Array) -> Array:
    """All the weight on the candidate of least posterior risk."""
    errors = _posterior_errors(experiment, prior)
    return jax.nn.one_hot(jnp.argmin(jnp.abs(errors)), errors.shape[0], dtype=errors.dtype)


def _bisect(
    too_low: Callable[[Array], Array], low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        rise = too_low(middle)
        return jnp.where(rise, middle, bounds[0]), jnp.where(rise, bounds[1], middle)

    return lax.fori_loop(0, steps, halve, (low, high))


def hjort_claeskens_weights(experiment: LimitExperiment, prior: Array, ridge: Array) -> Array:
    """The least unbiased estimate of the risk on the simplex (Hjort and Claeskens, 2003).

    The estimate is a constant plus 2 c'a + (c'b)², so at most two candidates get weight. Bisection
    on the combined bias c'b finds them.
    """
    a = dot(experiment.loadings, experiment.covariance)
    b = dot(experiment.loadings, experiment.delta)

    def cheapest(bias: Array) -> Array:
        return jnp.argmin(a + bias * b)

    low, high = _bisect(lambda bias: b[cheapest(bias)] > bias, b.min(), b.max(), 32)
    one, other = cheapest(low), cheapest(high)
    gap = b[one] - b[other]
    share = jnp.clip(safe_divide(a[other] - a[one] - b[other] * gap, gap * gap), 0, 1)
    return jnp.zeros_like(b).at[one].add(share).at[other].add(1 - share)


RULES: dict[str, Rule] = {
    "bayes": bayes_weights,
    "select": selection_weights,
    "hjort_claeskens": hjort_claeskens_weights,
}


def simulate_errors(
    experiment: LimitExperiment, weigh: Callable[[LimitExperiment], Array], truth: Array
) -> Array:
    """Draws of the averaged estimate's error when the optional coefficients equal `truth`."""
    size = experiment.delta.shape[0]
    half = jax.random.normal(jax.random.key(0), (_SIMULATIONS // 2, size + 1), truth.dtype)
    # Mirrored and rescaled, so that the simulation adds little noise of its own.
    noise = jnp.concatenate([half, -half]) / jnp.sqrt((half * half).mean(0))
    explained = dot(experiment.covariance, experiment.covariance)
    rest = jnp.sqrt(jnp.maximum(experiment.variance - explained, 0))

    def error(noise: Array) -> Array:
        delta = truth + noise[1:]
        weights = weigh(experiment._replace(delta=delta))
        largest = dot(experiment.covariance, noise[1:]) + rest * noise[0]
        return largest + dot(weights, dot(experiment.loadings, delta))

    return jax.vmap(error)(noise)


def _chi_square_quantile(probability: Array, dimension: Array) -> Array:
    def too_low(x: Array) -> Array:
        return jax.scipy.special.gammainc(dimension / 2, x / 2) < probability

    return _bisect(too_low, 0 * dimension, 100 + 4 * dimension, 40)[1]


def two_step_errors(
    experiment: LimitExperiment, weigh: Callable[[LimitExperiment], Array], level: Array
) -> tuple[Array, Array]:
    """The lowest and highest plausible error of the averaged estimate (section 3.2).

    Half of 1 - level goes to a confidence ball for the optional coefficients and half to the
    error's quantiles, whose extremes are taken over points of the ball.
    """
    dtype, size = experiment.delta.dtype, experiment.delta.shape[0]
    miss = (1 - level) / 2
    radius = jnp.sqrt(_chi_square_quantile(1 - miss, experiment.dimension))
    # The error moves most along the mean bias, so that line is searched besides random points.
    line = jnp.linspace(-1, 1, 9, dtype=dtype)[:, None]
    steepest = experiment.loadings.mean(0)
    scattered = jax.random.normal(jax.random.key(1), (_CENTRES - len(line), size), dtype)
    along_bias = line * safe_divide(steepest, jnp.linalg.norm(steepest))
    on_sphere = scattered / jnp.linalg.norm(scattered, axis=1, keepdims=True)
    offsets = jnp.concatenate([along_bias, on_sphere])
    tails = jnp.stack([miss / 2, 1 - miss / 2])

    def quantiles(offset: Array) -> Array:
        errors = simulate_errors(experiment, weigh, experiment.delta + radius * offset)
        return jnp.quantile(errors, tails)

    bounds = lax.map(quantiles, offsets)
    return bounds[:, 0].min(), bounds[:, 1].max()
