"""Rules that drop rows with extreme scores. The score is not refitted afterwards."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from jax import Array

from jaxps import references as by
from jaxps.engine.devices import run_compiled
from jaxps.errors import InputError, check_count
from jaxps.estimators.options import Options
from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.outcomes.quantiles import interpolated_quantiles
from jaxps.kernels.smoothing.sorted_rows import ranked
from jaxps.kernels.weights import by_arm
from jaxps.references import Sentence, say


@dataclass(frozen=True)
class Trim(Options, ABC):
    name: ClassVar[str]
    sentence: ClassVar[Sentence]

    @abstractmethod
    def keeps(self, p: Array, d: Array, weights: Array) -> Array: ...


@dataclass(frozen=True)
class Between(Trim):
    """Keep low <= p <= high. The defaults are the rule of Crump, Hotz, Imbens and Mitnik (2009)."""

    low: float = 0.1
    high: float = 0.9

    name = "between"
    sentence = say("Participants with a score outside {low} to {high} were trimmed", by.CRUMP)

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            self._number(name, "a trimming bound from 0 to 1", lambda bound: 0 <= bound <= 1)
        if isinstance(self.low, float) and isinstance(self.high, float) and self.low >= self.high:
            raise InputError(f"trim needs low < high, not ({self.low}, {self.high}).")

    def keeps(self, p: Array, d: Array, weights: Array) -> Array:
        return (self.low <= p) & (p <= self.high)


@dataclass(frozen=True)
class MinMaxTrim(Trim):
    """Keep the rows on the common support of the propensity score, when given as `trim=`.

    A row stays if its score lies strictly between the k-th smallest among the treated and the k-th
    largest among the controls. The effect is then for the rows that stay.

    Attributes:
        k: The rank of the two bounds. The default, 1, takes the minimum and the maximum.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> ps.weigh(data, model, estimand="att", trim=ps.MinMaxTrim()).n_trimmed
        3342
    """

    k: int = 1

    name = "minmax"
    sentence = say(
        "Participants were trimmed unless their score lay strictly between the k-th lowest of the "
        "treated and the k-th highest of the controls (k = {k})",
        by.DEHEJIA_WAHBA_1999,
    )
    _static = ("k",)

    def __post_init__(self) -> None:
        self._set("k", check_count("k", self.k, 1))

    def keeps(self, p: Array, d: Array, weights: Array) -> Array:
        if self.k == 1:
            return _inside(1, p, d, weights)
        return run_compiled(partial(_inside, self.k), len(p), p, d, weights)


@dataclass(frozen=True)
class Percentiles(Trim):
    """Truncate the weights at percentiles, as `cap=`, or trim the scores at them, as `trim=`.

    As a cap, it raises and lowers the weights to these percentiles of all the kept rows' weights,
    after stabilising. As a trim, it keeps the rows of both arms whose scores lie from the `low`
    percentile of the treated to the `high` one of the controls (Stürmer et al., 2010). The
    percentiles are interpolated, as by R and NumPy, and weighted by any sampling weights.

    Attributes:
        low: The lower percentile, from 0 to 100.
        high: The upper one.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> ps.weigh(data, model, estimand="att", trim=ps.Percentiles(1, 99)).n_trimmed
        8947
    """

    low: float
    high: float

    name = "percentiles"
    sentence = say(
        "Participants were trimmed unless their score lay between percentile {low} of the treated "
        "and percentile {high} of the controls",
        by.STURMER,
    )

    def __post_init__(self) -> None:
        self._number("low", "a percentage from 0 to 100", lambda low: 0 <= low <= 100)
        expected = "a percentage above 1 and up to 100, such as 99"
        self._number("high", expected, lambda high: 1 < high <= 100)
        if isinstance(self.low, float) and isinstance(self.high, float) and self.low >= self.high:
            raise InputError(f"Percentiles need low < high, not ({self.low}, {self.high}).")

    def __repr__(self) -> str:
        return f"Percentiles({self.low}, {self.high})"

    def of(self, values: Array, weights: Array) -> Array:
        """Return the two percentiles of some values, which have no derivative."""
        levels = namespace(values, self).asarray([self.low, self.high], values.dtype) / 100
        return interpolated_quantiles(*stop_gradient((values, weights, levels)))

    def keeps(self, p: Array, d: Array, weights: Array) -> Array:
        controls, treated = by_arm(weights, d)
        return (self.of(p, treated)[0] <= p) & (p <= self.of(p, controls)[1])


def _inside(k: int, p: Array, d: Array, weights: Array) -> Array:
    xp = namespace(p, d, weights)

    def kth_smallest(values: Array, weights: Array) -> Array:
        if k == 1:
            return xp.where(weights > 0, values, xp.inf).min()
        return ranked(values, weights, xp.asarray(k, values.dtype))

    controls, treated = by_arm(weights, d)
    return (kth_smallest(p, treated) < p) & (kth_smallest(-p, controls) < -p)


TRIMS: dict[str, type[Trim]] = {"crump": Between, "minmax": MinMaxTrim}
