"""The cluster jackknife: refit everything without each cluster in turn."""

import numpy as np
from jax import Array

from jaxps.engine.batching import chunk_size
from jaxps.engine.executors import Executor
from jaxps.engine.run import chunked_map
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.sample import Data, Effect
from jaxps.inference.clusters import shares
from jaxps.inference.influence import CONTRASTS

MOST_DELETIONS = 500


def deletion_groups(cluster: np.ndarray, d: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the number of the refit that leaves it out; -1 in a cluster of no weight.

    Beyond `MOST_DELETIONS`, clusters are dealt out like cards, the most influential first, so
    that the cost is bounded and those that matter are still left out apart.
    """
    influence = shares(cluster, d, weights, np.unique(d).tolist()).max(0)
    order = np.argsort(-influence, kind="stable")[: np.count_nonzero(influence)]
    group = np.full(len(influence), -1, np.int32)
    group[order] = np.arange(len(order)) % MOST_DELETIONS
    return group[cluster]


def covariance(replicates: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(m, m) from (refits, m) estimates, about the whole sample's. Failed refits are left out."""
    moves = (replicates - centre)[~np.isnan(replicates).any(1)]
    if len(moves) < 2:
        return np.full((len(centre), len(centre)), np.nan)
    return (len(replicates) - 1) * moves.T @ moves / len(moves)


def variances(replicates: Effect, centre: Effect) -> np.ndarray:
    """Of the effect and the two means, as the sandwich gives them."""
    means, whole = (np.array([e.mean1, e.mean0], float).T for e in (replicates, centre))
    contrasts = np.array(CONTRASTS).T
    return np.diag(covariance(means @ contrasts, whole @ contrasts))


def _without(args: tuple[Bundle, Data, Array], number: Array) -> Effect:
    bundle, data, group = args
    return bundle.effects(data, (group != number).astype(data.y.dtype))


def run_deletions(bundle: Bundle, data: Data, group: Array, executor: Executor | None) -> Effect:
    """(refits, estimators) effects. `group` is from `deletion_groups`, padded like the data."""
    chunk = min(chunk_size(data.cells * bundle.workload), 8)
    args, count = (bundle, data, group), int(group.max()) + 1
    return chunked_map(_without, args, count, chunk, unit="cluster", executor=executor)
