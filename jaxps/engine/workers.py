"""Running the tasks of a job on a worker."""

import threading
import time
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from jaxps.engine.devices import Runner
from jaxps.engine.packing import unpack
from jaxps.errors import InputError
from jaxps.process import source

ANOTHER_JAXPS = (
    "A worker runs another jaxps than the calling process, and could return other numbers. Install "
    "the same on both sides, and restart both after an upgrade or an edit."
)


class Finished(NamedTuple):
    """What a task returns, with the number of items that its worker batches."""

    results: object
    seconds: float
    width: int


def timed(runner: Runner, numbers: np.ndarray) -> Finished:
    start = time.perf_counter()
    return Finished(runner(numbers), time.perf_counter() - start, runner.width)


# The jobs that this worker process has been sent, so that each is unpacked and compiled once.
_runners: OrderedDict[str, Runner] = OrderedDict()
_runners_lock = threading.Lock()


def work(
    token: str, packed: bytes | None, numbers: np.ndarray, callers_source: str
) -> Finished | InputError | None:
    """Run a task on a worker; None if the worker has yet to be sent the job.

    A refusal is returned, since Dask would retry a raised one, and log it each time.
    """
    if callers_source != source.digest():
        return InputError(ANOTHER_JAXPS)
    with _runners_lock:
        if token not in _runners:
            if packed is None:
                return None
            try:
                runner = Runner(unpack(packed))
                runner.calls_that_fit(1)
            except InputError as refusal:
                return refusal
            _runners[token] = runner
        _runners.move_to_end(token)
        runner = _runners[token]
        while len(_runners) > 2:
            _runners.popitem(last=False)
    return timed(runner, numbers)
