"""The cluster jackknife: refit everything without each cluster in turn."""

import numpy as np

from jaxps.inference.clusters import shares

MOST_DELETIONS = 500


def deletion_groups(cluster: np.ndarray, d: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give each row the number of the refit that leaves it out; -1 in a cluster of no weight.

    Beyond `MOST_DELETIONS`, clusters are dealt out like cards, the most influential first, so
    that the cost is bounded and those that matter are still left out apart.
    """
    influence = shares(cluster, d, weights, np.unique(d).tolist()).max(0)
    order = np.argsort(-influence, kind="stable")[: np.count_nonzero(influence)]
    group = np.full(len(influence), -1, np.int32)
    group[order] = np.arange(len(order)) % MOST_DELETIONS
    return group[cluster]


def covariance(replicates: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return (G − 1) / G · Σ (θ₋ᵢ − θ)(θ₋ᵢ − θ)', from (G, m) refits. Failed ones are left out."""
    moves = (replicates - centre)[~np.isnan(replicates).any(1)]
    if len(moves) < 2:
        return np.full((len(centre), len(centre)), np.nan)
    return (len(replicates) - 1) * moves.T @ moves / len(moves)
