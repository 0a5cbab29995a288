"""The values of the treatment and of each outcome, and what is asked of an outcome."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxps.data import follow_up
from jaxps.data.captions import expression_caption
from jaxps.data.events import read_events
from jaxps.data.formula.evaluation import evaluate
from jaxps.data.formula.expressions import Factor
from jaxps.data.outcomes import outcome_name
from jaxps.data.problem import Problem, arm_names
from jaxps.data.reading import frames, labels
from jaxps.data.reading.columns import Columns, finite
from jaxps.data.reading.frames import Column, Frame
from jaxps.data.roles import Response
from jaxps.errors import InputError
from jaxps.estimators.summaries.distributions import ArmStatistics
from jaxps.estimators.summaries.outcomes import Survival, check_statistic, summary_of
from jaxps.findings import Finding
from jaxps.kernels.outcomes.timeline import EVENT, censored_at


def response_values(factor: Factor, columns: Columns, findings: list[Finding]) -> Column:
    if columns.lacking(factor.uses) is not None:
        observed, positions = columns.observed(factor.uses)
        return response_values(factor, observed, findings)[positions]
    value = evaluate(factor, columns, findings)
    if factor.code is None:
        return columns.values[factor.label]
    name, value = factor.label, getattr(value, "__wrapped__", value)
    if getattr(value, "shape", None) != columns.rows.shape:
        raise InputError(f"{name!r} must give one number for every row.")
    computed = Frame({name: value}).read([name], [])[name]
    if (gaps := pd.isna(computed)).any():
        raise InputError(f"{name!r} gives no number in data row {columns.rows[gaps.argmax()] + 1}.")
    return computed


def numbers_of(columns: Columns, role: str, name: str, column: Column) -> np.ndarray:
    amounts = finite(name, frames.as_numbers(role, name, column, columns.rows), columns.rows)
    words = columns.words(name)
    # A copy, since a result keeps it and the user may edit the frame.
    return np.array(labels.as_amounts(role, name, amounts, words) if words else amounts)


def outcome_values(response: Response, columns: Columns, findings: list[Finding]) -> np.ndarray:
    name, role = response.outcome.label, "time" if response.event else "outcome"
    y = numbers_of(columns, role, name, response_values(response.outcome, columns, findings))
    findings += _reversed_outcome(name, y, columns)
    return y


def _reversed_outcome(name: str, y: np.ndarray, columns: Columns) -> Iterator[Finding]:
    """Tell that the effect has the other sign than the codes would give."""
    codes, words = columns.values.get(name), columns.words(name)
    if words and isinstance(codes, np.ndarray) and codes[y.argmax()] < codes[y.argmin()]:
        yield Finding(
            "outcome_by_labels",
            f"The outcome {name!r} has {labels.described(labels.codes_in(codes), words)}, and was "
            f"read as 1 for yes and 0 for no. Write I({frames.quoted(name)}) for the codes.",
        )


def with_summary(problem: Problem, response: Response, columns: Columns) -> Problem:
    """Name the outcome, and give it the summary that is asked for."""
    wanted, name = response.request.summarized, response.outcome.label
    problem.outcome = outcome_name(wanted, name)
    problem.caption = expression_caption(problem, response.event or response.outcome)
    problem.measured = [column for factor in response.factors for column in factor.uses]
    if (gap := columns.lacking(problem.measured)) is not None:
        problem.observed = _observed(problem, gap)
    if not isinstance(wanted, Survival):
        problem.summary = summary_of(wanted)
        problem.findings += follow_up.blanks_for_no_event(response.outcome, columns)
        if isinstance(problem.summary, ArmStatistics):
            check_statistic(problem.outcome, problem.summary.function, len(problem.y))
            problem.summary = problem.summary.for_rows(len(problem.y))
    elif event := response.event:
        follow_up.check_time(response.outcome, problem.y, columns)
        problem.time_unit = follow_up.unit_of(response.outcome, columns)
        column = response_values(event, columns, problem.findings)
        if entry := response.entry:
            entered = response_values(entry, columns, problem.findings)
            entered = numbers_of(columns, "entry", entry.label, entered)
            problem.y, problem.entry = follow_up.with_entry(problem, entry, entered, columns)
        else:
            problem.y = follow_up.with_ties_mended(problem.y, wanted)
        problem.events, problem.causes = read_events(
            wanted, event, column, columns, problem.findings
        )
        problem.findings += follow_up.check_blanks(
            response.outcome, event, column, problem.events, columns
        )
        if wanted.censor_at is not None:
            cut: Any = problem.y, problem.events, problem.entry
            cut = censored_at(wanted.censor_at, *cut)
            problem.y, problem.events, problem.entry = cut
            problem.findings += follow_up.entered_too_late(problem, wanted)
        has_event = EVENT in np.concatenate(problem.by_arm(problem.events))
        if not has_event and not response.request.in_list:
            raise InputError(
                f"No row has an event in {problem.outcome}. Check how {event.label!r} is coded"
                + (", and censor_at=." if wanted.censor_at else ".")
            )
        problem.summary = follow_up.time_to_event(wanted, problem.by_arm(problem.y))
    return problem


def _observed(problem: Problem, gap: np.ndarray) -> np.ndarray | None:
    # In a list, such an outcome fails when it is fitted, and the others stand.
    alone = not problem.request.in_list or problem.request.learners is not None
    for arm, word in arm_names(problem):
        if alone and not problem.weights[~gap & (problem.d == arm)].any():
            raise InputError(f"The outcome {problem.outcome!r} is missing in the whole {word} arm.")
    return ~gap if problem.weights[gap].any() else None


def name_apart(problems: list[Problem]) -> None:
    """Number the outcomes that share a name, as two sets of quantiles of one column do."""
    asked: dict[str, list[object]] = {}
    for one in problems:
        earlier = asked.setdefault(one.outcome, [])
        own = (one.request.outcome, one.request.summarized)
        if own in earlier:
            raise InputError(f"The list of outcomes has {one.outcome!r} more than once.")
        earlier.append(own)
        one.outcome += f" #{len(earlier)}" * (len(earlier) > 1)
