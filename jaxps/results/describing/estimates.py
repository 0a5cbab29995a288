"""A record's estimates laid out for reading, with a table for each kind of number."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np

from jaxps.data.captions import level_caption, variable_caption
from jaxps.inference.quantities import Term
from jaxps.render import tables as shown
from jaxps.render.document import Table
from jaxps.results import joint, tables
from jaxps.results.describing import names
from jaxps.results.joint import Line
from jaxps.results.record import Record

# For each measure, the words for an effect and an arm's value, and what joins its time or level.
_WORDS = {
    "mean": ("Effect", "Mean", ""),
    "hazard": ("Hazard ratio", "", ""),
    "risk": ("Risk difference", "Risk", "by"),
    "rmst": ("RMST difference", "RMST", "to"),
    "rmtl": ("RMTL difference", "RMTL", "to"),
    "median": ("Median difference", "Median", ""),
    "rate": ("Rate difference", "Rate", ""),
    "quantile": ("Quantile difference", "Quantile", "at"),
    "statistic": ("Difference", "Statistic", ""),
}


def _noun(record: Record, name: str) -> str:
    if name.endswith("_ratio"):
        return Term(record.measure, name).name.replace("_", " ").capitalize()
    if record.measure.name == "hazard" and record.problem.causes:
        return "Cause-specific hazard ratio"
    return _WORDS["risk" if record.problem.binary else record.measure.name][name != "effect"]


def _place(record: Record) -> str:
    name, at = record.measure
    return "" if at is None else f" {_WORDS[name][2]} {at:,.10g}"


def words(record: Record, name: str) -> str:
    """Name a quantity, as in "Risk difference by 365"."""
    return _noun(record, name) + _place(record)


def laid_out(record: Record, level: float) -> Iterator[Table]:
    layout = _of_outcomes if record.outcomes else _of_arms if record.has_contrasts else _of_two
    return layout(record, level)


def _table(
    lines: Sequence[Line],
    name_of: Callable[[Line], str],
    level: float,
    title: str = "",
    jointly: bool = False,
) -> Table:
    found = joint.table(lines, level, None, jointly).loc[:, "estimate":]
    if "p_value" in found:
        # Whether an arm's mean is zero is nobody's question.
        found.loc[[not line.compares for line in lines], "p_value"] = np.nan
    found.insert(0, "", list(map(name_of, lines)))
    by_row = "outcome" in lines[0].labels or lines[0].record.measure.name == "rate"
    return shown.estimates(found, level, title, by_row=by_row)


def _arm(line: Line) -> str:
    return tables.arm_labels(line.record.problem)[line.name != "mean0"]


def line_name(line: Line) -> str:
    """Name a quantity with the arm that it belongs to, as in "Mean if treat = 1"."""
    own = not line.compares
    return words(line.record, line.name) + f" if {_arm(line)}" * own


def _of_two(record: Record, level: float) -> Iterator[Table]:
    for _, lines in groupby(joint.lines(record), lambda line: line.record.measure.name):
        yield _table(list(lines), line_name, level)
    for by, some in groupby(record.subgroups.items(), lambda item: item[0].by):
        groups, parts = zip(*some, strict=True)
        found = joint.table([Line({}, part, "effect") for part in parts], level)
        found = found.loc[:, "estimate":]
        found.insert(0, "rows", [part.n for part in parts])
        found.insert(0, "", [level_caption(record.problem, *group) for group in groups])
        what = "By" if record.problem.of_mean else f"{words(record, 'effect')}, by"
        yield shown.estimates(found, level, f"{what} {variable_caption(record.problem, by)}")


def _plural(line: Line) -> str:
    return f"{_noun(line.record, line.name)}s{_place(line.record)}"


def _of_arms(record: Record, level: float) -> Iterator[Table]:
    reference, effects = tables.arm_labels(record.problem)[0], joint.effects(record)
    for title, lines in groupby(joint.lines(record), _plural):
        yield _table(list(lines), _arm, level, f"{title} against {reference}")
    if record.source.inference is not None and len(effects) > 1:
        title = f"{_plural(effects[0])}, with simultaneous intervals and p-values"
        yield _table(effects, _arm, level, title, jointly=True)
    for title, lines in groupby(joint.arm_lines(record), lambda one: words(one.record, one.name)):
        yield _table(list(lines), _arm, level, f"{title} under each arm")
    for group, part in record.subgroups.items():
        place = f"{names.subgroup(record.problem, group)} ({part.n:,} rows)"
        yield _table(joint.effects(part), _arm, level, f"{_plural(effects[0])} for {place}")


def _of_outcomes(record: Record, level: float) -> Iterator[Table]:
    def name_of(line: Line) -> str:
        name = tables.effect_label(record, line.record)
        return name if line.record.problem.of_mean else f"{name}: {words(line.record, 'effect')}"

    def effects(whole: Record) -> list[Line]:
        return [
            line for line in joint.lines(whole) if line.name == "effect" and not line.comes_last
        ]

    title = "Effects" + f" against {tables.arm_labels(record.problem)[0]}" * record.has_contrasts
    yield _table(lines := effects(record), name_of, level, title)
    if record.source.inference is not None and len(lines) > 1:
        heading = f"{title}, with simultaneous intervals and p-values"
        yield _table(lines, name_of, level, heading, jointly=True)
    for group, part in record.subgroups.items():
        place = f"{names.subgroup(record.problem, group)} ({part.n:,} rows)"
        yield _table(effects(part), name_of, level, f"{title} for {place}")
