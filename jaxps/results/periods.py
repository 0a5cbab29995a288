"""The weights, the adherence and the balance of each arm, period by period."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxps.data.periods.periods import Periods
from jaxps.estimators.methods.over_time import PeriodWeights
from jaxps.estimators.nuisances.pooled_logits import (
    CENSORING_NUMERATOR,
    NUMERATOR,
    inverse_chance_of,
)
from jaxps.kernels.arrays import as_array
from jaxps.kernels.linalg import safe_divide, sum_at
from jaxps.kernels.periods.histories import EFFECTS, lagged
from jaxps.results.record import Record


class Balance(NamedTuple):
    """(arms, periods, covariates) standardised differences, and the errors of those after."""

    before: np.ndarray
    after: np.ndarray
    error: np.ndarray


def periods_of(record: Record) -> Periods:
    assert record.problem.periods is not None
    return record.problem.periods


def weights_of(record: Record) -> PeriodWeights:
    return record.fitted.details.own


def _adherence(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks of the rows that adhere to each arm, and of those that did a period ago."""
    return record.remembered("adherence", _adheres, periods_of(record))


def _adheres(periods: Periods) -> tuple[np.ndarray, np.ndarray]:
    histories, protocol = periods.histories, periods.protocol
    adheres = EFFECTS[protocol.effect].adherence(histories.d, histories.period, protocol.grace)[0]
    return np.asarray(adheres), np.asarray(lagged(adheres, histories.period, 1) & histories.present)


def table(record: Record) -> pd.DataFrame:
    return record.remembered("by period", _table, record).copy()


def of_arms(record: Record) -> list[pd.DataFrame]:
    """Return the table's rows of arms 0 and 1."""
    whole = table(record)
    return [whole[: len(whole) // 2], whole[len(whole) // 2 :]]


def _table(record: Record) -> pd.DataFrame:
    periods, problem, varying = periods_of(record), record.problem, record.fitted.details.varying
    assert varying is not None
    histories, weights, count = periods.histories, weights_of(record).capped, varying.at_risk.size
    adheres, before = _adherence(record)
    # Only where treatments after the first count is there more than one way to adhere.
    agrees = adheres if periods.protocol.grace else np.stack([~histories.d, histories.d])

    def counted(rows: object) -> np.ndarray:
        return np.asarray(histories.by_period(as_array(rows))).astype(int)  # type: ignore[arg-type]

    def extreme(pick: np.ufunc) -> np.ndarray:
        found = np.full(varying.at_risk.shape, np.nan)
        tiles = pick.reduce(np.where(histories.at_risk, weights, np.nan), -1)
        pick.at(found, (np.c_[:2], histories.period[:, 0]), tiles)
        return found

    ended = (problem.d * (count // 2) + problem.y - 1)[np.asarray(problem.events) > 0]
    at_risk, found = counted(histories.at_risk), balance(record)
    with np.errstate(all="ignore"):
        columns = {
            "at_risk": at_risk,
            "events": np.bincount(ended.astype(int), minlength=count),
            "lost": counted(adheres & histories.lost),
            "adherence": counted(before & agrees) / counted(before),
            "effective_size": safe_divide(varying.at_risk**2, varying.squares),
            "mean_weight": varying.at_risk / at_risk,
            "min_weight": extreme(np.fmin),
            "max_weight": extreme(np.fmax),
            "smd_before": np.fmax.reduce(abs(found.before), -1, initial=np.nan),
            "smd_after": np.fmax.reduce(abs(found.after), -1, initial=np.nan),
        }
    return _long(record, {name: np.ravel(values) for name, values in columns.items()})


def _long(record: Record, columns: dict[str, np.ndarray], **inner: list[str]) -> pd.DataFrame:
    periods = periods_of(record)
    keys: dict[str, Any] = {
        "arm": record.problem.arms,
        "period": periods.origin + periods.histories.periods,
    }
    index = pd.MultiIndex.from_product([list(a) for a in (keys | inner).values()])
    return pd.DataFrame(columns, index.set_names([*keys, *inner])).reset_index()


def balance_table(record: Record) -> pd.DataFrame:
    before, after, _ = balance(record)
    columns = {"smd_before": before.ravel(), "smd_after": after.ravel()}
    return _long(record, columns, covariate=list(periods_of(record).covariates))


def balance(record: Record) -> Balance:
    """Compare those who stay in an arm through a period with all who could have."""
    return record.remembered("balance by period", _balance, record)


def could_stay(record: Record, arm: int) -> tuple[Array, Array]:
    """Return the masks of the rows that could be in an arm, and of those with a modelled choice."""
    histories, (adheres, before) = periods_of(record).histories, _adherence(record)
    modelled = histories.modelled[min(arm, len(histories.modelled) - 1)]
    followed = before[arm] if record.problem.has_curves else histories.present
    return (modelled | adheres[arm]) & followed, modelled


def _sides(record: Record) -> Iterator[np.ndarray]:
    """Yield for each arm the masks of who could stay and of who does, and the weights of both."""
    histories, (capped, uncapped, indices) = periods_of(record).histories, weights_of(record)
    shape, cumulative = histories.d.shape, record.problem.has_curves
    for arm in (0, 1):
        eligible, modelled = could_stay(record, arm)
        earlier = lagged(uncapped[arm] if cumulative else uncapped.sum(0), histories.period, 1)
        share = np.where(modelled, inverse_chance_of(bool(arm), indices.get(NUMERATOR), shape), 1)
        staying = capped[arm] * inverse_chance_of(False, indices.get(CENSORING_NUMERATOR), shape)
        yield np.stack([eligible, histories.at_risk[arm], eligible * earlier / share, staying], 1)


def _balance(record: Record) -> Balance:
    periods = periods_of(record)
    period, count = periods.histories.period[:, 0], len(periods.histories.periods)
    found = np.full((3, 2, count, len(periods.covariates)), np.nan)

    def by_period(weights: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        sums = weights.sum(-1) if values is None else (weights @ values[..., None])[..., 0]
        return np.asarray(sum_at(as_array(sums.T), period, count))

    with np.errstate(all="ignore"):
        for arm, sides in enumerate(_sides(record)):
            sides *= np.asarray(safe_divide(1, by_period(sides))).T[period, :, None]
            noise = (sides[:, 3:] - sides[:, 2:3]) ** 2
            staying = np.where(by_period(sides[:, 1:2])[0] > 0, 1, np.nan)
            for j, tiles in enumerate(periods.covariates.values()):
                everyone, stayers, target, weighted = by_period(sides, tiles.astype(float))
                spread = np.sqrt(by_period(sides[:, :1], (tiles - everyone[period, None]) ** 2)[0])
                error = np.sqrt(by_period(noise, (tiles - target[period, None]) ** 2)[0])
                gaps = np.stack([stayers - everyone, weighted - target, error])
                found[:, arm, :, j] = staying * np.where(spread > 1e-6, gaps / spread, 0)
    return Balance(*found)
