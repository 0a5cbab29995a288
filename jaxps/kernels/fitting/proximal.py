"""The logit with lasso and ridge penalties, by proximal Newton steps (Lee, Sun and Saunders, 2014).

Coefficients are (..., k) and weights (..., n), so that the folds or the draws of one design are
fitted together, by matrix products. Each step minimises a quadratic model by FISTA (Beck and
Teboulle, 2009), with restarts, which unlike coordinate descent has no loop over the columns.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from jaxps.kernels.arrays import namespace, while_loop
from jaxps.kernels.fitting.design import DesignMatrix, gram, sum_over_rows, weighted_sum
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot, safe_divide

# A model is minimised until its slope has fallen by this factor, or for so many iterations.
_INEXACT, _ITERATIONS = 0.01, 3000
_DAMPING = 0.003
# A Hessian is formed up to this width, if there are so many rows for each column.
_DENSE, _ROWS_PER_COLUMN = 2048, 4
_State = TypeVar("_State", bound=tuple)


class _Model(NamedTuple):
    """The mean Hessian, as a linear map and as its diagonal."""

    times: Callable[[Array], Array]
    diagonal: Array


class _Inner(NamedTuple):
    """FISTA's last point and the one that its momentum leads to, each with the Hessian times it."""

    step: Array
    bent: Array
    ahead: Array
    bent_ahead: Array
    momentum: Array
    bound: Array
    size: Array
    goal: Array
    iterations: Array


class Sparse(NamedTuple):
    """The state of a search. Its `error` is (..., 1), in standard errors."""

    coef: Array
    step: Array
    gradient: Array
    stiffness: Array
    error: Array
    passes: Array

    @property
    def answer(self) -> Array:
        return self.coef + self.step


def _inner(a: Array, b: Array) -> Array:
    return (a * b).sum(-1, keepdims=True)


def _where(condition: Array, new: _State, old: _State) -> _State:
    """Choose between two states, for each fit. The last field counts, and goes on regardless."""
    xp = namespace(condition)
    pairs = zip(new[:-1], old[:-1], strict=True)
    return type(new)(*(xp.where(condition, a, b) for a, b in pairs), new[-1])  # type: ignore[call-arg]


def _soft_threshold(values: Array, by: Array) -> Array:
    return values - values.clip(-by, by)


def _model_step(
    model: _Model, gradient: Array, coef: Array, penalty: Array, wanted: Array
) -> tuple[Array, Array]:
    """Minimise s'Hs / 2 − gradient · s + penalty(coef + s), and return s and Hs."""
    xp, (lasso, ridge), diagonal = namespace(coef), penalty, model.diagonal

    def going(state: _Inner) -> Array:
        return wanted & (state.size > state.goal)

    def advance(state: _Inner) -> _Inner:
        scale = state.bound * diagonal
        pull = scale * (coef + state.ahead) + gradient - state.bent_ahead
        step = _soft_threshold(pull, lasso) / (scale + ridge) - coef
        change = step - state.ahead
        turned, length = model.times(change), _inner(diagonal * change, change)
        # The bound on the curvature is raised when a move meets more, and that move is undone.
        met = safe_divide(_inner(change, turned), length)
        bent, size = state.bent_ahead + turned, state.bound * xp.sqrt(length)
        restart = _inner(diagonal * change, step - state.step) < 0
        momentum = xp.where(restart, 0, state.momentum + 1)
        carry = momentum / (momentum + 3)
        goal = xp.where(state.goal > 0, state.goal, _INEXACT * size)
        ahead, bent_ahead = step + carry * (step - state.step), bent + carry * (bent - state.bent)
        onward = _Inner(
            step, bent, ahead, bent_ahead, momentum, state.bound, size, goal, state.iterations + 1
        )
        stiffer = state._replace(bound=xp.where(going(state), 1.3 * met, state.bound))
        return _where(going(state) & ~(met > state.bound), onward, stiffer)

    zeros, none = xp.zeros_like(coef), xp.zeros_like(coef[..., :1])
    first = _Inner(zeros, zeros, zeros, zeros, none, none + 1.1, none + 1, none, xp.int32(0))
    last = while_loop(lambda s: going(s).any() & (s.iterations < _ITERATIONS), advance, first)
    return last.step, last.bent


def mean_gradient(design: DesignMatrix, d: Array, shares: Array, coef: Array) -> Array:
    """Return the slope of the mean log-likelihood. The coefficients may be wider than the rows."""

    def total(part: DesignMatrix, w: Array, d: Array) -> Array:
        slope = LINKS["logit"].derivatives(part.predictor(coef.astype(w.dtype)), d)[0]
        return weighted_sum(part.columns, w * slope).astype(coef.dtype)

    return sum_over_rows(total, design, shares, d)


def _curved(d: Array, shares: Array, index: Array) -> Array:
    return shares * LINKS["logit"].derivatives(index, d)[1]


