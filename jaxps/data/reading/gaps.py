"""Missing values in rows that are kept: which may stay, and what stands in for them."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.data.reading.frames import Column, quoted
from jaxps.errors import InputError
from jaxps.findings import Part, Remedy, joined

MISSING_LEVEL = "(missing)"


class Gaps(NamedTuple):
    """What to do about missing values.

    Attributes:
        refused: a row that cannot be kept is an error, and not dropped.
        allowed: the columns in which a row may lack a value.
        remedies: for other columns, the options that would allow it.
        outcomes: the columns of a list of outcomes.
        subgroups: those of `by`.
    """

    refused: bool
    allowed: set[str]
    remedies: dict[str, list[Remedy]]
    outcomes: Collection[str] = ()
    subgroups: Collection[str] = ()

    def advice(self, names: list[str]) -> list[Part]:
        """Name the ways to keep the rows that lack values in these columns."""
        options = dict.fromkeys(one for name in names for one in self.remedies.get(name, ()))
        shared = " A row that lacks one outcome is dropped for every outcome."
        shared *= any(name in self.outcomes for name in names)
        if any(name in self.subgroups for name in names):
            shared += " A row without a subgroup is dropped from the overall effect too, "
            shared += "unless you fill that gap with a level such as 'unknown'."
        if not options:
            return [f"{shared} To keep them, impute the values and pool the results."]
        kept = "them" if all(name in self.remedies for name in names) else "more of them"
        ways = joined(" and ", ([option] for option in options))
        start = f"{shared} To keep {kept}, use "
        return [start, *ways, ", or impute the values and pool the results."]


def filled(name: str, column: Column, gap: np.ndarray) -> Column:
    """Put the median in the gaps, or a factor's commonest level.

    It is a value that the column holds, so that any function of the column accepts it.
    """
    if gap.all():
        raise InputError(f"{name!r} is missing in every row that could be used. Leave it out.")
    if isinstance(column, pd.Categorical):
        return column.fillna(column.categories[np.bincount(column.codes[~gap]).argmax()])
    return np.where(gap, np.quantile(column[~gap], 0.5, method="lower"), column)


def with_missing_level(levels: pd.Categorical, gap: np.ndarray) -> pd.Categorical:
    names = list(dict.fromkeys([*levels.categories.tolist(), MISSING_LEVEL]))
    codes = np.where(gap, names.index(MISSING_LEVEL), levels.codes.astype(int))
    return pd.Categorical.from_codes(codes, pd.Index(names, object))


def indicator_name(column: str) -> str:
    return f"is_missing({quoted(column)})"


def marks_gaps(name: str) -> bool:
    """Tell whether a design's column is one that `missing="indicator"` added."""
    return name.startswith("is_missing(") or f"{MISSING_LEVEL}]" in name
