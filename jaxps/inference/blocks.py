"""Counts, sums and searches for a batch of draws.

A pass walks over blocks of rows with all the draws of the batch, so that it is a few matrix
products whose operands stay in cache. Sums are in the rows' own type within a block, and in the
widest one across blocks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.engine.batching import block_rows
from jaxps.estimators.rows import Terms
from jaxps.inference.linearization import Anchor
from jaxps.inference.schemes import Plan, draw_counts
from jaxps.kernels.fitting.bfgs import bfgs
from jaxps.kernels.fitting.design import weighted_sum
from jaxps.kernels.linalg import float_type

BATCH = "draws"


class Effort(NamedTuple):
    """How far a batch of refits goes.

    Attributes:
        last_row: the last that is not padding.
        tolerance: in a fit's standard errors.
        patience: the passes after which a few slow draws are left unfinished, and after twice
            which all are.
    """

    last_row: Any
    tolerance: Any
    patience: Any

    def blocks(self, rows: Array) -> Array:
        """Return how many blocks of `rows` hold any. Their size is the device's own."""
        return lax.div(self.last_row, np.int32(block_rows(rows.shape[-1]))) + 1


class Refit(NamedTuple):
    """The change in the coefficients, and its error in standard errors; infinite if in doubt."""

    move: Array
    error: Array


def block_of(values: Array, number: Array) -> Array:
    size = block_rows(values.shape[-1])
    return lax.dynamic_slice_in_dim(values, number * size, size, -1, allow_negative_indices=False)


def sum_blocks(
    terms: Callable[[Array], Terms],
    baseline: Callable[[Array], Terms] | None,
    start: list[Array],
    blocks: Array,
) -> list[Array]:
    """Add the terms of every block to `start`, less the whole sample's if there is a baseline.

    Differences cancel as they come, so float32 builds up no large totals even if the rows are
    sorted, and the bias of its rounding cancels too.
    """

    def add(number: Array, totals: list[Array]) -> list[Array]:
        pairs = terms(number)
        if baseline is not None:
            pairs = [(v - b, x) for (v, x), (b, _) in zip(pairs, baseline(number), strict=True)]
        return [t + weighted_sum(x, v) for t, (v, x) in zip(totals, pairs, strict=True)]

    return lax.fori_loop(jnp.int32(0), blocks, add, start)


def search(
    anchor: Anchor,
    terms: Callable[[Array | None, Array], Terms],
    baseline: Callable[[Array], Terms] | None,
    effort: Effort,
    start: Array | None = None,
) -> Refit:
    """Find the move at which terms(move, block) add up to zero. It sets out from no move, None."""

    def gradient(position: Array, passes: Array) -> Array:
        move = anchor.move(position).astype(anchor.predictor.dtype)
        totals, blocks = [jnp.zeros_like(anchor.coef)], effort.blocks(anchor.predictor)
        if start is None:
            # Before any move all draws share the slopes, so that pass costs a third of the others.
            totals = sum_blocks(partial(terms, None), baseline, totals, blocks * (passes == 0))
            blocks = blocks * (passes > 0)
        return anchor.whiten(*sum_blocks(partial(terms, move), baseline, totals, blocks))

    def going_on(unfinished: Array, passes: Array) -> Array:
        left = lax.psum((unfinished & (passes < 2 * effort.patience)).astype(jnp.int32), BATCH)
        return left > jnp.where(passes < effort.patience, 0, lax.axis_size(BATCH) // 8)

    zeros = jnp.zeros(anchor.coef.size, anchor.coef.dtype)
    found = bfgs(gradient, zeros if start is None else start, effort.tolerance, going_on)
    return Refit(anchor.move(found.answer), found.error)


def counts_of(scheme: str, dtype: str, shared: tuple[Plan, Array], numbers: Array) -> Array:
    """Return (batch, n) counts. On a CPU they come one by one, so that a tally stays in cache."""
    plan, words = shared

    def one(number: Array) -> Array:
        exact = dtype if dtype == "uint8" else float_type()
        return draw_counts(plan, scheme, words, number, exact).astype(dtype)

    return lax.map(one, numbers) if jax.default_backend() == "cpu" else jax.vmap(one)(numbers)
