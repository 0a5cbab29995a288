"""Parts of the target population whose outcomes are hardly ever observed, or scores are clipped."""

from collections.abc import Iterator

import numpy as np

from jaxps.diagnostics.design.overlap import inverse_weighted
from jaxps.findings import Finding, Remedy
from jaxps.results import tables
from jaxps.results.record import Record

# A smaller share of the population than this moves an estimate little, as for poor overlap.
_SHARE = 0.02
_RARELY, _INFLATED = 0.05, 0.05


def rarely_observed(record: Record) -> Iterator[Finding]:
    problem, log_odds = record.problem, record.fitted.observation
    if log_odds is None:
        return
    mass, shares = record.fitted.kept, []
    if (scores := record.fitted.unshrunk) is not None:
        mass = inverse_weighted(record, mass, scores)
    for arm in (0, 1):
        rows = problem.d == arm
        # Where few outcomes are collected by design, rare means rarer than the rest.
        least = min(_RARELY, problem.has_outcome[rows].mean() / 5)
        shares.append(np.average(log_odds < np.log(least / (1 - least)), weights=mass * rows))
    if max(shares) > _SHARE:
        yield Finding(
            "rarely_observed",
            f"In the {record.arm_name(int(np.argmax(shares)))} arm, {max(shares):.0%} of the "
            f"target population has almost no chance of an observed {problem.outcome}, so few "
            "rows or none stand for it, and the estimate may be biased. Leave such rows out, and "
            "ask about the others.",
        )


def clipped(record: Record) -> Iterator[Finding]:
    learned, learners = record.learned, record.problem.request.learners
    if learned is None or learners is None:
        return
    # No weight has the target arm's own score in its denominator.
    target = list(tables.target_arms(record))
    arms = [arm for arm in (0, 1) if target != [arm]]
    raised = (learned.unclipped[arms] < learners.clip).any(0)
    if (share := np.average(raised, weights=record.fitted.target)) > _SHARE:
        yield Finding(
            "clipped_scores",
            f"{share:.0%} of the target population has scores that were clipped at "
            f"{learners.clip:g}, so there the estimate rests on the outcome learner, and the "
            "interval does not allow for its bias. The overlap is poor, or the score learner is "
            "too sure of itself: regularise or calibrate it.",
        )
    elif len(arms) == 1:
        # The other arm is weighted by the target arm's chance, so raising that inflates it.
        weights, chances = record.after * (record.problem.d == arms[0]), learned.scores[target[0]]
        added = 1 - learned.unclipped[target[0]] / chances.clip(1e-300)
        if (share := np.average(added.clip(0), weights=weights)) > _INFLATED:
            yield Finding(
                "clipped_scores",
                f"{share:.0%} of the {record.arm_name(arms[0])} arm's weight comes from raising "
                f"scores to {learners.clip:g}, so it no longer resembles the target population, "
                "and the estimate rests on the outcome learner. Use a lower clip, such as ",
                Remedy("clip", learners.clip / 100, of="CrossFit"),
                ".",
            )
