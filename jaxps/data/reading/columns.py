"""The complete rows of the columns in use, and what is doubtful about their values."""

import enum
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxps.data.reading import frames
from jaxps.data.reading.frames import Column, Frame, listing, quoted
from jaxps.data.reading.gaps import Gaps, filled
from jaxps.data.reading.labels import Words, described, non_answers
from jaxps.errors import InputError
from jaxps.findings import Finding


class Use(enum.Flag):
    """How a column is used: as a term, as an amount, in a calculation, or to tell rows apart."""

    TERM = enum.auto()
    AMOUNT = enum.auto()
    VALUE = enum.auto()
    LABEL = enum.auto()


def merged(*uses: Mapping[str, Use]) -> dict[str, Use]:
    total: dict[str, Use] = {}
    for some in uses:
        for name, use in some.items():
            total[name] = use | total.get(name, use)
    return total


@dataclass(frozen=True)
class Columns:
    """The complete rows.

    Attributes:
        kept: their positions among the rows that were read.
        places: the position in the input of each row that was read.
        levels: of each factor, with those that no complete row has.
        gaps: for each column that may and does lack values, the mask of those, which are filled in.
        read: the columns before any row was dropped.
    """

    frame: Frame
    values: dict[str, Column]
    kept: np.ndarray
    places: np.ndarray
    levels: dict[str, list[object]]
    gaps: dict[str, np.ndarray] = field(default_factory=dict)
    read: dict[str, Column] = field(default_factory=dict)

    @cached_property
    def rows(self) -> np.ndarray:
        """Each row's position in the input."""
        return self.places[self.kept]

    def words(self, name: str) -> Words:
        return self.frame.value_labels.get(name, {})

    def labels(self, name: str) -> Column:
        """The values, but with a date as its text."""
        if name not in self.frame.dates:
            return self.values[name]
        return frames.date_labels(self.frame.dates[name])[self.kept].remove_unused_categories()

    def lacking(self, names: Collection[str]) -> np.ndarray | None:
        """The mask of the rows with a gap in any of these columns; None if there are none."""
        masks = [self.gaps[name] for name in names if name in self.gaps]
        return np.any(masks, 0) if masks else None

    def were_missing(self, names: Collection[str]) -> np.ndarray:
        """The mask of the rows that were read with a gap in any of these columns."""
        return np.any(
            [np.zeros(len(self.places), bool), *(pd.isna(self.read[n]) for n in names)], 0
        )

    def as_read(self, names: Collection[str], mask: np.ndarray) -> "Columns":
        values = {name: self.read[name][mask] for name in names}
        return replace(self, values=values, kept=np.flatnonzero(mask), gaps={})

    def unfilled(self) -> "Columns":
        """Return the columns with the filled-in values missing again."""
        opened = {n: pd.Series(self.values[n]).mask(gap).values for n, gap in self.gaps.items()}
        return replace(self, values=self.values | opened, gaps={})

    def observed(self, names: Collection[str]) -> tuple["Columns", np.ndarray]:
        """Return the rows that have all these columns, and each row's position among them.

        A row with a gap gets the position of one that holds the value which fills it.
        """
        gap, name = self.lacking(names), next(name for name in names if name in self.gaps)
        assert gap is not None
        if gap.all():
            raise InputError(f"No row has a value in each of {listing(list(names))}.")
        values = {one: self.values[one][~gap] for one in names}
        stand_in = np.argmax(values[name] == self.values[name][self.gaps[name].argmax()])
        positions = np.where(gap, stand_in, np.cumsum(~gap) - 1)
        return replace(self, values=values, kept=self.kept[~gap], gaps={}), positions


