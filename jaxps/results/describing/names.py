"""The treatment, the outcome and the subgroups as a paper names them."""

import re
from collections.abc import Iterable

from jaxps.data.captions import level_caption, variable_caption
from jaxps.data.problem import Group, Problem
from jaxps.data.reading.frames import label, truth
from jaxps.estimators.method import ListsMatches
from jaxps.estimators.methods.matching import Matching
from jaxps.estimators.summaries.outcomes import Survival
from jaxps.render.numbers import capitalised
from jaxps.results.record import Record


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def is_yes_or_no(problem: Problem) -> bool:
    return list(map(truth, problem.arms)) == [False, True]


def treatment(problem: Problem) -> str:
    return variable_caption(problem, problem.treatment)


def variable(problem: Problem, column: str) -> str:
    """Name a column at the start of a cell. Only a label's case is ours to change."""
    return capitalised(problem.variable_labels.get(column, "")) or column


def outcome_heading(problem: Problem) -> str:
    text = outcome(problem)
    return (
        text
        if text in problem.columns and text not in problem.variable_labels
        else capitalised(text)
    )


def arms(problem: Problem) -> list[str]:
    """Name each arm for a heading, by its number."""
    if is_yes_or_no(problem):
        return ["Control", "Treated"]
    if all(isinstance(arm, str) and truth(arm) is None for arm in problem.arms):
        return list(map(label, problem.arms))
    return [f"{variable(problem, problem.treatment)} = {label(arm)}" for arm in problem.arms]


def outcome(problem: Problem) -> str:
    """Name what was measured, as in "time to death"."""
    wanted, text = problem.request.summarized, problem.caption
    if not isinstance(wanted, Survival):
        values = problem.outcome.rpartition(" of ")[0]
        return f"{values} of {text}" if wanted is not None and values else text
    if wanted.cause is not None:
        text = level_caption(problem, wanted.event, wanted.cause)
        text = text if re.search(r"[^\W\d]", text) else f"{problem.caption} = {text}"
    # A participle or a code cannot follow "time to".
    is_noun = re.fullmatch(r"[^\W_][^=≠<>_]*", text) and not re.match(r"(?i)(\w+ed|dead)\b", text)
    return f"time to {text}" if is_noun else f"time to the event “{text}”"


def outcomes(record: Record) -> str:
    """Name all the outcomes of an analysis, for a sentence."""
    problems = [one.problem for one in record.outcomes or [record]]
    if len(problems) > 6:
        return f"{len(problems)} outcomes"
    return listed(dict.fromkeys("the " * (not one.of_mean) + outcome(one) for one in problems))


def effects(record: Record) -> str:
    return f"effects of {treatment(record.problem)} on {outcomes(record)}"


def moment(problem: Problem, time: object) -> str:
    """Write a time with its unit, if that is known."""
    unit = problem.time_unit
    return f"{time:,.10g} {unit}{'s' * bool(time != 1)}" if unit else f"time {time:,.10g}"


def subgroup(problem: Problem, group: Group) -> str:
    return f"{variable_caption(problem, group.by)} = {level_caption(problem, *group)}"


def adjustment(record: Record) -> str:
    """Return the word that follows "before" and "after"."""
    method = record.estimator.method
    if isinstance(method, ListsMatches | Matching):
        return "matching"
    return (
        "weighting"
        if method.name.startswith("ipw") and not method.has_outcome_model
        else "adjustment"
    )
