"""The cluster jackknife: refit everything without each cluster in turn."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.estimators.bundle import Bundle
from jaxps.estimators.pipeline import SharedSolutions
from jaxps.inference.clusters import shares
from jaxps.inference.influence import cross_products
from jaxps.kernels.arrays import for_each, namespace

MOST_DELETIONS = 500


def deletion_groups(cluster: Array, d: Array, weights: Array, arms: int = 2) -> Array:
    """Give each row the number of the refit that leaves it out; -1 in a cluster of no weight.

    Beyond `MOST_DELETIONS`, clusters are dealt out like cards, the most influential first, so
    that the cost is bounded and those that matter are still left out apart.
    """
    xp, influence = namespace(cluster, d, weights), shares(cluster, d, weights, arms).max(0)
    ranks = xp.argsort(xp.argsort(-influence, stable=True))
    return xp.where(influence > 0, ranks % MOST_DELETIONS, -1).astype(np.int32)[cluster]


def covariance(replicates: Array, centre: Array, scales: Array | None = None) -> Array:
    """Return Σ c (θᵢ − θ)(θᵢ − θ)', from (G, m) refits. Failed ones are left out.

    Args:
        scales: a survey's (G,) c; by default the jackknife's (G − 1) / G.
    """
    groups, moves = len(replicates), replicates - centre
    if scales is not None:
        moves = moves * np.sqrt(scales * groups / (groups - 1))[:, None]
    return _scaled(groups, *cross_products(moves))


def _scaled(groups: Array | int, products: Array, counts: Array) -> Array:
    return (groups - 1) * products / namespace(counts).where(counts > 1, counts, float("nan"))


def traced_covariances(bundle: Bundle, fits: SharedSolutions, wanted: Array) -> Array:
    """Return each pipeline's, inside traced code. If they are not wanted, nothing is refitted."""
    data, arms = fits.data, bundle.groups[0].settings.arms.size
    group = deletion_groups(data.columns["cluster"], data.d, data.weights, arms)
    centres = bundle.map(lambda pipeline: fits.evaluate(pipeline).estimates.values)

    def add(number: Array, totals: Array) -> Array:
        found = bundle.estimates(data, (group != number).astype(data.y.dtype), fits.starts)
        return totals + jnp.stack(for_each(cross_products, (found.values - centres)[:, None]))

    groups = jnp.where(wanted, group.max() + 1, 0)
    zeros = jnp.zeros((2, *centres.shape, centres.shape[1]), centres.dtype)
    return _scaled(groups, *lax.fori_loop(jnp.int32(0), groups, add, zeros))
