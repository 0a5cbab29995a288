"""The rows of a weighted sample, as the stages see them: through maps, sums and regressions.

A stage that keeps to these three never holds a whole column, so the same definition runs on all
rows at once or a block at a time. A `Backend` decides which.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

from jax import Array

from jaxps.estimators.sample import Data, Solved
from jaxps.kernels.arrays import for_each, namespace, stop_gradient
from jaxps.kernels.fitting.design import Design, weighted_sum
from jaxps.kernels.fitting.least_squares import LeastSquares, regress, zero_aliased
from jaxps.kernels.fitting.likelihood import maximize
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot

# Each pair is (..., n) values and (k, n) columns, and stands for the (..., k) sums of products.
Terms = Sequence[tuple[Array, Array]]
DesignName = Literal["z", "pooled"]


class HasData(Protocol):
    @property
    def data(self) -> Data: ...


_View = TypeVar("_View", bound=HasData)
_Other = TypeVar("_Other", bound=HasData)


class Block(NamedTuple):
    """Some rows of the data, how often a draw takes each, and each score equation's index."""

    data: Data
    counts: Array
    indices: tuple[Array, ...]
    coef: Array | None = None

    @classmethod
    def of(cls, data: Data, counts: Array, solved: Sequence[Solved]) -> "Block":
        coef = solved[0].coef if solved else None
        return cls(data, counts, tuple(one.predictor for one in solved), coef)


class Regression(NamedTuple):
    """An outcome model. With weights for each arm, every array has a first axis for the arms.

    Attributes:
        aliased: the mask of the columns that it cannot estimate.
        predictor: the linear predictor of the rows at hand.
    """

    coef: Array
    aliased: Array
    converged: Array
    predictor: Callable[[Data], Array]


class Backend(ABC):
    """A way to go through the rows. Each function that it is given takes a `Block`."""

    def view(self, function: Callable[[Any], _View]) -> Callable[[Any], _View]:
        """Return the function, or one that remembers its answer."""
        return function

    @abstractmethod
    def total(self, name: str, terms: Callable[[Any], Terms]) -> list[Array]: ...

    @abstractmethod
    def regress(
        self, name: DesignName, link: str, weighted: Callable[[Any], tuple[Data, Array]]
    ) -> Regression: ...


@dataclass
class AllRows(Backend):
    """The whole sample at once, with exact fits."""

    block: Any

    def view(self, function: Callable[[Any], _View]) -> Callable[[Any], _View]:
        value = function(self.block)
        return lambda _: value

    def total(self, name: str, terms: Callable[[Any], Terms]) -> list[Array]:
        return [weighted_sum(columns, values) for values, columns in terms(self.block)]

    def regress(
        self, name: DesignName, link: str, weighted: Callable[[Any], tuple[Data, Array]]
    ) -> Regression:
        return self._regress(name, link, *weighted(self.block))[0]

    def _regress(
        self, name: DesignName, link: str, data: Data, weights: Array
    ) -> tuple[Regression, LeastSquares]:
        design: Design = getattr(data, name)

        def fit(weights: Array) -> tuple[Array, Array, LeastSquares]:
            if link == "identity":
                linear = regress(design, data.y, weights)
                coef, converged = linear.coef, namespace(weights).asarray(True)
            else:
                linear = regress(*stop_gradient((design, data.y, weights)))
                # Separation is no failure: predictions tend to 0 or 1, which is their right limit.
                solution = maximize(LINKS[link], "newton", design, data.y, weights, None, None)
                coef, converged = solution.coef, solution.converged
            # A pooled model predicts for no rows but its own, so any of the best fits will do.
            return zero_aliased(design, linear, coef) if name == "z" else coef, converged, linear

        coef, converged, linear = fit(weights) if weights.ndim == 1 else for_each(fit, weights)
        return Regression(
            coef, linear.aliased, converged, lambda _: dot(coef, design.columns)
        ), linear


@dataclass(frozen=True)
class Rows(Generic[_View]):
    """What a stage knows of each row, as a function of the block that the row is in."""

    backend: Backend
    view: Callable[[Any], _View]

    @staticmethod
    def of(whole: _Other) -> "Rows[_Other]":
        return Rows(AllRows(whole), lambda block: block)

    @property
    def whole(self) -> _View:
        """All the rows at once, for a stage that sorts or searches them."""
        assert isinstance(self.backend, AllRows)
        return self.view(self.backend.block)

    def map(self, function: Callable[[_View], _Other]) -> "Rows[_Other]":
        return Rows(self.backend, self.backend.view(lambda block: function(self.view(block))))

    def total(self, name: str, terms: Callable[[_View], Terms]) -> list[Array]:
        """Sum the terms over all rows. The name must be the only one of its kind in a pipeline."""
        return self.backend.total(name, lambda block: terms(self.view(block)))

    def regress(self, name: DesignName, link: str, weights: Callable[[_View], Array]) -> Regression:
        """Regress the outcome on a design, with (n,) weights or once for each of (arms, n)."""

        def weighted(block: Any) -> tuple[Data, Array]:
            rows = self.view(block)
            return rows.data, weights(rows)

        return self.backend.regress(name, link, weighted)
