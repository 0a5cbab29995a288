"""Sums and searches for a batch of draws.

A pass walks over blocks of rows with all the draws of the batch, so that it is a few matrix
products whose operands stay in cache. Sums are in the rows' own type within a block, and in the
widest one across blocks.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxps.backends.anchors import Anchor
from jaxps.backends.rows import Terms
from jaxps.engine.batching import block_rows
from jaxps.kernels.fitting.bfgs import bfgs
from jaxps.kernels.fitting.design import unpack, weighted_sum
from jaxps.kernels.linalg import dot, invert

BATCH = "draws"
# In the whole sample's coordinates, pivots below the first are zero, and below the second doubtful.
_LOST, _WEAK = 1e-5, 2e-2
# The terms of the block with a given number.
BlockTerms = Callable[[Array], Terms]


class Effort(NamedTuple):
    """The stopping rule of a batch of refits.

    Attributes:
        last_row: the last that is not padding.
        tolerance: in a fit's standard errors.
        passes: after this many iterations the batch stops once seven in eight draws have
            converged, and after twice as many it stops anyway. The others are refitted later.
    """

    last_row: np.int32
    tolerance: np.float64
    passes: np.int32

    def blocks(self, rows: int) -> Array:
        """Return how many blocks hold any row. Their size is the device's own."""
        return lax.div(self.last_row, np.int32(block_rows(rows))) + 1


class Refit(NamedTuple):
    """The change in the coefficients, and its error in standard errors; infinite if in doubt."""

    move: Array
    error: Array


def block_of(values: Array, number: Array) -> Array:
    size = block_rows(values.shape[-1])
    return lax.dynamic_slice_in_dim(values, number * size, size, -1, allow_negative_indices=False)


def sum_blocks(
    terms: BlockTerms, baseline: BlockTerms | None, start: list[Array], blocks: Array
) -> list[Array]:
    """Add the terms of every block to `start`, less the whole sample's if there is a baseline.

    Differences cancel as they come, so float32 builds up no large totals even if the rows are
    sorted, and the bias of its rounding cancels too.
    """

    def add(number: Array, totals: list[Array]) -> list[Array]:
        if baseline is None:
            sums = [weighted_sum(x, v) for v, x in terms(number)]
        else:
            both = zip(terms(number), baseline(number), strict=True)
            sums = [weighted_sum(x, v - b) + _shift(b, x, whole) for (v, x), (b, whole) in both]
        return list(map(jnp.add, totals, sums))

    return lax.fori_loop(jnp.int32(0), blocks, add, start)


@custom_vmap
def _shift(values: Array, columns: Array, whole: Array) -> Array:
    """Return Σ v (x − whole), which costs nothing unless the columns x differ between draws."""
    return jnp.zeros((*values.shape[:-1], len(columns)), values.dtype)


@_shift.def_vmap
def _shift_of_draws(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    if not any(batched[1:]):
        return _shift.fun(arrays[0][0] if batched[0] else arrays[0], *arrays[1:]), False

    def shift(values: Array, columns: Array, whole: Array) -> Array:
        return weighted_sum(columns - whole, values)

    return jax.vmap(shift, [0 if one else None for one in batched])(*arrays), True


def search(
    anchor: Anchor,
    terms: Callable[[Array | None, Array], Terms],
    baseline: BlockTerms | None,
    effort: Effort,
    blocks: Array,
    start: Array | None,
) -> Refit:
    """Find the move at which terms(move, block) add up to zero. None stands for no move."""

    def gradient(position: Array, passes: Array) -> Array:
        totals, left = [jnp.zeros_like(anchor.coef)], blocks
        if start is None:
            # Before any move all draws share the slopes, so that pass costs a third of the others.
            totals = sum_blocks(partial(terms, None), baseline, totals, blocks * (passes == 0))
            left = blocks * (passes > 0)
        at_position = partial(terms, anchor.move(position))
        return anchor.whiten(*sum_blocks(at_position, baseline, totals, left))

    def going_on(unfinished: Array, passes: Array) -> Array:
        left = lax.psum((unfinished & (passes < 2 * effort.passes)).astype(jnp.int32), BATCH)
        return left > jnp.where(passes < effort.passes, 0, lax.axis_size(BATCH) // 8)

    zeros = jnp.zeros(anchor.coef.size, anchor.coef.dtype)
    found = bfgs(gradient, zeros if start is None else start, effort.tolerance, going_on)
    return Refit(anchor.move(found.answer), found.error)


def normal_equations(columns: Array, residuals: Array, weights: Array) -> Terms:
    """Return the terms of Σ w x x', as an upper triangle, and then those of Σ w residual x."""
    both = jnp.vstack([columns, residuals])
    first, second = (index[:-1] for index in np.triu_indices(len(both)))
    return [(weights, both[first] * both[second])]


def solve_normal_equations(
    anchor: Anchor, terms: BlockTerms, baseline: BlockTerms | None, blocks: Array
) -> Refit:
    """Solve them in one pass. A draw that has lost a column, or most of one, is in doubt."""
    *arms, width = anchor.coef.shape
    zeros = jnp.zeros((*arms, width * (width + 3) // 2), anchor.coef.dtype)
    (totals,) = sum_blocks(terms, baseline, [zeros], blocks)

    def one(totals: Array, root: Array) -> tuple[Array, Array]:
        moments, estimable = unpack(jnp.append(totals, 0), width + 1), root.any(1)
        gram = dot(dot(root, moments[:-1, :-1]), root.T)
        inverse = invert(gram if baseline is None else gram + jnp.diag(estimable), _LOST)
        doubtful = (estimable & (inverse.diagonal() == 0)).any() | (inverse.max() > 1 / _WEAK)
        return dot(dot(inverse, dot(root, moments[-1, :-1])), root), doubtful

    move, doubtful = jax.vmap(one)(totals.reshape(len(anchor.root), -1), anchor.root)
    return Refit(move.reshape(anchor.coef.shape), jnp.where(doubtful.any(), jnp.inf, 0))
