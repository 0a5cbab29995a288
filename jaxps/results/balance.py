"""Covariate balance and the spread of the weights, with the conventions of R's cobalt."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxps.data.frames import label
from jaxps.data.problem import Problem

# A weight this many times its arm's mean counts as extreme.
_EXTREME = 10
STAGES = ("before", "after")
_MEASURES = ("smd", "variance_ratio", "ks")
_COLUMNS = [
    *(f"{measure}_{stage}" for measure in _MEASURES for stage in STAGES),
    *(f"mean_{arm}_{stage}" for stage in STAGES for arm in ("treated", "control")),
]


def covariates(problem: Problem, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The models' columns that vary, with the level that each factor's coding leaves out."""
    columns = {
        name: column
        for model in (problem.x, problem.z)
        if model is not None
        for name, column in zip(model.matrix.names, model.matrix.values.T, strict=True)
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


def _largest_gaps(values: np.ndarray, binary: bool, signed: list[np.ndarray]) -> list[float]:
    """Kolmogorov-Smirnov statistics, from each row's share of its arm, negative for controls."""
    if binary:
        return [abs(shares @ (values == values.min())) for shares in signed]
    order = np.argsort(values)
    steps = np.diff(values[order]) > 0
    return [np.abs(np.cumsum(shares[order])[:-1][steps]).max() for shares in signed]


def two_arms(
    problem: Problem, target: Sequence[int], before: np.ndarray, after: np.ndarray
) -> pd.DataFrame:
    """Compare arm 1 with arm 0, in units of the unadjusted deviation in the `target` arms."""
    unadjusted = [before * (problem.d == arm) for arm in range(len(problem.arms))]
    adjusted = [after * (problem.d == arm) for arm in (0, 1)]
    signed = [w[1] / w[1].sum() - w[0] / w[0].sum() for w in (unadjusted, adjusted)]
    rows = []
    for name, values in covariates(problem, before).items():
        binary = is_binary(values)
        row: dict[str, str | float] = {"covariate": name}
        with np.errstate(divide="ignore", invalid="ignore"):
            found = [[moments(values, w, binary) for w in ws] for ws in (unadjusted, adjusted)]
            deviation = unit([variance for _, variance in found[0]], target)
            gaps = _largest_gaps(values, binary, signed)
            for stage, (control, treated, *_), gap in zip(STAGES, found, gaps, strict=True):
                row[f"smd_{stage}"] = (treated[0] - control[0]) / deviation
                row[f"variance_ratio_{stage}"] = np.divide(treated[1], control[1])
                row[f"ks_{stage}"] = gap
                row[f"mean_treated_{stage}"], row[f"mean_control_{stage}"] = treated[0], control[0]
        rows.append(row)
    return pd.DataFrame(rows, columns=["covariate", *_COLUMNS]).set_index("covariate")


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


def worst_pairs(
    problem: Problem, target: Sequence[int], before: np.ndarray, after: np.ndarray
) -> pd.DataFrame:
    """Tabulate each measure at the pair of arms where it is largest, and each arm's means."""
    names = [label(arm) for arm in problem.arms]
    members = [problem.d == arm for arm in range(len(names))]
    stages = dict(zip(STAGES, (before, after), strict=True))
    rows = []
    for name, values in covariates(problem, before).items():
        binary, ranks = is_binary(values), np.unique(values, return_inverse=True)[1]
        row: dict[str, str | float] = {"covariate": name}
        with np.errstate(divide="ignore", invalid="ignore"):
            found = {
                stage: np.array([moments(values[m], w[m], binary) for m in members]).T
                for stage, w in stages.items()
            }
            deviation = unit(found["before"][1], target)
            for stage, (means, variances) in found.items():
                pair = sorted((means.argmin(), len(means) - 1 - means[::-1].argmax()))
                row[f"smd_{stage}"] = np.ptp(means) / deviation
                row[f"variance_ratio_{stage}"] = variances.max() / variances.min()
                row[f"ks_{stage}"] = _largest_gap(ranks, members, stages[stage])
                row[f"pair_{stage}"] = f"{names[pair[1]]} vs {names[pair[0]]}"
                row |= {f"mean_{arm}_{stage}": m for arm, m in zip(names, means, strict=True)}
        rows.append(row)
    columns = [f"{measure}_{stage}" for measure in (*_MEASURES, "pair") for stage in STAGES]
    columns += [f"mean_{arm}_{stage}" for stage in STAGES for arm in names]
    return pd.DataFrame(rows, columns=["covariate", *columns]).set_index("covariate")


def _largest_gap(ranks: np.ndarray, members: list[np.ndarray], weights: np.ndarray) -> float:
    """Return the largest Kolmogorov-Smirnov statistic of any pair of arms."""
    masses = [
        np.bincount(ranks[m], weights[m] / weights[m].sum(), ranks.max() + 1) for m in members
    ]
    return np.ptp(np.cumsum(masses, 1), 0).max()
