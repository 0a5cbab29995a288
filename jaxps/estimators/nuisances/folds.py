"""Random folds that each hold an equal share of every arm, and keep clusters whole."""

import numpy as np
from jax import Array

from jaxps.errors import InputError
from jaxps.kernels.arrays import namespace
from jaxps.kernels.linalg import by_cluster


def random_folds(
    count: int, arm: np.ndarray, present: np.ndarray, cluster: np.ndarray | None, seed: int
) -> np.ndarray:
    """Number each row's fold, given its arm's number and whether it has any weight."""
    rng = np.random.default_rng(seed)
    units = present.sum() if cluster is None else len(np.unique(cluster[present]))
    if units < count:
        kind = "rows" if cluster is None else "clusters"
        raise InputError(f"{count} folds need as many {kind}, and there are only {units}.")
    if cluster is None:
        # Dealt out like cards, one arm after the other.
        order = np.lexsort((rng.permutation(len(arm)), arm, ~present))
        return np.argsort(order) % count
    shares = np.zeros((cluster.max() + 1, arm.max() + 1))
    np.add.at(shares, (cluster, arm), present)
    shares /= shares.sum(0)
    folds, filled = np.zeros(len(shares), int), np.zeros((count, shares.shape[1]))
    # The largest first, each to the fold that has least of the arms which it brings.
    for one in np.lexsort((rng.permutation(len(shares)), -shares.max(1))):
        folds[one] = np.lexsort((filled.sum(1), filled @ shares[one]))[0]
        filled[folds[one]] += shares[one]
    return folds[cluster]


def dealt_folds(count: int, d: Array, weights: Array, cluster: Array | None, seed: int) -> Array:
    """Number the folds of two arms alike in NumPy and in traced code, whatever the padding.

    Rows or clusters are shuffled by a hash of their numbers, and dealt out one arm after the other.
    """
    xp, present = namespace(d, weights), (weights > 0).astype(d.dtype)
    sizes, treated = by_cluster(xp.stack([present, present * d]), cluster)
    mixed = xp.arange(len(d), dtype=np.uint32) + np.uint32(seed * 0x9E3779B9 % 2**32)
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x9E3779B1):
        mixed = (mixed ^ mixed >> 16) * np.uint32(factor)
    folds = xp.argsort(xp.lexsort((mixed, 2 * treated > sizes, sizes == 0))) % count
    return folds if cluster is None else folds[cluster]
