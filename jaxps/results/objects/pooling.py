"""The tables and the warnings of several imputed copies, as one."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import scipy

from jaxps.data.reading.frames import label, listing
from jaxps.findings import Finding
from jaxps.inference import rubin
from jaxps.inference.quantities import QUANTITIES
from jaxps.results.objects.contrasts import Contrasts
from jaxps.results.objects.interface import record_of
from jaxps.results.objects.result import Result

Copies = Sequence[Result | Contrasts]
# Every other column of `tidy` says what a row is about.
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "df"]


def combined(copies: Copies) -> tuple[pd.DataFrame, list[Finding]]:
    """Pool the rows of `tidy` that every copy has, and tell of the others."""
    tables = [one.tidy() for one in copies]
    positions = [_positions(table) for table in tables]
    counts = Counter(key for own in positions for key in own)
    shared = [key for key in positions[0] if counts[key] == len(copies)]
    tables = [
        t.iloc[[own[key] for key in shared]] for t, own in zip(tables, positions, strict=True)
    ]
    estimates, errors = (np.array([t[name] for t in tables], float) for name in NUMBERS[:2])
    ratios = _ratios(tables[0])
    errors[:, ratios] /= estimates[:, ratios]
    estimates[:, ratios] = np.log(estimates[:, ratios])
    freedom = [
        [_freedom(one, row) for _, row in t.iterrows()]
        for one, t in zip(copies, tables, strict=True)
    ]
    found = rubin.combine(estimates, errors, np.min(freedom, 0))
    found.estimate[ratios] = np.exp(found.estimate[ratios])
    found.std_error[ratios] *= found.estimate[ratios]
    table = tables[0].reset_index(drop=True).assign(**found._asdict())
    lost = [" ".join(filter(None, key[:-1])) for key in counts if counts[key] < len(copies)]
    message = f"Some copies have no estimate of {listing(lost)}, so there is no pooled one."
    return table, [Finding("not_pooled", message)] if lost else []


def _positions(table: pd.DataFrame) -> dict[tuple[str, ...], int]:
    """Key each row by its labels, and by how many rows before it have the same."""
    seen, positions = Counter[tuple[str, ...]](), {}
    for i, row in enumerate(table.drop(columns=NUMBERS, errors="ignore").itertuples(index=False)):
        key = tuple("" if pd.isna(cell) else label(cell) for cell in row)
        positions[*key, str(seen[key])] = i
        seen[key] += 1
    return positions


def _ratios(table: pd.DataFrame) -> np.ndarray:
    return table.term.str.endswith("_ratio").to_numpy(bool)


def _freedom(copy: Result | Contrasts, row: pd.Series) -> float:
    """Return the degrees of freedom of a copy's own interval for a row of its table."""
    part = copy.subgroups.get(row.get("subgroup"), copy)
    record = record_of(part[row["arm"]] if isinstance(part, Contrasts) else part)
    name = {"0": "mean0", "1": "mean1"}.get(row.term[-1], "effect")
    return float(
        record.uncertainty.degrees_of_freedom(row.term if row.term in QUANTITIES else name)
    )


def with_intervals(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Give the pooled rows their t intervals and p-values; a ratio's on the log scale."""
    ratios, df = _ratios(table), table.df.to_numpy()
    centre, error = (table[name].to_numpy(float, copy=True) for name in NUMBERS[:2])
    error[ratios] /= centre[ratios]
    centre[ratios] = np.log(centre[ratios])
    ends = centre + np.outer([-1, 1], scipy.special.stdtrit(df, (1 + level) / 2) * error)
    ends[:, ratios] = np.exp(ends[:, ratios])
    # Where the first copy has no p-value, its error is only rounding.
    statistic = np.abs(centre) / np.where((error > 0) & table.p_value.notna(), error, np.nan)
    p_value = 2 * scipy.special.stdtr(df, -statistic)
    return table.assign(conf_low=ends[0], conf_high=ends[1], p_value=p_value)


def balance(copies: Copies) -> pd.DataFrame:
    """Average each number over the copies. A pair of arms is the one that is most often worst."""
    every = pd.concat([one.balance() for one in copies])
    if every.empty:
        return every
    rules = {
        name: "mean" if values.dtype.kind == "f" else lambda pairs: pairs.mode().iloc[0]
        for name, values in every.items()
    }
    return every.groupby(level=0, sort=False).agg(rules)


def findings(copies: Copies) -> Iterator[Finding]:
    """Give each kind of warning in the words of the first copy that has it."""
    for code in dict.fromkeys(code for one in copies for code in one.warning_codes):
        own = [[f for f in one.findings if f.code == code] for one in copies]
        numbers = [number for number, some in enumerate(own, 1) if some]
        place = f"{len(numbers)} of {len(copies)} copies, as in copy {numbers[0]}"
        for finding in own[numbers[0] - 1]:
            yield finding if all(finding in some for some in own) else finding.prefixed(place)
