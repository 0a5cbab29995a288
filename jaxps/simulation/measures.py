"""The performance measures of Morris, White and Crowther (2019), with their Monte Carlo errors."""

import numpy as np

from jaxps.kernels.status import Status
from jaxps.simulation.terms import Fields

WithError = tuple[float, float]
# In the order of the table's columns.
MEASURES = (
    *("mean", "bias", "sd", "mse", "relative_mse", "coverage", "mean_std_error", "underestimated"),
    *("rmse", "relative_bias", "model_se", "model_se_error", "bias_eliminated_coverage"),
    *("power", "width"),
)
_UNKNOWN = np.nan, np.nan


def usable(fields: Fields) -> np.ndarray:
    """Return the mask of the replications with an estimate and, if one is due, an interval."""
    found = np.isfinite(fields["value"])
    return (
        found & ~np.isnan(fields["low"]) & ~np.isnan(fields["high"]) if "low" in fields else found
    )


def failures(fields: Fields) -> dict[str, int]:
    """Count the other replications by cause."""
    failed, has_value = ~usable(fields), np.isfinite(fields["value"])
    codes, counts = np.unique(fields["status"][failed & ~has_value], return_counts=True)
    found = dict[str, int]()
    for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
        # A function may make an `Effect` with a status of its own.
        cause = Status(code) if 0 < code < len(Status) else Status.INVALID
        found[cause.name.lower()] = found.get(cause.name.lower(), 0) + count
    lacking = int((failed & has_value).sum())
    return found | ({"no_interval": lacking} if lacking else {})


def squared_errors(fields: Fields, truth: float) -> np.ndarray:
    return np.where(usable(fields), fields["value"].astype(float) - truth, np.nan) ** 2


def measures_of(
    fields: Fields, truth: WithError | None, null: float | None, baseline: np.ndarray | None
) -> dict[str, WithError]:
    """Return the measures that the fields allow.

    Args:
        truth: with its own Monte Carlo error, if it comes from a population.
        baseline: the squared errors that `relative_mse` divides by.
    """
    good = usable(fields)
    kept = {name: values[good].astype(float) for name, values in fields.items()}
    values = kept["value"]
    mean = _mean(values)
    variance = _mean((values - mean[0]) ** 2 * len(values) / max(len(values) - 1, 1))
    found = {"mean": mean, "sd": _root(variance) if len(values) > 1 else _UNKNOWN}
    if truth is not None:
        true, squares = truth[0], squared_errors(fields, truth[0])
        found["bias"] = bias = mean[0] - true, np.hypot(mean[1], truth[1])
        found["mse"] = _mean(squares)
        found["rmse"] = _root(found["mse"])
        found["relative_mse"] = _UNKNOWN if baseline is None else _ratio(squares, baseline)
        # A truth from a population may be zero but for its own error.
        nonzero = abs(true) > 4 * truth[1] + 1e-12 * abs(mean[0])
        found["relative_bias"] = (bias[0] / true, bias[1] / abs(true)) if nonzero else _UNKNOWN
    if "low" not in fields:
        return found

    def covering(value: float) -> np.ndarray:
        # Where the value is not known, neither is its coverage.
        return ((kept["low"] <= value) & (value <= kept["high"])) + 0.0 * value

    if truth is not None:
        found["coverage"] = _mean(covering(truth[0]))
    found["bias_eliminated_coverage"] = _share(covering(mean[0]))
    found["power"] = _UNKNOWN if null is None else _share(1 - covering(null))
    found["width"] = _mean(kept["high"] - kept["low"])
    return found | _of_errors(kept["std_error"][~np.isnan(kept["std_error"])], found["sd"])


def _of_errors(errors: np.ndarray, sd: WithError) -> dict[str, WithError]:
    share, error = _mean(1.0 * (errors < sd[0]))
    # The threshold is itself estimated, which often matters more than the binomial error.
    swing = _mean(1.0 * (np.abs(errors - sd[0]) < sd[1]))[0] / 2
    model_se, excess = _root(_mean(errors**2)), _UNKNOWN
    if sd[0] > 0 and len(errors) > 1:
        ratio = model_se[0] / sd[0]
        spread = np.hypot(model_se[1] / sd[0], ratio / np.sqrt(2 * (len(errors) - 1)))
        excess = 100 * (ratio - 1), 100 * spread
    return {
        "mean_std_error": _mean(errors),
        "underestimated": (share, np.hypot(error, swing)),
        "model_se": model_se,
        "model_se_error": excess,
    }


def _mean(values: np.ndarray) -> WithError:
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    with np.errstate(invalid="ignore"):  # A one-sided interval has an infinite width.
        return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _share(hits: np.ndarray) -> WithError:
    share = _mean(hits)[0]
    return share, np.sqrt(share * (1 - share) / max(len(hits), 1))


def _root(square: WithError) -> WithError:
    root = np.sqrt(square[0])
    return root, square[1] / (2 * root) if root > 0 else square[1]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> WithError:
    """A ratio of means over the replications where both exist, with its delta-method error."""
    both = ~np.isnan(top + bottom)
    if not both.any() or not bottom[both].any():
        return _UNKNOWN
    top, bottom = top[both], bottom[both]
    ratio = top.mean() / bottom.mean()
    return ratio, _mean(top - ratio * bottom)[1] / bottom.mean()
