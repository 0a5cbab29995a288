"""The rows of each person in the order of their periods, with any fault in them named."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxps.data.reading.columns import Columns, require
from jaxps.data.reading.frames import as_numbers, listing, quoted
from jaxps.errors import InputError


@dataclass(frozen=True)
class Order:
    """Where each row stands in its person's history. The arrays are in the order of the data.

    Attributes:
        person: numbered in the order of the identifiers, `ids`.
        period: counted from the first, which the data call `origin`.
        rows: all rows' positions, by person and then by period.
        places: the position of each in the input.
    """

    person: np.ndarray
    period: np.ndarray
    rows: np.ndarray
    ids: pd.Index | np.ndarray
    origin: int
    places: np.ndarray

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.bincount(self.person)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each person begins in `rows`."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def is_last(self) -> np.ndarray:
        return self.period == self.lengths[self.person] - 1

    def earlier(self, steps: int) -> np.ndarray:
        """Return the row so many periods before each, or else the person's first."""
        return self.rows[self.starts[self.person] + np.maximum(self.period - steps, 0)]

    def who(self, row: int | np.integer) -> str:
        return f"person {listing([self.ids[self.person[row]]])}"

    def refuse(self, faulty: np.ndarray, fault: str, advice: str) -> None:
        """Raise an error for the first of some rows. `fault` may hold {who} and {period}."""
        if not faulty.any():
            return
        row = self.rows[faulty[self.rows].argmax()]
        others = len(np.unique(self.person[faulty])) - 1
        period = f"period {self.origin + self.period[row]} (data row {self.places[row] + 1})"
        text = fault.replace("{who}", self.who(row)).replace("{period}", period)
        more = f" The same holds for {others:,} more." if others else ""
        raise InputError(f"{text[0].upper()}{text[1:]}.{more} {advice}")

    def history_numbers(self, treated: np.ndarray) -> np.ndarray:
        """Number the rows so that those alike in their period and all treatments so far agree."""
        # Sums of random 64-bit numbers, which wrap around, tell the histories apart.
        keys = np.random.default_rng(0).integers(2**63, size=(self.lengths.max(), 2), dtype="u8")
        steps = keys[self.period, 1 * treated][self.rows]
        sums = np.cumsum(steps)
        numbers = np.empty_like(self.person)
        sums -= np.repeat((sums - steps)[self.starts], self.lengths)
        numbers[self.rows] = pd.factorize(sums)[0]
        return numbers


def is_function_of(values: np.ndarray, numbers: np.ndarray) -> bool:
    """Tell whether rows with the same number have the same value."""
    seen = np.empty(numbers.max() + 1)
    # Most columns show within a few rows that they are not.
    for some in (slice(2000), slice(None)):
        seen[numbers[some]] = values[some]
        if not np.allclose(seen[numbers[some]], values[some], 1e-12, 1e-12 * np.ptp(values[some])):
            return False
    return True


def order_of(columns: Columns, id: str, period: str) -> Order:
    """Sort the rows, and refuse a repeated period, a gap, and a late start."""
    for name in (id, period):
        if name in columns.gaps:
            row = columns.rows[columns.gaps[name].argmax()]
            raise InputError(f"{name!r} is blank in data row {row + 1}. Every row needs it.")
    if period in columns.frame.dates:
        raise InputError(
            f"The period {period!r} holds dates. Number each person's periods 0, 1, 2, ... instead."
        )
    numbers = as_numbers("period", period, columns.values[period], columns.rows)
    whole, small = numbers == numbers.round(), abs(numbers) < 2**31
    require(whole, numbers, columns.rows, f"The period {period!r} must hold whole numbers")
    require(small, numbers, columns.rows, f"The period {period!r} must lie within 2 billion of 0")
    person, ids = pd.factorize(columns.values[id], sort=True)
    origin, counted = int(numbers.min()), (numbers - numbers.min()).astype(np.int64)
    rows = np.argsort(person * (counted.max() + 1) + counted, kind="stable")
    order = Order(person.astype(np.int32), counted, rows, np.asarray(ids), origin, columns.rows)
    steps = np.empty_like(counted)
    steps[rows] = np.diff(counted[rows], prepend=0)
    first = np.zeros(len(rows), bool)
    first[rows[order.starts]] = True
    order.refuse(
        ~first & (steps == 0),
        "{who} has more than one row for {period}",
        "Keep one row for each person and period. Imputed copies are analysed apart, and pooled.",
    )
    common = np.gcd.reduce(steps[~first], initial=0)
    order.refuse(
        ~first & (steps > 1),
        "{who} has a gap just before {period}",
        f"Periods count by one, so divide {quoted(period)} by {common}."
        if common > 1
        else "Add the missing periods, or end that person's rows before the gap, as a loss.",
    )
    order.refuse(
        first & (counted > 0),
        f"{{who}} starts in {{period}}, and others in period {origin}",
        "All start at time zero. Add the missing periods or, if these are calendar periods, "
        "subtract each person's first.",
    )
    return order
