"""Solving any link's estimating equation, with implicit derivatives, and telling separation."""

import jax
import numpy as np
from jax import Array

from jaxps.kernels.arrays import as_array, namespace, no_tangents, stop_gradient, with_derivative
from jaxps.kernels.fitting import design as designs
from jaxps.kernels.fitting.bfgs import MAX_PASSES, bfgs
from jaxps.kernels.fitting.design import DesignMatrix, sum_over_rows, weighted_sum
from jaxps.kernels.fitting.expansion import Start, chebyshev_step
from jaxps.kernels.fitting.links import LINKS, Link
from jaxps.kernels.fitting.newton import MAX_STEPS, Optimum, derivatives, newton
from jaxps.kernels.fitting.quick import maximize_quickly
from jaxps.kernels.linalg import by_precision, dot, inverse_root, invert, solve
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import indicators, pick

# A design with more numbers than this is first fitted on every so-many-th row.
_PILOT_CELLS, _PILOT_STRIDE = 2**21, 13
# A refit that needs more is separated, and will take some twenty.
_BRIEF_STEPS = 5
_Arguments = tuple[DesignMatrix, Array, Array, Start | Optimum | None, Array | None]


def _maximize_jvp(
    link: Link, solver: str, primals: _Arguments, tangents: _Arguments
) -> tuple[Optimum, Optimum]:
    """Move the coefficients by H⁻¹ times the change in the gradient."""
    design, response, weights, _, basis = primals
    solution = maximize(link, solver, *primals)
    coef = solution.coef

    def gradient(design: DesignMatrix, response: Array, weights: Array) -> Array:
        slope = link.derivatives(design.predictor(coef), response)[0]
        return weighted_sum(design.columns, weights * slope)

    _, pull = jax.jvp(gradient, primals[:3], tangents[:3])
    inverse = inverse_within(derivatives(link, design, response, weights, coef)[1], basis)
    moved = dot(inverse, pull.ravel()).reshape(coef.shape)
    return solution, no_tangents(solution)._replace(coef=moved)


