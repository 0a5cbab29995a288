"""The effects overall and in each subgroup, as Table 3 and as a forest plot."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxps.data.captions import level_caption
from jaxps.data.problem import Group
from jaxps.render.document import INDENT, Table
from jaxps.render.forest_chart import Entry, Panel
from jaxps.render.numbers import fixed, p_value
from jaxps.results import baseline, heterogeneity, joint, pooling
from jaxps.results.balance import STAGES
from jaxps.results.describing import names
from jaxps.results.paper.effects import events_of
from jaxps.results.paper.figures import Figure, figures, heading_of
from jaxps.results.record import Record

_LEVELS_IN_A_TABLE = 8


class Row(NamedTuple):
    """The heading of a column of `by`, with its test, or else a level or the whole sample."""

    label: str
    figure: Figure | None = None
    group: Group | None = None
    p_value: float = np.nan
    is_heading: bool = False


def blocks(records: Sequence[Record], level: float, scaled: bool = True) -> list[list[Row]]:
    """List the rows of each main comparison. The first is that of the whole sample."""
    whole, p_values = records[0], heterogeneity.p_values(records)
    lines = [
        [line for part in (one, *one.subgroups.values()) for line in joint.main_comparisons(part)]
        for one in records
    ]
    found = defaultdict[object, dict[Group | None, Figure]](dict)
    for figure in figures(pooling.shared(lines), level, scaled):
        found[figure.line.key][figure.line.record.source.group] = figure
    problem, listed = whole.problem, []
    for key, own in found.items():
        if whole.source.group not in own:
            continue
        rows = [Row("Overall", own[whole.source.group])]
        for by in problem.request.by_columns if whole.source.group is None else ():
            heading = names.variable(problem, by)
            rows.append(Row(heading, p_value=p_values.get((by, key), np.nan), is_heading=True))
            for group in (group for group in problem.groups if group.by == by):
                rows.append(Row(INDENT + _level(whole, group), own.get(group), group))
        listed.append(rows)
    return listed


def _level(whole: Record, group: Group) -> str:
    problem = whole.problem
    levels = [one.level for one in problem.groups if one.by == group.by]
    if levels == [0, 1] and group.by not in problem.value_labels:
        return "Yes" if group.level else "No"
    return level_caption(problem, *group)


def _text(row: Row, places: int) -> str:
    estimated = row.figure is not None and np.isfinite(row.figure.value)
    return row.figure.text(places) if row.figure and estimated else "NE"


def _overall(rows: list[Row]) -> Figure:
    assert rows[0].figure is not None
    return rows[0].figure


def smds(records: Sequence[Record], stage: str = "after") -> dict[str, float]:
    """Return each covariate's largest standardised difference, over any levels."""
    if len(records) > 1:
        found = baseline.largest_differences(records)
    else:
        found = records[0].remembered("differences", baseline.largest_differences, records)
    return {name: float(both[STAGES.index(stage)]) for name, both in found.items()}


def balances(records: Sequence[Record]) -> dict[Group | None, dict[str, float]]:
    groups = [g for g in records[0].subgroups if all(g in one.subgroups for one in records)]
    return {None: smds(records)} | {g: smds([one.subgroups[g] for one in records]) for g in groups}


