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
import numpy as np
from jax import Array, lax

from jaxps.engine.batching import block_rows, chunk_size, traced_map
from jaxps.estimators.pipeline import Pipeline, evaluate_solved
from jaxps.estimators.rows import Backend, Block, DesignName, Regression, Rows, Terms
from jaxps.estimators.sample import Data, Estimates, Solved
from jaxps.inference.linearization import Anchor, moved
from jaxps.inference.schemes import Plan, draw_counts
from jaxps.kernels.fitting.bfgs import bfgs
from jaxps.kernels.fitting.design import combine, unpack, weighted_sum
from jaxps.kernels.fitting.likelihood import misranked
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot, float_type, invert
from jaxps.kernels.weights import pick

_BATCH = "draws"
# Up to this width, one pass for a linear model's normal equations beats several for its gradient.
_DIRECT_WIDTH = 16
# In the whole sample's coordinates, pivots below the first are zero, and below the second doubtful.
_LOST, _WEAK = 1e-5, 1e-3


class Effort(NamedTuple):
    """How far a batch of refits goes.

    Attributes:
        blocks: how many hold any rows.
        tolerance: in a fit's standard errors.
        patience: the passes after which a few slow draws are left unfinished, and after twice
            which all are.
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
    terms: Callable[[Array | None, Array], Terms],
    baseline: Callable[[Array], Terms] | None,
    effort: Effort,
    start: Array | None = None,
) -> Refit:
    """Find the move at which terms(move, block) add up to zero. It sets out from no move, None."""

    def gradient(position: Array, passes: Array) -> Array:
        move = anchor.move(position).astype(anchor.predictor.dtype)
        totals, blocks = [jnp.zeros_like(anchor.coef)], effort.blocks
        if start is None:
            # Before any move all draws share the slopes, so that pass costs a third of the others.
            totals = _sum_blocks(partial(terms, None), baseline, totals, blocks * (passes == 0))
            blocks = blocks * (passes > 0)
        return anchor.whiten(*_sum_blocks(partial(terms, move), baseline, totals, blocks))

    def going_on(unfinished: Array, passes: Array) -> Array:
        left = lax.psum((unfinished & (passes < 2 * effort.patience)).astype(jnp.int32), _BATCH)
        return left > jnp.where(passes < effort.patience, 0, lax.axis_size(_BATCH) // 8)

    zeros = jnp.zeros(anchor.coef.size, anchor.coef.dtype)
    search = bfgs(gradient, zeros if start is None else start, effort.tolerance, going_on)
    return Refit(anchor.move(search.answer), search.error)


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


def _score_index(shared: ScoreRows, move: Array | None, number: Array) -> Array:
    whole = _block(shared.anchor.predictor, number)
    return whole if move is None else whole + dot(move, _block(shared.columns, number))


def refit_score(link: str, shared: ScoreRows, counts: Array) -> Refit:
    """Solve one of the score's equations under each draw's counts."""
    columns, _, weights, anchor, effort = shared

    def terms(counts: Array | None, move: Array | None, number: Array) -> Terms:
        index, response = _score_index(shared, move, number), _block(anchor.response, number)
        taken = 1 if counts is None else _block(counts, number).astype(columns.dtype)
        slope = LINKS[link].derivatives(index, response)[0]
        return [(_block(weights, number) * taken * slope, _block(columns, number))]

    def one(counts: Array) -> Refit:
        baseline = partial(terms, None, None) if columns.dtype == jnp.float32 else None
        return _refit(anchor, partial(terms, counts), baseline, effort)

    return jax.vmap(one, axis_name=_BATCH)(counts)


def doubt_separated(shared: ScoreRows, counts: Array, refits: Refit) -> Refit:
    """Give an infinite error to each refit of a likelihood that tells two arms wholly apart."""
    arms, dtype = shared.anchor.coef.size // len(shared.columns) + 1, shared.columns.dtype

    def one(counts: Array, refit: Refit) -> Refit:
        def add(number: Array, total: Array) -> Array:
            index = _score_index(shared, refit.move.astype(dtype), number)
            taken = _block(shared.weights, number) * _block(counts, number)
            return total + misranked(index, _block(shared.d, number), taken)

        total = lax.fori_loop(
            jnp.int32(0), shared.effort.blocks, add, jnp.zeros((arms, arms), dtype)
        )
        return refit._replace(error=jnp.where((total == 0).any(), jnp.inf, refit.error))

    return jax.vmap(one)(counts, refits)


class MethodRows(NamedTuple):
    """What a pipeline's draws share.

    Attributes:
        indices: the whole sample's, for each equation of the score.
        totals: the whole sample's, with zeros in front; None to sum without a baseline, as
            must be done where an arm is small.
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
        direct = solves_directly(link, anchor)
        terms = (
            partial(_normal_equations, name)
            if direct
            else partial(_outcome_terms, name, link, None)
        )
        self.terms[name] = lambda number: terms(*weighted(number))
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
        baseline, effort = self.baseline.terms.get(name), self.shared.effort
        if solves_directly(link, anchor):
            move, error = _solve(
                name, anchor, lambda i: _normal_equations(name, *weighted(i)), baseline, effort
            )
        else:
            # Any direction will do that is unlikely to be special.
            start = self.shared.nudge * jnp.cos(
                jnp.arange(anchor.coef.size, dtype=anchor.coef.dtype) ** 2
            )
            move, error = _refit(
                anchor,
                lambda move, i: _outcome_terms(name, link, move, *weighted(i)),
                baseline,
                effort,
                start,
            )
        self.errors.append(error)
        return moved(
            anchor, move, partial(_outcome_index, name, move.astype(anchor.predictor.dtype))
        )


