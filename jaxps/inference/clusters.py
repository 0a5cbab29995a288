"""How much information clusters hold, for any number of arms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# With this many clusters of equal weight in every arm, the sandwich needs no correction.
_MANY = 100


class ClusterSizes(NamedTuple):
    """The numbers of clusters of equal weight that would be as informative as the uneven ones."""

    by_arm: np.ndarray
    overall: float

    def degrees_of_freedom(self, contrast: Sequence[float]) -> float:
        """Of the variance of contrast · (the arms' means).

        This is the rule of Welch and Satterthwaite for arms that share no cluster, and at most
        one less than the number of clusters.
        """
        parts = np.square(contrast) / self.by_arm
        apart = parts.sum() ** 2 / (parts**2 / np.maximum(self.by_arm - 1, 1e-9)).sum()
        return max(min(apart, self.overall - 1), 1.0)


def shares(
    cluster: np.ndarray, d: np.ndarray, weights: np.ndarray, arms: Sequence[int]
) -> np.ndarray:
    """(arms, clusters) each cluster's share of each arm's weight."""
    totals = np.stack([np.bincount(cluster, np.where(d == arm, weights, 0)) for arm in arms])
    return totals / totals.sum(1, keepdims=True)


def effective_clusters(
    cluster: np.ndarray, d: np.ndarray, weights: np.ndarray, arms: Sequence[int] = (0, 1)
) -> ClusterSizes:
    """Kish's effective size, of the clusters' total weights."""
    parts = shares(cluster, d, weights, arms)
    return ClusterSizes(1 / (parts**2).sum(1), 1 / (parts.mean(0) ** 2).sum())


def needs_jackknife(
    cluster: np.ndarray, d: np.ndarray, weights: np.ndarray, arms: Sequence[int] = (0, 1)
) -> bool:
    """Whether some arm has too few clusters, or too uneven ones, for the sandwich."""
    return bool(effective_clusters(cluster, d, weights, arms).by_arm.min() < _MANY)


def keeps_to_one_arm(cluster: np.ndarray, d: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the treatment is given to whole clusters."""
    cluster, d = cluster[weights > 0], d[weights > 0]
    arm = np.zeros(cluster.max() + 1, d.dtype)
    arm[cluster] = d
    return bool((arm[cluster] == d).all())
