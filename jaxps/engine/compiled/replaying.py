"""Running a user's sampler from its trace, with the same random numbers at a third of the cost.

XLA repeats the normal quantile inside each use of a normal, and is slow to compile the generator
for an array of several axes. Here the first is stored, and the second is flat and our own.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxps.engine.compiled.walking import Place, bind, walk
from jaxps.kernels.linalg import stored
from jaxps.kernels.sampling.threefry import fold_in, random_bits

_Done = dict[Place, list[Any]]


def replay(program: ClosedJaxpr, *early: Array) -> Callable[..., list[Array]]:
    """Take the steps that need only the first arguments. Return a function of the others."""
    done: _Done = {}
    late = [None] * (len(program.in_avals) - len(early))
    # A JAX whose steps look otherwise runs the program as it is.
    with contextlib.suppress(Exception):
        _run(program, [*early, *late], done, True)

    def finish(*rest: Array) -> list[Array]:
        with contextlib.suppress(Exception):
            return _run(program, [*early, *rest], done, False)
        return jaxpr_as_fun(program)(*early, *rest)

    return finish


def _run(program: ClosedJaxpr, arguments: Sequence[Any], done: _Done, early: bool) -> list[Any]:
    """Return the program's results, with None for each that needs an argument which is None."""

    def take(place: Place, step: JaxprEqn, given: list[Any]) -> list[Any]:
        if place in done:
            return done[place]
        if early and (step.effects or any(value is None for value in given)):
            return [None] * len(step.outvars)
        with step.ctx.manager:
            results = _take(step, given)
        if early:
            done[place] = results
        return results

    return walk(program.jaxpr, program.consts, arguments, take)


def _is_plain_threefry(key: Array) -> bool:
    usual = jax.config.values.get("jax_threefry_partitionable", True)
    return usual and not key.shape and key.dtype == jax.random.key_dtype("threefry2x32")


def _take(step: JaxprEqn, given: list[Any]) -> list[Array]:
    name, options = step.primitive.name, step.params
    if name == "erf_inv" and np.size(given[0]) > 1:
        return [stored(lax.erf_inv(given[0].ravel())).reshape(given[0].shape)]
    size = math.prod(options["shape"]) if name in ("random_bits", "random_split") else 0
    if 0 < size < 2**32 and _is_plain_threefry(given[0]):
        if name == "random_bits":
            return [random_bits(given[0], options["shape"], options["bit_width"])]
        return [fold_in(given[0], lax.iota(np.uint32, size)).reshape(options["shape"])]
    return bind(step, given)
