"""A file that stacks imputed copies of the data, as one table for each."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxps.data.reading.frames import Frame, label
from jaxps.data.reading.labels import non_answers
from jaxps.data.reading.sources import as_table, taken
from jaxps.errors import InputError
from jaxps.findings import Finding
from jaxps.io.table import Table, Text, Values

_MOST_COPIES = 1000
# What mice, Stata, SPSS and SAS call the column of the copies. Their copy 0 is not imputed.
_STANDARD_NAMES = {".imp", "_mi_m", "_mj", "imputation_", "_imputation_"}
_USUAL_NAMES = {
    "imp",
    "imputation",
    "imputation_number",
    "impnum",
    "x_imp",
    "x.imp",
    "mi_m",
    "_imp",
}


def is_standard(name: str) -> bool:
    return name.casefold() in _STANDARD_NAMES


def copy_columns(frame: Frame) -> list[str]:
    """List the columns whose names suggest that they number imputed copies."""
    return [n for n in dict.fromkeys(frame.names) if is_standard(n) or n.casefold() in _USUAL_NAMES]


def unpooled(frame: Frame, used: Collection[str]) -> Iterator[Finding]:
    """Tell if the rows are stacked copies, and the analysis takes no account of that."""
    for name in copy_columns(frame):
        with contextlib.suppress(InputError):
            sizes = pd.Series(frame.read([name], [name])[name]).value_counts().sort_index()
            sizes = sizes[sizes > 0]
            # A flag for an imputed value has such a name too, but seldom equal groups.
            if name not in used and len(sizes) > 1 and (is_standard(name) or sizes.nunique() == 1):
                yield Finding(
                    "stacked_imputations",
                    f"{name!r} seems to number {len(sizes):,} imputed copies of the data. Analysed "
                    "as one sample, they give errors that are far too small. Analyse each copy and "
                    f"pool the results, as --imputation {name} does on the command line.",
                )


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
            return {i: taken(self._read[i, i in labels], rows) for i in positions}

        # Without its name, the column is no part of a formula's dot.
        names = ["" if one == self._name else one for one in table.names]
        return replace(
            table, names=names, read=read, places=lambda: self._places[rows], spelled=None
        )

    def incomplete(self, name: str) -> np.ndarray:
        """Count the missing values in each row of a copy, over all the file's columns."""
        copy, counts = self.copy(name), np.zeros(len(self.rows[name]), int)
        named = [position for position, column in enumerate(copy.names) if column]
        for position, own in copy.read(named, set()).items():
            counts += np.asarray(pd.isna(own.cells if isinstance(own, Text) else own))
            words = copy.value_labels.get(copy.names[position])
            if words and not isinstance(own, Text) and own.dtype.kind in "iuf":
                codes = np.asarray(own, float)
                counts += np.isin(codes, np.array(non_answers(codes, words, ())))
        return counts
