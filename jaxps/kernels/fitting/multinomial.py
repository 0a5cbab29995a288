"""Multinomial logit maximum likelihood, with implicit derivatives.

Arm 0 is the base: its index is zero, and the (arms - 1, k) coefficients are the others'.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxps.errors import InputError, check_count
from jaxps.kernels.fitting.binary import Fit
from jaxps.kernels.fitting.design import Design, gram, sum_over_rows, weighted_sum, whiten
from jaxps.kernels.fitting.newton import Solution, climb
from jaxps.kernels.inputs import regression_inputs, valid_rows
from jaxps.kernels.linalg import by_precision, dot, solve
from jaxps.kernels.status import Status, first_failure, flag

# A fit that takes more steps is near separation, which float32 cannot judge.
_EASY_STEPS = 5
_Tree = TypeVar("_Tree")


class Start(NamedTuple):
    """A fit, and what refits under other weights need to take a first step without an `exp`.

    Attributes:
        residuals: (arms - 1, n) each arm's indicator less its probability.
        inverse: of the mean negative Hessian.
        single: the design in float32, which refits try first; None if it is that already.
    """

    coef: Array
    residuals: Array
    inverse: Array
    single: Design | None


_Inputs = tuple[Design, Array, Array, Start | None]


def indicators(d: Array, arms: int) -> Array:
    """(arms, n) 1 where the row is in the arm."""
    return (d == jnp.arange(arms, dtype=d.dtype)[:, None]).astype(d.dtype)


def over_arms(values: Array) -> Array:
    """The sum of (arms, n) values, written out: XLA's reduction is slow across so few rows."""
    return reduce(jnp.add, values)


def _indices(coef: Array, columns: Array) -> Array:
    return dot(jnp.pad(coef, ((1, 0), (0, 0))), columns)


def probabilities(coef: Array, columns: Array) -> Array:
    """(arms, n) each row's chance of each arm, all positive."""
    index = _indices(coef, columns)
    # Bounded so that squared inverse probabilities stay finite.
    floor = by_precision(index.dtype, -200.0, -30.0)
    odds = jnp.exp(jnp.maximum(index - reduce(jnp.maximum, lax.stop_gradient(index)), floor))
    return odds * (1 / over_arms(odds))


def _residuals(coef: Array, columns: Array, d: Array) -> Array:
    return (indicators(d, len(coef) + 1) - probabilities(coef, columns))[1:]


def _derivatives(design: Design, d: Array, weights: Array, coef: Array) -> tuple[Array, Array]:
    """The log-likelihood's gradient and negative Hessian, in the flattened coefficients."""
    others = len(coef)

    def total(part: Design, w: Array, d: Array) -> tuple[Array, Array]:
        p = probabilities(coef, part.columns)[1:]
        slopes = w * (indicators(d, others + 1)[1:] - p)
        curvatures = (w * p)[:, None] * (jnp.eye(others, dtype=p.dtype)[..., None] - p)
        blocks = jax.vmap(jax.vmap(partial(gram, part)))(curvatures)
        return jax.vmap(partial(weighted_sum, part))(slopes), blocks

    gradient, blocks = sum_over_rows(total, design, weights, d)
    return gradient.ravel(), blocks.transpose(0, 2, 1, 3).reshape(coef.size, coef.size)


def _inverse_hessian(design: Design, d: Array, weights: Array, coef: Array) -> Array:
    return solve(_derivatives(design, d, weights, coef)[1], jnp.eye(coef.size, dtype=coef.dtype))


def start_from(design: Design, d: Array, weights: Array, coef: Array) -> Start:
    """For bootstrap draws, in whose coefficients an error of about 1e-6 does no harm."""
    inverse = _inverse_hessian(design, d, weights / weights.sum(), coef)
    single = None if d.dtype == jnp.float32 else _single(design)
    return Start(coef, _residuals(coef, design.columns, d), inverse, single)


def _single(arrays: _Tree) -> _Tree:
    return jax.tree.map(lambda array: array.astype(jnp.float32), arrays)


def _objective(design: Design, d: Array, weights: Array) -> Callable[[Array], tuple[Array, Array]]:
    scale = 1 / weights.sum()

    def mean_derivatives(flat: Array) -> tuple[Array, Array]:
        gradient, hessian = _derivatives(design, d, weights, flat.reshape(-1, design.width))
        return scale * gradient, scale * hessian

    return mean_derivatives


def _refit(design: Design, d: Array, weights: Array, start: Start) -> Solution:
    pull = jax.vmap(partial(weighted_sum, design))(weights * start.residuals).ravel()
    pull /= weights.sum()
    step = dot(start.inverse, pull)
    step /= jnp.maximum(1, jnp.linalg.norm(step))
    first = step, jnp.abs(dot(pull, step))
    return climb(_objective(design, d, weights), start.coef.ravel(), first=first, refit=True)


