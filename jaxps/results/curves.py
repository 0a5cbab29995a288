"""Each arm's survival curve or cumulative incidence, with its bands."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from jaxps.errors import InputError
from jaxps.estimators.summaries.outcomes import Survival, check_times
from jaxps.estimators.summaries.survival import RiskCurves
from jaxps.inference import rubin
from jaxps.inference.intervals import Level
from jaxps.inference.proportions import FEW_AT_RISK
from jaxps.kernels.arrays import as_array
from jaxps.kernels.outcomes.timeline import CENSORED, EVENT
from jaxps.results import joint, uncertainty
from jaxps.results.inferring import recorded
from jaxps.results.record import Record

# A curve has at most so many times, and fewer if their influences would exceed so many numbers.
_MOST_TIMES, _LEAST_TIMES, _CELLS = 100, 20, 2**26
# Grids are padded to a multiple of this, so that those of about one length share their programs.
_STEP = 10


def is_incidence(record: Record) -> bool:
    wanted = record.problem.request.summarized
    if not isinstance(wanted, Survival):
        raise InputError("Curves need a time to an event, such as outcome='Surv(days, died)'.")
    if not record.problem.has_curves:
        raise InputError(
            "effect='as_treated' has no curves, since its arms change their persons. Use "
            "effect='per_protocol' for the risks if always and if never treated."
        )
    return wanted.cause is not None


def shown_arms(record: Record) -> range:
    return range(len(record.problem.arms) if record.has_contrasts else 2)


def at_risk(record: Record, arm: int, times: np.ndarray, weighted: bool = False) -> np.ndarray:
    """Count the arm's rows in use that are at risk at each time, or sum their weights."""
    problem = record.problem
    if weighted and (varying := record.fitted.details.varying) is not None:
        return np.append(varying.at_risk[arm], 0).take(_period_at(times), mode="clip")
    weights = problem.by_arm(record.after, record.after)[arm]
    weights = weights if weighted else np.ones(len(weights), int)

    def beyond(ends: np.ndarray, side: Literal["left", "right"], at: np.ndarray) -> np.ndarray:
        order = np.argsort(own := problem.by_arm(ends, record.after)[arm])
        later = np.append(weights[order][::-1].cumsum()[::-1], 0)
        return later[np.searchsorted(own[order], at, side)]

    if problem.entry is None:
        return beyond(problem.y, "left", times)
    # At the first entry, those who enter there count, as they do at 0 without delayed entry.
    unseen = np.where(
        times > problem.entry.min(),
        beyond(problem.entry, "left", times),
        beyond(problem.entry, "right", times),
    )
    found = beyond(problem.y, "left", times) - unseen
    return np.where(found > 1e-9 * weights.sum(), found, 0)


def _period_at(times: np.ndarray) -> np.ndarray:
    return np.maximum(np.ceil(times).astype(int) - 1, 0)


def table(records: Sequence[Record], level: float, times: object = None) -> pd.DataFrame:
    """Tabulate the curves of one analysis, pooled over any imputed copies."""
    first, incidence = records[0], is_incidence(records[0])
    grid = _usual_times(first) if times is None else np.sort(check_times(times))

    def points(record: Record) -> list[Record]:
        if times is not None:
            return _at(record, grid)
        return record.remembered(
            ("curves", first.problem.outcome, grid.tobytes()), _at, record, grid
        )

    copies = [(record, points(record)) for record in records]
    found = pd.concat(
        _pooled([_of_arm(*copy, arm, level) for copy in copies], level) for arm in shown_arms(first)
    )
    found["weighted_at_risk"] = found.pop("weighted_at_risk")
    if incidence:
        return found.rename(columns={"estimate": "incidence"}).reset_index(drop=True)
    mirrored = {"estimate": "estimate", "conf_low": "conf_high", "conf_high": "conf_low"}
    mirrored |= {"band_low": "band_high", "band_high": "band_low"}
    found = found.assign(**{new: 1 - found[old] for new, old in mirrored.items() if old in found})
    return found.rename(columns={"estimate": "survival"}).reset_index(drop=True)


def _pooled(copies: list[pd.DataFrame], level: float) -> pd.DataFrame:
    """Pool an arm's curves as far as all are followed. A band widens as the interval does."""
    length = min(map(len, copies))
    if len(copies) == 1 or not length:
        return copies[0].iloc[:length]
    every = {
        name: np.array([one[name][:length] for one in copies]) for name in copies[0].columns[2:]
    }
    found = copies[0].iloc[:length].assign(**{name: a.mean(0) for name, a in every.items()})
    own = [every[name] for name in ("estimate", "std_error", "conf_low", "conf_high")]
    normal = np.full(own[0].shape, np.inf)
    with np.errstate(all="ignore"):
        found["std_error"] = rubin.combine(own[0], own[1], normal[0]).std_error
        ends = rubin.limits(rubin.Copies(*own, normal * np.nan, normal), level)[:2]  # type: ignore[call-arg]
        for side, end in zip(("low", "high"), ends, strict=True):
            wider = ((end - found.estimate) / (found[f"conf_{side}"] - found.estimate)).fillna(1)
            band = found.estimate + wider.clip(1, 1e6) * (found[f"band_{side}"] - found.estimate)
            found[f"conf_{side}"], found[f"band_{side}"] = end.clip(0, 1), band.clip(0, 1)
    return found


