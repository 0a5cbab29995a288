"""The first stage: resampling schemes. A draw is a vector of counts; rows are never gathered."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxps.kernels.arrays import namespace
from jaxps.kernels.linalg import by_cluster, dot, safe_divide, stored
from jaxps.kernels.marking import for_cpu
from jaxps.kernels.sampling.counts import alias_table, look_up, tally, tally_at, uniform_below
from jaxps.kernels.sampling.philox import philox_key, uniform_at
from jaxps.kernels.sampling.strata import Strata, sizes as stratum_sizes
from jaxps.kernels.smoothing.sorted_rows import take
from jaxps.kernels.weights import by_arm

_CACHED_SLOTS = 2**16


class Plan(NamedTuple):
    """How to draw. The units (rows or clusters) fill n slots, one stratum after the other.

    Attributes:
        slot: (n,) that of each row's unit. A unit without weight points at an empty slot.
            For the jackknife, it is the number of the draw that leaves the row out.
        edges: (strata + 1,) stratum s fills the slots from edges[s] up to edges[s + 1].
        keep, alias: (n,) an alias table over the slots, for unequal probabilities.
        scale: (n,) what one pick of a row counts for under those probabilities, or in a survey.
        first, choices: for each pick in a survey, its stratum's first slot and how many it has; 0
            where there is no pick.
        table: (replicates, n) counts that are given.
    """

    slot: Array
    edges: Array
    keep: Array | None = None
    alias: Array | None = None
    scale: Array | None = None
    first: Array | None = None
    choices: Array | None = None
    table: Array | None = None

    def has_small_counts(self, scheme: str) -> bool:
        """Tell whether they are whole numbers that a byte holds."""
        return scheme in ("ordinary", "jackknife") and self.scale is None

    @property
    def members(self) -> Array:
        """(strata, n) which slots each stratum fills."""
        index = lax.iota(jnp.int32, len(self.slot))
        return (self.edges[:-1, None] <= index) & (index < self.edges[1:, None])


def equal_plan(
    d: Array,
    weights: Array,
    cluster: Array | None,
    stratify: Array | bool,
    arms: int = 2,
    strata: Strata | None = None,
) -> Plan:
    """Give equal chances, within each arm if `stratify` and no cluster spans two arms.

    A survey's draws are within its own strata instead.
    """
    if strata is not None and cluster is not None:
        return _rao_wu_plan(cluster, strata)
    xp, members = namespace(d, weights, stratify), by_cluster(by_arm(weights, d, arms), cluster) > 0
    if cluster is not None:
        stratify = stratify & (members.sum(0) <= 1).all()
    members = xp.where(stratify, members, members.any(0) & (xp.arange(arms) == 0)[:, None])
    # Counted through one stratum after the other.
    ranks = xp.cumsum(members.ravel(), dtype=np.int32).reshape(members.shape)
    slot = xp.where(members, ranks, len(d)).min(0) - 1
    return Plan(slot if cluster is None else slot[cluster], xp.pad(ranks[:, -1], (1, 0)))


def _rao_wu_plan(cluster: Array, strata: Strata) -> Plan:
    """Pick m − 1 of each stratum's m clusters, and scale by m / (m − 1) (Rao and Wu, 1988)."""
    xp = namespace(cluster, strata)
    left, every = (a.astype(np.int32) for a in stratum_sizes(cluster, strata)[1:])
    ends, emptied = xp.cumsum(every), xp.cumsum(every - left) - (every - left)
    # Clusters without rows have slots too, which on arrays are never more than the rows.
    size = max(len(cluster), -(-int(ends[-1]) // 1024) * 1024) if xp is np else len(cluster)
    index = xp.arange(size)
    stratum = xp.minimum(xp.searchsorted(ends, index, side="right"), len(ends) - 1)
    choices = xp.where(index < ends[stratum] - 1, every[stratum], 0)
    scale = safe_divide(strata.clusters, xp.maximum(strata.clusters - 1, 0))
    slot, first = cluster + emptied[strata.number], (ends - every)[stratum]
    slot, first, choices = (a.astype(np.int32) for a in (slot, first, choices))
    return Plan(slot, slot[:0], scale=scale, first=first, choices=choices)


def _rao_wu_counts(plan: Plan, key: Array, dtype: DTypeLike) -> Array:
    assert plan.choices is not None
    assert plan.first is not None
    picked = uniform_below(key, plan.choices) + plan.first
    counts = tally(jnp.where(plan.choices > 0, picked, len(plan.choices)))
    return (look_up(counts, plan.slot) * plan.scale).astype(dtype)


def generalized_plan(d: Array, chances: Array) -> Plan:
    """Draw within each arm in proportion to `chances`, and weight a pick by 1 / (size · chance)."""
    plan, arms = equal_plan(d, chances, None, True), by_arm(chances, d)
    mass = (arms * ((arms > 0).sum(1) / arms.sum(1))[:, None]).sum(0).astype(chances.dtype)
    in_slots = jnp.zeros_like(mass).at[plan.slot].add(mass)
    tables = jax.vmap(alias_table, (None, 0))(in_slots, plan.members)
    keep, alias = (jnp.where(plan.members[0], both[0], both[1]) for both in tables)
    return plan._replace(keep=keep, alias=alias, scale=safe_divide(1, mass))


def multinomial_counts(plan: Plan, key: Array, dtype: DTypeLike) -> Array:
    """Let each filled slot pick one from its own stratum."""
    size = len(plan.slot)

    def picks(start: Array | int, count: int) -> Array:
        index = start + lax.iota(jnp.int32, count)
        first, last = plan.edges[0], plan.edges[1]
        for stratum in range(1, len(plan.edges) - 1):
            beyond = index >= plan.edges[stratum]
            first = jnp.where(beyond, plan.edges[stratum], first)
            last = jnp.where(beyond, plan.edges[stratum + 1], last)
        picked = first + uniform_below(key, last - first, start)
        if plan.keep is not None and plan.alias is not None:
            coin = uniform_at(jax.random.fold_in(key, 1), index)
            picked = jnp.where(coin < take(plan.keep, picked), picked, take(plan.alias, picked))
        return jnp.where(index < last, picked, size)

    # Bytes keep the counts in a CPU's cache. With equal chances, P(count > 255) < 1/256!.
    small = (size > _CACHED_SLOTS or dtype == "uint8") and for_cpu()
    narrow = jnp.uint8 if plan.alias is None and small else jnp.int32
    counts = tally_at(picks, plan.slot, narrow)
    # A gather that ends a kernel is slow; stored as floats, a long sample's counts take memory.
    counts = stored(counts if narrow is jnp.uint8 else counts.astype(dtype)).astype(dtype)
    return counts if plan.scale is None else counts * plan.scale


def dirichlet_counts(plan: Plan, key: Array, dtype: DTypeLike) -> Array:
    """Flat Dirichlet weights that add up to each stratum's size."""
    # 23 bits and a half: strictly inside (0, 1), and the same in either precision.
    bits = jax.random.bits(key, plan.slot.shape, jnp.uint32) >> 9
    gaps = -jnp.log((bits.astype(dtype) + 0.5) / 2**23)
    members = plan.members.astype(dtype)
    scales = safe_divide(jnp.diff(plan.edges).astype(dtype), dot(members, gaps))
    return look_up(gaps * dot(scales, members), plan.slot)


def key_words(key: Array | int) -> Array:
    """Return two 32-bit words for a seed or a JAX key; unlike a key, they travel as an array."""
    if isinstance(key, int):
        return cast(Array, np.array(divmod(key, 2**32), np.uint32))
    return jax.random.key_data(key)[-2:]


def draw_counts(plan: Plan, scheme: str, words: Array, number: Array, dtype: DTypeLike) -> Array:
    """Return how often draw `number` takes each row."""
    if scheme == "jackknife":
        return (plan.slot != number).astype(dtype)
    if plan.table is not None:
        return jnp.asarray(plan.table)[number].astype(dtype)
    key = jax.random.fold_in(philox_key(words), number)
    if plan.choices is not None:
        return _rao_wu_counts(plan, key, dtype)
    return (dirichlet_counts if scheme == "bayesian" else multinomial_counts)(plan, key, dtype)
