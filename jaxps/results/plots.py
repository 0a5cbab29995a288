"""The plots that a record has."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxps import plotting
from jaxps.data.captions import variable_caption
from jaxps.estimators.methods.matching import Matching
from jaxps.inference.quantities import is_ratio
from jaxps.render import charts, survival_chart
from jaxps.render.document import Chart
from jaxps.results import balance, curves, joint, tables, uncertainty
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def available(record: Record, level: float = 0.95) -> Iterator[Chart]:
    problem, fitted, method = record.problem, record.fitted, record.estimator.method
    labels, several = tables.arm_labels(problem), record.has_contrasts
    shown = range(len(labels)) if several else (1, 0)
    arms = [charts.Arm(labels[arm], problem.d == arm) for arm in shown]
    if record.outcomes or (several and problem.outcome):
        caption = f"Each {'outcome' if record.outcomes else 'arm'}'s effect against {labels[0]}."
        rows = (len(arms) - 1) * len(record.outcomes or [record])
        yield Chart("forest", caption, lambda ax: _forest(ax, record, level), rows)
    for one in record.outcomes or [record]:
        if one.problem.events is not None:
            yield Chart(
                "survival",
                f"The weighted curves of {one.problem.outcome}, and the rows at risk."
                + f" The dark shade is the {100 * level:g}% interval at each time, and the light "
                "one the band for the whole curve." * (record.source.inference is not None),
                partial(_survival, one, level),
            )
    if count := len(balance.covariates(problem, record.before)):
        where = "in the worst pair of arms" if several else "before and after adjustment"
        yield Chart(
            "love",
            f"Balance {where}. The dashed line marks 0.1, the usual goal.",
            lambda ax: charts.love(
                ax, tables.for_reading(record, tables.balance(record)), *["largest"] * several
            ),
            count,
        )
    if (scores := fitted.scores) is not None and several:
        name = "chance of the least likely arm"
        yield Chart(
            "overlap",
            "Rows near zero have no counterparts in some arm. After adjustment, the outlines "
            "should agree.",
            lambda ax: charts.overlap(
                ax, np.min(scores, 0), arms, record.before, record.after, name
            ),
        )
    elif scores is not None:
        yield Chart(
            "overlap",
            "The scores in each arm. After adjustment, the outlines should mirror each other.",
            lambda ax: charts.overlap(ax, scores[1], arms, record.before, record.after),
        )
    yield Chart(
        "weights",
        "The weight with which each row enters its arm's mean.",
        lambda ax: charts.weights(ax, record.after, arms),
    )
    if record.draws is not None and not (several or record.outcomes or record.lacks_effect):
        yield Chart(
            "draws",
            f"The effect in each bootstrap draw, and its {100 * level:g}% interval.",
            lambda ax: charts.draws(
                ax,
                np.asarray(record.uncertainty.drawn("effect")),
                float(record.uncertainty.estimate("effect")),
                uncertainty.interval(record, "effect", level, None),
                f"{'log hazard ratio, ' * (record.measure.name == 'hazard')}"
                f"{record.estimator.estimand.upper()} on {problem.outcome}",
            ),
        )
    tuning = fitted.details.tuning or {}
    if isinstance(method, Matching) and any(t.criterion is not None for t in tuning.values()):
        criteria = [
            (arm.label, tuning[name].criterion, record.tuning[name])
            if name in tuning
            else (arm.label, None, 0.0)
            for name, arm in zip(("treated", "control"), arms, strict=True)
        ]
        yield Chart(
            "bandwidth",
            "Cross-validation within each arm that gave matches.",
            lambda ax: charts.criterion(ax, method.grid, criteria, method.tuning_name),
        )


def _survival(record: Record, level: float, ax: "Axes") -> None:
    problem, table = record.problem, curves.table(record, level)
    labels, arms = tables.arm_labels(problem), curves.shown_arms(record)
    shown = [
        survival_chart.Curve(
            labels[arm],
            table[[one == problem.arms[arm] for one in table.arm]],
            partial(curves.at_risk, record, arm),
        )
        for arm in (arms if record.has_contrasts else arms[::-1])
    ]
    survival_chart.draw(ax, shown, variable_caption(problem, str(problem.request.outcome)))


def _forest(ax: "Axes", record: Record, level: float) -> None:
    lines, arms = joint.effects(record), tables.arm_labels(record.problem)
    labels = [tables.effect_label(record, line.record) for line in lines]
    place = f"on {record.problem.outcome} " * (not record.outcomes) + f"against {arms[0]}"
    forest(ax, labels, joint.table(lines, level), [line.record for line in lines], place, level)


def forest(
    ax: "Axes | None",
    labels: Iterable[object],
    table: pd.DataFrame,
    records: Iterable[Record],
    place: str,
    level: float,
) -> "Axes":
    """Draw a row for each record's effect. Among differences, a ratio shows as its logarithm."""
    ratios = np.array([is_ratio(record.measure, "effect") for record in records])
    ends = [
        table.get(end, table.estimate).to_numpy(float, copy=True)
        for end in ("estimate", "conf_low", "conf_high")
    ]
    title = "hazard ratio" if ratios.all() else "effect"
    if ratios.any() and not ratios.all():
        title = "effect or log hazard ratio"
        for end in ends:
            end[ratios] = np.log(end[ratios])
    title += f" {place}" + f", with {100 * level:g}% interval" * ("conf_low" in table)
    return plotting.forest(labels, ends[0], ends[1], ends[2], title, float(ratios.all()), ax)
