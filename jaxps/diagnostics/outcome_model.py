"""Outcome models that go unused, lose a column in an arm, or predict its outcomes perfectly."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxps.data.problem import Problem
from jaxps.data.reading.frames import listing
from jaxps.estimators.estimator import Estimator
from jaxps.findings import Finding, Option, Remedy
from jaxps.results import tables
from jaxps.results.record import Record


def unused(estimators: Sequence[Estimator], outcomes: Sequence[Problem]) -> Iterator[Finding]:
    problem = next((one for one in outcomes if one.has_outcome_covariates), None)
    if problem and not any(e.method.has_outcome_model for e in estimators):
        plain = "wls" if problem.request.reference is None else "ra"
        yield Finding(
            "unused_outcome_model",
            Option("method", estimators[0].method.name),
            " has no outcome model, so the outcome formula's covariates are not used. "
            f"{plain!r}, 'ipwra' and 'aipw' use them.",
        )


def separated(record: Record) -> Iterator[Finding]:
    """A category without events does no harm. A model that picks out the events themselves does."""
    residuals, events = record.fitted.residuals, record.events
    if residuals is None or events is None or record.estimator.outcome_link != "logit":
        return
    for arm, rows in enumerate(record.members):
        rare = rows & (record.problem.y == events[arm].argmin())
        exact = rare.any() and np.median(np.abs(residuals[rare])) < 1e-4
        if exact and list(tables.target_arms(record)) != [arm]:
            yield Finding(
                "separated_outcome_model",
                f"The outcome model predicts {record.problem.outcome} perfectly in the "
                f"{record.arm_name(arm)} arm, so its predictions for other rows are 0 or 1 by "
                "chance, and the standard error is too small. Use fewer covariates in it, or ",
                *(Remedy("outcome_link", "identity"), "."),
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
