"""Pooled results laid out for reading."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from jaxps import references as by
from jaxps.data.reading.frames import label
from jaxps.render import charts, tables as shown
from jaxps.render.document import Chart, Report, Summary, Table
from jaxps.results import joint, report, tables, uncertainty
from jaxps.results.describing import confounding, contrasts, estimates, facts, layouts
from jaxps.results.objects.pooling import NUMBERS
from jaxps.results.record import Record

# More degrees of freedom than this are not worth printing.
_NEARLY_NORMAL = 1000


def summary(
    records: Sequence[Record], table: pd.DataFrame, level: float, warnings: list[str]
) -> Summary:
    first = records[0]
    kinds = dict.fromkeys(uncertainty.inference_name(one.source.inference) for one in records)
    shape = f"t({table.df[0]:,.1f})" if table.df[0] < _NEARLY_NORMAL else "t"
    shape += " score" * any(pair.uncertainty.by_score for one in records for pair in one.pairs)
    if (kind := getattr(first.source.inference, "interval", "normal")) != "normal":
        shape += f" {kind}"
    # What was tuned or clipped differs between the copies.
    varying = ("Shrinkage", "Tuning", "Cross-fitting")
    about = [
        *(fact for fact in facts.choices(first.with_contrasts[-1]) if fact[0] not in varying),
        ("Rows", f"{first.n:,} in each of {len(records)} imputed copies"),
        *((f"{name}, copy 1", text) for name, text in facts.follow_up(first)),
        ("Inference", f"{' or '.join(kinds)}, pooled by Rubin's rules, {shape} interval"),
    ]
    title = f"{report.summary(first, level).title}, pooled"
    main = list(_estimates(first, table, level))
    return Summary(title, main, about, first.problem.summary.notes, warnings)


def _estimates(first: Record, table: pd.DataFrame, level: float) -> Iterator[Table]:
    """Yield a table for each kind of number in the whole sample, and then in each subgroup."""

    def key(term: str, at: object) -> tuple[str, object]:
        return term, None if pd.isna(at) else at

    known = {
        key(line.term, line.record.measure.at): line
        for part in (first, *first.subgroups.values())
        for line in joint.lines(part)
    }
    lines = [known[key(row.term, row.get("at"))] for _, row in table.iterrows()]
    found = table[NUMBERS[:-1]].copy()
    # Whether an arm's mean is zero is nobody's question.
    found.loc[table.term.str.endswith(("0", "1")), "p_value"] = np.nan
    if "arm" in table:
        found.insert(0, "arm", list(map(label, table.arm)))
    found.insert(0, "", list(map(estimates.line_name, lines)))
    groups = list(table.get("subgroup", [None] * len(table)))
    places = [(group, line.record.measure.name) for group, line in zip(groups, lines, strict=True)]
    for (group, _), rows in groupby(range(len(table)), places.__getitem__):
        title = "" if group == groups[0] else f"For {estimates.subgroup_name(first, group)}"
        yield shown.estimates(found.iloc[list(rows)], level, title)


def whole(
    records: Sequence[Record],
    head: Summary,
    table: pd.DataFrame,
    balance: pd.DataFrame,
    level: float,
) -> Report:
    """Return the first copy's report, with the pooled numbers in place of its own."""
    first, several = records[0], records[0].has_contrasts
    one, papers = report.whole(first, level), [by.RUBIN_1987, by.BARNARD_RUBIN]
    story = (
        f"The analysis was repeated in {len(records)} imputed copies of the data; any counts above "
        "and in the table of rows are the first copy's. The estimates were pooled by Rubin's rules "
        f"({papers[0].citation}), ratios on the log scale. Each side of the copies' intervals was "
        "pooled by itself, with t quantiles, and fewer degrees of freedom in a small arm "
        f"({papers[1].citation}). That assumes that values are missing at random and that the "
        "imputation model is right. The balance is the average over the copies."
    )
    love = Chart(
        "love",
        "Balance, on average over the copies. The dashed line marks 0.1, the usual goal.",
        lambda ax: charts.love(ax, tables.for_reading(first, balance), *["largest"] * several),
        len(balance),
    )
    return one._replace(
        summary=report.with_captions(first, head),
        story=[*one.story, story],
        references=sorted([*one.references, *(paper.entry for paper in papers)]),
        balance=(contrasts.balance_tables if several else layouts.balance)(first, balance),
        charts=[love] if len(balance) else [],
        confounding=[confounding.e_values(first, level, table)[0]],
    )
