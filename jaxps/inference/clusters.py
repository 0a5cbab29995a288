"""How much information rows and clusters hold, for any number of arms."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from jax import Array

from jaxps.backends.data import Data
from jaxps.kernels.arrays import namespace
from jaxps.kernels.linalg import by_cluster
from jaxps.kernels.outcomes.timeline import RiskSets, Timeline, Varying, risk_sets
from jaxps.kernels.sampling.strata import degrees_of_freedom
from jaxps.kernels.weights import by_arm

# With this many clusters of equal weight in every arm, the sandwich needs no correction.
_MANY = 100


class ClusterSizes(NamedTuple):
    """The numbers of clusters of equal weight that would be as informative as the uneven ones."""

    by_arm: Array
    overall: Array

    def degrees_of_freedom(self, contrast: tuple[Array | int, Array | int]) -> Array:
        """Of the variance of contrast · (the arms' means).

        This is Satterthwaite's rule for arms of equal variance that share no cluster, and at most
        one less than the number of clusters.
        """
        xp = namespace(self, contrast)
        parts = xp.asarray(contrast) ** 2 / self.by_arm
        apart = parts.sum() ** 2 / (parts**2 / xp.maximum(self.by_arm - 1, 1e-9)).sum()
        return xp.maximum(xp.minimum(apart, self.overall - 1), 1.0)


def shares(cluster: Array | None, d: Array, weights: Array, arms: int) -> Array:
    """Return (arms, n) each cluster's share of each arm's weight. Without any, each row is one."""
    totals = by_cluster(by_arm(weights, d, arms), cluster)
    return totals / totals.sum(1, keepdims=True)


def effective_clusters(
    cluster: Array | None, d: Array, weights: Array, arms: int = 2
) -> ClusterSizes:
    """Return Kish's effective size, of the clusters' total weights."""
    parts = shares(cluster, d, weights, arms)
    return ClusterSizes(1 / (parts**2).sum(1), 1 / (parts.mean(0) ** 2).sum())


def needs_jackknife(cluster: Array, d: Array, weights: Array, arms: int = 2) -> Array:
    """Tell whether some arm has too few clusters, or too uneven ones, for the sandwich."""
    return effective_clusters(cluster, d, weights, arms).by_arm.min() < _MANY


def design_df(data: Data, kept: Array) -> Array | None:
    """Return a stratified sample's degrees of freedom, among the rows that are kept."""
    if data.strata is None or data.cluster is None:
        return None
    return degrees_of_freedom(data.cluster, data.strata, kept)


def presence(cluster: Array | None, d: Array, weights: Array, arms: int) -> Array:
    """Return the (arms, n) mask of the rows or clusters that have any weight in each arm."""
    return by_cluster(by_arm(weights, d, arms), cluster) > 0


def lone_arms(cluster: Array | None, d: Array, weights: Array, arms: int) -> Array:
    """Return the mask of the arms with one row or cluster, which leaves no way to find an error."""
    return presence(cluster, d, weights, arms).sum(1) < 2


@dataclass(frozen=True)
class PairWeights:
    """The weights of arms 0 and 1 of an analysis, and what they are worth.

    Attributes:
        weights: the method's own.
        kept: the row weights after trimming; zero without an outcome.
        by_logit: the outcome model is a logit. In an arm without events it leaves no outcome any
            part in the mean, and the kept rows then count in place of the weights.
        design_df: a survey's degrees of freedom.
        varying: the weights over time, if they vary.
    """

    d: Array
    weights: Array
    kept: Array
    cluster: Array | None
    by_logit: bool
    design_df: Array | None = None
    varying: Varying | None = None

    @cached_property
    def used(self) -> Array:
        """The sizes of the weights, with zeros in any other arm."""
        xp = namespace(self.d, self.weights)
        used = xp.where(self.d < 2, xp.nan_to_num(xp.abs(self.weights)), 0)
        for arm in (0, 1) if self.by_logit else ():
            own = self.d == arm
            used = xp.where(own & ~(own & (self.kept > 0) & (used > 0)).any(), self.kept, used)
        return used

    def risk_sets(self, timeline: Timeline, squared: bool = False) -> RiskSets:
        """Return the two arms' sums of the weights, or of their squares."""
        weights: Array | Varying = self.varying or self.used ** (1 + squared)
        if squared and self.varying is not None:
            weights = self.varying._replace(last=self.varying.last**2, at_risk=self.varying.squares)
        return risk_sets(timeline, weights, self.d.clip(0, 1), 2)

    @cached_property
    def row_sizes(self) -> ClusterSizes:
        return effective_clusters(None, self.d, self.used)

    @cached_property
    def cluster_sizes(self) -> ClusterSizes | None:
        return None if self.cluster is None else effective_clusters(self.cluster, self.d, self.used)
