"""What is said of a treatment that varies over time."""

from collections.abc import Iterator

import numpy as np

from jaxps import references as by
from jaxps.estimators.nuisances.pooled_logits import (
    CENSORING,
    CENSORING_NUMERATOR,
    NUMERATOR,
    TREATMENT,
)
from jaxps.references import Sentence, say
from jaxps.render import charts, tables as shown
from jaxps.render.document import Chart, Fact, Table
from jaxps.results import periods, tables
from jaxps.results.describing import names
from jaxps.results.record import Record

_MOST_PERIODS = 40
_ONLY_CURRENT = "that the hazard depends on the current treatment, and not on earlier ones"


def effect(record: Record) -> str:
    return f"{periods.periods_of(record).protocol.effect.replace('_', '-')} effect"


def _arms(record: Record) -> tuple[str, str]:
    """Say who is in arms 0 and 1."""
    protocol = periods.periods_of(record).protocol
    start = f" after a wait of at most {names.moment(record.problem, protocol.grace)}"
    return {
        "per_protocol": ("never treated", "always treated" + start * bool(protocol.grace)),
        "intention_to_treat": ("untreated in the first period", "treated in the first period"),
        "as_treated": ("currently untreated", "currently treated"),
    }[protocol.effect]


def _fitted_on(record: Record) -> str:
    histories = periods.periods_of(record).histories
    if not (histories.fitted & (histories.period > 0)).any():
        return "the first period"
    return (
        "all periods" if (histories.fitted == histories.present).all() else "periods until a start"
    )


def models(record: Record) -> Iterator[Fact]:
    own, labels = periods.periods_of(record), tables.arm_labels(record.problem)
    yield "Arms", "; ".join(f"{labels[arm]}: {_arms(record)[arm]}" for arm in (1, 0))
    for name, formula in own.protocol.formulas.items():
        rows = _fitted_on(record) if name in (TREATMENT, NUMERATOR) else "all periods"
        how = f"logit on {rows}" if name in own.designs else "not fitted, as it never happens"
        yield name.replace("censoring_", "loss ").capitalize(), f"{how}, {formula}"


def sizes(record: Record) -> Iterator[Fact]:
    own, (control, treated) = periods.periods_of(record), periods.of_arms(record)
    count = len(own.histories.periods)
    longest = names.moment(record.problem, count)
    yield "Persons", f"{own.persons:,}, with {len(own.places):,} rows in up to {longest}"
    if record.problem.has_curves:
        last = int(np.ceil(max(one.at or 1 for one in record.problem.summary.measures)))
        parts = [
            f"{treated.effective_size.iloc[t]:,.1f} treated and "
            f"{control.effective_size.iloc[t]:,.1f} control in period {own.origin + t}"
            for t in dict.fromkeys([0, min(last, count) - 1])
        ]
        yield "Effective size", "; ".join(parts)


def aim(record: Record) -> Iterator[Sentence]:
    problem, own, (control, treated) = record.problem, periods.periods_of(record), _arms(record)
    yield say(
        f"The analysis estimates the {effect(record)} of {names.treatment(problem)} on "
        f"{names.outcomes(record)}, in {own.persons:,} participants who were followed for up to "
        f"{names.moment(problem, len(own.histories.periods))}"
    )
    yield say(f"It compares being {treated} with being {control}")
    if own.protocol.effect == "per_protocol":
        yield say(
            "Everybody began in both arms, and was censored in one from the first period whose "
            "treatment contradicted it",
            by.HERNAN_ROBINS,
        )
    if own.protocol.grace:
        yield say(
            "Within the grace period participants start when they did, and those who have not are "
            "represented by the ones who start at its end. Until then the arms share participants, "
            "which pulls the hazard ratio towards 1"
        )
    if not problem.has_curves:
        yield say(f"The model assumes {_ONLY_CURRENT}")
    yield say(
        "A causal reading assumes that each period's covariates were measured before its treatment "
        "and loss, that they include all that affects both those and the outcome, and that the "
        "arms overlap in every period"
    )


def fits(record: Record) -> Iterator[Sentence]:
    own = periods.periods_of(record)
    formulas = {name: text for name, text in own.protocol.formulas.items() if name in own.designs}
    if TREATMENT in formulas:
        yield say(
            f"The probability of treatment came from a logistic regression on {_fitted_on(record)} "
            f"({formulas[TREATMENT]})"
        )
    if CENSORING in formulas:
        yield say(f"That of being lost came from one on all periods ({formulas[CENSORING]})")
    if stabilising := [formulas[k] for k in (NUMERATOR, CENSORING_NUMERATOR) if k in formulas]:
        yield say(f"The weights were stabilised ({'; '.join(stabilising)})")


