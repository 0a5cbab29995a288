"""What each value of an event column means: the event, a competing one, or censoring."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.data.formula.expressions import Factor
from jaxps.data.reading import frames, labels
from jaxps.data.reading.columns import Columns
from jaxps.data.reading.frames import Column
from jaxps.errors import InputError
from jaxps.estimators.summaries.outcomes import Survival
from jaxps.findings import Finding, Remedy
from jaxps.kernels.outcomes.timeline import CENSORED, COMPETING, EVENT

_NO_EVENT = re.compile(
    r"\W*((right.)?cens(or(ed|ing)?)?\b.*|no|none|no event|event.free|(still )?alive|lost\b.*|ltfu"
    r"|withdr[ae]w(n|al)?\b.*|drop(ped)?.?out|emigrat(ed|ion)|end of (study|follow.?up))\W*",
    re.IGNORECASE,
)
# These are no event either, unless the user lists the values that are.
_LIVING = re.compile(
    r"\W*((still |presumed )?(alive|living)\b.*|surviv(ed|or|ing)|not (dead|deceased)|no death"
    r"|(disease|relapse|recurrence|progression).?free|no evidence of disease|ned|awd)\W*",
    re.IGNORECASE,
)
_DEATH = re.compile(r"\W*(dead|died|death|deceased|expired|event|fail(ed|ure))\W*", re.IGNORECASE)
# A column with one of these in its name is 1 where there was no event. The others go either way.
_FLAGS_CENSORING = {"cnsr", "censored", "alive", "living", "survived", "survivor"}
_MAY_FLAG_CENSORING = {"cens", "censor", "censoring"}
_KEEPS_CODES = re.compile(
    r"(?:as[._]numeric|as[._]integer|coalesce)\(\s*(\w+)\s*(?:,\s*[01]\s*)?\)"
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+?(?=CNSR|[A-Z][a-z]|[^A-Z]|$)")
_ONE_IS_CENSORED = re.compile(r"\b1\s*[=:]\s*(censor|alive|living)", re.IGNORECASE)
_MOST_CAUSES, _MOST_OFFERED = 20, 4


class Events(NamedTuple):
    """Each row's `CENSORED`, `EVENT` or `COMPETING`, and with a cause how its values were read."""

    kinds: np.ndarray
    reading: str = ""


def _text(value: object, words: labels.Words) -> str:
    return labels.without_code(frames.label(words.get(value, value)))


def _says_no_event(text: str) -> bool:
    return bool(_NO_EVENT.fullmatch(text) or _LIVING.fullmatch(text))


def read_events(
    wanted: Survival,
    event: Factor,
    column: Column,
    columns: Columns,
    findings: list[Finding],
    may_compete: bool = True,
) -> Events:
    name, words = event.label, columns.words(event.label)
    codes, found = pd.factorize(column, sort=True)
    values = [frames.plain(value) for value in found.tolist()]
    if wanted.cause is None:
        said = _by_words(event, values, words, findings)
        if said is None:
            said = [frames.truth(value) for value in values]
            if words and isinstance(column, np.ndarray):
                said = list(map(frames.truth, labels.as_answers(name, found, words).tolist()))
            if None in said:
                raise InputError(_which_is_the_event(event, values, words, columns, may_compete))
            findings += _doubts_about_name(event, values, said, columns)
        return Events(np.array([EVENT if yes else CENSORED for yes in said])[codes])
    shown = labels.described(values, words)
    cause = labels.meaning(wanted.cause, name, values, words)
    if cause is None:
        raise InputError(f"No row has cause={wanted.cause!r}: {name!r} holds {shown}.")
    censored = _censored(wanted, cause, name, values, words, findings)
    if cause in censored:
        raise InputError(
            f"cause={wanted.cause!r} counts as censored. Name the value of {name!r} that does mean "
            f"no event with censored=; it holds {shown}."
        )
    kinds = [EVENT if v == cause else CENSORED if v in censored else COMPETING for v in values]
    reading = []
    for part, kind in (("event", EVENT), ("competing", COMPETING), ("censored", CENSORED)):
        of_kind = [value for value, own in zip(values, kinds, strict=True) if own == kind]
        reading.append(f"{part}: {labels.described(of_kind, words) or 'none'}")
    return Events(np.array(kinds)[codes], "; ".join(reading))


