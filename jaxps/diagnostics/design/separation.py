"""Covariates that tell two arms apart, in some rows or in all."""

from collections.abc import Iterator

import numpy as np

from jaxps.data.problem import Problem
from jaxps.data.reading.frames import listing
from jaxps.estimators.methods.pairs import Sets
from jaxps.estimators.nuisances.fits import Penalized
from jaxps.findings import Finding
from jaxps.kernels.status import Status
from jaxps.results.record import Record

_NO_COUNTERPARTS = "which have no counterparts in the other arm. Consider merging categories."


def separating(problem: Problem, strictly: bool, arms: tuple[int, ...] = (0, 1)) -> str:
    """List the score's columns that have one arm wholly on one side of the other."""
    if problem.x is None:
        return ""
    found = []
    members = [(problem.d == arm) & (problem.weights > 0) for arm in arms]
    for name, column in zip(problem.x.matrix.names, problem.x.matrix.values.T, strict=True):
        one, other = (column[rows] for rows in members)
        gap = max(other.min() - one.max(), one.min() - other.max())
        if gap > 0 or (not strictly and gap == 0 and np.ptp(column[problem.weights > 0]) > 0):
            found.append(name)
    return listing(found)


def complete_cause(problem: Problem, arms: tuple[int, ...] = (0, 1)) -> str:
    return separating(problem, True, arms) or "a combination of the covariates"


def _is_penalized(record: Record) -> bool:
    """Firth's penalty keeps the scores from 0 and 1, and gives an estimate whatever the data."""
    return any(isinstance(e, Penalized) for e in record.source.pipeline.settings.equations)


def culprits(record: Record) -> str:
    """List the columns that tell some rows of arm 0 or 1 from all of the other's."""
    scores = record.fitted.unshrunk
    if scores is None or not record.fitted.fitted_score:
        return ""
    fitted = record.problem.weights > 0
    extreme = _is_penalized(record) or min(p[fitted].min() for p in scores[:2]) < 1e-4
    return separating(record.problem, strictly=False) if extreme else ""


def _is_complete(record: Record) -> bool:
    problem, scores = record.problem, record.fitted.unshrunk
    if scores is None or not _is_penalized(record):
        return record.fitted.score_status == Status.SEPARATED
    control, treated = (scores[1][(problem.d == a) & (problem.weights > 0)] for a in (0, 1))
    return bool(np.max(control) < np.min(treated))


def findings(record: Record) -> Iterator[Finding]:
    if _is_complete(record):
        yield Finding(
            "complete_separation",
            f"Complete separation: {complete_cause(record.problem)} predicts the treatment "
            "perfectly. The arms do not overlap, so the estimate compares rows that are not alike.",
        )
        return
    if names := culprits(record):
        yield Finding(
            "partial_separation",
            f"Partial separation: {names} predicts the treatment perfectly in some rows, "
            + _NO_COUNTERPARTS,
        )
    sets = record.fitted.details.own
    if isinstance(sets, Sets) and (count := int(sets.separated)):
        rows = "1 row is" if count == 1 else f"{count:,} rows are"
        yield Finding(
            "caliper_without_separated",
            f"{rows} separated from the other arm, as by a category that it lacks or a far value, "
            "with a score of 0 or 1. The caliper is in standard deviations of the other rows' "
            "linear predictor.",
        )


def by_arm(record: Record, found: dict[int, str]) -> Iterator[Finding]:
    """Report the `culprits` of several contrasts, once for those that have the same."""
    for names in dict.fromkeys(filter(None, found.values())):
        others = record.listed([arm for arm, own in found.items() if own == names])
        yield Finding(
            "partial_separation",
            f"Partial separation: {names} tells the arm {record.arm_name(0)} from {others} "
            f"perfectly in some rows, {_NO_COUNTERPARTS}",
        )
