"""A record's tables, laid out for reading."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxps.data.captions import captions
from jaxps.render import tables as shown
from jaxps.render.document import Table
from jaxps.results import tables
from jaxps.results.balance import STAGES
from jaxps.results.describing.names import arms as arm_names
from jaxps.results.record import Record

_MOST_CANDIDATES = 16


def extras(record: Record) -> Iterator[Table]:
    """Yield any candidates of model averaging or, without an outcome, the spread of the weights."""
    if not record.problem.outcome:
        yield _weights(record)
    elif not record.outcomes and (candidates := tables.candidates(record)) is not None:
        yield _candidates(record, candidates)


def _candidates(record: Record, table: pd.DataFrame) -> Table:
    title = "Candidates"
    if len(table) > _MOST_CANDIDATES:
        title = f"The heaviest {_MOST_CANDIDATES} of {len(table):,} candidates"
        table = table.nlargest(_MOST_CANDIDATES, "weight")
    sums = [" + ".join(captions(record.problem, terms)) or "(none)" for terms in table.terms]
    table = table.assign(terms=sums)
    return shown.listed(table.rename(columns={"terms": "optional terms"}), title)


def _weights(record: Record) -> Table:
    arms = tables.arms(record)
    columns = [
        shown.labels("", tables.arm_labels(record.problem)[1::-1]),
        shown.figures("Rows", arms["rows"], 0),
        shown.figures("Used", arms["rows_used"], 0),
        shown.figures("Effective size", arms["effective_size"], 1),
        shown.figures("Largest weight", arms["max_weight"], 2),
    ]
    return Table(columns)


def balance(record: Record, table: pd.DataFrame) -> list[Table]:
    """The means and their differences, then the other measures."""
    if table.empty:
        return []
    labels, table = tables.arm_labels(record.problem), tables.for_reading(record, table)
    arms = (("treated", labels[1]), ("control", labels[0]))
    means = {
        stage.title(): [(name, table[f"mean_{arm}_{stage}"]) for arm, name in arms]
        for stage in STAGES
    }
    differences = {stage.title(): table[f"smd_{stage}"] for stage in STAGES}
    target = tables.target_arms(record)
    unit = "pooled over the arms" if len(target) > 1 else f"in the arm {labels[target[0]]}"
    note = f"SMD: the difference over the unadjusted standard deviation {unit}."
    shape = [
        shown.figures(stage.title(), table[f"{measure}_{stage}"], 3, heading)
        for measure, heading in (("variance_ratio", "Variance ratio"), ("ks", "KS statistic"))
        for stage in STAGES
    ]
    return [
        shown.balance(table.index, means, differences, "Means of the covariates", note),
        Table([shown.labels("Covariate", table.index), *shape], "Spread and shape"),
    ]


def rows(records: Sequence[Record]) -> Table:
    """The rows left after each step, over the records of one analysis: one for each contrast."""
    record = records[0]
    problem, n = record.problem, len(record.problem.d)
    labels = arm_names(problem)
    numbers = tables.arm_order(problem)
    compared = (problem.d < 2) | (len(records) > 1)
    steps = {
        "Outside the subgroup": ~record.source.members,
        "Sampling weight of zero": problem.weights == 0,
        "In other arms": ~compared,
        "Trimmed": record.fitted.kept == 0,
        "No outcome, weighted for": ~problem.has_outcome,
        "No match found": (record.fitted.sought > 0) & (record.fitted.target == 0),
        "Not used, with weight zero": np.all([r.after == 0 for r in records], 0),
    }
    left = np.ones(n, bool)

    def line(step: str, lost: float) -> list[object]:
        return [step, lost, left.sum(), *(left[problem.d == arm].sum() for arm in numbers)]

    missing = problem.input_rows - n
    unknown, lines = [np.nan] * len(labels), list[list[object]]()
    lines.append(["In the data", np.nan, problem.input_rows + problem.outside, *unknown])
    if problem.outside:
        lines.append(["Outside the subset", problem.outside, problem.input_rows, *unknown])
    lines += [line("Missing values", missing)] if missing else []
    lines[-1][3:] = line("", 0)[3:]
    for step, gone in steps.items():
        if lost := int((left & gone).sum()):
            left = left & ~gone
            lines.append(line(step, lost))
    names, *counts = zip(*lines, strict=True)
    headings = [("Lost", ""), ("All", "Left"), *((labels[arm], "Left") for arm in numbers)]
    columns = [
        shown.figures(heading, values, 0, group)
        for (heading, group), values in zip(headings, counts, strict=True)
    ]
    note = "" if lines[1:] else "None was lost."
    return Table([shown.labels("Step", names), *columns], "Participants at each step", note)
