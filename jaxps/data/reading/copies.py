"""A file that stacks imputed copies of the data, as one table for each."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxps.data.reading.frames import Frame, label
from jaxps.data.reading.labels import non_answers
from jaxps.data.reading.sources import as_table
from jaxps.errors import InputError
from jaxps.io.table import Table, Text, Values

_MOST_COPIES = 1000


class Stack:
    """The copies that a column tells apart. Each column is read once for them all.

    Attributes:
        rows: by each copy's label, the positions of its rows among those that are read.
    """

    def __init__(self, data: object, name: str) -> None:
        self._table, self._name = as_table(data), name
        self._read: dict[tuple[int, bool], Values] = {}
        frame = Frame(self._table)
        codes, labels = pd.factorize(frame.read([name], [name])[name], sort=True)
        self._places = frame.places(len(codes))
        if (codes < 0).any():
            row = self._places[codes.argmin()] + 1
            raise InputError(f"{name!r} must name every row's copy, but data row {row} is empty.")
        if not 2 <= len(labels) <= _MOST_COPIES:
            raise InputError(
                f"{name!r} must tell 2 to {_MOST_COPIES:,} copies apart, not {len(labels):,}."
            )
        names = map(label, labels.tolist())
        self.rows = {one: np.flatnonzero(codes == i) for i, one in enumerate(names)}

    def copy(self, name: str) -> Table:
        """Return one copy. Messages still count rows as the whole file does."""
        table, rows = self._table, self.rows[name]

        def read(positions: list[int], labels: set[int]) -> Mapping[int, Values]:
            if new := [i for i in positions if (i, i in labels) not in self._read]:
                found = table.read(new, labels & set(new))
                self._read |= {(i, i in labels): found[i] for i in new}
            return {i: _taken(self._read[i, i in labels], rows) for i in positions}

        # Without its name, the column is no part of a formula's dot.
        names = ["" if one == self._name else one for one in table.names]
        return replace(
            table, names=names, read=read, places=lambda: self._places[rows], spelled=None
        )

    def gaps(self, name: str) -> int:
        """Count a copy's missing values, in the columns that have been read for any copy."""
        count = 0
        for (position, _), values in self._read.items():
            own = _taken(values, self.rows[name])
            count += int(pd.isna(own.cells if isinstance(own, Text) else own).sum())
            words = self._table.value_labels.get(self._table.names[position])
            if words and not isinstance(own, Text) and own.dtype.kind in "iuf":
                codes = np.asarray(own, float)
                count += int(np.isin(codes, np.array(non_answers(codes, words, ()))).sum())
        return count


def _taken(values: Values, rows: np.ndarray) -> Values:
    if isinstance(values, Text):
        return Text(values.cells[rows].remove_unused_categories())
    return values.iloc[rows] if isinstance(values, pd.Series) else values[rows]
