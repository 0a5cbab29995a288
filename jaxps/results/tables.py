"""A record as data frames."""

from collections.abc import Sequence

import pandas as pd

from jaxps.choices import IntervalName
from jaxps.data.captions import captions
from jaxps.data.problem import Problem
from jaxps.data.reading.frames import label, truth
from jaxps.kernels.weights import ESTIMANDS
from jaxps.results import joint
from jaxps.results.balance import compare_arms, spread
from jaxps.results.record import Record


def estimates(
    record: Record, level: float, interval: IntervalName | None = None, jointly: bool = False
) -> pd.DataFrame:
    return joint.table(_in_order([record]), level, interval, jointly)


def _in_order(records: Sequence[Record]) -> list[joint.Line]:
    lines = (line for record in records for line in joint.lines(record))
    return sorted(lines, key=lambda line: line.comes_last)


def tidy_lines(record: Record) -> list[joint.Line]:
    return _in_order([record, *record.subgroups.values()])


def tidy(
    record: Record, level: float, interval: IntervalName | None = None, jointly: bool = False
) -> pd.DataFrame:
    lines = tidy_lines(record)
    return with_subgroups(joint.table(lines, level, interval, jointly), record, lines)


def with_subgroups(table: pd.DataFrame, whole: Record, lines: Sequence[joint.Line]) -> pd.DataFrame:
    """Name the subgroup of each line, if the analysis has any."""
    if whole.source.group is not None or (by := whole.problem.request.by) is None:
        return table
    columns, levels = zip(
        *(line.record.source.group or ("all", "all") for line in lines), strict=True
    )
    table = table.assign(subgroup=list(levels))
    return table if isinstance(by, str) else table.assign(by=list(columns))


def candidates(record: Record) -> pd.DataFrame | None:
    found = record.fitted.details.candidates
    if found is None:
        return None
    return pd.DataFrame({"terms": record.source.terms, **found._asdict()})


def arm_labels(problem: Problem) -> list[str]:
    """By number. A label such as 1 or "yes" says nothing without the treatment's name."""
    if all(isinstance(arm, str) and truth(arm) is None for arm in problem.arms):
        return list(map(label, problem.arms))
    return [f"{problem.treatment} = {label(arm)}" for arm in problem.arms]


def arm_order(problem: Problem) -> Sequence[int]:
    """List the arms' numbers as a reader meets them: of two arms, the treated first."""
    return range(len(problem.arms)) if len(problem.arms) > 2 else (1, 0)


def effect_label(whole: Record, pair: Record) -> str:
    """Tell an effect from the others of an analysis: by its outcome, its arm, or both."""
    outcome, arm = [pair.problem.outcome], [arm_labels(pair.problem)[1]]
    return ", ".join(outcome * bool(whole.outcomes) + arm * whole.has_contrasts)


def target_arms(record: Record) -> Sequence[int]:
    """Those whose rows make up the target population."""
    count, focal = len(record.problem.arms), record.source.focal
    if count > 2:
        return range(count) if focal is None else [focal]
    return ESTIMANDS[record.estimator.estimand].arms or (0, 1)


def balance(record: Record) -> pd.DataFrame:
    weights = record.before, record.after
    return compare_arms(record.problem, target_arms(record), *weights, record.has_contrasts)


def for_reading(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """Caption the rows of a balance table."""
    return table.set_axis(captions(record.problem, table.index))


def arm_keys(record: Record) -> dict[int, object]:
    """Return the arms that a data frame shows, in its order, by their numbers."""
    several = record.has_contrasts
    return dict(enumerate(record.problem.arms)) if several else {1: "treated", 0: "control"}


def arms(record: Record) -> pd.DataFrame:
    problem, before, names = record.problem, record.before, arm_keys(record)
    rows = [spread(before[problem.d == arm], record.after[problem.d == arm]) for arm in names]
    return pd.DataFrame(rows, pd.Index(list(names.values()), name="arm"))
