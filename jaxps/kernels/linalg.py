"""Small dense algebra that stays cheap under `vmap` and tolerates lost rank."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product at full precision; a GPU's default, TF32, would spoil a Hessian."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def by_precision(dtype: DTypeLike, double: float, single: float) -> float:
    """The constant that suits the floating-point type."""
    return double if jnp.finfo(dtype).bits == 64 else single


def float_type(*arrays: ArrayLike | None) -> DTypeLike:
    """The type to compute in: the widest float among the arrays, and at least float32."""
    dtype = jnp.result_type(float, *(a for a in arrays if a is not None))
    return jnp.promote_types(dtype, jnp.float32)


def safe_divide(top: ArrayLike, bottom: ArrayLike) -> Array:
    """top / bottom, and 0 where bottom is not positive, with a finite gradient there too."""
    positive = jnp.asarray(bottom) > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), 0)


def weighted_mean(values: Array, weights: Array) -> Array:
    return dot(values, weights) / weights.sum()


@jax.custom_jvp
def stored(values: Any) -> Any:
    """The same arrays, computed once and written to memory.

    XLA otherwise repeats a computation inside each of its uses. That is slow for a long one, and
    fused multiply-adds can change the last bit and so break a tie. A loop that never runs prevents
    it; `lax.optimization_barrier` does not on a CPU.
    """
    never = jax.tree.leaves(values)[0].ravel()[0].astype(jnp.float32) > jnp.inf

    def flip(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return ~state[0], jax.tree.map(lambda a: ~a if a.dtype == bool else -a, state[1])

    return lax.while_loop(lambda state: state[0], flip, (never, values))[1]


@stored.defjvp
def _stored_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return stored(*primals), tangents[0]


def by_cluster(influence: Array, cluster: Array | None) -> Array:
    """(m, n) influences summed within clusters, whose cross-product is the covariance."""
    if cluster is None:
        return influence
    return jnp.zeros_like(influence).at[:, cluster].add(influence)


def invert(gram: Array, floor: float = 0.0) -> tuple[Array, Array]:
    """Invert a positive semi-definite matrix by sweeping, leaving out aliased columns.

    Args:
        gram: (k, k), from columns of comparable scale.
        floor: pivots below this count as zero, as do those lost in rounding.

    Returns:
        The (k, k) inverse, with zero rows and columns for the aliased, and their (k,) mask.
    """
    size = gram.shape[0]
    least = floor + by_precision(gram.dtype, 1e-11, 1e-5) * jnp.diagonal(gram).mean()
    index = jnp.arange(size)

    def sweep(j: Array, matrix: Array) -> Array:
        here = index == j
        row = matrix[j]
        scale = jnp.where(row[j] > least, 1 / jnp.maximum(row[j], least), 0)
        row = jnp.where(here, -1, row)
        return jnp.where(here | here[:, None], 0, matrix) - jnp.outer(row * scale, row)

    inverse = -lax.fori_loop(0, size, sweep, gram)
    return inverse, jnp.diagonal(inverse) == 0


@jax.custom_jvp
def solve(gram: Array, rhs: Array) -> Array:
    """gram⁻¹ rhs with zeros for aliased columns, differentiable to any order."""
    return dot(invert(gram)[0], rhs)


@solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    gram, rhs = primals
    inverse = solve(gram, jnp.eye(gram.shape[0], dtype=gram.dtype))
    solution = dot(inverse, rhs)
    return solution, dot(inverse, tangents[1] - dot(tangents[0], solution))


def inverse_root(matrix: Array) -> Array:
    """The lower-triangular T with T @ matrix @ T' = I, for a positive definite (k, k) matrix."""
    size = matrix.shape[0]
    index = jnp.arange(size)

    def eliminate(j: Array, both: Array) -> Array:
        pivot = both[j, j]
        ratio = jnp.where(index > j, both[:, j] / pivot, 0)[:, None]
        return jnp.where(index == j, lax.rsqrt(pivot), 1)[:, None] * both - ratio * both[j]

    start = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size, eliminate, start)[:, size:]


def orthonormalizer(vectors: Array) -> Array:
    """The lower-triangular T for which the rows of T @ vectors are orthonormal.

    Modified Gram-Schmidt on (k, m) rows. A row that repeats earlier ones gets a zero row of T.
    """
    size = vectors.shape[0]
    least = by_precision(vectors.dtype, 1e-18, 1e-10) * (vectors * vectors).sum(1)
    index = jnp.arange(size)

    def reduce(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, transform = state
        inner = dot(rows, rows[j])
        independent = inner[j] > least[j]
        square = jnp.where(independent, inner[j], jnp.inf)
        removed = jnp.where(index > j, inner / square, 0)[:, None]
        scale = jnp.where(index == j, lax.rsqrt(square), 1)[:, None]
        return rows - removed * rows[j], scale * transform - removed * transform[j]

    start = (vectors, jnp.eye(size, dtype=vectors.dtype))
    return lax.fori_loop(0, size, reduce, start, unroll=size <= 2)[1]
