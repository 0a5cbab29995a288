"""Making the rows of a text file regular, so that pandas can be trusted to parse them.

pandas fills short rows, ignores the extra cells of long ones when it reads only some columns, lets
a stray quote swallow rows, and keeps no line numbers. Here a scan finds the lines that are not
plain rows, and only those are split in Python.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxps.errors import InputError
from jaxps.io.cells import clean
from jaxps.io.decoding import MAX_LINE, refuse_nul
from jaxps.io.quoting import Record, split_record

_LINE_FEED, _QUOTE, _SPACE = b'\n" '


@dataclass
class Rectangle:
    """One pass over the rows under the names.

    Attributes:
        header: the line of names as it is written; files that were pasted together repeat it.
        short: the lines that end early.
        strays: for each column, the first line where it opens a quote that is not closed.
        continued: the lines that go on with a quoted cell, and so begin no row.
    """

    separator: bytes
    width: int
    header: bytes
    short: list[int] = field(default_factory=list)
    strays: dict[int, int] = field(default_factory=dict)
    continued: list[int] = field(default_factory=list)

    def rows(self, blocks: Iterable[bytes], line: int) -> Iterator[tuple[bytes, np.ndarray]]:
        """Regular text and the line number of each of its rows; the blocks begin at `line`."""
        names = list(map(clean, split_record(self.header, 0, self.separator).cells))
        carried = b""
        for new in itertools.chain(filter(None, blocks), [b""]):
            if not (block := carried + new):
                return
            refuse_nul(block, line)
            ends = np.flatnonzero(np.frombuffer(block, np.uint8) == _LINE_FEED)
            starts = np.concatenate([[0], ends[:-1] + 1])
            is_row = ends > starts
            odd = np.flatnonzero(self._irregular(block, starts, ends) & is_row)
            pieces, done, stop, count = list[bytes](), 0, len(block), len(ends)
            for i, start in zip(odd.tolist(), starts[odd].tolist(), strict=True):
                if start < done:
                    continue
                record = split_record(block, start, self.separator, self.width)
                if record.unfinished and new and len(block) - start < MAX_LINE:
                    stop, count = start, i
                    break
                mended = self._mend(record, line + i, names)
                spanned = block.count(b"\n", start, record.end)
                self.continued += range(line + i + 1, line + i + spanned)
                is_row[i : i + spanned] = False
                is_row[i] = bool(mended)
                pieces += [block[done:start], mended]
                done = record.end
            if is_row[:count].any():
                yield b"".join([*pieces, block[done:stop]]), line + np.flatnonzero(is_row[:count])
            carried, line = block[stop:], line + count

    def _irregular(self, block: bytes, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        text, separator = np.frombuffer(block, np.uint8), self.separator[0]
        is_separator = text == separator
        counts = _counts(is_separator, starts)
        odd = np.zeros(len(ends), bool)
        if b'"' in block:
            separators, quotes = np.flatnonzero(is_separator), np.flatnonzero(text == _QUOTE)
            lines = np.searchsorted(ends, quotes)
            odd = np.bincount(lines, minlength=len(ends)) % 2 == 1
            paired = ~odd[lines]
            opens, closes, lines = quotes[paired][::2], quotes[paired][1::2], lines[paired][::2]
            edge = np.isin(np.arange(256), [separator, _LINE_FEED, _QUOTE])
            odd[lines[~(edge[text[opens - 1]] & edge[text[closes + 1]])]] = True
            inside = np.searchsorted(separators, closes) - np.searchsorted(separators, opens)
            counts -= np.bincount(lines, inside, len(ends)).astype(int)

        def looks_empty(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
            first, second = text[outer], text.take(inner, mode="clip")
            return (first == separator) | (first <= _SPACE) | (first == _QUOTE) & (second == _QUOTE)

        odd |= looks_empty(starts, starts + 1) & looks_empty(ends - 1, ends - 2)
        at = -1
        while (at := block.find(self.header, at + 1)) >= 0:
            odd[np.searchsorted(ends, at)] = True
        return odd | (counts != self.width - 1)

    def _mend(self, record: Record, line: int, names: list[object]) -> bytes:
        """The row with the right number of cells and plain quoting; nothing if it holds no data."""
        cells = record.cells
        if all(clean(cell) == "" for cell in cells) or (
            len(cells) == len(names)
            and all(clean(c) == n for c, n in zip(cells, names, strict=True))
        ):
            return b""
        extra = any(cell.strip() for cell in cells[self.width :])
        # Between spaces there is no telling which cell a short row lacks.
        if extra or (self.separator == b" " and 1 < len(cells) < self.width):
            cause = "Is a delimiter inside a value, or is --delimiter needed?"
            raise InputError(
                f"Line {line} has {len(cells)} cells, but there are {self.width} column names. "
                + ("A quote opened on that line is not closed." if record.strays else cause)
            )
        if len(cells) < self.width:
            self.short.append(line)
        for column in record.strays:
            self.strays.setdefault(column, line)
        cells = (cells + [b""] * (self.width - len(cells)))[: self.width]
        joint = b'"' + self.separator + b'"'
        return b'"' + joint.join([cell.replace(b'"', b'""') for cell in cells]) + b'"\n'


def _counts(found: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """How many are true in each line. Sums in one byte are fast; the total shows an overflow."""
    counts = np.add.reduceat(found.view(np.uint8), starts, dtype=np.uint8).astype(int)
    if counts.sum() == np.count_nonzero(found):
        return counts
    return np.diff(np.searchsorted(np.flatnonzero(found), np.append(starts, len(found))))
