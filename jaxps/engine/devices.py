"""Running programs on the local devices: once, or over chunks of items."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxps.engine.batching import ChunkRule, batched, chunk_here
from jaxps.engine.compiled.compiling import LITTLE_DATA, options_for
from jaxps.engine.compiled.programs import Program, program_for, shape_of
from jaxps.engine.compiled.tracing import Trace
from jaxps.engine.environment import own_settings
from jaxps.engine.memory import check_memory, how_many_fit, keep_freed_memory
from jaxps.errors import InputError
from jaxps.kernels.arrays import is_traced, on_host

_Tree = TypeVar("_Tree")
Item = Callable[[Any, Array], Any]

# The most chunks that one call works through. The number used is traced, so it can change freely.
MAX_CHUNKS = 32
# An unoptimised program that has worked through this many numbers is being called in a loop.
_WORTH_OPTIMISING = 2**22
_TOO_LARGE = "Use fewer rows, or fewer draws in each replication."


class Stage(NamedTuple):
    """function(shared, *earlier results), whose arrays but `shared` have a first axis of items.

    Attributes:
        inputs: 0 for the items' numbers, i for the result of the i-th stage, and (i, key) for one
            entry of that result.
        mends: its last input flags some items as `hard`, and is its result if there are none. It
            is compiled when the first is met.
    """

    function: Callable[..., Any]
    shared: Any
    inputs: tuple[int | tuple[int, Hashable], ...]
    mends: bool = False


class Stages(NamedTuple):
    """An item that is compiled as several programs, which other items can then share.

    Attributes:
        outputs: how many of the last stages give its results.
        gather: joins the list of those, in NumPy.
    """

    steps: tuple[Stage, ...]
    outputs: int
    gather: Callable[[list[Any]], object] = list


def staged(
    stages: Sequence[Stage], outputs: int, gather: Callable[[list[Any]], object] = list
) -> tuple[Stages, list[Any]]:
    """Return the item and the arguments of a job whose results are those of the last stages."""
    steps = tuple(stage._replace(shared=None) for stage in stages)
    return Stages(steps, outputs, gather), [stage.shared for stage in stages]


class Job(NamedTuple):
    """item(args, number) for many numbers.

    Attributes:
        item: a pure function, or stages.
        share: about how many items this process will run, which bounds its chunk.
        x64: JAX's setting, which is local to a thread and so has to travel with the work.
        users_code: the trace of a function of `args` that runs all of the user's code in them.
        numbers: those that the items stand for, if they are not 0, 1, 2, ...
    """

    item: Item | Stages
    args: Any
    share: int
    chunk: ChunkRule
    x64: bool
    users_code: Trace | None = None
    numbers: np.ndarray | None = None


def run_once(function: Callable[..., _Tree], cells: int, *args: object) -> _Tree:
    """function(*args), compiled with an effort that suits work of about `cells` numbers.

    The function should stand at the top of a module, or be a `partial` of one with plain values:
    a closure has no name to be kept by, and is traced in every call.
    """
    if is_traced(args):
        return function(*args)
    return _single_program(function, cells, args)(*args)


def run_compiled(function: Callable[..., _Tree], cells: int, *args: object) -> _Tree:
    """Call a JAX function in the manner of its arguments: NumPy arrays in give NumPy arrays out."""
    return jax.device_get(run_once(function, cells, *args)) if on_host(args) else function(*args)


def prepare_once(function: Callable[..., object], cells: int, *args: object) -> None:
    """Start compiling for `run_once`, so that several programs can compile side by side."""
    _single_program(function, cells, args)


def _single_program(
    function: Callable[..., object], cells: int, args: tuple[object, ...]
) -> Program:
    program = program_for(function, args, options_for(cells))
    if cells <= LITTLE_DATA and cells * program.calls > _WORTH_OPTIMISING:
        return program_for(function, args, options_for(LITTLE_DATA + 1))
    return program


def host_threads() -> int:
    """How many calls to keep in flight: one for each core, unless the devices do the spreading."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu" or len(devices) > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_loop(item: Item, args: object, numbers: Array, chunks: Array) -> object:
    """The first `chunks` rows of (MAX_CHUNKS, chunk) numbers, with no return to the host."""
    run = jax.jit(lambda args, row: batched(functools.partial(item, args), row))
    shapes = jax.eval_shape(run, args, numbers[0])
    results = jax.tree.map(lambda s: jax.numpy.zeros((len(numbers), *s.shape), s.dtype), shapes)

    def fill(row: Array, results: _Tree) -> _Tree:
        fresh = run(args, numbers[row])
        return jax.tree.map(lambda all_, new: all_.at[row].set(new), results, fresh)

    return lax.fori_loop(np.int32(0), chunks, fill, results)


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("items",))


def _sharded(
    function: Callable[..., object], inputs: tuple[PartitionSpec, ...], output: PartitionSpec
) -> Callable[..., object]:
    """Each device runs its own loops, so none waits for another's slowest fit."""
    if _mesh().size == 1:
        return function
    return jax.shard_map(function, mesh=_mesh(), in_specs=inputs, out_specs=output, check_vma=False)


def _on_all_devices(item: Item, args: object, numbers: Array, chunks: Array) -> object:
    loop = functools.partial(chunk_loop, item)
    whole, split = PartitionSpec(), PartitionSpec(None, "items")
    return _sharded(loop, (whole, split, whole), split)(args, numbers, chunks)


def _on_each_device(function: Callable[..., object], shared: object, *inputs: object) -> object:
    whole, split = PartitionSpec(), PartitionSpec("items")
    return _sharded(function, (whole, *[split] * len(inputs)), split)(shared, *inputs)


