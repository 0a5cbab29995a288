"""The errors, intervals and p-values of a record's quantities."""

import math
from statistics import NormalDist

import jax
import numpy as np
import scipy  # Its parts load when first used, and the normal distribution needs none.
from jax import Array

from jaxps.choices import IntervalName
from jaxps.data.arrays import whole_sample, within
from jaxps.engine.devices import run_once
from jaxps.engine.environment import own_settings
from jaxps.errors import InputError
from jaxps.estimators.details import Details
from jaxps.estimators.method import OwnVariance
from jaxps.inference import clusters, defaults, influence
from jaxps.inference.intervals import bootstrap_interval
from jaxps.inference.options import Bootstrap, check_interval
from jaxps.inference.whole_sample import SampleFit
from jaxps.kernels.linalg import by_cluster
from jaxps.results.quantities import QUANTITIES
from jaxps.results.record import Inference, Record

RATIOS = ("risk_ratio", "odds_ratio")


def quantities(record: Record) -> list[str]:
    """The names of those that the record has."""
    ratios = RATIOS if record.problem.binary else ()
    return ["effect", "mean1", "mean0", *(r for r in ratios if not np.isnan(value(record, r)))]


def _gradient(record: Record, name: str) -> np.ndarray:
    return np.array(QUANTITIES[name].gradient(*record.values[:2]), float)


def value(record: Record, name: str) -> float:
    """Return the estimate; for a ratio, its logarithm."""
    return float(QUANTITIES[name].value(*record.values))


def drawn(record: Record, name: str) -> np.ndarray:
    """Return `value` in each draw."""
    assert record.draws is not None
    return np.array(QUANTITIES[name].value(*np.asarray(record.draws.values).T))


def std_error(record: Record, name: str) -> float:
    if record.lone_arm is not None:
        return np.nan
    if record.draws is not None:
        return float(np.nanstd(drawn(record, name), ddof=1))
    gradient = _gradient(record, name)
    return float(np.sqrt(np.maximum(gradient @ record.covariance @ gradient, 0)))


def degrees_of_freedom(record: Record, name: str) -> float:
    """Of the t distribution behind the interval and the p-value; infinite for the normal."""
    source = record.source
    if not source.chosen or source.inference == "analytic" or record.cluster_sizes is None:
        return np.inf
    control, treated, effect = np.sign(_gradient(record, name))
    # A ratio's gradient scales each mean by about the inverse of its spread.
    return record.cluster_sizes.degrees_of_freedom((control - effect, treated + effect))


def _below(freedom: float, statistic: float) -> float:
    if np.isfinite(freedom):
        return scipy.special.stdtr(freedom, statistic)
    return math.erfc(-statistic / math.sqrt(2)) / 2


def _quantile(freedom: float, level: float) -> float:
    """The normal quantile of an interval's upper end, or Student's."""
    upper = (1 + level) / 2
    if np.isfinite(freedom) or not upper < 1:
        return scipy.special.stdtrit(freedom, upper)
    return NormalDist().inv_cdf(upper)


def _acceleration(record: Record, name: str) -> float:
    source = record.source
    with jax.enable_x64(source.dtype == "float64"), own_settings():
        sample = whole_sample(source.problem, [source.pipeline])
        sample = sample if source.subset is None else within(sample, source.subset)
        influences = SampleFit(sample, source.pipeline).influences
    own = _gradient(record, name)[None] @ np.asarray(influences)[[0, 1, source.arms.size]]
    return float(influence.acceleration(by_cluster(own, sample.data.cluster))[0])


def _error_bounds(method: OwnVariance, details: Details, level: Array) -> tuple[Array, Array]:
    bounds = method.error_bounds(details, level)
    assert bounds is not None
    return bounds


