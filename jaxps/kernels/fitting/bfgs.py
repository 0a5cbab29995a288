"""BFGS from the identity, for a concave objective in coordinates that a nearby Hessian whitens."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxps.kernels.arrays import namespace, while_loop
from jaxps.kernels.fitting.newton import overshot
from jaxps.kernels.linalg import dot

MAX_PASSES = 40
# With more coefficients, each update is kept as its two vectors, at a cost that is linear in them.
_DENSE = 64


class Search(NamedTuple):
    """The state of a search, whose answer is `position + step`.

    Attributes:
        gradient: at `position`.
        memory: the inverse Hessian less the identity, (p, p); or its updates, (2, passes, p).
        size: of the step or of the gradient, whichever says that the top is farther.
        error: about how far the answer is from the top.
    """

    position: Array
    step: Array
    gradient: Array
    memory: Array
    size: Array
    error: Array
    passes: Array


def _inverse_times(memory: Array, vector: Array) -> Array:
    if memory.ndim == 2:
        return vector + (memory * vector).sum(1)
    return vector + dot(dot(memory, vector)[::-1].ravel(), memory.reshape(-1, len(vector)))


def _updated(memory: Array, slot: Array, step: Array, turn: Array) -> Array:
    """Add step turn' + turn step'."""
    if memory.ndim == 2:
        return memory + step[:, None] * turn + turn[:, None] * step
    xp = namespace(memory)
    return xp.where(
        (xp.arange(MAX_PASSES) == slot)[:, None], xp.stack([step, turn])[:, None], memory
    )


def _size(vector: Array) -> Array:
    """Bound the part along any one fixed direction of a vector with entries of these sizes.

    That is the length in few dimensions, and in many a few typical entries or the largest.
    """
    xp = namespace(vector)
    dimensions = xp.maximum((vector > 0).sum(dtype=vector.dtype), 1)
    return xp.maximum(
        vector.max(), xp.sqrt((vector * vector).sum() * xp.minimum(1, 9 / dimensions))
    )


def bfgs(
    gradient_at: Callable[[Array], Array],
    start: Array,
    tolerance: Array | float,
    going_on: Callable[[Array, Array], Array] = lambda unfinished, passes: unfinished,
) -> Search:
    """Climb from `start` until the error is within the tolerance, or for `MAX_PASSES`.

    Args:
        going_on: (whether this search is unfinished, the passes so far) -> whether to take another
            pass. A batch can so decide together. A finished search stands still in any case.
    """
    xp = namespace(start)

    def inner(a: Array, b: Array) -> Array:
        return (a * b).sum()

    def advance(state: Search) -> Search:
        trial = state.position + state.step
        gradient = gradient_at(trial)
        plain, fall = _inverse_times(state.memory, gradient), state.gradient - gradient
        turned, curve = _inverse_times(state.memory, fall), inner(state.step, fall)
        back = overshot(gradient, state.step, inner(state.gradient, state.step))
        unfinished = state.error > tolerance
        moves = unfinished & ~back
        scale = xp.where(moves & (curve > 0), 1 / curve, 0)
        turn = xp.where(
            moves, scale * ((1 + scale * inner(fall, turned)) / 2 * state.step - turned), 0
        )
        step = plain + state.step * inner(turn, gradient) + turn * inner(state.step, gradient)
        # Where rows are separated, the steps stay long while the fitted values settle.
        size = _size(xp.clip(abs(step), abs(gradient), 4 * abs(gradient).max()))
        # The step is expected to gain about what the last one did, which saves a pass.
        error = size * xp.where(size < state.size / 2, xp.maximum(2 * size / state.size, 0.1), 1)
        halved = xp.where(unfinished, state.step / 2, state.step)
        position, step, gradient, size, error = jax.tree.map(
            lambda onward, still: xp.where(moves, onward, still),
            (trial, step, gradient, size, error),
            (state.position, halved, state.gradient, state.size, state.error),
        )
        memory = _updated(state.memory, state.passes, state.step, turn)
        return Search(position, step, gradient, memory, size, error, state.passes + 1)

    def going(state: Search) -> Array:
        return going_on(state.error > tolerance, state.passes) & (state.passes < MAX_PASSES)

    zero, p = xp.zeros_like(start), len(start)
    memory = xp.zeros((p, p) if p <= _DENSE else (2, MAX_PASSES, p), start.dtype)
    size, error = (xp.asarray(value, start.dtype) for value in (0, xp.inf))
    return while_loop(going, advance, Search(start, zero, zero, memory, size, error, xp.int32(0)))
