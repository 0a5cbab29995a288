"""The columns of a time to an event, checked, and the times at which to compare the arms."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.data.reading import frames, labels
from jaxps.data.reading.columns import Columns, require
from jaxps.data.reading.frames import Column
from jaxps.errors import InputError
from jaxps.estimators.summaries.means import Summary
from jaxps.estimators.summaries.outcomes import Survival, summary_of
from jaxps.findings import Finding, Remedy
from jaxps.kernels.outcomes.timeline import CENSORED, COMPETING, EVENT

_NO_EVENT = re.compile(
    r"\W*((right.)?cens(or(ed|ing)?)?\b.*|no|none|no event|event.free|(still )?alive|lost\b.*|ltfu"
    r"|withdr[ae]w(n|al)?\b.*|drop(ped)?.?out|emigrat(ed|ion)|end of (study|follow.?up))\W*",
    re.IGNORECASE,
)
# Times that differ by less than this share of the longest differ by rounding alone.
_ROUNDING = 1e-11
_MOST_CAUSES = 20
# The default horizon leaves this share of every arm still followed.
_STILL_FOLLOWED = 0.1


def check_time(name: str, time: np.ndarray, columns: Columns) -> None:
    written = columns.frame.dates.get(name)
    if written is not None and "timedelta" not in pd.api.types.infer_dtype(written):
        raise InputError(
            f"The time {name!r} holds dates. Give the time since the start, as in "
            f"'{frames.quoted(name)} - start', which is in days."
        )
    require(time >= 0, time, columns.rows, f"The time {name!r} must not be negative")
    if not time.any():
        raise InputError(f"The time {name!r} is 0 in every row.")


def with_ties_mended(time: np.ndarray, wanted: Survival) -> np.ndarray:
    """Make equal the times that only rounding sets apart, as in 60.2 − 60.1 and 0.1."""
    named = [*np.ravel(() if wanted.times is None else wanted.times), wanted.horizon or 0]
    distinct, position = np.unique(np.append(time, named), return_inverse=True)
    slack = _ROUNDING * time.max()
    starts = np.append(True, np.diff(distinct) > slack)
    group, least = np.cumsum(starts) - 1, distinct[starts]
    short = least.round(8 - math.floor(math.log10(time.max())))
    common = np.where(np.abs(short - least) <= slack, short, least)
    common[group[position[len(time) :]]] = named
    return common[group[position[: len(time)]]]


class Events(NamedTuple):
    """Each row's `CENSORED`, `EVENT` or `COMPETING`, and with a cause how its values were read."""

    kinds: np.ndarray
    reading: str = ""


def read_events(
    wanted: Survival, name: str, column: Column, words: labels.Words, findings: list[Finding]
) -> Events:
    codes, found = pd.factorize(column, sort=True)
    values = [frames.plain(value) for value in found.tolist()]
    shown = labels.described(values, words)
    if wanted.cause is None:
        said = [frames.truth(value) for value in values]
        if words and isinstance(column, np.ndarray):
            said = list(map(frames.truth, labels.as_answers(name, found, words).tolist()))
        if None not in said:
            return Events(np.array([EVENT if yes else CENSORED for yes in said])[codes])
        remedy = (
            f'Say which value is the event, as in "{frames.quoted(name)} == {values[-1]!r}", or '
            "name one of several competing causes with cause=."
        )
        if len(values) > _MOST_CAUSES:
            remedy = "The time comes first, and the event second."
        raise InputError(
            f"The event {name!r} must be 0 or 1, or no or yes, but it holds {shown}. {remedy}"
        )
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


def _censored(
    wanted: Survival,
    cause: object,
    name: str,
    values: list[object],
    words: labels.Words,
    findings: list[Finding],
) -> list[object]:
    shown, texts = labels.described(values, words), [frames.label(words.get(v, v)) for v in values]
    worded = [
        v for v, text in zip(values, texts, strict=True) if v != cause and _NO_EVENT.fullmatch(text)
    ]
    for given in wanted.censoring:
        worded.append(labels.meaning(given, name, values, words))
        if worded[-1] is None and labels.number(given) != 0:
            raise InputError(f"No row has censored={given!r}: {name!r} holds {shown}.")
    if wanted.censoring:
        return worded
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


def time_to_event(wanted: Survival, times_by_arm: list[np.ndarray]) -> Summary:
    """Return the summary, with a default horizon for the times that the user did not give."""
    return summary_of(wanted, lambda: _usual_horizon(times_by_arm))


def _usual_horizon(times_by_arm: list[np.ndarray]) -> float:
    last = min(times.max() for times in times_by_arm)
    followed = [times[times > 0] if last else times for times in times_by_arm]
    late = min(np.quantile(times, 1 - _STILL_FOLLOWED, method="lower") for times in followed)
    # A study that ends on one day for everybody has its own horizon.
    if late == last:
        return float(last)
    digits = 1 - math.floor(math.log10(late))
    return round(math.floor(late * 10.0**digits + 1e-9) / 10.0**digits, digits)
