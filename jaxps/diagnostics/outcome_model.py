"""Covariates of the outcome formula that are not used, by a method or in an arm."""

from collections.abc import Iterator, Sequence

from jaxps.data.frames import listing
from jaxps.data.problem import Problem
from jaxps.estimators.estimator import Estimator
from jaxps.findings import Finding, Option
from jaxps.results import tables
from jaxps.results.record import Record


def unused(estimators: Sequence[Estimator], problem: Problem) -> Iterator[Finding]:
    if problem.has_outcome_covariates and not any(e.method.has_outcome_model for e in estimators):
        plain = "wls" if problem.request.reference is None else "ra"
        yield Finding(
            "unused_outcome_model",
            Option("method", estimators[0].method.name),
            " has no outcome model, so the outcome formula's covariates are not used. "
            f"{plain!r}, 'ipwra' and 'aipw' use them.",
        )


def aliased(record: Record) -> Iterator[Finding]:
    model, lost = record.problem.z, record.fitted.details.aliased
    if lost is None or model is None:
        return
    for arm in (0, 1):
        own = lost[arm] & ~lost.all(0)
        # The target's own model predicts for no other rows.
        if own.any() and list(tables.target_arms(record)) != [arm]:
            names = [name for name, gone in zip(model.names, own, strict=True) if gone]
            yield Finding(
                "aliased_in_arm",
                f"In the {record.arm_name(arm)} arm, {listing(names)} is constant or collinear, so "
                "that arm's outcome model takes its coefficient as zero.",
            )
