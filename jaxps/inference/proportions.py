"""Intervals for risks with few events, which a normal interval makes far too narrow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Beyond this normal quantile a p-value is zero in float64.
_QUANTILES = np.linspace(0, 40, 8001)


class Risks(NamedTuple):
    """Two estimated risks, their effective sample sizes and their correlation."""

    means: np.ndarray
    sizes: np.ndarray
    correlation: float

    @classmethod
    def of(cls, means: np.ndarray, covariance: np.ndarray, weight_sizes: np.ndarray) -> "Risks":
        """Take as a size what the weights are worth, or less if the variance says so.

        The variance alone will not do: without events it is zero.
        """
        variances = np.diag(covariance)
        with np.errstate(all="ignore"):
            implied = means * (1 - means) / variances
            correlation = covariance[0, 1] / np.sqrt(variances.prod())
        # Under half an event, both the risk and its variance are artefacts of a model.
        informative = (weight_sizes * np.minimum(means, 1 - means) > 0.5) & (variances > 0)
        sizes = np.where(informative, np.fmin(implied, weight_sizes), weight_sizes)
        return cls(means, sizes, float(np.clip(correlation, -1, 1)) if informative.all() else 0.0)

    def limits(self, function: Callable[[Any, Any], Any], z: Any) -> tuple[Any, Any]:
        """Return the ends of the interval of a function that is monotone in each of the risks.

        Each arm's Wilson (1927) limits are combined as by Newcombe (1998), on the function's scale.
        """
        centre, (m0, m1) = function(*self.means), self.means
        control = [function(end, m1) - centre for end in wilson(m0, self.sizes[0], z)]
        treated = [function(m0, end) - centre for end in wilson(m1, self.sizes[1], z)]
        together = self.correlation * np.sign((control[1] - control[0]) * (treated[1] - treated[0]))

        def reach(side: Any) -> Any:
            a, b = np.abs(side(*control)), np.abs(side(*treated))
            return np.sqrt(np.maximum(a * a + b * b + 2 * together * a * b, 0))

        return centre - reach(np.minimum), centre + reach(np.maximum)

    def statistic(self, function: Callable[[Any, Any], Any]) -> float:
        """Return the normal quantile at which the function's interval reaches zero."""
        low, high = self.limits(function, _QUANTILES)
        gap = np.maximum(low, -high)
        reached = np.flatnonzero(gap <= 0)
        if not len(reached) or not reached[0]:
            return 0.0 if len(reached) else np.inf
        around = [reached[0], reached[0] - 1]
        return float(np.interp(0, gap[around], _QUANTILES[around]))


def wilson(mean: float, size: float, z: Any) -> tuple[Any, Any]:
    """Return the score interval, stretched to hold a mean that a model has put outside 0 to 1."""
    risk, pull = np.clip(mean, 0, 1), z * z / size
    half = np.sqrt(pull * risk * (1 - risk) + pull * pull / 4)
    # Each end as a ratio, which keeps its digits near 0 and 1.
    low = risk * risk / np.maximum(risk + pull / 2 + half, 1e-300)
    high = 1 - (1 - risk) ** 2 / np.maximum(1 - risk + pull / 2 + half, 1e-300)
    return np.minimum(low, mean), np.maximum(high, mean)
