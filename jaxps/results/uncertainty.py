"""The errors, intervals and p-values of a record's quantities."""

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxps.choices import IntervalName
from jaxps.errors import InputError
from jaxps.estimators.details import Details
from jaxps.estimators.estimator import Estimator
from jaxps.inference import influence
from jaxps.inference.intervals import bootstrap_interval, normal_interval
from jaxps.inference.options import Bootstrap, check_interval
from jaxps.modelling.arrays import as_data, pad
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
    if record.draws is not None:
        return float(np.nanstd(drawn(record, name), ddof=1))
    assert record.fitted.variances is not None
    return variance(QUANTITIES[name].gradient(*_means(record)), record.fitted.variances) ** 0.5


def _acceleration(record: Record, name: str) -> float:
    source = record.source
    with jax.enable_x64(source.dtype == "float64"):
        data = as_data(source.problem, [source.estimator], source.dtype)
        if source.subset is not None:
            data = data._replace(subset=pad(source.subset, len(data.d), source.dtype))
        gradient = np.array([QUANTITIES[name].gradient(*_means(record))], source.dtype)
        return float(influence.acceleration(source.estimator, data, gradient)[0])


@jax.jit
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
        skew = _acceleration(record, name) if kind == "bca" else None
        low, high = bootstrap_interval(np, special, kind, centre, drawn(record, name), level, skew)
    elif kind not in (None, "normal"):
        raise InputError(f"interval={kind!r} needs draws; estimate with inference='bootstrap'.")
    elif record.source.terms and name == "effect" and kind is None:
        with jax.enable_x64(record.source.dtype == "float64"):
            bounds = _error_bounds(record.estimator, record.fitted.details, level)
            low, high = centre - float(bounds[1]), centre - float(bounds[0])
    else:
        low, high = normal_interval(special, centre, std_error(record, name), level)
    return float(low), float(high)


def row(record: Record, name: str, level: float, kind: IntervalName | None) -> dict[str, float]:
    """The quantity's numbers in `tidy`."""
    centre, ratio = value(record, name), QUANTITIES[name].ratio
    scale = np.exp if ratio else float
    if record.source.inference is None:
        return {"estimate": scale(centre)}
    error, (low, high) = std_error(record, name), interval(record, name, level, kind)
    # After averaging the estimate is not normal, so no p-value follows from its error.
    normal = not record.source.terms and error > 0
    return {
        "estimate": scale(centre),
        "std_error": error * (np.exp(centre) if ratio else 1),
        "conf_low": scale(low),
        "conf_high": scale(high),
        "p_value": 2 * special.ndtr(-abs(centre) / error) if normal else np.nan,
    }


def inference_name(inference: Inference) -> str:
    if isinstance(inference, Bootstrap):
        return f"{inference.scheme} bootstrap"
    return inference or "none"


def described(record: Record) -> str:
    """How the errors and intervals were found, in a phrase."""
    inference, cluster = record.source.inference, record.problem.request.cluster
    words = inference_name(inference)
    if isinstance(inference, Bootstrap):
        words += (
            f", {inference.draws:,} draws, seed {inference.seed}, {inference.interval} interval"
        )
    elif inference and record.source.terms:
        words += ", two-step interval for the effect"
    elif inference and record.fitted.coef is not None:
        words += ", allowing for the estimated score"
    return words + (f", clustered by {cluster}" if cluster and inference else "")


def notes(record: Record) -> list[str]:
    """What a reader must know to interpret the inference."""
    inference = record.source.inference
    if inference == "analytic" and record.estimator.trim is not None:
        return ["Analytic errors take the kept rows as given; the bootstrap trims each draw."]
    if isinstance(inference, Bootstrap) and inference.scheme == "generalized":
        return [
            "The generalized bootstrap centres on the unweighted regression, which is the "
            "effect shown: all adjustment for confounding comes from the outcome covariates."
        ]
    return []
