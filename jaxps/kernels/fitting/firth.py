"""The logit with the penalty of Firth (1993): half the log-determinant of the information."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.kernels.fitting.design import Design, gram, sum_over_rows
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.newton import Solution, climb
from jaxps.kernels.linalg import dot, solve


def _gram(design: Design, weights: Array) -> Array:
    return sum_over_rows(gram, design, weights)


def _fitted(design: Design, informing: Array, coef: Array) -> tuple[Array, Array, Array, Array]:
    """p, pq, the inverse information, and the leverage of one copy of each row."""
    p, q = LINKS["logit"].score(dot(coef, design.columns))
    inverse = solve(_gram(design, informing * p * q), jnp.eye(design.width, dtype=p.dtype))
    return p, p * q, inverse, p * q * (design.columns * dot(inverse, design.columns)).sum(0)


def _gradient(design: Design, d: Array, weights: Array, informing: Array, coef: Array) -> Array:
    p, _, _, leverage = _fitted(design, informing, coef)
    return dot(design.columns, weights * (d - p + leverage * (0.5 - p)))


def _rough_hessian(design: Design, weights: Array, coef: Array) -> Array:
    """With the leverages held fixed: cheap, always positive, and exact for a saturated model."""
    _, variance, _, leverage = _fitted(design, weights, coef)
    return _gram(design, weights * variance * (1 + leverage))


def _hessian(design: Design, weights: Array, coef: Array) -> Array:
    p, variance, inverse, leverage = _fitted(design, weights, coef)
    skew = weights * variance * (1 - 2 * p)
    changes = lax.map(lambda column: dot(inverse, _gram(design, skew * column)), design.columns)
    crossed = jnp.einsum("aij,bji->ab", changes, changes, precision=lax.Precision.HIGHEST)
    return _gram(design, weights * (variance - leverage * (0.5 - 3 * variance))) + crossed / 2


@jax.custom_jvp
def maximize_penalized(
    design: Design, d: Array, weights: Array, informing: Array, start: Array | None
) -> Solution:
    """Firth's fit on a whitened design.

    Args:
        informing: the same numbers as `weights`, as they enter the information. A sandwich takes
            each row's term as given, and so differentiates in `weights` alone.
        start: a nearby fit's coefficients, for one of many draws.
    """
    total = weights.sum()

    def rough(coef: Array) -> tuple[Array, Array]:
        gradient = _gradient(design, d, weights, weights, coef)
        return gradient / total, _rough_hessian(design, weights, coef) / total

    def exact(coef: Array) -> tuple[Array, Array]:
        gradient = _gradient(design, d, weights, weights, coef)
        return gradient / total, _hessian(design, weights, coef) / total

    if start is not None:
        return climb(rough, start)
    # The objective is concave only near its top, and the exact Hessian costs k rough ones.
    return climb(exact, climb(rough, jnp.zeros(design.width, weights.dtype)).coef)


@maximize_penalized.defjvp
def _maximize_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    design, d, weights, informing, _ = primals
    solution = maximize_penalized(*primals)

    def gradient(columns: Array, weights: Array, informing: Array) -> Array:
        return _gradient(Design(columns, design.transform), d, weights, informing, solution.coef)

    moving = (tangents[0].columns, tangents[2], tangents[3])
    _, pull = jax.jvp(gradient, (design.columns, weights, informing), moving)
    unmoved = jax.tree.map(lambda a: np.zeros(a.shape, jax.dtypes.float0), solution)
    return solution, unmoved._replace(coef=solve(_hessian(design, weights, solution.coef), pull))
