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
# Where rows are separated, steps stay this many times the gradient while the fitted values settle.
_FLAT = 4
# A search stops moving at tolerance / _BEYOND, before rounding noise enters its inverse Hessian.
# After _SETTLED passes, when the objective may be flat, it stops at the tolerance itself.
_BEYOND, _SETTLED = 30, 12


class Search(NamedTuple):
    """The state of a search.

    Attributes:
        gradient: at `position`.
        memory: the inverse Hessian less the identity, (p, p); or its updates, (2, passes, p).
        size: of the step or of the gradient, whichever puts the maximum farther away.
        error: about how far the answer is from the maximum.
    """

    position: Array
    step: Array
    gradient: Array
    memory: Array
    size: Array
    error: Array
    passes: Array

    @property
    def answer(self) -> Array:
        """The position plus the last, unchecked step, unless that exceeds `_FLAT` gradients."""
        short = abs(self.step).max() <= _FLAT * abs(self.gradient).max()
        return self.position + namespace(short).where(short, self.step, 0)


def _inverse_times(memory: Array, vector: Array) -> Array:
    if memory.ndim == 2:
        return vector + (memory * vector).sum(1)
    return vector + dot(dot(memory, vector)[::-1].ravel(), memory.reshape(-1, len(vector)))


def _updated(memory: Array, slot: Array, step: Array, turn: Array) -> Array:
    """Add step turn' + turn step'."""
    if memory.ndim == 2:
        return memory + step[:, None] * turn + turn[:, None] * step
    xp = namespace(memory)
    in_slot = (xp.arange(MAX_PASSES) == slot)[:, None]
    return xp.where(in_slot, xp.stack([step, turn])[:, None], memory)


def _size(vector: Array) -> Array:
    """Bound the part along any one fixed direction of a vector with entries of these sizes.

    That is the length in few dimensions, and in many a few typical entries or the largest.
    """
    xp = namespace(vector)
    dimensions = xp.maximum((vector > 0).sum(dtype=vector.dtype), 1)
    largest = vector.max()
    return xp.maximum(largest, xp.sqrt((vector * vector).sum() * xp.minimum(1, 9 / dimensions)))


def bfgs(
    gradient_at: Callable[[Array, Array], Array],
    start: Array,
    tolerance: Array | float,
    going_on: Callable[[Array, Array], Array] = lambda unfinished, passes: unfinished,
) -> Search:
    """Climb from `start` until the error is within the tolerance, or for `MAX_PASSES`.

    Args:
        gradient_at: (a position, the passes so far) -> the gradient. The first is at `start`.
        going_on: (whether this search is unfinished, the passes so far) -> whether to take another
            pass. A batch can so decide together. While it goes on, a finished search improves
            too, which costs nothing.
    """
    xp = namespace(start)

    def inner(a: Array, b: Array) -> Array:
        return (a * b).sum()

    def advance(state: Search) -> Search:
        trial = state.position + state.step
        gradient = gradient_at(trial, state.passes)
        plain, fall = _inverse_times(state.memory, gradient), state.gradient - gradient
        turned, curve = _inverse_times(state.memory, fall), inner(state.step, fall)
        back = overshot(gradient, state.step, inner(state.gradient, state.step))
        useful = state.error > tolerance / xp.where(state.passes < _SETTLED, _BEYOND, 1)
        moves = useful & ~back
        scale = xp.where(moves & (curve > 0), 1 / curve, 0)
        turn = scale * ((1 + scale * inner(fall, turned)) / 2 * state.step - turned)
        turn = xp.where(moves, turn, 0)
        step = plain + state.step * inner(turn, gradient) + turn * inner(state.step, gradient)
        size = _size(xp.clip(abs(step), abs(gradient), _FLAT * abs(gradient).max()))
        # The error is extrapolated from the last rate of convergence, which saves a pass. A long
        # search converges unevenly, so the rate has a floor that rises with the passes.
        gain = xp.where(size < state.size, 2 * size / state.size, 2)
        doubt = xp.clip(xp.maximum(state.passes - 3, 0).astype(size.dtype) ** 2 / 16, 0.1, 3)
        error = size * xp.maximum(gain, doubt)
        halved = xp.where(useful, state.step / 2, state.step)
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