def interval(
    record: Record, name: str, level: float, kind: IntervalName | None
) -> tuple[float, float]:
    inference, centre = record.source.inference, value(record, name)
    if inference is None:
        raise InputError("This result has no inference; estimate with inference='auto'.")
    if isinstance(inference, Bootstrap):
        kind = kind or inference.interval
        check_interval(kind, inference.scheme)
    elif kind not in (None, "normal"):
        raise InputError(f"interval={kind!r} needs draws; estimate with inference='bootstrap'.")
    if record.lone_arm is not None:
        return np.nan, np.nan
    if kind is not None and kind != "normal":
        skew = _acceleration(record, name) if kind == "bca" else None
        low, high = bootstrap_interval(
            np, scipy.special, kind, centre, drawn(record, name), level, skew
        )
    elif record.source.terms and name == "effect" and kind is None:
        with jax.enable_x64(record.source.dtype == "float64"):
            bounds = run_once(
                _error_bounds, record.n, record.estimator.method, record.fitted.details, level
            )
            low, high = centre - float(bounds[1]), centre - float(bounds[0])
    else:
        half = _quantile(degrees_of_freedom(record, name), level) * std_error(record, name)
        low, high = centre - half, centre + half
    return float(low), float(high)


def row(record: Record, name: str, level: float, kind: IntervalName | None) -> dict[str, float]:
    """The quantity's numbers in `tidy`."""
    centre, ratio = value(record, name), QUANTITIES[name].ratio
    scale = np.exp if ratio else float
    if record.source.inference is None:
        return {"estimate": scale(centre)}
    error, (low, high) = std_error(record, name), interval(record, name, level, kind)
    # After averaging the estimate is not normal, so no p-value follows from its error. Nor does
    # one from the rounding that a constant outcome leaves.
    rounding = (
        4 * np.finfo(record.source.dtype).eps * (1 if ratio else np.abs(record.values[:2]).max())
    )
    normal = not record.source.terms and error > rounding
    freedom = degrees_of_freedom(record, name)
    return {
        "estimate": scale(centre),
        "std_error": error * (np.exp(centre) if ratio else 1),
        "conf_low": scale(low),
        "conf_high": scale(high),
        "p_value": 2 * _below(freedom, -abs(centre) / error) if normal else np.nan,
    }


def inference_name(inference: Inference) -> str:
    if isinstance(inference, Bootstrap):
        return f"{inference.scheme} bootstrap"
    return "cluster jackknife" if inference == "jackknife" else inference or "none"


def within_arms(record: Record) -> bool:
    """Whether the draws keep each arm's size fixed."""
    inference, problem = record.source.inference, record.problem
    if not isinstance(inference, Bootstrap):
        return False
    if problem.cluster is None:
        return bool(inference.stratify) or inference.scheme == "generalized"
    return bool(inference.stratify) and clusters.keeps_to_one_arm(
        problem.cluster, problem.d, problem.weights
    )


def described(record: Record) -> str:
    """How the errors and intervals were found, in a phrase."""
    inference, cluster = record.source.inference, record.problem.request.cluster
    if inference is None:
        return "none"
    if record.lone_arm is not None:
        return "none is possible"
    words, freedom = inference_name(inference), degrees_of_freedom(record, "effect")
    symmetric = "normal" if np.isinf(freedom) else f"t({freedom:.3g})"
    if isinstance(inference, Bootstrap):
        kind = symmetric if inference.interval == "normal" else inference.interval
        words += f", {inference.draws:,} draws, seed {inference.seed}, {kind} interval, "
        words += "stratified by arm" if within_arms(record) else "unstratified"
    elif inference == "jackknife":
        words += f", {symmetric} interval"
    elif isinstance(method := record.estimator.method, OwnVariance):
        words += f", {method.describe_errors(record.fitted.fitted_score)[0]}"
    elif record.fitted.fitted_score:
        words += ", allowing for the estimated score"
    return words + (f", clustered by {cluster}" if cluster else "")


def notes(record: Record) -> list[str]:
    """What a reader must know to interpret the inference."""
    inference, estimator = record.source.inference, record.estimator
    found = []
    if isinstance(inference, Bootstrap) and inference.scheme == "generalized":
        found.append(
            "The generalized bootstrap centres on the unweighted regression, which is the "
            "effect shown: all adjustment for confounding comes from the outcome covariates."
        )
    elif defaults.estimates_kept_rows(estimator, record.problem.score is None):
        if inference == "analytic":
            found.append("Analytic errors take the kept rows as given.")
        elif record.draws is not None:
            found.append("The kept rows are estimated too, so each draw is trimmed anew.")
    if record.fitted.shrinkage or estimator.cap is not None:
        found.append(
            "Shrinking and capping trade bias for variance; the interval does not allow for bias."
        )
    return found
