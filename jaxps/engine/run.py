"""The chunked map: memory, cores, devices, progress and checkpoints in one place."""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxps.engine.checkpoint import Checkpoint
from jaxps.engine.devices import Job, concatenate
from jaxps.engine.executors import Executor, Pool, open_pool

# Long enough to spread the cost of a call, and short enough for Ctrl-C.
_TASK_SECONDS = 1.0
_SAVE_SECONDS = 2.0


def chunked_map(
    item: Callable[[Any, Array], Any],
    args: Any,
    count: int,
    chunk: int,
    *,
    unit: str,
    executor: Executor | None = None,
    checkpoint: Checkpoint | None = None,
) -> Any:
    """item(args, 0), ..., item(args, count - 1), stacked into NumPy arrays.

    An item depends on its number alone, so the result does not depend on how the work is cut up
    or where it runs. With a checkpoint, items return a flat dict of arrays.
    """
    collector = _Collector(count, checkpoint)
    pool = open_pool(Job(item, args, chunk, jax.config.read("jax_enable_x64")), executor)
    try:
        collector.resume(pool)
        missing = np.flatnonzero(~collector.done).astype(np.int32)
        with _progress(count, count - len(missing), unit) as bar:
            _drain(pool, missing, chunk * jax.local_device_count(), collector, bar)
    finally:
        collector.save()
        pool.close()
    return collector.results


class _Collector:
    """Gathers results in place and, every few seconds, writes the new ones to the checkpoint."""

    def __init__(self, count: int, checkpoint: Checkpoint | None) -> None:
        self.results: Any = None
        self.done = np.zeros(count, bool)
        self._checkpoint = checkpoint
        self._unsaved: list[tuple[np.ndarray, Any]] = []
        self._saved_at = -np.inf

    def resume(self, pool: Pool) -> None:
        if self._checkpoint is None:
            return
        parts = self._checkpoint.load()
        if parts:
            # Settings cannot describe the body of a user's function, so replay some stored items.
            numbers, stored = jax.tree.map(lambda a: a[:2], parts[0])
            future = pool.submit(numbers)
            while not pool.wait([future]):
                pass
            if not _agree(stored, future.result()[0]):
                self._checkpoint.refuse("the design or an estimator now gives other results")
        for numbers, results in parts:
            wanted = numbers < len(self.done)
            self._store(numbers[wanted], {name: a[wanted] for name, a in results.items()})

    def _store(self, numbers: np.ndarray, results: Any) -> None:
        if self.results is None:
            count = len(self.done)
            self.results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), results)
        for whole, part in zip(
            jax.tree.leaves(self.results), jax.tree.leaves(results), strict=True
        ):
            whole[numbers] = part
        self.done[numbers] = True

    def add(self, numbers: np.ndarray, results: Any) -> None:
        if self._checkpoint is not None:
            self._unsaved.append((numbers, results))
        self._store(numbers, results)
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        if self._checkpoint is not None and self._unsaved:
            self._checkpoint.save(*concatenate(self._unsaved))
            self._unsaved = []
        self._saved_at = time.monotonic()


def _agree(stored: dict[str, np.ndarray], fresh: dict[str, np.ndarray]) -> bool:
    def close(a: np.ndarray, b: np.ndarray) -> bool:
        tolerance = 1e-2 if a.dtype == np.float32 else 1e-6
        return a.shape == b.shape and np.allclose(a, b, tolerance, tolerance**2, equal_nan=True)

    return stored.keys() == fresh.keys() and all(close(a, fresh[n]) for n, a in stored.items())


def _drain(pool: Pool, numbers: np.ndarray, width: int, collector: _Collector, bar: Any) -> None:
    pending: dict[Any, np.ndarray] = {}
    chunks = 1
    while len(numbers) or pending:
        while len(numbers) and len(pending) < pool.slots:
            # Never more than an even share of what is left, so that all workers finish together.
            share = -(-len(numbers) // (width * pool.slots))
            size = width * min(chunks, share)
            pending[pool.submit(numbers[:size])] = numbers[:size]
            numbers = numbers[size:]
        for future in pool.wait(list(pending)):
            task = pending.pop(future)
            results, seconds = future.result()
            collector.add(task, results)
            bar.update(len(task))
            chunks = max(1, int(_TASK_SECONDS * -(-len(task) // width) / max(seconds, 1e-5)))


def _progress(count: int, done: int, unit: str) -> Any:
    """A bar that appears after a second, and only where a person is watching."""
    from tqdm import tqdm

    hidden = False if "ipykernel" in sys.modules else None
    return tqdm(total=count, initial=done, unit=unit, delay=1, leave=False, disable=hidden)