def _spread_over(tree: object, *axes: str) -> Any:
    if _mesh().size == 1:
        return tree
    sharding = NamedSharding(_mesh(), PartitionSpec(*axes))
    return jax.tree.map(lambda leaf: shape_of(leaf).update(sharding=sharding), tree)


class StagedProgram:
    """The programs of `Stages`. What passes between them stays on the devices."""

    def __init__(
        self, stages: Stages, args: list[Any], width: int, users_code: Trace | None
    ) -> None:
        self._stages, self._tracing = stages, threading.Lock()
        self._programs: list[Callable[[], Program]] = []
        shapes = [ShapeDtypeStruct((width,), np.int32)]
        for stage, shared in zip(stages.steps, args, strict=True):
            inputs = _inputs(stage, shapes)
            given = (_spread_over(shared), *(_spread_over(one, "items") for one in inputs))
            sharded = functools.partial(_on_each_device, stage.function)
            # Two stages may differ only in which of the user's functions they run.
            own = users_code and users_code._replace(digest=f"{users_code.digest} {len(shapes)}")
            start = functools.partial(program_for, sharded, given, options_for(None), own)
            self._programs.append(functools.cache(start))
            shapes.append(inputs[-1] if stage.mends else self._programs[-1]().shapes)
        self.shapes = shapes[-stages.outputs :]

    @property
    def working_bytes(self) -> int:
        both = zip(self._stages.steps, self._programs, strict=True)
        return sum(program().working_bytes for stage, program in both if not stage.mends)

    def __call__(self, args: list[Any], rows: np.ndarray, used: np.int32) -> object:
        parts, (steps, outputs, gather) = [], self._stages
        leaves = list(map(jax.tree.leaves, args))
        for numbers in rows[:used]:
            results = [numbers]
            for program, stage, shared in zip(self._programs, steps, leaves, strict=True):
                inputs = _inputs(stage, results)
                if stage.mends and not np.asarray(inputs[-1].hard).any():
                    results.append(inputs[-1])
                    continue
                with self._tracing if stage.mends else contextlib.nullcontext():
                    run = program()
                results.append(run.call(shared + jax.tree.leaves(inputs)))
            parts.append(gather(jax.tree.map(np.asarray, results[-outputs:])))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def _inputs(stage: Stage, results: list[Any]) -> list[Any]:
    return [results[i] if isinstance(i, int) else results[i[0]][i[1]] for i in stage.inputs]


def chunk_program(job: Job, chunk: int) -> Program | StagedProgram:
    """Return the job's program, which may still be compiling. It gives (chunks, width, ...)."""
    width = chunk * _mesh().size
    if isinstance(job.item, Stages):
        with jax.enable_x64(job.x64):
            return StagedProgram(job.item, job.args, width, job.users_code)
    loop = functools.partial(_on_all_devices, job.item)
    args = _spread_over(job.args), ShapeDtypeStruct((MAX_CHUNKS, width), np.int32), np.int32(0)
    with jax.enable_x64(job.x64):
        return program_for(loop, args, options_for(None), job.users_code)


class Runner:
    """A job with its arguments on the devices. It may be called from several threads."""

    def __init__(self, job: Job) -> None:
        with jax.enable_x64(job.x64), own_settings():
            replicated = NamedSharding(_mesh(), PartitionSpec()) if _mesh().size > 1 else None
            self._job = job._replace(args=jax.device_put(job.args, replicated))
        keep_freed_memory()
        self._chunk = chunk_here(job.chunk, job.share)
        self._programs = {self._chunk: chunk_program(self._job, self._chunk)}
        self._tracing = threading.Lock()

    @property
    def width(self) -> int:
        """The items that the devices work on together. Fewer take just as long."""
        return self._chunk * _mesh().size

    @property
    def working_bytes(self) -> int:
        """The host memory that one call needs beyond its arguments."""
        if jax.local_devices()[0].platform != "cpu":
            return 0
        return self._program(self._chunk).working_bytes * _mesh().size

    def calls_that_fit(self, most: int) -> int:
        """How many calls the host has memory for at once, with smaller chunks if need be."""
        while not (calls := how_many_fit(self.working_bytes, most)):
            if self._chunk == 1:
                check_memory(self.working_bytes, "One draw or replication", _TOO_LARGE)
            self._chunk = max(self._chunk // 2, 1)
        return calls

    @own_settings()
    def __call__(self, numbers: np.ndarray) -> object:
        """The results for these numbers, as NumPy arrays."""
        parts = []
        if self._job.numbers is not None:
            numbers = self._job.numbers[numbers]
        while len(numbers):
            chunk = self._chunk
            size = MAX_CHUNKS * chunk * _mesh().size
            try:
                parts.append(self._call(numbers[:size], chunk))
            except (jax.errors.JaxRuntimeError, MemoryError, ValueError) as error:
                if not _out_of_memory(error):
                    raise
                if chunk == 1:
                    message = f"One draw or replication does not fit in memory. {_TOO_LARGE}"
                    raise InputError(message) from error
                self._chunk = chunk // 2
            else:
                numbers = numbers[size:]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _program(self, chunk: int) -> Program | StagedProgram:
        with self._tracing:
            if chunk not in self._programs:
                self._programs[chunk] = chunk_program(self._job, chunk)
            return self._programs[chunk]

    def _call(self, numbers: np.ndarray, chunk: int) -> object:
        count, width = len(numbers), chunk * _mesh().size
        padded = np.full(MAX_CHUNKS * width, numbers[-1], np.int32)
        padded[:count] = numbers
        rows, used = padded.reshape(MAX_CHUNKS, width), np.int32(-(-count // width))
        with jax.enable_x64(self._job.x64):
            results = self._program(chunk)(self._job.args, rows, used)
        return jax.tree.map(lambda a: np.asarray(a).reshape(-1, *a.shape[2:])[:count], results)


def _out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
