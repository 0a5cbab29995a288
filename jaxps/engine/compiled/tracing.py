"""What a user's function does at this moment, found by tracing it."""

import contextlib
import hashlib
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, primitives

from jaxps.engine.compiled.naming import name_of
from jaxps.kernels.marking import trace_scope

# The operations that a printed trace describes in full. Any other, such as a callback or a
# library's own primitive, may run code that the trace does not show.
_PLAIN = {
    operation.name
    for module in (primitives, jax.lax, jax.lax.linalg, jax.random)
    for operation in vars(module).values()
    if isinstance(operation, Primitive)
} | {
    *("broadcast_to", "empty", "geqp3", "geqrf", "iota_2x32_shape", "platform_index"),
    *("random_clone", "random_gamma_grad", "random_poisson", "random_unwrap", "random_wrap"),
}

_INSTALLED, _OURS = str(Path(jax.__file__).parents[1]), str(Path(__file__).parents[2])


class Trace(NamedTuple):
    """A function as it was traced, with the values that it read then.

    Attributes:
        digest: equal for two traces only if they are known to compute the same.
        outline: a digest of its operations without their constants, the same in every process.
        constants: the numbers and arrays that are built into it.
        content: a digest of their values at the time.
        token: under which JAX keeps the traces of its inner functions.
    """

    function: Callable[..., object]
    digest: str
    outline: str
    constants: list[np.ndarray]
    content: str
    token: str

    def is_intact(self) -> bool:
        """Return whether its arrays are unchanged. A program may share their memory."""
        return _content(self.constants) == self.content

    def scope(self) -> contextlib.AbstractContextManager[object]:
        """A context in which tracing the function again gives this trace, and no older one."""
        return trace_scope(self.token)


@contextlib.contextmanager
def fresh_traces() -> Iterator[str]:
    """Trace afresh, where JAX would reuse its last trace of any function that it has seen.

    What has been traced inside the outermost such context is reused.
    """
    token = trace_scope.value or uuid.uuid4().hex
    with trace_scope(token):
        yield token


def trace(function: Callable[..., object], *args: object) -> Trace:
    leaves, tree = jax.tree.flatten(args)
    with fresh_traces() as token:
        program, shapes = jax.make_jaxpr(
            lambda leaves: function(*jax.tree.unflatten(tree, leaves)), return_shape=True
        )(leaves)
    outline, constants = _outline(program), constants_of(program)
    # The printed program leaves out the values of its arrays.
    content, digest = _content(constants), uuid.uuid4().hex
    if _is_plain(program) and not _has_users_rule(program):
        text = f"{program}{outline}{content}{jax.tree.structure(shapes)}"
        digest = hashlib.sha256(text.encode()).hexdigest()
    return Trace(function, digest, outline, constants, content, token)


def constants_of(program: ClosedJaxpr) -> list[np.ndarray]:
    return [as_numpy(value) for part in _programs(program) for value in _constants(part)]


def _is_plain(program: ClosedJaxpr) -> bool:
    steps = (step for part in _programs(program) for step in part.eqns)
    return all(step.primitive.name in _PLAIN or _is_printed_whole(step) for step in steps)


def _composite(step: JaxprEqn) -> tuple[str, dict[str, object]]:
    """Return the module and the options of an operation that JAX 0.12 keeps as an object."""
    operation = step.params.get("_prim")
    return type(operation).__module__, getattr(operation, "params", {})


def _is_printed_whole(step: JaxprEqn) -> bool:
    module, options = _composite(step)
    # A root's equation is not printed, but in our own fits the search for it has the same terms.
    if _source(options.get("solve_jaxpr")).startswith(_OURS):
        return True
    return module.startswith("jax._src.numpy.") and not any(map(callable, options.values()))


def _source(program: object) -> str:
    info = getattr(getattr(program, "jaxpr", program), "debug_info", None)
    return getattr(info, "func_filename", None) or ""


def _has_users_rule(program: ClosedJaxpr) -> bool:
    """Tell a custom derivative outside the libraries. No trace shows it, and it may be edited."""
    steps = (step for part in _programs(program) for step in part.eqns)
    sources = (_source(s.params.get("call_jaxpr")) for s in steps if "custom_" in s.primitive.name)
    return any(source and not source.startswith((_INSTALLED, _OURS)) for source in sources)


def ignores_first_input(program: ClosedJaxpr) -> bool:
    """Tell whether its results are known to be the same whatever that input is."""
    reached = {id(program.jaxpr.invars[0])}
    for step in program.eqns:
        if any(id(atom) in reached for atom in step.invars):
            reached |= set(map(id, step.outvars))
    return _is_plain(program) and not any(id(atom) in reached for atom in program.jaxpr.outvars)


def _content(constants: list[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for constant in constants:
        digest.update(constant.tobytes())
    return digest.hexdigest()


def as_numpy(values: object) -> np.ndarray:
    if isinstance(values, jax.Array) and jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
        values = jax.random.key_data(values)
    return np.asarray(values)


def _programs(program: object) -> Iterator[ClosedJaxpr]:
    """The program, and then those of its loops, branches and calls."""
    if isinstance(program, tuple | list):
        for part in program:
            yield from _programs(part)
    elif hasattr(program, "eqns"):
        yield program  # type: ignore[misc]
        for equation in program.eqns:
            search = _composite(equation)[1].get("solve_jaxpr")
            yield from _programs([*equation.params.values(), search])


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


def _constants(program: ClosedJaxpr) -> Iterator[object]:
    yield from getattr(program, "consts", None) or ()
    inputs = [atom for equation in program.eqns for atom in equation.invars]
    for atom in (*inputs, *getattr(program, "jaxpr", program).outvars):
        if isinstance(atom, Literal):
            yield atom.val
