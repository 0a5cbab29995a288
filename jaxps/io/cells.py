"""From the cells of a text file or a sheet to typed columns."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxps.errors import InputError, warn
from jaxps.io.table import Text, Values

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"})
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\ufeff")
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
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


def is_number(cell: object) -> bool:
    return not isinstance(cell, str) or any(p.fullmatch(cell) for p in _NUMBERS.values())


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


def clean(cell: object) -> object:
    """A number from a sheet as it is, and anything else as trimmed text."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        if not cell.isascii():
            # Text that looks the same must be one category.
            cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
            narrow = cell.translate(_FULL_WIDTH).strip()
            cell = narrow if is_number(narrow) else cell
        return cell.strip()
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    return cell if isinstance(cell, int | float) else str(cell)


def possible_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks with which every cell is a number."""
    texts = [cell for cell in cells if isinstance(cell, str) and not is_missing(cell)]
    return {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, texts))}


@dataclass
class Cells:
    """A column, as each row's position in a list of cleaned values."""

    codes: np.ndarray
    values: list[object]

    @cached_property
    def marks(self) -> set[str]:
        return possible_marks(self.values)


@dataclass(frozen=True)
class Typing:
    """What decides how a file's cells are read. `lines` holds each row's line number."""

    names: list[str]
    lines: np.ndarray
    decimal: str | None
    separator: str | None = None

    def columns(
        self, columns: Mapping[int, Cells], labels: set[int], proven: Iterable[str] = ()
    ) -> dict[int, Values]:
        """Numbers where all cells are; otherwise text, which is refused later as a number.

        Args:
            proven: the decimal marks of the other columns in use.
        """
        numeric = [cells.marks for i, cells in columns.items() if i not in labels]
        shown = {*proven, *(mark for marks in numeric if len(marks) == 1 for mark in marks)}
        usual = shown.pop() if len(shown) == 1 else None
        typed: dict[int, Values] = {}
        for i, cells in columns.items():
            mark = self._mark(self.names[i], cells, usual, i in labels)
            if mark is None or mark not in cells.marks:
                typed[i] = as_text(cells)
                continue
            numbers = np.array([_number(cell, mark) for cell in cells.values])
            merges = i in labels and _merges_labels(self.names[i], cells, numbers)
            typed[i] = as_text(cells) if merges else numbers[cells.codes]
        return typed

    def _mark(self, name: str, cells: Cells, usual: str | None, is_label: bool) -> str | None:
        if self.decimal or len(cells.marks) < 2:
            return self.decimal or next(iter(cells.marks), None)
        # Between commas, a cell such as "1,2" is as likely a list as a sign of decimal commas.
        if usual and not usual == self.separator == ",":
            return usual
        # A point is decimal unless something suggests another locale.
        doubtful = "." if usual else ",." if self.separator == ";" else ","
        for code, cell in enumerate(cells.values):
            if isinstance(cell, str) and cell != "." and any(mark in cell for mark in doubtful):
                if is_label:
                    return None
                raise InputError(
                    f"In column {name!r}, line {self.lines[np.argmax(cells.codes == code)]}, "
                    f"{cell!r} could have a decimal mark or a thousands separator. Say which mark "
                    "is decimal with --decimal . or --decimal ,"
                )
        return usual or "."


def _number(cell: object, mark: str) -> float:
    if isinstance(cell, int | float):
        return float(cell)
    return np.nan if is_missing(cell) else float(str(cell).translate(_TO_PYTHON[mark]))


def as_text(cells: Cells) -> Text:
    words = np.array([None if is_missing(cell) else str(cell) for cell in cells.values], object)
    codes, levels = pd.factorize(words, sort=True)
    return Text(pd.Categorical.from_codes(codes[cells.codes], levels))


def _merges_labels(name: str, cells: Cells, numbers: np.ndarray) -> bool:
    """Whether reading the labels as numbers would lose digits, or a difference in spelling."""
    if any(isinstance(c, str) and len(c) > 15 and c.lstrip("+-").isdigit() for c in cells.values):
        return True
    spellings: dict[float, set[str]] = {}
    for cell, number in zip(cells.values, numbers.tolist(), strict=True):
        if not is_missing(cell) and not isinstance(cell, bool):
            spellings.setdefault(number, set()).add(str(cell))
    clashes = [sorted(group) for group in spellings.values() if len(group) > 1]
    if not clashes:
        return False
    # Whole numbers gain ".0" when part of a file passes through floats.
    same = all(number.is_integer() for number in spellings) and all(
        group[1:] in ([group[0] + ".0"], [group[0] + ",0"]) for group in clashes
    )
    warn(
        f"In column {name!r}, {clashes[0][0]!r} and {clashes[0][1]!r} are one number written in "
        f"two ways. They count as {'one label' if same else 'different labels'}; edit the file if "
        "that is wrong."
    )
    return not same
