"""Inverse-probability weighting: equations 4 to 12 of Pohlmeier, Seiberlich and Uysal (2013)."""

from abc import abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxps.estimators.method import Means, Method, Stage
from jaxps.kernels.design import sum_in_blocks
from jaxps.kernels.linalg import dot, safe_divide

_BLOCK_ROWS = 2**15


def arm_totals(stage: Stage, weights: Array) -> tuple[Array, Array]:
    """The (treated, control) sums of the outcome and of one, in a single product."""

    def total(weights: Array, d: Array, y: Array) -> Array:
        # Selected rather than stacked: XLA does not vectorise a concatenation.
        row = jnp.arange(4)[:, None]
        return dot(jnp.where(row % 2, 1 - d, d) * jnp.where(row < 2, y, 1), weights)

    totals = sum_in_blocks(total, _BLOCK_ROWS, weights, stage.data.d, stage.data.y)
    return totals[:2], totals[2:]


@dataclass(frozen=True)
class _Weighting(Method):
    @abstractmethod
    def row_weights(self, stage: Stage) -> Array: ...

    def divisor(self, stage: Stage, sizes: Array) -> Array:
        return sizes

    def estimate(self, stage: Stage) -> Means:
        weights = self.row_weights(stage)
        outcomes, sizes = arm_totals(stage, weights)
        treated, control = outcomes / self.divisor(stage, sizes)
        return Means(treated, control, stage.target, weights)


@dataclass(frozen=True)
class Normalized(_Weighting):
    """Weighted means of the two arms."""

    name = "ipw"

    def row_weights(self, stage: Stage) -> Array:
        return stage.weights * stage.balancing


@dataclass(frozen=True)
class Unnormalized(_Weighting):
    """Weighted sums over the size of the target population (Horvitz and Thompson)."""

    name = "ipw1"

    def row_weights(self, stage: Stage) -> Array:
        return stage.weights * stage.inflating

    def divisor(self, stage: Stage, sizes: Array) -> Array:
        return stage.target.sum()


@dataclass(frozen=True)
class LuncefordDavidian(_Weighting):
    """The blend of the other two with the least variance for a known score."""

    name = "ipw3"
    estimands = ("ate",)

    def row_weights(self, stage: Stage) -> Array:
        inverse, d = stage.inflating, stage.data.d
        excess = jnp.stack([d, 1 - d]) * inverse - 1
        constants = safe_divide(dot(excess, stage.weights), dot(excess * excess, stage.weights))
        return (
            stage.weights * inverse * (1 - inverse * jnp.where(d > 0, constants[0], constants[1]))
        )
