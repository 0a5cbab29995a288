"""Tables of estimates over arms, measures and outcomes, with their joint inference."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.choices import IntervalName
from jaxps.errors import InputError
from jaxps.inference.joint import Equality, Family, Independent, wald
from jaxps.inference.quantities import Term, terms_of
from jaxps.results import uncertainty
from jaxps.results.record import Record

# Errors this small beside the means are rounding, as for a constant outcome.
_ROUNDING = 1e-13
# Allowing for the correlations takes time in the cube of a family's size.
_MOST_CORRELATED = 1000


def _require_inference(record: Record) -> None:
    if record.source.inference is None:
        raise InputError("This result has no inference; estimate with inference='auto'.")


def covariance(record: Record) -> np.ndarray:
    """Return that of the estimates, with NaN for an arm that has a single row or cluster."""
    _require_inference(record)
    means = np.where(np.isin(range(len(record.problem.arms)), record.lone_arms), np.nan, 1)
    known = np.append(means, means[1:] * means[0]) + 0 * record.values
    return np.outer(known, known) * (np.nan if record.covariance is None else record.covariance)


def of_means(record: Record) -> np.ndarray:
    return covariance(record)[: len(record.problem.arms), : len(record.problem.arms)]


class Line(NamedTuple):
    """A row of a table: the labels before its term, and a quantity of a record of two arms."""

    labels: dict[str, object]
    record: Record
    name: str

    @property
    def term(self) -> str:
        return Term(self.record.measure, self.name).name

    @property
    def comes_last(self) -> bool:
        return Term(self.record.measure, self.name).comes_last

    @property
    def compares(self) -> bool:
        """Whether it is a difference or a ratio, and not an arm's own value."""
        return self.name not in ("mean0", "mean1")

    @property
    def key(self) -> tuple[object, ...]:
        """What it estimates, in whichever subgroup or copy of the data."""
        return *self.labels.values(), self.term, self.record.measure.at

    @property
    def kin(self) -> tuple[object, ...]:
        """Its family: its subgroup and term. In a list, all outcomes' main effects are one."""
        is_main = self.name == "effect" and "outcome" in self.labels and not self.comes_last
        return self.record.source.group, self.comes_last, "effect" if is_main else self.term


def lines(record: Record) -> list[Line]:
    """List each measure's quantities: of several arms the contrasts, and of two the arms too."""
    if record.outcomes:
        return [
            line._replace(labels={"outcome": one.problem.outcome, **line.labels})
            for one in record.outcomes
            for line in lines(one)
        ]
    found, several, labels = [], record.has_contrasts, record.problem.arms
    for one in record.measures:
        for term in terms_of([one.measure], len(one.pairs) + 1, several):
            pair = one.pairs[term.arm - 1]
            if term.quantity in uncertainty.quantities(pair):
                arms = {"arm": labels[term.arm], "reference": labels[0]} if several else {}
                found.append(Line(arms, pair, term.quantity))
    return found


def family(members: Sequence[tuple[Record, str]]) -> Family:
    """Return the joint law of quantities that were estimated together."""
    whole = members[0][0].joint
    if whole is None or whole.covariance is None:
        return Family(np.eye(len(members)))
    slopes = np.zeros((len(members), len(whole.covariance)))
    for row, (record, name) in zip(slopes, members, strict=True):
        if record.lone_arm is None:
            own = [whole.positions[label] for label in record.labels]
            row[own] = record.uncertainty.gradient(name)
    return Family(slopes @ np.nan_to_num(whole.covariance) @ slopes.T)


def table(
    shown: Sequence[Line], level: float, interval: IntervalName | None = None, jointly: bool = False
) -> pd.DataFrame:
    """Tabulate the lines. With `jointly`, the intervals of each family cover together."""
    terms: dict[object, list[tuple[Record, str]]] = {}
    for line in shown if jointly else ():
        _require_inference(line.record)
        terms.setdefault(line.kin, []).append((line.record, line.name))
    families = {
        name: Independent(len(members)) if len(members) > _MOST_CORRELATED else family(members)
        for name, members in terms.items()
    }
    levels = {name: one.level(level) for name, one in families.items()}
    timed, rows = not all(line.record.problem.of_mean for line in shown), []
    for line in shown:
        numbers = uncertainty.row(line.record, line.name, levels.get(line.kin, level), interval)
        if jointly:
            numbers["p_value"] = families[line.kin].p_value(numbers["p_value"])
        at = {"at": np.nan if line.record.measure.at is None else line.record.measure.at}
        rows.append({**line.labels, "term": line.term, **(at if timed else {}), **numbers})
    return pd.DataFrame(rows)


def effects(record: Record) -> list[Line]:
    """List the lines of the effect, which is that of each outcome's first measure."""
    return [one for one in main_comparisons(record) if one.name == "effect"]


def main_comparisons(record: Record) -> list[Line]:
    """List the effects and, for a binary outcome, the risk ratios too."""
    first = (one for one in lines(record) if not one.record.source.number)
    return [one for one in first if one.name in ("effect", "risk_ratio")]


def arm_lines(record: Record) -> list[Line]:
    """List each arm's own value, in each measure that has one."""
    return [
        Line({"arm": label}, measure.contrasts[arm or 1], "mean1" if arm else "mean0")
        for measure in record.measures
        for arm, label in enumerate(record.problem.arms)
        if f"mean{min(arm, 1)}" in uncertainty.quantities(measure.contrasts[arm or 1])
    ]


def means(record: Record, level: float, interval: IntervalName | None = None) -> pd.DataFrame:
    found = table(arm_lines(record), level, interval).drop(columns="p_value", errors="ignore")
    if record.problem.of_mean:
        return found.drop(columns="term")
    return found.assign(term=found.term.str[:-1])


def _under_equal_risks(record: Record) -> np.ndarray:
    """Return the effects' covariance in Pearson's test, where no arm's variance can be zero."""
    if record.lone_arms:
        return np.full((len(record.contrasts),) * 2, np.nan)
    pairs = [pair.uncertainty.risks.sizes for pair in record.contrasts.values()]
    sizes = np.array([pairs[0][0], *(size for _, size in pairs)])
    risk = np.clip(np.average(record.values[: len(sizes)], weights=sizes), 0, 1)
    return risk * (1 - risk) * (np.diag(1 / sizes[1:]) + 1 / sizes[0])


def equality(record: Record) -> Equality:
    spread = covariance(record)[len(record.problem.arms) :, len(record.problem.arms) :]
    pairs = [pair.uncertainty for pair in record.pairs]
    found = np.array([pair.estimate("effect") for pair in pairs])
    if any(pair.by_score for pair in pairs):
        spread = _under_equal_risks(record)
    freedom = min(pair.degrees_of_freedom("effect") for pair in pairs)
    if np.diag(spread).max() ** 0.5 <= _ROUNDING * np.abs(record.values).max():
        return Equality(np.nan, len(found), float(freedom), np.nan)
    return wald(found, spread, float(freedom))
