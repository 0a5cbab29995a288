"""How well several arms are balanced, and how their weights are spread."""

import numpy as np
import pandas as pd

from jaxps.data.frames import label
from jaxps.results import diagnostics, tables
from jaxps.results.arms.record import ArmsRecord

STAGES = ("before", "after")
_MEASURES = ("smd", "variance_ratio", "ks", "pair")


def worst_pairs(record: ArmsRecord) -> pd.DataFrame:
    """Each measure at the pair of arms where it is largest, and each arm's means."""
    problem, target = record.problem, tables.target_arms(record.pairs[1])
    names = [label(arm) for arm in problem.arms]
    members = [problem.d == arm for arm in range(len(names))]
    stages = dict(zip(STAGES, (problem.weights, record.after), strict=True))
    rows = []
    for name, values in diagnostics.covariates(problem, problem.weights).items():
        binary, ranks = diagnostics.is_binary(values), np.unique(values, return_inverse=True)[1]
        row: dict[str, str | float] = {"covariate": name}
        with np.errstate(divide="ignore", invalid="ignore"):
            moments = {
                stage: np.array([diagnostics.moments(values[m], w[m], binary) for m in members]).T
                for stage, w in stages.items()
            }
            unit = diagnostics.unit(moments["before"][1], target)
            for stage, (means, variances) in moments.items():
                pair = sorted((means.argmin(), len(means) - 1 - means[::-1].argmax()))
                row[f"smd_{stage}"] = np.ptp(means) / unit
                row[f"variance_ratio_{stage}"] = variances.max() / variances.min()
                row[f"ks_{stage}"] = _largest_gap(ranks, members, stages[stage])
                row[f"pair_{stage}"] = f"{names[pair[1]]} vs {names[pair[0]]}"
                row |= {f"mean_{arm}_{stage}": m for arm, m in zip(names, means, strict=True)}
        rows.append(row)
    columns = [f"{measure}_{stage}" for measure in _MEASURES for stage in STAGES]
    columns += [f"mean_{arm}_{stage}" for stage in STAGES for arm in names]
    return pd.DataFrame(rows, columns=["covariate", *columns]).set_index("covariate")


def _largest_gap(ranks: np.ndarray, members: list[np.ndarray], weights: np.ndarray) -> float:
    """The largest Kolmogorov-Smirnov statistic of any pair of arms."""
    masses = [
        np.bincount(ranks[m], weights[m] / weights[m].sum(), ranks.max() + 1) for m in members
    ]
    return np.ptp(np.cumsum(masses, 1), 0).max()


def spreads(record: ArmsRecord) -> pd.DataFrame:
    problem, after = record.problem, record.after
    members = (problem.d == arm for arm in range(len(problem.arms)))
    rows = [diagnostics.spread(problem.weights[m], after[m]) for m in members]
    return pd.DataFrame(rows, pd.Index(problem.arms, name="arm"))