def _outcome_index(name: DesignName, move: Array | None, data: Data) -> Array:
    assert data.offset is not None
    return data.offset if move is None else data.offset + dot(move, getattr(data, name).columns)


def solves_directly(link: str, anchor: Anchor) -> bool:
    return link == "identity" and anchor.coef.shape[-1] <= _DIRECT_WIDTH


def _normal_equations(name: DesignName, data: Data, weights: Array) -> Terms:
    """Return the terms of Σ w x x', as an upper triangle, and then those of Σ w residual x."""
    assert data.offset is not None
    columns = getattr(data, name).columns
    # A row has weight in its own arm's model only.
    fitted = data.offset if data.offset.ndim == 1 else pick(list(data.offset), data.d)
    both = jnp.vstack([columns, data.y - fitted])
    first, second = (index[:-1] for index in np.triu_indices(len(both)))
    return [(weights, both[first] * both[second])]


def _solve(
    name: DesignName,
    anchor: Anchor,
    terms: Callable[[Array], Terms],
    baseline: Callable[[Array], Terms] | None,
    effort: Effort,
) -> Refit:
    """Solve the normal equations. A draw that has lost a column that matters is in doubt."""
    *arms, width = anchor.coef.shape
    zeros = jnp.zeros((*arms, width * (width + 3) // 2), anchor.coef.dtype)
    (totals,) = _sum_blocks(terms, baseline, [zeros], effort.blocks)

    def one(totals: Array, root: Array) -> tuple[Array, Array]:
        moments, estimable = unpack(jnp.append(totals, 0), width + 1), root.any(1)
        gram = dot(dot(root, moments[:-1, :-1]), root.T)
        inverse = invert(gram if baseline is None else gram + jnp.diag(estimable), _LOST)
        lost = estimable & (inverse.diagonal() == 0)
        # A pooled model predicts for its own rows only, so it can spare all but the treatment.
        doubtful = (lost[-1] if name == "pooled" else lost.any()) | (inverse.max() > 1 / _WEAK)
        return dot(dot(inverse, dot(root, moments[-1, :-1])), root), doubtful

    move, doubtful = jax.vmap(one)(totals.reshape(len(anchor.root), -1), anchor.root)
    return Refit(move.reshape(anchor.coef.shape), jnp.where(doubtful.any(), jnp.inf, 0))


def _outcome_terms(
    name: DesignName, link: str, move: Array | None, data: Data, weights: Array
) -> Terms:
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
        rows = pipeline.nuisances(Rows(backend, view))
        return pipeline.estimate(rows, data.status, shared.totals is not None, final=False)[1]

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