def _usual_times(record: Record) -> np.ndarray:
    """Return the times of the events, or an even choice of them, and each arm's last."""
    problem, arms = record.problem, shown_arms(record)
    ends = [problem.by_arm(problem.y, record.after)[arm].max() for arm in arms]
    events = np.sort(problem.y[(problem.events == EVENT) & (record.after > 0)])
    fitting = _CELLS // (len(problem.y) * (2 * len(problem.arms) - 1))
    most = np.clip(fitting - fitting % _STEP, _LEAST_TIMES, _MOST_TIMES)
    if len(np.union1d(events, ends)) > most:
        # Even in rank and time together, so that neither a steep part nor a long tail is skipped.
        along = np.linspace(0, 1, len(events)) + (events - events[0]) / (np.ptp(events) or 1)
        marks = np.linspace(0, along[-1], max(most - len(ends), 2))
        events = events[np.searchsorted(along, marks).clip(0, len(events) - 1)]
    return np.union1d(events, ends)


def _at(record: Record, times: np.ndarray) -> list[Record]:
    """Return a record of the risks at each time, from the analysis's own inference and draws."""
    summary = RiskCurves(as_array(np.pad(times, (0, -len(times) % _STEP), "edge")))
    source = record.source._replace(problem=dataclasses.replace(record.problem, summary=summary))
    return recorded(source).measures[: len(times)]


def _of_arm(record: Record, points: list[Record], arm: int, level: float) -> pd.DataFrame:
    problem, times = record.problem, np.array([point.measure.at for point in points])
    assert problem.events is not None
    own, kinds = (problem.by_arm(a, record.after)[arm] for a in (problem.y, problem.events))
    known = (times <= own.max()) | (CENSORED not in kinds[own == own.max()])
    name = "mean1" if arm else "mean0"
    pairs = [p.contrasts[arm or 1] if p.has_contrasts else p for p in np.array(points)[known]]
    found = pd.DataFrame({"arm": [problem.arms[arm]] * len(pairs), "time": times[known]})
    found["at_risk"] = at_risk(record, arm, times[known])
    found["weighted_at_risk"] = at_risk(record, arm, times[known], weighted=True)
    found["estimate"] = [pair.uncertainty.estimate(name) for pair in pairs]
    if record.source.inference is None or not pairs:
        return found
    found["std_error"] = [pair.uncertainty.std_error(name) for pair in pairs]
    ends = np.clip([uncertainty.interval(pair, name, level, None) for pair in pairs], 0, 1)
    band = ends if pairs[0].lone_arm is not None else _band(pairs, name, level, found.at_risk)
    # Before the first event, the later ones say more than the number of clusters does.
    narrower = np.minimum(ends[:, 1], band[:, 1])
    ends[:, 1] = np.where(found.estimate > 0, ends[:, 1], narrower)
    found[["conf_low", "conf_high"]] = ends
    found["band_low"] = np.minimum(band[:, 0], ends[:, 0])
    found["band_high"] = np.maximum(band[:, 1], ends[:, 1])
    return found


def _band(pairs: list[Record], name: str, level: float, at_risk: pd.Series) -> np.ndarray:
    """Return score intervals of the risks, at the level at which they all cover together."""
    band = np.tile([0.0, 1.0], (len(pairs), 1))
    followed = np.flatnonzero(at_risk >= FEW_AT_RISK).max(initial=-1) + 1
    if not followed:
        return band
    counts = [pair.uncertainty.events for pair in pairs[:followed]]
    early = sum(events[int(name[-1]), 1] < FEW_AT_RISK for events in counts)
    steady = pairs[early:followed] or pairs[:followed]
    wider = joint.family([(pair, name) for pair in steady]).level(level)
    band[:followed] = [
        pair.uncertainty.score_interval(name, Level(wider)) for pair in pairs[:followed]
    ]
    # Outside the steady part, all that is sure is that a risk starts at zero and does not fall.
    band[:early, 0] = 0
    band[followed:, 0] = band[followed - 1, 0]
    band[:early, 1] = np.minimum.accumulate(band[::-1, 1])[::-1][:early]
    return band.clip(0, 1)
