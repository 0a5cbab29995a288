"""Inverse-probability weighting: equations 4 to 12 of Pohlmeier, Seiberlich and Uysal (2013)."""

from abc import abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxps.estimators.method import Means, Method, Weighted
from jaxps.kernels.fitting.design import sum_in_blocks
from jaxps.kernels.linalg import dot, safe_divide

_BLOCK_ROWS = 2**15


def arm_totals(stage: Weighted, weights: Array) -> tuple[Array, Array]:
    """Each arm's sums of the outcome and of one, in a single product."""
    arms = stage.arms

    def total(weights: Array, d: Array, y: Array) -> Array:
        # Selected rather than stacked: XLA does not vectorise a concatenation.
        row = jnp.arange(2 * arms, dtype=d.dtype)[:, None]
        return dot(jnp.where(d == row % arms, jnp.where(row < arms, y, 1), 0), weights)

    totals = sum_in_blocks(total, _BLOCK_ROWS, weights, stage.data.d, stage.data.y)
    return totals[:arms], totals[arms:]


@dataclass(frozen=True)
class _Weighting(Method):
    @abstractmethod
    def row_weights(self, stage: Weighted) -> Array: ...

    def divisor(self, stage: Weighted, sizes: Array) -> Array:
        return sizes

    def estimate(self, stage: Weighted) -> Means:
        weights = self.row_weights(stage)
        outcomes, sizes = arm_totals(stage, weights)
        return Means(outcomes / self.divisor(stage, sizes), stage.target, weights)


@dataclass(frozen=True)
class Normalized(_Weighting):
    """Weighted means of the arms."""

    name = "ipw"
    any_arms = True

    def row_weights(self, stage: Weighted) -> Array:
        return stage.weights * stage.balancing


@dataclass(frozen=True)
class Unnormalized(_Weighting):
    """Weighted sums over the size of the target population (Horvitz and Thompson)."""

    name = "ipw1"
    shift_invariant = False
    any_arms = True

    def row_weights(self, stage: Weighted) -> Array:
        return stage.weights * stage.inflating

    def divisor(self, stage: Weighted, sizes: Array) -> Array:
        return stage.target.sum()


@dataclass(frozen=True)
class LuncefordDavidian(_Weighting):
    """The blend of the other two with the least variance for a known score."""

    name = "ipw3"
    estimands = ("ate",)

    def row_weights(self, stage: Weighted) -> Array:
        inverse, d = stage.inflating, stage.data.d
        excess = jnp.stack([d, 1 - d]) * inverse - 1
        constants = safe_divide(dot(excess, stage.weights), dot(excess * excess, stage.weights))
        return (
            stage.weights * inverse * (1 - inverse * jnp.where(d > 0, constants[0], constants[1]))
        )
