"""A public regression inside a user's function, refitted in a draw from the whole sample's fit.

Any of its arrays may change with the draw. What does not is shared under `vmap`, so a batch of
draws whitens the design once and walks its rows in blocks.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.backends.anchors import Anchor, unit_of
from jaxps.kernels.arrays import namespace
from jaxps.kernels.fitting.bfgs import bfgs
from jaxps.kernels.fitting.design import DesignMatrix, gram, rotated, sum_over_rows, weighted_sum
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.regression import Arrays, Fit, Kind, penalty_matrix
from jaxps.kernels.linalg import by_precision, dot, inverse_root, invert
from jaxps.kernels.marking import for_cpu

_PASSES = 20
# A draw's Hessian is checked on about so many rows for each column.
_WITNESSES = 16
# A draw with less than this share of the whole sample's curvature in some direction is in doubt.
_FAINT = 5e-3


class Guide(NamedTuple):
    """What the draws take from the whole sample's fit.

    Attributes:
        witnesses: rows picked in proportion to their leverage, so that every direction has some.
        stands_for: the number of rows that each of them stands for.
    """

    anchor: Anchor
    transform: Array
    witnesses: Array
    stands_for: Array


def _penalty(design: DesignMatrix, arrays: Arrays) -> Array | int:
    return 0 if arrays.penalty is None else arrays.weights.sum() * penalty_matrix(design, arrays)


def guided(kind: Kind, arrays: Arrays) -> tuple[Fit, Guide]:
    """Fit the whole sample. If that fails, so does every refit."""
    (fit, design, coef), weights, xp = kind.solve(arrays), arrays.weights, namespace(arrays)
    response = kind.response(arrays.y)
    slope, curvature = LINKS[kind.link].derivatives(design.predictor(coef), response)
    hessian = sum_over_rows(gram, design, weights * curvature) + _penalty(design, arrays)
    root = inverse_root(hessian)[None] * xp.where(fit.status == 0, 1, xp.nan)
    anchor = Anchor(coef, root, unit_of(slope, curvature, response, weights, 1))
    leverages = weights * dot(xp.ones(design.width, coef.dtype), design.columns**2)
    ends, count = leverages.cumsum(), _WITNESSES * design.width
    picks = (xp.arange(count, dtype=coef.dtype) + 0.5) * ends[-1] / count
    rows = xp.searchsorted(ends, picks).clip(0, len(weights) - 1).astype(np.int32)
    return fit, Guide(anchor, design.transform, rows, ends[-1] / count / leverages[rows])


def guided_by_numpy(kind: Kind, arrays: Arrays) -> tuple[Fit, Guide]:
    """Do the same through a callback, which spares a single sample most of its compiling."""
    if arrays.penalty is not None or not for_cpu():
        return guided(kind, arrays)
    k, classes = arrays.x.shape[1], (kind.arms - 1,) * (kind.link == "multinomial")
    real, whole = (partial(jax.ShapeDtypeStruct, dtype=a) for a in (arrays.x.dtype, np.int32))
    size, count = k * math.prod(classes), _WITNESSES * k
    anchor: Any = map(real, [(*classes, k), (1, size, size), (1, 1)])
    guide: Any = real((k, k)), whole((count,)), real((count,))
    shapes = Fit(real((k, *classes)), whole(()), whole(())), Guide(Anchor(*anchor), *guide)  # type: ignore[arg-type]

    def on_host(arrays: Arrays) -> object:
        with np.errstate(all="ignore"):
            found = guided(kind, jax.tree.map(lambda a: np.asarray(a, float), arrays))
        return jax.tree.map(lambda a, shape: np.asarray(a, shape.dtype), found, shapes)

    return jax.pure_callback(on_host, shapes, arrays)


def refitted(kind: Kind, guide: Guide, arrays: Arrays) -> tuple[Fit, Array]:
    """Return a draw's fit, and whether it is in doubt and so needs the safeguarded one."""
    (anchor, transform, rows, stands_for), link = guide, LINKS[kind.link]
    design = rotated(arrays.x, transform, False)._replace(offset=arrays.offset)
    response, bend = kind.response(arrays.y), _penalty(design, arrays)
    design = design._replace(offset=(index := design.predictor(anchor.coef)))
    if kind.link == "identity":
        # So that a small move is not rounded away beside y.
        design, response = design._replace(offset=None), response - index

    def gradient(position: Array, passes: Array) -> Array:
        move = anchor.move(position)

        def total(part: DesignMatrix, w: Array, response: Array) -> Array:
            return weighted_sum(
                part.columns, w * link.derivatives(part.predictor(move), response)[0]
            )

        found = sum_over_rows(total, design, arrays.weights, response)
        return anchor.whiten(
            found if arrays.penalty is None else found - dot(bend, anchor.coef + move)
        )

    tolerance = by_precision(anchor.coef.dtype, 1e-6, 2e-4)
    zeros = jnp.zeros(anchor.coef.size, anchor.coef.dtype)
    search = bfgs(gradient, zeros, tolerance, lambda going, passes: going & (passes < _PASSES))
    move = anchor.move(search.answer)

    # A search cannot see that a column has lost its rows, or that they are now separated.
    offset = None if design.offset is None else design.offset[..., rows]
    few = DesignMatrix(design.columns[:, rows], transform, offset=offset)
    curvature = link.derivatives(few.predictor(move), response[..., rows])[1]
    hessian, root = gram(few, arrays.weights[rows] * stands_for * curvature) + bend, anchor.root[0]
    variances = invert(dot(dot(root, hessian), root.T), _FAINT / 100).diagonal()
    sound = ((variances > 0) & (variances < 1 / _FAINT)).all() & kind.is_valid(arrays)
    coef = dot(anchor.coef + move, transform).T
    return Fit(coef, jnp.int32(0), search.passes), ~(sound & (search.error <= tolerance))
