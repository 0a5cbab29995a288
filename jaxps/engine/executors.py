"""Where tasks run: on this process's threads, on an executor, or on a Dask cluster."""

import concurrent.futures as futures
import threading
import time
import uuid
import warnings
from collections import OrderedDict
from typing import Any, Protocol

import jax
import numpy as np

from jaxps.engine.devices import Job, Runner, host_threads
from jaxps.errors import InputError

_DASK_RETRIES = 3
_POLL_SECONDS = 0.1


class DaskClient(Protocol):
    """The mark by which a `distributed.Client` is known, without importing Dask."""

    def scheduler_info(self) -> object: ...


Executor = futures.Executor | DaskClient


class Pool(Protocol):
    """Runs tasks. A task's result is (results, seconds taken)."""

    # How many tasks to keep submitted.
    slots: int

    def submit(self, numbers: np.ndarray) -> Any: ...

    def wait(self, pending: list[Any]) -> list[Any]:
        """The finished futures, after a wait short enough for Ctrl-C to be noticed."""

    def close(self) -> None: ...


def open_pool(job: Job, executor: Executor | None) -> Pool:
    if executor is None:
        return _Threads(job)
    if hasattr(executor, "scheduler_info"):
        return _Dask(job, executor)
    if not isinstance(executor, futures.Executor):
        raise InputError(
            "executor must be a Dask client or a concurrent.futures executor, "
            f"not {type(executor).__name__}."
        )
    return _Executor(job, executor)


def _timed(runner: Runner, numbers: np.ndarray) -> tuple[Any, float]:
    start = time.perf_counter()
    return runner(numbers), time.perf_counter() - start


def _wait(pending: list[Any]) -> list[Any]:
    return list(futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED).done)


class _Threads:
    def __init__(self, job: Job) -> None:
        self._runner, self.slots = Runner(job), host_threads()
        self._threads = futures.ThreadPoolExecutor(self.slots, "jaxps")

    def submit(self, numbers: np.ndarray) -> Any:
        return self._threads.submit(_timed, self._runner, numbers)

    wait = staticmethod(_wait)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def _pack(job: Job) -> bytes:
    import cloudpickle  # Unlike pickle, it carries a notebook's own functions to the workers.

    return cloudpickle.dumps(job._replace(args=jax.device_get(job.args)))


# The jobs that this worker process has been sent, so that each is unpacked and compiled once.
_runners: OrderedDict[str, Runner] = OrderedDict()
_runners_lock = threading.Lock()


def _work(token: str, packed: bytes | None, numbers: np.ndarray) -> tuple[Any, float] | None:
    """Run a task on a worker; None if the worker has yet to be sent the job."""
    import cloudpickle

    with _runners_lock:
        if token not in _runners:
            if packed is None:
                return None
            _runners[token] = Runner(cloudpickle.loads(packed))
        _runners.move_to_end(token)
        runner = _runners[token]
        while len(_runners) > 2:
            _runners.popitem(last=False)
    return _timed(runner, numbers)


class _Executor:
    """An executor cannot address its workers, so the job goes only to those that ask for it."""

    def __init__(self, job: Job, executor: futures.Executor) -> None:
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise InputError(
                "JAX deadlocks in a forked process. Create the executor with "
                "mp_context=multiprocessing.get_context('spawn')."
            )
        self._executor, self._token, self._packed = executor, uuid.uuid4().hex, _pack(job)
        self._sent: dict[Any, np.ndarray] = {}
        self._relays: dict[Any, futures.Future] = {}
        self.slots = getattr(executor, "_max_workers", 16)

    def submit(self, numbers: np.ndarray) -> Any:
        relay: futures.Future = futures.Future()
        self._send(relay, numbers, None)
        return relay

    def _send(self, relay: futures.Future, numbers: np.ndarray, packed: bytes | None) -> None:
        attempt = self._executor.submit(_work, self._token, packed, numbers)
        self._sent[attempt], self._relays[attempt] = numbers, relay

    def wait(self, pending: list[Any]) -> list[Any]:
        finished = []
        for attempt in _wait(list(self._sent)):
            numbers, relay = self._sent.pop(attempt), self._relays.pop(attempt)
            if attempt.exception() is not None:
                relay.set_exception(attempt.exception())
            elif attempt.result() is None:
                self._send(relay, numbers, self._packed)
                continue
            else:
                relay.set_result(attempt.result())
            finished.append(relay)
        return finished

    def close(self) -> None:
        for attempt in self._sent:
            attempt.cancel()


class _Dask:
    def __init__(self, job: Job, client: Any) -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._running: set[Any] = set()
        # A task, unlike scattered data, is rebuilt by the scheduler if every copy of it is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._packed = client.submit(bytes, _pack(job), key=f"jaxps-job-{self._token}")
        self._count_slots()

    def _count_slots(self) -> None:
        self.slots = 2 * max(sum(self._client.nthreads().values()), 1)
        self._counted = time.monotonic()

    def submit(self, numbers: np.ndarray) -> Any:
        future = self._client.submit(
            _work, self._token, self._packed, numbers, pure=False, retries=_DASK_RETRIES
        )
        self._running.add(future)
        return future

    def wait(self, pending: list[Any]) -> list[Any]:
        from distributed import wait

        # Workers come and go, as when a batch queue starts them one by one.
        if time.monotonic() - self._counted > 5:
            self._count_slots()
        try:
            done = wait(pending, _POLL_SECONDS, "FIRST_COMPLETED").done
        except TimeoutError:
            return []
        self._running -= done
        return list(done)

    def close(self) -> None:
        self._client.cancel([*self._running, self._packed])
