"""A survey's design: its domain, its strata and its replicate weights."""

import contextlib
import fnmatch
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.backends.padding import pad_rows, rows_with_room
from jaxps.data.formula import parsing
from jaxps.data.formula.around_gaps import around_gaps
from jaxps.data.formula.evaluation import evaluate
from jaxps.data.reading import frames
from jaxps.data.reading.columns import Columns, Use, complete_rows, require
from jaxps.data.reading.frames import Frame, listing
from jaxps.data.reading.gaps import Gaps
from jaxps.errors import InputError
from jaxps.estimators.validation import lone_strata
from jaxps.findings import Finding
from jaxps.inference.replicates import Replicates, scales_of
from jaxps.kernels.arrays import as_array
from jaxps.kernels.sampling.strata import Strata, nested

# The replicates' directions that are this much shorter than the longest are rounding.
_RANK_TOLERANCE = 1e-5
# The delete-one jackknife raises no weight by this factor, unless it has very few replicates.
_DOUBLED, _FEW_REPLICATES = 1.45, 8


class ReplicateWeights(NamedTuple):
    """The replicates' factors of the sampling weights, with their scales.

    Attributes:
        padded: the (replicates, n) factors, and zeros up to a capacity.
        df: the degrees of freedom, if they were given.
        cluster: a number that the rows share which rise and fall in the same replicates.
    """

    padded: np.ndarray
    scales: np.ndarray
    df: float | None
    cluster: np.ndarray

    def counts(self, size: int) -> np.ndarray:
        """Return the factors, padded to this size."""
        if size == self.padded.shape[1]:
            return self.padded
        return np.asarray(pad_rows(self.padded[:, : len(self.cluster)], size))

    def degrees_of_freedom(self, rows: np.ndarray | None) -> float:
        """Return those given, or else one less than the rank in a subgroup or in all the rows."""
        if self.df is not None:
            return self.df
        own = self.padded if rows is None else self.padded[:, np.flatnonzero(rows)]
        lengths = np.linalg.eigvalsh(own @ own.T)
        return max(np.count_nonzero(lengths > _RANK_TOLERANCE**2 * lengths[-1]) - 1.0, 1.0)


def domain(frame: Frame, text: object, findings: list[Finding]) -> tuple[np.ndarray, int]:
    """Return the positions, among the rows that are read, of those that meet the condition.

    With them comes the number of all the rows.
    """
    if not isinstance(text, str) or not text.strip():
        raise InputError(
            f"subset must be a condition in text, such as 'age >= 65', or the name of a column of "
            f"yes and no, not {type(text).__name__}."
        )
    factor = parsing.response(text.strip(), set(frame.names), findings)
    named = {name: [v for n, v in factor.named_values if n == name] for name in factor.uses}
    factor = around_gaps(factor, frame, named, findings)
    uses = {name: use if factor.code else Use.VALUE for name, use in factor.uses.items()}
    answered = {name: values for name, values in named.items() if name in uses}
    columns = complete_rows(frame, uses, answered, Gaps(False, set(), {}), [])
    value = (
        columns.values[factor.label] if factor.code is None else evaluate(factor, columns, findings)
    )
    value = getattr(value, "__wrapped__", value)
    if getattr(value, "shape", None) != columns.rows.shape:
        raise InputError(f"The subset {text!r} must say yes or no for every row.")
    read = Frame({text: value}).read([text], [])[text]
    inside = frames.as_numbers("subset", text, read, columns.rows)
    require(np.isin(inside, (0, 1)), inside, columns.rows, f"The subset {text!r} must be yes or no")
    if not inside.any():
        raise InputError(f"No row is in the subset {text!r}.")
    if unknown := len(columns.places) - len(columns.kept):
        message = f"The subset {text!r} is not known in {unknown:,} rows, which were left out."
        findings.append(Finding("missing_values", message))
    return columns.kept[inside == 1], len(columns.places)


def strata_of(
    frame: Frame, name: str, cluster: str | None, rows: np.ndarray
) -> tuple[np.ndarray, Strata, tuple[int, int]]:
    """Return some rows' clusters and strata, and how many of each the whole survey has."""
    names = [name, *filter(None, [cluster])]
    labels = frame.read(names, names, names)
    stratum, levels = pd.factorize(labels[name], sort=True)
    unit = (
        np.arange(len(stratum)) if cluster is None else pd.factorize(labels[cluster], sort=True)[0]
    )
    known = np.flatnonzero((stratum >= 0) & (unit >= 0))
    numbers, sizes = map(np.asarray, nested(as_array(stratum[known]), as_array(unit[known])))
    own, stratum = np.searchsorted(frame.places(len(unit))[known], rows), stratum[known]
    # A stratum without rows adds nothing to any variance.
    if (lone := np.unique(stratum[own][sizes[own] == 1])).size:
        raise InputError(lone_strata(list(map(frames.plain, levels[lone].tolist())), repr(name)))
    clusters, strata = (np.unique(a[own], return_inverse=True)[1] for a in (numbers, stratum))
    totals = int(numbers.max()) + 1, len(np.unique(stratum))
    return clusters, Strata(as_array(strata.astype(np.int32)), as_array(sizes[own])), totals