def table(
    records: Sequence[Record], level: float, balance: dict[Group | None, dict[str, float]]
) -> Table:
    whole, listed, rows = records[0], blocks(records, level), list[list[str]]()
    several, tested = len(listed) > 1, heterogeneity.can_test(whole)
    for block in listed:
        first = _overall(block)
        if several:
            place = heading_of(whole, first.line)
            rows.append([f"{place}: " * bool(place) + first.name])
        for row in block:
            cells = ["", "", "", "", p_value(row.p_value)]
            if not row.is_heading:
                worst = fixed(max(balance.get(row.group, {}).values(), default=np.nan), 3)
                cells = [*_sizes(first.line.record, row.group), _text(row, first.places), worst]
            rows.append([INDENT * several + row.label, *cells])
    firsts = [_overall(block).line for block in listed]
    counts = (
        "Events/participants"
        if any(events_of(f.record) is not None for f in firsts)
        else "Participants"
    )
    arms = ["Arm", "Reference"] if whole.has_contrasts else names.arms(whole.problem)[1::-1]
    interval = f" ({100 * level:g}% CI)" * (whole.source.inference is not None)
    estimate = ("Adjusted estimate" if several else _overall(listed[0]).name) + interval
    others = [estimate, "Largest SMD", *["P for heterogeneity"] * tested]
    headings = [("", "Subgroup"), *((counts, arm) for arm in arms), *(("", one) for one in others)]
    separate, step = whole.problem.request.separate_scores, names.adjustment(whole)
    own = "fitted within each subgroup" if separate else "that of the whole sample"
    notes = [
        "Counts are of the participants used, unweighted"
        + ", in the first imputed data set" * (len(records) > 1)
        + ".",
        f"The propensity score was {own}." * whole.estimates_score,
        "CI, confidence interval;" * bool(interval),
        "NE, not estimable;" * any("NE" in row for row in rows),
        f"SMD, absolute standardised mean difference of any covariate after {step}.",
    ]
    title = f"Adjusted {names.effects(whole)} in subgroups"
    return Table.of_rows(headings, rows, title, " ".join(filter(None, notes)))


def _sizes(pair: Record, group: Group | None) -> Iterator[str]:
    problem, events = pair.problem, events_of(pair)
    rows = (problem.weights > 0) & problem.has_outcome & (problem.groups[group] if group else True)
    part = pair.subgroups.get(group) if group else pair
    for arm in (1, 0):
        own = rows & (problem.d == arm) & (part is None or part.after != 0)
        yield ("" if events is None else f"{events[own].sum():,.0f}/") + f"{own.sum():,}"


def balance_tables(whole: Record, balance: dict[Group | None, dict[str, float]]) -> Iterator[Table]:
    """Yield each covariate's balance in each level, a few levels to a table."""
    groups, problem = [group for group in balance if group is not None], whole.problem
    for start in range(0, len(groups) if balance[None] else 0, _LEVELS_IN_A_TABLE):
        own = groups[start : start + _LEVELS_IN_A_TABLE]
        headings = [(names.variable(problem, g.by), _level(whole, g)) for g in own]
        rows = [
            [name, *(fixed(balance[group][name], 3) for group in own)] for name in balance[None]
        ]
        title = f"Balance within subgroups after {names.adjustment(whole)}"
        note = "Absolute standardised mean differences; for a categorical variable, the largest."
        yield Table.of_rows([("", "Covariate"), *headings], rows, title, note)


def panels(records: Sequence[Record], level: float, scaled: bool) -> list[Panel]:
    """Gather the effects by their scale."""
    whole, found = records[0], defaultdict[tuple[bool, str], list[Entry]](list)
    listed = [b for b in blocks(records, level, scaled) if _overall(b).line.name == "effect"]
    firsts = list(map(_overall, listed))
    kinds = [{one.name for one in firsts if one.is_ratio == ratio} for ratio in (False, True)]
    for first, block in zip(firsts, listed, strict=True):
        # Only a paper's percentages need an axis apart from other differences.
        title = first.name if scaled or len(kinds[first.is_ratio]) == 1 else "Effect"
        own = found[first.is_ratio, title]
        place = heading_of(whole, first.line)
        own += [Entry(place)] * bool(place and block[1:])
        for row in block:
            label = INDENT * bool(place) + row.label if block[1:] else place or row.label
            if row.is_heading:
                p = p_value(row.p_value)
                own.append(Entry(label, p and f"Heterogeneity: P{'' if '<' in p else ' = '}{p}"))
            else:
                ends = row.figure[1:4] if row.figure else ()
                own.append(Entry(label, _text(row, first.places), *ends))
    interval = f" ({100 * level:g}% CI)" * (whole.source.inference is not None)
    return [Panel(title + interval, is_ratio, own) for (is_ratio, title), own in found.items()]
