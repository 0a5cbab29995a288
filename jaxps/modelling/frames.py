"""Columns of any data frame, as float64 or as categories."""

import decimal
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxps.errors import InputError, suggest

# A float64 array, or categories.
Column = Any

_LOOKS_NUMERIC = re.compile(r"[\s$€£¥(+\-−<>~]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?[\s%€£$)\-]*")
_YES_NO = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "1": 1.0, "1.0": 1.0}
_YES_NO |= {"no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0, "0": 0.0, "0.0": 0.0}


class Frame:
    """A pandas, Polars or Arrow frame, or a dict of columns, read by position and never changed."""

    def __init__(self, data: Any) -> None:
        self._data = data
        if isinstance(data, pd.DataFrame | Mapping):
            keys = list(data.keys())
        else:
            import narwhals

            try:
                frame = narwhals.from_native(data)
            except TypeError:
                raise InputError(
                    "The data must be a pandas, Polars or Arrow frame or a dict of columns, "
                    f"not {type(data).__name__}."
                ) from None
            self._data = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
            keys = self._data.columns
        self._keys: dict[str, list[Any]] = {}
        for key in keys:
            self._keys.setdefault(str(key), []).append(key)
        self._columns: dict[str, Column] = {}
        # Columns that hold plain text, as opposed to declared categories.
        self.text: set[str] = set()

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    def __getitem__(self, name: str) -> Column:
        if name not in self._keys:
            shown = ", ".join(map(repr, self.names[:12])) + (
                ", ..." if len(self.names) > 12 else ""
            )
            hint = suggest(name, self.names) or f" The columns are {shown}."
            raise InputError(f"The data have no column {name!r}.{hint}")
        if len(self._keys[name]) > 1:
            raise InputError(f"The data have {len(self._keys[name])} columns named {name!r}.")
        if name not in self._columns:
            self._columns[name] = self._convert(name, self._data[self._keys[name][0]])
        return self._columns[name]

    def _convert(self, name: str, raw: Any) -> Column:
        if not isinstance(raw, pd.Series | pd.Categorical):
            raw = _from_narwhals(raw) if hasattr(raw, "to_native") else raw
            if np.ndim(raw) != 1:
                raise InputError(f"Column {name!r} must be one-dimensional.")
            raw = (
                raw
                if isinstance(raw, list | tuple | pd.Categorical | np.ndarray)
                else np.asarray(raw)
            )
        series = pd.Series(raw, copy=False)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return series.array
        if series.dtype.kind in "mMc":
            raise InputError(
                f"Column {name!r} has type {series.dtype}; convert it to real numbers."
            )
        if series.dtype.kind in "biuf":
            return series.to_numpy(float, na_value=np.nan)
        present = series.notna()
        try:
            values = series[present].unique()
        except TypeError:
            raise InputError(f"Column {name!r} must hold numbers or text.") from None
        if all(isinstance(v, numbers.Real | np.bool_ | decimal.Decimal) for v in values):
            return series.astype(object).where(present, np.nan).to_numpy(float)
        self.text.add(name)
        return pd.Categorical(series.astype(str).where(present))


def _from_narwhals(series: Any) -> Any:
    import narwhals

    if series.dtype.is_numeric() or series.dtype == narwhals.Boolean:
        return series.cast(narwhals.Float64).to_numpy()
    if series.dtype.is_temporal():
        return series.to_numpy()
    declared = series.dtype in (narwhals.Categorical, narwhals.Enum)
    return pd.Categorical(series.to_list()) if declared else series.to_list()


def is_categorical(column: Column) -> bool:
    return isinstance(column, pd.Categorical)


def label(value: Any) -> str:
    """A cell as a person would write it: 1, not 1.0."""
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value)) if whole else str(value)


def plain(value: object) -> object:
    """A cell as a Python value: 1, not 1.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def truth(value: object) -> bool | None:
    """What a cell says, if it is a spelling of yes or no."""
    code = _YES_NO.get(label(value).strip().casefold())
    return None if code is None else bool(code)


def listing(values: Any, most: int = 5) -> str:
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


def _yes_no(column: pd.Categorical) -> np.ndarray | None:
    codes = [_YES_NO.get(label(level).strip().casefold()) for level in column.categories]
    return None if None in codes else np.array(codes)[column.codes]


def as_numbers(role: str, name: str, column: Column, rows: np.ndarray) -> np.ndarray:
    """A column that has to be numeric; yes and no count as 1 and 0."""
    if not is_categorical(column):
        return column
    if (binary := _yes_no(column)) is not None:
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
