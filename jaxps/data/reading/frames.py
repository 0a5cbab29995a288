"""Columns of any data frame or file, as float64 or as categories."""

import decimal
import numbers
import re
from collections.abc import Collection
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxps.data.reading import dates
from jaxps.data.reading.sources import as_table, some_rows
from jaxps.errors import InputError, suggest
from jaxps.io.table import Text, Values

Column: TypeAlias = np.ndarray | pd.Categorical

_LOOKS_NUMERIC = re.compile(r"[\s$€£¥(+\-−<>~]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?[\s%€£$)\-]*")
_YES_NO = dict.fromkeys(["yes", "y", "true", "t"], True)
_YES_NO |= dict.fromkeys(["no", "n", "false", "f"], False)
_ZERO_OR_ONE = re.compile(r"([01])(\.0*)?")
# Beyond this, float64 no longer holds every whole number.
_EXACT = 2**53


class Frame:
    """The user's data, read by position and never changed.

    Attributes:
        text: the columns read so far that hold plain text, as opposed to declared categories.
        dates: those that became numbers of days, as they were before.
    """

    def __init__(self, data: object) -> None:
        self.table = as_table(data)
        self._positions: dict[str, list[int]] = {}
        for i, name in enumerate(self.table.names):
            self._positions.setdefault(name or f"column {i + 1}", []).append(i)
        self.names = list(self._positions)
        self.named = list(dict.fromkeys(filter(None, self.table.names)))
        self.variable_labels = self.table.variable_labels
        self.value_labels = dict(self.table.value_labels)
        self.text: set[str] = set()
        self.dates: dict[str, pd.Series | pd.Categorical] = {}
        self._derived: dict[str, pd.Series] = {}

    def hold(self, names: Collection[str]) -> None:
        """Name all the columns that will be read, since a lazy frame's order may not last."""
        self.table.hold([self._positions[name][0] for name in names if name in self._positions])

    def within(self, rows: np.ndarray, count: int) -> "Frame":
        """Return some of its `count` rows, by their positions among those that are read."""
        return Frame(some_rows(self.table, rows, self.places(count)))

    def derive(self, name: str, values: pd.Series, of_dates: bool) -> None:
        """Add a column that was computed from others."""
        self._derived[name] = values
        if of_dates and values.dtype.kind == "f":
            self.dates[name] = pd.to_datetime(values, unit="D", errors="coerce")

    def is_derived(self, name: str) -> bool:
        return name in self._derived

    def holds_dates(self, name: str) -> bool:
        """Tell whether a column that has been read holds dates, and not durations."""
        return name in self.dates and "timedelta" not in pd.api.types.infer_dtype(self.dates[name])

    def require(self, name: str) -> None:
        if name not in self._positions:
            hint = suggest(name, self.names) or f" The columns are {listing(self.names, 12)}."
            raise InputError(f"The data have no column {name!r}.{hint}")

    def _position(self, name: str) -> int:
        self.require(name)
        if (count := len(self._positions[name])) > 1:
            raise InputError(f"The data have {count} columns named {name!r}.")
        return self._positions[name][0]

    def read(
        self, names: Collection[str], labels: Collection[str], compared: Collection[str] = ()
    ) -> dict[str, Column]:
        """Read and convert some columns.

        Args:
            labels: those that only tell rows apart, and so keep every digit and spelling.
            compared: those whose values may meet a number that the user wrote.
        """
        at = {name: self._position(name) for name in names if name not in self._derived}
        raw = self.table.read(list(at.values()), {at[n] for n in labels if n in at}) if at else {}
        given = self._derived | {name: raw[i] for name, i in at.items()}
        columns = {name: self._convert(name, given[name], name in labels) for name in names}
        return columns | {name: _as_decimals(columns[name]) for name in compared}

    def places(self, count: int) -> np.ndarray:
        """The position in the input of each row that was read. A file's blank rows count."""
        places = self.table.places()
        return np.arange(count) if places is None else places

    def identifiers(self, name: str) -> np.ndarray:
        """Read a column as the user wrote it, as objects, with None for a gap."""
        table, at = self.table, self._position(name)
        raw = table.spelled(at) if table.spelled else table.read([at], {at})[at]
        try:
            codes, values = pd.factorize(raw.cells if isinstance(raw, Text) else raw)
        except TypeError:
            raise InputError(f"Column {name!r} must hold numbers or text.") from None
        return np.fromiter([*map(plain, values.tolist()), None], object)[codes]

    def _convert(self, name: str, raw: Values, is_label: bool) -> Column:
        if isinstance(raw, Text):
            return self._from_text(name, raw.cells, is_label)
        series = pd.Series(raw, copy=False)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return series.array
        if series.dtype.kind == "c":
            raise InputError(
                f"Column {name!r} has type {series.dtype}; convert it to real numbers."
            )
        if (days := dates.typed_days(series)) is not None:
            if is_label:
                return date_labels(series)
            self.dates[name] = series
            return days
        if series.dtype.kind in "biuf":
            values = series.to_numpy(float, na_value=np.nan)
        else:
            present = series.notna()
            try:
                distinct = series[present].unique()
            except TypeError:
                raise InputError(f"Column {name!r} must hold numbers or text.") from None
            if not all(isinstance(v, numbers.Real | np.bool_ | decimal.Decimal) for v in distinct):
                text = pd.Categorical(series.astype(str).where(present))
                return self._from_text(name, text, is_label)
            values = series.astype(object).where(present, np.nan).to_numpy(float)
        if is_label and series.dtype.kind != "f" and has_long_numbers(values):
            codes, levels = pd.factorize(series, sort=True)
            return pd.Categorical.from_codes(codes, pd.Index(levels.tolist(), object))
        return values

    def _from_text(self, name: str, text: pd.Categorical, is_label: bool) -> Column:
        if not is_label and dates.looks_like_dates(text):
            self.dates[name] = text
            return dates.written_days(quoted(name), text, self.places(len(text)))
        self.text.add(name)
        return text


