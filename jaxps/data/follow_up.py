"""The columns of a time to an event, checked, and the times at which to compare the arms."""

import ast
import math
import re

import numpy as np
import pandas as pd

from jaxps.data.formula.evaluation import evaluate
from jaxps.data.formula.expressions import Factor, column_name
from jaxps.data.formula.kinds import is_date
from jaxps.data.problem import Problem
from jaxps.data.reading import dates
from jaxps.data.reading.columns import Columns, require
from jaxps.data.reading.frames import Column
from jaxps.errors import InputError
from jaxps.estimators.summaries.means import Summary
from jaxps.estimators.summaries.outcomes import Survival, summary_of
from jaxps.findings import Finding, Remedy
from jaxps.kernels.outcomes.timeline import CENSORED

# Times that differ by less than the first share of the longest differ by rounding alone. R's
# survival also ties those within the second, of the mean time or of 1.
_ROUNDING, _TIED = 1e-11, 1.5e-8
# Blank times are taken to mark the censored if this share of them is, with this chance otherwise.
_NEARLY_ALL, _BY_CHANCE = 0.95, 1e-4
_RANK_LIMIT = 3.0
_UNITS = re.compile(r"(?<![a-z])(hour|day|week|month|year)s(?![a-z])")
_NEVER = dates.day_number("2200-01-01")
# The default horizon leaves this share of every arm still followed.
_STILL_FOLLOWED = 0.1


def check_time(factor: Factor, time: np.ndarray, columns: Columns) -> None:
    _check_duration(factor, time, columns)
    if not time.any():
        raise InputError(f"The time {factor.label!r} is 0 in every row.")


def unit_of(time: Factor, columns: Columns) -> str:
    """Return the unit that a time has by its dates, or by its column's label or name; else ""."""
    frame, code = columns.frame, time.code
    if all(name in frame.dates for name in time.uses):
        scaled = any(isinstance(node, ast.Mult | ast.Div) for node in ast.walk(code or ast.Pass()))
        return "" if scaled or "." in time.label.replace("is.na", "") else "day"
    for text in (frame.variable_labels.get(time.label, ""), time.label) if code is None else ():
        if len(units := set(_UNITS.findall(text.casefold()))) == 1:
            return units.pop()
    return ""


def with_entry(
    problem: Problem, factor: Factor, entry: np.ndarray, columns: Columns
) -> list[np.ndarray]:
    """Return the times of exit and of entry, checked, and tied with each other."""
    wanted = problem.request.summarized
    assert isinstance(wanted, Survival)
    _check_duration(factor, entry, columns)
    # A row without an outcome holds stand-ins.
    seen = np.ones(len(entry), bool) if (gap := columns.lacking(problem.measured)) is None else ~gap
    time, entry = np.split(with_ties_mended(np.append(problem.y, entry * seen), wanted), 2)
    if (late := seen & (entry >= time)).any():
        first = late.argmax()
        raise InputError(
            f"The entry {factor.label!r} must come before the time {wanted.time!r}, but does not "
            f"in {late.sum():,} rows: data row {columns.rows[first] + 1} enters at "
            f"{entry[first]:g} and leaves at {time[first]:g}. Both count from the same origin. "
            "Leave out the rows that were never at risk."
        )
    return [time, entry]


def entered_too_late(problem: Problem, wanted: Survival) -> list[Finding]:
    if problem.entry is None or not (count := int((problem.entry >= problem.y).sum())):
        return []
    condition = f"{wanted.entry} < {wanted.censor_at:.15g}"
    own = problem.request.subset
    return [
        Finding(
            "never_at_risk",
            f"{count:,} rows enter only once the follow-up has ended, so they count for the score "
            "and the balance but are never at risk. Leave them out with ",
            Remedy("subset", f"({own}) & ({condition})" if own else condition),
            ".",
        )
    ]


def _check_duration(factor: Factor, time: np.ndarray, columns: Columns) -> None:
    name, frame = factor.label, columns.frame
    if frame.holds_dates(name) if factor.code is None else is_date(factor.code, frame):
        raise InputError(
            f"The time {name!r} holds dates. Give the time since the start, as in "
            f"'{factor.in_formula} - start', which is in days."
        )
    _refuse_packed_dates(factor, columns)
    _refuse_never(factor, time, columns)
    require(time >= 0, time, columns.rows, f"The time {name!r} must not be negative")


def _refuse_packed_dates(factor: Factor, columns: Columns) -> None:
    for node in ast.walk(factor.code or ast.Pass()):
        if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Sub):
            continue
        sides = [columns.values.get(column_name(side) or "") for side in (node.left, node.right)]
        if all(isinstance(side, np.ndarray) and dates.is_packed(side) for side in sides):
            raise InputError(
                f"The time {factor.label!r} subtracts dates that are numbers, like 20201231, which "
                "gives no number of days. Put as.Date() around each date."
            )


