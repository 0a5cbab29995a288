"""Sending a job to another process, and running its tasks there."""

import io
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxps.engine.devices import Job, Runner
from jaxps.engine.sketches import alike, sketch
from jaxps.engine.tracing import trace
from jaxps.errors import InputError


class Finished(NamedTuple):
    """What a task returns."""

    results: object
    seconds: float


def timed(runner: Runner, numbers: np.ndarray) -> Finished:
    start = time.perf_counter()
    return Finished(runner(numbers), time.perf_counter() - start)


def pack(job: Job) -> bytes:
    import cloudpickle  # Unlike pickle, it carries a notebook's own functions to the workers.

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: object) -> object:
            if isinstance(thing, jax.Array):
                return _in_full_precision, thing.__reduce__()
            return super().reducer_override(thing)

    # A new thread sees the process's setting, and not that of the scope which we are in.
    with ThreadPoolExecutor(1) as thread:
        x64_by_default = thread.submit(jax.config.read, "jax_enable_x64").result()
    constants = list(map(sketch, job.users_code.constants)) if job.users_code else []
    job = job._replace(users_code=job.users_code and job.users_code._replace(constants=[]))
    file = io.BytesIO()
    try:
        Pickler(file).dump((x64_by_default, jax.__version__, constants))
        Pickler(file).dump(job)
    except Exception as error:
        raise InputError(f"The work cannot be sent to the executor's workers: {error}") from error
    return file.getvalue()


def _in_full_precision(rebuild: Callable[..., jax.Array], args: tuple[object, ...]) -> jax.Array:
    """Outside this scope, JAX would unpickle a float64 array as float32."""
    with jax.enable_x64(True):
        return rebuild(*args)


def _unpack(packed: bytes) -> Job:
    import cloudpickle

    file = io.BytesIO(packed)
    x64_by_default, version, sent = cloudpickle.load(file)
    # Unpickling imports the user's modules, whose arrays must get the types that the caller's got.
    with jax.enable_x64(x64_by_default):
        job: Job = cloudpickle.load(file)
    if job.users_code is None:
        return job
    with jax.enable_x64(job.x64):
        here = trace(job.users_code.function, job.args)
    found = list(map(sketch, here.constants))
    same = len(found) == len(sent) and all(map(alike, found, sent))
    same = same and here.outline == job.users_code.outline
    # JAX's own functions have constants too, which another version may change.
    if version == jax.__version__ and not same:
        raise InputError(
            "A function computes other numbers on a worker than it does here. A worker has its "
            "own copy of each module, and its own JAX settings. Pass what you change through a "
            "closure or jax.tree_util.Partial, and restart the workers after an edit."
        )
    return job._replace(users_code=here)


# The jobs that this worker process has been sent, so that each is unpacked and compiled once.
_runners: OrderedDict[str, Runner] = OrderedDict()
_runners_lock = threading.Lock()


def work(token: str, packed: bytes | None, numbers: np.ndarray) -> Finished | InputError | None:
    """Run a task on a worker; None if the worker has yet to be sent the job.

    A refusal is returned, since Dask would retry a raised one, and log it each time.
    """
    with _runners_lock:
        if token not in _runners:
            if packed is None:
                return None
            try:
                runner = Runner(_unpack(packed))
                runner.calls_that_fit(1)
            except InputError as refusal:
                return refusal
            _runners[token] = runner
        _runners.move_to_end(token)
        runner = _runners[token]
        while len(_runners) > 2:
            _runners.popitem(last=False)
    return timed(runner, numbers)
