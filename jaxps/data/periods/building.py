"""From a frame of persons and periods to a `Problem`."""

import dataclasses

import numpy as np
import pandas as pd

from jaxps.data import follow_up, responses
from jaxps.data.captions import expression_caption
from jaxps.data.events import read_events
from jaxps.data.formula import parsing
from jaxps.data.formula.around_gaps import around_gaps
from jaxps.data.formula.expressions import Factor
from jaxps.data.formula.terms import Formula
from jaxps.data.periods import lags as lagging
from jaxps.data.periods.lags import Lag
from jaxps.data.periods.models import Past, lags_across_persons, models_of
from jaxps.data.periods.order import Order, is_function_of, order_of
from jaxps.data.periods.periods import Periods, Protocol
from jaxps.data.periods.tiles import Members, Tiling, histories_of
from jaxps.data.problem import Problem
from jaxps.data.reading.columns import Columns, Use, complete_rows, doubts, merged
from jaxps.data.reading.frames import Frame, listing, quoted, truth
from jaxps.data.reading.gaps import Gaps
from jaxps.data.reading.sources import Origin
from jaxps.data.roles import Request
from jaxps.data.treatments import find_arms
from jaxps.engine.memory import return_freed_memory
from jaxps.errors import EstimationError, InputError
from jaxps.estimators.nuisances.pooled_logits import (
    CENSORING,
    CENSORING_NUMERATOR,
    NUMERATOR,
    TREATMENT,
)
from jaxps.estimators.summaries.outcomes import Survival, summary_of
from jaxps.estimators.summaries.survival import WithoutRates
from jaxps.findings import Finding
from jaxps.kernels.outcomes.timeline import EVENT
from jaxps.kernels.periods.histories import EFFECTS

_OUTCOME = "outcome"
# So many losses in a period that nobody completes are no accident.
_NO_CHANCE = 10
_DENOMINATORS = {NUMERATOR: TREATMENT, CENSORING_NUMERATOR: CENSORING}


@dataclasses.dataclass
class _Read:
    """The formulas' two sides by the names of their options, and the columns that they use.

    Attributes:
        current: the columns whose value in a row's own period is used.
    """

    sides: dict[str, Factor]
    formulas: dict[str, Formula]
    lags: dict[str, Lag]
    covariates: dict[str, Use]
    current: set[str]
    columns: Columns


def build(data: object, protocol: Protocol, wanted: Survival, treated_as: object) -> Problem:
    frame, findings = Frame(data), list[Finding]()
    read = _read(frame, protocol, str(wanted.event), findings)
    columns, treatment = read.columns, read.sides[TREATMENT]
    order = order_of(columns, protocol.id, protocol.period)
    lost, event = _endings(read, order, wanted, findings)
    assigned, name = responses.response_values(treatment, columns, findings), treatment.label
    if (count := len(pd.unique(assigned))) > 2 and not _is_yes_or_no(assigned):
        raise InputError(f"The treatment {name!r} has {count:,} values, but must have two.")
    d, arms, codes = find_arms(name, assigned, treated_as, None, columns.words(name), False)
    treated, past = d == 1, Past.of(order, d == 1)
    numbered = {n: _as_numbers(columns.values[n]) for n in read.covariates}
    causes = read.formulas[TREATMENT].uses
    # A column that is itself in the treatment's model is declared to come before the treatment.
    follows = (n for n, a in numbered.items() if past.tells_treatment(a, 0.5 * (n not in causes)))
    telling = [*treatment.uses, *follows]
    own_lags = [read.lags[n] for n in causes if n in read.lags]
    alone = [lag for lag in own_lags if lag.column not in (*causes, *telling)]
    first_period = f"I({quoted(protocol.period)} == {order.origin})"
    findings += lagging.doubtful_starts(alone, numbered, order, first_period)
    findings += lags_across_persons(columns, list(read.covariates), order, treated, name)
    lagging.add_lags(columns, read.lags, order, treated, telling)

    tiling, (effect, grace) = Tiling.of(order), protocol[2:4]
    histories, members = histories_of(effect, grace, order, tiling, treated, lost, event)
    _check_arms(members, protocol, order)
    firsts = order.rows[order.starts[members.person]]
    return_freed_memory()
    models = models_of(read.formulas, columns, past, tiling, histories, firsts, findings)

    request = Request(protocol.formulas[TREATMENT], protocol.period, summarized=wanted)
    size, outcome = len(firsts), read.sides[_OUTCOME]
    d, y, ones = 1.0 * members.arm, 1.0 * members.exit, np.ones(size)
    problem = Problem(request, frame.names, size, columns.rows[firsts], name, "", d, y, ones)
    problem.outcome, problem.measured = outcome.label, list(outcome.uses)
    problem.arms, problem.codes, problem.x = arms, codes, models.baseline
    problem.variable_labels, problem.value_labels = frame.variable_labels, frame.value_labels
    problem.caption, problem.time_unit = expression_caption(problem, outcome), "period"
    problem.events, problem.origin = EVENT * members.event, Origin(data)
    problem.findings = list(dict.fromkeys(findings))
    problem.skipped_rows = int(columns.places[-1]) + 1 - size
    problem.cluster = members.person if size > len(order.ids) else None
    adjusted = (read.lags[n].at_first if n in read.lags else n for n in causes)
    problem.covariates = {
        n: columns.values[n][firsts]
        for n in adjusted
        if n and n not in telling and not is_function_of(numbered[n], past.through)
    }
    problem.dates = frozenset(filter(frame.holds_dates, problem.covariates))
    problem.periods = Periods(
        protocol, histories, *models[:2], tiling, columns.rows, len(order.ids), order.origin
    )
    if EFFECTS[effect].has_curves:
        problem.summary = follow_up.time_to_event(wanted, problem.by_arm(y))
        if _DENOMINATORS.keys() & protocol.formulas.keys():
            problem.summary = WithoutRates(**vars(problem.summary))
    else:
        # Such an entry gives each arm its right person-time.
        problem.entry, problem.summary = y - members.periods, summary_of(wanted)
    return problem


