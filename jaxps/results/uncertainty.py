"""The errors, intervals and p-values of a record's quantities."""

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxps.choices import IntervalName
from jaxps.data.arrays import as_data, pad
from jaxps.engine.devices import run_once
from jaxps.errors import InputError
from jaxps.estimators.arms import Study
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.details import Details
from jaxps.estimators.estimator import Estimator
from jaxps.inference import arms, clusters, defaults, influence
from jaxps.inference.intervals import bootstrap_interval
from jaxps.inference.options import Bootstrap, check_interval
from jaxps.results.quantities import QUANTITIES, variance
from jaxps.results.record import Inference, Record

RATIOS = ("risk_ratio", "odds_ratio")


def quantities(record: Record) -> list[str]:
    """The names of those that the record has."""
    ratios = RATIOS if record.problem.binary else ()
    return ["effect", "mean1", "mean0", *(r for r in ratios if not np.isnan(value(record, r)))]


def _means(record: Record) -> tuple[np.float64, np.float64]:
    return np.float64(record.fitted.effect.mean1), np.float64(record.fitted.effect.mean0)


def value(record: Record, name: str) -> float:
    """The estimate; for a ratio, its logarithm."""
    if name == "effect":
        return float(record.fitted.effect.value)
    return float(QUANTITIES[name].value(*_means(record)))


def drawn(record: Record, name: str) -> np.ndarray:
    """`value` in each draw."""
    draws = record.draws
    assert draws is not None
    if name == "effect":
        return np.asarray(draws.value)
    return np.asarray(QUANTITIES[name].value(np.asarray(draws.mean1), np.asarray(draws.mean0)))


def std_error(record: Record, name: str) -> float:
    if record.lone_arm is not None:
        return np.nan
    if record.draws is not None:
        return float(np.nanstd(drawn(record, name), ddof=1))
    assert record.fitted.variances is not None
    return variance(QUANTITIES[name].gradient(*_means(record)), record.fitted.variances) ** 0.5


def degrees_of_freedom(record: Record, name: str) -> float:
    """Of the t distribution behind the interval and the p-value; infinite for the normal."""
    source = record.source
    if not source.chosen or source.inference == "analytic" or record.cluster_sizes is None:
        return np.inf
    treated, control = QUANTITIES[name].gradient(*_means(record))
    # A ratio's gradient scales each mean by about the inverse of its spread.
    return record.cluster_sizes.degrees_of_freedom((np.sign(control), np.sign(treated)))


def _below(freedom: float, statistic: float) -> float:
    return special.stdtr(freedom, statistic) if np.isfinite(freedom) else special.ndtr(statistic)


def _quantile(freedom: float, level: float) -> float:
    """The normal quantile of an interval's upper end, or Student's."""
    upper = (1 + level) / 2
    return special.stdtrit(freedom, upper) if np.isfinite(freedom) else special.ndtri(upper)


def _acceleration(record: Record, name: str) -> float:
    source = record.source
    with jax.enable_x64(source.dtype == "float64"):
        data = as_data(source.problem, [source.estimator], source.dtype)
        if (count := len(source.problem.arms)) > 2:
            study = Study.of(source.estimator, data, count, source.focal)
            return arms.acceleration(study, QUANTITIES[name].gradient(*_means(record)))
        if source.subset is not None:
            data = data._replace(subset=pad(source.subset, len(data.d), source.dtype))
        gradient = np.array([QUANTITIES[name].gradient(*_means(record))], source.dtype)
        cells = data.cells * Bundle.of([source.estimator]).workload
        skew = run_once(influence.acceleration, cells, source.estimator, data, gradient)
        return float(np.asarray(skew)[0])


def _error_bounds(estimator: Estimator, details: Details, level: Array) -> tuple[Array, Array]:
    bounds = estimator.method.error_bounds(details, level)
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
        low, high = bootstrap_interval(np, special, kind, centre, drawn(record, name), level, skew)
    elif record.source.terms and name == "effect" and kind is None:
        with jax.enable_x64(record.source.dtype == "float64"):
            bounds = run_once(
                _error_bounds, record.n, record.estimator, record.fitted.details, level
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
        4 * np.finfo(record.source.dtype).eps * (1 if ratio else np.abs(_means(record)).max())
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
    elif record.source.terms:
        words += ", two-step interval for the effect"
    elif record.fitted.details.sets is not None:
        words += ", clustered on the matched sets, taking the score as known"
    elif record.fitted.details.neighbors is not None:
        allowed = record.fitted.coef is not None and record.estimator.method.uses_score
        words += ", Abadie-Imbens" + (", allowing for the estimated score" if allowed else "")
    elif record.fitted.coef is not None:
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
