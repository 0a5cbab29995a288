"""A design matrix in the form that makes many weighted fits on it cheap."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.kernels.arrays import for_each, fori_loop, namespace, on_host, stop_gradient
from jaxps.kernels.linalg import dot, orthonormalizer, safe_divide

# The table of column products is kept while it has at most this many entries.
_TABLE_ENTRIES = 2**23
# Wider designs get no table and are fitted by BFGS; `python -m bench crossovers` measures why.
NEWTON_WIDTH = 32
_BLOCK_ROWS = 4096

_Sums = TypeVar("_Sums")


class DesignMatrix(NamedTuple):
    """Whitened columns, so that Hessians are well conditioned whatever the units.

    Attributes:
        columns: (k, n), equal to transform @ x.T. A redundant column is all zeros, and so are
            those that pad the width, which come first.
        transform: (k, k) lower triangular. Coefficients on x are coef @ transform.
        products: (n, k(k+1)/2) column products, which turn the Hessians of a whole batch of draws
            into one matrix product. None for a single fit, or where they would be too large.
        room: in NumPy, a wider array whose last rows are `columns`, and whose others are zero.
        offset: (n,) a known part of the linear predictor.
        penalty: (2, k) each column's lasso and ridge penalties. Such a design is only
            standardised, like any whose `transform` is empty.
    """

    columns: Array
    transform: Array
    products: Array | None = None
    room: Array | None = None
    offset: Array | None = None
    penalty: Array | None = None

    @property
    def is_whitened(self) -> bool:
        return self.transform.size > 0

    @property
    def width(self) -> int:
        return self.columns.shape[0]

    @property
    def rank(self) -> Array:
        return (self.transform.diagonal() != 0).sum()

    @property
    def padding(self) -> Array:
        """The number of columns that only pad the width."""
        return (self.transform.diagonal() != 0).argmax()

    def predictor(self, coef: Array) -> Array:
        index = dot(coef, self.columns)
        return index if self.offset is None else self.offset + index


def whiten(x: Array, weights: Array, *, keep_ties: bool = False) -> DesignMatrix:
    """Rotate the (n, k) design to unit weighted second moments. Fitted values do not change."""
    xp = namespace(x, weights)
    scaled = stop_gradient(x * xp.sqrt(weights / weights.sum())[:, None])
    if x.shape[1] > 8:
        scaled = xp.linalg.qr(scaled, mode="r")
    return rotated(x, orthonormalizer(scaled.T), keep_ties)


def rotated(x: Array, transform: Array, keep_ties: bool) -> DesignMatrix:
    narrow = x.shape[1] <= 4
    columns = combine(transform, x.T) if keep_ties or narrow else dot(transform, x.T)
    return DesignMatrix(columns, transform)


def standardize(x: Array, weights: Array) -> tuple[DesignMatrix, Array]:
    """Give the columns a variance of 1 and, if there is an intercept, a mean of 0.

    Constant columns become ones or zeros, and the mask of the ones is returned too. The means and
    the scales have no derivatives.
    """
    xp, shares = namespace(x, weights), stop_gradient(weights / weights.sum())
    # Taken from one row, so that a constant column has no variance at all.
    first = stop_gradient(x[(weights > 0).argmax()])
    means = first + stop_gradient(dot(shares, x - first))
    variances = stop_gradient(dot(shares, (x - means) ** 2))
    constant = variances == 0
    intercept = constant & (first != 0)
    scales = safe_divide(1, xp.sqrt(variances))
    columns = (x - means * intercept.any()).T * scales[:, None] + intercept[:, None]
    return DesignMatrix(columns, xp.zeros((0, 0), x.dtype)), intercept


def with_columns(design: DesignMatrix, columns: Array) -> DesignMatrix:
    """Append (j, n) columns as they are, without whitening them."""
    xp, added = namespace(design, columns), np.arange(design.width + len(columns)) >= design.width
    transform = xp.where(np.diag(added), 1, xp.pad(design.transform, (0, len(columns))))
    return DesignMatrix(xp.vstack([design.columns, columns]), transform)


def tabulate(design: DesignMatrix) -> DesignMatrix:
    """Add the table of column products where it pays, for a design that many fits will share."""
    width, rows = design.columns.shape
    if design.products is not None or width > NEWTON_WIDTH or not design.is_whitened:
        return design
    if rows * width * (width + 1) // 2 > _TABLE_ENTRIES:
        return design
    return DesignMatrix(design.columns, design.transform, column_products(design.columns).T)


def combine(coef: Array, columns: Array) -> Array:
    """Return coef @ columns, summed in one order for every row, so that equal rows stay equal."""
    width = columns.shape[0]

    def term(j: Array | int) -> Array:
        return coef[..., j, None] * columns[j]

    return fori_loop(1, width, lambda j, total: total + term(j), term(0), unroll=width <= 12)


def weighted_sum(columns: Array, weights: Array) -> Array:
    """Return Σ w x, (..., k), for (k, n) columns and (..., n) weights."""
    # In this order a batch of weights is the left operand, which XLA need not transpose.
    return dot(weights, columns.T)


def gram(design: DesignMatrix, weights: Array) -> Array:
    """Return Σ w x x', (k, k). For (m, m, n) weights, return the (mk, mk) matrix of such blocks."""
    width = design.width
    if weights.ndim == 3:
        size, flat = len(weights), weights.reshape(-1, weights.shape[-1])
        blocks = for_each(lambda w: gram(design, w), flat).reshape(size, size, width, width)
        return blocks.transpose(0, 2, 1, 3).reshape(size * width, size * width)
    if design.products is not None:
        return unpack(dot(weights, design.products), width)
    if on_host(design, weights):
        if weights.min() >= 0:
            # NumPy forms only half of a matrix's product with itself.
            scaled = design.columns * np.sqrt(weights)
            return scaled @ scaled.T
    elif width <= 3:
        return unpack(dot(column_products(design.columns), weights), width)
    return dot(design.columns * weights, design.columns.T)


