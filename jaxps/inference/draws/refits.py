"""Refitting a sample under the counts of many draws, by the cheapest route that is accurate.

Every draw is first refitted in blocks, in float32 where that may do. Those that the guard does not
pass get a second, longer attempt. The rest get the safeguarded fit, which also judges failures.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxps.backends import padding
from jaxps.backends.data import Data
from jaxps.engine.batching import ChunkRule, batch_size, on_cpu
from jaxps.engine.devices import Item, Stage, Stages, host_threads, staged
from jaxps.engine.executors import Executor
from jaxps.engine.run import chunked_map, prepare_map
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.nuisances.fits import STANDARD, Penalized
from jaxps.inference.draws import accuracy
from jaxps.inference.draws.accuracy import EXACT, USUAL, Guard
from jaxps.inference.draws.bootstrap import Resampler, one_draw
from jaxps.inference.draws.schemes import Plan
from jaxps.inference.draws.staging import Attempt, counts_of, stages_of
from jaxps.inference.whole_sample import HostEvaluation, WholeSample
from jaxps.kernels.fitting.bfgs import MAX_PASSES
from jaxps.kernels.fitting.design import tabulate
from jaxps.kernels.linalg import float_type
from jaxps.process.threads import Threads

# On so few rows exact refits cost next to nothing more.
_SMALL_SAMPLE = 1024
# Hard draws are fitted in NumPy while that is quicker than compiling: up to about this many
# numbers in all, with an allowance for the cost of each call.
_HOST_CELLS, _CELLS_PER_CALL = 2**22, 2**16
_FEW_COUNTS = 4


_Numbers = range | np.ndarray
_PerFit = list[np.ndarray]


class Draws(NamedTuple):
    """Which counts to refit under.

    Attributes:
        scheme: a scheme of the bootstrap, "jackknife" or "replicate".
        words: the key's.
        numbers: those of the `size` draws, if they are not 0, 1, 2, ...
    """

    plan: Plan
    scheme: str
    words: Array
    size: int
    executor: Executor | None = None
    numbers: np.ndarray | None = None

    @property
    def unit(self) -> str:
        return {"jackknife": "cluster", "replicate": "replicate"}.get(self.scheme, "draw")


def refit(fits: Sequence[HostEvaluation], draws: Draws) -> list[Estimates]:
    """Return each fit's estimates in every draw. All have the same rows and the same counts."""
    found: dict[int, Estimates] = {}
    for group in _groups(fits):
        with np.errstate(all="ignore"):
            found |= zip(map(id, group), _Refits(group, draws).run(), strict=True)
    return [found[id(fit)] for fit in fits]


def start_compiling(fit: HostEvaluation, draws: Draws) -> None:
    """Let the programs of `refit` compile while that of the whole sample does."""
    if _in_batches(fit, draws) and draws.executor is None and draws.scheme != "generalized":
        refits = _Refits([fit], draws)
        item, args = refits.stages(refits.first_attempt())
        prepare_map(item, args, draws.size, refits.batch, unit=draws.unit)


def _can_refit(fit: HostEvaluation) -> bool:
    """Firth's equation needs a Hessian in every pass, and a failed fit is no place to start."""
    plain = not any(isinstance(e, Penalized) for e in fit.pipeline.settings.equations)
    failed = fit.estimates.failure if fit.pipeline.runs_in_blocks else fit.score_status
    return plain and not (failed or fit.pipeline.is_trained)


def _in_batches(fit: HostEvaluation, draws: Draws) -> bool:
    """Where choosing λ is all the work, a few draws are quicker with the whole sample's program."""
    few = fit.pipeline.refits and _on_host(fit, draws, draws.size)
    return _can_refit(fit) and not few and not any(map(accuracy.has_outliers, _fitted_on(fit)))


def _fitted_on(fit: HostEvaluation) -> Iterator[Data]:
    yield fit.data
    for equation in fit.pipeline.equations(fit.data):
        if (own := equation.own_rows(fit.data)) is not fit.data:
            yield own


