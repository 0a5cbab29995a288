"""The logit with the penalty of Firth (1993): half the log-determinant of the information."""

from collections.abc import Callable

import jax
from jax import Array

from jaxps.kernels.arrays import for_each, namespace, no_tangents, with_derivative
from jaxps.kernels.fitting.design import DesignMatrix, gram, sum_over_rows
from jaxps.kernels.fitting.likelihood import inverse_within
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.newton import Optimum, newton
from jaxps.kernels.linalg import dot, solve

_Arguments = tuple[DesignMatrix, Array, Array, Array, Array | Optimum | None]


def _gram(design: DesignMatrix, weights: Array) -> Array:
    return sum_over_rows(gram, design, weights)


def _fitted(
    design: DesignMatrix, informing: Array, coef: Array
) -> tuple[Array, Array, Array, Array]:
    """Return p, p(1 − p), the inverse information, and the leverage of one copy of each row."""
    q, p = LINKS["logit"].scores(dot(coef, design.columns))
    inverse = inverse_within(_gram(design, informing * p * q), None)
    return p, p * q, inverse, p * q * (design.columns * dot(inverse, design.columns)).sum(0)


def adjusted_response(design: DesignMatrix, d: Array, informing: Array, coef: Array) -> Array:
    """Return d + leverage · (1/2 − p), whose ordinary logit equation is Firth's."""
    p, _, _, leverage = _fitted(design, informing, coef)
    return d + leverage * (0.5 - p)


def _gradient(
    design: DesignMatrix, d: Array, weights: Array, informing: Array, coef: Array
) -> Array:
    p = LINKS["logit"].scores(dot(coef, design.columns))[1]
    return dot(design.columns, weights * (adjusted_response(design, d, informing, coef) - p))


def _approximate_hessian(design: DesignMatrix, weights: Array, coef: Array) -> Array:
    """Hold the leverages fixed, which is cheap, always positive, and exact if saturated."""
    _, variance, _, leverage = _fitted(design, weights, coef)
    return _gram(design, weights * variance * (1 + leverage))


def penalized_hessian(design: DesignMatrix, weights: Array, coef: Array) -> Array:
    p, variance, inverse, leverage = _fitted(design, weights, coef)
    skew = weights * variance * (1 - 2 * p)
    changes = for_each(lambda x: dot(inverse, _gram(design, skew * x)), design.columns, False)
    crossed = dot(changes.reshape(len(coef), -1), changes.T.reshape(-1, len(coef)))
    return _gram(design, weights * (variance - leverage * (0.5 - 3 * variance))) + crossed / 2


def _maximize_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Optimum, Optimum]:
    design, d, weights, informing, _ = primals
    solution = maximize_penalized(*primals)

    def gradient(columns: Array, weights: Array, informing: Array) -> Array:
        varied = DesignMatrix(columns, design.transform)
        return _gradient(varied, d, weights, informing, solution.coef)

    moving = (tangents[0].columns, tangents[2], tangents[3])
    _, pull = jax.jvp(gradient, (design.columns, weights, informing), moving)
    moved = solve(penalized_hessian(design, weights, solution.coef), pull)
    return solution, no_tangents(solution)._replace(coef=moved)


@with_derivative(_maximize_jvp)
def maximize_penalized(
    design: DesignMatrix, d: Array, weights: Array, informing: Array, start: Array | Optimum | None
) -> Optimum:
    """Solve Σ w (d − p + leverage · (1/2 − p)) x = 0 on a whitened design.

    Args:
        informing: the same numbers as `weights`, as they enter the information. A sandwich takes
            each row's term as given, and so differentiates in `weights` alone.
        start: a nearby fit's coefficients, for one of many draws; or the solution itself.
    """
    if isinstance(start, Optimum):
        return start
    total = weights.sum()

    def solve_with(hessian: Callable[[DesignMatrix, Array, Array], Array], start: Array) -> Optimum:
        def mean_derivatives(coef: Array) -> tuple[Array, Array]:
            gradient = _gradient(design, d, weights, weights, coef)
            return gradient / total, hessian(design, weights, coef) / total

        return newton(mean_derivatives, start)

    if start is not None:
        return solve_with(_approximate_hessian, start)
    # The objective is concave only near its top, and the exact Hessian costs k approximate ones.
    zeros = namespace(design, weights).zeros(design.width, weights.dtype)
    return solve_with(penalized_hessian, solve_with(_approximate_hessian, zeros).coef)