def unpack(upper: Array, width: int) -> Array:
    """Return the symmetric (k, k, ...) array whose upper triangle is given row by row."""
    position = np.zeros((width, width), np.int32)
    position[np.triu_indices(width)] = np.arange(upper.shape[0])
    return upper[np.maximum(position, position.T)]


def sum_over_rows(
    total: Callable[..., _Sums], design: DesignMatrix, weights: Array, *rest: Array
) -> _Sums:
    """Compute total(design, weights, *rest), a sum over rows, in blocks that stay in cache."""
    if design.products is not None:
        return total(design, weights, *rest)

    def part(weights: Array, columns: Array, offset: Array | None, *rest: Array) -> _Sums:
        return total(design._replace(columns=columns, offset=offset), weights, *rest)

    return sum_in_blocks(part, _BLOCK_ROWS, weights, design.columns, design.offset, *rest)


def sum_in_blocks(
    total: Callable[..., _Sums], least: int, weights: Array, *rest: Array | None
) -> _Sums:
    """Compute total(weights, *rest), a weighted sum over the last axis, in blocks of rows."""
    rows = weights.shape[-1]
    if rows < 2 * least:
        return total(weights, *rest)
    if on_host(weights, rest):
        parts = (
            total(*(a if a is None else a[..., first : first + least] for a in (weights, *rest)))
            for first in range(0, rows, least)
        )
        return functools.reduce(functools.partial(jax.tree.map, np.add), parts)
    # Bounding the number of blocks keeps the loop short on a GPU.
    size = max(least, -(-rows // 1024))

    def block(number: Array) -> _Sums:
        # The last block slides back to fit, and the rows that it repeats get no weight.
        first = jnp.minimum(number * size, rows - size)
        w, *others = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, first, size, a.ndim - 1), (weights, *rest)
        )
        fresh = first + jnp.arange(size) >= number * size
        return total(jnp.where(fresh, w, 0), *others)

    return jax.tree.map(lambda parts: parts.sum(0), lax.map(block, jnp.arange(-(-rows // size))))


def column_products(columns: Array) -> Array:
    """Multiply each pair of (k, n) columns, in the order of an upper triangle."""
    products = [columns[j] * columns[j:] for j in range(columns.shape[0])]
    return namespace(columns).concatenate(products)
