"""The chunked map: memory, cores, devices, progress and checkpoints in one place."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxps.engine.batching import ChunkRule, chunk_here
from jaxps.engine.checkpoint import Checkpoint
from jaxps.engine.compiled.tracing import Trace
from jaxps.engine.devices import Item, Job, StagedProgram, Stages, chunk_program
from jaxps.engine.executors import Executor, Pool, WorkersLostError, open_pool
from jaxps.engine.memory import check_results

# Long enough to spread the cost of a call, and short enough for Ctrl-C.
_TASK_SECONDS = 1.0
_LEAST_SECONDS = 0.04
# Each call maps its memory afresh, at about a second a gigabyte, so large ones last longer.
_SECONDS_PER_BYTE = 1e-8
_SAVE_SECONDS = 2.0
# Resuming replays stored items until it has done this many, or has spent this long on them.
_REPLAY_ITEMS = 2048
_REPLAY_SECONDS = 2.0
_SCAN_ITEMS = 2**20
# Up to this many results, memory is checked only when the first arrives, which spares a trace.
_MANY_ITEMS = 2**20


def prepare_map(
    item: Item | Stages, args: object, count: int, chunk: ChunkRule, *, unit: str
) -> None:
    """Start compiling for a local `chunked_map`, and refuse it if its results cannot be held."""
    job = Job(item, args, count, chunk, jax.config.read("jax_enable_x64"))
    _check_size(job, count, unit)
    chunk_program(job, chunk_here(chunk, count))


def chunked_map(
    item: Item | Stages,
    args: object,
    count: int,
    chunk: ChunkRule,
    *,
    unit: str,
    executor: Executor | None = None,
    checkpoint: Checkpoint | None = None,
    users_code: Trace | None = None,
    numbers: np.ndarray | None = None,
) -> Any:
    """item(args, 0), ..., item(args, count - 1), stacked into NumPy arrays.

    An item depends on its number alone, so the result does not depend on how the work is cut up
    or where it runs. With a checkpoint, items return a flat dict of arrays.

    Args:
        users_code: as in `Job`. Without it, an item with a user's code in it is traced whole.
        numbers: the only items to run. They use the programs of all `count`.
    """
    job = Job(item, args, count, chunk, jax.config.read("jax_enable_x64"), users_code, numbers)
    count = count if numbers is None else len(numbers)
    _check_size(job, count, unit)
    collector = _Collector(count, unit, checkpoint)
    try:
        with contextlib.closing(open_pool(job, executor)) as pool, contextlib.closing(collector):
            collector.resume(pool)
            with progress(count, count - collector.left, unit) as advance:
                _drain(pool, collector, advance)
    except WorkersLostError as error:
        raise WorkersLostError(f"{error} {collector.what_is_kept()}") from None
    return collector.results


def _check_size(job: Job, count: int, unit: str) -> None:
    if count <= _MANY_ITEMS:
        return
    if isinstance(item := job.item, Stages):
        width = chunk_here(job.chunk, job.share) * jax.local_device_count()
        shapes = StagedProgram(item, job.args, width).shapes
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), shapes)
    else:
        row = jax.eval_shape(lambda args: item(args, np.int32(0)), job.args)  # type: ignore[arg-type]
    check_results(row, count, unit)


class _Collector:
    """Gathers results in place and, every few seconds, writes the new ones to the checkpoint."""

    def __init__(self, count: int, unit: str, checkpoint: Checkpoint | None) -> None:
        self.results: Any = None
        self.left = count
        self._done = np.zeros(count, bool)
        self._unit, self._checkpoint = unit, checkpoint
        self._next = 0
        self._unsaved: list[np.ndarray] = []
        self._turned_down: list[np.ndarray] = []
        self._saved_at = -np.inf

    def resume(self, pool: Pool) -> None:
        if self._checkpoint is None:
            return
        all_wanted = True
        for numbers, results in self._checkpoint.load():
            wanted = numbers < len(self._done)
            all_wanted &= bool(wanted.all())
            self._store(numbers[wanted], {name: a[wanted] for name, a in results.items()})
        stored = np.flatnonzero(self._done).astype(np.int32)
        if len(stored):
            # Settings cannot describe the body of a user's function, so replay some stored items.
            numbers, fresh = _replay(pool, stored)
            self._checkpoint.compare_results(self._rows(numbers), fresh)
            if self._checkpoint.edited:
                # The edit may touch only a rare event, which a few items would miss.
                if len(numbers) < len(stored):
                    fresh = self._computed_again(pool)._rows(stored)
                    self._checkpoint.compare_results(self._rows(stored), fresh)
                if all_wanted:
                    self._checkpoint.adopt_edit()
        self._checkpoint.accept()

    def _computed_again(self, pool: Pool) -> "_Collector":
        again = _Collector(len(self._done), self._unit, None)
        again._done, again.left = ~self._done, len(self._done) - self.left
        with progress(again.left, 0, self._unit) as advance:
            _drain(pool, again, advance)
        return again

    def take(self, size: int) -> np.ndarray:
        """The next `size` items that are neither done nor taken, or all that are left."""
        found = np.empty(0, np.int32)
        while len(found) < size and self._next < len(self._done):
            window = self._done[self._next : self._next + max(size, _SCAN_ITEMS)]
            missing = self._next + np.flatnonzero(~window)[: size - len(found)]
            found = np.append(found, missing.astype(np.int32))
            self._next = int(found[-1]) + 1 if len(found) == size else self._next + len(window)
        return found

    def _store(self, numbers: np.ndarray, results: object) -> None:
        if self.results is None:
            count = len(self._done)
            row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), results)
            check_results(row, count, self._unit)
            self.results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), results)
        wholes, parts = jax.tree.leaves(self.results), jax.tree.leaves(results)
        for whole, part in zip(wholes, parts, strict=True):
            whole[numbers] = part
        self.left -= int((~self._done[numbers]).sum())
        self._done[numbers] = True

    def _rows(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[numbers] for name, column in self.results.items()}

    def add(self, numbers: np.ndarray, results: object) -> None:
        self._store(numbers, results)
        if self._checkpoint is not None:
            self._unsaved.append(numbers)
            if time.monotonic() - self._saved_at > _SAVE_SECONDS:
                self._save()

    def _save(self) -> None:
        if self._checkpoint is not None and self._unsaved:
            numbers = np.concatenate(self._unsaved)
            if not self._checkpoint.save(numbers, self._rows(numbers)):
                self._turned_down.append(numbers)
            self._unsaved = []
        self._saved_at = time.monotonic()

    def close(self) -> None:
        """Save the rest, and try again with what the disk had no room for."""
        self._unsaved += self._turned_down
        self._turned_down = []
        self._save()

    def what_is_kept(self) -> str:
        done = f"{len(self._done) - self.left:,} of {len(self._done):,} {self._unit}s"
        if self._checkpoint is None or self._turned_down:
            return f"It had done {done}; only a simulation's checkpoint keeps finished work."
        return f"The checkpoint {self._checkpoint.folder} keeps {done}; run again to resume."


def _replay(pool: Pool, stored: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Fresh results for items from all over the stored ones, in tasks that double in size."""
    chosen = np.random.default_rng(0).choice(stored, min(len(stored), _REPLAY_ITEMS), False)
    parts, done, seconds, width = [], 0, 0.0, pool.width
    while done < len(chosen) and seconds < _REPLAY_SECONDS:
        pool.submit(chosen[done : 2 * done + width])
        while not (ended := list(pool.finished())):
            pass
        ((numbers, finished),) = ended
        parts.append(finished.results)
        done, seconds, width = done + len(numbers), seconds + finished.seconds, finished.width
    return chosen[:done], jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _drain(pool: Pool, collector: _Collector, advance: Callable[[int], object]) -> None:
    waiting, running, each, width = collector.left, 0, math.inf, pool.width
    length = max(_TASK_SECONDS, _SECONDS_PER_BYTE * pool.working_bytes)
    while waiting or running:
        while waiting and running < pool.slots:
            # An even share of what is left at most, so that all workers finish together, unless
            # that is too little to pay for the call.
            share = -(-waiting // (width * pool.slots))
            least = min(int(_LEAST_SECONDS / each), -(-collector.left // (width * pool.slots)))
            numbers = collector.take(width * max(min(int(length / each), share), least, 1))
            pool.submit(numbers)
            waiting, running = waiting - len(numbers), running + 1
        # Workers size their own chunks, and the one that has just finished gets the next task.
        for numbers, (results, seconds, width) in pool.finished():
            running -= 1
            collector.add(numbers, results)
            advance(len(numbers))
            each = max(seconds, 1e-5) / -(-len(numbers) // width)


@contextlib.contextmanager
def progress(count: int, done: int, unit: str) -> Iterator[Callable[[int], object]]:
    """A bar that appears after a second, and only where a person is watching."""
    from tqdm import tqdm

    hidden = False if "ipykernel" in sys.modules else None
    with tqdm(total=count, initial=done, unit=unit, delay=1, leave=False, disable=hidden) as bar:
        yield bar.update
