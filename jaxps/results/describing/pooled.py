"""Pooled results laid out for reading."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from jaxps import references as by
from jaxps.data.problem import Group
from jaxps.data.reading.frames import label
from jaxps.render import tables as shown
from jaxps.render.document import Report, Summary, Table
from jaxps.results import joint, plots, pooling, report, uncertainty
from jaxps.results.describing import (
    confounding,
    contrasts,
    estimates,
    facts,
    layouts,
    names,
    periods,
)
from jaxps.results.paper.whole import Described, paper
from jaxps.results.record import Record

# More degrees of freedom than this are not worth printing.
_NEARLY_NORMAL = 1000


def summary(
    records: Sequence[Record], table: pd.DataFrame, level: float, warnings: list[str]
) -> Summary:
    first, varies = records[0], records[0].problem.periods is not None
    kinds = dict.fromkeys(uncertainty.inference_name(one.source.inference) for one in records)
    shape = f"t({table.df[0]:,.1f})" if table.df[0] < _NEARLY_NORMAL else "t"
    shape += " score" * any(pair.uncertainty.by_score for one in records for pair in one.pairs)
    if (kind := getattr(first.source.inference, "interval", "normal")) != "normal":
        shape += f" {kind}"
    # What was tuned or clipped differs between the copies.
    varying = ("Shrinkage", "Tuning", "Cross-fitting")
    about = [
        *(fact for fact in facts.choices(first.with_contrasts[-1]) if fact[0] not in varying),
        ("Persons" if varies else "Rows", f"{first.n:,} in each of {len(records)} imputed copies"),
        *((f"{name}, copy 1", text) for name, text in facts.follow_up(first)),
        *facts.heterogeneity(records),
        ("Inference", f"{' or '.join(kinds)}, pooled by Rubin's rules, {shape} interval"),
    ]
    title = f"{report.summary(first, level).title}, pooled"
    main = list(_estimates(records, level))
    notes = [periods.note(first)] if varies else first.problem.summary.notes
    return Summary(title, main, about, notes, warnings)


def _estimates(records: Sequence[Record], level: float) -> Iterator[Table]:
    """Yield a table for each kind of number in the whole sample, and then in each subgroup."""
    first = records[0]
    copies = [
        [line for part in (r, *r.subgroups.values()) for line in joint.lines(part)] for r in records
    ]

    def place(row: pooling.Across) -> tuple[Group | None, str]:
        return row[0].record.source.group, row[0].record.measure.name

    for (group, _), some in groupby(pooling.shared(copies), place):
        rows = list(some)
        found = pooling.table(rows, level)
        numbers = found[pooling.NUMBERS].copy()
        # Whether an arm's mean is zero is nobody's question.
        numbers.loc[[not row[0].compares for row in rows], "p_value"] = np.nan
        if "arm" in found:
            numbers.insert(0, "arm", list(map(label, found.arm)))
        numbers.insert(0, "", [estimates.line_name(row[0]) for row in rows])
        own = group is None or group == first.source.group
        title = "" if own or not group else f"For {names.subgroup(first.problem, group)}"
        yield shown.estimates(numbers, level, title, by_row=place(rows[0])[1] == "rate")


def whole(
    records: Sequence[Record],
    head: Summary,
    table: pd.DataFrame,
    level: float,
    described: Described,
) -> Report:
    """Return the first copy's report, with the pooled numbers in place of its own."""
    first, several = records[0], records[0].has_contrasts
    one, papers = report.whole(first, level), [by.RUBIN_1987, by.BARNARD_RUBIN]
    story = (
        f"The analysis was repeated in {len(records)} imputed copies of the data; any counts of "
        "exclusions are the first copy's. The estimates were pooled by Rubin's rules "
        f"({papers[0].citation}), ratios on the log scale. Each side of the copies' intervals was "
        "pooled by itself, with t quantiles, and fewer degrees of freedom in a small arm "
        f"({papers[1].citation}). That assumes that values are missing at random and that the "
        "imputation model is right. The balance is the average over the copies."
    )
    balance = pooling.balance(records)
    return one._replace(
        summary=report.with_captions(first, head),
        story=[*one.story, story],
        references=sorted([*one.references, *(paper.entry for paper in papers)]),
        balance=(contrasts.balance_tables if several else layouts.balance)(first, balance),
        charts=list(plots.available(records, level)),
        paper=lambda: paper(records, level, described),
        confounding=[confounding.e_values(first, level, table)[0]],
    )
