"""One definition for two array libraries.

A kernel that takes its functions from `namespace` runs in NumPy when it is given NumPy arrays, so
work that is done once needs no compiling. Given JAX arrays or tracers, it is ordinary JAX code.
Both kinds are annotated as `Array`.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_NUMPY = (np.ndarray, np.generic)
_Tree = TypeVar("_Tree")
_Rows = TypeVar("_Rows")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def on_host(*trees: object) -> bool:
    """Tell whether the trees hold no JAX array and no tracer."""
    # NumPy's own types are asked about first, since the test for a JAX array is slow.
    leaves = (leaf for leaf in jax.tree_util.tree_leaves(trees) if not isinstance(leaf, _NUMPY))
    return not any(isinstance(leaf, jax.Array) for leaf in leaves)


def as_array(values: ArrayLike) -> Array:
    """Hand a NumPy array to code that serves both libraries."""
    return cast(Array, np.asarray(values))


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    """Return `numpy` or `jax.numpy`, whichever the arrays belong to."""
    return np if on_host(*trees) else jnp


def stop_gradient(tree: _Tree) -> _Tree:
    return tree if on_host(tree) else lax.stop_gradient(tree)


def while_loop(
    going: Callable[[_Tree], ArrayLike], body: Callable[[_Tree], _Tree], state: _Tree
) -> _Tree:
    if not on_host(state):
        return lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def fori_loop(
    first: int, stop: int, body: Callable[[Any, _Tree], _Tree], state: _Tree, unroll: bool = False
) -> _Tree:
    if not on_host(state):
        return lax.fori_loop(first, stop, body, state, unroll=unroll)
    return functools.reduce(lambda state, i: body(i, state), range(first, stop), state)


def for_each(function: Callable[[_Rows], _Tree], rows: _Rows, batched: bool = True) -> _Tree:
    """Stack function(row) over the first axis: by `vmap` if `batched`, and otherwise in a loop."""
    if on_host(rows):
        leaves, structure = jax.tree.flatten(rows)
        found = (function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)
    return jax.vmap(function)(rows) if batched else lax.map(function, rows)


def choose(condition: ArrayLike, yes: Callable[[], _Tree], no: Callable[[], _Tree]) -> _Tree:
    """Return yes() or no(). Only a traced condition computes both."""
    if on_host(condition):
        return yes() if condition else no()
    return jax.tree.map(functools.partial(jnp.where, condition), yes(), no())


def with_derivative(
    rule: Callable[..., Any], static: tuple[int, ...] = ()
) -> Callable[[_Function], _Function]:
    """Give a function a custom JVP rule, which NumPy arrays bypass."""

    def decorate(function: _Function) -> Any:
        traced = jax.custom_jvp(function, nondiff_argnums=static)
        traced.defjvp(rule)
        return functools.wraps(function)(
            lambda *args: (function if on_host(args) else traced)(*args)
        )

    return decorate


def no_tangents(tree: _Tree) -> _Tree:
    """Return the zero tangents of results that have no derivative."""

    def zeros(leaf: Array) -> ArrayLike:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(zeros, tree)
