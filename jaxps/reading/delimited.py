"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from jaxps.errors import InputError, warn

# A line number and the cells on that line.
Row = tuple[int, list]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}
# On a tie the earlier wins: commas inside a semicolon file are decimal marks.
_SEPARATORS = "\t;|,"


def decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    chosen = encoding or marked
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"The encoding {encoding!r} is not known.") from None
    except UnicodeDecodeError as error:
        if chosen or 0 in head:
            raise InputError(
                f"The file is not {chosen or 'plain'} text (byte {error.start}); see --encoding."
            ) from None
        warn("The file is not UTF-8 and was read as Windows-1252; --encoding chooses another.")
        # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
        text = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(f"Line {line} holds a NUL byte: the file is damaged, or is not a table.")
    return text


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the following rows without a word.
            if reader.line_num - line >= 2 and _holds_rows(cells, separator):
                raise InputError(f"A quote opened on line {line} is not closed on that row.")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Cannot read line {line}: {error}. Is a quote left open?") from None


def _holds_rows(cells: list[str], separator: str) -> bool:
    for cell in cells:
        counts = {line.count(separator) for line in cell.splitlines()[1:-1]}
        if len(counts) == 1 and counts.pop() >= max(len(cells) - 1, 1):
            return True
    return False


def _regularity(head: str, separator: str) -> tuple[int, int]:
    """How many of the first rows have the usual number of cells, if that is more than one."""
    reader = csv.reader(io.StringIO(head, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        widths = Counter(len(row) for row in itertools.islice(reader, 200) if len(row) > 1)
    except csv.Error:
        return 0, 0
    return max(widths.values(), default=0), -_SEPARATORS.find(separator)


def split(text: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows, and the separator that was given, declared by a `sep=` line, or found."""
    declared = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        head = text[:200_000]
        separator = max(_SEPARATORS, key=lambda candidate: _regularity(head, candidate))
        if (
            2 * _regularity(head, separator)[0] < _regularity(head, " ")[0]
            and separator not in head
        ):
            separator = " "
    separator = "\t" if separator in ("\\t", "tab") else separator
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"The delimiter must be one character, not {separator!r}.")
    return list(_rows(text, separator)), separator
