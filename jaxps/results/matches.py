"""Who was matched with whom."""

import numpy as np
import pandas as pd

from jaxps.errors import InputError
from jaxps.estimators.details import Neighbors, Sets
from jaxps.results.record import Record

# For each match: the row that sought it, the row that it got, and their distance.
_Links = tuple[np.ndarray, np.ndarray, np.ndarray]


def matches(record: Record) -> pd.DataFrame:
    """A row for each treated row and control that are matched, by their positions in the input.

    A set is one row of the target population with its matches. Sets are numbered from 0 in the
    order of those rows, and list the nearest match first.
    """
    details, problem = record.fitted.details, record.problem
    if details.sets is not None:
        seeker, donor, distance = _in_sets(details.sets)
    elif details.neighbors is not None:
        seeker, donor, distance = _within_reach(record, details.neighbors)
    else:
        raise InputError(
            f"method={record.estimator.method.name!r} has no list of matches; "
            "'pairs' and 'nearest' have one."
        )
    order = np.lexsort((donor, distance, seeker))
    seeker, donor = seeker[order], donor[order]
    treated = problem.d[seeker] == 1
    return pd.DataFrame(
        {
            "set": np.unique(seeker, return_inverse=True)[1],
            "treated": problem.rows[np.where(treated, seeker, donor)],
            "control": problem.rows[np.where(treated, donor, seeker)],
            "distance": distance[order].astype(float),
        }
    )


def _in_sets(sets: Sets) -> _Links:
    leader = np.asarray(sets.leader)
    donor = np.flatnonzero((leader >= 0) & (leader != np.arange(len(leader))))
    return leader[donor], donor, np.asarray(sets.distance)[donor]


def _within_reach(record: Record, neighbors: Neighbors) -> _Links:
    """A fit keeps only each row's reach, since ties can make the list as long as n²."""
    # Imported here, since it would add to the start of every analysis.
    from scipy.spatial import KDTree

    fitted, d = record.fitted, record.problem.d
    points, reach = np.asarray(neighbors.position).T, np.asarray(neighbors.reach)
    pairs = []
    for arm in (0, 1):
        seekers = np.flatnonzero((d == arm) & (fitted.target[: len(d)] > 0))
        donors = np.flatnonzero((d != arm) & (fitted.kept[: len(d)] > 0))
        if len(seekers):
            # A little too far: the edge is decided below, in the fit's own precision.
            near = KDTree(points[donors]).query_ball_point(points[seekers], 1.001 * reach[seekers])
            sizes = [len(found) for found in near]
            pairs.append([np.repeat(seekers, sizes), donors[np.concatenate(near).astype(int)]])
    seeker, donor = np.concatenate(pairs, axis=1)
    distance = np.hypot.reduce(points[seeker] - points[donor], axis=1, initial=0)
    inside = distance <= reach[seeker]
    return seeker[inside], donor[inside], distance[inside]
