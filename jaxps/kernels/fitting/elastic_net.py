"""The elastic net of one sample: its fit, its derivative, and the choice of its penalty."""

from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from jaxps.kernels.arrays import as_array, namespace, on_host, stop_gradient, while_loop
from jaxps.kernels.fitting.bfgs import MAX_PASSES
from jaxps.kernels.fitting.design import DesignMatrix, gram, sum_over_rows, weighted_sum
from jaxps.kernels.fitting.expansion import Start
from jaxps.kernels.fitting.implicit import implicit
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.newton import MAX_STEPS, Optimum
from jaxps.kernels.fitting.proximal import Sparse, hessian_at, mean_gradient, proximal_newton
from jaxps.kernels.linalg import by_precision, dot, inverse_root

# A working set takes in at least so many columns at a time, and at most doubles.
_NEWCOMERS = 64
# Up to this width a derivative forms the Hessian.
_DENSE = 64
# glmnet's path has 100 penalties, down to this share of the largest: with more rows than columns,
# and with fewer. Its ridge starts as an elastic net with the least share of lasso would.
_PATH_STEPS, _PATH_ENDS, _LEAST_LASSO = 99, (1e-4, 1e-2), 1e-3
# The path stops once the penalty is this far below the best one, and the held-out log-likelihood
# is this far below the best too.
_BEYOND_BEST, _CLEARLY_WORSE = 2.5, 4
# In standard errors of a fold's fit.
_FOLD_TOLERANCE = 3e-3
_SINGLE_PRECISION_CELLS = 2**20


def _search(
    design: DesignMatrix, d: Array, weights: Array, start: Array, tolerance: float, most: int
) -> Sparse:
    """Fit one set of weights, or several, which then share the Hessian of their mean."""

    def on(part: DesignMatrix, start: Array) -> Sparse:
        hessian = None
        if start.ndim > 1:
            index = part.predictor(start.mean(0).astype(d.dtype))
            hessian = hessian_at(part, d, weights.mean(0), index)
        return proximal_newton(part, d, weights, start, tolerance, most, hessian)

    if not on_host(design, weights) or design.width <= _NEWCOMERS:
        return on(design, start)
    # NumPy's shapes may change, so it works on the columns that are in use or would come in.
    assert design.penalty is not None
    shares, lasso = weights / weights.sum(-1, keepdims=True), np.asarray(design.penalty[0])
    coef, found = np.array(start), None
    chosen = np.atleast_2d(coef).any(0) | (lasso == 0)
    while True:
        slopes = np.atleast_2d(mean_gradient(design, d, shares, as_array(coef)))
        excess = np.where(chosen, 0, abs(slopes).max(0) - lasso)
        if found is not None and not (excess > 0).any():
            return found._replace(coef=as_array(coef), step=as_array(0 * coef))
        # Those that are nearly in often follow, which would cost another round.
        likely = np.flatnonzero(~chosen & (excess > -0.1 * lasso))
        chosen[likely[np.argsort(-excess[likely])[: max(chosen.sum(), _NEWCOMERS)]]] = True
        if not 0 < chosen.mean() < 0.8:
            return on(design, as_array(coef))
        part = design._replace(columns=design.columns[chosen], penalty=design.penalty[:, chosen])
        found = on(part, as_array(coef[..., chosen]))
        coef[..., chosen] = found.answer


def minimum(
    design: DesignMatrix, d: Array, weights: Array, start: Start | Optimum | None
) -> Optimum:
    """Fit the penalised logit. Derivatives hold the signs of the coefficients fixed."""
    xp, fixed = namespace(design, weights), stop_gradient((design, d, weights))
    tolerance = by_precision(d.dtype, 1e-9 if start is None else 1e-7, 2e-3)
    if not isinstance(start, Optimum):
        coef = xp.zeros(design.width, d.dtype) if start is None else start.coef
        if start is None or start.hessian is None:
            found = _search(*fixed, coef, tolerance, MAX_STEPS)
        else:
            near = proximal_newton(*fixed, coef, tolerance, MAX_PASSES, start.hessian)
            solved = near.error <= tolerance
            found = proximal_newton(*fixed, near.answer, tolerance, MAX_STEPS, solved=solved)
        converged = (found.error <= tolerance).all()
        start = Optimum(found.answer, found.passes, converged, xp.int32(design.width))
    if xp is np:
        return start
    assert design.penalty is not None
    (lasso, ridge), signs = design.penalty, xp.sign(stop_gradient(start.coef))
    active = (signs != 0) | (lasso == 0)

    def gradient(coef: Array) -> Array:
        slope = LINKS["logit"].derivatives(design.predictor(coef * active), d)[0]
        uphill = weighted_sum(design.columns, weights / weights.sum() * slope)
        return xp.where(active, lasso * signs + ridge * coef - uphill, coef)

    coef, _ = implicit(gradient, start.coef, lambda coef: (coef, ()), design.width <= _DENSE)
    return start._replace(coef=coef)


