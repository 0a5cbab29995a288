"""The contrasts and the means of several arms as data frames, with their joint inference."""

import numpy as np
import pandas as pd

from jaxps.choices import IntervalName
from jaxps.errors import InputError
from jaxps.inference.joint import Equality, Family, wald
from jaxps.results import uncertainty
from jaxps.results.arms.record import ArmsRecord
from jaxps.results.quantities import QUANTITIES

# Errors this small beside the means are rounding, as for a constant outcome.
_ROUNDING = 1e-13


def covariance(record: ArmsRecord) -> np.ndarray:
    if record.covariance is None:
        raise InputError("This result has no inference; estimate with inference='auto'.")
    return record.covariance


def _contrast_covariance(record: ArmsRecord, name: str, arms: list[int]) -> np.ndarray:
    """Of one quantity in several arms, by the delta method; for a ratio, of its logarithm."""
    means = np.asarray(record.fitted.answer.means, float)
    slopes = np.zeros((len(arms), len(means)))
    for row, arm in zip(slopes, arms, strict=True):
        row[[arm, 0]] = QUANTITIES[name].gradient(means[arm], means[0])
    return slopes @ covariance(record) @ slopes.T


def contrasts(
    record: ArmsRecord, level: float, interval: IntervalName | None = None, jointly: bool = False
) -> pd.DataFrame:
    """The effects, then each kind of ratio. With `jointly`, each kind is one family."""
    labels, rows = record.problem.arms, []
    for name in ("effect", *uncertainty.RATIOS):
        arms = [arm for arm, pair in record.pairs.items() if name in uncertainty.quantities(pair)]
        family = Family(_contrast_covariance(record, name, arms)) if jointly and arms else None
        own_level = level if family is None else family.level(level)
        for arm in arms:
            numbers = uncertainty.row(record.pairs[arm], name, own_level, interval)
            if family is not None:
                numbers["p_value"] = family.p_value(numbers["p_value"])
            rows.append({"arm": labels[arm], "reference": labels[0], "term": name, **numbers})
    return pd.DataFrame(rows)


def means(record: ArmsRecord, level: float, interval: IntervalName | None = None) -> pd.DataFrame:
    wanted = [(record.pairs[1], "mean0"), *((pair, "mean1") for pair in record.pairs.values())]
    rows = [
        {"arm": label, **uncertainty.row(pair, name, level, interval)}
        for label, (pair, name) in zip(record.problem.arms, wanted, strict=True)
    ]
    return pd.DataFrame(rows).drop(columns="p_value", errors="ignore")


def equality(record: ArmsRecord) -> Equality:
    spread = _contrast_covariance(record, "effect", list(record.pairs))
    effects = np.array([uncertainty.value(pair, "effect") for pair in record.pairs.values()])
    freedom = min(uncertainty.degrees_of_freedom(pair, "effect") for pair in record.pairs.values())
    if np.diag(spread).max() ** 0.5 <= _ROUNDING * np.abs(record.fitted.answer.means).max():
        return Equality(np.nan, len(effects), float(freedom), np.nan)
    return wald(effects, spread, float(freedom))
