"""Rules that drop rows with extreme scores. The score is not refitted afterwards."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxps.errors import InputError, check_count
from jaxps.estimators.method import by_arm
from jaxps.estimators.options import Options
from jaxps.kernels.smoothing.sorted_rows import ranked


@dataclass(frozen=True)
class Trim(Options, ABC):
    name: ClassVar[str]
    needs_ties: ClassVar[bool] = False
    # Whether the kept population varies between samples even if the score is known.
    bounds_from_data: ClassVar[bool] = True

    @abstractmethod
    def keeps(self, p: Array, d: Array, weights: Array) -> Array: ...


@dataclass(frozen=True)
class Between(Trim):
    """Keep low <= p <= high. The defaults are the rule of Crump, Hotz, Imbens and Mitnik (2009)."""

    low: float = 0.1
    high: float = 0.9

    name = "between"
    bounds_from_data = False

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            self._number(name, "a trimming bound from 0 to 1", lambda bound: 0 <= bound <= 1)
        if isinstance(self.low, float) and isinstance(self.high, float) and self.low >= self.high:
            raise InputError(f"trim needs low < high, not ({self.low}, {self.high}).")

    def keeps(self, p: Array, d: Array, weights: Array) -> Array:
        return (self.low <= p) & (p <= self.high)


@dataclass(frozen=True)
class MinMaxTrim(Trim):
    """Keep scores strictly between the k-th smallest treated and the k-th largest control."""

    k: int = 1

    name = "minmax"
    needs_ties = True
    _static = ("k",)

    def __post_init__(self) -> None:
        self._set("k", check_count("k", self.k, 1))

    def keeps(self, p: Array, d: Array, weights: Array) -> Array:
        def kth_smallest(values: Array, weights: Array) -> Array:
            if self.k == 1:
                return jnp.where(weights > 0, values, jnp.inf).min()
            return ranked(values, weights, jnp.asarray(self.k, values.dtype))

        controls, treated = by_arm(weights, d)
        return (kth_smallest(p, treated) < p) & (kth_smallest(-p, controls) < -p)


TRIMS: dict[str, type[Trim]] = {"crump": Between, "minmax": MinMaxTrim}
