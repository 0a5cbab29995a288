"""What every summary has, and the arms' means."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.backends.rows import Terms
from jaxps.estimators.estimates import Measure, with_effects
from jaxps.estimators.method import Adjustment, Weighted
from jaxps.estimators.options import Options
from jaxps.kernels.arrays import namespace
from jaxps.kernels.linalg import own_sums
from jaxps.kernels.status import Status
from jaxps.kernels.weights import by_arm
from jaxps.references import Sentence


class ErrorScales(NamedTuple):
    """For each estimate, what multiplies an error in the weights.

    Attributes:
        spread: its standard error if the weights were fixed. An inexact fit scales with this.
        level: the same without centring the outcome. Rounding scales with this.
    """

    spread: Array
    level: Array


@dataclass(frozen=True)
class Summary(Options, ABC):
    """What is said of each arm's weighted outcomes.

    Attributes:
        in_numpy: it also runs on NumPy arrays, so that one fit needs no compiling.
        smooth: its derivative and its jackknife can be trusted, so it needs no bootstrap.
        notes: what a reader must know to interpret it.
    """

    in_numpy: ClassVar[bool] = False
    smooth: ClassVar[bool] = True
    notes: ClassVar[tuple[str, ...]] = ()

    @property
    def measures(self) -> list[Measure]:
        return [Measure()]

    @abstractmethod
    def summarize(self, adjustment: Adjustment, arms: int) -> Array: ...

    def failures(self, arms: int) -> np.ndarray | Status:
        """Return the status that each value gets if it is not finite."""
        return Status.INVALID

    def for_rows(self, rows: int) -> "Summary":
        """Return it for a sample of so many rows, which may then be padded."""
        return self

    def event_kinds(self, data: Data) -> Array | None:
        """Return each row's kind of event, if the summary reads the outcome in order."""
        return None

    def unobserved(self, rows: Weighted, arms: int) -> Array | bool:
        """Return the mask of the values that lie beyond what the rows can show."""
        return False

    def sentences(self) -> Iterator[Sentence]:
        """Yield what the report says of it."""
        return iter(())


@dataclass(frozen=True)
class SmoothSummary(Summary):
    """A summary, in NumPy as in JAX, that can say how exact the refits of its draws must be.

    Attributes:
        in_blocks: it is made of sums over rows, so that its draws run in blocks.
    """

    in_numpy = True
    in_blocks: ClassVar[bool] = True

    @abstractmethod
    def error_scales(self, rows: Weighted, arms: int, centred: bool) -> ErrorScales: ...


@dataclass(frozen=True)
class Means(SmoothSummary):
    """Each arm's mean outcome."""

    def summarize(self, adjustment: Adjustment, arms: int) -> Array:
        rows, means, divisor = adjustment[:3]

        def terms(r: Weighted) -> Terms:
            assert r.weights is not None
            xp, d = namespace(r), r.data.d
            # Selected rather than stacked: XLA does not vectorise a concatenation.
            row = xp.arange(2 * arms, dtype=d.dtype)[:, None]
            return [(r.weights, xp.where(d == row % arms, xp.where(row < arms, r.data.y, 1), 0))]

        if means is None or divisor is not None:
            (totals,) = rows.total("outcomes", terms)
            weighted = totals[:arms] / (totals[arms:] if divisor is None else divisor)
            means = weighted if means is None else means + weighted
        return with_effects(means)

    def error_scales(self, rows: Weighted, arms: int, centred: bool) -> ErrorScales:
        return scales_of_means(rows, rows.data.y[None], arms, centred)


MEANS = Means()


@dataclass(frozen=True)
class ManyMeans(SmoothSummary):
    """Each arm's weighted means of the (m + 1, n) column "outcomes", whose last row is ones."""

    def summarize(self, adjustment: Adjustment, arms: int) -> Array:
        def terms(r: Weighted) -> Terms:
            assert r.weights is not None
            return [(by_arm(r.weights, r.data.d, arms), r.data.columns["outcomes"])]

        (totals,) = adjustment.rows.total("outcomes", terms)
        return with_effects((totals[:, :-1] / totals[:, -1:]).T)

    def error_scales(self, rows: Weighted, arms: int, centred: bool) -> ErrorScales:
        return scales_of_means(rows, rows.data.columns["outcomes"][:-1], arms, centred)


def scales_of_means(rows: Weighted, outcomes: Array, arms: int, centred: bool) -> ErrorScales:
    """Return the scales of the arms' means of (measures, n) outcomes, and of their effects."""
    weights = by_arm(rows.kept if rows.weights is None else rows.weights, rows.data.d, arms)
    shares = weights / weights.sum(1, keepdims=True)
    xp = namespace(shares)
    level = spread = xp.sqrt(own_sums(shares**2, outcomes**2))
    if centred:
        gaps = [(outcomes - own_sums(outcomes, own)[:, None], own) for own in shares]
        spread = xp.sqrt(xp.stack([own_sums(gap**2, own**2) for gap, own in gaps], 1))
    return ErrorScales(
        *(xp.hstack([a, xp.hypot(a[:, 1:], a[:, :1])]).ravel() for a in (spread, level))
    )
