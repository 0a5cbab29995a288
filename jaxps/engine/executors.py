"""Where tasks run: on this process's threads, on an executor, or on a Dask cluster."""

import concurrent.futures as futures
import contextlib
import time
import uuid
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from jaxps.engine import workers
from jaxps.engine.batching import MOST_ON_CPU
from jaxps.engine.devices import Job, Runner, host_threads
from jaxps.engine.packing import pack
from jaxps.engine.workers import Finished
from jaxps.errors import InputError, JaxpsError, warn
from jaxps.process import source
from jaxps.process.threads import Threads

if TYPE_CHECKING:
    import distributed

_DASK_RETRIES = 3
_POLL_SECONDS = 0.1
_COUNT_SECONDS = 3.0


class DaskClient(Protocol):
    """The mark by which a `distributed.Client` is known, without importing Dask."""

    def scheduler_info(self) -> object: ...


Executor = futures.Executor | DaskClient


class WorkersLostError(JaxpsError):
    """The executor or the cluster stopped before the work was done."""


class Pool(Protocol):
    """Runs tasks, each of which is an array of item numbers."""

    # How many tasks to keep submitted.
    slots: int
    # How many items to put in a task, until a finished one says what its worker batches.
    width: int
    # What one task needs beyond its arguments; 0 if that is not known here.
    working_bytes: int

    def submit(self, numbers: np.ndarray) -> None: ...

    def finished(self) -> Iterator[tuple[np.ndarray, Finished]]:
        """The tasks that have ended, after a wait short enough for Ctrl-C to be noticed."""

    def close(self) -> None: ...


def open_pool(job: Job, executor: Executor | None) -> Pool:
    if executor is None:
        return _Threads(job)
    if hasattr(executor, "scheduler_info"):
        return _Dask(job, cast("distributed.Client", executor))
    if not isinstance(executor, futures.Executor):
        raise InputError(
            "executor must be a Dask client or a concurrent.futures executor, "
            f"not {type(executor).__name__}."
        )
    return _Executor(job, executor)


def _ended(running: list[futures.Future]) -> list[futures.Future]:
    """Successes first, so that a failure does not lose what finished beside it."""
    done = futures.wait(running, _POLL_SECONDS, futures.FIRST_COMPLETED).done
    # A task that an executor's shutdown has cancelled is never reported by `wait`.
    done |= {task for task in running if task.cancelled()}
    return sorted(done, key=lambda task: task.cancelled() or task.exception() is not None)


def _first_width(job: Job) -> int:
    return min(job.chunk(), MOST_ON_CPU)


def _answer(task: "futures.Future | distributed.Future") -> Finished | None:
    """Return what `workers.work` did, or raise its refusal."""
    try:
        answer = task.result()
    except TypeError as error:
        # A release that is too old to compare the sources does not take that argument.
        if str(error).startswith("work() takes"):
            raise InputError(workers.ANOTHER_JAXPS) from None
        raise
    if isinstance(answer, InputError):
        raise answer
    return cast(Finished | None, answer)


class _Threads:
    def __init__(self, job: Job) -> None:
        self._runner = Runner(job)
        self.slots = self._runner.calls_that_fit(host_threads())
        self.width, self.working_bytes = self._runner.width, self._runner.working_bytes
        self._threads = Threads(self.slots)
        self._running: dict[futures.Future[Finished], np.ndarray] = {}

    def submit(self, numbers: np.ndarray) -> None:
        self._running[self._threads.submit(workers.timed, self._runner, numbers)] = numbers

    def finished(self) -> Iterator[tuple[np.ndarray, Finished]]:
        for task in _ended(list(self._running)):
            yield self._running.pop(task), task.result()

    def close(self) -> None:
        """Every task has begun, and ends by itself."""


