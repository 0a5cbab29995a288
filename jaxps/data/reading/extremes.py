"""Rows whose value lies so far from a column's others that they dominate it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxps.findings import Finding

# Such rows lie this many standard deviations of the others away, and hold this share of the
# column's sum of squares. They are at most this share of the rows.
_DEVIATIONS, _SQUARES, _ROWS = 50, 0.9, 0.05
_SCREENED = 500


class Dominated(NamedTuple):
    """A column, and the positions of the rows that dominate it."""

    name: str
    values: np.ndarray
    far: np.ndarray

    def finding(self, rows: np.ndarray) -> Finding:
        """`rows` holds each row's position in the input."""
        first, rest = self.far[0], np.delete(self.values, self.far)
        who = "One row dominates" if len(self.far) == 1 else f"{len(self.far)} rows dominate"
        return Finding(
            "dominant_rows",
            f"{who} {self.name!r}: data row {rows[first] + 1} holds {self.values[first]:.10g}, "
            f"and the rest lie from {rest.min():.4g} to {rest.max():.4g}. Correct a mistake, leave "
            "a code for no answer empty, or transform the column.",
        )


def dominated(names: Iterable[str], columns: np.ndarray) -> list[Dominated]:
    """Search (k, n) columns. Of those that the same rows dominate, only the first is listed."""
    some = columns[:, :: columns.shape[1] // _SCREENED + 1]
    low, middle, high = np.quantile(some, [0.1, 0.5, 0.9], axis=1, method="nearest")
    least, most = columns.min(1), columns.max(1)
    peak = np.maximum(most - middle, middle - least)
    suspect = (peak > _DEVIATIONS / 10 * (high - low)) & ((least != 0) | (most != 1))
    found: dict[bytes, Dominated] = {}
    for i, name in enumerate(names):
        if suspect[i] and peak[i] and len(far := _far((columns[i] - middle[i]) / peak[i])):
            found.setdefault(far.tobytes(), Dominated(name, columns[i], far))
    return list(found.values())


def _far(scaled: np.ndarray) -> np.ndarray:
    """Find the dominant rows, from deviations of which the largest is 1."""
    is_far = np.abs(scaled) > 1 / 20
    far, rest = scaled[is_far], scaled[~is_far]
    few = len(far) <= max(1, _ROWS * len(scaled)) and len(rest) > 10 and np.ptp(rest) > 0
    apart = few and np.abs(far).min() > _DEVIATIONS * rest.std()
    dominant = apart and np.square(far).sum() > _SQUARES * np.square(scaled).sum()
    return np.flatnonzero(is_far & dominant)
