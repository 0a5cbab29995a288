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

    Attributes:
        columns: (k, n) in the coordinates of the whole sample's Hessian.
        eta, pull: (n,) the index at the fit, and the slope there times the row's share of weight.
        gradient: (k,) columns @ pull, summed before rounding. It is zero at a maximum.
        table: (n, k + k(k+1)/2) each row's part in the gradient and in the Hessian.
        bend: (k, k, k) the Hessian's own derivative.
    """

    columns: Array
    eta: Array
    pull: Array
    gradient: Array
    table: Array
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
    link: Link, design: Design, d: Array, shares: Array, coef: Array, root: Array, gradient: Array
) -> Expansion:
    """About `coef`, given the mean gradient there and the (k, k) `root` that whitens the Hessian.

    Args:
        shares: (n,) row weights that add up to 1.
    """
    exact = (dot(root, design.columns), dot(coef, design.columns), dot(root, gradient), d, shares)
    columns, eta, gradient, d, shares = (a.astype(jnp.float32) for a in exact)
    (slope, curvature), (_, change) = jax.jvp(
        lambda eta: link.derivatives(eta, d), (eta,), (jnp.ones_like(eta),)
    )
    products = column_products(columns)
    table = jnp.vstack([columns * slope, products * curvature]).T
    bend = unpack(dot(products, (columns * (shares * change)).T), design.width)
    return Expansion(columns, eta, shares * slope, gradient, table, bend)


def first_move(about: Expansion, shares: Array) -> Move:
    """A step of Chebyshev's third-order method. The rows' derivatives are known: no link is run."""
    width, totals = len(about.gradient), dot(shares, about.table)
    gradient = totals[:width]
    inverse, _ = invert(unpack(totals[width:], width), _FLAT)
    step = dot(inverse, gradient)
    turn = dot(inverse, dot(about.bend, step)) / 2
    correction = dot(turn, step)
    # The series is trusted only while its terms fall.
    trusted = dot(correction, correction) < dot(step, step) / 4
    shrink = jnp.eye(width, dtype=step.dtype) - jnp.where(trusted, turn, 0)
    return Move(dot(shrink, step), gradient, dot(dot(shrink, inverse), shrink.T))


def settle(
    link: Link, about: Expansion, d: Array, shares: Array, first: Move, tolerance: Array
) -> tuple[Array, Array]:
    """Go on from the first move by BFGS; return the whole (k,) step, and whether it is the top.

    Nothing guards the steps. A draw that is separated or far from quadratic ends unconverged.
    """
    d = d.astype(jnp.float32)

    def advance(state: _State) -> _State:
        step, before, inverse = state.move
        position = state.position + step
        slope, _ = link.derivatives(about.eta + dot(position, about.columns), d)
        # As a change from the whole sample's, the terms cancel as they come. Rows sorted by arm
        # would otherwise build up totals that round the answer away.
        gradient = about.gradient + dot(about.columns, shares * slope - about.pull)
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
        return (state.passes == 0) | (size(state.move) > tolerance) & (state.passes < _MAX_PASSES)

    start = _State(jnp.zeros_like(first.step), first, jnp.int32(0))
    last = lax.while_loop(unfinished, advance, start)
    return last.position + last.move.step, size(last.move) <= tolerance
