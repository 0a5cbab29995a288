"""Clusters that were sampled within the strata of a survey, as if with replacement."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxps.kernels.arrays import namespace
from jaxps.kernels.linalg import by_cluster, safe_divide, sum_at


class Strata(NamedTuple):
    """For each row, its stratum's number, below n, and how many clusters were sampled there.

    Those include the clusters of which no row is left. A row of padding has none.
    """

    number: Array
    clusters: Array


def nested(stratum: Array, cluster: Array) -> tuple[Array, Array]:
    """Number the clusters one stratum after the other, and count each row's stratum's."""
    xp = namespace(stratum, cluster)
    order = xp.lexsort((cluster, stratum))
    within, own = stratum[order], cluster[order]
    fresh = xp.append(True, (within[1:] != within[:-1]) | (own[1:] != own[:-1]))
    numbers = (xp.cumsum(fresh) - 1).astype(np.int32)[xp.argsort(order)]
    return numbers, sum_at(1.0 * fresh, within, len(order))[stratum]


def sizes(cluster: Array, strata: Strata) -> tuple[Array, Array, Array]:
    """Return each row's share of its cluster, and each stratum's clusters: with rows, and all."""
    xp, real = namespace(strata), (strata.clusters > 0).astype(strata.clusters.dtype)
    shares = safe_divide(real, by_cluster(real, cluster)[cluster])
    left, every = by_cluster(xp.stack([shares, shares * strata.clusters]), strata.number)
    return shares, left.round(), safe_divide(every, left).round()


def deviations(influences: Array, cluster: Array, strata: Strata) -> Array:
    """Return (m, 2n) numbers whose cross-product is Σ m / (m − 1) · Σ (z − z̄)(z − z̄)'.

    A cluster's z is the sum of its (m, n) influences, which is 0 if no row of it is left.
    """
    xp, (shares, left, every) = namespace(influences, strata), sizes(cluster, strata)
    means = safe_divide(by_cluster(influences, strata.number), every)
    factors = safe_divide(every, xp.maximum(every - 1, 0))
    gaps = (influences - shares * means[..., strata.number]) * xp.sqrt(factors)[strata.number]
    return xp.concatenate(
        [by_cluster(gaps, cluster), means * xp.sqrt(factors * (every - left))], -1
    )


def degrees_of_freedom(cluster: Array, strata: Strata, weights: Array) -> Array:
    """Return the clusters less the strata, of those that have any weight, and at least 1."""
    xp = namespace(cluster, weights)
    clusters, within = ((by_cluster(weights, a) > 0).sum() for a in (cluster, strata.number))
    return xp.maximum(clusters - within, 1).astype(weights.dtype)
