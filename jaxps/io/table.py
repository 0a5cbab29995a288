"""A file whose columns are known by name, and read only when they are asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

MAX_FILE_COLUMNS = 100_000


class Text(NamedTuple):
    """Plain text, held as categories to save memory. Nobody declared it a factor."""

    cells: pd.Categorical


Values: TypeAlias = np.ndarray | pd.Series | Text


@dataclass(frozen=True)
class Table:
    """What every format gives.

    Attributes:
        names: "" for a column that has none, such as row names.
        read: takes the positions of some columns, and the positions of those among them that serve
            as labels, whose spelling counts. It looks at no other column's values.
        value_labels: for each column, the words that a statistics package attached to its codes.
        places: after a `read`, each row's position under the names, from 0, with the blank rows
            and others that were skipped counted; None if no row can be skipped.
        spelled: reads one column as it is written, for a format that has no types.
        variable_labels: the words that describe a column, for those that have any.
        hold: takes the positions of all the columns that will be read, if their order may change.
    """

    names: list[str]
    read: Callable[[list[int], set[int]], Mapping[int, Values]]
    value_labels: Mapping[str, Mapping[object, str]] = field(default_factory=dict)
    places: Callable[[], np.ndarray | None] = lambda: None
    spelled: Callable[[int], Text] | None = None
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    hold: Callable[[list[int]], object] = lambda positions: None
