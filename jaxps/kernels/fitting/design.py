"""A design matrix in the form that makes many weighted fits on it cheap."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.kernels.linalg import dot, orthonormalizer

# The table of column products is kept while it has at most this many entries.
_TABLE_ENTRIES = 2**23
# Wider designs get no table and are fitted by L-BFGS; `python -m bench crossovers` measures why.
NEWTON_WIDTH = 32
_BLOCK_ROWS = 4096

_Sums = TypeVar("_Sums")


class Design(NamedTuple):
    """Whitened columns, so that Hessians are well conditioned whatever the units.

    Attributes:
        columns: (k, n), equal to transform @ x.T. A redundant column is all zeros.
        transform: (k, k) lower triangular. Coefficients on x are coef @ transform.
        products: (n, k(k+1)/2) column products, which turn the Hessians of a whole batch of draws
            into one matrix product. None for a single fit, or where they would be too large.
        rows: (n, k) the transposed columns, kept with the products for faster gradients.
        joint: the products of the columns and some responses together; see `tabulate_jointly`.
    """

    columns: Array
    transform: Array
    products: Array | None = None
    rows: Array | None = None
    joint: Array | None = None

    @property
    def width(self) -> int:
        return self.columns.shape[0]


def whiten(x: Array, weights: Array, *, keep_ties: bool = False) -> Design:
    """Rotate the (n, k) design to unit weighted second moments. Fitted values do not change."""
    scaled = lax.stop_gradient(x * jnp.sqrt(weights / weights.sum())[:, None])
    if x.shape[1] > 8:
        scaled = jnp.linalg.qr(scaled, mode="r")
    transform = orthonormalizer(scaled.T)
    narrow = x.shape[1] <= 4
    columns = combine(transform, x.T) if keep_ties or narrow else dot(transform, x.T)
    return Design(columns, transform)


def tabulate(design: Design) -> Design:
    """Add the table of column products where it pays, for a design that many fits will share."""
    width, rows = design.columns.shape
    if design.products is not None or width > NEWTON_WIDTH:
        return design
    if rows * width * (width + 1) // 2 > _TABLE_ENTRIES:
        return design
    return design._replace(products=column_products(design.columns).T, rows=design.columns.T)


def tabulate_jointly(design: Design, responses: Array) -> Design:
    """Add the table that gives a draw's whole regression on (m, n) responses in one product."""
    together = Design(jnp.vstack([design.columns, responses]), design.transform)
    return design._replace(joint=tabulate(together).products)


def combine(coef: Array, columns: Array) -> Array:
    """coef @ columns, summed in one order for every row, so equal rows give bit-equal results."""
    width = columns.shape[0]

    def term(j: Array | int) -> Array:
        return coef[..., j, None] * columns[j]

    return lax.fori_loop(1, width, lambda j, total: total + term(j), term(0), unroll=width <= 12)


def weighted_sum(design: Design, weights: Array) -> Array:
    """Σ w x, (k,)."""
    return dot(design.columns, weights) if design.rows is None else dot(weights, design.rows)


def gram(design: Design, weights: Array) -> Array:
    """Σ w x x', (k, k)."""
    width = design.width
    if design.products is not None:
        return unpack(dot(weights, design.products), width)
    if width <= 3:
        return unpack(dot(column_products(design.columns), weights), width)
    return dot(design.columns * weights, design.columns.T)


def unpack(upper: Array, width: int) -> Array:
    """The symmetric (k, k, ...) array from its upper triangle, in the order of the products."""
    position = np.zeros((width, width), np.int32)
    position[np.triu_indices(width)] = np.arange(upper.shape[0])
    return upper[np.maximum(position, position.T)]


def sum_over_rows(
    total: Callable[..., _Sums], design: Design, weights: Array, *rest: Array
) -> _Sums:
    """total(design, weights, *rest), a sum over rows, in blocks that stay in cache."""
    if design.products is not None:
        return total(design, weights, *rest)

    def part(weights: Array, columns: Array, *rest: Array) -> _Sums:
        return total(design._replace(columns=columns), weights, *rest)

    return sum_in_blocks(part, _BLOCK_ROWS, weights, design.columns, *rest)


def sum_in_blocks(total: Callable[..., _Sums], least: int, weights: Array, *rest: Array) -> _Sums:
    """total(weights, *rest), a weighted sum over the last axis, at least `least` rows at a time."""
    rows = weights.shape[0]
    if rows <= least:
        return total(weights, *rest)
    # Bounding the number of blocks keeps the loop short on a GPU.
    size = max(least, -(-rows // 1024))

    def block(number: Array) -> _Sums:
        # The last block slides back to fit, and the rows that it repeats get no weight.
        first = jnp.minimum(number * size, rows - size)
        w, *others = (
            lax.dynamic_slice_in_dim(a, first, size, a.ndim - 1) for a in (weights, *rest)
        )
        fresh = first + jnp.arange(size) >= number * size
        return total(jnp.where(fresh, w, 0), *others)

    return jax.tree.map(lambda parts: parts.sum(0), lax.map(block, jnp.arange(-(-rows // size))))


def column_products(columns: Array) -> Array:
    """(k(k+1)/2, n) each pair of (k, n) columns multiplied, in the order of an upper triangle."""
    return jnp.concatenate([columns[j] * columns[j:] for j in range(columns.shape[0])])
