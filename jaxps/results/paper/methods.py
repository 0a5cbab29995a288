"""A paper's account of one effect by several methods."""

from collections.abc import Mapping

import numpy as np

from jaxps.render import forest_chart
from jaxps.render.document import Chart, Paper, Report, Summary, Table
from jaxps.render.forest_chart import Entry, Panel
from jaxps.render.numbers import fixed
from jaxps.results import joint, report, tables
from jaxps.results.crude import crude
from jaxps.results.describing import facts, names, story
from jaxps.results.paper import characteristics, subgroups, whole
from jaxps.results.paper.figures import Figure, figures
from jaxps.results.paper.whole import Described
from jaxps.results.record import Record


def _effect(record: Record, level: float, scaled: bool = True) -> Figure:
    return figures([joint.effects(record)], level, scaled)[0]


def _axis(figure: Figure, level: float) -> str:
    interval = f" ({100 * level:g}% CI)" * (figure.line.record.source.inference is not None)
    return figure.name + interval


def table(methods: Mapping[str, Record], level: float) -> Table:
    first = next(iter(methods.values()))
    rows, places = list[list[str]](), _effect(first, level).places
    for label, record in [("Crude", crude(first)), *methods.items()]:
        figure, is_crude = _effect(record, level), not rows
        smds = subgroups.smds([first], "before") if is_crude else subgroups.smds([record])
        sizes = [fixed(size, 0) for size in tables.arms(record).effective_size]
        worst = fixed(max(smds.values(), default=np.nan), 3)
        estimand = "" if is_crude else record.estimator.estimand.upper()
        rows.append([str(label), estimand, *sizes, worst, figure.text(places), figure.p])
    sized = [("Effective sample size", arm) for arm in names.arms(first.problem)[::-1]]
    others = ["Largest SMD", _axis(_effect(first, level), level), "P value"]
    headings = [("", "Method"), ("", "Estimand"), *sized, *(("", text) for text in others)]
    note = "CI, confidence interval; SMD, absolute standardised mean difference of any covariate."
    shown = headings if first.source.inference else headings[:-1]
    return Table.of_rows(shown, rows, f"{whole.title(first)}, by method", note)


def forest(methods: Mapping[str, Record], level: float, scaled: bool = True) -> Chart:
    found = {str(label): _effect(record, level, scaled) for label, record in methods.items()}
    first = next(iter(found.values()))
    entries = [Entry(label, one.text(first.places), *one[1:4]) for label, one in found.items()]
    panels = [Panel(_axis(first, level), first.is_ratio, entries)]
    caption = f"{whole.title(first.line.record)}, by method."
    return Chart("forest", caption, lambda ax: forest_chart.draw(ax, panels), len(entries))


def compared(
    methods: Mapping[str, Record], head: Summary, level: float, described: Described
) -> Report:
    """Return the report of the first method, with every method's account and effect."""
    label, first = next(iter(methods.items()))
    base, told = report.whole(first, level), {k: story.tell(one) for k, one in methods.items()}
    aims = dict.fromkeys(paragraphs[0] for paragraphs, _ in told.values())
    accounts = [f"Method “{name}”. {' '.join(own[1:])}" for name, (own, _) in told.items()]
    chart = forest(methods, level)

    def of(name: str, content: Table) -> Table:
        return content._replace(title=f"{content.title} (method “{name}”)")

    def paper() -> Paper:
        main = [of(label, characteristics.table([first], *described)), table(methods, level)]
        more = [
            of(name, whole.table([record], kind, level, Described()))
            for name, record in methods.items()
            for kind in ("effects", *["subgroups"] * bool(record.subgroups))
        ]
        found = {name: _effect(record, level) for name, record in methods.items()}
        each = names.listed(f"{one.text() or 'not estimable'} by “{k}”" for k, one in found.items())
        effects = f"{_axis(found[label], level)}: {each} (Table 2, Figure 1)."
        results = [whole.participants([first]), effects]
        return Paper(whole.title(first), results, main, [chart], more)

    return base._replace(
        summary=report.with_captions(first, head._replace(title=facts.title(first))),
        story=[*aims, *accounts],
        references=sorted({entry for _, entries in told.values() for entry in entries}),
        rows=of(label, base.rows),
        balance=[of(label, one) for one in base.balance],
        charts=[chart],
        paper=paper,
        confounding=(),
    )