def _as_decimals(column: Column) -> Column:
    """Undo the rounding of float32, whose 6.1 is 6.0999999, wherever the column has been since."""
    if isinstance(column, pd.Categorical):
        if column.categories.dtype.kind != "f":
            return column
        return column.rename_categories(_as_decimals(column.categories.to_numpy(float)))
    with np.errstate(all="ignore"):
        rounded = (column.astype(np.float32) == column) & (column != np.floor(column))
        if not rounded.any():
            return column
        stored = best = column[rounded]
        # The shorter decimal is tried last, so that it wins.
        for digits in (7, 6):
            scale = 10 ** (digits - 1 - np.floor(np.log10(np.abs(stored))))
            short = np.round(stored * scale) / scale
            best = np.where(short.astype(np.float32) == stored, short, best)
    column = column.copy()
    column[rounded] = best
    return column


def date_labels(days: pd.Series | pd.Categorical) -> pd.Categorical:
    if isinstance(days, pd.Categorical):
        return days
    return pd.Categorical(days).rename_categories(lambda day: str(day).removesuffix(" 00:00:00"))


def has_long_numbers(values: np.ndarray) -> bool:
    return bool((np.isfinite(values) & (np.abs(values) >= _EXACT)).any())


def label(value: object) -> str:
    """A cell as a person would write it: 1, not 1.0."""
    return str(plain(value))


def plain(value: object) -> object:
    """A cell as a Python value: 1, not 1.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def truth(value: object) -> bool | None:
    """What a cell says, if it is a spelling of yes or no."""
    word = label(value).strip().casefold()
    number = _ZERO_OR_ONE.fullmatch(word)
    return number[1] == "1" if number else _YES_NO.get(word)


def listing(values: Collection[object], most: int = 5) -> str:
    shown = ", ".join(repr(v) if isinstance(v, str) else label(v) for v in list(values)[:most])
    return shown + (", ..." if len(values) > most else "")


def refuse_numbers_as_text(name: str, column: pd.Categorical, rows: np.ndarray) -> None:
    """Stop a numeric column that was read as text from becoming a factor.

    Args:
        rows: the position in the input of each value.
    """
    numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(str(c))) for c in column.categories])
    if numeric[column.codes].mean() < 0.5 and numeric.sum() <= 20:
        return
    remedy = f"or write C({quoted(name)}) if it is a factor"
    parsed = np.asarray(pd.to_numeric(np.asarray(column.categories, object), errors="coerce"))
    odd = ~numeric if not numeric.all() else np.isnan(parsed.astype(float))
    if not odd.any():
        raise InputError(f"Column {name!r} holds numbers as text. Convert it, {remedy}.")
    first = int(np.argmax(odd[column.codes]))
    raise InputError(
        f"Column {name!r} looks numeric, but data row {rows[first] + 1} holds {column[first]!r}. "
        f"Correct such cells or leave them empty, {remedy}."
    )


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def yes_no(column: pd.Categorical) -> np.ndarray | None:
    """1 for yes and 0 for no; None if any level is neither."""
    answers = [truth(level) for level in column.categories]
    return None if None in answers else np.array(answers, float)[column.codes]


def as_numbers(role: str, name: str, column: Column, rows: np.ndarray) -> np.ndarray:
    """A column that has to be numeric; yes and no count as 1 and 0."""
    if not isinstance(column, pd.Categorical):
        return column
    if (binary := yes_no(column)) is not None:
        return binary
    if column.categories.dtype.kind in "biuf":
        return np.asarray(column, float)
    parsed = pd.to_numeric(np.asarray(column.categories, object), errors="coerce").astype(float)
    if not np.isnan(parsed).any():
        return np.asarray(column.categories, object).astype(float)[column.codes]
    first = int(np.argmax(np.isnan(parsed)[column.codes]))
    raise InputError(
        f"The {role} {name!r} must be numeric, "
        f"but data row {rows[first] + 1} holds {column[first]!r}."
    )
