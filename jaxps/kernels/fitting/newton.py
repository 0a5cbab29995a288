"""Safeguarded Newton iterations for a concave objective on a whitened design."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.fitting.design import Design, gram, sum_over_rows, weighted_sum
from jaxps.kernels.fitting.links import Link
from jaxps.kernels.linalg import by_precision, dot, invert

_MAX_STEPS = 200
# Added to the Hessian in proportion to the gradient: it bounds steps in flat regions, and
# vanishes fast enough to keep the convergence quadratic.
_DAMPING = 0.003
_FAR = 1000


class Solution(NamedTuple):
    """Where the iterations stopped.

    Attributes:
        coef: (k,) on the whitened columns.
        steps: passes over the data.
        converged: the fitted probabilities stopped moving.
        rank: directions in which the likelihood is still curved. Below the design's rank, some
            rows are predicted perfectly: their probabilities are right, the coefficients are not.
    """

    coef: Array
    steps: Array
    converged: Array
    rank: Array


class _State(NamedTuple):
    coef: Array
    step: Array
    slope: Array
    steps: Array
    converged: Array
    rank: Array


def derivatives(
    link: Link, design: Design, d: Array, weights: Array, coef: Array
) -> tuple[Array, Array]:
    """The log-likelihood's (k,) gradient and (k, k) negative Hessian."""

    def total(part: Design, w: Array, d: Array) -> tuple[Array, Array]:
        slope, curvature = link.derivatives(dot(coef, part.columns), d)
        return weighted_sum(part, w * slope), gram(part, w * curvature)

    return sum_over_rows(total, design, weights, d)


def overshot(gradient: Array, step: Array, slope: Array) -> Array:
    """Whether a step that set out uphill at `slope` ended well past the top.

    The likelihood is concave, so its slope tells this without the logarithms of its value.
    """
    return dot(gradient, step) < -0.6 * slope


def newton(
    link: Link,
    design: Design,
    d: Array,
    weights: Array,
    start: Array,
    basis: Array | None = None,
    *,
    solved: Array | bool = False,
    first: tuple[Array, Array] | None = None,
    refit: bool = False,
) -> Solution:
    """Maximise the link's objective from `start`. The options are those of `climb`."""
    scale = 1 / weights.sum()

    def mean_derivatives(coef: Array) -> tuple[Array, Array]:
        gradient, hessian = derivatives(link, design, d, weights, coef)
        return scale * gradient, scale * hessian

    return climb(mean_derivatives, start, basis, solved=solved, first=first, refit=refit)


def climb(
    mean_derivatives: Callable[[Array], tuple[Array, Array]],
    start: Array,
    basis: Array | None = None,
    *,
    solved: Array | bool = False,
    first: tuple[Array, Array] | None = None,
    refit: bool = False,
) -> Solution:
    """Maximise a concave mean over rows from `start`.

    Args:
        mean_derivatives: coefficients -> its (k,) gradient and (k, k) negative Hessian.
        basis: (k, k) orthonormal or zero rows that span the submodel to fit; None for the whole.
        solved: `start` is known to be the maximum, so take no step.
        first: a step from `start` to try first, and the objective's slope along it.
        refit: one of many draws, for which an error of 1e-9 is enough.
    """
    dtype = start.dtype
    # The error left after a step of this size is of the order of its square.
    tolerance = by_precision(dtype, 3e-5 if refit else 3e-6, 1e-3)
    identity = jnp.eye(len(start), dtype=dtype)

    def advance(state: _State) -> _State:
        trial = state.coef + state.step
        gradient, hessian = mean_derivatives(trial)
        reduced = gradient
        if basis is not None:
            reduced, hessian = dot(basis, gradient), dot(dot(basis, hessian), basis.T)
        damped = hessian + _DAMPING * jnp.linalg.norm(reduced) * identity
        inverse, flat = invert(damped, by_precision(dtype, 1e-13, 1e-8))
        step = dot(inverse, reduced) if basis is None else dot(dot(inverse, reduced), basis)
        length = jnp.linalg.norm(step)
        step = step / jnp.maximum(1, length / (4 + jnp.linalg.norm(trial)))
        # A step within the tolerance is never undone: its slopes are only rounding.
        back = overshot(gradient, state.step, state.slope) & (length >= tolerance)
        slope = jnp.where(back, state.slope / 2, dot(gradient, step))
        if refit:
            # Still this steep so far out, the objective has no top, and would hold its batch up.
            # A likelihood never is: it cannot gain 1 on a nearby fit.
            gone = trial - start
            slope = jnp.where(
                (dot(gone, gone) > _FAR**2) & (dot(gradient, gone) > 1), jnp.inf, slope
            )
        return _State(
            jnp.where(back, state.coef, trial),
            jnp.where(back, state.step / 2, step),
            slope,
            state.steps + 1,
            ~back & (length < tolerance),
            (~flat).sum(dtype=jnp.int32),
        )

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.steps < _MAX_STEPS) & jnp.isfinite(state.slope)

    step, slope = first or (jnp.zeros_like(start), jnp.zeros((), dtype))
    state = _State(start, step, slope, jnp.int32(0), jnp.asarray(solved), jnp.int32(len(start)))
    state = lax.while_loop(unfinished, advance, state)
    return Solution(state.coef + state.step, state.steps, state.converged, state.rank)
