"""Means over neighbours on the score, in the few operations that keep a program small."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.linalg import safe_divide
from jaxps.kernels.smoothing.smoothers import Prediction
from jaxps.kernels.smoothing.sorted_rows import Donors, running, take, window

Spread = Callable[[Array], Array]


def mean_within(donors: Donors, at: Array, reach: Array) -> tuple[Prediction, Spread]:
    """The donors' mean within reach of each query, and its transpose.

    The transpose takes (c, queries) amounts and divides each among the query's donors: (c, n).
    """
    first, stop = window(donors, at, reach)
    terms = jnp.stack([donors.weights, donors.weights * donors.y])
    before = running(jnp.pad(terms, ((0, 0), (1, 0))))
    mass, total = take(before, stop) - take(before, first)

    def spread(amounts: Array) -> Array:
        # The last row counts the uses, which is exact, so that an unused donor gets exactly zero.
        steps = jnp.concatenate([safe_divide(amounts, mass), (amounts != 0).any(0)[None]])
        ends, changes = jnp.concatenate([first, stop]), jnp.concatenate([steps, -steps], 1)
        levels = jnp.zeros((len(steps), len(donors.x)), steps.dtype)
        levels = running(levels.at[:, ends].add(changes, mode="drop"))
        return jnp.where(levels[-1] > 0, donors.weights * levels[:-1], 0)

    return Prediction(donors.level + safe_divide(total, mass), mass, stop > first), spread


class Adjacent(NamedTuple):
    """For each row, where the nearest rows of each arm are. A point is a distinct score.

    Attributes:
        cell: (n,) the row's arm and point, as one number below 2n.
        cells: (3, arms, n) the cells at the row's point, and the next occupied below and above.
        nearest: (3, arms, n) which of those hold the arm's nearest rows, the row itself included.
        others: (3, arms, n) the same in its own arm without the row; False for the other arm.
    """

    weights: Array
    cell: Array
    cells: Array
    nearest: Array
    others: Array

    def _sums(self, values: Array) -> Array:
        totals = jnp.zeros((*values.shape[:-1], 2 * len(self.cell)), values.dtype)
        return take(totals.at[..., self.cell].add(self.weights * values), self.cells)

    def in_each_arm(self, values: Array) -> Array:
        """(..., arms, n) the weighted sum of (..., n) values over the arm's nearest rows."""
        return jnp.where(self.nearest, self._sums(values), 0).sum(-3)

    def in_own_arm(self, values: Array) -> Array:
        """(..., n) the weighted sum over the nearest other rows of the row's own arm."""
        own = jnp.where(self.others[0].any(0), self.weights * values, 0)
        return jnp.where(self.others, self._sums(values), 0).sum((-3, -2)) - own


def adjacent(score: Array, d: Array, weights: Array) -> Adjacent:
    rows = len(score)
    place, arms = lax.iota(jnp.int32, rows), lax.iota(jnp.int32, 2)[:, None]
    x = lax.sort(lax.stop_gradient(score), is_stable=False)
    point = jnp.searchsorted(x, score).astype(jnp.int32)
    cell = point + rows * (d > 0)
    counts = jnp.zeros(2 * rows, jnp.int32).at[cell].add((weights > 0).astype(jnp.int32))
    occupied = counts.reshape(2, rows) > 0
    # One running maximum serves both directions, the second on the mirrored line.
    last = running(jnp.stack([occupied, occupied[:, ::-1]]) * (place + 1), jnp.maximum) - 1
    below = jnp.where(point > 0, take(last[0], point - 1), -1)
    above = jnp.where(point < rows - 1, rows - 1 - take(last[1], rows - 2 - point), rows)
    sides = jnp.stack([below, above])
    gaps = jnp.where((sides >= 0) & (sides < rows), jnp.abs(take(x, sides) - score), jnp.inf)
    beside = (gaps <= gaps[::-1]) & (gaps < jnp.inf)
    here = point + rows * arms

    def chosen(shared: Array) -> Array:
        return jnp.concatenate([shared[None], beside & ~shared])

    nearest = chosen(take(counts, here) > 0)
    others = chosen(take(counts, here) > (weights > 0)) & (arms == (d > 0))
    cells = jnp.concatenate([here[None], sides + rows * arms])
    return Adjacent(weights, cell, cells, nearest, others)
