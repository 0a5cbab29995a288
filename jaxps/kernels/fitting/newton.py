"""Safeguarded Newton iterations for a concave objective on a whitened design."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxps.kernels.arrays import namespace, while_loop
from jaxps.kernels.fitting.design import DesignMatrix, gram, sum_over_rows, weighted_sum
from jaxps.kernels.fitting.links import Link
from jaxps.kernels.linalg import by_precision, dot, invert

MAX_STEPS = 200
# Added to the Hessian in proportion to the gradient: it bounds steps in flat regions, and
# vanishes fast enough to keep the convergence quadratic.
_DAMPING = 0.003
# One far value squeezes the rest of its whitened column, whose coefficient may then be in the
# millions and whose curvature is slight. So beyond coefficients of this length the damping fades,
# and the least curvature that counts fades with it, as far as rounding allows.
_LONG = 30
_FAR = 1000


class Optimum(NamedTuple):
    """Where the iterations stopped.

    Attributes:
        coef: (k,) or (m, k), on the whitened columns.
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
    link: Link, design: DesignMatrix, response: Array, weights: Array, coef: Array
) -> tuple[Array, Array]:
    """Return the gradient Σ w slope x and the Hessian Σ w curvature x x', in flat coefficients."""

    def total(part: DesignMatrix, w: Array, response: Array) -> tuple[Array, Array]:
        slope, curvature = link.derivatives(part.predictor(coef), response)
        return weighted_sum(part.columns, w * slope).ravel(), gram(part, w * curvature)

    return sum_over_rows(total, design, weights, response)


def overshot(gradient: Array, step: Array, slope: Array) -> Array:
    """Tell whether a step that set out uphill at `slope` ended well past the top.

    The likelihood is concave, so its slope tells this without the logarithms of its value.
    """
    return (gradient * step).sum() < -0.6 * slope


def newton(
    mean_derivatives: Callable[[Array], tuple[Array, Array]],
    start: Array,
    basis: Array | None = None,
    *,
    solved: Array | bool = False,
    first: tuple[Array, Array] | None = None,
    refit: bool = False,
    most: int = MAX_STEPS,
) -> Optimum:
    """Maximise a concave mean over rows from `start`, by steps of (H + damping)⁻¹ gradient.

    Args:
        mean_derivatives: coefficients -> its flat gradient and its negative Hessian.
        basis: (k, k) orthonormal or zero rows that span the submodel to fit; None for the whole.
        solved: `start` is known to be the maximum, so take no step.
        first: a step from `start` to try first, and the objective's slope along it.
        refit: `start` is a nearby fit.
        most: the steps after which it gives up.
    """
    xp, dtype, shape, start = namespace(start), start.dtype, start.shape, start.ravel()
    # The error left after a step of this size is of the order of its square. For one of many
    # submodels, or of many draws in a simulation, 1e-9 is enough.
    tolerance = by_precision(dtype, 3e-6 if first is None and basis is None else 3e-5, 1e-3)
    identity = xp.eye(len(start), dtype=dtype)

    def advance(state: _State) -> _State:
        trial = state.coef + state.step
        gradient, hessian = mean_derivatives(trial.reshape(shape))
        reduced = gradient
        if basis is not None:
            reduced, hessian = dot(basis, gradient), dot(dot(basis, hessian), basis.T)
        size = xp.linalg.norm(trial)
        fading = xp.clip(size / _LONG, 1, by_precision(dtype, 3000, 10))
        damped = hessian + _DAMPING * xp.linalg.norm(reduced) / fading * identity
        inverse = invert(damped, by_precision(dtype, 1e-13, 1e-8), fading)
        step = dot(inverse, reduced) if basis is None else dot(dot(inverse, reduced), basis)
        length = xp.linalg.norm(step)
        step = step / xp.maximum(1, length / (4 + size))
        # A step within the tolerance is never undone: its slopes are only rounding.
        back = overshot(gradient, state.step, state.slope) & (length >= tolerance)
        slope = xp.where(back, state.slope / 2, dot(gradient, step))
        if refit:
            # An objective still this steep so far out is unbounded, and would delay its batch.
            # A mean log-likelihood never is: it cannot exceed a nearby fit's by 1.
            gone = trial - start
            slope = xp.where((dot(gone, gone) > _FAR**2) & (dot(gradient, gone) > 1), xp.inf, slope)
        return _State(
            xp.where(back, state.coef, trial),
            xp.where(back, state.step / 2, step),
            slope,
            state.steps + 1,
            ~back & (length < tolerance),
            (inverse.diagonal() != 0).sum(dtype=xp.int32),
        )

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.steps < most) & xp.isfinite(state.slope)

    step, slope = first or (xp.zeros_like(start), xp.zeros((), dtype))
    state = _State(start, step, slope, xp.int32(0), xp.asarray(solved), xp.int32(len(start)))
    last = while_loop(unfinished, advance, state)
    return Optimum((last.coef + last.step).reshape(shape), last.steps, last.converged, last.rank)
