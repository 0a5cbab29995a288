"""Sending a job to another process, so that it computes the same there."""

import functools
import gc
import io
import itertools
from collections.abc import Callable
from typing import Any

import jax

from jaxps.engine.batching import on_cpu
from jaxps.engine.compiled.tracing import Trace, trace
from jaxps.engine.devices import Job
from jaxps.engine.environment import in_float64, own_settings
from jaxps.engine.resuming.sketches import alike, sketch
from jaxps.errors import InputError
from jaxps.kernels.marking import as_on_cpu
from jaxps.process.threads import Threads


def pack(job: Job) -> bytes:
    import cloudpickle  # Unlike pickle, it carries a notebook's own functions to the workers.

    pytrees: dict[type, tuple[Any, ...]] = {}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: object) -> object:
            if isinstance(thing, jax.Array):
                return _reduced(thing)
            reduced = super().reducer_override(thing)
            # A class that travels whole, as a notebook's does, leaves its registration behind.
            by_name = reduced is NotImplemented
            if isinstance(thing, type) and not by_name and (functions := _registration(thing)):
                pytrees[thing] = functions
            return reduced

    # A new thread sees the process's setting, and not that of the scope which we are in.
    x64_by_default = Threads(1).submit(in_float64).result()
    constants = []
    if job.users_code is not None:
        common = _as_anywhere(job.users_code, job.args)
        constants, job = (
            list(map(sketch, common.constants)),
            job._replace(users_code=common._replace(constants=[])),
        )
    file = io.BytesIO()
    try:
        Pickler(file).dump((x64_by_default, jax.__version__, constants))
        Pickler(file).dump(job)
        Pickler(file).dump(dict(pytrees))
    except Exception as error:
        raise InputError(f"The work cannot be sent to the executor's workers: {error}") from error
    return file.getvalue()


def _as_anywhere(here: Trace, args: object) -> Trace:
    """Return the trace that a CPU would give, since batches are sized for the device."""
    if on_cpu():
        return here
    with as_on_cpu():
        return trace(here.function, args)


def _registration(kind: type) -> tuple[Any, ...]:
    """Return the functions that flatten and unflatten a class, or none if it is not registered."""
    # JAX tells them only to the garbage collector: the class twice, and then either the functions
    # or, for a dataclass, the names of the data fields and of the static ones.
    held = gc.get_referents(jax.tree_util.default_registry)
    starts = [i + 2 for i, (a, b) in enumerate(itertools.pairwise(held)) if a is b is kind]
    if not starts:
        return ()
    entry = held[starts[0] :]
    if entry and callable(entry[0]) and not isinstance(entry[0], type):
        return tuple(entry[:2])
    names = list(itertools.takewhile(lambda name: isinstance(name, str), entry))
    blank: object = object.__new__(kind)
    for name in names:
        object.__setattr__(blank, name, None)
    dynamic = len(list(jax.tree_util.flatten_one_level(blank)[0]))

    def flatten(node: object) -> tuple[tuple[object, ...], tuple[object, ...]]:
        values = tuple(getattr(node, name) for name in names)
        return values[:dynamic], values[dynamic:]

    def unflatten(static: tuple[object, ...], data: tuple[object, ...]) -> object:
        return kind(**dict(zip(names, (*data, *static), strict=True)))

    return flatten, unflatten


def _reduced(array: jax.Array) -> tuple[Any, ...]:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        wrap = functools.partial(jax.random.wrap_key_data, impl=jax.random.key_impl(array))
        return wrap, (jax.random.key_data(array),)
    return _in_full_precision, array.__reduce__()


def _in_full_precision(rebuild: Callable[..., jax.Array], args: tuple[object, ...]) -> jax.Array:
    """Outside this scope, JAX would unpickle a float64 array as float32."""
    with jax.enable_x64(True):
        return rebuild(*args)


def unpack(packed: bytes) -> Job:
    import cloudpickle

    file = io.BytesIO(packed)
    x64_by_default, version, sent = cloudpickle.load(file)
    try:
        # Unpickling imports the user's modules, whose arrays must get the caller's types.
        with jax.enable_x64(x64_by_default):
            job: Job = cloudpickle.load(file)
            for kind, functions in cloudpickle.load(file).items():
                if not jax.tree_util.is_tree_node(kind):
                    jax.tree_util.register_pytree_node(kind, *functions)
        if job.users_code is None:
            return job
        with jax.enable_x64(job.x64), own_settings():
            here = trace(job.users_code.function, job.args)
            common = _as_anywhere(here, job.args)
    except Exception as error:
        raise InputError(
            f"A worker cannot rebuild your functions: {type(error).__name__}: {error}. It must be "
            "able to import every module that they use."
        ) from error
    found = list(map(sketch, common.constants))
    same = len(found) == len(sent) and all(map(alike, found, sent))
    same = same and common.outline == job.users_code.outline
    # JAX's own functions have constants too, which another version may change.
    if version == jax.__version__ and not same:
        raise InputError(
            "A function computes other numbers on a worker than it does here. A worker has its "
            "own copy of each module, and its own JAX settings. Pass what you change through a "
            "closure or jax.tree_util.Partial, and restart the workers after an edit."
        )
    return job._replace(users_code=here)
