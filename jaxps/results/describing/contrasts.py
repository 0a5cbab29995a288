"""A record of several arms laid out for reading."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxps.render import tables as shown
from jaxps.render.document import Fact, Summary, Table
from jaxps.render.numbers import p_value, significant
from jaxps.results import balance, joint, tables
from jaxps.results.describing import facts
from jaxps.results.describing.inference import notes
from jaxps.results.record import Record


def summary(record: Record, estimates: list[Table]) -> Summary:
    problem, first = record.problem, record.contrasts[1]
    title = f"{first.estimator.estimand.upper()} of {problem.treatment}"
    title = f"{title} on {problem.outcome}" if problem.outcome else f"Weights for the {title}"
    main = [*estimates, _weights(record)]
    rows = ("Rows", f"{first.n:,} in {len(problem.arms)} arms")
    about = [*facts.choices(first), rows, *facts.follow_up(record)]
    about += [*facts.heterogeneity([record]), *_inference(record)]
    return Summary(title, main, about, notes(record if record.outcomes else first), record.warnings)


def _weights(record: Record) -> Table:
    arms = tables.arms(record)
    columns = [
        shown.labels("", tables.arm_labels(record.problem)),
        shown.figures("Rows", arms["rows"], 0),
        shown.figures("Effective size", arms["effective_size"], 1),
        shown.figures("Largest weight", arms["max_weight"], 2),
    ]
    return Table(columns, "Weights")


def _inference(record: Record) -> Iterator[Fact]:
    # Clusters give each contrast its own degrees of freedom; the fewest are shown.
    pairs = record.contrasts.values()
    yield from facts.inference(min(pairs, key=lambda p: p.uncertainty.degrees_of_freedom("effect")))
    if record.source.inference is None or len(pairs) == 1 or record.outcomes:
        return
    test, name = joint.equality(record), record.measure.name
    heading = f"Equal {name}s" if name in ("mean", "hazard") else "Equal arms"
    if np.isnan(test.p_value):
        yield heading, "cannot be tested: the effects' covariance is singular or too uncertain"
        return
    law = "chi-squared" if np.isinf(test.df_errors) else "T-squared"
    found = f"{law} {significant(test.statistic, 4)} on {test.df} degrees of freedom"
    yield heading, f"{found}, p-value {p_value(test.p_value)}"


def balance_tables(record: Record, table: pd.DataFrame) -> list[Table]:
    """The worst pairs, then each arm's means."""
    if table.empty:
        return []
    table = tables.for_reading(record, table)
    worst, means = [shown.labels("Covariate", table.index)], {}
    labels = tables.arm_labels(record.problem)
    for stage in balance.STAGES:
        pair = shown.labels("Pair", table[f"pair_{stage}"])._replace(group=stage.title())
        worst += [pair, shown.figures("SMD", table[f"smd_{stage}"], 3, stage.title())]
        columns = table.filter(regex=f"(?s)^mean_.*_{stage}$").to_numpy().T
        means[stage.title()] = list(zip(labels, columns, strict=True))
    target = tables.target_arms(record.contrasts[1])
    unit = "pooled over the arms" if len(target) > 1 else f"in the arm {labels[target[0]]}"
    note = f"SMD: the largest difference over the unadjusted standard deviation {unit}."
    differences = {stage.title(): table[f"smd_{stage}"] for stage in balance.STAGES}
    return [
        Table(worst, "Balance in the worst pair of arms", note),
        shown.balance(table.index, means, differences, "Means of the covariates"),
    ]