def _sources(name: str, lags: dict[str, Lag]) -> list[str]:
    return list(filter(None, [lags[name].column, lags[name].start])) if name in lags else [name]


def _as_numbers(column: np.ndarray | pd.Categorical) -> np.ndarray:
    return column.codes if isinstance(column, pd.Categorical) else column


def _is_yes_or_no(column: np.ndarray | pd.Categorical) -> bool:
    return isinstance(column, pd.Categorical) and None not in map(truth, column.categories)


def _likely_loss(column: pd.Categorical) -> object:
    return column.categories.tolist()[np.bincount(column.codes).argmin()]


def _read(frame: Frame, protocol: Protocol, outcome: str, findings: list[Finding]) -> _Read:
    names, keys = set(frame.names), {protocol.id: Use.LABEL, protocol.period: Use.VALUE}
    texts = {role: parsing.split(role, text, names) for role, text in protocol.formulas.items()}
    sides = {role: parsing.response(left, names, findings) for role, (left, _) in texts.items()}
    sides[_OUTCOME] = parsing.response(outcome, names, findings)
    for role, other in _DENOMINATORS.items():
        if role in sides and sides.pop(role) != sides[other]:
            raise InputError(f"The {role} formula must have {sides[other].label!r} on its left.")
    if len(set(sides.values())) < len(sides):
        raise InputError("The treatment, the outcome and the loss must be different columns.")
    answered = {name: Use.VALUE for side in sides.values() for name in side.uses}
    others = [name for name in frame.named if name not in (*answered, protocol.id)]
    formulas = {k: parsing.parse(right or "1", names, others) for k, (_, right) in texts.items()}
    raw = merged(keys, answered, *(formula.uses for formula in formulas.values()))
    frame.hold(raw)
    named: dict[str, list[object]] = {name: [] for name, use in raw.items() if use != Use.LABEL}
    for factor in (*sides.values(), *(f for one in formulas.values() for f in one.factors)):
        for name, value in factor.named_values:
            named.get(name, []).append(value)
        lagging.refuse_row_order(factor)
    lags, covariates = dict[str, Lag](), dict[str, Use]()
    for role, formula in formulas.items():
        findings += formula.findings
        for name in formula.removed:
            frame.require(name)
        for side in (one for key, one in sides.items() if key != TREATMENT):
            if side.uses.keys() <= formula.uses.keys() - {protocol.period}:
                raise InputError(
                    f"{side.label!r} ends a history, so it cannot be a covariate. Take it out of "
                    f"the {role} formula."
                )
        new = {
            one: lagging.with_lags(one, lags) or around_gaps(one, frame, named, findings)
            for one in formula.factors
        }
        formula.terms = [tuple(new[factor] for factor in term) for term in formula.terms]
        sources = (dict.fromkeys(_sources(name, lags), use) for name, use in formula.uses.items())
        covariates = merged(covariates, *sources)
    sides = {role: around_gaps(side, frame, named, findings) for role, side in sides.items()}
    answered = {name: Use.VALUE for side in sides.values() for name in side.uses}
    uses = merged(keys, answered, covariates)
    named = {name: values for name, values in named.items() if name in uses}
    columns = complete_rows(frame, uses, named, Gaps(False, set(uses), {}), findings)
    for name, use in uses.items():
        if name not in answered:
            findings += doubts(name, use, columns)
    current = {*keys, *answered, *(name for one in formulas.values() for name in one.uses)}
    return _Read(sides, formulas, lags, covariates, current, columns)


