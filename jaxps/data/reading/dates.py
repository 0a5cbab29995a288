"""Dates, typed or written, as numbers of days."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxps.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_TIME = r"(?:[T :,]+(?P<time>\d\d?:\d\d.*))?"
_EITHER_ORDER = [
    rf"(?P<first>\d\d?)/(?P<second>\d\d?)/{_YEAR}",
    r"(?P<first>\d\d?)[-.] ?(?P<second>\d\d?)[-.] ?(?P<year>\d{4})",
    r"(?P<first>\d\d)[-.](?P<second>\d\d)[-.](?P<year>\d\d)",
]
_ONE_ORDER = [
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    rf"{_DAY}\.?[- /]?{_NAME},?[- /]?{_YEAR}",
    rf"{_NAME}[- /]{_DAY},?[- /]{_YEAR}",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_FORMS = [re.compile(_WEEKDAY + form + _TIME, re.IGNORECASE) for form in _ONE_ORDER + _EITHER_ORDER]
_BEGINS_EITHER_WAY = re.compile(rf"\s*{_WEEKDAY}\d\d?[-/.] ?\d", re.IGNORECASE)
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(.*)", re.IGNORECASE)
# With seconds, or it could be a ratio.
_TIME_ALONE = re.compile(r"[012]?\d:[0-5]\d:[0-5]\d(\.\d+)?( ?[AaPp][Mm])?")
_ZONE = re.compile(r"|Z|UTC|GMT|([+-])(\d\d):?(\d\d)?")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
# As in POSIX, a year of two digits is from 1969 to 2068.
_PIVOT = 69


def typed_days(series: pd.Series) -> np.ndarray | None:
    """Days since 1970, or the days in a duration; None for a column of another type."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    elif series.dtype == object:
        kind = pd.api.types.infer_dtype(series.dropna())
        if kind not in ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64"):
            return None
        codes, values = pd.factorize(series)
        return np.array([*map(_object_days, values), np.nan])[codes]
    if series.dtype.kind == "M":
        naive = series.dt.tz_convert(None) if series.dt.tz else series
        return (naive.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return series.to_numpy() / np.timedelta64(1, "D") if series.dtype.kind == "m" else None


def _object_days(value: object) -> float:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date(1970, 1, 1), value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(days=1)
    return (pd.Timestamp(value).to_datetime64() - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def day_number(text: str, day_first: bool | None = None) -> float:
    """NaN unless the text is a date; with no order given, unless it reads in one way only."""
    if day_first is None:
        readings = {day for order in (True, False) if not np.isnan(day := day_number(text, order))}
        return readings.pop() if len(readings) == 1 else np.nan
    if (parts := _parts(text)) is None:
        return _part_of_day(text) if _TIME_ALONE.fullmatch(text) else np.nan
    if "first" in parts:
        order = ("day", "month") if day_first else ("month", "day")
        parts |= zip(order, (parts["first"], parts["second"]), strict=True)
    year, month = int(parts["year"]), parts["month"].casefold()
    if len(parts["year"]) == 2:
        year += 1900 if year >= _PIVOT else 2000
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
        date = datetime.date(year, number, int(parts["day"]))
    except ValueError:
        return np.nan
    return date.toordinal() - _EPOCH + (_part_of_day(parts["time"]) if parts["time"] else 0.0)


def _parts(text: str) -> dict[str, str] | None:
    text = text.strip()
    return next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)


def _part_of_day(time: str) -> float:
    clock = _CLOCK.fullmatch(time)
    if not clock or not (zone := _ZONE.fullmatch(clock[5])):
        return np.nan
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    ahead = int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0)) if zone[1] else 0
    return (3600 * hours + 60 * (int(clock[2]) - ahead) + float(clock[3] or 0)) / 86_400


def is_packed(numbers: np.ndarray | pd.Series) -> bool:
    """Tell dates that are written as numbers, like 20201231."""
    known = np.asarray(numbers)[~pd.isna(numbers)]
    return bool(len(known) and (known > 18e6).all() and not np.isnan(packed_days(known)).any())


def packed_days(numbers: np.ndarray | pd.Series) -> np.ndarray:
    codes, values = pd.factorize(numbers)
    texts = [f"{v // 10_000:.0f}-{v // 100 % 100:.0f}-{v % 100:g}" for v in values]
    return np.array([*(day_number(text, True) for text in texts), np.nan])[codes]


def looks_like_dates(column: pd.Categorical) -> bool:
    words = [word for word in map(str, column.categories) if word.strip()]
    sample = words[:: len(words) // 50 + 1]
    dates = [w for w in sample if not np.isnan([day_number(w, True), day_number(w, False)]).all()]
    return 2 * len(dates) > len(sample)


def written_days(
    name: str, column: pd.Categorical, rows: np.ndarray, day_first: bool | None = None
) -> np.ndarray:
    """Days since 1970. With no order given, the whole column must settle it.

    Args:
        name: as a formula would spell it.
        rows: the position in the input of each value.
    """
    words = list(map(str, column.categories))
    blank = np.array([not word.strip() for word in words])

    def cell(holds: np.ndarray) -> str:
        row = int(np.argmax(np.append(holds, False)[column.codes]))
        return f"data row {rows[row] + 1} holds {column[row]!r}"

    days = np.array([day_number(word, day_first is not False) for word in words])
    if day_first is None and any(map(_BEGINS_EITHER_WAY.match, words)):
        other = np.array([day_number(word, False) for word in words])
        differ = ~blank & (days != other)
        if np.isnan(other).sum() < np.isnan(days).sum():
            days = other
        elif differ.any() and not np.isnan((days + other)[~blank]).any():
            raise InputError(
                f"In the dates of {name}, the day or the month may come first: {cell(differ)}. "
                f"Write dmy({name}) or mdy({name}), or C({name}) if it is a factor."
            )
    if (unread := np.isnan(days) & ~blank).any():
        raise InputError(
            f"{name} looks like dates, but {cell(unread)}. Correct such cells or leave them empty, "
            f"or write C({name}) if it is a factor."
        )
    _refuse_split_century(name, words, days, cell)
    return np.append(days, np.nan)[column.codes]


def _refuse_split_century(
    name: str, words: list[str], days: np.ndarray, cell: Callable[[np.ndarray], str]
) -> None:
    """Births from 1950 to 1990 would otherwise run from 1969 to 2068."""
    if np.nanmax(days, initial=-np.inf) - np.nanmin(days, initial=np.inf) < 50 * 365:
        return
    short = np.array([bool((parts := _parts(word)) and len(parts["year"]) == 2) for word in words])
    if (late := short & (days > day_number("2040-01-01"))).any():
        raise InputError(
            f"The century of the dates in {name} is not clear: {cell(late)}. Write years in full."
        )
