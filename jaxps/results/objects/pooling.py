"""The tables and the warnings of several imputed copies, as one."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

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


class Pooling:
    """The rows of `tidy` that every copy has, pooled.

    Attributes:
        findings: about the rows that some copies lack.
    """

    def __init__(self, copies: Copies) -> None:
        self._copies, self._tables = copies, dict[float, pd.DataFrame]()
        tables = [one.tidy() for one in copies]
        positions = [_positions(table) for table in tables]
        counts = Counter(key for own in positions for key in own)
        shared = [key for key in positions[0] if counts[key] == len(copies)]
        self._rows = [[own[key] for key in shared] for own in positions]
        triples = zip(copies, tables, self._rows, strict=True)
        self._freedom = np.array(
            [[_freedom(one, row) for _, row in t.iloc[own].iterrows()] for one, t, own in triples]
        )
        self._tables[0.95] = self._pooled(tables, 0.95)
        lost = [" ".join(filter(None, key[:-1])) for key in counts if counts[key] < len(copies)]
        message = f"Some copies have no estimate of {listing(lost)}, so there is no pooled one."
        if len({record_of(one).problem.summary.measures[-1] for one in copies}) > 1:
            message += " Their default horizons differ: give each the same times= in Survival."
        self.findings = [Finding("not_pooled", message)] if lost else []

    def table(self, level: float) -> pd.DataFrame:
        if level not in self._tables:
            self._tables[level] = self._pooled([one.tidy(level) for one in self._copies], level)
        return self._tables[level].copy()

    def _pooled(self, tables: list[pd.DataFrame], level: float) -> pd.DataFrame:
        tables = [table.iloc[own] for table, own in zip(tables, self._rows, strict=True)]
        ratios, terms = tables[0].term.str.endswith("_ratio").to_numpy(bool), tables[0].term
        centres, errors, lows, highs, p_values = np.array(
            [[table[name] for table in tables] for name in NUMBERS[:-1]], float
        )
        with np.errstate(all="ignore"):
            errors[:, ratios] /= centres[:, ratios]
            for values in (centres, lows, highs):
                values[:, ratios] = np.log(values[:, ratios])
            found = rubin.combine(centres, errors, self._freedom.min(0))
            low, high, p_value = rubin.limits(
                rubin.Copies(centres, errors, lows, highs, p_values, self._freedom), level
            )
        # The copies' intervals of a risk keep within 0 and 1, and so should this one.
        own = terms.str.endswith(("0", "1")).to_numpy(bool) & (lows >= 0).all(0)
        own &= (record_of(self._copies[0]).problem.binary | terms.str.startswith("risk")).to_numpy(
            bool
        )
        low, high = (
            np.where(own, low.clip(0), low),
            np.where(own & (highs <= 1).all(0), high.clip(None, 1), high),
        )
        for values in (found.estimate, low, high):
            values[ratios] = np.exp(values[ratios])
        found.std_error[ratios] *= found.estimate[ratios]
        table = tables[0].reset_index(drop=True)
        return table.assign(**found._asdict(), conf_low=low, conf_high=high, p_value=p_value)


def _positions(table: pd.DataFrame) -> dict[tuple[str, ...], int]:
    """Key each row by its labels, and by how many rows before it have the same."""
    seen, positions = Counter[tuple[str, ...]](), {}
    for i, row in enumerate(table.drop(columns=NUMBERS, errors="ignore").itertuples(index=False)):
        key = tuple("" if pd.isna(cell) else label(cell) for cell in row)
        positions[*key, str(seen[key])] = i
        seen[key] += 1
    return positions


def _freedom(copy: Result | Contrasts, row: pd.Series) -> float:
    """Return the degrees of freedom of a copy's own interval for a row of its table."""
    part = copy.subgroups.get(row.get("subgroup"), copy)
    record = record_of(part[row["arm"]] if isinstance(part, Contrasts) else part)
    name = {"0": "mean0", "1": "mean1"}.get(row.term[-1], "effect")
    return float(
        record.uncertainty.degrees_of_freedom(row.term if row.term in QUANTITIES else name)
    )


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