class _Executor:
    """An executor cannot address its workers, so the job goes only to those that ask for it."""

    working_bytes = 0

    def __init__(self, job: Job, executor: futures.Executor) -> None:
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise InputError(
                "JAX deadlocks in a forked process. Create the executor with "
                "mp_context=multiprocessing.get_context('spawn')."
            )
        self.slots, self.width = getattr(executor, "_max_workers", 16), _first_width(job)
        self._executor, self._token = executor, uuid.uuid4().hex
        self._packed = pack(job._replace(share=-(-job.share // self.slots)))
        self._running: dict[futures.Future[Finished | InputError | None], np.ndarray] = {}

    def submit(self, numbers: np.ndarray, packed: bytes | None = None) -> None:
        arguments = self._token, packed, numbers, source.digest()
        try:
            task = self._executor.submit(workers.work, *arguments)
        except RuntimeError as error:
            raise WorkersLostError("The executor has been shut down, or is broken.") from error
        self._running[task] = numbers

    def finished(self) -> Iterator[tuple[np.ndarray, Finished]]:
        for task in _ended(list(self._running)):
            numbers = self._running.pop(task)
            try:
                answer = _answer(task)
            except (futures.BrokenExecutor, futures.CancelledError) as error:
                raise WorkersLostError("A worker of the executor died, or was stopped.") from error
            if answer is None:
                self.submit(numbers, self._packed)
            else:
                yield numbers, answer

    def close(self) -> None:
        for task in self._running:
            task.cancel()


class _Dask:
    working_bytes = 0

    def __init__(self, job: Job, client: "distributed.Client") -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._running: dict[distributed.Future, np.ndarray] = {}
        self._staffed_at, self._warned = time.monotonic(), False
        self.width = _first_width(job)
        with self._connected():
            self._count_slots()
        packed = pack(job._replace(share=-(-2 * job.share // self.slots)))
        # A task, unlike scattered data, is rebuilt by the scheduler if every copy of it is lost.
        with self._connected(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._packed = client.submit(bytes, packed, key=f"jaxps-job-{self._token}")

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn Dask's errors for a lost scheduler or worker into a `WorkersLostError`."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        lost = WorkersLostError("The connection to the Dask scheduler has closed.")
        if self._client.status != "running":
            raise lost
        try:
            yield
        except KilledWorker:
            raise WorkersLostError(
                "Dask's workers keep dying on one task; they may be short of memory."
            ) from None
        except (futures.CancelledError, CommClosedError, ConnectionError, TimeoutError):
            raise lost from None
        except Exception as error:
            unreachable = isinstance(error, OSError) and "connect" in str(error)
            if unreachable or self._client.status != "running":
                raise lost from None
            raise

    def _count_slots(self) -> None:
        threads = sum(self._client.nthreads().values())
        self.slots, self._counted_at = 2 * max(threads, 1), time.monotonic()
        if threads:
            self._staffed_at, self._warned = self._counted_at, False
        elif not self._warned and self._counted_at - self._staffed_at > _COUNT_SECONDS:
            self._warned = True
            warn("The Dask cluster has no workers; the run waits until one joins.")

    def submit(self, numbers: np.ndarray) -> None:
        with self._connected():
            arguments = self._token, self._packed, numbers, source.digest()
            task = self._client.submit(workers.work, *arguments, pure=False, retries=_DASK_RETRIES)
        self._running[task] = numbers

    def finished(self) -> Iterator[tuple[np.ndarray, Finished]]:
        # Polling, because `distributed.wait` works only with the default client.
        deadline = time.monotonic() + _POLL_SECONDS
        while not any(task.done() for task in self._running) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS / 50)
        for task in [task for task in self._running if task.done()]:
            with self._connected():
                answer = _answer(task)
            assert answer is not None
            yield self._running.pop(task), answer
        with self._connected():
            # Workers come and go, as when a batch queue starts them one by one.
            if time.monotonic() - self._counted_at > _COUNT_SECONDS:
                self._count_slots()

    def close(self) -> None:
        # Dask cancels a task that nothing refers to. Unlike `cancel`, this waits for no answer.
        for task in (*self._running, self._packed):
            task.release()