def replicate_columns(options: Replicates, names: Sequence[str], weights: str | None) -> list[str]:
    if weights is None:
        raise InputError("Replicate weights need the full sample's too. Name them with weights=.")
    if not isinstance(pattern := options.columns, str):
        if weights in pattern:
            raise InputError(f"{weights!r} is the full sample's weight, and so no replicate.")
        return list(pattern)
    forms = [fnmatch.translate(pattern)]
    forms += [] if pattern[-1:].isdigit() else [re.escape(pattern) + r"_?\d+"]
    with contextlib.suppress(re.error):  # It may still be a wildcard.
        forms.append(re.compile(pattern + ".*" * pattern.startswith("^")).pattern)
    found = [n for n in names if n != weights and any(re.fullmatch(form, n) for form in forms)]
    if len(found) < 2:
        raise InputError(
            f"The pattern {pattern!r} finds {listing(found) or 'no column'}, but replicate weights "
            f"are two or more columns. The columns are {listing(names, 12)}."
        )
    return found


def replicate_weights(
    options: Replicates, names: list[str], columns: Columns, weights: np.ndarray
) -> ReplicateWeights:
    """Read the replicates of the rows that are kept, whose sampling weights are as in the data."""
    frame, kept = columns.frame, columns.kept
    padded, scales = rows_with_room(len(names), len(kept)), scales_of(options, len(names))
    table, rows = padded[:, : len(kept)], columns.rows
    for row, (name, column) in zip(table, frame.read(names, []).items(), strict=True):
        own = column if len(column) == len(kept) else column[kept]
        if (gap := pd.isna(own)).any():
            raise InputError(
                f"The replicate weight {name!r} is missing in data row {rows[gap.argmax()] + 1}. "
                "Write 0 for a row that a replicate leaves out."
            )
        row[:] = frames.as_numbers("replicate weight", name, own, rows)
        rule = f"The replicate weights {name!r} must be finite and not negative"
        require((row >= 0) & (row < np.inf), row, rows, rule)
    if (unweighted := weights == 0).any():
        rule = "A row whose sampling weight is 0 must have no replicate weights either"
        largest = table[:, unweighted].max(0)
        require(largest == 0, largest, rows[unweighted], rule)
    means = table.mean(0)
    _refuse_factors(means[~unweighted], weights[~unweighted])
    # The full sample's weights may have been rescaled, and the replicates not.
    unit = means.sum() / weights.sum()
    table /= np.where(unweighted, 1, weights) * (1 if 0.8 < unit < 1.25 else unit)
    many = options.scale == "jackknife" and len(names) > _FEW_REPLICATES
    if many and np.median(table.max(0)) > _DOUBLED:
        raise InputError(
            "scale='jackknife' is for replicates that each delete one of all the clusters, but "
            "these delete within strata. Give each its scale=, (m − 1)/m in a stratum of m "
            "clusters; with one replicate for each stratum of two, it is 'paired_jackknife'."
        )
    return ReplicateWeights(padded, scales, options.df, _clusters_in(table))


def _clusters_in(factors: np.ndarray) -> np.ndarray:
    """Recover the clusters from each row's large changes, since calibration adds small ones."""
    reach = np.clip(np.maximum(factors.max(0) - 1, 1 - factors.min(0)), 1e-6, 1) / 2
    low, high, pattern = 1 - reach, 1 + reach, np.zeros(factors.shape[1], np.uint64)
    for own in factors:
        # A hash of the digits in base 3, which may wrap around.
        pattern *= np.uint64(3)
        pattern += (own > low).view(np.uint8) + (own > high).view(np.uint8)
    return pd.factorize(pattern)[0]


def _refuse_factors(means: np.ndarray, weights: np.ndarray) -> None:
    """Over the replicates, a row's weights average to about its own, and factors to about 1."""
    if not means.any():
        raise InputError("The replicate weights are zero in every row used.")
    as_factors, as_weights = (a.std() / a.mean() for a in (means, means / weights))
    if as_weights > 2 * as_factors + 1e-6:
        raise InputError(
            "The replicate weights do not follow the sampling weights, and look like factors. "
            "Multiply each column by the sampling weights."
        )
