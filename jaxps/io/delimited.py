"""Delimited text: the layout comes from the head, and pandas parses the columns in use."""

import io
import itertools
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from typing import IO

import numpy as np
import pandas as pd

from jaxps.errors import InputError, warn
from jaxps.io import decoding, layout
from jaxps.io.cells import MISSING, Cells, Typing, as_text, clean, possible_marks
from jaxps.io.quoting import split_record
from jaxps.io.rectangle import Rectangle
from jaxps.io.table import Text, Values
from jaxps.process.threads import Threads

# A rarer spelling sends its column the slow way, with the same result.
_GAPS = sorted({f(word) for word in MISSING for f in (str, str.upper, str.title)} | {"NaN"})
_DECLARED = re.compile(rb'"?sep=(.)"?[ \t]*\n', re.IGNORECASE)
# pandas takes a separator of one byte, so this one stands in for any wider.
_UNIT_SEPARATOR = b"\x1f"
_THREADS = 2


class TextFile:
    def __init__(
        self, file: IO[bytes], encoding: str | None, delimiter: str | None, decimal: str | None
    ) -> None:
        self._file, self._encoding, self._decimal = file, encoding, decimal
        self._told: set[str] = set()
        delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(delimiter or "", delimiter)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise InputError(f"The delimiter must be one character, not {delimiter!r}.")
        given = (delimiter or "").encode()
        self._wide, given = (given, _UNIT_SEPARATOR) if len(given) > 1 else (b"", given)

        head = b""
        for block in self._blocks(0):
            head += block
            if head.count(b"\n") > 20 or len(head) > decoding.MAX_LINE:
                break
        decoding.refuse_nul(head, 1)
        declared = _DECLARED.match(head)
        self._separator = given or (declared[1] if declared else layout.find_separator(head))
        rows = layout.head_rows(head, declared.end() if declared else 0, self._separator)
        header, self._body = layout.find_header(rows)
        self._header = head[header.start : header.end]
        self._skipped, at = 0, header.end
        while at < self._body[0].start:
            self._skipped, at = self._skipped + 1, split_record(head, at, self._separator).end
        self._lines, self._continued = np.zeros(0, int), list[int]()
        self.names = [str(cell) for cell in header.cells]
        if layout.has_row_names(header, self._body):
            self.names.insert(0, "")
            counted = self._separator in b"\t " and self._body[0].cells[0] in ("0", "1")
            if not counted and not head.startswith(b'"', self._body[0].start):
                warn(
                    "The rows have one cell more than the names; the first was taken as a row name."
                )

    def read(self, positions: list[int], labels: set[int]) -> dict[int, Values]:
        """What the head shows to be numbers is parsed as such; the rest goes cell by cell."""
        shown = {
            i: possible_marks(row.cells[i] for row in self._body if i < len(row.cells))
            for i in positions
            if i not in labels
        }
        commas = {","} in shown.values()
        mark = self._decimal or ("," if commas else ".")
        certain = self._decimal or not (commas or self._separator == b";")
        plain = {i for i, marks in shown.items() if marks == {mark} or (certain and mark in marks)}
        numbers, cells = dict[int, np.ndarray](), dict[int, Cells]()
        while todo := [i for i in positions if i not in numbers and i not in cells]:
            lines = self._parse(todo, plain, mark, numbers, cells)
            plain = set()
            if not self._decimal and any(cells[i].marks == {","} for i in cells.keys() - labels):
                numbers = {i: values for i, values in numbers.items() if shown[i] == {mark}}
        proven = {mark for i in numbers if shown[i] == {mark}}
        typing = Typing(self.names, lines, self._decimal, self._separator.decode())
        return {**numbers, **typing.columns(cells, labels, proven)}

    def spelled(self, position: int) -> Text:
        cells: dict[int, Cells] = {}
        self._parse([position], set(), ".", {}, cells)
        return as_text(cells[position])

    def places(self) -> np.ndarray:
        places = self._lines - (self._body[0].line - self._skipped)
        return places - np.searchsorted(self._continued, self._lines) if self._continued else places

    def _parse(
        self,
        positions: list[int],
        plain: set[int],
        mark: str,
        numbers: dict[int, np.ndarray],
        cells: dict[int, Cells],
    ) -> np.ndarray:
        """One pass, which fills `numbers` and `cells`, and returns each row's line number.

        A column of `plain` that turns out to hold more than numbers is left for another pass.
        """
        rectangle = Rectangle(self._separator, len(self.names), self._header)
        parts: dict[int, list[pd.Series]] = {i: [] for i in positions}
        numbered = []
        for frame, lines in self._frames(rectangle, positions, plain, mark):
            numbered.append(lines)
            for i in list(parts):
                if i in plain and frame[i].dtype.kind not in "iuf":
                    del parts[i]
                else:
                    parts[i].append(frame[i])
        lines = np.concatenate(numbered)
        self._lines, self._continued = lines, rectangle.continued
        self._report(rectangle, positions, len(lines))
        for i in list(parts):
            if i in plain:
                numbers[i] = np.concatenate([p.to_numpy() for p in parts.pop(i)], dtype=float)
            else:
                cells[i] = _joined([part.array for part in parts.pop(i)])
        return lines

    def _frames(
        self, rectangle: Rectangle, positions: list[int], plain: set[int], mark: str
    ) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        def parse(text: bytes, lines: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
            frame = pd.read_csv(
                io.BytesIO(text),
                sep=self._separator.decode(),
                header=None,
                usecols=positions,
                dtype={i: object for i in positions if i not in plain},
                decimal=mark,
                na_values=_GAPS,
                keep_default_na=False,
                skipinitialspace=self._separator != b" ",
                low_memory=False,
            )
            if len(frame) != len(lines):
                raise InputError(f"Cannot tell the rows apart in lines {lines[0]} to {lines[-1]}.")
            for i in set(positions) - plain:
                # pandas' own categories would be read as numbers, and lose their spelling.
                frame[i] = pd.Categorical.from_codes(*pd.factorize(frame[i].to_numpy()))
            return frame, lines

        first = self._body[0]
        pending: deque[Future[tuple[pd.DataFrame, np.ndarray]]] = deque()
        with Threads(_THREADS) as pool:
            for text, lines in rectangle.rows(self._blocks(first.start), first.line):
                pending.append(pool.submit(parse, text, lines))
                if len(pending) > _THREADS:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def _blocks(self, skip: int) -> Iterator[bytes]:
        for block in decoding.blocks(self._file, self._encoding, self._tell):
            block = block.replace(self._wide, _UNIT_SEPARATOR) if self._wide else block
            yield block[skip:]
            skip = max(skip - len(block), 0)

    def _report(self, rectangle: Rectangle, positions: list[int], rows: int) -> None:
        for column, line in rectangle.strays.items():
            found = f"A quote opened on line {line} is not closed on that row"
            if column in positions:
                raise InputError(
                    f"{found}, in column {self.names[column]!r}. Close it or, if it is a ditto "
                    "mark, write the value out."
                )
            self._tell(f"{found}, and was read as a plain character.")
        if 0 < len(rectangle.short) < rows:
            first, count = rectangle.short[0], len(rectangle.short)
            several = f"{count} lines end early, the first at"
            found = several if count > 1 else "A row ends early, at"
            self._tell(f"{found} line {first}; the absent cells count as missing.")

    def _tell(self, message: str) -> None:
        """Warn once, however many passes there are."""
        if message not in self._told:
            self._told.add(message)
            warn(message)


def _joined(parts: list[pd.Categorical]) -> Cells:
    # pandas codes a gap as -1, so each part's values get an empty cell before them.
    words = [["", *part.categories.tolist()] for part in parts]
    recoded, values = pd.factorize(np.array(list(itertools.chain(*words)), object))
    offsets = np.cumsum([1, *map(len, words[:-1])])
    codes = [recoded[offset + part.codes] for offset, part in zip(offsets, parts, strict=True)]
    return Cells(np.concatenate(codes), list(map(clean, values)))
