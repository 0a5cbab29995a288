"""The search of `mahalanobis.search` in NumPy, by SciPy's k-d tree, with the same ties."""

from typing import Any

import numpy as np

from jaxps.kernels.linalg import safe_divide
from jaxps.kernels.matching.mahalanobis import TIE, Found

_BLOCK_CELLS = 2**21
# Starting threads costs more than a smaller search does.
_PARALLEL_ROWS = 2000


def is_faster(columns: int, rows: int) -> bool:
    """With many columns a tree visits most rows, and beats only the compiling of a dense search."""
    return columns <= 13 or rows * rows * columns <= 2**29


def search(
    position: Any,
    d: Any,
    weights: Any,
    asking: Any,
    values: Any,
    k: Any,
    caliper: Any,
    *,
    own_arm: bool,
) -> Found:
    """Find the neighbours. The arguments and the result are those of `mahalanobis.search`.

    Rows at one point share a leaf, so discrete covariates do not make the lists of ties long.
    """
    from scipy.spatial import KDTree  # It would add to the start of every analysis.

    points = np.ascontiguousarray(position[position.any(1) | ~position.any()].T)
    summed = np.vstack([np.ones_like(weights), values]) * weights
    limit, sums, spread = np.zeros(len(d)), np.zeros_like(summed), np.zeros((2, len(d)))
    for arm in (0, 1):
        askers = np.flatnonzero((d == arm) & (asking > 0))
        donors = np.flatnonzero(((d == arm) == own_arm) & (weights > 0))
        if not len(askers) or not len(donors):
            continue
        sites, site = _distinct(points[donors])
        totals = np.stack([np.bincount(site, row[donors]) for row in summed])
        tree, given = KDTree(sites, balanced_tree=False), np.zeros((2, len(sites)))
        # A row is not its own neighbour, so its weight is subtracted from its point's totals.
        home = np.full(len(d), -1)
        home[donors] = site
        count = int(min(k + 1 + own_arm, len(sites)))
        while len(askers):
            left = []
            for rows in np.array_split(askers, 1 + len(askers) * count // _BLOCK_CELLS):
                threads = -1 if len(rows) > _PARALLEL_ROWS else 1
                answer = tree.query(points[rows], count, workers=threads)
                distances, near = (a.reshape(len(rows), -1) for a in answer)
                squares, at_home = distances**2, near == home[rows, None]
                held = np.cumsum(totals[0, near] - at_home * weights[rows, None], 1)
                least = np.where(held >= k * (1 - 1e-10), squares, np.inf).min(1)
                edge = np.minimum(least + TIE, caliper**2)
                # A row has all its neighbours once the farthest point found is beyond its radius.
                whole = (squares[:, -1] > edge) | (count == len(sites))
                left.append(rows[~whole])
                rows, near, inside = rows[whole], near[whole], (squares <= edge[:, None])[whole]
                limit[rows] = edge[whole]
                for found, total, own in zip(sums, totals, summed, strict=True):
                    found[rows] = ((total[near] - at_home[whole] * own[rows, None]) * inside).sum(1)
                part = safe_divide(asking[rows], sums[0, rows])
                for power, amount in enumerate((part, part * part)):
                    amounts = amount[:, None] * inside
                    given[power] += np.bincount(near.ravel(), amounts.ravel(), len(sites))
                    spread[power, rows] -= amount * (home[rows] >= 0)
            askers, count = np.concatenate(left), min(4 * count, len(sites))
        spread[:, donors] += given[:, site]
    means = safe_divide(sums[1:], sums[0])
    return Found(np.sqrt(limit), sums[0], means, weights * spread[0], weights**2 * spread[1])  # type: ignore[arg-type]


def within_reach(
    position: Any, reach: Any, d: np.ndarray, seeking: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List each seeking row, each row of the other arm within its reach, and their distance."""
    from scipy.spatial import KDTree

    points, pairs = position.T, []
    for arm in (0, 1):
        seekers, donors = np.flatnonzero((d == arm) & seeking), np.flatnonzero((d != arm) & present)
        if len(seekers):
            # A little too far: the edge is decided below, in the fit's own precision.
            near = KDTree(points[donors]).query_ball_point(points[seekers], 1.001 * reach[seekers])
            sizes = [len(found) for found in near]
            pairs.append([np.repeat(seekers, sizes), donors[np.concatenate(near).astype(int)]])
    seeker, donor = np.concatenate(pairs, axis=1)
    distance = np.hypot.reduce(points[seeker] - points[donor], axis=1, initial=0)
    inside = distance <= reach[seeker]
    return seeker[inside], donor[inside], distance[inside]


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct (n, k) points, and each point's position among them."""
    if len(np.unique(points[:, -1])) == len(points):
        return points, np.arange(len(points))
    order = np.lexsort(points.T)
    fresh = np.append(True, (np.diff(points[order], axis=0) != 0).any(1))
    site = np.empty_like(order)
    site[order] = np.cumsum(fresh) - 1
    return points[order[fresh]], site
