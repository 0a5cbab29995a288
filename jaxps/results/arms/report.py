"""A record of several arms as a summary, a report and plain values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxps.render import tables as shown
from jaxps.render.document import Fact, Report, Summary, Table
from jaxps.render.numbers import p_value, significant
from jaxps.render.plain import json_ready
from jaxps.results import tables, uncertainty
from jaxps.results.arms import balance, estimates, plots
from jaxps.results.arms.record import ArmsRecord
from jaxps.results.describing import facts, layouts, story

# The version of the layout that `plain` gives. Keys may be added to it, but never changed.
FORMAT = 1


def summary(record: ArmsRecord, level: float) -> Summary:
    problem, first = record.problem, record.pairs[1]
    title = f"{first.estimator.estimand.upper()} of {problem.treatment}"
    title = f"{title} on {problem.outcome}" if problem.outcome else f"Weights for the {title}"
    main = [*(_estimates(record, level) if problem.outcome else ()), _weights(record)]
    rows = ("Rows", f"{first.n:,} in {len(problem.arms)} arms")
    notes = uncertainty.notes(first) if problem.outcome else []
    about = [*facts.choices(first), rows, *_inference(record)]
    return Summary(title, main, about, notes, record.warnings)


def _is_joint(record: ArmsRecord) -> bool:
    return record.covariance is not None and len(record.pairs) > 1


def _by_label(table: pd.DataFrame, record: ArmsRecord) -> pd.DataFrame:
    names = dict(zip(record.problem.arms, tables.arm_labels(record.problem), strict=True))
    table = table.assign(arm=[names[arm] for arm in table.arm])
    return table.drop(columns=["reference", "term"], errors="ignore").rename(columns={"arm": ""})


def _estimates(record: ArmsRecord, level: float) -> Iterator[Table]:
    binary, reference = record.problem.binary, tables.arm_labels(record.problem)[0]
    effects = "Risk differences" if binary else "Effects"
    names = {"effect": effects, "risk_ratio": "Risk ratios", "odds_ratio": "Odds ratios"}
    for term, rows in estimates.contrasts(record, level).groupby("term", sort=False):
        yield shown.estimates(_by_label(rows, record), level, f"{names[term]} against {reference}")
    if _is_joint(record):
        rows = estimates.contrasts(record, level, jointly=True).query("term == 'effect'")
        title = f"{effects}, with simultaneous intervals and p-values"
        yield shown.estimates(_by_label(rows, record), level, title)
    means = _by_label(estimates.means(record, level), record)
    yield shown.estimates(means, level, f"{'Risk' if binary else 'Mean'} under each arm")


def _weights(record: ArmsRecord) -> Table:
    arms = balance.spreads(record)
    columns = [
        shown.labels("", tables.arm_labels(record.problem)),
        shown.figures("Rows", arms["rows"], 0),
        shown.figures("Effective size", arms["effective_size"], 1),
        shown.figures("Largest weight", arms["max_weight"], 2),
    ]
    return Table(columns, "Weights")


def _inference(record: ArmsRecord) -> Iterator[Fact]:
    # Clusters give each contrast its own degrees of freedom; the fewest are shown.
    pairs = record.pairs.values()
    yield from facts.inference(
        min(pairs, key=lambda p: uncertainty.degrees_of_freedom(p, "effect"))
    )
    if not _is_joint(record):
        return
    test = estimates.equality(record)
    if np.isnan(test.p_value):
        yield (
            "Equal means",
            "cannot be tested: the effects' covariance is singular or too uncertain",
        )
        return
    law = "chi-squared" if np.isinf(test.df_errors) else "T-squared"
    found = f"{law} {significant(test.statistic, 4)} on {test.df} degrees of freedom"
    yield "Equal means", f"{found}, p-value {p_value(test.p_value)}"


def balance_tables(record: ArmsRecord) -> list[Table]:
    """The worst pairs, then each arm's means."""
    table = balance.worst_pairs(record)
    if table.empty:
        return []
    worst, means = [shown.labels("Covariate", table.index)], {}
    labels = tables.arm_labels(record.problem)
    for stage in balance.STAGES:
        pair = shown.labels("Pair", table[f"pair_{stage}"])._replace(group=stage.title())
        worst += [pair, shown.figures("SMD", table[f"smd_{stage}"], 3, stage.title())]
        columns = table.filter(regex=f"(?s)^mean_.*_{stage}$").to_numpy().T
        means[stage.title()] = list(zip(labels, columns, strict=True))
    target = tables.target_arms(record.pairs[1])
    unit = "pooled over the arms" if len(target) > 1 else f"in the arm {labels[target[0]]}"
    note = f"SMD: the largest difference over the unadjusted standard deviation {unit}."
    differences = {stage.title(): table[f"smd_{stage}"] for stage in balance.STAGES}
    return [
        Table(worst, "Balance in the worst pair of arms", note),
        shown.balance(table.index, means, differences, "Means of the covariates"),
    ]


def whole(record: ArmsRecord, level: float) -> Report:
    first = record.pairs[1]
    return Report(
        summary(record, level),
        *story.tell(first, every_arm=True),
        layouts.rows(list(record.pairs.values())),
        balance_tables(record),
        list(plots.available(record, level)),
        facts.seeds(first),
    )


def plain(record: ArmsRecord, level: float) -> dict[str, object]:
    problem, source = record.problem, record.source
    return json_ready(
        {
            "format": FORMAT,
            "method": source.estimator.method.name,
            "estimand": source.estimator.estimand,
            "population": None if source.focal is None else problem.arms[source.focal],
            "reference": problem.arms[0],
            "arms": problem.arms,
            "n": len(problem.d),
            **(_effects(record, level) if problem.outcome else {}),
            "warnings": record.warnings,
            "balance": balance.worst_pairs(record).reset_index(),
            "diagnostics": balance.spreads(record).reset_index(),
        }
    )


def _effects(record: ArmsRecord, level: float) -> dict[str, object]:
    covariance = record.covariance
    inferred = covariance is not None
    return {
        "level": level,
        "inference": uncertainty.inference_name(record.source.inference),
        "n_failed_draws": record.pairs[1].n_failed_draws,
        "estimates": estimates.contrasts(record, level),
        "simultaneous": estimates.contrasts(record, level, jointly=True) if inferred else None,
        "means": estimates.means(record, level),
        "covariance": None if covariance is None else covariance.tolist(),
        "equality": estimates.equality(record)._asdict() if inferred else None,
    }
