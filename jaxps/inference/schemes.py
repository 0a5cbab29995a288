"""Resampling schemes. A draw is a vector of counts; rows are never gathered."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxps.estimators.method import by_arm
from jaxps.estimators.sample import Data
from jaxps.kernels.linalg import dot, safe_divide, stored
from jaxps.kernels.sampling.counts import alias_table, look_up, tally_at, uniform_below
from jaxps.kernels.smoothing.sorted_rows import take

_CACHED_SLOTS = 2**16


class Plan(NamedTuple):
    """How to draw. The units (rows or clusters) fill n slots, one stratum after the other.

    Attributes:
        slot: (n,) that of each row's unit. A unit without weight points at an empty slot.
        edges: (strata + 1,) stratum s fills the slots from edges[s] up to edges[s + 1].
        keep, alias: (n,) an alias table over the slots, for unequal probabilities.
        scale: (n,) what one pick of a row counts for under those probabilities.
    """

    slot: Array
    edges: Array
    keep: Array | None = None
    alias: Array | None = None
    scale: Array | None = None

    @property
    def members(self) -> Array:
        """(strata, n) which slots each stratum fills."""
        index = lax.iota(jnp.int32, len(self.slot))
        return (self.edges[:-1, None] <= index) & (index < self.edges[1:, None])


def equal_plan(data: Data, stratify: Array | bool, arms: int = 2) -> Plan:
    """Equal chances, within each arm if `stratify` and no cluster spans two arms.

    Args:
        arms: how many there are; `data.d` numbers them from 0.
    """
    members = by_arm(data.weights, data.d, arms) > 0
    if data.cluster is not None:
        members = jnp.zeros_like(members).at[:, data.cluster].max(members)
        stratify = stratify & (members.sum(0) <= 1).all()
    pooled = members.any(0) & (lax.iota(jnp.int32, arms) == 0)[:, None]
    members = jnp.where(stratify, members, pooled)
    # Counted through one stratum after the other.
    ranks = jnp.cumsum(members.ravel(), dtype=jnp.int32).reshape(members.shape)
    slot = jnp.where(members, ranks, len(data.d)).min(0) - 1
    slot = slot if data.cluster is None else take(slot, data.cluster)
    return Plan(slot, jnp.pad(ranks[:, -1], (1, 0)))


def generalized_plan(data: Data, chances: Array) -> Plan:
    """Draw within each arm in proportion to `chances`, and weight a pick by 1 / (size · chance)."""
    plan = equal_plan(data._replace(weights=chances), True)
    arms = by_arm(chances, data.d)
    mass = (arms * ((arms > 0).sum(1) / arms.sum(1))[:, None]).sum(0).astype(chances.dtype)
    in_slots = jnp.zeros_like(mass).at[plan.slot].add(mass)
    tables = jax.vmap(alias_table, (None, 0))(in_slots, plan.members)
    keep, alias = (jnp.where(plan.members[0], both[0], both[1]) for both in tables)
    return plan._replace(keep=keep, alias=alias, scale=safe_divide(1, mass))


def multinomial_counts(plan: Plan, key: Array, dtype: DTypeLike) -> Array:
    """Each filled slot picks one from its own stratum."""
    size = len(plan.slot)
    index = lax.iota(jnp.int32, size)
    first, last = plan.edges[0], plan.edges[1]
    for stratum in range(1, len(plan.edges) - 1):
        beyond = index >= plan.edges[stratum]
        first = jnp.where(beyond, plan.edges[stratum], first)
        last = jnp.where(beyond, plan.edges[stratum + 1], last)
    picks = first + uniform_below(key, last - first)
    if plan.keep is not None and plan.alias is not None:
        coin = jax.random.uniform(jax.random.fold_in(key, 1), (size,), jnp.float32)
        picks = jnp.where(coin < take(plan.keep, picks), picks, take(plan.alias, picks))
    # Bytes keep a long sample's counts in cache. With equal chances, P(count > 255) < 1/256!.
    narrow = jnp.uint8 if plan.alias is None and size > _CACHED_SLOTS else jnp.int32
    counts = tally_at(jnp.where(index < last, picks, size), plan.slot, narrow)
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