def _on_host(fit: HostEvaluation, draws: Draws, count: int) -> bool:
    alone = draws.executor is None and jax.default_backend() == "cpu"
    cells = fit.sample.data.cells + (0 if fit.pipeline.refits and alone else _CELLS_PER_CALL)
    return not fit.pipeline.is_trained and count <= max(4, _HOST_CELLS // cells)


def _groups(fits: Sequence[HostEvaluation]) -> list[list[HostEvaluation]]:
    """Gather the fits that can share the counts and the refits of the score."""
    groups: dict[object, list[HostEvaluation]] = {}
    for fit in fits:
        data = fit.sample.data
        read = *map(data.designs.get, ("z", "pooled", STANDARD)), data.columns.get("observed")
        key = fit.pipeline.jumps, _can_refit(fit), *map(id, read)
        groups.setdefault(key if fit.pipeline.runs_in_blocks else id(fit), []).append(fit)
    return list(groups.values())


class _Refits:
    def __init__(self, fits: Sequence[HostEvaluation], draws: Draws) -> None:
        self.fits, self.draws, self.sample = fits, draws, fits[0].sample
        self.pipelines, self.rows = [fit.pipeline for fit in fits], self.sample.data.length
        first = self.pipelines[0]
        # The jackknife's changes are far smaller than a standard error.
        self.exact = first.jumps or draws.scheme in ("jackknife", "replicate")
        self.bytes = draws.plan.has_small_counts(draws.scheme)
        # The periods' refits are most of the work, and need a wide batch.
        in_blocks = first.runs_in_blocks or self.sample.data.histories is not None
        load = 0 if in_blocks else first.workload
        self.batch = partial(batch_size, self.rows, 1 if self.bytes else 8, load)
        smooth = [fit for fit in fits if first.is_guarded and _can_refit(fit)]
        self.guards = [Guard.of(fit) for fit in smooth]
        self.fragile = [i for i, fit in enumerate(smooth) if accuracy.may_lose_rank(fit)]

    def run(self) -> list[Estimates]:
        every = range(self.draws.size)
        if not _in_batches(self.fits[0], self.draws):
            return self._safeguarded(every)
        attempt = self.first_attempt()
        found, errors, gaps = self._attempt(attempt, every)
        spreads = [accuracy.spread_of(one.values, e) for one, e in zip(found, errors, strict=True)]

        def failing(dtype: DTypeLike, errors: _PerFit, gaps: _PerFit) -> np.ndarray:
            passes = [error <= self._allowed(dtype, spreads) for error in errors]
            for i, gap in zip(self.fragile, gaps, strict=True):
                passes.append((gap <= self._agreement(i, spreads[i])).all(1))
            return ~np.all(passes, 0)

        def mend(numbers: _Numbers, better: list[Estimates]) -> None:
            for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(better), strict=True):
                whole[numbers] = part

        hard = failing(attempt.dtype, errors, gaps)
        # More effort cannot help a draw that is in doubt.
        again = np.flatnonzero(hard & ~np.isinf(np.array(errors)).any(0))
        if len(again) and attempt.passes < MAX_PASSES:
            fine = attempt.dtype == np.float32 and self._allowed(np.float32, spreads) > USUAL / 4
            dtype = np.float32 if fine else float_type()
            tolerance = max(min(attempt.tolerance, self._allowed(dtype, spreads)), EXACT / 1000)
            better, errors, gaps = self._attempt(Attempt(dtype, tolerance), again)
            mend(again, better)
            hard[again] = failing(dtype, errors, gaps)
        left = np.flatnonzero(hard)
        if len(left):
            mend(left, self._safeguarded(left))
        return found

    def first_attempt(self) -> Attempt:
        if float_type() == np.float32:
            return Attempt(np.float32, USUAL, 7)
        if self.pipelines[0].refits:
            # Beside the choice of λ a refit costs nothing, and a second attempt would repeat both.
            return Attempt(np.float64, EXACT)
        if self.exact or self.rows <= _SMALL_SAMPLE:
            return Attempt(np.float64, EXACT, 12)
        # The standard errors are not known yet, but are seldom much above the spreads.
        hopeful = self._allowed(np.float32, [guard.spread for guard in self.guards]) > 2 * USUAL
        return Attempt(np.float32 if hopeful else np.float64, USUAL, 7)

    def _allowed(self, dtype: DTypeLike, std_errors: Sequence[Array]) -> float:
        """Return the error that a refit may have, in its own standard errors."""
        if float_type() == np.float32:
            return 5 * USUAL
        if self.exact:
            return EXACT
        return min(
            float(g.tolerance(e, dtype)) for g, e in zip(self.guards, std_errors, strict=True)
        )

    def _agreement(self, i: int, std_errors: Array) -> Array:
        """Return how near the estimates from two starts must be."""
        slack = 1 if float_type() == np.float64 else 100
        return slack * accuracy.PROMISE * self.guards[i].floored(std_errors)

    def _attempt(
        self, attempt: Attempt, numbers: _Numbers
    ) -> tuple[list[Estimates], _PerFit, _PerFit]:
        """Return each fit's estimates and errors, and the gaps to a second start where fragile."""
        answers = self._map(*self.stages(attempt), self.batch, numbers, self.draws.executor)
        found = [estimates for estimates, _ in answers[: len(self.fits)]]
        errors = [np.where(one.failure == 0, error, np.inf) for one, error in answers[: len(found)]]
        if not self.pipelines[0].runs_in_blocks:
            # Given the score, the method's own verdict is exact.
            errors = [answers[0][1]]
        again = zip(self.fragile, answers[len(found) :], strict=True)
        return found, errors, [np.abs(one.values - found[i].values) for i, (one, _) in again]

    def _map(
        self,
        item: Item | Stages,
        args: object,
        chunk: ChunkRule,
        numbers: _Numbers,
        executor: Executor | None,
    ) -> Any:
        unit, count = self.draws.unit, self.draws.size
        chosen = None if len(numbers) == count else np.asarray(numbers)
        if self.draws.numbers is not None:
            chosen = self.draws.numbers[np.asarray(numbers)]
        return chunked_map(item, args, count, chunk, unit=unit, executor=executor, numbers=chosen)

    def _counts(self, dtype: DTypeLike) -> Stage:
        kind = "uint8" if self.bytes else np.dtype(dtype).name
        shared = self.draws.plan, self.draws.words
        return Stage(partial(counts_of, self.draws.scheme, kind), shared, (0,))

    def stages(self, attempt: Attempt) -> tuple[Stages, list[object]]:
        large = not any(guard.concentrated for guard in self.guards)
        return stages_of(self.fits, self._counts(attempt.dtype), attempt, large, self.fragile)

    def _safeguarded(self, numbers: _Numbers) -> list[Estimates]:
        data, starts = self.sample.scores.for_draws, self.sample.scores.starts
        if any(fit.sample is not self.sample for fit in self.fits):
            return [_Refits([fit], self.draws)._safeguarded(numbers)[0] for fit in self.fits]
        if not _on_host(self.fits[0], self.draws, len(numbers)):
            tables = padding.cast(
                data.map_designs(lambda a: tabulate(a._replace(room=None))), float_type()
            )
            job = Resampler(
                Bundle.of(self.pipelines), tables, starts, self.draws.plan, self.draws.scheme
            )
            both = self._map(
                one_draw, (job, self.draws.words), job.chunk, numbers, self.draws.executor
            )
            return [Estimates(*(field[:, i] for field in both)) for i in range(len(self.fits))]
        # An accelerator's batch of counts is gigabytes, and all of it would come to the host.
        chunk = self.batch if on_cpu() else lambda: min(self.batch(), _FEW_COUNTS)
        (every,) = self._map(*staged([self._counts(float_type())], 1), chunk, numbers, None)
        x64 = float_type() == np.float64

        def one(counts: Array) -> list[Estimates]:
            with jax.enable_x64(x64), np.errstate(all="ignore"):
                sample = WholeSample(self.pipelines, data, counts.astype(float), starts)
                return [HostEvaluation(sample, pipeline).estimates for pipeline in self.pipelines]

        found = list(Threads(host_threads()).map(one, every))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)
