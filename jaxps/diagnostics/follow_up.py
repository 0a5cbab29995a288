"""What the follow-up of a survival outcome can show, and what it cannot."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxps.data.follow_up import time_to_event
from jaxps.data.problem import Problem
from jaxps.errors import InputError
from jaxps.estimators.summaries.outcomes import Survival
from jaxps.estimators.summaries.survival import follow_up_ends
from jaxps.findings import Finding
from jaxps.inference.whole_sample import HostEvaluation
from jaxps.kernels.arrays import as_array
from jaxps.kernels.linalg import safe_divide
from jaxps.kernels.outcomes import survival
from jaxps.kernels.outcomes.timeline import EVENT, risk_sets
from jaxps.results.record import Record, Source
from jaxps.results.uncertainty import TOO_FEW_EVENTS

# The curves cross if each lies so many standard errors above the other at one of so many times.
_CLEAR, _TIMES = 2.5, 20
# One early event should not take more than this share off a curve.
_STEEP = 0.1


def _shortest(problem: Problem, weights: np.ndarray) -> tuple[float, int]:
    """Return the last time at which every arm's curve is known, and the arm that sets it."""
    ends = follow_up_ends(problem.arrays, as_array(weights), len(problem.arms))
    return float(ends.min()), int(ends.argmin())


def checked_times(source: Source, fit: HostEvaluation) -> Source | None:
    """Refuse a time beyond an arm's follow-up. If it is a default, return a better source."""
    problem, wanted = source.problem, source.problem.request.summarized
    if not isinstance(wanted, Survival) or source.subset is not None:
        return None
    weights = np.asarray(fit.weights)[: len(problem.d)]
    end, arm = _shortest(problem, weights)
    latest = max(measure.at or 0 for measure in problem.summary.measures)
    if latest <= end:
        return None
    if wanted.times is None and wanted.horizon is None:
        summary = time_to_event(wanted, problem.by_arm(problem.y, weights))
        return source._replace(problem=dataclasses.replace(problem, summary=summary))
    if problem.request.in_list:
        return None
    raise InputError(
        f"The time {latest:,.10g} lies beyond the follow-up of the {problem.arm_name(arm)} arm, "
        f"whose last row in use is censored at {end:,.10g}. Choose "
        f"{'horizon=' if latest == wanted.horizon else 'times='} up to that."
    )


def without_unobserved(record: Record) -> Record:
    """Leave out what the follow-up of a subgroup, or of one outcome in a list, does not reach."""
    if record.problem.events is not None:
        end, _ = _shortest(record.problem, record.after)
        record.others = [one for one in record.others if (one.measure.at or 0) <= end]
    return record


def findings(record: Record) -> Iterator[Finding]:
    problem = record.problem
    if problem.events is None:
        return
    if len(record.measures) < len(problem.summary.measures):
        yield Finding(
            "beyond_follow_up",
            f"An arm is followed only to {_shortest(problem, record.after)[0]:,.10g}, so no later "
            f"risk or restricted mean of {problem.outcome} is given.",
        )
    counts = [
        np.sum(kinds == EVENT) for kinds in problem.by_arm(problem.events, record.weights.used)[:2]
    ]
    inferred = record.source.inference is not None and record.lone_arm is None
    if record.lacks_effect:
        yield Finding(
            "no_ratio", f"There is no hazard ratio of {problem.outcome}: ", _why(record, counts)
        )
    elif min(counts) < TOO_FEW_EVENTS and inferred:
        arm = int(np.argmin(counts))
        yield Finding(
            "few_events",
            f"The {record.arm_name(arm)} arm has only {counts[arm]} "
            f"{'event' if counts[arm] == 1 else 'events'} in {problem.outcome}, so the intervals ",
            "of the hazard ratio and the restricted mean are likely too narrow. Those of the risks "
            f"{'and the rates ' * bool(record.of_kind('rate'))}allow for that."
            if problem.has_curves
            else "of the hazard ratio are likely too narrow.",
        )
    elif inferred and (last := record.of_kind("rmst")):
        early = np.asarray(last.uncertainty.events)[:, 1]
        # Nobody can lose any of the first period.
        if early.min() < TOO_FEW_EVENTS and not (problem.periods and last.measure.at == 1):
            yield Finding(
                "few_events",
                f"Before {last.measure.at:,.10g}, the {record.arm_name(int(early.argmin()))} arm "
                f"has under {TOO_FEW_EVENTS} events in {problem.outcome}, too few for the interval "
                "of the restricted mean. Choose a later horizon, or compare the risks.",
            )
    if not record.problem.has_curves:
        return
    yield from _thin_start(record)
    if min(counts) and _cross(record):
        yield Finding(
            "crossing_curves",
            f"The arms' curves of {problem.outcome} cross, so the hazard ratio averages benefit "
            "with harm, and depends on the length of the follow-up. Report the restricted mean and "
            "the risks.",
        )


def _thin_start(record: Record) -> Iterator[Finding]:
    """Tell of an event before many have entered, which sets the level of all the later curve."""
    problem, data = record.problem, record.problem.arrays
    if problem.entry is None:
        return
    timeline, used = data.in_order(), record.weights.used
    sets, counts = (risk_sets(timeline, w, data.d.clip(0, 1), 2) for w in (used, 1.0 * (used > 0)))
    at_risk = np.asarray(counts.at_risk)
    rising = np.arange(at_risk.shape[1]) < at_risk.argmax(1, keepdims=True)
    early = rising & (at_risk < at_risk.max(1, keepdims=True) / 4)
    drops = np.where(early, safe_divide(sets.events, sets.at_risk), 0)
    if drops.max() > _STEEP:
        arm, step = divmod(int(drops.argmax()), drops.shape[1])
        yield Finding(
            "thin_risk_set",
            f"At {timeline.times[step]:,.6g}, the {record.arm_name(arm)} arm has an event with "
            f"only {at_risk[arm, step]:.0f} at risk, which alone takes {drops.max():.0%} off all "
            "of its later curve. For the risks, the restricted mean and the median, start at a "
            "time when more have entered: keep the rows that are followed beyond it, and raise "
            "any earlier entry to it.",
        )


def _why(record: Record, events: list[np.integer]) -> str:
    if not any(events):
        return "neither arm has an event. Check how the event is coded."
    cause = f"the {record.arm_name(int(np.argmin(events)))} arm has no events"
    cause = "one arm's events all come after the other's follow-up" if all(events) else cause
    return (
        f"{cause}."
        + " Compare the risks, which the result's own table has." * record.problem.has_curves
    )


def _cross(record: Record) -> bool:
    """Judge the gaps between the risks by Peto's variances, on the effective numbers at risk."""
    data, weights = record.problem.arrays, record.weights.used
    kinds = data.columns["event"] * (weights > 0)
    timeline = data.in_order(kinds, int(np.count_nonzero(kinds)))
    sets, squares = (record.weights.risk_sets(timeline, squared) for squared in (False, True))
    steps = timeline.first[np.linspace(0, len(timeline.first) - 1, _TIMES + 2)[1:-1].astype(int)]
    rises = survival.incidence_steps(timeline, sets)
    risks = survival.risks_at(timeline, rises, timeline.times[steps])
    with np.errstate(all="ignore"):
        sizes, pooled = sets.at_risk[:, steps] ** 2 / squares.at_risk[:, steps], risks.mean(0)
        gaps = (risks[1] - risks[0]) / np.sqrt((pooled * (1 - pooled) ** 2 / sizes).sum(0))
    return bool((gaps > _CLEAR).any() and (gaps < -_CLEAR).any())
