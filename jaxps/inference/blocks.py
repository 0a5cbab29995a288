"""The programs of a batch of draws: its counts, the refits of the score, and the estimates.

Each walks over blocks of rows with all the draws of the batch, so that a pass is a few matrix
products whose operands stay in cache. Sums are in the rows' own type within a block, and in the
widest one across blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.engine.batching import block_rows, chunk_size, traced_map
from jaxps.estimators.pipeline import Pipeline, evaluate_solved
from jaxps.estimators.rows import Backend, Block, DesignName, Regression, Rows, Terms
from jaxps.estimators.sample import Data, Estimates, Solved
from jaxps.inference.linearization import Anchor, moved
from jaxps.inference.schemes import Plan, draw_counts
from jaxps.kernels.fitting.bfgs import Search, bfgs
from jaxps.kernels.fitting.design import combine, weighted_sum
from jaxps.kernels.fitting.likelihood import misranked
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot, float_type

_BATCH = "draws"
# A fit that is done in this many passes cannot have run far enough to separate the arms.
_FEW_PASSES = 6


class Effort(NamedTuple):
    """How far a batch of refits goes.

    Attributes:
        blocks: how many hold any rows.
        tolerance: in a fit's standard errors.
        patience: the passes after which a few slow draws are left unfinished.
    """

    blocks: Any
    tolerance: Any
    patience: Any


class Refit(NamedTuple):
    """The change in the coefficients, and its error in standard errors; infinite if in doubt."""

    move: Array
    error: Array


def _block(values: Array, number: Array) -> Array:
    size = block_rows(values.shape[-1])
    return lax.dynamic_slice_in_dim(values, number * size, size, -1, allow_negative_indices=False)


def _sum_blocks(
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


def _refit(
    anchor: Anchor,
    terms: Callable[[Array, Array], Terms],
    baseline: Callable[[Array], Terms] | None,
    effort: Effort,
    start: Array,
) -> tuple[Array, Search]:
    """Find the move at which terms(move, block) add up to zero."""

    def gradient(position: Array) -> Array:
        move, zeros = (
            anchor.move(position).astype(anchor.predictor.dtype),
            jnp.zeros_like(anchor.coef),
        )
        return anchor.whiten(*_sum_blocks(partial(terms, move), baseline, [zeros], effort.blocks))

    def going_on(unfinished: Array, passes: Array) -> Array:
        left = lax.psum(unfinished.astype(jnp.int32), _BATCH)
        return left > jnp.where(passes < effort.patience, 0, lax.axis_size(_BATCH) // 8)

    search = bfgs(gradient, start, effort.tolerance, going_on)
    return anchor.move(search.position + search.step), search


def counts_of(scheme: str, dtype: str, shared: tuple[Plan, Array], numbers: Array) -> Array:
    """Return (batch, n) counts. On a CPU they come one by one, so that a tally stays in cache."""
    plan, words = shared

    def one(number: Array) -> Array:
        exact = dtype if dtype == "uint8" else float_type()
        return draw_counts(plan, scheme, words, number, exact).astype(dtype)

    return lax.map(one, numbers) if jax.default_backend() == "cpu" else jax.vmap(one)(numbers)


class ScoreRows(NamedTuple):
    columns: Array
    d: Array
    weights: Array
    anchor: Anchor
    effort: Effort


def refit_score(link: str, shared: ScoreRows, counts: Array) -> Refit:
    """Solve one of the score's equations under each draw's counts."""
    columns, d, weights, anchor, effort = shared
    dtype = columns.dtype

    def index(move: Array | None, number: Array) -> Array:
        whole = _block(anchor.predictor, number)
        return whole if move is None else whole + dot(move, _block(columns, number))

    def terms(counts: Array | None, move: Array | None, number: Array) -> Terms:
        slope = LINKS[link].derivatives(index(move, number), _block(anchor.response, number))[0]
        taken = 1 if counts is None else _block(counts, number).astype(dtype)
        return [(_block(weights, number) * taken * slope, _block(columns, number))]

    def one(counts: Array) -> Refit:
        baseline = partial(terms, None, None) if dtype == jnp.float32 else None
        start = jnp.zeros(anchor.coef.size, anchor.coef.dtype)
        move, search = _refit(anchor, partial(terms, counts), baseline, effort, start)
        if link in ("exponential", "balancing"):
            return Refit(move, search.error)

        def add(number: Array, total: Array) -> Array:
            taken = _block(weights, number) * _block(counts, number)
            return total + misranked(index(move.astype(dtype), number), _block(d, number), taken)

        slow, arms = search.passes > _FEW_PASSES, anchor.coef.size // len(columns) + 1
        blocks, none = jnp.where(slow, effort.blocks, 0), jnp.zeros((arms, arms), dtype)
        separated = slow & (lax.fori_loop(jnp.int32(0), blocks, add, none) == 0).any()
        return Refit(move, jnp.where(separated, jnp.inf, search.error))

    return jax.vmap(one, axis_name=_BATCH)(counts)


class MethodRows(NamedTuple):
    """What a pipeline's draws share.

    Attributes:
        indices: the whole sample's, for each equation of the score.
        totals: the whole sample's, with zeros in front; None to sum without a baseline.
        nudge: how many standard errors from the whole sample's fit the outcome model sets out.
    """

    pipeline: Pipeline
    data: Data
    indices: tuple[Array, ...]
    outcome: Anchor | None
    totals: dict[str, list[Array]] | None
    effort: Effort
    nudge: Any


@dataclass
class _Baseline(Backend):
    """The whole sample, whose answers are known. It keeps the terms that it is asked to sum."""

    shared: MethodRows
    terms: dict[str, Callable[[Array], Terms]] = field(default_factory=dict)
    totals: dict[str, list[Array]] = field(default_factory=dict)

    def view(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return function

    def total(self, name: str, terms: Callable[[Any], Terms]) -> list[Array]:
        assert self.shared.totals is not None
        known = zip(self.shared.totals[name], terms(jnp.int32(0)), strict=True)
        self.terms[name], self.totals[name] = terms, [a[..., -len(x) :] for a, (_, x) in known]
        return self.totals[name]

    def regress(
        self, name: DesignName, link: str, weighted: Callable[[Any], tuple[Data, Array]]
    ) -> Regression:
        anchor = self.shared.outcome
        assert anchor is not None
        self.terms[name] = partial(_outcome_terms, name, link, weighted, None)
        return moved(anchor, jnp.zeros_like(anchor.coef), partial(_outcome_index, name, None))


@dataclass
class _InBlocks(Backend):
    """One draw of a batch. What a stage is given for a block is its number."""

    shared: MethodRows
    baseline: _Baseline
    errors: list[Array]

    def view(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return function

    def total(self, name: str, terms: Callable[[Any], Terms]) -> list[Array]:
        start = self.baseline.totals.get(name) or [
            jnp.zeros((*v.shape[:-1], len(x)), float_type()) for v, x in terms(jnp.int32(0))
        ]
        return _sum_blocks(terms, self.baseline.terms.get(name), start, self.shared.effort.blocks)

    def regress(
        self, name: DesignName, link: str, weighted: Callable[[Any], tuple[Data, Array]]
    ) -> Regression:
        anchor = self.shared.outcome
        assert anchor is not None
        terms = partial(_outcome_terms, name, link, weighted)
        # Any direction will do that is unlikely to be special. A padded coefficient stays put.
        direction = jnp.cos(jnp.arange(anchor.coef.size, dtype=anchor.coef.dtype) ** 2)
        baseline, start = self.baseline.terms.get(name), self.shared.nudge * direction
        move, search = _refit(anchor, terms, baseline, self.shared.effort, start)
        self.errors.append(search.error)
        return moved(
            anchor, move, partial(_outcome_index, name, move.astype(anchor.predictor.dtype))
        )


def _outcome_index(name: DesignName, move: Array | None, data: Data) -> Array:
    assert data.offset is not None
    return data.offset if move is None else data.offset + dot(move, getattr(data, name).columns)


def _outcome_terms(
    name: DesignName,
    link: str,
    weighted: Callable[[Array], tuple[Data, Array]],
    move: Array | None,
    number: Array,
) -> Terms:
    data, weights = weighted(number)
    columns = getattr(data, name).columns
    if link == "identity" and move is not None and data.offset is not None:
        # The residual comes first, so that a small move is not rounded away beside a large y.
        slope = (data.y - data.offset) - dot(move, columns)
    else:
        slope = LINKS[link].derivatives(_outcome_index(name, move, data), data.y)[0]
    return [(weights * slope, columns)]


def estimate_in_blocks(
    shared: MethodRows, counts: Array, *refits: Refit
) -> tuple[Estimates, Array]:
    """Return each draw's estimates, and the largest error of the fits behind them."""
    pipeline, dtype = shared.pipeline, shared.data.y.dtype
    data = shared.data._replace(offset=shared.outcome and shared.outcome.predictor)

    def read(counts: Array | None, refits: tuple[Refit, ...], number: Array) -> Block:
        rows = data.map_rows(lambda values: _block(values, number))
        indices = tuple(_block(index, number) for index in shared.indices)
        if counts is None:
            return Block(rows, jnp.ones_like(rows.y), indices)
        moves = (dot(refit.move.astype(dtype), rows.x.columns) for refit in refits)  # type: ignore[union-attr]
        return Block(
            rows, _block(counts, number).astype(dtype), tuple(map(jnp.add, indices, moves))
        )

    def estimates(backend: Backend, view: Callable[[Array], Block]) -> Estimates:
        return pipeline.estimate(pipeline.nuisances(Rows(backend, view)), data.status)[1]

    baseline = _Baseline(shared)
    if shared.totals is not None:
        estimates(baseline, partial(read, None, ()))

    def one(counts: Array, *refits: Refit) -> tuple[Estimates, Array]:
        backend = _InBlocks(shared, baseline, [refit.error for refit in refits])
        return estimates(backend, partial(read, counts, refits)), _largest(backend.errors)

    return jax.vmap(one, axis_name=_BATCH)(counts, *refits)


def estimate_whole(
    shared: tuple[Pipeline, Data, tuple[Array, ...]], counts: Array, *refits: Refit
) -> tuple[Estimates, Array]:
    """Do the same for a pipeline that needs all of a draw's rows at once."""
    pipeline, data, coefs = shared

    def one(draw: Array) -> tuple[Estimates, Array]:
        solved = []
        for whole, refit in zip(coefs, refits, strict=True):
            assert data.x is not None
            coef = (whole + refit.move[draw])[..., -data.x.width :]
            solved.append(Solved(coef, combine(coef, data.x.columns), jnp.int32(0)))
        found = evaluate_solved(pipeline, data, counts[draw].astype(data.y.dtype), solved)
        return found.estimates, _largest([refit.error[draw] for refit in refits])

    load = pipeline.workload
    return traced_map(one, len(counts), chunk_size(len(data.d) * load, 16 if load <= 8 else 1))


def _largest(errors: list[Array]) -> Array:
    return jnp.stack([jnp.zeros((), float_type()), *errors]).max()
