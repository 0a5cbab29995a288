"""A record's errors and intervals as a reader gets them, with p-values."""

import math
from collections import Counter
from functools import partial

import jax
import numpy as np
import scipy  # Its parts load when first used, and the normal distribution needs none.
from jax import Array
from jax.typing import ArrayLike

from jaxps.choices import IntervalName
from jaxps.engine.devices import run_once
from jaxps.errors import InputError
from jaxps.estimators.method import Details, OwnVariance
from jaxps.inference import clusters, influence
from jaxps.inference.intervals import Level
from jaxps.inference.options import Bootstrap, Inference, check_interval
from jaxps.inference.quantities import QUANTITIES, RATIOS, is_ratio, names_in
from jaxps.inference.replicates import Replicates
from jaxps.kernels.status import Status
from jaxps.results.inferring import influences_on
from jaxps.results.record import Record

# Below these events in an arm, or degrees of freedom of its clusters, a plain interval misses.
TOO_FEW_EVENTS, FEW_FOR_NORMAL = 10, 35


def quantities(record: Record) -> list[str]:
    """List the names of those that the record has."""

    def exists(name: str) -> bool:
        if name in RATIOS:
            of_risks = record.problem.binary or record.measure.name != "mean"
            if not of_risks or lacking(record, name):
                return False
        elif record.measure.name != "median":
            return True
        return not math.isnan(record.uncertainty.estimate(name))

    return list(filter(exists, names_in(record.measure, False)))


def lacking(record: Record, ratio: str) -> tuple[int, int] | None:
    """Return an arm and an outcome that it has no row of, if that leaves the ratio undefined."""
    events, needed = record.uncertainty.events, QUANTITIES[ratio].needs
    return next(((arm, y) for arm in (1, 0) for y in needed if not events[arm, y]), None)


def as_shown(record: Record, name: str, values: ArrayLike) -> np.ndarray:
    """Undo the logarithm of a ratio."""
    shown = np.asarray(values)
    return np.exp(shown) if is_ratio(record.measure, name) else shown


def effect_and_error(record: Record) -> tuple[float, float | None]:
    effect = float(as_shown(record, "effect", record.uncertainty.estimate("effect")))
    if record.source.inference is None:
        return effect, None
    return effect, float(record.uncertainty.std_error("effect")) * (
        effect if is_ratio(record.measure, "effect") else 1
    )


def arm_values(record: Record) -> tuple[float | None, float | None]:
    """Return the treated and the control arm's own values; None if the measure has none."""
    if record.measure.is_log:
        return None, None
    return float(record.uncertainty.estimate("mean1")), float(record.uncertainty.estimate("mean0"))


def effect_draws(record: Record) -> np.ndarray | None:
    return (
        None
        if record.draws is None
        else as_shown(record, "effect", record.uncertainty.drawn("effect"))
    )


def is_corrected(record: Record) -> bool:
    """Whether the effect's error is that of a correction, and not the analytic one."""
    if record.corrected is None or not record.source.automatic:
        return False
    if not isinstance(record.estimator.method, OwnVariance):
        return bool(record.fitted.small[:2].any())
    return bool(record.corrected[-1, -1] >= record.uncertainty.variance("effect"))


def _below(freedom: float, statistic: float) -> float:
    if np.isfinite(freedom):
        return scipy.special.stdtr(freedom, statistic)
    return math.erfc(-statistic / math.sqrt(2)) / 2


def _acceleration(record: Record, slope: Array) -> Array:
    (own,) = influences_on([record])
    return influence.acceleration(
        slope, own[:, : len(record.problem.d)], record.problem.arrays.cluster
    )


def _error_bounds(method: OwnVariance, details: Details, level: Array) -> tuple[Array, Array]:
    return method.error_bounds(details, level)


