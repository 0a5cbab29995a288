"""Threads that go on working after the main thread has ended."""

import contextlib
import importlib
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

_Result = TypeVar("_Result")

# SciPy needs this module, which cannot be imported once the main thread has ended.
with contextlib.suppress(RuntimeError):
    importlib.import_module("concurrent.futures.thread")


class Threads(Executor):
    """Runs each task on a thread of its own. `submit` waits while `most` are running.

    A `ThreadPoolExecutor` refuses all work once the main thread has ended, even that of a thread
    which Python is waiting for.
    """

    def __init__(self, most: int) -> None:
        self._free = threading.Semaphore(most)

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        future = Future[_Result]()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)
            finally:
                self._free.release()

        self._free.acquire()
        try:
            threading.Thread(target=run, name="jaxps", daemon=False).start()
        except RuntimeError:  # There is a limit on threads, or Python is shutting down.
            run()
        return future
