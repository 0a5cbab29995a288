"""A pandas, Polars or Arrow frame, or a dict of columns, as a `Table` of pandas columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxps.errors import InputError
from jaxps.io.table import Table, Text, Values

if TYPE_CHECKING:
    import narwhals
    import pyarrow


class Origin:
    """The user's data, from which further columns may be read later. It is left out of a pickle."""

    def __init__(self, data: object = None) -> None:
        # A shallow copy is safe from columns that are replaced, and from sorting in place.
        self.data = _shallow_copy(data)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Origin, ()


def _shallow_copy(data: object) -> object:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    return dict(data) if type(data) is dict else data


def as_table(data: object) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        table = _table(list(data.columns), lambda positions: [data.iloc[:, i] for i in positions])
        return replace(table, variable_labels=_variable_labels(data))
    if isinstance(data, Mapping):
        keys = list(data)
        return _table(keys, lambda positions: [data[keys[i]] for i in positions])
    if _library(data) == "pyarrow" and hasattr(data, "column_names") and hasattr(data, "column"):
        return _table(data.column_names, lambda positions: [data.column(i) for i in positions])
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
        raise InputError(
            "The data must be a pandas, Polars or Arrow frame or a dict of columns, "
            f"not {type(data).__name__}."
        )
    names, held = frame.collect_schema().names(), dict[int, object]()

    def pick(positions: list[int]) -> list[object]:
        # A lazy frame may give its rows in another order each time that it is collected.
        if not held.keys() >= set(positions):
            chosen = frame.select([names[i] for i in dict.fromkeys(positions)])
            eager = chosen.collect() if isinstance(chosen, narwhals.LazyFrame) else chosen
            held.clear()
            held.update({i: eager[names[i]].to_native() for i in positions})
        return [held[i] for i in positions]

    return replace(_table(names, pick), hold=pick)


def taken(values: Values, rows: np.ndarray) -> Values:
    if isinstance(values, Text):
        return Text(values.cells[rows].remove_unused_categories())
    return values.iloc[rows] if isinstance(values, pd.Series) else values[rows]


def some_rows(table: Table, rows: np.ndarray, places: np.ndarray) -> Table:
    """Return some rows of a table that is held. Messages count rows as in the whole."""

    def read(positions: list[int], labels: set[int]) -> Mapping[int, Values]:
        return {i: taken(values, rows) for i, values in table.read(positions, labels).items()}

    def spelled(position: int) -> Text:
        assert table.spelled is not None
        return Text(table.spelled(position).cells[rows])

    own = spelled if table.spelled else None
    return replace(table, read=read, places=lambda: places[rows], spelled=own, hold=lambda _: None)


def _table(keys: Sequence[object], pick: Callable[[list[int]], Sequence[object]]) -> Table:
    names = list(map(str, keys))

    def read(positions: list[int], labels: set[int]) -> dict[int, Values]:
        picked = zip(positions, pick(positions), strict=True)
        return {i: _series(names[i], raw, i in labels) for i, raw in picked}

    return Table(names, read)


def _variable_labels(frame: pd.DataFrame) -> dict[str, str]:
    """Read the attribute in which `pandas.read_spss` leaves them."""
    found = frame.attrs.get("column_names_to_labels")
    pairs = found.items() if isinstance(found, Mapping) else ()
    return {str(name): text for name, text in pairs if isinstance(text, str) and text.strip()}


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _series(name: str, raw: object, is_label: bool) -> pd.Series:
    if _library(raw) == "pyarrow":
        return _from_arrow(raw, is_label)
    if _library(raw) == "polars":
        import narwhals

        series = narwhals.from_native(raw, series_only=True, pass_through=True)
        if isinstance(series, narwhals.Series):
            return _from_narwhals(series, is_label)
    if isinstance(raw, list | tuple):
        # pandas would round long identifiers to floats if the list has a gap.
        return pd.Series(raw, dtype=object if is_label else None)
    if not isinstance(raw, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | np.ndarray):
        raw = np.asarray(raw)
    if np.ndim(raw) != 1:
        raise InputError(f"Column {name!r} must be one-dimensional.")
    column = pd.Series(raw, copy=False)
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        return _from_arrow(pyarrow.array(column), is_label)
    return column


def _from_arrow(array: "pyarrow.ChunkedArray", is_label: bool) -> pd.Series:
    series = array.to_pandas(integer_object_nulls=is_label, date_as_object=False)
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.dtype.ordered:
        # A dictionary lists its values as they happened to come.
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def _from_narwhals(series: "narwhals.Series", is_label: bool) -> pd.Series:
    import narwhals

    kind = series.dtype
    if isinstance(kind, narwhals.Enum | narwhals.Categorical):
        order = kind.categories if isinstance(kind, narwhals.Enum) else None
        return pd.Series(pd.Categorical(series.to_list(), order))
    if kind.is_float() or kind == narwhals.Boolean or (kind.is_numeric() and not is_label):
        return pd.Series(series.cast(narwhals.Float64).to_numpy(), copy=False)
    whole = kind.is_integer() and kind != narwhals.Int128 and not series.null_count()
    if whole or kind in (narwhals.Date, narwhals.Datetime, narwhals.Duration):
        return pd.Series(series.to_numpy(), copy=False)
    return pd.Series(series.to_list(), dtype=object)
