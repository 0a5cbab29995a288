"""The programs that a batch of draws goes through: counts, each equation, and each method."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxps.backends import padding
from jaxps.backends.blocked import Shared, in_blocks
from jaxps.backends.blocks import Effort, Refit, block_of
from jaxps.backends.data import Block, Data
from jaxps.backends.linearized import anchored
from jaxps.backends.models import ExactSolution, Inputs, Regression, Solution
from jaxps.backends.rows import Rows
from jaxps.engine.batching import chunk_size, traced_map
from jaxps.engine.devices import Stage, Stages, staged
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.nuisances.fits import Equation
from jaxps.estimators.pipeline import Pipeline, SharedSolutions
from jaxps.inference.draws import accuracy
from jaxps.inference.draws.schemes import Plan, draw_counts
from jaxps.inference.whole_sample import HostEvaluation, in_common
from jaxps.kernels.fitting.bfgs import MAX_PASSES
from jaxps.kernels.fitting.design import DesignMatrix, combine
from jaxps.kernels.fitting.likelihood import misranked
from jaxps.kernels.fitting.proximal import hessian_at, proximal_newton
from jaxps.kernels.linalg import dot, float_type
from jaxps.kernels.marking import for_cpu
from jaxps.kernels.sampling.counts import look_up

# The stages are numbered from 1, and the counts come first.
_COUNTS = 1
# A second start lies this many standard errors from the first.
_NUDGE = 3
# An equation's own program knows it by this name, so that all with one link share the program.
_ALONE = "equation"


class Attempt(NamedTuple):
    """The type of the rows, with the tolerance and the passes of an `Effort`."""

    dtype: DTypeLike
    tolerance: float
    passes: int = MAX_PASSES


def stages_of(
    fits: Sequence[HostEvaluation],
    counts: Stage,
    attempt: Attempt,
    large_arms: bool,
    fragile: Sequence[int],
) -> tuple[Stages, list[object]]:
    """Return a job that gives each fit's estimates and errors. Equal equations are solved once.

    Args:
        large_arms: no draw's sums can fall far below the whole sample's.
        fragile: the fits whose answers follow once more, from a second start.
    """
    stages, finals, numbers = [counts], list[Stage](), dict[Equation, int]()
    dtype, (first, *_), counted = attempt.dtype, fits, _COUNTS
    used = first.data.weights
    if (histories := first.data.histories) is not None:
        stages.append(Stage(counts_of_periods, histories.owner.ravel(), (_COUNTS,)))
        counted, used = len(stages), histories.present
    last_row = np.int32(np.flatnonzero(used)[-1])
    effort = Effort(last_row, np.float64(attempt.tolerance), np.int32(attempt.passes))
    for fit in fits:
        solved = fit.sample.scores.of(fit.pipeline)
        for equation, solution in solved.items():
            if equation in numbers:
                continue
            design = fit.sample.on_device(equation.design, dtype)
            if not equation.is_plain:
                job = _penalized_job(solution, design, dtype, effort)
                stages.append(Stage(refit_penalized, job, (_COUNTS,)))
                numbers[equation] = len(stages)
                continue
            own = equation.own_rows(fit.data)
            shared = alone(own, equation, solution, design, dtype, effort)
            stages.append(Stage(partial(refit_equation, equation.link), shared, (counted,)))
            # A fit that settles quickly on arms that overlap well has not separated them.
            if equation.separates and (
                attempt.passes == MAX_PASSES or accuracy.may_separate(own, solution.index)
            ):
                stages.append(Stage(doubt_separated, shared, (counted, len(stages))))
            numbers[equation] = len(stages)
        inputs = (_COUNTS, *(numbers[equation] for equation in solved))
        finals.append(_method(fit, dtype, effort, large_arms)._replace(inputs=inputs))
    for stage in [finals[i] for i in fragile]:
        pipeline, shared = stage.shared
        finals.append(stage._replace(shared=(pipeline, shared._replace(nudge=np.float64(_NUDGE)))))
    return staged([*stages, *finals], len(finals))


def alone(
    whole: Data,
    equation: Equation,
    solution: ExactSolution,
    design: DesignMatrix,
    dtype: DTypeLike,
    effort: Effort,
) -> Shared:
    """Return no more of the data than an equation reads, with its response as y."""
    data = Data(whole.d, solution.arrays.response, whole.weights, whole.status, {}, {})
    data, anchors = anchored(data.with_designs(**{equation.design: design}), {_ALONE: solution})
    data = padding.cast(data._replace(designs={"x": design}), dtype)
    return Shared(data, anchors, {} if dtype == np.float32 else None, effort)


class _Penalized(NamedTuple):
    """An elastic net's rows, with the whole sample's index as the offset, and its fit."""

    design: DesignMatrix
    d: Array
    weights: Array
    hessian: Array | None
    coef: Array
    tolerance: np.float64


def _penalized_job(
    solution: ExactSolution, design: DesignMatrix, dtype: DTypeLike, effort: Effort
) -> _Penalized:
    (whole, d, weights, *_), index = solution.arrays, solution.index
    hessian = hessian_at(whole, d, weights, index)
    index, d, weights, hessian = padding.cast((index, d, weights, hessian), dtype)
    design = design._replace(offset=index)
    return _Penalized(design, d, weights, hessian, solution.coef, effort.tolerance)


def refit_penalized(job: _Penalized, counts: Array) -> Refit:
    """Refit an elastic net under each draw's counts, at the whole sample's penalty."""
    design, d, weights, hessian, coef, tolerance = job
    start, weights = jnp.tile(coef, (len(counts), 1)), weights * counts.astype(d.dtype)
    found = proximal_newton(design, d, weights, start, tolerance, MAX_PASSES, hessian)
    return Refit(found.answer - coef, found.error[:, 0])


def _method(fit: HostEvaluation, dtype: DTypeLike, effort: Effort, large_arms: bool) -> Stage:
    dtype = dtype if fit.pipeline.runs_in_blocks else float_type()
    data = fit.sample.for_program(fit.pipeline, dtype, not fit.pipeline.refits)
    data, pipeline = (
        data.with_columns(cluster=None).with_strata(None),
        in_common(fit.pipeline).typed_like(data.y),
    )
    if not pipeline.runs_in_blocks:
        solved = fit.sample.scores.of(fit.pipeline).items()
        coefs = [padding.pad_front(one.coef, data.designs[e.design].width) for e, one in solved]
        return Stage(estimate_whole, (pipeline, data, coefs), ())
    (data, anchors), totals = anchored(data, fit.solutions), None
    if dtype == np.float32 and large_arms and not pipeline.jumps:
        width = max([2 * pipeline.settings.arms.size, *(a.width for a in data.designs.values())])
        totals = jax.tree.map(lambda a: padding.pad_front(a, max(width, a.shape[-1])), fit.totals)
    shared = Shared(padding.cast(data, dtype), anchors, totals, effort, np.float64(0))
    return Stage(estimate_in_blocks, (pipeline, shared), ())


def counts_of(scheme: str, dtype: str, shared: tuple[Plan, Array], numbers: Array) -> Array:
    """Return (batch, n) counts. On a CPU they come one by one, so that a tally stays in cache."""
    plan, words = shared

    def one(number: Array) -> Array:
        exact = dtype if dtype == "uint8" else float_type()
        return draw_counts(plan, scheme, words, number, exact).astype(dtype)

    return lax.map(one, numbers) if for_cpu() else jax.vmap(one)(numbers)


def counts_of_periods(owner: Array, counts: Array) -> Array:
    """Give each period its person's count."""
    return lax.map(lambda own: look_up(own, owner), counts) if for_cpu() else counts[:, owner]


