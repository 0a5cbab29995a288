"""A paper's tables together, with the paragraph that reports them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxps.data.captions import variable_caption
from jaxps.data.variables import Names
from jaxps.errors import InputError, check_choice
from jaxps.render.document import Chart, Paper, Table
from jaxps.render.numbers import capitalised, p_value, significant
from jaxps.results import heterogeneity, plots, tables
from jaxps.results.describing import names, periods
from jaxps.results.paper import characteristics, effects, subgroups
from jaxps.results.paper.figures import heading_of
from jaxps.results.record import Record

_FIGURES = ("survival", "forest", "love", "overlap")
_MOST_IN_WORDS = 6


class Described(NamedTuple):
    """The variables of Table 1, and those among them that get a median. None leaves it to us."""

    variables: Names = None
    medians: Names = None


def table(records: Sequence[Record], kind: str, level: float, described: Described) -> Table:
    whole = records[0]
    check_choice("kind", kind, ("baseline", "effects", "subgroups"))
    if kind == "baseline":
        return characteristics.table(records, *described)
    if any(one is not None for one in described):
        raise InputError("variables= and medians= are for the table 'baseline'.")
    if not whole.problem.outcome:
        raise InputError(f"The table {kind!r} needs an outcome; use estimate in place of weigh.")
    if kind == "effects":
        return effects.table(whole, effects.estimated(records, level), level)
    if not whole.subgroups:
        raise InputError("The table 'subgroups' needs the whole result of an analysis with by=.")
    return subgroups.table(records, level, subgroups.balances(records))


def paper(
    records: Sequence[Record], level: float, described: Described, more: Sequence[Chart] = ()
) -> Paper:
    whole, balance = records[0], subgroups.balances(records)
    main, results = [characteristics.table(records, *described)], [participants(records)]
    if whole.problem.outcome:
        outcomes = effects.estimated(records, level)
        main.append(effects.table(whole, outcomes, level))
        results[0] += "".join(f" {text}" for text in ([] if whole.outcomes else _events(whole)))
        results.append(" ".join(_effects(whole, outcomes, level)))
    if whole.subgroups:
        main.append(subgroups.table(records, level, balance))
        results.append(_heterogeneity(records))
    charts = list(plots.available(records, level, for_paper=True))
    figures = [chart for kind in _FIGURES for chart in charts if chart.name == kind]
    supplement = list(subgroups.balance_tables(whole, balance))
    supplement += [periods.by_period(whole)] if whole.problem.periods else []
    return Paper(title(whole), results, main, [*figures, *more], supplement)


def title(record: Record) -> str:
    treatment = names.treatment(record.problem)
    if not record.problem.outcome:
        return f"Design of a study of {treatment}"
    within = record.source.group and f", for {names.subgroup(record.problem, record.source.group)}"
    return f"Effect of {treatment} on {names.outcomes(record)}{within or ''}"


def participants(records: Sequence[Record]) -> str:
    record = records[0]
    sizes, labels = record.arm_sizes, names.arms(record.problem)
    arms = [f"{sizes[arm]:,} in the arm “{labels[arm]}”" for arm in tables.arm_keys(record)]
    if names.is_yes_or_no(record.problem):
        arms = [f"{sizes[1]:,} treated", f"{sizes[0]:,} controls"]
    total = sizes[list(tables.arm_keys(record))].sum()
    both = total - record.n if record.problem.periods else 0
    listed = names.listed(arms) + f", with {both:,} in both arms" * bool(both)
    text = f"The analysis included {total - both:,} participants: {listed} (Table 1)."
    used = [np.count_nonzero(record.after[record.problem.d == a]) for a in tables.arm_keys(record)]
    if sum(used) < total and not record.problem.periods:
        kept = names.listed(f"{count:,}" for count in used)
        text += f" Of them, {kept} were used after {names.adjustment(record)}"
        text += " and trimming" * bool(record.n_trimmed) + "."
    before, after = (subgroups.smds(records, stage).values() for stage in ("before", "after"))
    if before:
        text += (
            f" The largest standardised mean difference of a covariate"
            f"{' at baseline' * bool(record.problem.periods)} was {max(before):.2f} "
            f"before {names.adjustment(record)} and {max(after):.2f} after."
        )
    return text


def _effects(whole: Record, outcomes: Sequence[effects.Estimated], level: float) -> Iterator[str]:
    main = [
        (one.crude.get(key), figure)
        for one in outcomes
        for key, figure in one.adjusted.items()
        if figure.line.name in ("effect", "risk_ratio") and not figure.line.record.source.number
    ]
    if not whole.outcomes and not whole.has_contrasts:
        risks = [f for f in outcomes[0].adjusted.values() if f.line.term == "risk_difference"]
        main += [(outcomes[0].crude.get(figure.line.key), figure) for figure in risks[-1:]]
    if len(main) > _MOST_IN_WORDS:
        yield "Table 2 gives the crude and the adjusted effects."
        return
    for number, (plain, figure) in enumerate(main):
        place, (name, _, unit) = (
            heading_of(whole, figure.line, names.outcome),
            figure.name.partition(", "),
        )
        name = "mean difference" if name == "Effect" else name[0].lower() + name[1:]
        start = f"{f'For {place}, t' if place else 'T'}he adjusted {name}"
        if np.isnan(figure.value):
            yield f"{start} could not be estimated."
            continue
        value, _, interval = figure.text(lead=f"{100 * level:g}% CI ").partition(" ")
        found = " ".join(filter(None, (value, unit, interval)))
        crude = f", against a crude {plain.text(figure.places)}" if plain and plain.text() else ""
        text = f"{start} was {found}{crude}{' (Table 2)' * (number == len(main) - 1)}."
        yield text.replace(" -", " −").replace("(-", "(−").replace(") (Table", "; Table")


def _events(record: Record) -> Iterator[str]:
    problem, arms = record.problem, tables.arm_keys(record)
    if (events := effects.events_of(record)) is None:
        return
    used = record.before if problem.periods else record.after
    rows = [(problem.d == arm) & (used != 0) & problem.has_outcome for arm in arms]
    whose = ["controls", "treated"] if names.is_yes_or_no(problem) else []
    whose = whose or [f"in the arm “{label}”" for label in names.arms(problem)]
    counts = names.listed(
        f"{events[own].sum():,.0f} of {own.sum():,} {whose[arm]}"
        for arm, own in zip(arms, rows, strict=True)
    )
    text = f"The event occurred in {counts}"
    if problem.events is not None:
        followed = np.median(np.asarray(problem.arrays.follow_up)[np.any(rows, 0)])
        unit = f" {problem.time_unit}s" * bool(problem.time_unit)
        text += f", during a median time at risk of {significant(followed)}{unit}"
    yield f"{text}."


def _heterogeneity(records: Sequence[Record]) -> str:
    whole = records[0]
    found = {key: p for key, p in heterogeneity.p_values(records).items() if np.isfinite(p)}
    keys = list(dict.fromkeys(key for _, key in found))
    if not keys or whole.outcomes or whole.has_contrasts:
        return "Table 3 gives the effects in subgroups."
    tests = [
        f"{p_value(p)} for {variable_caption(whole.problem, by)}"
        for (by, key), p in found.items()
        if key == keys[0]
    ]
    scale = " of the risk difference" * whole.problem.binary
    return capitalised(f"the P value for heterogeneity{scale} was {names.listed(tests)} (Table 3).")
