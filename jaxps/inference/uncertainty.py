"""The errors and intervals of one measure in two arms, with the rules for small samples.

They are array functions, which a result reads in NumPy and a simulation traces.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.estimators.estimates import Measure
from jaxps.estimators.method import Method, OwnVariance, SmoothMethod
from jaxps.inference.clusters import PairWeights
from jaxps.inference.intervals import Level, bootstrap_interval
from jaxps.inference.options import Inference
from jaxps.inference.proportions import Risks, sizes_in_tail, variance_slopes
from jaxps.inference.quantities import Name, Quantity, for_quantity
from jaxps.kernels.arrays import as_array, choose, namespace
from jaxps.kernels.linalg import dot, own_sums
from jaxps.kernels.outcomes.survival import median_limits
from jaxps.kernels.outcomes.timeline import EVENT
from jaxps.kernels.weights import by_arm

# With fewer events than this in an arm, or fewer rows without one, a normal interval falls short.
_FEW_EVENTS = 30
# A draw's risk this far below the estimate is a logit's way of saying zero.
_VANISHED = 1e-3
_RESTRICTED = ("rmst", "rmtl")
# A row's follow-up is cut into at least so many spells, in each of which an event is rare.
_SPELLS = 200
Flag = Array | np.bool
Ends = tuple[Array, Array]
# From a quantity's gradient to BCa's acceleration. It is called only if that is needed.
Skew = Callable[[Array], Array]


class Rules(NamedTuple):
    """The inference that is run, and how much of it the user left for us to choose.

    Attributes:
        chosen: the inference or the bootstrap's strata. Refitted clusters then get t quantiles.
        automatic: all of it, and so the corrections for small samples too.
    """

    inference: Inference
    chosen: bool = False
    automatic: bool = False

    @property
    def interval(self) -> str:
        return getattr(self.inference, "interval", "normal")


@dataclass(frozen=True)
class Uncertainty:
    """What is known of a measure in arms 0 and 1. A ratio is on the log scale throughout.

    Attributes:
        values: (3,) in the control arm, in the treated arm, and the effect.
        covariances: of those. A quantity's variance is the largest that any of them gives.
        binary: the measure is the mean of an outcome that is 0 or 1.
        small: one of the arms has too few rows for asymptotic errors.
        void: there can be no error, as when an arm has one row or cluster.
        refitted: the errors come from draws or the jackknife.
    """

    values: Array
    covariances: list[Array]
    draws: Array | None
    measure: Measure
    data: Data
    weights: PairWeights
    method: Method
    rules: Rules
    binary: Flag
    small: Flag
    void: Flag
    refitted: Flag

    @property
    def is_normal(self) -> bool:
        return not isinstance(self.method, OwnVariance) or self.method.normal

    @property
    def _is_corrected(self) -> bool:
        return self.rules.automatic and self.is_normal

    @cached_property
    def events(self) -> Array:
        """For a risk or a time, each arm's (2, 2) rows in use without the event and with it."""
        y, at, xp = self.data.y, self.measure.at, namespace(self.data)
        had, spared = y == 1, y == 0
        if self.measure.name == "risk" and at is not None:
            had = (self.data.columns["event"] == EVENT) & (y <= at)
            spared = ~had & (y >= at)
        elif self.measure.name in (*_RESTRICTED, "rate"):
            had = (self.data.columns["event"] == EVENT) & (y < (np.inf if at is None else at))
            spared = ~had
        used = by_arm((self.weights.used > 0).astype(y.dtype), self.weights.d)
        kinds = xp.where(np.c_[[True, False]], spared, had).astype(y.dtype)
        return own_sums(kinds, used).astype(int)

    def lacks_events(self, name: Name) -> Array:
        """Tell whether a ratio is undefined. A model may still give an arm a risk of 1e-12."""
        empty = (self.events == 0).any(0)
        return for_quantity(name, lambda one: (empty & np.isin((0, 1), one.needs)).any())

    @cached_property
    def by_score(self) -> Flag:
        """Whether the intervals are score intervals, as they are for a risk with few events."""
        is_risk = self.binary if self._is_corrected and self.measure.name == "mean" else np.False_
        if self.measure.name in ("risk", "rate"):
            is_risk = np.bool(self.rules.interval == "normal")
        if not self.covariances:
            return np.False_
        return choose(is_risk, self._has_few_events, lambda: as_array(False))

    def _has_few_events(self) -> Array:
        if self.measure.name == "rate":
            return self.events[:, 1].min() < _FEW_EVENTS
        # Products of many weights are so uneven that even many events count as few.
        few = (self.events.min() < _FEW_EVENTS) | (self.weights.varying is not None)
        if "entry" not in self.data.columns:
            return few
        # A thin early risk set can leave a risk less certain than its events suggest.
        xp, risks = namespace(self.values), self.values[:2]
        variances = xp.stack([self.variance("mean0"), self.variance("mean1")])
        return few | (xp.minimum(risks, 1 - risks) ** 2 < _FEW_EVENTS / 2 * variances).any()

    @cached_property
    def _spells(self) -> tuple[Array, Array]:
        """For a rate, the length of a short spell of time, and each arm's spells for one row.

        A rate is the risk in such a spell over its length, and Wilson's limits are then Poisson's.
        """
        weights = by_arm(self.weights.used, self.weights.d)
        followed = dot(weights, self.data.follow_up) / weights.sum(1)
        return followed.min() / _SPELLS, followed / followed.min() * _SPELLS

    @property
    def _per_risk(self) -> Array | int:
        return self._spells[0] if self.measure.name == "rate" else 1

    @cached_property
    def risks(self) -> Risks:
        rows, sizes = self.weights.row_sizes.by_arm, self.weights.cluster_sizes
        xp, clusters = namespace(self.values), rows if sizes is None else sizes.by_arm
        if self.measure.name == "risk" and self.measure.at is not None:
            rows = xp.minimum(rows, sizes_in_tail(self.measure.at, self.data, self.weights))
            clusters = xp.minimum(clusters, rows)
        elif self.measure.name == "rate":
            rows, clusters = rows * self._spells[1], clusters * self._spells[1]
        variances = xp.diag(xp.stack([self.variance("mean0"), self.variance("mean1")]))
        spread = xp.where(np.eye(2, dtype=bool), variances, self.covariances[0][:2, :2])
        normalised = not isinstance(self.method, SmoothMethod) or self.method.centred
        unit = self._per_risk
        found = Risks.of(self.values[:2] * unit, spread * unit**2, rows, clusters, normalised)
        if self.weights.varying is None or self.measure.at is None:
            return found
        slopes = variance_slopes(self.measure.at, found.means, self.data, self.weights.varying)
        return found._replace(rising=(xp.diag(spread).clip(0), slopes))

    def estimate(self, name: Name) -> Array:
        return for_quantity(name, lambda one: one.value(*self.values))

    def gradient(self, name: Name) -> Array:
        xp, dtype = namespace(self.values), self.values.dtype
        return for_quantity(name, lambda one: xp.array(one.gradient(*self.values[:2]), dtype))

    def drawn(self, name: Name) -> Array:
        """Return the quantity in each draw."""
        assert self.draws is not None
        xp, draws, whole = namespace(self.draws), self.draws, self.values[:2]
        means = draws[:, :2]
        risks = xp.where(means < _VANISHED * whole, 0, means)
        risks = xp.where((risks < 1) & (1 - risks < _VANISHED * (1 - whole)), 1, risks)

        def of(quantity: Quantity) -> Array:
            control, treated = (risks if quantity.needs else means).T
            return quantity.value(control, treated, draws[:, 2])

        return for_quantity(name, of)

    def variance(self, name: Name) -> Array:
        xp, slope = namespace(self.values), self.gradient(name)
        covariances = self.covariances
        if self.measure.name == "median":
            # The other arm may have none.
            covariances = [xp.where(xp.outer(slope, slope) == 0, 0, one) for one in covariances]
        return xp.stack([dot(dot(slope, one), slope) for one in covariances]).max()

    def std_error(self, name: Name) -> Array:
        xp = namespace(self.values)

        def of_variance() -> Array:
            return xp.sqrt(xp.maximum(self.variance(name), 0))

        def error() -> Array:
            if self.draws is None:
                return of_variance()
            return choose(self.by_score, of_variance, lambda: xp.nanstd(self.drawn(name), ddof=1))

        found = choose(self.void, lambda: xp.nan, error)
        return xp.hypot(found, self._unseen(name)) if self.measure.name in _RESTRICTED else found

    def _unseen(self, name: Name) -> Array:
        """Return the error that an arm without events adds to an RMST, which it leaves no spread.

        Its risk may be as high as Wilson's 95% limit, and the time lost at most the horizon's.
        """
        xp, z = namespace(self.values), Level(0.95).critical_value()
        sizes = (self.weights.cluster_sizes or self.weights.row_sizes).by_arm
        # In periods, the first event comes at 1.
        lost = self.measure.at - (self.weights.varying is not None)  # type: ignore[operator]
        errors = xp.where(self.events[:, 1] == 0, lost * z / (sizes + z * z), 0)
        slopes = self.gradient(name)
        return xp.linalg.norm(errors * xp.stack([slopes[0] - slopes[2], slopes[1] + slopes[2]]))

    @property
    def has_cluster_quantiles(self) -> Flag:
        if self.weights.design_df is not None:
            return np.True_
        wanted = self.weights.cluster is not None and self.rules.chosen
        return self.refitted if wanted else np.False_

    def degrees_of_freedom(self, name: Name) -> Array:
        """Of the t distribution behind the interval and the p-value; infinite for the normal."""
        if self.weights.design_df is not None:
            return self.weights.design_df
        xp, small = namespace(self.values), self.small if self._is_corrected else np.False_
        # A score interval allows for few rows by itself, but not for few clusters.
        small = small if self.weights.cluster is not None else small & ~self.by_score

        def satterthwaite() -> Array:
            # A ratio's gradient scales each mean by about the inverse of its spread.
            control, treated, effect = xp.sign(self.gradient(name))
            sizes = self.weights.cluster_sizes or self.weights.row_sizes
            return sizes.degrees_of_freedom((control - effect, treated + effect))

        return choose(small | self.has_cluster_quantiles, satterthwaite, lambda: xp.inf)

    def of_risks(self, name: Name) -> Callable[[Array, Array], Array]:
        """Return the quantity as a function of the two risks."""

        def function(risk0: Array, risk1: Array) -> Array:
            m0, m1 = risk0 / self._per_risk, risk1 / self._per_risk
            return for_quantity(name, lambda q: q.value(m0, m1, m1 - m0) + 0 * (m0 + m1))

        return function

    def _median_interval(self, name: Name, level: Level) -> Ends:
        """Return an arm's limits, or both arms' combined as by Zou and Donner (2008)."""
        xp, timeline = namespace(self.values), self.data.timeline or self.data.in_order()
        sets = self.weights.risk_sets(timeline)
        errors = xp.sqrt(xp.stack([self.variance("mean0"), self.variance("mean1")]))
        z = level.critical_value(self.degrees_of_freedom(name))
        with np.errstate(all="ignore"):
            gaps = abs(xp.stack(median_limits(timeline, sets, errors, z)) - self.values[:2])
            shared = (errors @ errors - self.variance("effect")) / (2 * errors.prod())
            control, treated, effect = self.gradient(name)
            together = xp.where(effect == 0, 0, xp.clip(xp.nan_to_num(shared), -1, 1))
            # The difference falls as the controls' median rises.
            a = xp.where(effect != 0, gaps[::-1, 0], xp.where(control != 0, gaps[:, 0], 0))
            b = xp.where(treated + effect != 0, gaps[:, 1], 0)
            reach = xp.sqrt(xp.maximum(a * a + b * b - 2 * together * a * b, 0))
        down, up = xp.where(xp.isinf(a + b), xp.inf, reach)
        return self.estimate(name) - down, self.estimate(name) + up

    def score_interval(self, name: Name, level: Level) -> Ends:
        z = level.critical_value(self.degrees_of_freedom(name))
        return self.risks.limits(self.of_risks(name), z)

    def interval(self, name: Name, level: Level, skew: Skew, kind: str | None = None) -> Ends:
        """Return the interval of this kind; by default, of the one that the rules choose."""
        centre, own = self.estimate(name), kind or self.rules.interval

        def usual() -> Ends:
            if own != "normal":
                constant = skew(self.gradient(name)) if own == "bca" else 0.0
                return bootstrap_interval(own, centre, self.drawn(name), level.value, constant)
            half = level.critical_value(self.degrees_of_freedom(name)) * self.std_error(name)
            if self.measure.name in _RESTRICTED:
                # An arm without events has lost no time, and cannot lose less.
                inner = half * ~((self.gradient(name)[2] == 0) & (self._unseen(name) > 0))
                down, up = (half, inner) if self.measure.name == "rmst" else (inner, half)
                most: Any = self.measure.at
                least = -most * self.gradient(name)[2]
                return (centre - down).clip(least, most), (centre + up).clip(least, most)
            return centre - half, centre + half

        def found() -> Ends:
            by_score = kind is None and self.by_score
            if self.measure.name == "median":
                ends, xp = self._median_interval(name, level), namespace(self.values)
                # The draws that do not reach a median are no evidence of a limit.
                pairs = zip(ends, ends if own == "normal" else usual(), strict=True)
                low, high = (xp.where(xp.isinf(end), end, drawn) for end, drawn in pairs)
                return low, high
            return choose(by_score, lambda: self.score_interval(name, level), usual)

        return choose(self.void, lambda: (centre * np.nan, centre * np.nan), found)
