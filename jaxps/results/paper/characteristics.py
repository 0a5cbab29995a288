"""Table 1: the participants before and after adjustment."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxps.data.captions import level_caption
from jaxps.data.reading.frames import listing, truth
from jaxps.data.roles import is_list
from jaxps.data.variables import Names, Variable, variables
from jaxps.errors import InputError
from jaxps.render.document import INDENT, Table
from jaxps.render.numbers import decimals, fixed, largest
from jaxps.results import baseline, tables
from jaxps.results.balance import STAGES
from jaxps.results.describing import names, periods
from jaxps.results.record import Record

# Beyond this skewness, a median describes a variable better than its mean does.
_SKEWED = 1


def table(records: Sequence[Record], named: Names, medians: Names) -> Table:
    record, arms = records[0], list(tables.arm_keys(records[0]))
    copies = list(zip(*(variables(one.problem, named) for one in records), strict=True))
    chosen = _with_medians([own[0] for own in copies], medians, record)
    rows = list(_sizes(records, arms))
    for own in copies:
        found = baseline.of_variable(records, own)
        rows += _Rows(records, own, found).of(own[0].name in chosen)
    labels, step = names.arms(record.problem), names.adjustment(record)
    headings = [
        (f"{stage.title()} {step}", heading)
        for stage in STAGES
        for heading in (*(labels[arm] for arm in arms), "SMD")
    ]
    title = (
        f"Baseline characteristics by {names.treatment(record.problem)}, before and after {step}"
    )
    return Table.of_rows([("", "Characteristic"), *headings], rows, title, _note(records))


def _with_medians(shown: list[Variable], medians: Names, record: Record) -> set[str]:
    measured = {one.name: one.values for one in shown if isinstance(one.values, np.ndarray)}
    if medians is None:
        used = record.before > 0
        return {name for name, a in measured.items() if abs(pd.Series(a[used]).skew()) > _SKEWED}
    chosen = set(medians) if is_list(medians) else {medians}
    if unknown := chosen - measured.keys():
        raise InputError(
            f"medians= names {listing(sorted(map(str, unknown)))}, but the numeric variables of "
            f"the table are {listing(measured, 12) or 'none'}."
        )
    return chosen  # type: ignore[return-value]


def counted(record: Record, stage: str) -> np.ndarray:
    """Return what each row adds to a printed count. Sampling weights count no participants."""
    weights = record.before if stage == "before" else record.after
    return weights if record.problem.request.weights is None else 1.0 * (weights != 0)


def _sizes(records: Sequence[Record], arms: list[int]) -> Iterator[list[str]]:
    def row(name: str, size: Callable[[Record, str, np.ndarray], float]) -> list[str]:
        cells = [name]
        for stage in STAGES:
            for arm in arms:
                mean = np.mean([size(one, stage, one.problem.d == arm) for one in records])
                cells.append(fixed(float(mean), 0))
            cells.append("")
        return cells

    def effective(record: Record, stage: str, rows: np.ndarray) -> float:
        weights = (record.before if stage == "before" else record.after)[rows]
        return weights.sum() ** 2 / (weights**2).sum()

    def used(record: Record, stage: str, rows: np.ndarray) -> float:
        return int(np.count_nonzero((record.before if stage == "before" else record.after)[rows]))

    yield (sizes := row("Participants, n", used))
    weights = row("Sum of weights", lambda one, stage, own: counted(one, stage)[own].sum())
    yield from (
        one for one in (weights, row("Effective sample size", effective)) if one[1:] != sizes[1:]
    )


class _Rows:
    """The printed rows of one variable, from its part of `baseline()`."""

    def __init__(
        self, records: Sequence[Record], copies: Sequence[Variable], found: pd.DataFrame
    ) -> None:
        self.records, self.copies, self.found = records, copies, found
        self.arms, self.problem = list(tables.arm_keys(records[0])), records[0].problem

    def of(self, by_median: bool) -> Iterator[list[str]]:
        variable, size = self.copies[0], 2 * len(self.arms)
        parts = [self.found.iloc[i : i + size] for i in range(0, len(self.found), size)]
        name, first = variable.caption, parts[0]
        if isinstance(variable.values, pd.Categorical):
            yield [f"{name}, n (%)"]
            yield from (self._shares(INDENT + self._level(one), one) for one in parts)
        elif variable.is_date and first.level.iloc[0] is None:
            days = first[["median", "q1", "q3"]].to_numpy().astype("datetime64[D]")
            cells = ["{} [{}, {}]".format(*row) for row in days]
            yield self._row(f"{name}, median [Q1, Q3]", cells, list(first.smd))
        elif first.level.iloc[0] is not None:
            level = self._level(first)
            yield self._shares(f"{name}{'' if truth(level) else f': {level}'}, n (%)", first)
        else:
            yield self._numbers(name, first, by_median)
        if first.missing.any():
            known = self.found.groupby(np.arange(len(self.found)) % size)["count"].sum().to_numpy()
            if first.level.iloc[0] is not None and len(parts) == 1:
                known = self._totals() - first.missing.to_numpy()
            shares = first.missing.to_numpy() / (known + first.missing.to_numpy())
            yield self._row(f"{INDENT}Missing, n (%)", self._counts(pd.isna, shares), [np.nan] * 2)

    def _totals(self) -> np.ndarray:
        return np.mean(
            [
                [
                    w[one.problem.d == arm].sum()
                    for w in (one.before, one.after)
                    for arm in self.arms
                ]
                for one in self.records
            ],
            0,
        )

    def _level(self, part: pd.DataFrame) -> str:
        return level_caption(self.problem, self.copies[0].column, part.level.iloc[0])

    def _row(self, name: str, cells: list[str], smds: Sequence[float]) -> list[str]:
        half = len(self.arms)
        return [name, *cells[:half], fixed(smds[0], 3), *cells[half:], fixed(smds[-1], 3)]

    def _counts(self, holds: Callable[[object], np.ndarray], shares: Sequence[float]) -> list[str]:
        counts = [
            [
                counted(one, stage)[np.asarray(holds(own.values)) & (one.problem.d == arm)].sum()
                for stage in STAGES
                for arm in self.arms
            ]
            for one, own in zip(self.records, self.copies, strict=True)
        ]
        pairs = zip(np.mean(counts, 0), shares, strict=True)
        return [f"{fixed(n, 0)} ({fixed(100 * p, 1)})" if np.isfinite(p) else "" for n, p in pairs]

    def _shares(self, name: str, part: pd.DataFrame) -> list[str]:
        cells = self._counts(lambda values: values == part.level.iloc[0], list(part.share))
        return self._row(name, cells, list(part.smd))

    def _numbers(self, name: str, part: pd.DataFrame, by_median: bool) -> list[str]:
        columns = part[["median", "q1", "q3"] if by_median else ["mean", "sd"]].to_numpy()
        spread = largest(part.q3 - part.q1 if by_median else part.sd) or largest(columns.ravel())
        places = max(decimals(spread, 2), int(spread < 100))
        places *= not (by_median and (np.nan_to_num(columns) % 1 == 0).all())
        # A year takes no thousands separator.
        is_year = bool((np.abs(columns[:, 0] - 1950) < 150).all() and spread < 50)
        texts = [[fixed(a, places).replace("," * is_year, "") for a in row] for row in columns]
        layout, kind = ("{} [{}, {}]", "median [Q1, Q3]") if by_median else ("{} ({})", "mean (SD)")
        cells = [layout.format(*row) if all(row) else row[0] for row in texts]
        return self._row(f"{name}, {kind}", cells, list(part.smd))


def _note(records: Sequence[Record]) -> str:
    record = records[0]
    target, labels = tables.target_arms(record), names.arms(record.problem)
    unit = "pooled over the arms" if len(target) > 1 else f"of the arm “{labels[target[0]]}”"
    kind = "the largest difference between two arms" if record.has_contrasts else "the difference"
    counts = f"Counts after {names.adjustment(record)} are sums of weights, rounded. "
    if record.problem.request.weights is not None:
        counts = "Counts are unweighted; all other figures use the sampling weights. "
    elif np.isin(record.after, (0, 1)).all():
        counts = ""
    counts += periods.arms_at_baseline(record) if record.problem.periods else ""
    return (
        f"{counts}Percentages are of the participants with a known value. "
        + f"Figures are averages over {len(records)} imputed data sets. " * (len(records) > 1)
        + "Q1 and Q3, quartiles; SD, standard deviation; SMD, standardised mean difference: "
        f"{kind} over the unadjusted SD {unit}."
    )
