"""The rows of a weighted sample, as the stages see them: through maps, sums and fits.

A stage that keeps to these three never holds a whole column, so the same definition runs on all
rows at once or a block at a time. A `Backend` decides which.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from jax import Array

from jaxps.backends.data import Block, Data
from jaxps.backends.models import ExactSolution, HasData, Model, Solution, View
from jaxps.kernels.fitting.design import weighted_sum

# Each pair is (..., n) values and (k, n) columns, and stands for the (..., k) sums of products.
# A design's columns must come first among them, since a program pads those with zeros in front.
Terms = Sequence[tuple[Array, Array]]
_Other = TypeVar("_Other", bound=HasData)


class Backend(ABC):
    """A way to go through the rows. It keeps each total and each solution by its name."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.totals: dict[str, list[Array]] = {}
        self.solutions: dict[str, Solution] = {}

    @property
    def exact_solutions(self) -> dict[str, ExactSolution]:
        return {name: one for name, one in self.solutions.items() if isinstance(one, ExactSolution)}

    def view(self, function: Callable[[Block], View]) -> Callable[[Block], View]:
        """Return the function, or one that remembers its answer."""
        return function

    @abstractmethod
    def total(self, name: str, terms: Callable[[Block], Terms]) -> list[Array]: ...

    @abstractmethod
    def solve(
        self, name: str, model: Model[View], view: Callable[[Block], View]
    ) -> Solution[View]: ...


class Exact(Backend):
    """All rows at once, with safeguarded fits, in NumPy or in JAX.

    Args:
        known: solutions on the same rows and counts, which other pipelines share.
    """

    def __init__(self, block: Any, known: Mapping[Any, Solution] | None = None) -> None:
        super().__init__(block.data)
        self.block, self.known = block, known or {}

    def view(self, function: Callable[[Block], View]) -> Callable[[Block], View]:
        value = function(self.block)
        return lambda _: value

    def total(self, name: str, terms: Callable[[Block], Terms]) -> list[Array]:
        return [weighted_sum(columns, values) for values, columns in terms(self.block)]

    def solve(self, name: str, model: Model[View], view: Callable[[Block], View]) -> Solution[View]:
        return self.known.get(model) or model.solve(view(self.block))


@dataclass(frozen=True)
class Rows(Generic[View]):
    """What a stage knows of each row, as a function of the block that the row is in."""

    backend: Backend
    view: Callable[[Block], View]

    @staticmethod
    def on(backend: Backend) -> "Rows[Block]":
        return Rows(backend, lambda block: block)

    @staticmethod
    def of(whole: _Other) -> "Rows[_Other]":
        return Rows(Exact(whole), lambda _: whole)

    @property
    def whole(self) -> View:
        """All the rows at once, for a stage that sorts or searches them."""
        assert isinstance(self.backend, Exact)
        return self.view(self.backend.block)

    def map(self, function: Callable[[View], _Other]) -> "Rows[_Other]":
        return Rows(self.backend, self.backend.view(lambda block: function(self.view(block))))

    def total(self, name: str, terms: Callable[[View], Terms]) -> list[Array]:
        """Sum the terms over all rows."""
        self._check_new(name)
        self.backend.totals[name] = self.backend.total(name, lambda block: terms(self.view(block)))
        return self.backend.totals[name]

    def solve(self, name: str, model: Model[View]) -> Solution[View]:
        """Fit a model. It is refitted in every draw, and every error allows for it."""
        self._check_new(name)
        self.backend.solutions[name] = self.backend.solve(name, model, self.view)
        return self.backend.solutions[name]

    def _check_new(self, name: str) -> None:
        # A refit finds the whole sample's answer by the name, and would get the other one's.
        if name in self.backend.totals or name in self.backend.solutions:
            raise ValueError(f"A pipeline has two fits or totals named {name!r}.")
