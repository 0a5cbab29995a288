"""Refits under other weights in float32, as far as a small fraction of a standard error.

The coordinates are those in which the whole sample's mean Hessian is the identity. There one
standard error is about 1/√n in every direction, however the columns are scaled or correlated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.fitting.design import Design, column_products, unpack
from jaxps.kernels.fitting.links import Link
from jaxps.kernels.linalg import dot, invert

# The shortest step that float32 can tell from rounding.
RESOLUTION = 3e-7
_MAX_PASSES = 12
# A draw with less curvature than this in some direction has lost the rows that determine it.
_FLAT = 1e-3


class Expansion(NamedTuple):
    """The objective about the whole sample's fit, in float32.

    A draw's sums are taken as changes from the whole sample's. Their terms then cancel as they
    come, where rows sorted by arm would build up totals that round the answer away.

    Attributes:
        columns: (k, n) in the coordinates of the whole sample's Hessian.
        eta, shares, slope: (n,) the index at the fit, weights that add up to 1, and the slope in η.
        table: (n, k + k(k+1)/2) each row's part in the gradient and in the Hessian.
        gradient, hessian: (k,) and (k, k) the whole sample's.
        bend: (k, k, k) the Hessian's own derivative.
    """

    columns: Array
    eta: Array
    shares: Array
    slope: Array
    table: Array
    gradient: Array
    hessian: Array
    bend: Array


class Move(NamedTuple):
    """A (k,) step from the whole sample's fit, and what was known when it was chosen.

    Attributes:
        gradient: (k,) where the step set out.
        inverse: (k, k) near the inverse Hessian where it ends.
    """

    step: Array
    gradient: Array
    inverse: Array


class _State(NamedTuple):
    position: Array
    move: Move
    passes: Array


def expand(
    link: Link,
    design: Design,
    d: Array,
    shares: Array,
    coef: Array,
    root: Array,
    gradient: Array,
    hessian: Array,
) -> Expansion:
    """About `coef`, given the mean derivatives there and the (k, k) `root` that whitens them."""
    turned = (dot(root, design.columns), dot(root, gradient), dot(dot(root, hessian), root.T))
    columns, gradient, hessian, d, shares, index = (
        a.astype(jnp.float32) for a in (*turned, d, shares, dot(coef, design.columns))
    )
    (slope, curvature), (_, change) = jax.jvp(
        lambda eta: link.derivatives(eta, d), (index,), (jnp.ones_like(index),)
    )
    products = column_products(columns)
    table = jnp.vstack([columns * slope, products * curvature]).T
    bend = unpack(dot(products, (columns * (shares * change)).T), len(columns))
    return Expansion(columns, index, shares, slope, table, gradient, hessian, bend)


def first_move(about: Expansion, excess: Array) -> Move:
    """A step of Chebyshev's third-order method. The rows' derivatives are known: no link is run.

    Args:
        excess: (n,) the draw's shares minus the whole sample's.
    """
    width, changes = len(about.gradient), dot(excess, about.table)
    gradient = about.gradient + changes[:width]
    inverse, _ = invert(about.hessian + unpack(changes[width:], width), _FLAT)
    step = dot(inverse, gradient)
    turn = dot(inverse, dot(about.bend, step)) / 2
    correction = dot(turn, step)
    # The series is trusted only while its terms fall.
    trusted = dot(correction, correction) < dot(step, step) / 4
    shrink = jnp.eye(width, dtype=step.dtype) - jnp.where(trusted, turn, 0)
    return Move(dot(shrink, step), gradient, dot(dot(shrink, inverse), shrink.T))


def settle(
    link: Link, about: Expansion, d: Array, excess: Array, first: Move, tolerance: Array
) -> tuple[Array, Array]:
    """Go on from the first move by BFGS; return the whole (k,) step, and whether it is the top.

    Nothing guards the steps. A draw that is separated or far from quadratic ends unconverged.
    """
    d = d.astype(jnp.float32)

    def advance(state: _State) -> _State:
        step, before, inverse = state.move
        position = state.position + step
        slope, _ = link.derivatives(about.eta + dot(position, about.columns), d)
        changes = (about.shares + excess) * slope - about.shares * about.slope
        gradient = about.gradient + dot(about.columns, changes)
        fall = before - gradient
        curve, turned = dot(step, fall), dot(inverse, fall)
        half = jnp.outer(step, (1 + dot(fall, turned) / curve) / 2 * step - turned) / curve
        # The first move is long: the curvature along it says less than `inverse` already does.
        inverse = jnp.where((curve > 0) & (state.passes > 0), inverse + half + half.T, inverse)
        return _State(position, Move(dot(inverse, gradient), gradient, inverse), state.passes + 1)

    def size(move: Move) -> Array:
        # The step misses a direction that was left out as flat; the gradient misses a weak one.
        return jnp.sqrt(jnp.maximum(move.step**2, move.gradient**2).sum())

    def unfinished(state: _State) -> Array:
        return (size(state.move) > tolerance) & (state.passes < _MAX_PASSES)

    start = _State(jnp.zeros_like(first.step), first, jnp.int32(0))
    last = lax.while_loop(unfinished, advance, start)
    return last.position + last.move.step, size(last.move) <= tolerance
