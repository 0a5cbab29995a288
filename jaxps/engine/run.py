"""The chunked map: memory, cores, devices, progress and checkpoints in one place."""

import contextlib
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxps.engine.batching import ChunkRule, chunk_here
from jaxps.engine.devices import Item, Job, Stages, chunk_program
from jaxps.engine.environment import in_float64
from jaxps.engine.executors import Executor, Pool, WorkersLostError, open_pool
from jaxps.engine.memory import check_results
from jaxps.engine.resuming.sections import Section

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
    job = Job(item, args, count, chunk, in_float64())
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
    numbers: np.ndarray | None = None,
) -> Any:
    """item(args, 0), ..., item(args, count - 1), stacked into NumPy arrays.

    An item depends on its number alone, so the result does not depend on how the work is cut up
    or where it runs.

    Args:
        numbers: the only items to run. They use the programs of all `count`.
    """
    job = Job(item, args, count, chunk, in_float64(), None, numbers)
    return run_jobs([job], unit, executor)[0]


def run_jobs(
    jobs: Sequence[Job], unit: str, executor: Executor | None, sections: Sequence[Section] = ()
) -> list[Any]:
    """Return the results of each job's `share` items, under one progress bar.

    Args:
        sections: each job's part of a checkpoint. Its items then return a flat dict of arrays.
    """
    counts = [job.share if job.numbers is None else len(job.numbers) for job in jobs]
    total = sum(counts)
    _check_size(jobs[0], total, unit)
    collectors = [_Collector(n, unit, one) for n, one in itertools.zip_longest(counts, sections)]
    try:
        with contextlib.closing(_Pools(jobs, executor)) as pools:
            # Nothing is written until all that is stored is known to come from this run.
            for number, collector in enumerate(collectors):
                if collector.load():
                    collector.verify(pools[number])
            for section in sections:
                section.record_code()
            if sections:
                sections[0].checkpoint.accept()
            with progress(total, total - sum(one.left for one in collectors), unit) as advance:
                for number, collector in enumerate(collectors):
                    if collector.left:
                        with contextlib.closing(collector):
                            _drain(pools[number], collector, advance)
    except WorkersLostError as error:
        raise WorkersLostError(f"{error} {_what_is_kept(collectors, unit)}") from None
    return [collector.results for collector in collectors]


class _Pools:
    """The pool of one job at a time. The next job compiles meanwhile."""

    def __init__(self, jobs: Sequence[Job], executor: Executor | None) -> None:
        self._jobs, self._executor = jobs, executor
        self._open: dict[int, Pool] = {}

    def __getitem__(self, number: int) -> Pool:
        if number not in self._open:
            self.close()
            if self._executor is None and len(self._jobs) > 1:
                for job in self._jobs[number + bool(number) : number + 2]:
                    chunk_program(job, chunk_here(job.chunk, job.share))
            self._open[number] = open_pool(self._jobs[number], self._executor)
        return self._open[number]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()


def _what_is_kept(collectors: Sequence["_Collector"], unit: str) -> str:
    total, section = sum(one.count for one in collectors), collectors[0].section
    done = f"{total - sum(one.left for one in collectors):,} of {total:,} {unit}s"
    if section is None or any(one.turned_down for one in collectors):
        return f"It had done {done}; only a simulation's checkpoint keeps finished work."
    return f"The checkpoint {section.checkpoint.folder} keeps {done}; run again to resume."


def _check_size(job: Job, count: int, unit: str) -> None:
    if count <= _MANY_ITEMS:
        return
    if isinstance(item := job.item, Stages):
        shapes = chunk_program(job, chunk_here(job.chunk, job.share)).shapes
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), shapes)
    else:
        row = jax.eval_shape(lambda args: item(args, np.int32(0)), job.args)  # type: ignore[arg-type]
    check_results(row, count, unit)


class _Collector:
    """Gathers results in place and, every few seconds, writes the new ones to the checkpoint."""

    def __init__(self, count: int, unit: str, section: Section | None) -> None:
        self.results: Any = None
        self.count = self.left = count
        self.section = section
        self.turned_down: list[np.ndarray] = []
        self._done = np.zeros(count, bool)
        self._unit, self._next, self._all_wanted = unit, 0, True
        self._unsaved: list[np.ndarray] = []
        self._saved_at = -np.inf

    def load(self) -> bool:
        """Take what the checkpoint has of the items, and tell whether it had any."""
        for numbers, results in self.section.load() if self.section else ():
            wanted = numbers < self.count
            self._all_wanted &= bool(wanted.all())
            self._store(numbers[wanted], {name: a[wanted] for name, a in results.items()})
        return self.left < self.count

    def verify(self, pool: Pool) -> None:
        """Replay some stored items, since settings cannot describe a user's function."""
        assert self.section is not None
        stored = np.flatnonzero(self._done).astype(np.int32)
        numbers, fresh = _replay(pool, stored, _REPLAY_SECONDS * self.section.share)
        self.section.compare_results(numbers, self._rows(numbers), fresh)
        if self.section.edited:
            # The edit may touch only a rare event, which a few items would miss.
            if len(numbers) < len(stored):
                fresh = self._computed_again(pool)._rows(stored)
                self.section.compare_results(stored, self._rows(stored), fresh)
            if self._all_wanted:
                self.section.adopt_edit()

    def _computed_again(self, pool: Pool) -> "_Collector":
        again = _Collector(self.count, self._unit, None)
        again._done, again.left = ~self._done, self.count - self.left
        with progress(again.left, 0, self._unit) as advance:
            _drain(pool, again, advance)
        return again

    def take(self, size: int) -> np.ndarray:
        """The next `size` items that are neither done nor taken, or all that are left."""
        found = np.empty(0, np.int32)
        while len(found) < size and self._next < self.count:
            window = self._done[self._next : self._next + max(size, _SCAN_ITEMS)]
            missing = self._next + np.flatnonzero(~window)[: size - len(found)]
            found = np.append(found, missing.astype(np.int32))
            self._next = int(found[-1]) + 1 if len(found) == size else self._next + len(window)
        return found

    def _store(self, numbers: np.ndarray, results: object) -> None:
        if self.results is None:
            count = self.count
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
        if self.section is not None:
            self._unsaved.append(numbers)
            if time.monotonic() - self._saved_at > _SAVE_SECONDS:
                self._save()

    def _save(self) -> None:
        if self.section is not None and self._unsaved:
            numbers = np.concatenate(self._unsaved)
            if not self.section.save(numbers, self._rows(numbers)):
                self.turned_down.append(numbers)
            self._unsaved = []
        self._saved_at = time.monotonic()

    def close(self) -> None:
        """Save the rest, and try again with what the disk had no room for."""
        self._unsaved += self.turned_down
        self.turned_down = []
        self._save()


def _replay(
    pool: Pool, stored: np.ndarray, longest: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Fresh results for items from all over the stored ones, in tasks that double in size."""
    chosen = np.random.default_rng(0).choice(stored, min(len(stored), _REPLAY_ITEMS), False)
    parts, done, seconds, width = [], 0, 0.0, pool.width
    while done < len(chosen) and seconds < longest:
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
    if "ipykernel" not in sys.modules and not getattr(sys.stderr, "isatty", bool)():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=count, initial=done, unit=unit, delay=1, leave=False) as bar:
        yield bar.update
