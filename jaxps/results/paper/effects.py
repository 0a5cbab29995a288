"""Table 2: the events, and the crude beside the adjusted estimates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxps.estimators.method import Reweights
from jaxps.kernels.outcomes.timeline import EVENT
from jaxps.render.document import INDENT, Table
from jaxps.render.numbers import capitalised, decimals, fixed
from jaxps.results import joint, pooling, tables
from jaxps.results.crude import crude
from jaxps.results.describing import names
from jaxps.results.paper.characteristics import counted
from jaxps.results.paper.figures import Figure, figures, is_percent, per
from jaxps.results.record import Record

_ORDER = ["rate", "hazard", "risk", "rmst", "rmtl", "median"]


class Estimated(NamedTuple):
    """One outcome's copies, and its crude and its adjusted figures by their `key`."""

    records: Sequence[Record]
    crude: dict[object, Figure]
    adjusted: dict[object, Figure]


def estimated(records: Sequence[Record], level: float) -> list[Estimated]:
    def found(copies: Sequence[Record]) -> dict[object, Figure]:
        lines = [
            (joint.arm_lines(one) if one.has_contrasts else []) + joint.lines(one) for one in copies
        ]
        return {one.line.key: one for one in figures(pooling.shared(lines), level)}

    outcomes = zip(*(one.outcomes or [one] for one in records), strict=True)
    return [Estimated(own, found(list(map(crude, own))), found(own)) for own in outcomes]


def table(whole: Record, outcomes: Sequence[Estimated], level: float) -> Table:
    rows: list[list[str]] = []
    for one in outcomes:
        own = [*_counts(one.records), *_estimates(one)]
        if whole.outcomes:
            rows.append([names.outcome_heading(one.records[0].problem)])
        rows += [[INDENT * bool(whole.outcomes) + name, *cells] for name, *cells in own]
    inferred = whole.source.inference is not None
    headings = ["", "Crude", "Adjusted", *["P value"] * inferred]
    title = f"Crude and adjusted {names.effects(whole)}"
    notes = [
        f"Values in parentheses are {100 * level:g}% confidence intervals." * inferred,
        "P values are for the adjusted estimates." * inferred,
        "Crude estimates compare the same periods without weights."
        if whole.problem.periods
        else "Crude estimates compare all participants with a known outcome.",
        _note_on_counts(whole),
        "NE, not estimable." * any("NE" in row[1:] for row in rows),
        "NR, not reached." * any("NR" in cell for row in rows for cell in row[1:]),
    ]
    return Table.of_rows(
        [("", text) for text in headings], rows, title, " ".join(filter(None, notes))
    )


def _note_on_counts(record: Record) -> str:
    if record.problem.request.weights is not None:
        return "Counts are unweighted; all estimates use the sampling weights."
    weighted = not np.isin(_weights(record, "after"), (0, 1)).all()
    return "Adjusted counts are sums of weights, rounded." * weighted


def _weights(record: Record, stage: str) -> np.ndarray:
    """Beside an outcome model, weighted counts would not give the estimates."""
    weights = counted(record, stage) * record.problem.has_outcome
    return weights if isinstance(record.estimator.method, Reweights) else 1.0 * (weights != 0)


def events_of(record: Record) -> np.ndarray | None:
    problem = record.problem
    if problem.events is not None:
        return 1.0 * (problem.events == EVENT)
    return problem.y if problem.binary else None


def _counts(records: Sequence[Record]) -> Iterator[list[str]]:
    problem, arms = records[0].problem, list(tables.arm_keys(records[0]))
    counts: dict[str, list[np.ndarray]] = {
        "Participants, n": [np.ones(len(problem.d))] * len(records)
    }
    events = [own for own in map(events_of, records) if own is not None]
    if len(events) == len(records):
        counts["Events, n"] = events
    if problem.events is not None:
        if problem.causes:
            counts["Competing events, n"] = [
                1.0 * (np.asarray(r.problem.events) > EVENT) for r in records
            ]
        counts[capitalised(_person_time(records[0]))] = [
            np.asarray(one.problem.arrays.follow_up) for one in records
        ]
    for name, values in counts.items():
        yield [name[0].upper() + name[1:]]
        for arm in arms:
            sums = [_sums(one, own, arm, name) for one, own in zip(records, values, strict=True)]
            cells = [
                fixed(a, 0 if name.endswith(", n") else decimals(a, 3)) for a in np.mean(sums, 0)
            ]
            yield [INDENT + names.arms(problem)[arm], *cells]