def _refuse_never(factor: Factor, time: np.ndarray, columns: Columns) -> None:
    """Refuse a date such as 9999-12-31, if the time runs up to it."""
    for name in filter(columns.frame.holds_dates, factor.uses):
        late = np.asarray(columns.values[name]) > _NEVER
        if 0 < late.sum() < len(late) and time[late].min() > 2 * time[~late].max():
            raise InputError(
                f"In data row {columns.rows[late.argmax()] + 1}, {name!r} is after the year 2200. "
                "If that stands for no event, end the time when the row was last seen, as in "
                "pmin(death, last_seen), with death <= last_seen as the event."
            )


def with_ties_mended(time: np.ndarray, wanted: Survival) -> np.ndarray:
    """Make equal the times that only rounding sets apart, as in 60.2 − 60.1 and 0.1."""
    named = [*wanted.named_times, wanted.censor_at or 0]
    distinct, position = np.unique(np.append(time, named), return_inverse=True)
    slack = _ROUNDING * time.max()
    near = _TIED * max(time.mean(), min(100 * time.mean(), 1))
    starts = np.append(True, np.diff(distinct) > max(slack, near))
    group, least = np.cumsum(starts) - 1, distinct[starts]
    short = least.round(8 - math.floor(math.log10(time.max())))
    common = np.where(np.abs(short - least) <= slack, short, least)
    common[group[position[len(time) :]]] = named
    return common[group[position[: len(time)]]]


def check_blanks(
    time: Factor, event: Factor, column: Column, kinds: np.ndarray, columns: Columns
) -> list[Finding]:
    """Tell if the censored rows lack a time or an event, as when the living have no date."""
    blank_time, blank_event = (columns.were_missing(one.uses) for one in (time, event))
    used = kinds if (gap := columns.lacking([*time.uses, *event.uses])) is None else kinds[~gap]
    if blank_event.any() and CENSORED not in used:
        message = (
            f"No row is censored, but {event.label!r} is blank in {blank_event.sum():,} rows. If a "
            f"blank means no event, write coalesce({event.in_formula}, 0) as the event, or "
            f"!is.na({event.in_formula})."
        )
        if blank_event.mean() < 1 - _NEARLY_ALL:
            return [Finding("censored_rows_lost", message)]
        raise InputError(message)
    if found := blanks_for_no_event(event, columns, time):
        return found
    if not (count := int((rows := blank_time & ~blank_event).sum())):
        return []
    lost = evaluate(event, columns.as_read(event.uses, rows), [])
    censored = ~pd.Series(np.asarray(lost)).isin(pd.unique(column[kinds != CENSORED])).to_numpy()
    share = (np.sum(used == CENSORED) + censored.sum()) / (len(used) + count)
    if censored.mean() < _NEARLY_ALL or share ** censored.sum() > _BY_CHANCE:
        return []
    message = (
        f"The time {time.label!r} is blank in {count:,} rows, and {censored.sum():,} of them are "
        "censored. Leaving them out overstates every risk, and weights cannot mend that. Give them "
        "the time at which they were last seen, as in coalesce(death, last_seen)."
    )
    if CENSORED not in used:
        raise InputError(message)
    return [Finding("censored_rows_lost", message)]


def _differ_in_time(time: Factor, event: Factor, columns: Columns) -> bool:
    """Test by ranks whether the rows without an event were followed as long as the others."""
    blank, untimed = (columns.were_missing(one.uses) for one in (event, time))
    if not (blank := blank[~untimed]).any() or blank.all():
        return False
    times = np.asarray(evaluate(time, columns.as_read(time.uses, ~untimed), []))
    ranks = pd.Series(times).rank().to_numpy()
    lead = (ranks[blank] - ranks.mean()).sum()
    return bool(abs(lead) > _RANK_LIMIT * ranks.std() * blank.std() * math.sqrt(len(ranks)))


def blanks_for_no_event(
    event: Factor, columns: Columns, time: Factor | None = None
) -> list[Finding]:
    """Doubt a comparison that many rows lack, for want of a date or in step with their times."""
    if not isinstance(event.code, ast.Compare):
        return []
    in_step = time is not None and _differ_in_time(time, event, columns)
    blank = columns.were_missing([n for n in event.uses if in_step or columns.frame.holds_dates(n)])
    if blank.mean() <= 1 - _NEARLY_ALL:
        return []
    message = (
        f"{event.label!r} is blank in {blank.sum():,} rows. If a blank means no event, write "
        f"coalesce({event.shown}, 0): leaving them out overstates every risk, and weights cannot "
        "mend that."
    )
    return [Finding("censored_rows_lost", message)]


def time_to_event(wanted: Survival, times_by_arm: list[np.ndarray]) -> Summary:
    """Return the summary, with a default horizon for the times that the user did not give."""
    return summary_of(wanted, lambda: usual_horizon(times_by_arm))


def usual_horizon(times_by_arm: list[np.ndarray]) -> float:
    last = min(times.max() for times in times_by_arm)
    followed = [times[times > 0] if last else times for times in times_by_arm]
    late = min(np.quantile(times, 1 - _STILL_FOLLOWED, method="lower") for times in followed)
    # A study that ends on one day for everybody has its own horizon.
    if late == last:
        return float(last)
    digits = 1 - math.floor(math.log10(late))
    return round(math.floor(late * 10.0**digits + 1e-9) / 10.0**digits, digits)
