"""BFGS from the identity, for a concave objective in coordinates that a nearby Hessian whitens."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxps.kernels.arrays import namespace, while_loop
from jaxps.kernels.fitting.newton import overshot
from jaxps.kernels.linalg import dot

# Every update is kept as two vectors, so the cost is linear in the number of coefficients.
MAX_PASSES = 40


class Search(NamedTuple):
    """The state of a search, whose answer is `position + step`.

    Attributes:
        gradient: at `position`.
        steps, turns: (passes, p). The inverse Hessian is I + steps' turns + turns' steps.
        size: of the step or of the gradient, whichever says that the top is farther.
        error: about how far the answer is from the top.
    """

    position: Array
    step: Array
    gradient: Array
    steps: Array
    turns: Array
    size: Array
    error: Array
    passes: Array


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

    def advance(state: Search) -> Search:
        trial = state.position + state.step
        gradient = gradient_at(trial)
        fall = state.gradient - gradient
        both = xp.stack([fall, gradient])
        turned, step = (
            both
            + dot(dot(both, state.steps.T), state.turns)
            + dot(dot(both, state.turns.T), state.steps)
        )
        curve = dot(state.step, fall)
        inverse = xp.where(curve > 0, 1 / curve, 0)
        turn = inverse * ((1 + inverse * dot(fall, turned)) / 2 * state.step - turned)
        step += state.step * dot(turn, gradient) + turn * dot(state.step, gradient)
        # Where rows are separated, the steps stay long while the fitted values settle.
        steepness = xp.linalg.norm(gradient)
        size = xp.clip(xp.linalg.norm(step), steepness, 4 * steepness)
        # The step is expected to gain about what the last one did, which saves a pass.
        error = size * xp.where(size < state.size / 2, xp.maximum(2 * size / state.size, 0.2), 1)
        back = overshot(gradient, state.step, dot(state.gradient, state.step))
        moves = ~back & (state.error > tolerance)
        slot = ((xp.arange(MAX_PASSES) == state.passes) & moves)[:, None]
        onward = (trial, step, gradient, size, error)
        halved = xp.where(state.error > tolerance, state.step / 2, state.step)
        still = (state.position, halved, state.gradient, state.size, state.error)
        position, step, gradient, size, error = jax.tree.map(
            lambda a, b: xp.where(moves, a, b), onward, still
        )
        steps, turns = xp.where(slot, state.step, state.steps), xp.where(slot, turn, state.turns)
        return Search(position, step, gradient, steps, turns, size, error, state.passes + 1)

    def going(state: Search) -> Array:
        return going_on(state.error > tolerance, state.passes) & (state.passes < MAX_PASSES)

    zero, memory = xp.zeros_like(start), xp.zeros((MAX_PASSES, len(start)), start.dtype)
    size, error = (xp.asarray(value, start.dtype) for value in (0, xp.inf))
    first = Search(start, zero, zero, memory, memory, size, error, xp.int32(0))
    return while_loop(going, advance, first)
