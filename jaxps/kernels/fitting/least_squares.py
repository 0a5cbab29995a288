"""Weighted least squares, with implicit derivatives."""

from typing import NamedTuple

import jax
from jax import Array

from jaxps.kernels.arrays import namespace, no_tangents, with_derivative
from jaxps.kernels.fitting.design import DesignMatrix, gram, sum_over_rows
from jaxps.kernels.linalg import dot, invert, safe_divide, solve

_Arguments = tuple[DesignMatrix, Array, Array]


class LeastSquares(NamedTuple):
    """The (k,) coefficients, with Σ w x x' and its inverse, which have no derivatives."""

    coef: Array
    gram: Array
    inverse: Array

    @property
    def aliased(self) -> Array:
        """The mask of the columns that repeat earlier ones, and so got a coefficient of zero."""
        return self.inverse.diagonal(axis1=-2, axis2=-1) == 0


def _cross_products(design: DesignMatrix, weights: Array, y: Array) -> tuple[Array, Array]:
    return gram(design, weights), dot(design.columns * y, weights)


def _regress_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[LeastSquares, LeastSquares]:
    design, y, weights = primals
    matrix, moments = sum_over_rows(_cross_products, design, weights, y)
    inverse = solve(matrix, namespace(matrix).eye(len(matrix), dtype=matrix.dtype))
    fit = LeastSquares(dot(inverse, moments), *jax.lax.stop_gradient((matrix, inverse)))

    def gradient(columns: Array, y: Array, weights: Array) -> Array:
        return dot(columns, weights * (y - dot(fit.coef, columns)))

    _, pull = jax.jvp(gradient, (design.columns, y, weights), (tangents[0].columns, *tangents[1:]))
    return fit, no_tangents(fit)._replace(coef=dot(inverse, pull))


@with_derivative(_regress_jvp)
def regress(design: DesignMatrix, y: Array, weights: Array) -> LeastSquares:
    """Solve Σ w (y − x'β) x = 0."""
    matrix, moments = sum_over_rows(_cross_products, design, weights, y)
    inverse = invert(matrix)
    return LeastSquares(dot(inverse, moments), matrix, inverse)


def zero_aliased(design: DesignMatrix, fit: LeastSquares, coef: Array) -> Array:
    """Among fits as good as (..., k) `coef`, pick the one with zero on each aliased column of x.

    Such fits agree on the weighted rows and differ elsewhere; this is the one that R and Stata
    predict with.
    """
    identity = namespace(coef).eye(design.width, dtype=coef.dtype)
    # Column j of `null` changes no fitted value, and changes coefficient j.
    null = (identity - dot(fit.inverse, fit.gram)) * fit.aliased
    unit = safe_divide(design.transform, design.transform.diagonal())
    effect = dot(unit.T, null) * fit.aliased[:, None]
    excess = dot(coef, unit) * fit.aliased
    return coef - dot(null, solve(dot(effect.T, effect), dot(excess, effect).T)).T
