"""What there is to show, apart from how it is shown. Every string is text, never markup."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple
from unicodedata import category

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Fact = tuple[str, str]

# What sets a row under the one before it. Unlike a space, it lasts in every format.
INDENT = "\u00a0" * 3
_JOINERS = "\u200c\u200d"


class Column(NamedTuple):
    """Formatted cells under a heading.

    Attributes:
        numeric: aligned to the right and never wrapped.
        group: a heading that neighbouring columns share.
    """

    heading: str
    cells: Sequence[str]
    numeric: bool = True
    group: str = ""


class Table(NamedTuple):
    columns: Sequence[Column]
    title: str = ""
    note: str = ""

    @classmethod
    def of_rows(
        cls,
        headings: Sequence[tuple[str, str]],
        rows: Sequence[Sequence[str]],
        title: str,
        note: str,
    ) -> "Table":
        """Take each column's group and heading, and rows, which may stop short."""
        columns = [
            Column(heading, [row[i] if i < len(row) else "" for row in rows], i > 0, group)
            for i, (group, heading) in enumerate(headings)
        ]
        return cls(columns, title, note)

    @property
    def groups(self) -> list[tuple[str, int]]:
        """The shared headings, and how many columns each spans; nothing if there are none."""
        groups = [column.group for column in self.columns]
        return [(g, len(list(run))) for g, run in groupby(groups)] if any(groups) else []

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


class Summary(NamedTuple):
    """What is printed, and what a notebook shows."""

    title: str
    tables: Sequence[Table]
    facts: Sequence[Fact] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Chart(NamedTuple):
    """A plot that has not been drawn yet.

    Attributes:
        rows: how many labelled rows its figure must have room for, if it has such rows.
    """

    name: str
    caption: str
    draw: Callable[["Axes"], object]
    rows: int | None = None


class Paper(NamedTuple):
    """What a journal prints, beside the account of the method.

    Attributes:
        results: paragraphs.
        tables, figures: in the order of their numbers.
        supplement: further tables.
    """

    title: str
    results: Sequence[str]
    tables: Sequence[Table]
    figures: Sequence[Chart]
    supplement: Sequence[Table] = ()


class Report(NamedTuple):
    """A whole analysis.

    Attributes:
        story: paragraphs that say what was done.
        rows: the rows lost at each step.
        balance: the main table first; empty without covariates.
        seeds: what is needed, with the versions, to get the same numbers again.
        paper: makes it, which may take further fits.
        confounding: the parts on hidden confounding; none without an outcome.
    """

    summary: Summary
    story: Sequence[str]
    references: Sequence[str]
    rows: Table
    balance: Sequence[Table]
    charts: Sequence[Chart]
    seeds: Sequence[Fact]
    paper: Callable[[], Paper]
    confounding: Sequence[Summary] = ()


def printable(text: object) -> str:
    """Text from the data cannot move the cursor, recolour a terminal or reverse a line."""
    return "".join(c if _is_writing(c) else repr(c)[1:-1] for c in str(text))


def _is_writing(character: str) -> bool:
    """Python calls unprintable the spaces of French and Japanese, and the joiners of Persian."""
    return character.isprintable() or character in _JOINERS or category(character) == "Zs"