def note(record: Record) -> str:
    """Return what the analysis assumes, in place of a survival outcome's usual note."""
    weighted = CENSORING in periods.periods_of(record).designs
    text = (
        f"A history that stops without {'a loss or ' * weighted}the event is taken as censored at "
        "random. The hazard ratio is an average over the whole follow-up"
    )
    if not record.problem.has_curves:
        return f"{text}, and assumes {_ONLY_CURRENT}."
    waiting = " The grace period pulls it towards 1, so prefer the risks."
    waiting *= bool(periods.periods_of(record).protocol.grace)
    return f"{text}, whatever the times and the horizon.{waiting}"


def arms_at_baseline(record: Record) -> str:
    """Say whom a table of the arms counts, and with what weights."""
    if not record.problem.has_curves:
        return (
            "An arm holds all who were ever in it, with their first period's values, and after "
            "weighting each counts by their weighted time there. "
        )
    everybody = "During the grace period the treated arm holds everybody. "
    everybody *= bool(periods.periods_of(record).protocol.grace)
    return f"{everybody}The weights are those of the first period, and zero for those lost in it. "


def persons(record: Record) -> Table:
    """Count how each arm's persons end."""
    columns = [
        shown.labels("", ["In the arm", "Had the event", "Lost", "Deviated, or reached the end"])
    ]
    for arm in (1, 0):
        own = periods.of_arms(record)[arm]
        counts = [record.arm_sizes[arm], own.events.sum(), own.lost.sum()]
        counts.append(max(counts[0] - sum(counts[1:]), 0))
        columns.append(shown.figures(names.arms(record.problem)[arm], counts, 0))
    note = f"Of {record.n:,} participants, {record.arm_sizes.sum() - record.n:,} are in both arms."
    return Table(columns, "Participants", note * (record.problem.cluster is not None))


def by_period(record: Record) -> Table:
    table = periods.table(record)
    count = len(table) // 2
    chosen = np.unique(np.linspace(0, count - 1, _MOST_PERIODS).round().astype(int))
    table, labels = table.iloc[np.append(count + chosen, chosen)], tables.arm_labels(record.problem)
    columns = [
        shown.labels("Arm", [labels[row // count] for row in table.index]),
        shown.labels("Period", table.period),
        shown.figures("At risk", table.at_risk, 0),
        shown.figures("Events", table.events, 0),
        shown.figures("Adherence", table.adherence, 2),
        shown.figures("Eff. size", table.effective_size, 0),
        shown.figures("Mean", table.mean_weight, 2, "Weight"),
        shown.figures("Max", table.max_weight, 1, "Weight"),
        shown.figures("Before", table.smd_before, 2, "Largest SMD"),
        shown.figures("After", table.smd_after, 2, "Largest SMD"),
    ]
    note = (
        "Adherence: the share of those in the arm a period ago whose treatment agrees with it. "
        "SMD: the standardised difference between those who stay and all who could have."
    )
    return Table(columns, "By period" + ", a selection" * (count > len(chosen)), note)


def plots(record: Record, labels: list[str]) -> Iterator[Chart]:
    def chart(name: str, caption: str, axis: str, **columns: str) -> Chart:
        arms = {labels[arm]: periods.of_arms(record)[arm] for arm in (1, 0)}
        return Chart(name, caption, lambda ax: charts.by_period(ax, arms, columns, axis))

    words = "The mean weight of those at risk in each period (solid), and the largest (dotted)."
    yield chart("weights", words, "weight", mean_weight="mean", max_weight="largest")
    if periods.periods_of(record).covariates:
        words = (
            "The largest standardised difference between those who stay in an arm and all who "
            "could have, after weighting (solid) and before (dotted)."
        )
        yield chart("balance", words, "largest SMD", smd_after="after", smd_before="before")


def plain(record: Record, with_tables: bool = True) -> dict[str, object]:
    if (own := record.problem.periods) is None:
        return {}
    found = {name: getattr(own.protocol, name) for name in ("effect", "grace", "formulas")}
    if with_tables:
        found |= {"by_period": periods.table(record), "balance": periods.balance_table(record)}
    return {"longitudinal": found}
