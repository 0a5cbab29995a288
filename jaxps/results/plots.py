"""The plots that a record has."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from jaxps.data.captions import variable_caption
from jaxps.estimators.methods.matching import Matching
from jaxps.render import charts, forest_chart, survival_chart
from jaxps.render.document import Chart
from jaxps.render.numbers import capitalised
from jaxps.results import balance, curves, joint, pooling, tables, uncertainty
from jaxps.results.describing import names
from jaxps.results.paper import subgroups
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def available(
    records: Sequence[Record], level: float = 0.95, labels: list[str] | None = None
) -> Iterator[Chart]:
    """Yield the plots of one analysis or, of several imputed copies, those that can be pooled.

    Args:
        labels: the arms' names by number, in place of the summary's.
    """
    record = records[0]
    problem, several = record.problem, record.has_contrasts
    labels, inferred = labels or tables.arm_labels(problem), record.source.inference is not None
    pooled = f", over {len(records)} imputed data sets" * (len(records) > 1)
    if record.outcomes or record.subgroups or (several and problem.outcome):
        panels = cache(partial(subgroups.panels, records, level))
        size = 1 + (len(problem.groups) + len(problem.request.by_columns) + 1) * bool(
            record.subgroups
        )
        rows = len(record.pairs) * len(record.outcomes or [record]) * size
        yield Chart(
            "forest",
            f"Adjusted effects of {names.treatment(problem)} on {names.outcomes(record)}"
            + " in subgroups" * bool(record.subgroups)
            + f"{pooled}."
            + f" Lines are {100 * level:g}% confidence intervals (CI)." * inferred,
            lambda ax: forest_chart.draw(ax, panels()),
            rows
            + 3 * (len({joint.effects(one)[0].term for one in record.outcomes or [record]}) - 1),
        )
    for copies in zip(*(one.outcomes or [one] for one in records), strict=True):
        if (own := copies[0].problem).events is not None:
            yield Chart(
                "survival",
                f"{'Cumulative incidence' if own.causes else 'Kaplan-Meier'} curves of the "
                f"{names.outcome(own)} after {names.adjustment(record)}{pooled}."
                + f" The dark shade is the {100 * level:g}% confidence interval at each time, and "
                "the light one the band for the whole curve." * inferred,
                partial(_survival, copies, level, labels),
                survival_chart.height(len(curves.shown_arms(record))),
            )
    if count := len(balance.covariates(problem, record.before)):
        where = (
            "in the worst pair of arms, " * several + f"before and after {names.adjustment(record)}"
        )
        yield Chart(
            "love",
            f"Balance of the covariates {where}{pooled}. The dashed line marks 0.1, the usual goal.",
            lambda ax: charts.love(
                ax, tables.for_reading(record, pooling.balance(records)), *["largest"] * several
            ),
            count,
        )
    if len(records) == 1:
        yield from _of_one_fit(record, level, labels)


def _of_one_fit(record: Record, level: float, labels: list[str]) -> Iterator[Chart]:
    problem, fitted, method = record.problem, record.fitted, record.estimator.method
    several = record.has_contrasts
    arms = [charts.Arm(labels[arm], problem.d == arm) for arm in tables.arm_keys(record)]
    if (scores := fitted.scores) is not None and several:
        name = "chance of the least likely arm"
        yield Chart(
            "overlap",
            "Each participant's least chance of any arm, before adjustment (shaded) and after "
            "(outlined). Those near zero have no counterparts in some arm.",
            lambda ax: charts.overlap(
                ax, np.min(scores, 0), arms, record.before, record.after, name
            ),
        )
    elif scores is not None:
        yield Chart(
            "overlap",
            "Propensity scores in each arm, before adjustment (shaded) and after (outlined). "
            "Outlines that mirror each other show good balance.",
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


def _survival(records: Sequence[Record], level: float, labels: list[str], ax: "Axes") -> None:
    problem, table = records[0].problem, curves.table(records, level)

    def at_risk(arm: int, times: np.ndarray, weighted: bool) -> np.ndarray:
        # A sum of sampling weights counts no participants.
        weighted &= problem.request.weights is None
        return np.mean([curves.at_risk(one, arm, times, weighted) for one in records], 0)

    shown = [
        survival_chart.Curve(
            labels[arm],
            table[[one == problem.arms[arm] for one in table.arm]],
            partial(at_risk, arm),
        )
        for arm in tables.arm_keys(records[0])
    ]
    time = str(problem.request.outcome)
    if time not in problem.variable_labels and problem.time_unit:
        time = f"{problem.time_unit}s"
    survival_chart.draw(ax, shown, capitalised(variable_caption(problem, time)))