def complete_rows(
    frame: Frame,
    uses: dict[str, Use],
    answered: Mapping[str, Collection[object]],
    missing: Gaps,
    findings: list[Finding],
) -> Columns:
    """Read the columns, and drop the rows that lack a value which they need.

    Args:
        answered: the columns in which a code labelled as no answer is missing, each with the
            values that the user named, which are not.
    """
    as_labels = [name for name, use in uses.items() if use == Use.LABEL]
    compared = [name for name, use in uses.items() if use & (Use.VALUE | Use.LABEL)]
    columns = frame.read(uses, as_labels, compared)
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"The columns must have one length, not {lengths}.")
    count = next(iter(lengths.values()))
    if not count:
        raise InputError("The data have no rows.")
    unanswered = list(_blank_non_answers(frame, columns, uses, answered, missing.allowed))
    findings += unanswered
    levels = {n: c.categories.tolist() for n, c in columns.items() if isinstance(c, pd.Categorical)}
    gaps = {name: gap for name, column in columns.items() if (gap := pd.isna(column)).any()}
    allowed = {name: gaps.pop(name) for name in list(gaps) if name in missing.allowed}
    rows, read = np.arange(count), dict(columns)
    if gaps:
        rows = np.flatnonzero(~np.any(list(gaps.values()), 0))
        by_column = ", ".join(f"{name}: {gap.sum()}" for name, gap in gaps.items())
        found = f"{count - len(rows)} of {count} rows have missing values ({by_column})"
        if missing.refused or not len(rows):
            remedy = f"{found}. Fill them in, or leave those rows or columns out."
            raise InputError(" ".join([remedy, *(one.message for one in unanswered)]))
        advice = missing.advice(list(gaps))
        findings.append(Finding("missing_values", f"{found} and were dropped.", *advice))
        columns = {name: column[rows] for name, column in columns.items()}
    allowed = {name: gap[rows] for name, gap in allowed.items() if gap[rows].any()}
    columns |= {name: filled(name, columns[name], gap) for name, gap in allowed.items()}
    complete = Columns(frame, columns, rows, frame.places(count), levels, allowed, read)
    for name, column in columns.items():
        if isinstance(column, pd.Categorical):
            columns[name] = column.remove_unused_categories()
        else:
            finite(name, column, complete.rows)
        if Use.TERM in uses[name] and name in frame.text:
            frames.refuse_numbers_as_text(name, columns[name], complete.rows)
    return complete


def _blank_non_answers(
    frame: Frame,
    columns: dict[str, Column],
    uses: dict[str, Use],
    answered: Mapping[str, Collection[object]],
    kept: Collection[str],
) -> Iterator[Finding]:
    for name, named in answered.items():
        column, words = columns[name], frame.value_labels.get(name, {})
        if isinstance(column, np.ndarray) and (codes := non_answers(column, words, named)):
            columns[name] = np.where(np.isin(column, np.array(codes)), np.nan, column)
            test = f"{quoted(name)} == {codes[0]}"
            keeping = f"If it is a real value, write ifelse({test}, {codes[0]}, {quoted(name)})."
            if Use.TERM in uses[name] and name not in kept:
                keeping = f"To keep such rows, add I({test}) to every formula that has the column."
            elif not uses[name] & (Use.VALUE | Use.AMOUNT):
                keeping = ""
            yield Finding(
                "labelled_missing",
                f"In {name!r}, {described(codes, words)} {'count' if codes[1:] else 'counts'} as "
                f"missing. {keeping}".strip(),
            )


def require(holds: np.ndarray, values: np.ndarray, rows: np.ndarray, rule: str) -> None:
    if not holds.all():
        first = holds.argmin()
        raise InputError(f"{rule}, but data row {rows[first] + 1} holds {values[first]:g}.")


def finite(name: str, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    require(np.isfinite(values), values, rows, f"{name!r} must have no infinite values")
    return values


def doubts(name: str, use: Use, columns: Columns) -> Iterator[Finding]:
    """What suggests that the values do not mean what they are taken for."""
    column = columns.values[name]
    if isinstance(column, pd.Categorical):
        yield from _twin_levels(name, column.categories.tolist())
        return
    if use == Use.LABEL and frames.has_long_numbers(column):
        yield Finding(
            "inexact_labels",
            f"{name!r} is stored as floating-point numbers that are too long to be exact, so "
            "different labels may have merged. Store it as integers or text.",
        )
    if Use.TERM in use and (labels := columns.words(name)):
        codes = np.unique(column).tolist()
        words = [labels[code] for code in codes if code in labels]
        # A measurement may have a label or two, such as "90 or older".
        if len(codes) > 2 and 2 * len(words) >= len(codes):
            yield Finding(
                "codes_as_slope",
                f"{name!r} holds labelled codes ({listing(words, 3)}) and enters as one slope. "
                f"Write C({quoted(name)}) for a factor, or I({quoted(name)}) to keep the slope.",
            )


def _twin_levels(name: str, levels: list[object]) -> Iterator[Finding]:
    groups: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            folded = "".join(unicodedata.normalize("NFKC", level).casefold().split())
            groups.setdefault(folded.removesuffix(".").removesuffix("。"), []).append(level)
    twins = [" and ".join(map(repr, group[:3])) for group in groups.values() if len(group) > 1]
    if twins:
        yield Finding(
            "similar_levels",
            f"{name!r} has levels that differ only in case, spaces, a final stop or width: "
            f"{'; '.join(twins[:3])}{'; ...' if len(twins) > 3 else ''}. They count as different; "
            "recode them if they are the same.",
        )
