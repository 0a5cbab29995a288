"""The user's own names for the rows."""

import numpy as np
import pandas as pd

from jaxps.data.reading.columns import Columns
from jaxps.data.reading.frames import listing
from jaxps.errors import InputError
from jaxps.findings import Finding


def identifiers(
    name: str, columns: Columns, cluster: str | None, findings: list[Finding]
) -> np.ndarray:
    """Line the identifiers up with the input. A row that lacks one is analysed all the same."""
    read, ids = columns.frame.identifiers(name), np.full(columns.places[-1] + 1, None)
    if len(read) != len(columns.places):
        raise InputError(f"The id {name!r} has {len(read)} rows, not {len(columns.places)}.")
    ids[columns.places] = read
    used = pd.Series(ids[columns.rows], columns.rows + 1, object)
    # The rows of a cluster are known to share theirs.
    repeated = used.duplicated() & (name != cluster)
    if len(unclear := used[used.isna() | repeated]):
        found = "none" if unclear.iloc[0] is None else f"{listing([unclear.iloc[0]])} again"
        findings.append(
            Finding(
                "unclear_ids",
                f"The id {name!r} is missing or repeated in {len(unclear):,} of the rows used: "
                f"data row {unclear.index[0]} has {found}. Only row numbers tell such rows apart.",
            )
        )
    return ids
