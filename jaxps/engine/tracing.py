"""What a user's function does at this moment, found by tracing it."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxps.engine.naming import name_of

# JAX reuses a trace only under the same value of this context.
_scope = jax.make_user_context() if hasattr(jax, "make_user_context") else None
_LIBRARIES = (f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[1]}{os.sep}")


class Trace(NamedTuple):
    """A function as it was traced, with the values that it read then.

    Attributes:
        digest: equal for two traces only if they compute the same.
        outline: a digest of its operations without their constants, the same in every process.
        constants: the numbers and arrays that are built into it.
        nested: whether it has a `jit`, loop or branch of the user's, whose trace JAX keeps.
    """

    function: Callable[..., object]
    digest: str
    outline: str
    constants: list[np.ndarray]
    nested: bool

    def scope(self) -> contextlib.AbstractContextManager[object]:
        """A context in which tracing the function again gives this trace, and no older one."""
        return _apart(self.digest) if self.nested else contextlib.nullcontext()


def trace(function: Callable[..., object], *args: object) -> Trace:
    """Trace afresh, where JAX would reuse its last trace of a function that it has seen."""
    program, shapes = _traced(function, args)
    # Setting all of JAX's traces aside is slow, so it is done only where one could be stale.
    nested = any(map(_is_the_user_s, list(_programs(program))[1:]))
    if nested:
        with _apart(uuid.uuid4().hex):
            program, shapes = _traced(function, args)
    digest = hashlib.sha256(f"{program}{jax.tree.structure(shapes)}".encode())
    # The printed program leaves out the values of its arrays.
    constants = [as_numpy(value) for part in _programs(program) for value in _constants(part)]
    for constant in constants:
        digest.update(constant.tobytes())
    return Trace(function, digest.hexdigest(), _outline(program), constants, nested)


def as_numpy(values: object) -> np.ndarray:
    if isinstance(values, jax.Array) and jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
        values = jax.random.key_data(values)
    return np.asarray(values)


def _traced(function: Callable[..., object], args: object) -> tuple[ClosedJaxpr, object]:
    leaves, tree = jax.tree.flatten(args)

    def anew(leaves: list[object]) -> object:
        return function(*jax.tree.unflatten(tree, leaves))

    return jax.make_jaxpr(anew, return_shape=True)(leaves)


def _apart(name: str) -> contextlib.AbstractContextManager[object]:
    return contextlib.nullcontext() if _scope is None else _scope(name)


def _programs(program: object) -> Iterator[ClosedJaxpr]:
    """The program, and then those of its loops, branches and calls."""
    if isinstance(program, tuple | list):
        for part in program:
            yield from _programs(part)
    elif hasattr(program, "eqns"):
        yield program  # type: ignore[misc]
        for equation in program.eqns:
            yield from _programs(list(equation.params.values()))


def _outline(program: ClosedJaxpr) -> str:
    """Not from the printed program, which has the names and addresses of Python's functions."""
    # This setting changes every random number, and shows in no trace.
    steps: list[object] = [jax.config.values.get("jax_threefry_partitionable")]
    for part in _programs(program):
        steps += _steps(part)
    return hashlib.sha256(repr(steps).encode()).hexdigest()


def _steps(program: ClosedJaxpr) -> Iterator[object]:
    places: dict[object, int] = {}

    def placed(*atoms: object) -> list[int | None]:
        return [
            None if isinstance(a, Literal) else places.setdefault(a, len(places)) for a in atoms
        ]

    inner = getattr(program, "jaxpr", program)
    yield placed(*inner.constvars, *inner.invars)
    for equation in program.eqns:
        options = sorted((k, name_of(v).text) for k, v in equation.params.items() if k != "name")
        yield equation.primitive.name, options, placed(*equation.invars, *equation.outvars)
    yield placed(*inner.outvars)


def _is_the_user_s(program: ClosedJaxpr) -> bool:
    origin = getattr(getattr(program, "jaxpr", program), "debug_info", None)
    source = str(getattr(origin, "func_src_info", ""))
    return not any(folder in source for folder in _LIBRARIES)


def _constants(program: ClosedJaxpr) -> Iterator[object]:
    yield from getattr(program, "consts", ())
    inputs = [atom for equation in program.eqns for atom in equation.invars]
    for atom in (*inputs, *getattr(program, "jaxpr", program).outvars):
        if isinstance(atom, Literal):
            yield atom.val
