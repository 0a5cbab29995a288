"""Shape checks and conversions at the public edge of the kernels."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxps.errors import InputError
from jaxps.kernels.arrays import namespace
from jaxps.kernels.linalg import float_type


def check_shape(name: str, array: Array, shape: tuple[int | None, ...], expected: str) -> None:
    if array.shape == shape:
        return
    import chex  # Slow to import, so a `Sample` of the right shapes does without it.

    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise InputError(f"{name} has shape {array.shape}, but must be {expected}.") from None


def row_vectors(rows: int | None = None, **vectors: ArrayLike | None) -> list[Array]:
    """The vectors in one floating-point type, checked for one length. None stands for ones."""
    given = {name: jnp.asarray(v) for name, v in vectors.items() if v is not None}
    dtype = float_type(*given.values())
    for name, vector in given.items():
        check_shape(name, vector, (rows,), f"({'n' if rows is None else rows},), one value a row")
        rows = vector.shape[0]
    return [given[n].astype(dtype) if n in given else jnp.ones(rows, dtype) for n in vectors]


def regression_inputs(
    x: ArrayLike, response: ArrayLike, weights: ArrayLike | None
) -> tuple[Array, Array, Array]:
    x, response = jnp.asarray(x), jnp.asarray(response)
    check_shape("x", x, (None, None), "(n, k), with the intercept as a column")
    dtype = float_type(x, response, None if weights is None else jnp.asarray(weights))
    response, weights = row_vectors(x.shape[0], response=response.astype(dtype), weights=weights)
    return x.astype(dtype), response, weights


def valid_rows(weights: Array, *arrays: Array | None) -> Array:
    """Whether everything is finite and no weight is negative."""
    xp = namespace(weights, arrays)
    valid = ((weights >= 0) & xp.isfinite(weights)).all()
    for array in arrays:
        if array is not None:
            valid &= xp.isfinite(array).all()
    return valid


def where_valid(valid: Array, values: Array) -> Array:
    # A product, so that the derivatives are NaN too.
    return values * jnp.where(valid, 1, jnp.nan).astype(values.dtype)


def are_uneven(weights: Array) -> Array:
    """Tell whether the positive weights differ."""
    return ((weights > 0) & (weights != weights.max())).any()
