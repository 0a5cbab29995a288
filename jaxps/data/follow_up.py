"""The columns of a time to an event, checked, and the times at which to compare the arms."""

import math

import numpy as np
import pandas as pd

from jaxps.data.formula.evaluation import evaluate
from jaxps.data.formula.expressions import Factor
from jaxps.data.formula.kinds import is_date
from jaxps.data.reading import frames
from jaxps.data.reading.columns import Columns, require
from jaxps.data.reading.frames import Column
from jaxps.errors import InputError
from jaxps.estimators.summaries.means import Summary
from jaxps.estimators.summaries.outcomes import Survival, summary_of
from jaxps.findings import Finding
from jaxps.kernels.outcomes.timeline import CENSORED

# Times that differ by less than the first share of the longest differ by rounding alone. R's
# survival also ties those within the second, of the mean time or of 1.
_ROUNDING, _TIED = 1e-11, 1.5e-8
# Blank times are taken to mark the censored if this share of them is, with this chance otherwise.
_NEARLY_ALL, _BY_CHANCE = 0.95, 1e-4
# The default horizon leaves this share of every arm still followed.
_STILL_FOLLOWED = 0.1


def check_time(factor: Factor, time: np.ndarray, columns: Columns) -> None:
    name, frame = factor.label, columns.frame
    if frame.holds_dates(name) if factor.code is None else is_date(factor.code, frame):
        raise InputError(
            f"The time {name!r} holds dates. Give the time since the start, as in "
            f"'{_written(factor)} - start', which is in days."
        )
    require(time >= 0, time, columns.rows, f"The time {name!r} must not be negative")
    if not time.any():
        raise InputError(f"The time {name!r} is 0 in every row.")


def with_ties_mended(time: np.ndarray, wanted: Survival) -> np.ndarray:
    """Make equal the times that only rounding sets apart, as in 60.2 − 60.1 and 0.1."""
    named = [*np.ravel(() if wanted.times is None else wanted.times), wanted.horizon or 0]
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
        raise InputError(
            f"No row is censored, but {event.label!r} is blank in {blank_event.sum():,} rows. If a "
            f"blank means no event, write coalesce({_written(event)}, 0) as the event, or "
            f"!is.na({_written(event)})."
        )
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


def _written(factor: Factor) -> str:
    return frames.quoted(factor.label) if factor.code is None else factor.shown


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
