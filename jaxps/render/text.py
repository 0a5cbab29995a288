"""Summaries and tables as text of at most 80 columns."""

import itertools
import math
import unicodedata
from collections.abc import Iterator, Sequence

from jaxps.render.document import Column, Report, Summary, Table, printable

WIDTH = 80
_GAP = "  "
_FACT_INDENT = 16
# When a table is too wide, headings and labels wrap, but to no less than these.
_NARROWEST = {True: 7, False: 18}
_LONGEST_WORD = 14


def width(text: str) -> int:
    """Cells of a terminal: an East Asian character takes two, an accent or a joiner none."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.category(c) in ("Mn", "Me", "Cf") for c in text)


def wrap(text: str, limit: int = WIDTH) -> list[str]:
    """Unlike `textwrap`, this counts cells, and keeps "--some-flag" in one piece."""
    lines = [""]
    for word in printable(text).split():
        if lines[-1] and width(lines[-1]) + 1 + width(word) <= limit:
            lines[-1] += " " + word
            continue
        lines += [""] if lines[-1] else []
        for character in word:
            lines += [""] if width(lines[-1] + character) > limit else []
            lines[-1] += character
    return lines


def paragraph(text: str) -> str:
    return "\n".join(wrap(text))


def summary(content: Summary) -> str:
    notes = [("Note", note) for note in content.notes]
    warnings = [("Warning", warning) for warning in content.warnings]
    facts = [
        f"{name + ':' if i == 0 else '':<{_FACT_INDENT}}{line}"
        for name, fact in (*content.facts, *notes, *warnings)
        for i, line in enumerate(wrap(fact, WIDTH - _FACT_INDENT))
    ]
    parts = [paragraph(content.title), *map(table, content.tables), "\n".join(facts)]
    return "\n\n".join(filter(None, parts))


def report(content: Report, more: Sequence[Summary] = ()) -> str:
    """The summary, the balance and any more that was asked for: what the command line prints."""
    parts = [summary(content.summary), *map(table, content.balance), *map(summary, more)]
    return "\n\n".join(parts)


def table(content: Table) -> str:
    blocks = ["\n".join(_lines(columns)) for columns in _blocks(content.columns)]
    return "\n\n".join(filter(None, [paragraph(content.title), *blocks, paragraph(content.note)]))


def _widths(columns: Sequence[Column]) -> list[int]:
    """Each column's full width, less what must be taken from the roomiest to fit."""
    widths, least = [], []
    for column in columns:
        cells = max((width(printable(cell)) for cell in column.cells), default=0)
        sharing = sum(other.group == column.group for other in columns)
        floor = max(column.numeric * cells, math.ceil((len(column.group) + 2) / sharing), 2)
        widths.append(max(floor, cells, width(printable(column.heading))))
        least.append(max(floor, min(widths[-1], _NARROWEST[column.numeric])))
    words = [max(map(width, printable(c.heading).split()), default=0) for c in columns]

    def readiness(i: int) -> tuple[bool, bool, int]:
        """Headings give way before the labels of the rows do, but a short word breaks last."""
        return widths[i] > min(words[i], _LONGEST_WORD), columns[i].numeric, widths[i]

    while _span(widths) > WIDTH and widths != least:
        widths[max((i for i in range(len(widths)) if widths[i] > least[i]), key=readiness)] -= 1
    return widths


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _blocks(columns: Sequence[Column]) -> Iterator[Sequence[Column]]:
    """A table that cannot fit continues below, under its first column again."""
    rest = list(columns[1:])
    while True:
        count = len(rest)
        while count > 1 and _span(_widths([columns[0], *rest[:count]])) > WIDTH:
            count -= 1
        cuts = range(1, min(count + 1, len(rest)))
        breaks = [i for i in cuts if rest[i].group != rest[i - 1].group]
        count = breaks[-1] if breaks and count < len(rest) else count
        yield [columns[0], *rest[:count]]
        if not (rest := rest[count:]):
            return


def _lines(columns: Sequence[Column]) -> Iterator[str]:
    sized = list(zip(columns, _widths(columns), strict=True))

    def line(cells: Sequence[str]) -> str:
        padded = []
        for cell, (column, size) in zip(cells, sized, strict=True):
            space = " " * (size - width(cell))
            padded.append(space + cell if column.numeric else cell + space)
        return _GAP.join(padded).rstrip()

    if any(column.group for column in columns):
        spans = [
            (group, _span([size for _, size in members]))
            for group, members in itertools.groupby(sized, lambda pair: pair[0].group)
        ]
        rules = (f" {group} ".center(size, "-") if group else " " * size for group, size in spans)
        yield _GAP.join(rules).rstrip()
    headings = [wrap(column.heading, size)[::-1] for column, size in sized]
    yield from map(line, reversed(list(itertools.zip_longest(*headings, fillvalue=""))))
    for cells in zip(*(column.cells for column in columns), strict=True):
        pieces = [
            [cell] if column.numeric else wrap(cell, size)
            for cell, (column, size) in zip(cells, sized, strict=True)
        ]
        yield from map(line, itertools.zip_longest(*pieces, fillvalue=""))
