"""The contrasts and the means of several arms as data frames, with their joint inference."""

import numpy as np
import pandas as pd

from jaxps.choices import IntervalName
from jaxps.errors import InputError
from jaxps.inference.joint import Equality, Family, wald
from jaxps.results import uncertainty
from jaxps.results.quantities import QUANTITIES
from jaxps.results.record import Record

# Errors this small beside the means are rounding, as for a constant outcome.
_ROUNDING = 1e-13


def covariance(record: Record) -> np.ndarray:
    """Return that of the estimates, with NaN for an arm that has a single row or cluster."""
    if record.source.inference is None:
        raise InputError("This result has no inference; estimate with inference='auto'.")
    means = np.where(np.isin(range(len(record.problem.arms)), record.lone_arms), np.nan, 1)
    known = np.append(means, means[1:] * means[0])
    return np.outer(known, known) * (np.nan if record.covariance is None else record.covariance)


def of_means(record: Record) -> np.ndarray:
    return covariance(record)[: len(record.problem.arms), : len(record.problem.arms)]


def _contrast_covariance(record: Record, name: str, arms: list[int]) -> np.ndarray:
    """Return that of one quantity in several arms; for a ratio, of its logarithm."""
    size = len(record.problem.arms)
    slopes = np.zeros((len(arms), 2 * size - 1))
    for row, arm in zip(slopes, arms, strict=True):
        row[[0, arm, size + arm - 1]] = QUANTITIES[name].gradient(*record.values[[0, arm]])
    unknown = np.isnan(np.diag(whole := covariance(record)))
    found = slopes @ np.nan_to_num(whole) @ slopes.T
    found[slopes[:, unknown].any(1)] = np.nan
    return found


def contrasts(
    record: Record, level: float, interval: IntervalName | None = None, jointly: bool = False
) -> pd.DataFrame:
    """The effects, then each kind of ratio. With `jointly`, each kind is one family."""
    labels, rows = record.problem.arms, []
    for name in ("effect", *uncertainty.RATIOS):
        arms = [
            arm for arm, pair in record.contrasts.items() if name in uncertainty.quantities(pair)
        ]
        family = Family(_contrast_covariance(record, name, arms)) if jointly and arms else None
        own_level = level if family is None else family.level(level)
        for arm in arms:
            numbers = uncertainty.row(record.contrasts[arm], name, own_level, interval)
            if family is not None:
                numbers["p_value"] = family.p_value(numbers["p_value"])
            rows.append({"arm": labels[arm], "reference": labels[0], "term": name, **numbers})
    return pd.DataFrame(rows)


def means(record: Record, level: float, interval: IntervalName | None = None) -> pd.DataFrame:
    wanted = [
        (record.contrasts[1], "mean0"),
        *((pair, "mean1") for pair in record.contrasts.values()),
    ]
    rows = [
        {"arm": label, **uncertainty.row(pair, name, level, interval)}
        for label, (pair, name) in zip(record.problem.arms, wanted, strict=True)
    ]
    return pd.DataFrame(rows).drop(columns="p_value", errors="ignore")


def _under_equal_risks(record: Record) -> np.ndarray:
    """Return the effects' covariance in Pearson's test, where no arm's variance can be zero."""
    if record.lone_arms:
        return np.full((len(record.contrasts),) * 2, np.nan)
    pairs = [uncertainty.risks(pair).sizes for pair in record.contrasts.values()]
    sizes = np.array([pairs[0][0], *(size for _, size in pairs)])
    risk = np.clip(np.average(record.values[: len(sizes)], weights=sizes), 0, 1)
    return risk * (1 - risk) * (np.diag(1 / sizes[1:]) + 1 / sizes[0])


def equality(record: Record) -> Equality:
    spread = _contrast_covariance(record, "effect", list(record.contrasts))
    effects = np.array([uncertainty.value(pair, "effect") for pair in record.contrasts.values()])
    if any(map(uncertainty.has_score_intervals, record.contrasts.values())):
        spread = _under_equal_risks(record)
    freedom = min(
        uncertainty.degrees_of_freedom(pair, "effect") for pair in record.contrasts.values()
    )
    if np.diag(spread).max() ** 0.5 <= _ROUNDING * np.abs(record.values).max():
        return Equality(np.nan, len(effects), float(freedom), np.nan)
    return wald(effects, spread, float(freedom))