def _diagonal(design: DesignMatrix, curved: Array) -> Array:
    return sum_over_rows(lambda part, w: weighted_sum(part.columns**2, w), design, curved)


def hessian_at(design: DesignMatrix, d: Array, weights: Array, index: Array) -> Array | None:
    """Return the mean Hessian of one fit, or None if the design is too wide for that to pay."""
    if design.width > min(_DENSE, len(d) // _ROWS_PER_COLUMN):
        return None
    return sum_over_rows(gram, design, _curved(d, weights / weights.sum(), index))


def _own_model(design: DesignMatrix, d: Array, shares: Array, coef: Array) -> _Model:
    columns, index = design.columns, design.predictor(coef.astype(shares.dtype))
    if coef.ndim == 1 and (hessian := hessian_at(design, d, shares, index)) is not None:
        return _Model(lambda v: dot(v, hessian), hessian.diagonal())
    curved = _curved(d, shares, index)
    return _Model(
        lambda v: weighted_sum(columns, curved * dot(v.astype(shares.dtype), columns)),
        _diagonal(design, curved),
    )


def _shared_model(
    design: DesignMatrix, d: Array, shares: Array, index: Array, hessian: Array
) -> _Model:
    """Rescale a shared Hessian to each fit's diagonal, where a rare column differs most."""
    diagonal = _diagonal(design, _curved(d, shares, index))
    scales = namespace(d).sqrt(safe_divide(diagonal, hessian.diagonal()))
    return _Model(lambda v: scales * dot((scales * v).astype(hessian.dtype), hessian), diagonal)


def proximal_newton(
    design: DesignMatrix,
    d: Array,
    weights: Array,
    start: Array,
    tolerance: Array | float,
    most: int,
    hessian: Array | None = None,
    solved: Array | bool = False,
) -> Sparse:
    """Minimise the mean negative log-likelihood plus Σ lasso |β| + ridge β² / 2.

    Args:
        design: with its penalty. Any offset is the whole index at `start`, so that rows in
            float32 need only carry the move from there.
        hessian: of a nearby fit, to use in every step in place of each fit's own.
        solved: `start` is known to be the minimum.
    """
    assert design.penalty is not None
    xp, penalty = namespace(design, weights), design.penalty.astype(start.dtype)
    shares = weights / weights.sum(-1, keepdims=True)
    rows, centre = 1 / _inner(shares, shares), 0 if design.offset is None else start
    shared = None
    if hessian is not None:
        index = design.predictor(start.astype(d.dtype)) if design.offset is None else design.offset
        shared = _shared_model(design, d, shares, index, hessian)

    def cost(coef: Array, step: Array) -> Array:
        """Return the penalty's rise, without the rounding of its level."""
        lasso = _inner(penalty[0], abs(coef + step) - abs(coef))
        return lasso + _inner(penalty[1] * step, coef + step / 2)

    def advance(state: Sparse) -> Sparse:
        trial, going = state.answer, state.error > tolerance
        gradient = mean_gradient(design, d, shares, trial - centre)
        model = shared or _own_model(design, d, shares, trial - centre)
        fall = _inner(state.gradient - gradient, state.step)
        promised = _inner(state.gradient, state.step) - cost(state.coef, state.step)
        # So near the minimum a step cannot overshoot by much, and these sums are mostly rounding.
        back = (fall > 1.6 * promised) & (state.error > 1e-2)
        stiffness = state.stiffness
        if shared is not None:
            # The last step shows by how much this fit is more curved than the shared one.
            expected = _inner(state.step, shared.times(state.step))
            stiffness = xp.where(expected > 0, safe_divide(fall, expected).clip(0.3, 5), 1)
        slope = _soft_threshold(gradient - penalty[1] * trial + trial, penalty[0]) - trial
        damping = _DAMPING * abs(slope).max(-1, keepdims=True) + 1e-12
        damped = _Model(
            lambda v: stiffness * model.times(v) + damping * v, stiffness * model.diagonal + damping
        )
        step, bent = _model_step(damped, gradient, trial, penalty, going & ~back)
        # As in `bfgs`, what counts is the part along any one direction.
        spread = xp.maximum((step != 0).sum(-1, keepdims=True, dtype=step.dtype) / 9, 1)
        error = xp.sqrt(rows * abs(_inner(step, bent + penalty[1] * step)) / spread)
        step /= xp.maximum(1, xp.sqrt(_inner(step, step)) / (2 + xp.sqrt(_inner(trial, trial))))
        onward = Sparse(trial, step, gradient, stiffness, error, state.passes + 1)
        halved = state._replace(step=xp.where(going, state.step / 2, state.step))
        return _where(going & ~back, onward, halved)

    zeros, ones = xp.zeros_like(start), xp.ones_like(start[..., :1])
    first = Sparse(start, zeros, zeros, ones, xp.where(solved, 0, ones * xp.inf), xp.int32(0))
    return while_loop(lambda s: (s.error > tolerance).any() & (s.passes < most), advance, first)
