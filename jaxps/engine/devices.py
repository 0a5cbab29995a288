"""Running chunks on the local devices."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxps.engine.batching import batched

# The most chunks that one call works through. The number used is traced, so it can change freely.
MAX_CHUNKS = 32

# Host threads already keep the cores busy; XLA splitting each small loop only adds waiting.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}


# For a program that runs once on little data, compiling is most of the time.
_QUICK_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
_LITTLE_DATA = 2**20


class Job(NamedTuple):
    """item(args, number) for many numbers.

    Attributes:
        item: a pure function. Programs are cached by it, so it should not be made anew each time.
        chunk: how many items to batch on each device.
        x64: JAX's setting, which is local to a thread and so has to travel with the work.
    """

    item: Callable[[Any, Array], Any]
    args: Any
    chunk: int
    x64: bool


def accepted(options: Mapping[str, object]) -> dict[str, object]:
    """Those of the compiler options that this jaxlib knows."""
    empty = jax.jit(lambda: None).lower()
    known = {}
    for name, value in options.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            empty.compile({name: value})
            known[name] = value
    return known


def host_threads() -> int:
    """How many calls to keep in flight: one for each core, unless the devices do the spreading."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu" or len(devices) > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_loop(item: Callable[[Any, Array], Any], args: Any, numbers: Array, chunks: Array) -> Any:
    """The first `chunks` rows of (MAX_CHUNKS, chunk) numbers, with no return to the host."""
    run = jax.jit(lambda args, row: batched(functools.partial(item, args), row))
    shapes = jax.eval_shape(run, args, numbers[0])
    results = jax.tree.map(lambda s: jax.numpy.zeros((len(numbers), *s.shape), s.dtype), shapes)

    def fill(row: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda all_, new: all_.at[row].set(new), results, run(args, numbers[row])
        )

    return lax.fori_loop(np.int32(0), chunks, fill, results)


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("items",))


@functools.lru_cache(maxsize=64)
def _program(item: Callable[[Any, Array], Any]) -> Any:
    loop: Any = functools.partial(chunk_loop, item)
    if _mesh().size > 1:
        # Each device runs its own loops, so none waits for another's slowest fit.
        whole, split = PartitionSpec(), PartitionSpec(None, "items")
        loop = jax.shard_map(
            loop, mesh=_mesh(), in_specs=(whole, split, whole), out_specs=split, check_vma=False
        )
    on_cpu = jax.local_devices()[0].platform == "cpu"
    return jax.jit(loop, compiler_options=accepted(_CPU_OPTIONS) if on_cpu else None)


@functools.cache
def _single_program(function: Callable[..., Any], quick: bool) -> Any:
    if jax.local_devices()[0].platform != "cpu":
        return jax.jit(function)
    return jax.jit(function, compiler_options=accepted(_QUICK_OPTIONS) if quick else None)


def run_once(function: Callable[..., Any], cells: int, *args: Any) -> Any:
    """function(*args), compiled with an effort that suits work of about `cells` numbers."""
    return _single_program(function, cells <= _LITTLE_DATA)(*args)


class Runner:
    """A job with its arguments on the devices. It may be called from several threads."""

    def __init__(self, job: Job) -> None:
        self._job, self._chunk = job, job.chunk
        self._compiling = threading.Lock()
        self._ready: set[int] = set()
        everywhere = NamedSharding(_mesh(), PartitionSpec()) if _mesh().size > 1 else None
        with jax.enable_x64(job.x64):
            self._args = jax.device_put(job.args, everywhere)

    def __call__(self, numbers: np.ndarray) -> Any:
        """The results for these numbers, as NumPy arrays."""
        parts = []
        while len(numbers):
            chunk = self._chunk
            size = MAX_CHUNKS * chunk * _mesh().size
            try:
                parts.append(self._call(numbers[:size], chunk * _mesh().size))
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                if chunk == 1 or not _out_of_memory(error):
                    raise
                self._chunk = chunk // 2
            else:
                numbers = numbers[size:]
        return concatenate(parts)

    def _call(self, numbers: np.ndarray, width: int) -> Any:
        count = len(numbers)
        padded = np.full(MAX_CHUNKS * width, numbers[-1], np.int32)
        padded[:count] = numbers
        program, rows = _program(self._job.item), padded.reshape(MAX_CHUNKS, width)
        with jax.enable_x64(self._job.x64):
            with self._compiling:
                # An empty call compiles, so that threads do not each compile the same program.
                if width not in self._ready:
                    program(self._args, rows, np.int32(0))
                    self._ready.add(width)
            results = program(self._args, rows, np.int32(-(-count // width)))
        return jax.tree.map(
            lambda a: np.asarray(a).reshape(-1, *a.shape[2:])[:count].copy(), results
        )


def concatenate(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
