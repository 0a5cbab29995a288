"""A record as data frames."""

from collections.abc import Callable, Sequence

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
    return joint.table(joint.lines(record), level, interval, jointly)


def tidy(
    record: Record, level: float, interval: IntervalName | None = None, jointly: bool = False
) -> pd.DataFrame:
    return by_subgroup(record, lambda part: estimates(part, level, interval, jointly))


def by_subgroup(record: Record, table: Callable[[Record], pd.DataFrame]) -> pd.DataFrame:
    """Follow the record's table with that of each subgroup."""
    if record.source.subset is not None or record.problem.request.by is None:
        return table(record)
    parts = [("all", record), *record.subgroups.items()]
    return pd.concat([table(part).assign(subgroup=name) for name, part in parts], ignore_index=True)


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


def arms(record: Record) -> pd.DataFrame:
    problem, before = record.problem, record.before
    names = dict(enumerate(problem.arms)) if record.has_contrasts else {1: "treated", 0: "control"}
    rows = [spread(before[problem.d == arm], record.after[problem.d == arm]) for arm in names]
    return pd.DataFrame(rows, pd.Index(list(names.values()), name="arm"))
