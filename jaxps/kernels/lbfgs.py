"""L-BFGS for wide designs, where a Hessian costs more than the passes that it saves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.design import Design
from jaxps.kernels.linalg import by_precision, dot
from jaxps.kernels.links import Link
from jaxps.kernels.newton import overshot

_MAX_STEPS = 100


class _State(NamedTuple):
    position: Array
    step: Array
    slope: Array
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
    tolerance = by_precision(weights.dtype, 1e-11, 2e-5)

    def coef_at(position: Array) -> Array:
        return start + dot(position, root)

    def advance(state: _State) -> _State:
        trial = state.position + state.step
        slope, _ = link.derivatives(dot(coef_at(trial), design.columns), d)
        gradient = scale * dot(root, dot(design.columns, weights * slope))
        with jax.default_matmul_precision("highest"):
            descent, memory = directions.update(-gradient, state.memory, trial)
        step = -jnp.asarray(descent)
        done = jnp.linalg.norm(gradient) < tolerance
        onward = _State(trial, step, dot(gradient, step), memory, state.steps + 1, done)
        back = state._replace(step=state.step / 2, slope=state.slope / 2, steps=state.steps + 1)
        retreat = overshot(gradient, state.step, state.slope)
        return jax.tree.map(lambda a, b: jnp.where(retreat, a, b), back, onward)

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.steps < _MAX_STEPS) & jnp.isfinite(state.slope)

    origin = jnp.zeros_like(start)
    first = _State(origin, origin, origin[0], directions.init(origin), jnp.int32(0), jnp.bool(0))
    last = lax.while_loop(unfinished, advance, first)
    coef = coef_at(last.position)
    return jnp.where(jnp.isfinite(coef).all(), coef, start), last.steps, last.converged
