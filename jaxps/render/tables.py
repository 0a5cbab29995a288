"""Data frames as tables for reading."""

from collections.abc import Mapping, Sequence

import pandas as pd

from jaxps.render.document import Column, Table
from jaxps.render.numbers import decimals, fixed, largest, on_the_point, p_value

# Beyond this many digits, an error is rounding noise beside its estimate.
_MOST_DIGITS = 7


def labels(heading: str, values: Sequence[object]) -> Column:
    return Column(heading, [str(value) for value in values], numeric=False)


def figures(heading: str, values: Sequence[float], places: int, group: str = "") -> Column:
    return Column(heading, [fixed(value, places) for value in values], group=group)


def listed(frame: pd.DataFrame, title: str = "", note: str = "") -> Table:
    """Any frame, without its index. A column's largest number gets four digits."""
    columns = []
    for name, values in frame.items():
        heading = _heading(name)
        if name == "p_value":
            columns.append(Column("p-value", list(map(p_value, values))))
        elif values.dtype.kind in "iuf":
            places = decimals(largest(values), 4) if values.dtype.kind == "f" else 0
            columns.append(figures(heading, values, places))
        else:
            columns.append(labels(heading, values))
    return Table(columns, title, note)


def _heading(name: object) -> str:
    words = "Std. error" if name == "std_error" else str(name).replace("_", " ")
    return words[:1].upper() + words[1:]


def estimates(
    frame: pd.DataFrame, level: float, title: str = "", note: str = "", by_row: bool = False
) -> Table:
    """A frame like `tidy()`'s, whose other columns are labels. A NaN is left blank.

    All rows share their decimals, which give the first row's error at least three digits. With
    `by_row`, for rows in different units, each has its own.
    """
    if by_row:
        places = [_places(frame.iloc[i : i + 1]) for i in range(len(frame))]
    else:
        places = [_places(frame)] * len(frame)
    ends = {"conf_low": f"{100 * level:g}% low", "conf_high": f"{100 * level:g}% high"}
    columns = []
    for name, values in frame.items():
        if name == "p_value":
            if values.notna().any():
                columns.append(Column("p-value", list(map(p_value, values))))
        elif name in ("estimate", "std_error", *ends):
            cells = [fixed(value, own) for value, own in zip(values, places, strict=True)]
            cells = on_the_point(cells) if by_row else cells
            columns.append(Column(ends.get(str(name), _heading(name)), cells))
        elif name == "rows":
            columns.append(figures("Rows", values, 0))
        else:
            columns.append(labels(_heading(name), values))
    return Table(columns, title, note)


def _places(frame: pd.DataFrame) -> int:
    size = largest(frame.estimate)
    errors = [e for e in frame.get("std_error", ()) if e > size * 10**-_MOST_DIGITS]
    first = frame.estimate.iloc[0]
    if not errors and _is_clear(frame.iloc[0], size):
        errors = [frame.std_error.iloc[0]]
    if errors:
        usual = min(decimals(largest([first, errors[0]]), 4), 4)
        return max(usual, decimals(errors[0], 3), decimals(min(errors), 2))
    return decimals(first if abs(first) > size * 10**-_MOST_DIGITS else size, 4)


def _is_clear(row: pd.Series, size: float) -> bool:
    """Whether an effect is real, though the outcome's origin makes the means dwarf it."""
    noise = max(abs(row.estimate) * 10**-_MOST_DIGITS, size * 10 ** (-2 * _MOST_DIGITS))
    return bool(row.get("p_value", 1) < 0.05 and row.std_error > noise)


def balance(
    names: Sequence[object],
    means: Mapping[str, Sequence[tuple[str, Sequence[float]]]],
    differences: Mapping[str, Sequence[float]],
    title: str = "Balance",
    note: str = "",
) -> Table:
    """A paper's first table.

    Args:
        means: for each stage, such as "Before", each arm's label and its means of the covariates.
        differences: for each stage, the standardised differences.
    """
    every = [values for arms in means.values() for _, values in arms]
    sizes = [largest(row) for row in zip(*every, strict=True)]
    usual = 3 if max(sizes, default=0) < 100 else 2
    # Only a row that would otherwise show no digit gets more.
    places = [usual if decimals(size, 1) <= usual else decimals(size, 2) for size in sizes]
    columns = [labels("Covariate", names)]
    for stage, arms in means.items():
        for arm, values in arms:
            cells = [fixed(value, p) for value, p in zip(values, places, strict=True)]
            columns.append(Column(arm, on_the_point(cells), group=stage))
        columns.append(figures("SMD", differences[stage], 3, stage))
    return Table(columns, title, note)
