"""The fourth stage: from the weighted outcomes to a vector of estimates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxps.estimators.method import Adjustment, Weighted
from jaxps.estimators.options import Options
from jaxps.estimators.rows import Terms
from jaxps.kernels.arrays import namespace
from jaxps.kernels.weights import by_arm


class ErrorScales(NamedTuple):
    """For each estimate, what multiplies an error in the weights.

    Attributes:
        spread: its standard error if the weights were fixed. An inexact fit scales with this.
        level: the same without centring the outcome. Rounding scales with this.
    """

    spread: np.ndarray
    level: np.ndarray


@dataclass(frozen=True)
class Summary(Options, ABC):
    """What is said of each arm's weighted outcomes."""

    @abstractmethod
    def summarize(self, adjustment: Adjustment, arms: int) -> Array: ...


@dataclass(frozen=True)
class SmoothSummary(Summary):
    """A summary made of sums over rows, in NumPy as in JAX, whose draws run in blocks."""

    @abstractmethod
    def error_scales(self, rows: Weighted, arms: int, centred: bool) -> ErrorScales: ...


@dataclass(frozen=True)
class Means(SmoothSummary):
    """Each arm's mean outcome, and then each other arm's effect against the reference.

    The effects are estimates in their own right, since their errors can be so much smaller than
    those of the means that a difference of covariances would lose them.
    """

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
        return namespace(means).concatenate([means, means[1:] - means[0]])

    def error_scales(self, rows: Weighted, arms: int, centred: bool) -> ErrorScales:
        weights = by_arm(rows.kept if rows.weights is None else rows.weights, rows.data.d, arms)
        shares, y = weights / weights.sum(1, keepdims=True), rows.data.y
        level = np.linalg.norm(shares * y, axis=1)
        spread = np.linalg.norm(shares * (y - (shares @ y)[:, None]), axis=1) if centred else level
        return ErrorScales(*(np.append(a, np.hypot(a[1:], a[0])) for a in (spread, level)))
