"""Saying why no weights balance the covariates exactly."""

import numpy as np

from jaxps.estimators.estimator import Estimator
from jaxps.modelling.frames import listing
from jaxps.modelling.problem import Problem

_ARMS = ("controls", "treated rows")
_EVERYONE = (0, 1)
# For each equation that has a fixed goal: the arm that is weighted, and the arms it must look like.
_GOALS = {
    "controls_to_treated": (0, (1,)),
    "treated_to_controls": (1, (0,)),
    "controls_to_all": (0, _EVERYONE),
    "treated_to_all": (1, _EVERYONE),
}
# The search for the covariates at fault takes about rows × columns³ operations.
_MOST_WORK = 5e9


def explain(estimator: Estimator, problem: Problem) -> str:
    causes = (_cause(problem, *_GOALS[name]) for name in estimator.equations if name in _GOALS)
    cause = next(filter(None, causes), "the arms overlap too little in the covariates")
    others = [
        f"estimand={estimand!r}"
        for estimand, arm in (("att", 0), ("atc", 1))
        if estimand != estimator.estimand
        and _out_of_reach(_gaps(problem, arm, (1 - arm,))) is False
    ]
    remedies = ", ".join([*others, "estimand='ato' with fit='mle'"])
    return (
        f"fit={estimator.fit!r} cannot balance the covariates for the "
        f"{estimator.estimand.upper()}: {cause}. Use {remedies}, or fewer or coarser covariates."
    )


def _cause(problem: Problem, arm: int, target: tuple[int, ...]) -> str | None:
    assert problem.x is not None
    gaps, names = _gaps(problem, arm, target), problem.x.names
    goal = "the whole sample" if target == _EVERYONE else f"the {_ARMS[1 - arm]}"
    start = f"no weights give the {_ARMS[arm]} the"
    beyond = np.flatnonzero((gaps.min(1) > 1e-9) | (gaps.max(1) < -1e-9))
    if len(beyond):
        culprits = listing([names[j] for j in beyond])
        return f"{start} mean of {culprits} in {goal}, which lies outside their range"
    if not _out_of_reach(gaps):
        return None
    # Set aside each column without which the goal is still out of reach.
    needed = list(range(len(names)))
    for column in reversed(range(len(names))):
        rest = [j for j in needed if j != column]
        needed = rest if _out_of_reach(gaps[rest]) else needed
    return f"{start} means of {listing([names[j] for j in needed], 10)} in {goal} all at once"


def _gaps(problem: Problem, arm: int, target: tuple[int, ...]) -> np.ndarray:
    """(columns, rows of the arm) standardised distances from the target's means."""
    assert problem.x is not None
    values = problem.x.matrix.values[:, problem.x.basis.kept]
    means = np.average(values, 0, problem.weights * np.isin(problem.d, target))
    spread = values[problem.weights > 0].std(0)
    rows = values[(problem.d == arm) & (problem.weights > 0)]
    return ((rows - means) / np.where(spread > 0, spread, np.inf)).T


def _out_of_reach(gaps: np.ndarray) -> bool | None:
    """Whether no weighted mean of the rows is zero; None if that is too costly to find out."""
    from scipy.optimize import nnls

    if gaps.size * len(gaps) ** 2 > _MOST_WORK:
        return None
    goal = np.append(np.zeros(len(gaps)), 1)
    return bool(nnls(np.vstack([gaps, np.ones(gaps.shape[1])]), goal)[1] > 1e-7)
