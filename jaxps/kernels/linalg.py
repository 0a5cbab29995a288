"""Small dense algebra that stays cheap under `vmap` and tolerates lost rank."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxps.kernels.arrays import fori_loop, namespace, on_host, with_derivative

_Tree = TypeVar("_Tree")


def dot(a: Any, b: Any) -> Array:
    """Multiply matrices at full precision; a GPU's default, TF32, would spoil a Hessian."""
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def own_sums(columns: Array, weights: Array) -> Array:
    """Return Σ w x, (..., k), for (k, n) columns that no other item of a batch shares.

    As a small matrix product, XLA would add one number at a time.
    """
    if on_host(columns, weights) or weights.size // weights.shape[-1] > 8 or len(columns.T) > 2**13:
        return dot(weights, columns.T)  # JAX 0.10 gets some longer sums of products wrong.
    return (weights[..., None, :] * columns).sum(-1)


def by_precision(dtype: DTypeLike, double: float, single: float) -> float:
    """Choose the constant that suits the floating-point type."""
    return double if np.dtype(dtype).itemsize == 8 else single


def float_type(*arrays: ArrayLike | None) -> DTypeLike:
    """Return the type to compute in: the widest float among the arrays, and at least float32."""
    dtype = jnp.result_type(float, *(a for a in arrays if a is not None))
    return jnp.promote_types(dtype, jnp.float32)


def safe_divide(top: ArrayLike, bottom: ArrayLike) -> Array:
    """Return top / bottom, or 0 where bottom is not positive, with a finite gradient there too."""
    xp = namespace(top, bottom)
    positive = xp.asarray(bottom) > 0
    return xp.where(positive, top / xp.where(positive, bottom, 1), 0)


def weighted_mean(values: Array, weights: Array) -> Array:
    return dot(values, weights) / weights.sum()


def _stored_jvp(primals: tuple[_Tree], tangents: tuple[_Tree]) -> tuple[_Tree, _Tree]:
    return stored(*primals), tangents[0]


@with_derivative(_stored_jvp)
def stored(values: _Tree) -> _Tree:
    """Return the same arrays, computed once and written to memory.

    XLA otherwise repeats a computation inside each of its uses. That is slow for a long one, and
    fused multiply-adds can change the last bit and so break a tie. A loop that never runs prevents
    it; `lax.optimization_barrier` does not on a CPU.
    """
    if on_host(values):
        return values
    never = jax.tree.leaves(values)[0].ravel()[0].astype(jnp.float32) > jnp.inf

    def flip(state: tuple[Array, _Tree]) -> tuple[Array, _Tree]:
        return ~state[0], jax.tree.map(lambda a: ~a if a.dtype == bool else -a, state[1])

    return lax.while_loop(lambda state: state[0], flip, (never, values))[1]


def by_cluster(influence: Array, cluster: Array | None) -> Array:
    """Sum (m, n) influences within clusters. Their cross-product is then the covariance."""
    return influence if cluster is None else sum_at(influence, cluster, influence.shape[-1])


def sum_at(values: Array, bins: Array, size: int) -> Array:
    """Return the (..., size) sums of (..., n) values, each of which goes into its own bin."""
    shape = (*values.shape[:-1], size)
    if not on_host(values, bins):
        return jnp.zeros(shape, values.dtype).at[..., bins].add(values)
    rows = values.reshape(-1, values.shape[-1])
    return namespace(bins).stack([np.bincount(bins, row, size) for row in rows]).reshape(shape)


def running_sum(values: Array, reverse: bool = False) -> Array:
    """Return the cumulative sums along the last axis, or those from its end."""
    if on_host(values):
        return values[..., ::-1].cumsum(-1)[..., ::-1] if reverse else values.cumsum(-1)
    return lax.cumsum(values, values.ndim - 1, reverse)


def _least_pivot(gram: Array, floor: float) -> Array:
    return floor + by_precision(gram.dtype, 1e-11, 1e-5) * gram.diagonal().mean()


def invert(gram: Array, floor: float = 0.0, leniency: Array | int = 1) -> Array:
    """Invert a positive semi-definite (k, k) matrix by sweeping.

    A column is aliased if its pivot is below `floor` or is lost in rounding. It gets a zero row
    and column in the inverse. The columns must be of comparable scale. A `leniency` above 1
    lowers that bound by its factor.
    """
    if on_host(gram):
        root = inverse_root(gram, floor, leniency)
        return root.T @ root
    least, index = _least_pivot(gram, floor) / leniency, jnp.arange(len(gram))

    def sweep(j: Array, matrix: Array) -> Array:
        here = index == j
        row = matrix[j]
        scale = jnp.where(row[j] > least, 1 / jnp.maximum(row[j], least), 0)
        row = jnp.where(here, -1, row)
        return jnp.where(here | here[:, None], 0, matrix) - jnp.outer(row * scale, row)

    return -lax.fori_loop(0, len(gram), sweep, gram)


def inverse_root(gram: Array, floor: float = 0.0, leniency: Array | int = 1) -> Array:
    """Return the lower-triangular T with T gram T' = I. An aliased column gets a zero row."""
    xp, least = namespace(gram), _least_pivot(gram, floor) / leniency
    index = xp.arange(len(gram))

    def add_row(j: Array, root: Array) -> Array:
        known = dot(root, gram[j])
        pivot = gram[j, j] - dot(known, known)
        row = ((index == j) - dot(known, root)) / xp.sqrt(xp.where(pivot > least, pivot, xp.inf))
        if xp is jnp:
            return root.at[j].set(row)
        root[j] = row
        return root

    return fori_loop(0, len(gram), add_row, xp.zeros_like(gram))


def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    gram, rhs = primals
    inverse = solve(gram, jnp.eye(gram.shape[0], dtype=gram.dtype))
    solution = dot(inverse, rhs)
    return solution, dot(inverse, tangents[1] - dot(tangents[0], solution))


@with_derivative(_solve_jvp)
def solve(gram: Array, rhs: Array) -> Array:
    """Return gram⁻¹ rhs with zeros for aliased columns, differentiable to any order."""
    return dot(invert(gram), rhs)


def orthonormalizer(vectors: Array) -> Array:
    """Return the lower-triangular T for which the rows of T @ vectors are orthonormal.

    This is modified Gram-Schmidt on (k, m) rows. One that repeats earlier ones gets a zero row.
    """
    xp, size = namespace(vectors), len(vectors)
    least = by_precision(vectors.dtype, 1e-18, 1e-10) * (vectors * vectors).sum(1)
    index = xp.arange(size)

    def reduce(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, transform = state
        inner = dot(rows, rows[j])
        square = xp.where(inner[j] > least[j], inner[j], xp.inf)
        removed = xp.where(index > j, inner / square, 0)[:, None]
        scale = xp.where(index == j, 1 / xp.sqrt(square), 1)[:, None]
        return rows - removed * rows[j], scale * transform - removed * transform[j]

    start = (vectors, xp.eye(size, dtype=vectors.dtype))
    return fori_loop(0, size, reduce, start, unroll=size <= 2)[1]
