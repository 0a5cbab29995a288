"""L-BFGS for wide or long designs, where a Hessian costs more than the passes that it saves."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.fitting.design import Design, sum_over_rows, weighted_sum
from jaxps.kernels.fitting.links import Link
from jaxps.kernels.fitting.newton import overshot
from jaxps.kernels.linalg import by_precision, dot

_MAX_STEPS = 100


class _State(NamedTuple):
    position: Array
    step: Array
    slope: Array
    size: Array
    memory: Any
    steps: Array
    converged: Array


def lbfgs(
    link: Link, design: Design, d: Array, weights: Array, start: Array, root: Array
) -> tuple[Array, Array, Array]:
    """Climb the likelihood from `start`; return the coefficients, the steps and convergence.

    Args:
        root: (k, k) with root' root near the inverse of the mean Hessian. The search runs in the
            coordinates that it whitens, where the first step is already close to Newton's.
    """
    import optax  # Slow to import, and narrow designs never need it.

    directions = optax.scale_by_lbfgs(memory_size=8)
    scale = 1 / weights.sum()
    tolerance = by_precision(weights.dtype, 1e-10, 2e-5)

    def coef_at(position: Array) -> Array:
        return start + dot(position, root)

    def likelihood_gradient(coef: Array, part: Design, w: Array, d: Array) -> Array:
        return weighted_sum(part, w * link.derivatives(dot(coef, part.columns), d)[0])

    def advance(state: _State) -> _State:
        trial = state.position + state.step
        total = partial(likelihood_gradient, coef_at(trial))
        gradient = scale * dot(root, sum_over_rows(total, design, weights, d))
        with jax.default_matmul_precision("highest"):
            descent, memory = directions.update(-gradient, state.memory, trial)
        step = -jnp.asarray(descent)
        size = jnp.linalg.norm(gradient)
        # The step is expected to shrink the gradient as the last one did, which saves a pass.
        done = size * size <= tolerance * jnp.maximum(state.size, size)
        onward = _State(trial, step, dot(gradient, step), size, memory, state.steps + 1, done)
        back = state._replace(step=state.step / 2, slope=state.slope / 2, steps=state.steps + 1)
        retreat = overshot(gradient, state.step, state.slope)
        return jax.tree.map(lambda a, b: jnp.where(retreat, a, b), back, onward)

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.steps < _MAX_STEPS) & jnp.isfinite(state.slope)

    origin = jnp.zeros_like(start)
    zero, memory = origin[0], directions.init(origin)
    first = _State(origin, origin, zero, zero, memory, jnp.int32(0), jnp.bool(False))
    last = lax.while_loop(unfinished, advance, first)
    coef = coef_at(last.position + last.step)
    return jnp.where(jnp.isfinite(coef).all(), coef, start), last.steps, last.converged
