"""From the cells of a text file or a sheet to typed columns."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxps.errors import InputError, check_choice, warn
from jaxps.reading.delimited import Row

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\ufeff")
_GROUPING = " '’"


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+"
    body = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+\-−]?(?:(?:{body})(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)


# For each decimal mark, the numbers that can be written with it.
_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _GROUPING),
    ",": str.maketrans("−,", "-.", "." + _GROUPING),
}


def _is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or any(p.fullmatch(cell) for p in _NUMBERS.values())


def _clean(cell: Any) -> Any:
    """A number from a sheet as it is, and anything else as trimmed text."""
    if isinstance(cell, str):
        if not cell.isascii():
            # Text that looks the same must be one category.
            cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
        return cell.strip()
    return cell if isinstance(cell, int | float) else str(cell)


def _find_header(rows: list[Row]) -> int:
    """The first row that is about as full as the data; titles and notes have fewer cells."""
    filled = [sum(cell != "" for cell in cells) for _, cells in rows[:100]]
    fullest = max(filled)
    for i, count in enumerate(filled):
        follows = rows[i + 1][1] if i + 1 < len(rows) else []
        leads_data = sum(map(_is_number, follows)) > sum(map(_is_number, rows[i][1]))
        if count == fullest or (count > max(fullest / 2, 1) and leads_data):
            return i
    return 0


def table_from_cells(rows: list[Row], decimal: str | None, separator: str | None) -> pd.DataFrame:
    if decimal is not None:
        check_choice("decimal", decimal, _NUMBERS)
    rows = [(line, [_clean(cell) for cell in cells]) for line, cells in rows]
    rows = [row for row in rows if any(cell != "" for cell in row[1])]
    if len(rows) < 2:
        raise InputError("The file needs a row of column names and at least one row of data.")
    start = _find_header(rows)
    (header_line, header), body = rows[start], rows[start + 1 :]
    if all(_is_number(cell) for cell in header if cell != ""):
        raise InputError(f"Line {header_line} holds numbers, but should hold the column names.")
    if start:
        warn(f"The column names were taken from line {header_line}; the lines above were skipped.")
    # Files that were pasted together repeat their header.
    body = _rectangle([row for row in body if row[1] != header], len(header))
    lines = [line for line, _ in body]
    raw = [
        pd.factorize(np.array(c, object)) for c in zip(*(cells for _, cells in body), strict=True)
    ]
    marks = [_possible_marks(values) for _, values in raw]
    proven = {mark for possible in marks if len(possible) == 1 for mark in possible}
    usual = next(iter(proven)) if len(proven) == 1 else None
    columns = {}
    for i, ((codes, values), possible) in enumerate(zip(raw, marks, strict=True)):
        mark = decimal or (next(iter(possible)) if len(possible) == 1 else usual)
        if mark is None and possible:
            mark = _default_mark(str(header[i]), codes, values, lines, separator)
        columns[i] = _convert(values, mark or ".")[codes]
    names = [str(name) or f"column {i + 1}" for i, name in enumerate(header)]
    return pd.DataFrame(columns).set_axis(names, axis=1)


def _rectangle(body: list[Row], width: int) -> list[Row]:
    if not body:
        raise InputError("The file has column names but no rows of data.")
    short = [line for line, cells in body if len(cells) < width]
    for line, cells in body:
        if any(cell != "" for cell in cells[width:]):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but there are {width} column names. Is a "
                "delimiter inside a value, or is --delimiter needed?"
            )
    if short and len(short) < len(body):
        warn(
            f"{len(short)} lines end early, the first at line {short[0]}; "
            "the cells that they lack count as missing."
        )
    return [
        row if len(row[1]) == width else (row[0], (row[1] + [""] * width)[:width]) for row in body
    ]


def _texts(values: np.ndarray) -> list[str]:
    return [v for v in values if isinstance(v, str) and v.casefold() not in _MISSING]


def _possible_marks(values: np.ndarray) -> set[str]:
    """The decimal marks with which every value is a number."""
    texts = _texts(values)
    return {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, texts))}


def _default_mark(
    name: str, codes: np.ndarray, values: np.ndarray, lines: list[int], separator: str | None
) -> str:
    """For a column that reads either way. A point is decimal unless semicolons suggest a locale."""
    doubtful = ",." if separator == ";" else ","
    for text in _texts(values):
        if any(mark in text for mark in doubtful):
            line = lines[int(np.argmax(codes == list(values).index(text)))]
            raise InputError(
                f"In column {name!r}, line {line}, {text!r} could have a decimal mark or a "
                "thousands separator. Say which mark is decimal with --decimal . or --decimal ,"
            )
    return "."


def _convert(values: np.ndarray, mark: str) -> np.ndarray:
    """Numbers if all are; otherwise text, which is refused later if it is used as a number."""

    def number(cell: Any) -> float | None:
        if not isinstance(cell, str):
            return float(cell)
        if _NUMBERS[mark].fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[mark]))
        return np.nan if cell.casefold() in _MISSING else None

    numbers = [number(cell) for cell in values]
    # Long identifiers would merge if they were rounded to floats.
    identifiers = any(
        isinstance(cell, str) and len(cell) > 15 and cell.isdigit() for cell in values
    )
    if None not in numbers and not identifiers:
        return np.array(numbers, float)
    return np.array(
        [None if str(cell).casefold() in _MISSING else str(cell) for cell in values], object
    )