def _by_words(
    event: Factor, values: list[object], words: labels.Words, findings: list[Finding]
) -> list[bool | None] | None:
    """Read labels such as "Dead" and "Alive", if they leave just one value for the event."""
    texts = [_text(value, words) for value in values]
    if any(frames.truth(text) for text in texts if not text[:1].isdigit()):
        return None  # Yes and no answer the question that the column's name asks.
    spared = [_says_no_event(text) and frames.truth(text) is None for text in texts]
    dead = [bool(_DEATH.fullmatch(text)) for text in texts]
    if any(spared) and spared.count(False) == 1:
        said = [not one for one in spared]
    elif sum(dead) == 1 and {frames.truth(value) for value in values} == {False, True}:
        said = dead
    else:
        return None
    if any(frames.truth(value) is (not yes) for value, yes in zip(values, said, strict=True)):
        message = (
            f"The event {event.label!r} has {labels.described(values, words)}, and was read by "
            f"those labels. If the event is the code 1, write {event.in_formula} == 'code:1'."
        )
        findings.append(Finding("outcome_by_labels", message))
    return list(said)


def _name_parts(event: Factor) -> set[str]:
    wrapped = _KEEPS_CODES.fullmatch(event.label)
    if event.code is not None and not wrapped:
        return set()
    name = wrapped[1] if wrapped else event.label
    parts = set(map(str.casefold, _WORD.findall(name)))
    parts |= {"censor"} if name.casefold().endswith("free") else set()
    return set() if parts & {"not", "no", "non", "un"} else parts


def _flags_censoring(event: Factor, columns: Columns) -> bool:
    described = columns.frame.variable_labels.get(event.label, "")
    return bool(_name_parts(event) & _FLAGS_CENSORING or _ONE_IS_CENSORED.search(described))


def _doubts_about_name(
    event: Factor, values: list[object], said: list[bool | None], columns: Columns
) -> list[Finding]:
    if set(said) != {False, True}:
        return []
    no, yes = (f'"{event.in_formula} == {values[said.index(a)]!r}"' for a in (False, True))
    advice = f"As the event, write {no} if it marks the censored rows, and otherwise {yes}."
    if _flags_censoring(event, columns):
        raise InputError(f"By its name, {event.label!r} says who had no event. {advice}")
    if not _name_parts(event) & _MAY_FLAG_CENSORING:
        return []
    return [Finding("doubtful_event", f"{event.label!r} was read as marking the event. {advice}")]


def _which_is_the_event(
    event: Factor, values: list[object], words: labels.Words, columns: Columns, may_compete: bool
) -> str:
    """Offer every value that could be the event, and never guess among them."""
    start = (
        f"The event {event.label!r} must be 0 or 1, or no or yes, but it holds "
        f"{labels.described(values, words)}."
    )
    if len(values) > _MOST_CAUSES:
        return start + " The time comes first, and the event second." * may_compete
    written = frames.quoted(event.label) if event.code is None else f"({event.shown})"
    offered = [value for value in values if not _says_no_event(_text(value, words))]
    if 0 in values and _flags_censoring(event, columns):
        offered = [0]
    examples = " or ".join(f'"{written} == {value!r}"' for value in offered)
    examples = examples if 0 < len(offered) <= _MOST_OFFERED else f"{written} == ..."
    other = ", or name one of several competing causes with cause=" * may_compete
    return f"{start} Say which value is the event, as in {examples}{other}."


def _censored(
    wanted: Survival,
    cause: object,
    name: str,
    values: list[object],
    words: labels.Words,
    findings: list[Finding],
) -> list[object]:
    shown, texts = labels.described(values, words), [_text(value, words) for value in values]
    worded = [
        v for v, text in zip(values, texts, strict=True) if v != cause and _NO_EVENT.fullmatch(text)
    ]
    for given in wanted.censoring:
        worded.append(labels.meaning(given, name, values, words))
        if worded[-1] is None and labels.number(given) != 0:
            raise InputError(f"No row has censored={given!r}: {name!r} holds {shown}.")
    pairs = zip(values, texts, strict=True)
    living = [v for v, text in pairs if v not in (cause, *worded) and _LIVING.fullmatch(text)]
    if wanted.censoring and living:
        start = f"In {name!r}, {labels.described(living, words)} competes with the event. "
        listed = Remedy("censored", (*wanted.censoring, *living))
        findings.append(
            Finding("doubtful_event", start, "If it means no event, write ", listed, ".")
        )
    if wanted.censoring:
        return worded
    worded += living
    # Where a label says which code is censored, a 0 with a label of its own is a cause.
    zeros = [v for v in values if labels.number(v) == 0 and not (worded and v in words)]
    if worded or zeros:
        return worded + zeros
    if any(isinstance(words.get(value, value), str) for value in values):
        raise InputError(
            f"Which value of {name!r} means no event? It holds {shown}. Name it with censored=, "
            "or write censored=0 if no row is censored."
        )
    other = next((value for value in values if value != cause), 0)
    start = (
        f"No row of {name!r} is 0, so none is censored, and {shown} all count as events. Name the "
        "value for no event, as in "
    )
    ways = Remedy("censored", other), ", or confirm this with ", Remedy("censored", 0)
    findings.append(Finding("none_censored", start, *ways, "."))
    return []
