"""Running programs on the local devices: once, or over chunks of items."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxps.engine.batching import batched
from jaxps.engine.compiling import LITTLE_DATA, options_for
from jaxps.engine.memory import check_memory, how_many_fit
from jaxps.engine.programs import Program, program_for, shape_of
from jaxps.engine.tracing import Trace
from jaxps.errors import InputError

_Tree = TypeVar("_Tree")
Item = Callable[[Any, Array], Any]

# The most chunks that one call works through. The number used is traced, so it can change freely.
MAX_CHUNKS = 32
# A program that has worked through this many numbers is being called in a loop.
_WORTH_OPTIMISING = 2**22
_TOO_LARGE = "Use fewer rows, or fewer draws in each replication."


class Job(NamedTuple):
    """item(args, number) for many numbers.

    Attributes:
        item: a pure function.
        chunk: how many items to batch on each device.
        x64: JAX's setting, which is local to a thread and so has to travel with the work.
        users_code: the trace of a function of `args` that runs all of the user's code in them.
    """

    item: Item
    args: object
    chunk: int
    x64: bool
    users_code: Trace | None = None


def run_once(function: Callable[..., _Tree], cells: int, *args: object) -> _Tree:
    """function(*args), compiled with an effort that suits work of about `cells` numbers.

    The function should stand at the top of a module, or be a `partial` of one with plain values:
    a closure has no name to be kept by, and is traced in every call.
    """
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
        return function(*args)
    return _single_program(function, cells, args)(*args)


def prepare_once(function: Callable[..., _Tree], cells: int, *args: object) -> _Tree:
    """Start compiling for `run_once`, and return the result with shapes in place of its arrays.

    Such shapes can be the arguments here and in `prepare_map`, so that programs that run one after
    the other compile side by side.
    """
    return _single_program(function, cells, args).shapes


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
        return jax.tree.map(
            lambda all_, new: all_.at[row].set(new), results, run(args, numbers[row])
        )

    return lax.fori_loop(np.int32(0), chunks, fill, results)


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("items",))


def _everywhere() -> NamedSharding | None:
    return NamedSharding(_mesh(), PartitionSpec()) if _mesh().size > 1 else None


def _on_all_devices(item: Item, args: object, numbers: Array, chunks: Array) -> object:
    loop = functools.partial(chunk_loop, item)
    if _mesh().size == 1:
        return loop(args, numbers, chunks)
    # Each device runs its own loops, so none waits for another's slowest fit.
    whole, split = PartitionSpec(), PartitionSpec(None, "items")
    return jax.shard_map(
        loop, mesh=_mesh(), in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )(args, numbers, chunks)


def chunk_program(job: Job) -> Program:
    """The job's program, which may still be compiling. Its results are (MAX_CHUNKS, width, ...)."""
    args = job.args
    if (sharding := _everywhere()) is not None:
        args = jax.tree.map(lambda leaf: shape_of(leaf).update(sharding=sharding), args)
    numbers = ShapeDtypeStruct((MAX_CHUNKS, job.chunk * _mesh().size), np.int32)
    with jax.enable_x64(job.x64):
        return program_for(
            functools.partial(_on_all_devices, job.item),
            (args, numbers, np.int32(0)),
            options_for(None),
            job.users_code,
        )


class Runner:
    """A job with its arguments on the devices. It may be called from several threads."""

    def __init__(self, job: Job) -> None:
        with jax.enable_x64(job.x64):
            self._job = job._replace(args=jax.device_put(job.args, _everywhere()))
        self._chunk = job.chunk
        self._programs = {job.chunk: chunk_program(self._job)}
        self._tracing = threading.Lock()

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

    def __call__(self, numbers: np.ndarray) -> object:
        """The results for these numbers, as NumPy arrays."""
        parts = []
        while len(numbers):
            chunk = self._chunk
            size = MAX_CHUNKS * chunk * _mesh().size
            try:
                parts.append(self._call(numbers[:size], chunk))
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                if not _out_of_memory(error):
                    raise
                if chunk == 1:
                    message = f"One draw or replication does not fit in memory. {_TOO_LARGE}"
                    raise InputError(message) from error
                self._chunk = chunk // 2
            else:
                numbers = numbers[size:]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _program(self, chunk: int) -> Program:
        with self._tracing:
            if chunk not in self._programs:
                self._programs[chunk] = chunk_program(self._job._replace(chunk=chunk))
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
