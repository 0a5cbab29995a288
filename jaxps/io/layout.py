"""What the head of a file shows: its separator, its names, and where the data begin."""

from collections import Counter
from typing import NamedTuple

from jaxps.errors import InputError, warn
from jaxps.io.cells import clean, is_missing, is_number
from jaxps.io.quoting import split_record
from jaxps.io.table import MAX_FILE_COLUMNS

HEAD_ROWS = 200
_HEAD_CELLS = 50_000
# On a tie the earlier wins: commas inside a semicolon file are decimal marks.
_SEPARATORS = (b"\t", b";", b"|", b",", b" ")


class Row(NamedTuple):
    """A row that is not blank: its line number, its cells and, in text, the bytes that it spans."""

    line: int
    cells: list[object]
    start: int = 0
    end: int = 0


def head_rows(head: bytes, start: int, separator: bytes, most: int = HEAD_ROWS) -> list[Row]:
    rows, line, cells = list[Row](), 1 + head.count(b"\n", 0, start), 0
    while start < len(head) and len(rows) < most and (cells < _HEAD_CELLS or len(rows) < 5):
        record = split_record(head, start, separator)
        if any(row := list(map(clean, record.cells))):
            rows.append(Row(line, row, start, record.end))
            cells += len(row)
        line, start = line + head.count(b"\n", start, record.end), record.end
    return rows


def find_separator(head: bytes) -> bytes:
    """Of those that split the rows evenly, the one that best shows names over numbers."""
    found = {s: _merits(head_rows(head, 0, s, 50)) for s in _SEPARATORS if s in head}
    enough = 0.7 * max((even for even, _, _ in found.values()), default=0)
    if not enough:
        return b","
    return max(found, key=lambda s: (found[s][0] >= enough, *found[s][1:], found[s][0]))


def _merits(rows: list[Row]) -> tuple[int, bool, float]:
    """The rows of the usual width, whether one could be the names, and the share of numbers."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if not widths:
        return 0, False, 0
    width, even = widths.most_common(1)[0]
    shares = [
        sum(is_number(c) and not str(c).endswith(",") for c in cells) / len(cells)
        for row in rows
        if len(row.cells) >= max(width - 1, 2) and (cells := row.cells[:100])
    ]
    return even, min(shares) < max(shares) / 2 or not min(shares), sum(shares) / len(shares)


def find_header(rows: list[Row]) -> tuple[Row, list[Row]]:
    """The row of names, and the rows of data under it."""
    if max((len(row.cells) for row in rows), default=0) > MAX_FILE_COLUMNS:
        raise InputError(f"The file has more than the limit of {MAX_FILE_COLUMNS:,} columns.")
    if len(rows) < 2:
        raise InputError("The file needs a row of column names and at least one row of data.")
    start = _first_full_row(rows)
    header, body = rows[start], rows[start + 1 :]
    if all(is_number(cell) for cell in header.cells if cell != ""):
        raise InputError(f"Line {header.line} holds numbers, but should hold the column names.")
    if start:
        warn(f"The column names were taken from line {header.line}; the lines above were skipped.")
    body = [row for row in body if row.cells != header.cells]
    if not body:
        raise InputError("The file has column names but no rows of data.")
    # Survey tools write two such rows.
    for _ in range(2):
        if words := _units(body[0], body[1:]):
            warn(
                f"Line {body[0].line} holds units or descriptions ({words[0][:40]!r}) where the "
                "other rows hold numbers, and was skipped."
            )
            body = body[1:]
    return header, body


def _first_full_row(rows: list[Row]) -> int:
    """The first row that is about as full as the data; titles and notes have fewer cells."""
    filled = [sum(cell != "" for cell in row.cells) for row in rows]
    fullest = max(filled)
    for i, (row, count) in enumerate(zip(rows, filled, strict=True)):
        follows = rows[i + 1].cells if i + 1 < len(rows) else []
        leads_data = sum(map(is_number, follows)) > sum(map(is_number, row.cells))
        if str(row.cells[0]).startswith(("# ", "##")) and not any(map(is_number, follows)):
            continue
        # An index has no name, and a row of units may follow.
        over_an_index = row.cells[0] == "" == next(iter(follows), None) and count == fullest - 1 > 1
        if count == fullest or over_an_index or (count > max(fullest / 2, 1) and leads_data):
            return i
    return 0


def _units(row: Row, below: list[Row]) -> list[str]:
    """The words that stand over columns of numbers, if nothing in the row looks like data."""
    words = []
    for i, cell in enumerate(row.cells):
        if is_missing(cell):
            continue
        column = [r.cells[i] for r in below if i < len(r.cells) and not is_missing(r.cells[i])]
        if is_number(cell) or cell in column:
            return []
        if 2 * sum(map(is_number, column)) > max(len(column), 2):
            words.append(str(cell))
    return words


def has_row_names(header: Row, body: list[Row]) -> bool:
    """R's write.table gives each row a name, and that column none."""
    width = len(header.cells) + 1
    full = [row.cells for row in body if len(row.cells) == width]
    distinct = len({cells[0] for cells in full}) == len(full)
    return 2 * len(full) > len(body) and distinct and any(cells[-1] != "" for cells in full)
