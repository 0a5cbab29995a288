"""What can be fitted, and what a fit gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jax import Array

from jaxps.backends.anchors import Anchor, unit_of
from jaxps.backends.data import Data
from jaxps.kernels.arrays import for_each, namespace, stop_gradient
from jaxps.kernels.fitting.design import DesignMatrix, gram, sum_over_rows, with_columns
from jaxps.kernels.fitting.least_squares import LeastSquares, regress, zero_aliased
from jaxps.kernels.fitting.likelihood import maximize
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot, inverse_root, weighted_mean
from jaxps.kernels.status import Status, flag
from jaxps.kernels.weights import by_arm, pick


class HasData(Protocol):
    @property
    def data(self) -> Data: ...


View = TypeVar("View", bound=HasData)
_Tree = TypeVar("_Tree")


class ModelRows(NamedTuple):
    """A model's arrays for the rows at hand.

    Attributes:
        weights: (n,), or (arms, n) for a fit in each arm, where a row weighs in its own arm only.
        added: how many of the design's last columns are not among the data's.
    """

    design: DesignMatrix
    response: Array
    weights: Array
    offset: Array | None = None
    added: int = 0


@dataclass(frozen=True)
class Solution(Generic[View]):
    """A fitted model. If it was fitted in each arm, its arrays have a first axis for the arms.

    Attributes:
        coef: on the whitened design, which a program may have padded with zeros in front.
        predictor: gives the linear predictor of the rows at hand, on the scale of the link.
        aliased: the mask of the columns that the rows do not determine, if that is known.
    """

    coef: Array
    predictor: Callable[[View], Array]
    status: Array | int = 0
    aliased: Array | None = None


class Model(ABC, Generic[View]):
    """The estimating equation Σ w slope(offset + x'β, response) x = 0, for a link's slope.

    Attributes:
        design: the name of x among the data's designs; None for an intercept alone.
        has_leverage: an estimate leans on its fitted values, so that HC3 allows for its leverages.
    """

    link: str
    design: str | None
    has_leverage: ClassVar[bool] = True

    @abstractmethod
    def arrays(self, rows: View) -> ModelRows: ...

    @abstractmethod
    def solve(self, rows: View) -> "ExactSolution[View]":
        """Fit all the rows at once, with safeguards and implicit derivatives."""

    @abstractmethod
    def inverse_roots(self, solution: "ExactSolution[View]") -> Array:
        """Return the (fits, p, p) matrices R for which R'R is the inverse Hessian."""

    def working_response(self, solution: "ExactSolution[View]") -> Array | None:
        """Return the response whose plain equation the solution solves, if there is a penalty."""
        return None


@dataclass(frozen=True, kw_only=True)
class ExactSolution(Solution[View]):
    """A solution with what it was fitted to, from which errors and refits are derived."""

    model: Model[View]
    arrays: ModelRows
    index: Array
    least_squares: LeastSquares | None = None

    @cached_property
    def roots(self) -> Array:
        return self.model.inverse_roots(self)

    @cached_property
    def columns(self) -> dict[str, Array]:
        """What a refit reads: the predictor without the offset and any added columns."""
        design, _, _, offset, added = self.arrays
        index, own = self.index, design.width - added
        if added or offset is not None:
            index = dot(self.coef[..., :own], design.columns[:own])
        response = self.model.working_response(self)
        return {"index": index} | ({} if response is None else {"response": response})

    def derivatives(self) -> tuple[Array, Array]:
        """Return each row's slope, which for a canonical link is its residual, and curvature."""
        response = self.columns.get("response", self.arrays.response)
        return LINKS[self.model.link].derivatives(self.index, response)

    @cached_property
    def anchor(self) -> Anchor:
        _, response, weights, *_ = self.arrays
        unit = unit_of(*self.derivatives(), response, weights, len(self.roots))
        return Anchor(self.coef, self.roots, unit)

    def leverages(self) -> Array:
        """Return the (fits, n) values of w x'H⁻¹x."""
        columns, weights = self.arrays.design.columns, self.arrays.weights
        lengths = for_each(lambda root: (dot(root, columns) ** 2).sum(0), self.roots)
        return weights * self.derivatives()[1] * lengths


class Inputs(NamedTuple):
    """What a `Regression` reads of the rows at hand. Any of it may come from an earlier fit.

    Attributes:
        response, offset: (n,), or (arms, n) if it differs between the arms' fits.
        covariates: (j, n) columns, which follow those of the design.
    """

    response: Array
    weights: Array
    offset: Array | None = None
    covariates: Array | None = None


@dataclass(frozen=True)
class Regression(Model[View]):
    """A generalised linear model. A logit's response may be a fraction.

    Attributes:
        arms: the number of arms, if each is to be fitted apart. Each fit predicts for all rows.
        extrapolates: it predicts for rows of no weight, so aliased coefficients must be zero.
    """

    design: str | None
    link: str
    inputs: Callable[[View], Inputs]
    arms: int | None = None
    extrapolates: bool = True

    def arrays(self, rows: View) -> ModelRows:
        (response, weights, offset, covariates), data = self.inputs(rows), rows.data
        if self.design is None:
            ones = namespace(data.d).ones_like(data.d)[None]
            design = DesignMatrix(ones, ones[:, :1])
        else:
            design = data.designs[self.design]
        if self.arms is not None:
            response, weights = in_own_arm(response, data.d), by_arm(weights, data.d, self.arms)
        if covariates is None:
            return ModelRows(design, response, weights, offset)
        return ModelRows(
            with_columns(design, covariates), response, weights, offset, len(covariates)
        )

    def solve(self, rows: View) -> ExactSolution[View]:
        _, response, weights, offset, _ = arrays = self.arrays(rows)
        design, scales = _in_unit_scale(arrays)
        own = None if offset is None else in_own_arm(offset, rows.data.d)

        def fit(weights: Array) -> tuple[Array, Array, LeastSquares]:
            if self.link == "identity":
                linear = regress(design, response if own is None else response - own, weights)
                coef, converged = linear.coef, namespace(weights).asarray(True)
            else:
                linear = regress(*stop_gradient((design, response, weights)))
                # Separation is no failure: predictions tend to 0 or 1, which is their right limit.
                link, shifted = LINKS[self.link], design._replace(offset=own)
                coef, _, converged, _ = maximize(
                    link, "newton", shifted, response, weights, None, None
                )
            return scales * self._identified(design, linear, coef), converged, linear

        coef, converged, linear = self._for_each_fit(fit, weights)
        index = arrays.design._replace(offset=offset).predictor(coef)
        return ExactSolution(
            coef,
            lambda _: index,
            flag(~converged.all(), Status.NOT_CONVERGED),
            linear.aliased,
            model=self,
            arrays=arrays,
            index=index,
            least_squares=linear,
        )

    def inverse_roots(self, solution: ExactSolution[View]) -> Array:
        (design, scales), weights = _in_unit_scale(solution.arrays), solution.arrays.weights

        def root(fit: tuple[LeastSquares, Array]) -> Array:
            linear, curved = fit
            plain = self.link == "identity"
            hessian = linear.gram if plain else sum_over_rows(gram, design, curved)
            return scales * self._identified(design, linear, inverse_root(hessian))

        fits = solution.least_squares, weights * solution.derivatives()[1]
        return self._for_each_fit(root, fits).reshape(-1, design.width, design.width)

    def _identified(self, design: DesignMatrix, linear: LeastSquares, coef: Array) -> Array:
        return zero_aliased(design, linear, coef) if self.extrapolates else coef

    def _for_each_fit(self, function: Callable[..., _Tree], arrays: object) -> _Tree:
        return function(arrays) if self.arms is None else for_each(function, arrays)


def _in_unit_scale(arrays: ModelRows) -> tuple[DesignMatrix, Array | int]:
    """Rescale any added columns, since aliasing is judged by size. Return the factors too."""
    design, xp = arrays.design, namespace(arrays)
    if not arrays.added:
        return design, 1
    squares = weighted_mean(design.columns**2, xp.atleast_2d(arrays.weights).sum(0))
    added = (np.arange(design.width) >= design.width - arrays.added) & (squares > 0)
    scales = stop_gradient(xp.where(added, squares, 1)) ** -0.5
    return design._replace(columns=design.columns * scales[:, None]), scales


def in_own_arm(values: Array, d: Array) -> Array:
    """Return each row's own of (arms, n) values. Values of the shape (n,) serve every arm."""
    return values if values.ndim == 1 else pick(list(values), d)