def active_root(design: DesignMatrix, curved: Array, total: Array, coef: Array) -> Array:
    """Return, in NumPy, the (r, k) root of the inverse Hessian of the coefficients that can move.

    Args:
        curved, total: each row's weight times its curvature, and the sum of the weights.
    """
    lasso, ridge = np.asarray(design.penalty)
    active = np.flatnonzero((coef != 0) | (lasso == 0))
    columns, ridge = np.asarray(design.columns)[active], total * ridge[active]
    basis, penalised = None, ridge > 0
    if penalised.sum() > len(curved):
        # Coefficients under one penalty move only within the span of the rows.
        span = np.zeros((len(curved), len(active)))
        span[:, penalised] = np.linalg.qr(columns[penalised])[0].T
        basis = np.vstack([np.flatnonzero(~penalised)[:, None] == np.arange(len(active)), span])
        columns, ridge = basis @ columns, basis**2 @ ridge
    part = DesignMatrix(as_array(columns), design.transform)
    hessian = sum_over_rows(gram, part, curved) + np.diag(ridge)
    if len(hessian) > _DENSE**1.5 and np.count_nonzero(ridge == 0) <= 1:
        root = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(hessian), lower=True)[0]
    else:
        root = inverse_root(hessian)
    whole = np.zeros((max(len(root), 1), design.width))
    whole[: len(root), active] = root if basis is None else root @ basis
    return as_array(whole)


class _Path(NamedTuple):
    penalty: Array
    coef: Array
    loss: Array
    best_penalty: Array
    best_loss: Array


def cross_validate(
    design: DesignMatrix, d: Array, weights: Array, folds: Array, count: int
) -> Array:
    """Return the multiple of the design's penalty that has the least held-out deviance."""
    design, d, weights = stop_gradient((design, d, weights))
    assert design.penalty is not None
    xp, unit, dtype = namespace(design, weights), design.penalty, d.dtype
    shares, penalised = weights / weights.sum(), unit.sum(0) > 0
    rows, wide = 1 / (shares * shares).sum(), (weights > 0).sum() <= penalised.sum()
    if xp is np and design.columns.size > _SINGLE_PRECISION_CELLS:
        d, shares, columns = (a.astype(np.float32) for a in (d, shares, design.columns))
        design = design._replace(columns=columns)
    held = xp.where(folds == xp.arange(count)[:, None], shares, 0)

    def fit(penalty: Array, weights: Array, start: Array) -> Array:
        own = design._replace(penalty=penalty)
        return _search(own, d, weights, start, _FOLD_TOLERANCE, MAX_PASSES).answer

    # No standardised column has a slope above 1, so this lasso lets none in.
    forbidding = xp.stack([10 * penalised, 0 * penalised]).astype(dtype)
    null = _search(
        design._replace(penalty=forbidding), d, shares, xp.zeros(design.width, dtype), 1e-3, 40
    ).answer
    steepest = (abs(mean_gradient(design, d, shares, null)) * penalised).max()
    end = xp.where(wide, _PATH_ENDS[1], _PATH_ENDS[0]).astype(dtype)
    first, ratio = steepest / xp.maximum(unit[0].max(), _LEAST_LASSO), end ** (1 / _PATH_STEPS)

    def advance(state: _Path) -> _Path:
        coef = fit(state.penalty * unit, shares - held, state.coef)
        margins = (1 - 2 * d) * dot(coef.astype(d.dtype), design.columns)
        margin = xp.where(held > 0, margins, 0).sum(0).astype(dtype)
        loss = dot(shares.astype(dtype), xp.logaddexp(0, margin))
        best = xp.where(loss < state.best_loss, state.penalty, state.best_penalty)
        return _Path(state.penalty * ratio, coef, loss, best, xp.fmin(loss, state.best_loss))

    def going(state: _Path) -> Array:
        beyond = state.penalty * _BEYOND_BEST < state.best_penalty
        worse = rows * (state.loss - state.best_loss) > _CLEARLY_WORSE
        return (state.penalty > 0.99 * end * steepest) & ~(beyond & worse)

    losses = xp.zeros((), dtype), xp.full((), xp.inf, dtype)
    start = _Path(first, xp.tile(null, (count, 1)), losses[0], first, losses[1])
    return while_loop(going, advance, start).best_penalty
