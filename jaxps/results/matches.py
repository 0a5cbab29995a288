"""Who was matched with whom."""

import numpy as np
import pandas as pd

from jaxps.errors import InputError
from jaxps.estimators.method import ListsMatches
from jaxps.estimators.methods import METHODS
from jaxps.results.record import Record


def matchers() -> list[str]:
    return [name for name, kind in METHODS.items() if issubclass(kind, ListsMatches)]


def matches(record: Record) -> pd.DataFrame:
    """A row for each treated row and control that are matched, by their positions in the input.

    A set is one row of the target population with its matches. Sets are numbered from 0 in the
    order of those rows, and list the nearest match first.
    """
    method, problem, fitted = record.estimator.method, record.problem, record.fitted
    if not isinstance(method, ListsMatches):
        able = " and ".join(repr(name) for name in sorted(matchers(), reverse=True))
        raise InputError(f"method={method.name!r} has no list of matches; {able} have one.")
    seeker, donor, distance = method.matches(fitted.details, problem.d, fitted.kept, fitted.target)
    order = np.lexsort((donor, distance, seeker))
    seeker, donor = seeker[order], donor[order]
    treated = problem.d[seeker] == 1
    table = pd.DataFrame(
        {
            "set": np.unique(seeker, return_inverse=True)[1],
            "treated": problem.rows[np.where(treated, seeker, donor)],
            "control": problem.rows[np.where(treated, donor, seeker)],
            "distance": distance[order].astype(float),
        }
    )
    if problem.ids is not None:
        for arm in ("treated", "control"):
            table[f"{arm}_id"] = pd.Series(problem.ids[table[arm]], dtype=object).infer_objects()
    return table
