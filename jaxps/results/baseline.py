"""A paper's first table: each variable in each arm, before and after adjustment."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxps.data.reading.frames import plain
from jaxps.data.variables import Names, Variable, variables
from jaxps.kernels.arrays import as_array
from jaxps.kernels.outcomes.quantiles import sorted_quantiles
from jaxps.results import tables
from jaxps.results.balance import STAGES, is_binary, moments, unit
from jaxps.results.record import Record

_KEYS = ["variable", "level", "arm", "stage"]
_NUMBERS = ["count", "share", "mean", "sd", "median", "q1", "q3", "smd", "missing"]
_QUARTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}


def table(records: Sequence[Record], names: Names) -> pd.DataFrame:
    """Average the table over the copies of one analysis."""
    copies = [variables(record.problem, names) for record in records]
    parts = [of_variable(records, own) for own in zip(*copies, strict=True)]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_KEYS + _NUMBERS)


def of_variable(records: Sequence[Record], copies: Sequence[Variable]) -> pd.DataFrame:
    levels, found = _levels(copies), []
    for record, variable in zip(records, copies, strict=True):
        with np.errstate(all="ignore"):
            rows = [row for level in levels for row in _rows(record, variable, level)]
        found.append(pd.DataFrame(rows, columns=_KEYS + _NUMBERS, dtype=object))
    means = np.mean([one[_NUMBERS].to_numpy(float) for one in found], 0)
    return found[0][_KEYS].assign(**dict(zip(_NUMBERS, means.T, strict=True)))


def _levels(copies: Sequence[Variable]) -> list[object]:
    """List a factor's levels, the higher value of a dummy, or None for a measurement."""
    if isinstance(copies[0].values, pd.Categorical):
        levels = (level for one in copies for level in one.values.categories.tolist())  # type: ignore[union-attr]
        return list(dict.fromkeys(levels)) or [None]
    values = np.concatenate([one.values for one in copies])
    values = values[~np.isnan(values)]
    if np.isin(values, (0, 1)).all():
        return [1]
    return [values.max().item()] if np.ptp(values) and is_binary(values) else [None]


def largest_differences(records: Sequence[Record]) -> dict[str, np.ndarray]:
    """Return each covariate's absolute SMD before and after, at the level where it is largest."""
    found = {}
    for copies in zip(*(variables(record.problem, None) for record in records), strict=True):
        pairs = list(zip(records, copies, strict=True))
        with np.errstate(all="ignore"):
            smds = [[_differences(*pair, level) for pair in pairs] for level in _levels(copies)]
        found[copies[0].caption] = np.nan_to_num(abs(np.mean(smds, 1)), posinf=0).max(0)
    return found


def _coded(variable: Variable, level: object) -> np.ndarray:
    """Return a level's indicator or a measurement's values, which mean nothing in a gap."""
    return np.asarray(variable.values if level is None else variable.values == level, float)


def _differences(record: Record, variable: Variable, level: object) -> np.ndarray:
    """Return the SMDs before and after."""
    values, known = _coded(variable, level), ~pd.isna(variable.values)
    members = [(record.problem.d == arm) & known for arm in range(len(record.problem.arms))]
    found = np.array(
        [
            [moments(values[own], weights[own], level is not None) for own in members]
            for weights in (record.before, record.after)
        ]
    )
    means, deviation = found[..., 0], unit(found[0, :, 1].tolist(), tables.target_arms(record))
    gaps = np.ptp(means, 1) if record.has_contrasts else means[:, 1] - means[:, 0]
    return np.where(abs(gaps) > 1e-14 * abs(means[:, 0]), gaps / deviation, 0 * gaps)


def _rows(record: Record, variable: Variable, level: object) -> Iterator[dict[str, object]]:
    d, gap, values = record.problem.d, pd.isna(variable.values), _coded(variable, level)
    members = {arm: np.flatnonzero((d == arm) & ~gap) for arm in tables.arm_keys(record)}
    if has_numbers := not isinstance(variable.values, pd.Categorical):
        members = {arm: own[np.argsort(values[own])] for arm, own in members.items()}
    smds = _differences(record, variable, level)
    for stage, weights, smd in zip(STAGES, (record.before, record.after), smds, strict=True):
        for arm, name in tables.arm_keys(record).items():
            own = members[arm]
            row = dict(zip(_KEYS, (variable.name, plain(level), name, stage), strict=True))
            count = weights[own].sum() if level is None else weights[own] @ values[own]
            row |= {"count": count, "smd": smd, "missing": weights[gap & (d == arm)].sum()}
            if level is not None:
                row["share"] = count / weights[own].sum()
            if has_numbers and weights[own].sum() > 0:
                row |= _of_numbers(np.asarray(variable.values)[own], weights[own])
            yield row


def _of_numbers(ascending: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """The deviation is that of R's `svyvar`, and a quantile is a value that some row has."""
    (mean, variance), rows = moments(ascending, weights, True), np.count_nonzero(weights)
    levels = np.array(list(_QUARTILES.values()))
    quartiles = sorted_quantiles(*map(as_array, (ascending, weights[None], levels)))[0]
    sd = np.sqrt(variance * rows / (rows - 1.0))
    return {"mean": mean, "sd": sd, **dict(zip(_QUARTILES, quartiles.tolist(), strict=True))}
