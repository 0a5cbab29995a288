"""Optimal matching without replacement, by SciPy's assignment solver on the host."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.errors import InputError
from jaxps.kernels.matching.lineup import Lineup

# The table of distances within one group takes eight bytes for each.
MAX_CELLS = 200_000_000
_BLOCK_CELLS = 2**20
# Distances become whole numbers up to this, so that rounding cannot choose among equal optima.
_STEPS = 2.0**32


def refuse_size(seekers: int, donors: int, k: float) -> str | None:
    """Why a group is too large, if it is."""
    cells = seekers * min(k, donors) * donors
    if cells <= MAX_CELLS:
        return None
    return (
        f"Optimal matching of {seekers:,} rows to {donors:,} needs {8e-9 * cells:,.1f} GB of "
        f"memory for its distances, and the limit is {8e-9 * MAX_CELLS:.1f} GB. Use "
        "order='largest', or split the problem with exact=."
    )


def match_optimally(rows: Lineup, k: Array, caliper: Array, *, on_line: bool) -> Array:
    """(n,) for each donor, the seeker that gets it; -1 for all other rows.

    As many seekers as possible get a first donor, then as many as possible a second, up to k.
    Among such matchings, this one has the least total distance.
    """
    arguments, layout = jax.tree.flatten((rows, k, caliper))
    types = [(a.dtype, a.shape) for a in arguments]

    def on_host(*raw: Array) -> np.ndarray:
        arrays = [
            np.frombuffer(np.array(a), t).reshape(s) for a, (t, s) in zip(raw, types, strict=True)
        ]
        rows, k, caliper = jax.tree.unflatten(layout, arrays)
        return _solve(rows, float(k), float(caliper), on_line)

    # As bytes: a callback runs on a thread whose own setting may round float64 to float32.
    raw = [a if a.dtype == bool else lax.bitcast_convert_type(a, jnp.uint8) for a in arguments]
    result = jax.ShapeDtypeStruct(rows.group.shape, jnp.int32)
    return jax.pure_callback(on_host, result, *raw, vmap_method="sequential")


def _solve(rows: Lineup, k: float, caliper: float, on_line: bool) -> np.ndarray:
    # Imported here, since it would add to the start of every other analysis.
    from scipy.optimize import linear_sum_assignment

    taker = np.full(len(rows.group), -1, np.int32)
    present = np.flatnonzero(rows.seeks | rows.gives)
    for group in np.split(present, np.flatnonzero(np.diff(rows.group[present])) + 1):
        seekers, donors = group[rows.seeks[group]], group[rows.gives[group]]
        if not (len(seekers) and len(donors)):
            continue
        if refusal := refuse_size(len(seekers), len(donors), k):
            raise InputError(refusal)
        costs = _costs(rows, seekers, donors, int(min(k, len(donors))), caliper)
        # SciPy would copy a table that is taller than it is wide.
        tall = not costs.flags.c_contiguous
        assigned = linear_sum_assignment(costs.T if tall else costs)
        slots, taken = assigned[::-1] if tall else assigned
        allowed = costs[slots, taken] < 0
        takers, taken = seekers[slots[allowed] % len(seekers)], donors[taken[allowed]]
        # On a line, crossed pairs often cost no more than uncrossed ones, which are more alike.
        # Uncrossing them could leave a covariate's window.
        if on_line and not rows.windows:
            takers, taken = np.sort(takers), np.sort(taken)
        taker[taken] = takers
    return taker


def _costs(
    rows: Lineup, seekers: np.ndarray, donors: np.ndarray, k: int, caliper: float
) -> np.ndarray:
    """(k · seekers, donors) the distance less a reward for matching; zero outside the caliper."""
    from scipy.spatial.distance import cdist

    linear, points = np.asarray(rows.linear), np.asarray(rows.position, float).T
    candidates, count = points[donors], len(seekers)
    diameter = np.linalg.norm(np.ptp(np.vstack([points[seekers], candidates]), axis=0))
    scale = _STEPS / diameter if diameter > 0 else 0.0
    costs = np.empty((k * count, len(donors)), order="F" if k * count > len(donors) else "C")
    # One more match in a round is worth more than any saving in distance.
    reward = _STEPS * (min(costs.shape) + 1)
    size = max(_BLOCK_CELLS // len(donors), 1)
    for first in range(0, count, size):
        block = seekers[first : first + size]
        distances = np.round(scale * cdist(points[block], candidates))
        allowed = np.abs(linear[block, None] - linear[donors]) <= caliper
        for values, least, most in map(np.asarray, rows.windows):
            offered = values[donors]
            allowed &= (least[block, None] <= offered) & (offered <= most[block, None])
        for turn in range(k):
            start = turn * count + first
            costs[start : start + len(block)] = allowed * (distances - (k - turn) * reward)
    return costs