def interval(
    record: Record, name: str, level: float, kind: IntervalName | None
) -> tuple[float, float]:
    inference, found = record.source.inference, record.uncertainty
    if inference is None:
        raise InputError("This result has no inference; estimate with inference='auto'.")
    if isinstance(inference, Bootstrap):
        check_interval(kind or inference.interval, inference.scheme)
    elif kind not in (None, "normal"):
        raise InputError(f"interval={kind!r} needs draws; estimate with inference='bootstrap'.")
    if found.is_normal or found.void or name != "effect" or kind is not None:
        low, high = found.interval(name, Level(level), partial(_acceleration, record), kind)
        return float(low), float(high)
    with jax.enable_x64(record.source.dtype == "float64"):
        least, most = run_once(_error_bounds, record.n, found.method, record.fitted.details, level)
        return float(found.estimate(name)) - float(most), float(found.estimate(name)) - float(least)


def row(record: Record, name: str, level: float, kind: IntervalName | None) -> dict[str, float]:
    """The quantity's numbers in `tidy`."""
    found, ratio = record.uncertainty, is_ratio(record.measure, name)
    centre, scale = float(found.estimate(name)), np.exp if ratio else float
    if record.source.inference is None:
        return {"estimate": scale(centre)}
    error, (low, high) = float(found.std_error(name)), interval(record, name, level, kind)
    # After averaging the estimate is not normal, so no p-value follows from its error. Nor does
    # one from the rounding that a constant outcome leaves.
    size = 1 if ratio else np.fmax(*np.abs(record.values[:2]))
    normal = found.is_normal and error > 4 * np.finfo(record.source.dtype).eps * size
    statistic = abs(centre) / error if normal else np.nan
    if kind is None and found.by_score and not found.void:
        # A model leaves an arm without events a risk that is only rounding.
        eventless = name in ("mean0", "mean1") and not found.events[int(name[-1]), 1]
        statistic = 0.0 if eventless else found.risks.statistic(found.of_risks(name))
    p_value = 2 * _below(float(found.degrees_of_freedom(name)), -statistic)
    by_ranks = (kind or found.rules.interval) == "percentile"
    if by_ranks and record.measure.name == "quantile" and not found.void:
        p_value = _percentile_p_value(np.asarray(found.drawn(name)))
    if record.measure.name == "median" and normal:
        # From the side of its 95% interval that faces zero.
        reach, df = (
            abs(centre - interval(record, name, 0.95, "normal")[centre < 0]),
            found.degrees_of_freedom(name),
        )
        statistic = abs(centre) * float(Level(0.95).critical_value(df)) / reach if reach else np.nan
        p_value = 2 * _below(float(df), -float(statistic))
    return {
        "estimate": scale(centre),
        "std_error": error * (np.exp(centre) if ratio else 1),
        "conf_low": scale(low),
        "conf_high": scale(high),
        "p_value": p_value,
    }


def _percentile_p_value(draws: np.ndarray) -> float:
    """Return one less the level at which the percentile interval reaches zero."""
    tail = min(np.sum(draws <= 0), np.sum(draws >= 0))
    return min(2 * (tail + 1) / (np.isfinite(draws).sum() + 1), 1.0)


def failed_draws(failures: np.ndarray, draws: int) -> str:
    """Count the statuses of the draws that failed."""
    failed = Counter(Status(int(code)).message.partition(";")[0] for code in failures)
    causes = "; ".join(f"{count} for {cause}" for cause, count in failed.most_common())
    return f"{failed.total()} of {draws} bootstrap draws failed ({causes})"


def inference_name(inference: Inference) -> str:
    if isinstance(inference, Bootstrap):
        return f"{inference.scheme} bootstrap"
    if isinstance(inference, Replicates):
        return "replicate weights"
    return "cluster jackknife" if inference == "jackknife" else inference or "none"


def within_arms(record: Record) -> bool:
    """Whether the draws keep each arm's size fixed."""
    inference, data = record.source.inference, record.problem.arrays
    if not isinstance(inference, Bootstrap):
        return False
    if data.cluster is None:
        return bool(inference.stratify) or inference.scheme == "generalized"
    arms = clusters.presence(data.cluster, data.d, data.weights, len(record.problem.arms)).sum(0)
    return bool(inference.stratify and arms.max() <= 1)
