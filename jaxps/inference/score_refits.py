"""The program that refits the score for a batch of draws, which all methods share."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.estimators.rows import Terms
from jaxps.inference.blocks import BATCH, Effort, Refit, block_of, search
from jaxps.inference.linearization import Anchor
from jaxps.kernels.fitting.likelihood import misranked
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot


class ScoreRows(NamedTuple):
    """What the refits of one equation share."""

    columns: Array
    d: Array
    weights: Array
    anchor: Anchor
    effort: Effort


def _score_index(shared: ScoreRows, move: Array | None, number: Array) -> Array:
    whole = block_of(shared.anchor.predictor, number)
    return whole if move is None else whole + dot(move, block_of(shared.columns, number))


def refit_score(link: str, shared: ScoreRows, counts: Array) -> Refit:
    """Solve one of the score's equations under each draw's counts."""
    columns, _, weights, anchor, effort = shared

    def terms(counts: Array | None, move: Array | None, number: Array) -> Terms:
        index, response = _score_index(shared, move, number), block_of(anchor.response, number)
        taken = 1 if counts is None else block_of(counts, number).astype(columns.dtype)
        slope = LINKS[link].derivatives(index, response)[0]
        return [(block_of(weights, number) * taken * slope, block_of(columns, number))]

    def one(counts: Array) -> Refit:
        baseline = partial(terms, None, None) if columns.dtype == jnp.float32 else None
        return search(anchor, partial(terms, counts), baseline, effort)

    return jax.vmap(one, axis_name=BATCH)(counts)


def doubt_separated(shared: ScoreRows, counts: Array, refits: Refit) -> Refit:
    """Give an infinite error to each refit of a likelihood that tells two arms wholly apart."""
    arms, dtype = shared.anchor.coef.size // len(shared.columns) + 1, shared.columns.dtype

    def one(counts: Array, refit: Refit) -> Refit:
        def add(number: Array, total: Array) -> Array:
            index = _score_index(shared, refit.move.astype(dtype), number)
            taken = block_of(shared.weights, number) * block_of(counts, number)
            return total + misranked(index, block_of(shared.d, number), taken)

        total = lax.fori_loop(
            jnp.int32(0), shared.effort.blocks(shared.d), add, jnp.zeros((arms, arms), dtype)
        )
        return refit._replace(error=jnp.where((total == 0).any(), jnp.inf, refit.error))

    return jax.vmap(one)(counts, refits)
