"""Tracing a user's design and functions before they run, for what would otherwise pass unseen."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxps.engine.compiled.tracing import constants_of, ignores_first_input
from jaxps.errors import InputError, warn
from jaxps.estimators.sample import Sample
from jaxps.inference.functions.outlines import Function, Outline, explaining_traces, outlined
from jaxps.simulation.sampling import Sampler


def takes_key(function: Function) -> bool:
    try:
        return "key" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def probe_design(sampler: Sampler) -> tuple[Sample, bool]:
    """Return the shapes of a sample, and whether every key gives the same one."""
    trace = partial(sampler.traced, partial(jax.make_jaxpr, return_shape=True))
    program, shapes = trace()
    _check_pure("The design", "its key", program, trace()[0], sampler.n)
    return shapes, ignores_first_input(program)


def probe_function(name: object, function: Function, shapes: Sample, n: int) -> Outline:
    outlines = []

    def trace() -> ClosedJaxpr:
        def run(sample: Sample, key: Array) -> Any:
            own: Callable[..., object] = function
            outline, row = outlined(partial(own, key=key) if takes_key(own) else own, sample)
            outlines.append(outline)
            return row

        return jax.make_jaxpr(run)(shapes, jax.eval_shape(_key))

    try:
        with explaining_traces():
            first, second = trace(), trace()
    except Exception as error:
        error.add_note(f"This happened in the estimator {name!r}.")
        raise
    _check_pure(f"The estimator {name!r}", "a parameter named key", first, second, n)
    return outlines[0]


def _key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _check_pure(who: str, source: str, first: ClosedJaxpr, second: ClosedJaxpr, n: int) -> None:
    """Random numbers from outside JAX are built into the program, and differ between two traces."""
    pairs = zip(constants_of(first), constants_of(second), strict=False)
    changed = [one for one, other in pairs if one.tobytes() != other.tobytes()]
    message = (
        f"{who} makes other numbers each time that it is called, as np.random does. It is traced "
        "once, so every replication would get the same ones. Draw them with jax.random from "
        f"{source} or, if they are meant to be fixed, outside the function."
    )
    if any(one.size >= n for one in changed):
        raise InputError(message)
    if changed:
        warn(message)
