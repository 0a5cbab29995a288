"""Implicit derivatives at a minimum, for a gradient that JAX can differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.linalg import by_precision, dot, safe_divide, solve

_Function = Callable[[Array], Array]
_COLUMNS_TOGETHER = 32


def inverse_times(hessian: _Function, vector: Array, dense: bool) -> tuple[Array, Array]:
    """Return H⁻¹ vector for a linear map H, and whether H is positive definite.

    Args:
        dense: form the matrix, which serves parameters in any units. Otherwise use conjugate
            gradients, which see only the directions that the vector leads to.
    """
    if not dense:
        tolerance = by_precision(vector.dtype, 1e-10, 1e-5)

        def solved(hessian: _Function, vector: Array) -> Array:
            return jax.scipy.sparse.linalg.cg(hessian, vector, tol=tolerance)[0]

        # JAX 0.10 cannot transpose `cg` itself, whose start is tied to the vector.
        found = lax.custom_linear_solve(hessian, vector, solved, symmetric=True)
        left = jnp.linalg.norm(hessian(found) - vector)
        return found, (left <= 100 * tolerance * jnp.linalg.norm(vector)) & (found @ vector >= 0)
    identity = jnp.eye(len(vector), dtype=vector.dtype)
    if len(vector) <= _COLUMNS_TOGETHER:
        matrix = jax.vmap(hessian)(identity)
    else:
        matrix = lax.map(hessian, identity, batch_size=_COLUMNS_TOGETHER)
    scales = lax.stop_gradient(safe_divide(1, jnp.sqrt(abs(matrix.diagonal()))))
    inverse = solve(matrix * scales * scales[:, None], identity)
    return scales * dot(inverse, scales * vector), (inverse.diagonal() > 0).all()


def implicit(
    gradient: _Function, start: Array, search: Callable[[Array], tuple[Array, Any]], dense: bool
) -> tuple[Array, Any]:
    """Return search(start): a zero of the gradient, and any other floats.

    The zero gets the derivatives of the equation, to any order. The search is not differentiated.
    """
    return lax.custom_root(
        gradient,
        start,
        lambda _, start: search(start),
        lambda hessian, vector: inverse_times(hessian, vector, dense)[0],
        has_aux=True,
    )
