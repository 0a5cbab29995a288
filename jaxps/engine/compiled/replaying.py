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
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxps.kernels.linalg import stored
from jaxps.kernels.sampling.threefry import fold_in, random_bits

# By a step's position, its results; for a call, the same of its own steps.
_Done = dict[int, Any]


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
    inner = program.jaxpr
    values = dict(
        zip([*inner.constvars, *inner.invars], [*program.consts, *arguments], strict=True)
    )

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for position, step in enumerate(inner.eqns):
        given = read(step.invars)
        if step.primitive.name == "jit":
            results = _run(step.params["jaxpr"], given, done.setdefault(position, {}), early)
        elif position in done:
            results = done[position]
        elif early and (step.effects or any(value is None for value in given)):
            results = [None] * len(step.outvars)
        else:
            with step.ctx.manager:
                results = _take(step, given)
            if early:
                done[position] = results
        values.update(zip(step.outvars, results, strict=True))
    return read(inner.outvars)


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
    results = step.primitive.bind(*given, **step.primitive.get_bind_params(options))
    return results if step.primitive.multiple_results else [results]
