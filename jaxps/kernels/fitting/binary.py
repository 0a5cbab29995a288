"""Logit and probit maximum likelihood, with implicit derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxps.errors import check_choice
from jaxps.kernels.fitting.design import NEWTON_WIDTH, Design, whiten
from jaxps.kernels.fitting.lbfgs import lbfgs
from jaxps.kernels.fitting.links import LINKS, Link
from jaxps.kernels.fitting.newton import Solution, derivatives, newton
from jaxps.kernels.fitting.start import Start, approach
from jaxps.kernels.inputs import regression_inputs, valid_rows
from jaxps.kernels.linalg import dot, solve
from jaxps.kernels.status import Status, first_failure, flag


class Fit(NamedTuple):
    """A fitted regression: (k,) coefficients, a `Status`, and the passes over the data.

    The coefficients are NaN unless the status is `CONVERGED`.
    """

    coef: Array
    status: Array
    steps: Array


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def maximize(
    link: Link,
    solver: str,
    design: Design,
    d: Array,
    weights: Array,
    start: Start | None,
    basis: Array | None,
) -> Solution:
    """The maximum-likelihood fit on a whitened design, or on the submodel that `basis` spans."""
    if start is not None and start.expansion is not None and basis is None:
        step, slope, solved = approach(link, start, d, weights)
        first = (step, slope)
        return newton(link, design, d, weights, start.coef, solved=solved, first=first, refit=True)
    if start is not None and start.root is not None and basis is None:
        coef, steps, solved = lbfgs(link, design, d, weights, start.coef, start.root)
    elif start is not None:
        return newton(link, design, d, weights, start.coef, basis, refit=True)
    else:
        coef = jnp.zeros(design.width, weights.dtype)
        if solver == "newton" or (solver == "auto" and design.width <= NEWTON_WIDTH):
            return newton(link, design, d, weights, coef, basis)
        root = 2 * jnp.eye(design.width, dtype=weights.dtype)
        # Only a Hessian reveals separation, so a first fit always ends with Newton.
        coef, steps, solved = *lbfgs(link, design, d, weights, coef, root)[:2], jnp.bool(False)
    polished = newton(link, design, d, weights, coef, solved=solved)
    return polished._replace(steps=polished.steps + steps)


@maximize.defjvp
def _maximize_jvp(link: Link, solver: str, primals: Any, tangents: Any) -> tuple[Solution, Any]:
    design, d, weights, _, basis = primals
    solution = maximize(link, solver, *primals)

    def gradient(columns: Array, d: Array, weights: Array) -> Array:
        return dot(columns, weights * link.derivatives(dot(solution.coef, columns), d)[0])

    _, pull = jax.jvp(gradient, (design.columns, d, weights), (tangents[0].columns, *tangents[1:3]))
    hessian = derivatives(link, design, d, weights, solution.coef)[1]
    moved = dot(inverse_within(hessian, basis), pull)
    unmoved = np.zeros((), jax.dtypes.float0)
    return solution, Solution(moved, unmoved, unmoved, unmoved)  # type: ignore[arg-type]


def inverse_within(hessian: Array, basis: Array | None) -> Array:
    """The inverse Hessian of the submodel that `basis` spans, in the whole model's coordinates."""
    if basis is None:
        return solve(hessian, jnp.eye(hessian.shape[0], dtype=hessian.dtype))
    return dot(basis.T, solve(dot(dot(basis, hessian), basis.T), basis))


def score_status(solution: Solution, index: Array, d: Array, weights: Array) -> Array:
    """Whether the fitted probabilities can be used. They can when only some rows are separated."""
    # An index that puts every row on its own side proves complete separation.
    separated = ~((weights > 0) & ((2 * d - 1) * index <= 0)).any()
    return first_failure(
        flag(separated & jnp.isfinite(solution.coef).all(), Status.SEPARATED),
        flag(~solution.converged, Status.NOT_CONVERGED),
    )


def arm_status(d: Array, weights: Array) -> Array:
    return flag((dot(weights, d) <= 0) | (dot(weights, 1 - d) <= 0), Status.EMPTY_ARM)


@partial(jax.jit, static_argnums=(0, 1))
def _fit(link: Link, solver: str, x: Array, d: Array, weights: Array) -> Fit:
    design = whiten(x, weights)
    solution = maximize(link, solver, design, d, weights, None, None)
    status = first_failure(
        flag(~(valid_rows(weights, x) & ((d == 0) | (d == 1)).all()), Status.INVALID),
        arm_status(d, weights),
        flag((jnp.diagonal(design.transform) == 0).any(), Status.SINGULAR),
        score_status(solution, dot(solution.coef, design.columns), d, weights),
        flag(solution.rank < design.width, Status.SEPARATED),
    )
    coef = dot(solution.coef, design.transform)
    return Fit(coef * jnp.where(status == 0, 1, jnp.nan), status, solution.steps)


def fit_logit(
    x: ArrayLike, d: ArrayLike, weights: ArrayLike | None = None, *, solver: str = "auto"
) -> Fit:
    """Fit a logit by weighted maximum likelihood.

    Args:
        x: (n, k) design, with its intercept.
        d: (n,) response, 0 or 1.
        weights: (n,) non-negative row weights; a count acts like that many copies of the row.
        solver: "newton", "lbfgs", or "auto" for the faster at this width.

    Returns:
        A `Fit`, whose coefficients are differentiable in `x` and `weights`.
    """
    check_choice("solver", solver, ("auto", "newton", "lbfgs"))
    return _fit(LINKS["logit"], solver, *regression_inputs(x, d, weights))


def fit_probit(
    x: ArrayLike, d: ArrayLike, weights: ArrayLike | None = None, *, solver: str = "auto"
) -> Fit:
    """Fit a probit by weighted maximum likelihood. The arguments are those of `fit_logit`."""
    check_choice("solver", solver, ("auto", "newton", "lbfgs"))
    return _fit(LINKS["probit"], solver, *regression_inputs(x, d, weights))