def _sums(record: Record, values: np.ndarray, arm: int, name: str) -> list[float]:
    """Return an arm's crude and adjusted total."""
    own, varying = values * (record.problem.d == arm), record.fitted.details.varying
    before, after = (_weights(record, stage) @ own for stage in ("before", "after"))
    if varying is not None and name.startswith("Events"):
        after = varying.last[: len(own)] @ own
    elif varying is not None and not name.endswith(", n"):
        after = varying.at_risk[arm].sum()
    return [before, after]


def _person_time(record: Record) -> str:
    return f"person-{record.problem.time_unit}s" if record.problem.time_unit else "person-time"


def _heading(record: Record) -> str:
    problem, (kind, at) = record.problem, record.measure
    unit = f", {problem.time_unit}s" * bool(problem.time_unit)
    when = "" if at is None else names.moment(problem, at)
    if kind == "rate":
        size = f"{per(record):,} {'units of ' * (not unit)}" if per(record) > 1 else ""
        span = _person_time(record) if size else f"person-{problem.time_unit or 'time'}"
        return f"Rate per {size}{span}"
    return {
        "mean": "Risk, %" if problem.binary else "Mean",
        "risk": f"{'Cumulative incidence' if problem.causes else 'Risk'} by {when}, %",
        "rmst": f"Restricted mean survival time to {when}",
        "rmtl": f"Restricted mean time lost to {when}",
        "median": f"Median time to the event{unit}",
        "quantile": f"Quantile {at}",
    }.get(kind, capitalised(kind))


def _estimates(outcome: Estimated) -> Iterator[list[str]]:
    first = outcome.records[0]
    ranks = {kind: rank for rank, kind in enumerate(_ORDER)}
    for measure in sorted(first.measures, key=lambda one: ranks.get(one.measure.name, 0)):
        own = [f for f in outcome.adjusted.values() if f.line.record.measure == measure.measure]
        places = max((f.places for f in own if not f.is_ratio), default=0)
        # Beside competing events, the time without this one is no survival.
        if not own or (measure.measure.name == "rmst" and first.of_kind("rmtl")):
            continue

        def row(name: str, figure: Figure, places: int = places) -> list[str]:
            plain = outcome.crude.get(figure.line.key)
            lacking = "NR" * (figure.line.record.measure.name == "median")
            texts = [(one.text(places) or "NE") if one else lacking for one in (plain, figure)]
            return [name, *texts, figure.p]

        if is_log := measure.measure.is_log:
            yield from [[own[0].name]] * first.has_contrasts
        else:
            yield [_heading(measure)]
            yield from _of_arms(outcome, measure, own, row)
        for figure in (one for one in own if one.line.compares):
            line, arms = figure.line, names.arms(figure.line.record.problem)
            kind = {"effect": "Difference", "risk_ratio": "Ratio"}.get(line.name, "Odds ratio")
            kind += ", percentage points" * (line.name == "effect" and is_percent(measure))
            if first.has_contrasts:
                kind = f"{kind}, " * (not is_log) + f"{arms[1]} vs {arms[0]}"
            yield row(figure.name if is_log and not first.has_contrasts else INDENT + kind, figure)


def _of_arms(
    outcome: Estimated, measure: Record, own: list[Figure], row: Callable[[str, Figure], list[str]]
) -> Iterator[list[str]]:
    """Yield each arm's value. A median that is not reached has no figure."""
    problem = measure.problem

    def by_arm(found: Iterable[Figure]) -> dict[object, Figure]:
        return {
            one.line.record.problem.arms[one.line.name == "mean1"]: one
            for one in found
            if not one.line.compares and one.line.record.measure == measure.measure
        }

    adjusted, plain = by_arm(own), by_arm(outcome.crude.values())
    for arm in tables.arm_keys(outcome.records[0]):
        name, key = INDENT + names.arms(problem)[arm], problem.arms[arm]
        unreached = [name, plain[key].text() if key in plain else "NR", "NR"]
        yield row(name, adjusted[key]) if key in adjusted else unreached
