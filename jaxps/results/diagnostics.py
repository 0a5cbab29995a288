"""Covariate balance and the spread of the weights, with the conventions of R's cobalt."""

import numpy as np
import pandas as pd

from jaxps.kernels.weights import ESTIMANDS
from jaxps.modelling.problem import Problem

# A weight this many times its arm's mean counts as extreme.
_EXTREME = 10
_MEASURES = ("smd", "variance_ratio", "ks")


def _moments(values: np.ndarray, weights: np.ndarray, binary: bool) -> tuple[float, float]:
    shares = weights / weights.sum()
    mean = shares @ values
    variance = shares @ (values - mean) ** 2
    return mean, variance if binary else variance / (1 - shares @ shares)


def _largest_gap(values: np.ndarray, order: np.ndarray, arms: list[np.ndarray]) -> float:
    gaps = np.cumsum((arms[1] / arms[1].sum() - arms[0] / arms[0].sum())[order])
    return np.abs(gaps[:-1][np.diff(values[order]) > 0]).max()


def balance(problem: Problem, estimand: str, before: np.ndarray, after: np.ndarray) -> pd.DataFrame:
    """Differences are in units of the target's unadjusted deviation, pooled if it has two arms."""
    covariates = {
        name: column
        for model in (problem.x, problem.z)
        if model is not None
        for name, column in zip(model.matrix.names, model.matrix.values.T, strict=True)
        if np.ptp(column[before > 0]) > 0
    }
    stages = {"before": before, "after": after}
    split = {stage: [w * (problem.d == arm) for arm in (0, 1)] for stage, w in stages.items()}
    rows = []
    for name, values in covariates.items():
        order = np.argsort(values)
        binary = np.count_nonzero(np.diff(values[order])) == 1
        row: dict[str, str | float] = {"covariate": name}
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = [_moments(values, w, binary)[1] for w in split["before"]]
            pooled = np.mean(variances)
            target = np.mean([variances[arm] for arm in ESTIMANDS[estimand].arms or (0, 1)])
            unit = np.sqrt(target if target > 1e-20 * pooled else pooled)
            for stage, weights in split.items():
                control, treated = (_moments(values, w, binary) for w in weights)
                row[f"smd_{stage}"] = (treated[0] - control[0]) / unit
                row[f"variance_ratio_{stage}"] = np.divide(treated[1], control[1])
                row[f"ks_{stage}"] = _largest_gap(values, order, weights)
        rows.append(row)
    columns = ["covariate", *(f"{measure}_{stage}" for measure in _MEASURES for stage in stages)]
    return pd.DataFrame(rows, columns=columns).set_index("covariate")


def arms(d: np.ndarray, before: np.ndarray, after: np.ndarray) -> pd.DataFrame:
    rows = {}
    for name, arm in (("treated", d == 1), ("control", d == 0)):
        weights = after[arm & (after != 0)]
        rows[name] = {
            "rows": np.count_nonzero(before[arm]),
            "rows_used": len(weights),
            "effective_size": weights.sum() ** 2 / (weights**2).sum(),
            "max_weight": weights.max(),
            "max_share": weights.max() / weights.sum(),
            "extreme_weights": np.count_nonzero(np.abs(weights) > _EXTREME * weights.mean()),
            "negative_weights": np.count_nonzero(weights < 0),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("arm")
