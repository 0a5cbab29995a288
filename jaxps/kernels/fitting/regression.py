"""One regression on plain arrays, as every public fit makes it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.arrays import namespace
from jaxps.kernels.fitting.design import DesignMatrix, rotated, weighted_sum, whiten
from jaxps.kernels.fitting.implicit import implicit
from jaxps.kernels.fitting.least_squares import regress
from jaxps.kernels.fitting.likelihood import maximize, score_status
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.newton import Optimum, derivatives, newton
from jaxps.kernels.inputs import valid_rows
from jaxps.kernels.linalg import dot
from jaxps.kernels.marking import PREFIX, marked, traced_once
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import indicators


class Fit(NamedTuple):
    """A `Fit` is the named tuple that holds a fitted regression.

    Attributes:
        coef: The (k,) coefficients, the (k, arms − 1) of a multinomial logit, or the parameters
            that `minimize` found. They are NaN unless the status is `CONVERGED`.
        status: The code of a `Status`, as an integer array.
        steps: The number of passes over the data.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> ps.Status(int(ps.kernels.fit_logit(x, d).status)).name
        'CONVERGED'
        >>> ps.Status(int(ps.kernels.fit_logit(x, x[:, 1]).status)).name
        'SEPARATED'
    """

    coef: Any
    status: Array
    steps: Array


class Arrays(NamedTuple):
    """What a regression is fitted to. A penalty is a number, or one for each column."""

    x: Array
    y: Array
    weights: Array
    offset: Array | None = None
    penalty: Array | None = None

    @property
    def ridge(self) -> Array:
        """Each column's penalty. A single number spares the constant columns."""
        assert self.penalty is not None
        if self.penalty.ndim:
            return self.penalty
        present = self.weights > 0
        first = self.x[present.argmax()]
        constant = ((self.x == first) | ~present[:, None]).all(0) & (first != 0)
        return jnp.where(constant, 0, self.penalty)


class Solved(NamedTuple):
    """A fit, with its whitened design and its coefficients on that."""

    fit: Fit
    design: DesignMatrix
    coef: Array


class Kind(NamedTuple):
    """All that is static about a regression.

    Attributes:
        given: the fields of its `Arrays` that are not None.
    """

    link: str
    solver: str
    arms: int
    given: tuple[str, ...]

    def response(self, y: Array) -> Array:
        return indicators(y, self.arms)[1:] if self.link == "multinomial" else y

    def is_valid(self, arrays: Arrays) -> Array:
        """Check all but x."""
        _, y, weights, offset, penalty = arrays
        valid = valid_rows(weights, y, offset) & (penalty is None or valid_rows(penalty))
        if self.link == "multinomial":
            return valid & indicators(y, self.arms).any(0).all()
        return valid if self.link == "identity" else valid & ((y >= 0) & (y <= 1)).all()

    def solve(self, arrays: Arrays) -> Solved:
        """Fit it in JAX or, without a penalty, in NumPy too."""
        design, xp = _whitened(arrays), namespace(arrays)
        invalid = flag(~(self.is_valid(arrays) & xp.isfinite(arrays.x).all()), Status.INVALID)
        singular = flag((design.transform.diagonal() == 0).any(), Status.SINGULAR)
        if self.link == "identity":
            coef, steps = regress(design, arrays.y, arrays.weights).coef, xp.int32(1)
            status = first_failure(invalid, singular)
        else:
            response = self.response(arrays.y)
            found = self._maximize(design, response, arrays)
            coef, steps, others = found.coef, found.steps, xp.atleast_2d(response)
            sizes = dot(xp.vstack([1 - others.sum(0), others]), arrays.weights)
            empty = flag((sizes <= 0).any(), Status.EMPTY_ARM)
            status = first_failure(invalid, empty, singular, self._status(found, design, arrays))
        original = dot(coef, design.transform).T * xp.where(status == 0, 1, xp.nan)
        return Solved(Fit(original, status, steps), design, coef)

    def _maximize(self, design: DesignMatrix, response: Array, arrays: Arrays) -> Optimum:
        link, weights = LINKS[self.link], arrays.weights
        if arrays.penalty is None:
            return maximize(link, self.solver, design, response, weights, None, None)
        shares, bend = weights / weights.sum(), penalty_matrix(design, arrays)

        def gradient(coef: Array) -> Array:
            slope = link.derivatives(design.predictor(coef), response)[0]
            return dot(bend, coef) - weighted_sum(design.columns, shares * slope)

        def mean_derivatives(coef: Array) -> tuple[Array, Array]:
            uphill, hessian = derivatives(link, design, response, shares, coef)
            return uphill - dot(bend, coef), hessian + bend

        def search(start: Array) -> tuple[Array, Array]:
            coef, *others = newton(mean_derivatives, start)
            return coef, jnp.array(others, jnp.float32)

        coef, others = implicit(gradient, jnp.zeros(design.width, shares.dtype), search, True)
        steps, converged, rank = others.astype(jnp.int32)
        return Optimum(coef, steps, converged > 0, rank)

    def _status(self, found: Optimum, design: DesignMatrix, arrays: Arrays) -> Array:
        x, y, weights, _, penalty = arrays
        if penalty is None:
            index = dot(found.coef, design.columns)
        else:
            index = dot(x, jnp.where(arrays.ridge > 0, 0, dot(found.coef, design.transform)))
        if self.link != "multinomial":
            # A row with a fraction is on neither side.
            index = namespace(y).where((y > 0) & (y < 1), 0, index)
        flat = flag(found.rank < found.coef.size, Status.SEPARATED)
        return first_failure(score_status(found, index, y, weights), flat)


def _whitened(arrays: Arrays) -> DesignMatrix:
    x, _, weights, offset, penalty = arrays
    if penalty is None:
        return whiten(x, weights)._replace(offset=offset)
    # The penalty counts as rows of its own, against a curvature of at most a quarter.
    rows = jnp.vstack([x, jnp.diag(2 * jnp.sqrt(lax.stop_gradient(arrays.ridge)))])
    both = whiten(rows, jnp.append(weights / weights.sum(), jnp.ones_like(x[0])))
    return rotated(x, both.transform / (1 + x.shape[1]) ** 0.5, False)._replace(offset=offset)


def penalty_matrix(design: DesignMatrix, arrays: Arrays) -> Array:
    """Return the penalty's Hessian in the whitened coefficients."""
    return dot(design.transform * arrays.ridge, design.transform.T)


# By the name that its calls have in a trace, each kind that has been fitted.
KINDS: dict[str, Kind] = {}


@functools.cache
def _program(kind: Kind) -> Callable[[Arrays], Fit]:
    name = "_".join([kind.link.replace(" ", "_"), kind.solver, str(kind.arms), *kind.given])
    KINDS[PREFIX + name] = kind
    return traced_once(marked(lambda arrays: kind.solve(arrays).fit, name))


def fit(link: str, arrays: Arrays, solver: str = "auto", arms: int = 2) -> Fit:
    given = tuple(name for name, values in arrays._asdict().items() if values is not None)
    return _program(Kind(link, solver, arms, given))(arrays)
