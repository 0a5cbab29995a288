"""Intervals for risks with few events, which a normal interval makes far too narrow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.inference.clusters import PairWeights
from jaxps.kernels.arrays import as_array, choose, namespace
from jaxps.kernels.linalg import safe_divide, sum_at
from jaxps.kernels.outcomes.timeline import Varying
from jaxps.kernels.weights import by_arm

# With fewer rows at risk, or fewer events so far, a survival curve is far from normal.
FEW_AT_RISK = 10
# Beyond this normal quantile a p-value is zero in float64.
_QUANTILES = np.linspace(0, 40, 8001)


class Risks(NamedTuple):
    """Two estimated risks, their effective sample sizes and their correlation.

    Attributes:
        errors: the standard error of one that does not behave as a proportion, and otherwise 0.
            Its interval holds the normal one too.
        rising: for weights over time, the variances, and what a unit of further risk adds to them.
    """

    means: Array
    sizes: Array
    correlation: Array
    errors: Array
    rising: tuple[Array, Array] | None = None

    @classmethod
    def of(
        cls,
        means: Array,
        covariance: Array,
        rows: Array,
        clusters: Array | None = None,
        normalised: bool = True,
    ) -> "Risks":
        """Take as a size what the weights are worth, or less if the variance says so.

        The variance alone will not do: without events it is zero.

        Args:
            rows, clusters: each arm's effective numbers of them.
            normalised: the weights of an arm add up to 1. If not, their sum shakes a risk near 1.
        """
        xp = namespace(means)
        variances = xp.diag(covariance).clip(0)
        with np.errstate(all="ignore"):
            implied = means * (1 - means) / variances
            correlation = covariance[0, 1] / xp.sqrt(variances.prod())
        # Under half an event, both the risk and its variance are artefacts of a model. Nor does
        # anything then show that a cluster's rows are independent.
        informative = (rows * xp.minimum(means, 1 - means) > 0.5) & (variances > 0)
        sizes = xp.where(
            informative, xp.fmin(implied, rows), rows if clusters is None else clusters
        )
        unbounded = (means < 0) | (means > (1 if normalised else 0.5))
        known = (informative | unbounded).all() & (variances.min() > 1e-18)
        correlation = xp.where(known, xp.clip(correlation, -1, 1), 0)
        return cls(means, sizes, correlation, unbounded * xp.sqrt(variances))

    def _ends(self, arm: int, z: Array | float) -> tuple[Array, Array]:
        xp = namespace(self)
        mean, half = self.means[arm], z * self.errors[arm]
        low, high = wilson(xp.clip(mean, 0, 1), self.sizes[arm], z)
        if self.rising is not None:
            # The risk p at which (p − mean)² = z² (variance + slope (p − mean)).
            variance, slope = (z * z * a[arm] for a in self.rising)
            high = xp.clip(mean + slope / 2 + xp.sqrt(slope**2 / 4 + variance), high, 1)
        return xp.minimum(low, mean - half), xp.maximum(high, mean + half)

    def limits(
        self, function: Callable[[Array, Array], Array], z: Array | float
    ) -> tuple[Array, Array]:
        """Return the ends of the interval of a function that is monotone in each of the risks.

        Each arm's Wilson (1927) limits are combined as by Newcombe (1998), on the function's scale.
        """
        xp, centre, (m0, m1) = namespace(self), function(*self.means), self.means
        control = [function(end, m1) - centre for end in self._ends(0, z)]
        treated = [function(m0, end) - centre for end in self._ends(1, z)]
        # A ratio has no value at an end outside 0 to 1, which is taken to mirror the other end.
        for changes in (control, treated):
            low, high = changes
            changes[:] = xp.where(xp.isnan(low), -high, low), xp.where(xp.isnan(high), -low, high)
        together = self.correlation * xp.sign((control[1] - control[0]) * (treated[1] - treated[0]))

        def reach(side: Callable[..., Array]) -> Array:
            a, b = xp.abs(side(*control)), xp.abs(side(*treated))
            return xp.sqrt(xp.maximum(a * a + b * b + 2 * together * a * b, 0))

        return centre - reach(xp.minimum), centre + reach(xp.maximum)

    def statistic(self, function: Callable[[Array, Array], Array]) -> float:
        """Return the normal quantile at which the function's interval reaches zero."""
        low, high = self.limits(function, as_array(_QUANTILES))
        gap = np.maximum(low, -high)
        reached = np.flatnonzero(~(gap > 0))
        if not len(reached) or not reached[0]:
            return 0.0 if len(reached) else np.inf
        around = [reached[0], reached[0] - 1]
        return float(np.interp(0, gap[around], _QUANTILES[around]))


def sizes_in_tail(at: Array | float, data: Data, pair: PairWeights) -> Array:
    """Return Peto's size of each arm with few rows left at risk: their number over the survival.

    The variance of the curve cannot tell what those rows might have done, and is zero if all die.
    """
    xp, weights = namespace(data), by_arm(pair.used, pair.d)
    last = xp.minimum(at, xp.where(weights > 0, data.y, 0).max(1, keepdims=True))
    left = xp.where((data.y >= last) & (data.columns.get("entry", -1) < last), weights, 0)
    few = (xp.count_nonzero(left, axis=1) < FEW_AT_RISK) & left.any(1)

    def peto() -> Array:
        timeline = data.timeline or data.in_order()
        sets = pair.risk_sets(timeline)
        survival = xp.where(timeline.times < last, 1 - safe_divide(*sets), 1).prod(1)
        sizes = safe_divide(left.sum(1) ** 2, (left**2).sum(1)) / xp.maximum(survival, 1e-30)
        return xp.where(few, sizes, xp.inf)

    return choose(few.any(), peto, lambda: xp.full(2, xp.inf))


def variance_slopes(at: Array | float, risks: Array, data: Data, varying: Varying) -> Array:
    """Return Greenwood's variance of each arm's risk, for a unit of that risk.

    A risk is underestimated just when the heavy persons happen to have no event, and then its
    variance is too. Any further events would weigh as much as those at risk do.
    """
    xp, (arms, periods) = namespace(varying), varying.at_risk.shape
    place = (data.d * periods + (data.y - 1).clip(0)).astype(np.int32)
    events = sum_at(varying.last[: len(place)] * data.columns["event"], place, arms * periods)
    events = events.reshape(arms, periods)
    shares = safe_divide(varying.squares, varying.at_risk**2) * (xp.arange(1, periods + 1) <= at)
    greenwood = (1 - risks) ** 2 * (safe_divide(events, varying.at_risk - events) * shares).sum(1)
    return xp.where(risks > 0, safe_divide(greenwood, risks), shares.max(1))


def wilson(risk: Array, size: Array, z: Array | float) -> tuple[Array, Array]:
    """Return the score interval of a proportion."""
    xp, pull = namespace(risk, size, z), z * z / size
    half = xp.sqrt(pull * risk * (1 - risk) + pull * pull / 4)
    # Each end as a ratio, which keeps its digits near 0 and 1.
    low = risk * risk / xp.maximum(risk + pull / 2 + half, xp.finfo(pull.dtype).tiny)
    high = 1 - (1 - risk) ** 2 / xp.maximum(1 - risk + pull / 2 + half, xp.finfo(pull.dtype).tiny)
    return low, high
