"""The kernel-weighted sums behind every smoother, by the route that suits the kernel.

Each route is staged, donors -> bandwidth -> queries, so that work is shared across a grid of
bandwidths and across blocks of queries. A query may name its own donor, which is then left out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.linalg import by_precision, dot, safe_divide, stored
from jaxps.kernels.smoothing.power_table import build_table, powers, range_sums
from jaxps.kernels.smoothing.sorted_rows import Donors, nearest_distance, take, window

# Two Gaussians of width h/√2, multiplied and summed over a lattice of this spacing, give the
# Gaussian of width h to a relative 2·exp(-π²/(2·0.45²)) = 5e-11.
_SPACING = 0.45
_STENCIL = 32
_SPREAD_ROWS = 4096


class Sums(NamedTuple):
    """With t = x - anchor and K scaled to a peak of 1, for each query:

    Attributes:
        plain: Σ w K tᵃ for a = 0, or for a = 0, 1, 2 in a linear fit.
        with_y: Σ w K y tᵃ for a = 0, or for a = 0, 1.
        offset: the query's own t.
        magnitude: Σ w K t² before any row was subtracted, which sets the rounding error.
        found: whether any donor is within reach.
    """

    plain: Array
    with_y: Array
    offset: Array
    magnitude: Array
    found: Array


Query = Callable[[Array, Array | None], Sums]
Route = Callable[[Array], Query]


def edge_margin(x: Array) -> float:
    """Rows this near the edge of an Epanechnikov window are out: their weight is rounding."""
    return by_precision(x.dtype, 1e-9, 1e-5)


def _reach(kernel: str, x: Array) -> float:
    """In bandwidths, how near the nearest donor must be."""
    if kernel == "gaussian":
        return by_precision(x.dtype, 6.0, 4.0)
    return 1 - edge_margin(x) if kernel == "epanechnikov" else 1.0


def _terms(t: Array, weights: Array, y: Array, linear: bool) -> tuple[Array, Array]:
    return powers(t, weights, 3 if linear else 1), powers(t, weights * y, 2 if linear else 1)


def _leave_out(sums: Sums, donors: Donors, own: Array | None, peak: Array | float = 1.0) -> Sums:
    if own is None:
        return sums
    weights, y = peak * take(donors.weights, own), take(donors.y, own)
    plain, with_y = _terms(sums.offset, weights, y, len(sums.plain) > 1)
    return sums._replace(plain=sums.plain - plain, with_y=sums.with_y - with_y)


def _centre(donors: Donors) -> Array:
    return lax.stop_gradient(safe_divide(dot(donors.weights, donors.x), donors.weights.sum()))


def windowed(kernel: str, donors: Donors, linear: bool) -> Route:
    """Exact sums for the uniform and Epanechnikov kernels, from power sums over a range."""
    extra = 2 if kernel == "epanechnikov" else 0
    table = build_table(donors, (3 if linear else 1) + extra, (2 if linear else 1) + extra)

    def query(bandwidth: Array, at: Array, own: Array | None) -> Sums:
        first, stop = window(donors, at, bandwidth * _reach(kernel, at))
        plain, with_y, anchor = range_sums(table, donors, first, stop)
        offset = at - anchor
        magnitude = plain[2 if linear else 0]
        if extra:
            u, inverse = offset / bandwidth, 1 / bandwidth
            plain, with_y = (
                (1 - u * u) * m[:-2] + inverse * (2 * u * m[1:-1] - inverse * m[2:])
                for m in (plain, with_y)
            )
        found = stop - first > (own is not None)
        return _leave_out(Sums(plain, with_y, offset, magnitude, found), donors, own)

    return lambda bandwidth: lambda at, own: query(bandwidth, at, own)


def dense(kernel: str, donors: Donors, linear: bool) -> Route:
    """Every query against every donor: exact, and fastest for a Gaussian on a small sample."""
    centre = _centre(donors)
    terms = stored(_terms(donors.x - centre, donors.weights, donors.y, linear))
    index = lax.iota(jnp.int32, donors.x.shape[0])

    def query(bandwidth: Array, at: Array, own: Array | None) -> Sums:
        u = (donors.x - at[:, None]) * (1 / bandwidth)[..., None]
        k = jnp.exp(-0.5 * u * u) if kernel == "gaussian" else jnp.maximum(1 - u * u, 0)
        k = k if own is None else jnp.where(index == own[:, None], 0, k)
        plain, with_y = (dot(k, term.T).T for term in terms)
        found = nearest_distance(donors, at, own) <= bandwidth * _reach(kernel, at)
        return Sums(plain, with_y, at - centre, plain[-1], found)

    return lambda bandwidth: lambda at, own: query(bandwidth, at, own)


def lattice_size(widths: float) -> int:
    """The lattice points needed for donors spread over this many bandwidths."""
    return math.ceil(widths / _SPACING) + 2 * _STENCIL + 2


def gridded(donors: Donors, linear: bool, points: int) -> Route:
    """Gaussian sums in linear time: spread the donors on a lattice, then gather at the queries.

    Every term is positive, so the error is relative even in the tails. Donors that span more
    than `points` of the lattice give no fit.
    """
    centre, origin = _centre(donors), lax.stop_gradient(donors.x[0])
    step = jnp.arange(_STENCIL, dtype=donors.x.dtype)
    norm = math.sqrt(_SPACING * math.sqrt(2 / math.pi))
    size = min(_SPREAD_ROWS, donors.x.shape[0])
    padding = (0, -donors.x.shape[0] % size)
    blocks = [jnp.pad(a, padding).reshape(-1, size) for a in (donors.x, donors.weights, donors.y)]
    layout = lax.ScatterDimensionNumbers((1, 2), (), (1,))

    def stencil(x: Array, bandwidth: Array) -> tuple[Array, Array]:
        position = (x - origin) / (_SPACING * bandwidth) + _STENCIL
        first = jnp.clip(jnp.floor(position) - (_STENCIL // 2 - 1), 0, points - _STENCIL)
        u = _SPACING * ((first - position)[:, None] + step)
        return first.astype(jnp.int32), norm * jnp.exp(-u * u)

    def route(bandwidth: Array) -> Query:
        @jax.checkpoint
        def spread(lattices: list[Array], block: list[Array]) -> tuple[list[Array], None]:
            first, bump = stencil(block[0], bandwidth)
            terms = _terms(block[0] - centre, block[1], block[2], linear)
            return [
                lax.scatter_add(lattice, first[:, None], term.T[..., None] * bump[:, None], layout)
                for lattice, term in zip(lattices, terms, strict=True)
            ], None

        empty = [jnp.zeros((n, points), donors.x.dtype) for n in ((3, 2) if linear else (1, 1))]
        lattices, _ = lax.scan(spread, empty, blocks)
        fits = (donors.x[-1] - origin) / (_SPACING * bandwidth) + 2 * _STENCIL < points

        def gather(lattice: Array, first: Array, bump: Array) -> Array:
            return dot(lax.dynamic_slice_in_dim(lattice, first, _STENCIL, 1), bump)

        def query(at: Array, own: Array | None) -> Sums:
            start, bump = stencil(at, bandwidth)
            plain, with_y = (jax.vmap(gather, (None, 0, 0), 1)(a, start, bump) for a in lattices)
            found = fits & (nearest_distance(donors, at, own) <= bandwidth * _reach("gaussian", at))
            sums = Sums(plain, with_y, at - centre, plain[-1], found)
            return _leave_out(sums, donors, own, (bump * bump).sum(1))

        return query

    return route