def _rough_refit(
    design: Design, d: Array, weights: Array, start: Start, single: Design
) -> Solution:
    """Refit in float32, and again in full only if that proved hard."""
    rough = _refit(single, *_single((d, weights, start)))
    solved = rough.converged & (rough.steps <= _EASY_STEPS) & (rough.rank == start.coef.size)
    coef = jnp.where(solved, rough.coef, start.coef.ravel())
    return climb(_objective(design, d, weights), coef, solved=solved, refit=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximize(arms: int, design: Design, d: Array, weights: Array, start: Start | None) -> Solution:
    """The fit on a whitened design, from zero or from the whole sample's fit."""
    if start is None:
        zeros = jnp.zeros((arms - 1) * design.width, weights.dtype)
        solution = climb(_objective(design, d, weights), zeros)
    elif start.single is None:
        solution = _refit(design, d, weights, start)
    else:
        solution = _rough_refit(design, d, weights, start, start.single)
    return solution._replace(coef=solution.coef.reshape(arms - 1, design.width))


@maximize.defjvp
def _maximize_jvp(arms: int, primals: _Inputs, tangents: _Inputs) -> tuple[Solution, Solution]:
    design, d, weights, _ = primals
    solution = maximize(arms, *primals)
    coef = solution.coef

    def gradient(columns: Array, weights: Array) -> Array:
        return dot(weights * _residuals(coef, columns, d), columns.T).ravel()

    _, pull = jax.jvp(gradient, (design.columns, weights), (tangents[0].columns, tangents[2]))
    moved = dot(_inverse_hessian(design, d, weights, coef), pull).reshape(coef.shape)
    unmoved = np.zeros((), jax.dtypes.float0)
    return solution, Solution(moved, unmoved, unmoved, unmoved)  # type: ignore[arg-type]


def apart(coef: Array, columns: Array, d: Array, weights: Array) -> Array:
    """(arms, arms) the pairs whose rows all have a higher index for their own arm than the other.

    Such a pair is completely separated: the two arms have no covariate values in common.
    """
    index, member = _indices(coef, columns), indicators(d, len(coef) + 1)
    misplaced = ~(index < over_arms(member * index)) & (weights > 0)
    count = dot(member, misplaced.astype(d.dtype).T)
    return count + count.T == 0


def score_status(solution: Solution, design: Design, d: Array, weights: Array) -> Array:
    """Whether the fitted probabilities can be used. They can when only some rows are separated."""
    coef, columns, weights = lax.stop_gradient((solution.coef, design.columns, weights))
    unbounded = ~solution.converged | (solution.rank < coef.size)

    def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Using the state keeps XLA from hoisting the work out of the loop.
        return jnp.bool(False), apart(coef * state[0], columns, d, weights).any()

    # A loop and not a branch, so that a batch of ordinary draws skips it.
    _, separated = lax.while_loop(lambda state: state[0], look, (unbounded, jnp.bool(False)))
    return first_failure(
        flag(separated, Status.SEPARATED), flag(~solution.converged, Status.NOT_CONVERGED)
    )


@partial(jax.jit, static_argnums=0)
def _fit(arms: int, x: Array, d: Array, weights: Array) -> Fit:
    design, member = whiten(x, weights), indicators(d, arms)
    solution = maximize(arms, design, d, weights, None)
    status = first_failure(
        flag(~(valid_rows(weights, x) & member.any(0).all()), Status.INVALID),
        flag((dot(member, weights) <= 0).any(), Status.EMPTY_ARM),
        flag((jnp.diagonal(design.transform) == 0).any(), Status.SINGULAR),
        score_status(solution, design, d, weights),
        flag(solution.rank < solution.coef.size, Status.SEPARATED),
    )
    coef = dot(solution.coef, design.transform).T
    return Fit(coef * jnp.where(status == 0, 1, jnp.nan), status, solution.steps)


def fit_multinomial(
    x: ArrayLike, d: ArrayLike, weights: ArrayLike | None = None, *, arms: int | None = None
) -> Fit:
    """Fit a multinomial logit by weighted maximum likelihood.

    Args:
        x: (n, k) design, with its intercept.
        d: (n,) response, from 0 to arms - 1.
        weights: (n,) non-negative row weights; a count acts like that many copies of the row.
        arms: how many values the response has. It is read from `d`, unless that is traced.

    Returns:
        A `Fit` with (k, arms - 1) coefficients, for the log odds of arms 1, 2, ... against arm 0.
        They are differentiable in `x` and `weights`.
    """
    inputs = regression_inputs(x, d, weights)
    if arms is None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(d)):
            raise InputError("Give arms=, the number of values of d, when d is traced.")
        # Counted, not taken from the largest, so that a stray code is invalid and not 999 arms.
        arms = max(len(np.unique(np.asarray(d))), 2)
    return _fit(check_count("arms", arms, 2), *inputs)
