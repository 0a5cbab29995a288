"""Resampling schemes. A draw is a vector of counts; rows are never gathered."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.estimators.method import by_arm
from jaxps.estimators.sample import Data
from jaxps.kernels.linalg import safe_divide
from jaxps.kernels.sampling.counts import alias_table, tally, uniform_below
from jaxps.kernels.smoothing.sorted_rows import take


class Plan(NamedTuple):
    """How to draw. The units (rows or clusters) fill slots, one stratum after the other.

    Attributes:
        unit: (n,) the row or cluster in each slot.
        cluster: (n,) of each row; None if the units are rows.
        boundary, total: the number of units in the first stratum, and in both.
        keep, alias: (n,) an alias table over the slots, for unequal probabilities.
        scale: (n,) what one pick of a row counts for under those probabilities.
    """

    unit: Array
    cluster: Array | None
    boundary: Array
    total: Array
    keep: Array | None = None
    alias: Array | None = None
    scale: Array | None = None


def equal_plan(data: Data, stratify: Array | bool) -> Plan:
    present, treated = data.weights > 0, data.d > 0
    arms = jnp.stack([present & ~treated, present & treated])
    if data.cluster is not None:
        arms = jnp.zeros_like(arms).at[:, data.cluster].max(arms)
    second = arms[1] & stratify & ~(arms[0] & arms[1]).any()
    first = arms.any(0) & ~second
    ranks = jnp.cumsum(jnp.stack([first, second]), 1, jnp.int32)
    boundary = ranks[0, -1]
    slot = jnp.where(second, boundary + ranks[1], jnp.where(first, ranks[0], len(first) + 1)) - 1
    unit = jnp.zeros_like(slot).at[slot].set(lax.iota(jnp.int32, len(slot)), mode="drop")
    return Plan(unit, data.cluster, boundary, boundary + ranks[1, -1])


def generalized_plan(data: Data, chances: Array) -> Plan:
    """Draw within each arm in proportion to `chances`, and weight a pick by 1 / (size · chance)."""
    plan = equal_plan(data._replace(weights=chances), True)
    arms = by_arm(chances, data.d)
    mass = (arms * ((arms > 0).sum(1) / arms.sum(1))[:, None]).sum(0).astype(chances.dtype)
    index = lax.iota(jnp.int32, len(mass))
    first, second = index < plan.boundary, (index >= plan.boundary) & (index < plan.total)
    tables = jax.vmap(alias_table, (None, 0))(mass[plan.unit], jnp.stack([first, second]))
    keep, alias = (jnp.where(first, both[0], both[1]) for both in tables)
    return plan._replace(keep=keep, alias=alias, scale=safe_divide(1, mass))


def multinomial_counts(plan: Plan, key: Array, dtype: jnp.dtype) -> Array:
    size = len(plan.unit)
    index = lax.iota(jnp.int32, size)
    first = index < plan.boundary
    bounds = jnp.where(first, plan.boundary, plan.total - plan.boundary)
    picks = jnp.where(first, 0, plan.boundary) + uniform_below(key, bounds)
    if plan.keep is not None and plan.alias is not None:
        coin = jax.random.uniform(jax.random.fold_in(key, 1), (size,), jnp.float32)
        picks = jnp.where(coin < take(plan.keep, picks), picks, take(plan.alias, picks))
    counts = _for_rows(plan, tally(jnp.where(index < plan.total, take(plan.unit, picks), size)))
    counts = counts.astype(dtype)
    return counts if plan.scale is None else counts * plan.scale


def dirichlet_counts(plan: Plan, key: Array, dtype: jnp.dtype) -> Array:
    """Flat Dirichlet weights that add up to each stratum's size."""
    index = lax.iota(jnp.int32, len(plan.unit))
    # 23 bits and a half: strictly inside (0, 1), and the same in either precision.
    bits = jax.random.bits(key, index.shape, jnp.uint32) >> 9
    gaps = jnp.where(index < plan.total, -jnp.log((bits.astype(dtype) + 0.5) / 2**23), 0)
    first = index < plan.boundary
    scales = (
        safe_divide((m & (gaps > 0)).sum(dtype=dtype), jnp.where(m, gaps, 0).sum())
        for m in (first, ~first)
    )
    return _for_rows(plan, jnp.zeros_like(gaps).at[plan.unit].add(gaps * jnp.where(first, *scales)))


def _for_rows(plan: Plan, counts: Array) -> Array:
    return counts if plan.cluster is None else take(counts, plan.cluster)
