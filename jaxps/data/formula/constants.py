"""The constant in a formula that a column is compared with, as the column holds it."""

import enum
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxps.data.reading import dates, labels
from jaxps.data.reading.columns import Columns
from jaxps.data.reading.frames import label, listing
from jaxps.errors import suggest
from jaxps.findings import Finding

_MOST_CODES = 20


class Need(enum.Enum):
    """What a constant must be: a level of the column, perhaps one, or a bound on its values."""

    LEVEL = enum.auto()
    LISTED = enum.auto()
    BOUND = enum.auto()


def as_held(columns: Columns, name: str, value: str | float, need: Need) -> Any:
    """Return what the value stands for, or raise ValueError if the column can never hold it."""
    column, words = columns.values[name], columns.words(name)
    if isinstance(column, pd.Categorical):
        return _level(columns, name, value, need)
    is_date = name in columns.frame.dates
    number = dates.day_number(value) if is_date and isinstance(value, str) else labels.number(value)
    if not words and not (isinstance(value, str) and np.isnan(number)):
        return number if isinstance(value, str) else value
    if not words:
        held = "dates, written like '2020-12-31'" if is_date else "numbers"
        raise ValueError(f"{name} holds {held}, and never {value!r}")
    codes = labels.codes_in(column)
    # Any number may bound the codes, or be a value of a measurement that has a label or two.
    is_open = need is Need.BOUND or not all(code in words for code in codes)
    own = [number] if is_open and not np.isnan(number) else []
    codes = [code for code in codes if code in words]
    declared = [code for code in words if not isinstance(code, str)]
    for candidates in (list(dict.fromkeys([*codes, *own])), declared):
        if (found := labels.meaning(value, name, candidates, words)) is not None:
            return found
    if isinstance(value, bool) or (need is Need.LISTED and not isinstance(value, str)):
        return value
    raise ValueError(
        f"{name} holds numbers labelled {labels.described(declared, words)}, and never {value!r}"
    )


def absent_code(columns: Columns, name: str, value: object) -> Iterator[Finding]:
    """Doubt a number that is none of a column's few whole numbers, which are likely to be codes."""
    column = columns.values[name]
    if isinstance(column, pd.Categorical) or columns.words(name) or name in columns.frame.dates:
        return
    codes = pd.unique(column)
    if len(codes) <= _MOST_CODES and not (codes % 1).any() and value not in codes:
        yield Finding(
            "absent_level",
            f"{name!r} is compared with {label(value)}, but the rows used hold only "
            f"{listing(sorted(codes.tolist()), _MOST_CODES)}.",
        )


def _level(columns: Columns, name: str, value: str | float, need: Need) -> Any:
    levels, words = columns.levels[name], columns.words(name)
    if value in levels and not words:
        return value
    if (found := labels.meaning(value, name, levels, words)) is not None:
        return found
    is_text = isinstance(levels[0], str)
    same_type = is_text == isinstance(value, str)
    if (need is Need.LISTED and same_type) or (need is Need.BOUND and not is_text):
        return value
    held = f"{'text' if is_text else 'levels'}, such as {labels.described(levels[:5], words)}"
    raise ValueError(f"{name} holds {held}, and never {value!r}.{suggest(value, levels)}")
