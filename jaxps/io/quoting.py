"""Splitting one row of text into cells, with stray quotes told from real ones."""

import functools
import re
from typing import NamedTuple

from jaxps.io.cells import clean, is_missing, is_number
from jaxps.io.table import MAX_FILE_COLUMNS

_NEVER_CLOSED = re.compile(rb' *"(?:[^"]++|"")*+\Z')


class Record(NamedTuple):
    """One row.

    Attributes:
        end: the position after its last line.
        strays: the cells that open with a quote which is only a character, such as a ditto mark.
        unfinished: text that is still to come may close such a quote.
    """

    cells: list[bytes]
    end: int
    strays: tuple[int, ...] = ()
    unfinished: bool = False


def split_record(text: bytes, start: int, separator: bytes, width: int | None = None) -> Record:
    """The row that begins at `start`; `width` is the number of cells expected, if it is known."""
    end = text.index(b"\n", start) + 1
    line = text[start : end - 1]
    if b'"' not in line:
        cells = line.split(separator, MAX_FILE_COLUMNS)
        aligned = separator == b" " and len(cells) != width
        return Record([cell for cell in cells if cell] if aligned else cells, end)
    record = _split(text, start, len(text), separator, width)
    if record.end > end:
        alone = _split(text, start, end, separator, width)
        following = text[end : record.end]
        if len(alone.cells) == (width or len(record.cells)) and (
            len(record.cells) != len(alone.cells) or _are_rows(following, alone, separator)
        ):
            return alone._replace(unfinished=record.unfinished)
    elif width and len(record.cells) != width:
        # Two ditto marks in one line look like a quoted cell.
        cells = line.split(separator)
        dittos = tuple(i for i, cell in enumerate(cells) if cell.strip() == b'"')
        if len(cells) == width and dittos:
            return Record(cells, end, dittos, record.unfinished)
    return record


@functools.cache
def _cell_pattern(separator: bytes) -> re.Pattern[bytes]:
    pad, stop = b"" if separator == b" " else b" *", re.escape(separator) + rb"\n"
    doubled = rb'%s"((?:[^"]++|"")*+)"%s[%s]' % (pad, pad, stop)
    escaped = rb'%s"((?:[^"\\]++|\\.)*+)"%s[%s]' % (pad, pad, stop)  # As R's write.table does.
    return re.compile(rb"%s|%s|([^%s]*+)[%s]" % (doubled, escaped, stop, stop))


def _split(text: bytes, start: int, stop: int, separator: bytes, width: int | None) -> Record:
    cells, strays, gaps, unfinished = list[bytes](), list[int](), set[int](), False
    for match in _cell_pattern(separator).finditer(text, start, stop):
        doubled, escaped, bare = match.groups()
        if bare is None:
            quoted = escaped.replace(b'\\"', b'"') if escaped else doubled.replace(b'""', b'"')
            cells.append(quoted)
        else:
            if not bare:
                gaps.add(len(cells))
            elif bare.lstrip().startswith(b'"') and bare.count(b'"') % 2:
                strays.append(len(cells))
            unfinished = unfinished or bool(_NEVER_CLOSED.match(text, match.start(), stop))
            cells.append(bare)
        if match[0].endswith(b"\n") or len(cells) > MAX_FILE_COLUMNS:
            break
    if separator == b" " and len(cells) != width:
        cells = [cell for i, cell in enumerate(cells) if i not in gaps]
        strays = [i - sum(gap < i for gap in gaps) for i in strays]
    return Record(cells, text.index(b"\n", match.end() - 1) + 1, tuple(strays), unfinished)


def _are_rows(lines: bytes, first: Record, separator: bytes) -> bool:
    """Whether the lines that a quote would swallow are rows like `first`, and not a note."""
    width = len(first.cells)
    numeric = [i for i, cell in enumerate(first.cells) if is_number(clean(cell))]
    ditto = any(first.cells[i].strip() == b'"' for i in first.strays)

    def is_row(line: bytes) -> bool:
        cells = _split(line + b"\n", 0, len(line) + 1, separator, width).cells
        if len(cells) != width:
            return False
        alike = [is_number(cell := clean(cells[i])) or is_missing(cell) for i in numeric]
        return 2 * sum(alike) > len(alike) or (ditto and any(c.strip() == b'"' for c in cells))

    votes = [is_row(line) for line in lines.split(b"\n", 50)[:50] if line.strip()]
    return 2 * sum(votes) > len(votes)
