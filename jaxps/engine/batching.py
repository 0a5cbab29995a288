"""How many items to batch, and batching inside traced code."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.engine import store
from jaxps.engine.memory import check_results
from jaxps.kernels.marking import tracing_for_cpu

_Tree = TypeVar("_Tree")
_Batch = TypeVar("_Batch")
# The most items that a device should batch. It is called on the worker that runs them.
ChunkRule = Callable[[], int]

# A CPU is fastest when each of a chunk's arrays has about this many numbers, and stays in cache.
_CACHED_CELLS = 2**16
MOST_ON_CPU = 256
_MOST_ON_ACCELERATOR = 2**14
# Live bytes for each cell of a chunk: several float64 temporaries.
_BYTES_PER_CELL = 48
_HOST_BYTES = 2**29
_MANY_ITEMS = 2**20
_BATCH_ON_CPU = 64
# One in so many items of a batch is redone at a time.
_HARD_SHARE = 16
_BLOCK_ON_CPU, _BLOCK_ON_ACCELERATOR = 2**9, 2**14
# So many derivatives are always taken at once. More go in chunks, which saves memory.
_TOGETHER, _DERIVATIVES = 5, 32
# Beyond 512 rows, a capacity is at most this many times the rows.
MOST_PADDING = 1.25
# Chunks are halved down to this size while over an eighth of their items would be padding.
_FILLS_A_CARD = 128


@functools.cache
def _accelerator_bytes() -> int | None:
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", 2**32) // 4


def _memory() -> int | None:
    return None if tracing_for_cpu.get() else _accelerator_bytes()


def on_cpu() -> bool:
    return _memory() is None


def chunk_size(cells: int, least: int = 1) -> int:
    """How many items of `cells` numbers each to batch. A power of two, so few programs compile.

    Args:
        least: the batch that makes shared matrix products efficient; only memory overrides it.
    """
    memory = _memory()
    fits = (memory or _HOST_BYTES) // (cells * _BYTES_PER_CELL)
    if memory is None:
        size = min(max(_CACHED_CELLS // cells, least), MOST_ON_CPU, fits)
    else:
        size = min(_MOST_ON_ACCELERATOR, fits)
    return 1 << (max(size, 1).bit_length() - 1)


def chunk_here(rule: ChunkRule, count: int) -> int:
    """Return how many of `count` items each local device batches.

    One CPU's chunk takes milliseconds, so there one program serves every count.
    """
    devices = jax.local_device_count()
    if devices == 1 and _memory() is None:
        return rule()
    share = -(-count // devices)
    size = min(rule(), 1 << (share - 1).bit_length())
    while size > _FILLS_A_CARD and -share % size > share // 8:
        size //= 2
    return size


def batched(item: Callable[[_Batch], _Tree], batch: _Batch) -> _Tree:
    """vmap(item)(batch). One item runs unbatched, which spares its loops the masking."""
    if len(jax.tree.leaves(batch)[0]) == 1:
        return jax.tree.map(lambda a: a[None], item(jax.tree.map(lambda a: a[0], batch)))
    return jax.vmap(item)(batch)


def in_chunks(item: Callable[[_Batch], _Tree], batch: _Batch, chunk: int) -> _Tree:
    """The same, with at most `chunk` items in memory at once. Both sizes are powers of two."""
    count = len(jax.tree.leaves(batch)[0])
    if count <= chunk:
        return batched(item, batch)
    chunks = jax.tree.map(lambda a: a.reshape(count // chunk, chunk, *a.shape[1:]), batch)
    results = lax.map(functools.partial(batched, item), chunks)
    return jax.tree.map(lambda a: a.reshape(count, *a.shape[2:]), results)


def redone(
    item: Callable[[_Batch], _Tree], batch: _Batch, hard: Array, results: _Tree, size: int = 0
) -> _Tree:
    """Replace the results of a batch's hard items, gathered by `size` so as to delay no other."""
    count = len(hard)
    size = min(size, count) or max(count // _HARD_SHARE, 1)
    chosen = jnp.nonzero(hard, size=count + -count % size, fill_value=count)[0].reshape(-1, size)

    def redo(number: Array, results: _Tree) -> _Tree:
        some = chosen[number]
        fresh = batched(
            item, jax.tree.map(lambda a: a[jnp.where(some < count, some, some[0])], batch)
        )
        return jax.tree.map(lambda old, new: old.at[some].set(new, mode="drop"), results, fresh)

    return lax.fori_loop(0, (hard.sum() + size - 1) // size, redo, results)


def traced_map(item: Callable[[Array], _Tree], count: int, chunk: int) -> _Tree:
    """item(0), ..., item(count - 1), stacked, with at most `chunk` of them in memory at once."""
    if count > _MANY_ITEMS:
        check_results(jax.eval_shape(item, jnp.int32(0)), count, "draw")
    chunks = -(-count // chunk)
    chunk = -(-count // chunks)
    # Repeating the last item to fill the last chunk avoids compiling the body twice.
    numbers = jnp.minimum(lax.iota(jnp.int32, chunks * chunk), count - 1).reshape(chunks, chunk)
    results = lax.map(functools.partial(batched, item), numbers)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def jacobian(
    function: Callable[[Array], tuple[Array, _Tree]], at: Array, rows: int = 0
) -> tuple[Array, _Tree]:
    """Return the (m, n) derivatives of a function from n numbers to m, and its second result.

    Args:
        rows: those that it goes through, if they are more than n.
    """
    values, pull, extra = jax.vjp(function, at, has_aux=True)
    units = jnp.eye(len(values), dtype=values.dtype)
    if len(values) <= _TOGETHER and rows <= len(at):
        return jax.vmap(pull)(units)[0], extra
    together = chunk_size(2 * max(len(at), rows), _DERIVATIVES)
    return traced_map(lambda i: pull(units[i])[0], len(values), together), extra


def block_rows(capacity: int) -> int:
    """Return how many rows a batch of draws works on at a time. It divides the capacity."""
    most = _BLOCK_ON_CPU if _memory() is None else _BLOCK_ON_ACCELERATOR
    return next(size for size in range(min(most, capacity), 0, -1) if capacity % size == 0)


def batch_size(rows: int, count_bytes: int, workload: int) -> int:
    """Return how many draws go through their programs together.

    Args:
        count_bytes: of one row's count, which is all that a draw in blocks keeps for it.
        workload: the numbers that it keeps besides, if the draw needs all rows at once.
    """
    if (memory := _memory()) is not None:
        # Tallying the counts takes a few words for each row.
        size = min(memory // (rows * (count_bytes + 16)), _MOST_ON_ACCELERATOR)
    elif workload:
        size = min(_BATCH_ON_CPU, 2**21 // (rows * workload))
    else:
        size = min(_BATCH_ON_CPU, _HOST_BYTES // (rows * count_bytes))
    return 1 << (max(size, 1).bit_length() - 1)


def capacity_for(rows: int) -> int:
    """Round a number of rows up by at most an eighth, for traced code. It depends on them alone."""
    step = 1 << max(rows.bit_length() - 4, 3)
    return max(-(-rows // step) * step, 32)


class Capacities:
    """Rounds numbers of rows up, so that samples of like size share their programs."""

    def __init__(self) -> None:
        self._used: set[int] = set()

    def __call__(self, size: int) -> int:
        step = max(64, 1 << max(size.bit_length() - (4 if size <= 2**18 else 6), 0))
        rounded = -(-size // step) * step
        # A few rows fewer may cross a boundary; a program from above it still serves, in this
        # process or a later one.
        near = range(rounded, min(max(int(MOST_PADDING * size), 512), rounded + 3 * step) + 1, step)
        found = next((one for one in near if one in self._used), None)
        if found is None:
            found = next((one for one in near if store.read(f"size {one}") is not None), rounded)
            store.write(f"size {found}", b"")
            self._used.add(found)
        return found