def refit_equation(link: str, shared: Shared, counts: Array) -> Refit:
    """Solve one equation under each draw's counts."""

    def solve(rows: Rows[Block]) -> None:
        rows.solve(_ALONE, Regression[Block]("x", link, lambda r: Inputs(r.data.y, r.weights)))

    return in_blocks(solve, shared, counts, {})[1][_ALONE]


def doubt_separated(shared: Shared, counts: Array, refits: Refit) -> Refit:
    """Give an infinite error to each refit of a likelihood that tells two arms wholly apart."""
    data, dtype = shared.data, shared.data.d.dtype
    arms = shared.anchors[_ALONE].coef.size // data.x.width + 1

    def one(counts: Array, refit: Refit) -> Refit:
        def add(number: Array, total: Array) -> Array:
            rows = data.map_rows(lambda values: block_of(values, number))
            move = dot(refit.move.astype(dtype), rows.x.columns)
            taken = rows.weights * block_of(counts, number)
            return total + misranked(rows.columns[f"index of {_ALONE}"] + move, rows.d, taken)

        blocks = shared.effort.blocks(len(data.d))
        total = lax.fori_loop(jnp.int32(0), blocks, add, jnp.zeros((arms, arms), dtype))
        return refit._replace(error=jnp.where((total == 0).any(), jnp.inf, refit.error))

    return jax.vmap(one)(counts, refits)


def estimate_in_blocks(
    job: tuple[Pipeline, Shared], counts: Array, *refits: Refit
) -> tuple[Estimates, Array]:
    """Return each draw's estimates, and the largest error of the fits behind them."""
    pipeline, shared = job

    def estimates(rows: Rows[Block]) -> Estimates:
        large_arms, status = shared.totals is not None, shared.data.status
        return pipeline.estimate(pipeline.nuisances(rows), status, large_arms, final=False)[1]

    known = {e.name: one for e, one in zip(pipeline.equations(shared.data), refits, strict=True)}
    found, every = in_blocks(estimates, shared, counts, known)
    return found, _largest_error(len(counts), list(every.values()))


def estimate_whole(
    job: tuple[Pipeline, Data, list[Array]], counts: Array, *refits: Refit
) -> tuple[Estimates, Array]:
    """Do the same for a pipeline that needs all of a draw's rows at once."""
    pipeline, data, coefs = job

    def solution(equation: Equation, coef: Array) -> Solution[Block]:
        columns = data.designs[equation.design].columns
        index = (combine if pipeline.keeps_ties else dot)(coef, columns)
        return Solution(coef, lambda _: index)

    def one(draw: Array) -> Estimates:
        known = {
            e: solution(e, whole + refit.move[draw][..., -whole.shape[-1] :])
            for e, whole, refit in zip(pipeline.equations(data), coefs, refits, strict=True)
        }
        fits = SharedSolutions([pipeline], data, counts[draw].astype(data.y.dtype), known=known)
        return fits.evaluate(pipeline).estimates

    load = pipeline.workload
    # Running sums gain more from staying in cache than from a wide batch.
    cells = data.length * load * (4 if pipeline.is_guarded else 1)
    together = chunk_size(cells, 16 if load <= 8 and not pipeline.is_guarded else 1)
    return traced_map(one, len(counts), together), _largest_error(len(counts), refits)


def _largest_error(draws: int, refits: Sequence[Refit]) -> Array:
    return jnp.stack([jnp.zeros(draws, float_type()), *(one.error for one in refits)]).max(0)