def _endings(
    read: _Read, order: Order, wanted: Survival, findings: list[Finding]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks of the losses and of the events. Refuse blanks, and rows after either."""
    columns, outcome, loss = read.columns, read.sides[_OUTCOME], read.sides.get(CENSORING)
    lost = np.zeros(len(order.rows), bool)
    if loss is not None:
        values = responses.response_values(loss, columns, findings)
        if isinstance(values, pd.Categorical) and not _is_yes_or_no(values):
            raise InputError(
                f"The loss {loss.label!r} holds {listing(values.categories.tolist())}. Say which "
                f'is the loss, as in "{loss.in_formula} == {_likely_loss(values)!r} ~ ...".'
            )
        numbers = responses.numbers_of(columns, "loss", loss.label, values)
        fault = f"the loss {loss.label!r} is neither 0 nor 1 for {{who}} in {{period}}"
        order.refuse((numbers != 0) & (numbers != 1), fault, "It is 1 where a person is lost.")
        lost = numbers == 1
    values = responses.response_values(outcome, columns, findings)
    event = (
        read_events(wanted, outcome, values, columns, findings, may_compete=False).kinds == EVENT
    )
    if (unknown := columns.lacking(outcome.uses)) is not None:
        event &= ~unknown
    known = lost if loss is None or (gap := columns.lacking(loss.uses)) is None else lost & ~gap
    advice = "End each person's rows there."
    order.refuse(event & ~order.is_last, "{who} has rows after the event in {period}", advice)
    if loss is not None and known.mean() > 0.5:
        advice = f"If {loss.label!r} marks those who stay, write I({loss.in_formula} == 0) instead."
    order.refuse(known & ~order.is_last, "{who} has rows after the loss in {period}", advice)
    for name, gap in columns.gaps.items():
        # After a loss, nobody can know the event.
        is_outcome = name in outcome.uses and name not in read.covariates
        needed = name in read.current or lagging.rows_read(name, read.lags.values(), order)
        blank = gap & (~known if is_outcome else needed)
        advice = "No row is left out of a history. "
        if is_outcome and loss is None and order.is_last[gap].all():
            advice = "If that person was lost, mark it in a column, and name that in censoring=."
        elif loss is not None and name in loss.uses:
            advice += "Mark the loss in every row: 1 where a person is lost, and else 0."
        elif not order.period[blank].any():
            advice += "Fill it in or impute it. If it is a lag, write it with lag()."
        else:
            # To end the rows before an event would lose that event.
            ending = ", or end that person's rows before it, as a loss" * (not event[blank].any())
            advice += f"Carry the last value forward, or impute it{ending}."
        order.refuse(blank, f"{name!r} is blank for {{who}} in {{period}}", advice)
    survivors, losses, events = (
        np.bincount(order.period, a) for a in (~lost & ~event, lost, event)
    )
    order.refuse(
        lost & ((survivors == 0) & (losses >= _NO_CHANCE) & (events > 0))[order.period],
        "{who} is lost in {period}, like everybody there without the event",
        "That makes the period's hazard 1. The end of the study is no loss: let it be 0 there.",
    )
    if (both := lost & event).any():
        row = both.argmax()
        message = (
            f"{both.sum():,} rows have both the loss and the event, as for {order.who(row)}. A "
            "loss comes first in its period, so those events do not count. If they were seen, "
            "set the loss to 0 there."
        )
        findings.append(Finding("event_in_lost_row", message))
    if not (event & ~lost).any():
        raise InputError(f"No row has an event. Check how {outcome.label!r} is coded.")
    return lost, event & ~lost


def _check_arms(members: Members, protocol: Protocol, order: Order) -> None:
    if protocol.grace >= order.lengths.max():
        raise InputError(
            f"grace={protocol.grace} leaves no period in which the treatment must have started: "
            f"it counts periods from 0, and the data have {order.lengths.max()}."
        )
    for arm, word in enumerate(("untreated", "treated")):
        if not members.periods[members.arm == arm].any():
            later = "With effect='per_protocol', grace= lets them start later. " * arm
            raise EstimationError(
                f"Nobody who is followed is {word} in the first period, so that arm is empty. "
                f"{later}effect='as_treated' compares the periods with and without treatment."
            )