@with_derivative(_maximize_jvp, static=(0, 1))
def maximize(
    link: Link,
    solver: str,
    design: DesignMatrix,
    response: Array,
    weights: Array,
    start: Start | Optimum | None,
    basis: Array | None,
) -> Optimum:
    """Solve Σ w slope(x'β, response) x = 0, in the whole model or in the one that `basis` spans.

    A `start` that is an `Optimum` is the solution, which then only gains its derivative. The
    solver "quick" gives up on a hard fit, which is then not converged.
    """
    if isinstance(start, Optimum):
        return start
    if solver == "quick" and start is None:
        return maximize_quickly(link, design, response, weights)
    xp, scale = namespace(design, response, weights), 1 / weights.sum()

    def mean_derivatives(coef: Array) -> tuple[Array, Array]:
        gradient, hessian = derivatives(link, design, response, weights, coef)
        return scale * gradient, scale * hessian

    if start is None:
        classes = response.shape[:-1] if link == LINKS["multinomial"] else ()
        coef, root = xp.zeros((*classes, design.width), weights.dtype), None
        safe = coef
        if xp is np and solver == "auto" and _needs_pilot(design, coef):
            coef, root = _pilot(link, design, response, weights, coef)
        elif solver == "lbfgs" or (solver == "auto" and coef.size > designs.NEWTON_WIDTH):
            root = 2 * xp.eye(coef.size, dtype=weights.dtype)
    else:
        safe, coef, root = start.coef, start.coef, start.root
        if start.table is not None:
            most = _BRIEF_STEPS if solver == "quick" else MAX_STEPS
            first = chebyshev_step(start, weights)
            return newton(mean_derivatives, coef, first=first, refit=True, most=most)
    if root is None:
        return newton(mean_derivatives, coef, basis, refit=start is not None)

    def coef_at(position: Array) -> Array:
        return coef + dot(position, root).reshape(coef.shape)

    def mean_gradient(position: Array, passes: Array) -> Array:
        def total(part: DesignMatrix, w: Array, response: Array) -> Array:
            slope = link.derivatives(part.predictor(coef_at(position)), response)[0]
            return weighted_sum(part.columns, w * slope).ravel()

        return scale * dot(root, sum_over_rows(total, design, weights, response))

    tolerance = by_precision(coef.dtype, 1e-10 if start else 1e-11, 2e-5)
    search = bfgs(mean_gradient, xp.zeros(coef.size, coef.dtype), tolerance)
    near, solved = coef_at(search.answer), search.error <= tolerance
    if start is None:
        # Only a Hessian gives the rank that a public fit reports. Separation also shows as a
        # long search, which is enough for the others.
        solved &= (xp is np) & (search.passes < MAX_PASSES // 2)
    polished = newton(mean_derivatives, xp.where(search.error < 1e-3, near, safe), solved=solved)
    return polished._replace(steps=polished.steps + search.passes)


def _needs_pilot(design: DesignMatrix, coef: Array) -> bool:
    # A Hessian's cost grows with the square of the number of classes.
    return design.columns.size * (coef.size // design.width) ** 2 > _PILOT_CELLS


def _pilot(
    link: Link, design: DesignMatrix, response: Array, weights: Array, zeros: Array
) -> tuple[Array, Array]:
    """Return a start and the root of an inverse Hessian, from a part of the rows."""
    columns, response, weights = (
        as_array(a[..., ::_PILOT_STRIDE].copy()) for a in (design.columns, response, weights)
    )
    part, identity = DesignMatrix(columns, design.transform), as_array(np.eye(zeros.size))

    def mean_derivatives(coef: Array) -> tuple[Array, Array]:
        # A ridge of one row keeps the fit finite where the part lacks a rare category.
        gradient, hessian = derivatives(link, part, response, weights / weights.mean(), coef)
        return (gradient - coef.ravel() / 4) / len(weights), (hessian + identity / 4) / len(weights)

    pilot = newton(mean_derivatives, zeros, refit=True)
    if not pilot.converged:
        return zeros, 2 * identity
    return pilot.coef, inverse_root(mean_derivatives(pilot.coef)[1])


def inverse_within(hessian: Array, basis: Array | None) -> Array:
    """Invert the Hessian of the submodel that `basis` spans, in the whole model's coordinates."""
    if basis is None:
        return solve(hessian, namespace(hessian).eye(len(hessian), dtype=hessian.dtype))
    return dot(basis.T, solve(dot(dot(basis, hessian), basis.T), basis))


def misranked(index: Array, d: Array, weights: Array) -> Array:
    """Count, (arms, arms), the rows of two arms whose index favours the other of the two.

    A pair with none is completely separated: its arms have no covariate values in common.
    """
    xp = namespace(index, d, weights)
    every = xp.pad(xp.atleast_2d(index), ((1, 0), (0, 0)))
    wrong = ~(every < pick(list(every), d)) & (weights > 0)
    counts = weighted_sum(indicators(d, len(every)), wrong.astype(d.dtype))
    return counts + counts.T


def score_status(solution: Optimum, index: Array, d: Array, weights: Array) -> Array:
    """Tell whether the fitted probabilities can be used, as they can under partial separation."""
    xp, coef = namespace(index), solution.coef
    if index.ndim == 1:
        separated = ~((weights > 0) & ((2 * d - 1) * index <= 0)).any()
    else:
        # A third arm can keep the likelihood of two separated ones bounded.
        unbounded = ~solution.converged | (solution.rank < coef.size)
        separated = unbounded & (misranked(*stop_gradient((index, d, weights))) == 0).any()
    return first_failure(
        flag(separated & xp.isfinite(coef).all(), Status.SEPARATED),
        flag(~solution.converged, Status.NOT_CONVERGED),
    )


def separated_rows(design: DesignMatrix | None, other_chance: Array, present: Array) -> Array:
    """Find the rows whose index has no finite maximum, as in a category that one arm lacks.

    They are predicted perfectly, and lie outside the span of the rows that are not. An index
    within that span is finite, unless it is so large that the links have stopped following it.

    Args:
        design: None for scores that were fitted elsewhere. Such rows then show only by lying far
            beyond all others, where that fit gave up.
        other_chance: (n,) each row's fitted chance of the arm that it is not in.
    """
    dtype, certain = other_chance.dtype, present & (other_chance < 1e-4)
    if design is None:
        return certain & ~(certain & (other_chance > 1e-6)).any() & (present & ~certain).any()
    spanned = designs.gram(design, (present & ~certain).astype(dtype) / present.sum(dtype=dtype))
    projection = dot(spanned, invert(spanned, by_precision(dtype, 1e-9, 1e-5)))
    outside = design.columns - dot(projection, design.columns)
    unbounded = (outside * outside).sum(0) > by_precision(dtype, 1e-6, 1e-2)
    return certain & (unbounded | (other_chance < by_precision(dtype, 1e-80, 1e-30)))
