"""A user's function outside traced code: its programs, and its draws as a job of the engine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxps.engine.batching import batched, chunk_here, redone
from jaxps.engine.compiled.compiling import LITTLE_DATA, options_for
from jaxps.engine.compiled.programs import Program, program_for
from jaxps.engine.compiled.tracing import trace
from jaxps.engine.devices import Job, Stage, chunk_program, staged
from jaxps.engine.environment import in_float64
from jaxps.engine.executors import Executor
from jaxps.engine.run import run_jobs
from jaxps.errors import warn
from jaxps.estimators.sample import Sample
from jaxps.inference.draws.staging import counts_of
from jaxps.inference.functions.errors import Evidence, differentiated
from jaxps.inference.functions.kernel_refits import guided_by_numpy
from jaxps.inference.functions.outlines import Function, as_pytree
from jaxps.inference.functions.reweighting import Drawn, Guides, Reweighted, Steps, plan_for
from jaxps.inference.options import Bootstrap
from jaxps.kernels.linalg import by_precision, float_type
from jaxps.kernels.status import Status

_Shared = tuple[Function, Sample, Guides]
# The digests of the functions that are known to pass over rows without weight.
_well_weighted: set[str] = set()


def _whole(function: Function, sample: Sample) -> tuple[Any, Guides]:
    return Reweighted.of(function, sample).whole(guided_by_numpy)


def _plain(function: Function, sample: Sample) -> tuple[Any, None]:
    return function(sample), None


def _differentiated(checked: bool, function: Function, sample: Sample) -> Evidence:
    return differentiated(checked, Reweighted.of(function, sample), sample)


def _cause(function: Function, sample: Sample) -> Array:
    return Reweighted.of(function, sample).cause()


def _attempt(shared: _Shared, counts: Array) -> Drawn:
    function = Reweighted.of(*shared[:2])
    return batched(partial(function.drawn, shared[2]), counts.astype(function.ones.dtype))


def _mend(shared: _Shared, counts: Array, drawn: Drawn) -> Drawn:
    function = Reweighted.of(*shared[:2])
    counts = counts.astype(function.ones.dtype)
    return drawn._replace(answer=redone(function.plain, counts, drawn.hard, drawn.answer))


def _users_part(args: list[Any]) -> object:
    function, sample, _ = args[-1]
    return function(sample)


def _answers(last: list[Drawn]) -> object:
    return last[0].answer


class Compiled:
    """A function as it traces now, with a sample that has its weights."""

    def __init__(self, function: Function, sample: Sample) -> None:
        self.function, self.sample, steps = as_pytree(function), sample, list[Steps]()

        def run(function: Function, sample: Sample) -> object:
            traced = Reweighted.of(function, sample)
            steps.append(traced.steps)
            return traced.plain(traced.ones)

        self._users_code = trace(run, self.function, sample)
        (self.steps,) = steps
        self._last: Program | None = None

    def _program(self, function: Callable[..., object]) -> Program:
        # Unoptimised, a user's own loop could take many times as long as it saves.
        cells = max(LITTLE_DATA + 1, *map(np.size, jax.tree.leaves(self.sample)))
        args = self.function, self.sample
        return program_for(function, args, options_for(cells), self._users_code)

    def _run(self, program: Program) -> Any:
        self._last = program
        return jax.device_get(program(self.function, self.sample))

    def answer(self) -> Any:
        return self._run(self._program(_plain))[0]

    def differentiated(self, checked: bool) -> Evidence:
        return self._run(self._program(partial(_differentiated, checked)))

    def cause(self) -> Status:
        return Status(int(self._program(_cause)(self.function, self.sample)))

    def draws(self, options: Bootstrap, words: Array, executor: Executor | None) -> tuple[Any, Any]:
        """Return the whole sample's answer and the draws' answers, in NumPy."""
        whole, host = self._program(_whole), jax.device_get(self.sample)
        shared = plan_for(host, bool(options.stratify)), np.asarray(words)
        small = shared[0].has_small_counts(options.scheme)
        kind = "uint8" if small else np.dtype(float_type()).name
        counts = Stage(partial(counts_of, options.scheme, kind), shared, (0,))

        def job(guides: Guides) -> Job:
            own = self.function, self.sample, guides
            stages = [counts, Stage(_attempt, own, (1,))]
            stages += [Stage(_mend, own, (1, 2), mends=True)] * bool(guides)
            item, args = staged(stages, 1, _answers)
            # A worker repeats this trace on the job's own arguments.
            code = self._users_code if executor is None else trace(_users_part, args)
            chunk = self.steps.chunk(len(host.weights))
            return Job(item, args, options.draws, chunk, in_float64(), code)

        if executor is None:
            # The draws' programs compile beside the whole sample's.
            early = job(whole.shapes[1])
            chunk_program(early, chunk_here(early.chunk, early.share))
        answer, guides = self._run(whole)
        return answer, run_jobs([job(guides)], "draw", executor)[0]

    def check_weightless_rows(
        self, values: Callable[[Any], np.ndarray], spread: np.ndarray
    ) -> None:
        """Warn if rows without weight move the answer, which shows a part that ignores weights.

        Args:
            values: from an answer to its numbers, whose standard errors are `spread`.
        """
        if self._last is None or self._users_code.digest in _well_weighted:
            return
        sample = jax.device_get(self.sample)
        rows = np.arange(len(sample.weights))
        dropped = rows % 3 == 1
        sample = sample._replace(weights=np.where(dropped, 0, sample.weights))
        source = np.where(dropped, np.flatnonzero(~dropped)[-1], rows)
        copied = jax.tree.map(lambda a: a[source] if a.shape[:1] == rows.shape else a, sample)
        both = (
            sample,
            copied._replace(weights=sample.weights, cluster=sample.cluster, strata=sample.strata),
        )
        first, second = (values(jax.device_get(self._last(self.function, one))[0]) for one in both)
        rounding = by_precision(float_type(), 1e-6, 1e-3) * abs(first)
        if not (abs(first - second) > spread + rounding).any():
            _well_weighted.add(self._users_code.digest)
            return
        warn(
            "Rows of weight zero change the function's answer, so some mean or fit in it ignores "
            "sample.weights. Draws and errors work by changing the weights, and miss that part."
        )
