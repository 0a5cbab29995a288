"""Covariate balance and the spread of the weights, with the conventions of R's cobalt."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxps.data.problem import Problem
from jaxps.data.reading.frames import label

# A weight this many times its arm's mean counts as extreme.
_EXTREME = 10
STAGES = ("before", "after")
_MEASURES = ("smd", "variance_ratio", "ks")


def covariates(problem: Problem, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The models' columns that vary, with the level that each factor's coding leaves out."""
    columns = {
        name: column
        for matrix in problem.matrices
        for name, column in zip(matrix.names, matrix.values.T, strict=True)
    }
    order = list(columns)
    for levels in problem.levels().values():
        first = next((i for i, name in enumerate(order) if name in levels), len(order))
        order[first:] = [*levels, *(name for name in order[first:] if name not in levels)]
        columns = levels | columns
    present = weights > 0
    return {name: columns[name] for name in order if np.ptp(columns[name][present]) > 0}


def is_binary(values: np.ndarray) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def moments(values: np.ndarray, weights: np.ndarray, binary: bool) -> tuple[float, float]:
    """The weighted mean and variance; p(1 - p) for a binary column."""
    shares = weights / weights.sum()
    mean = shares @ values
    variance = shares @ (values - mean) ** 2
    return mean, variance if binary else variance / (1 - shares @ shares)


def unit(variances: Sequence[float], target: Sequence[int]) -> float:
    """The deviation over the target's arms or, if they do not vary, over all arms."""
    pooled, own = np.mean(variances), np.mean([variances[arm] for arm in target])
    return np.sqrt(own if own > 1e-20 * pooled else pooled)


def _largest_gaps(values: np.ndarray, binary: bool, shares: np.ndarray) -> np.ndarray:
    """Return the largest Kolmogorov-Smirnov statistic of any pair, from (..., arms, n) shares."""
    if binary:
        return np.ptp(shares @ (values == values.min()), -1)
    order = np.argsort(values)
    below = np.cumsum(np.take(shares, order, -1), -1)[..., :-1]
    return np.ptp(below, -2)[..., np.diff(values[order]) > 0].max(-1)


def compare_arms(
    problem: Problem, target: Sequence[int], before: np.ndarray, after: np.ndarray, worst: bool
) -> pd.DataFrame:
    """Compare the arms, in units of the unadjusted deviation in the `target` arms.

    A column with gaps is compared on its observed values.

    Args:
        worst: give each measure at the pair of arms where it is largest, not for arm 1 against 0.
    """
    members = [np.flatnonzero(problem.d == arm) for arm in range(len(problem.arms))]
    names = list(map(label, problem.arms)) if worst else ["control", "treated"]
    columns = [f"{m}_{stage}" for m in (*_MEASURES, *["pair"] * worst) for stage in STAGES]
    columns += [f"mean_{arm}_{stage}" for stage in STAGES for arm in names[:: 1 if worst else -1]]
    filled = {name: gap for matrix in problem.matrices for name, gap in matrix.filled.items()}

    def in_arms(*stages: np.ndarray) -> tuple[Sequence[np.ndarray], np.ndarray]:
        shares = np.stack([[w * (problem.d == a) for a in range(len(names))] for w in stages])
        return stages, shares / shares.sum(-1, keepdims=True)

    rows = []
    with np.errstate(divide="ignore", invalid="ignore"):
        whole = in_arms(before, after)
        for name, values in covariates(problem, before).items():
            binary, row = is_binary(values), dict[str, object](covariate=name)
            gap = filled.get(name)
            stages, shares = whole if gap is None else in_arms(before * ~gap, after * ~gap)
            found = [[moments(values[m], w[m], binary) for m in members] for w in stages]
            deviation = unit([variance for _, variance in found[0]], target)
            gaps = _largest_gaps(values, binary, shares)
            for stage, arms, largest in zip(STAGES, found, gaps, strict=True):
                means, variances = np.transpose(arms[: len(names)])
                low, high = (
                    (means.argmin(), len(means) - 1 - means[::-1].argmax()) if worst else (0, 1)
                )
                ratio = variances.max() / variances.min() if worst else variances[1] / variances[0]
                row[f"smd_{stage}"] = (means[high] - means[low]) / deviation
                row[f"variance_ratio_{stage}"], row[f"ks_{stage}"] = ratio, largest
                row[f"pair_{stage}"] = f"{names[max(low, high)]} vs {names[min(low, high)]}"
                row |= {f"mean_{arm}_{stage}": m for arm, m in zip(names, means, strict=True)}
            rows.append(row)
    return pd.DataFrame(rows, columns=["covariate", *columns]).set_index("covariate")


def spread(before: np.ndarray, after: np.ndarray) -> dict[str, float]:
    """Of one arm's weights."""
    weights = after[after != 0]
    return {
        "rows": np.count_nonzero(before),
        "rows_used": len(weights),
        "effective_size": weights.sum() ** 2 / (weights**2).sum(),
        "max_weight": weights.max(),
        "max_share": weights.max() / weights.sum(),
        "extreme_weights": np.count_nonzero(np.abs(weights) > _EXTREME * weights.mean()),
        "negative_weights": np.count_nonzero(weights < 0),
    }
