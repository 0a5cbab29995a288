"""The plots that a record has."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxps.estimators.methods.matching import Matching
from jaxps.inference.proportions import FEW_AT_RISK
from jaxps.render import charts, forest_chart, survival_chart
from jaxps.render.document import Chart
from jaxps.results import balance, curves, joint, pooling, tables, uncertainty
from jaxps.results.describing import names, periods
from jaxps.results.paper import subgroups
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def available(
    records: Sequence[Record], level: float = 0.95, for_paper: bool = False
) -> Iterator[Chart]:
    """Yield the plots of one analysis or, of several imputed copies, those that can be pooled.

    Args:
        for_paper: use the names, the scales and the variables of a paper's tables.
    """
    record = records[0]
    problem, several = record.problem, record.has_contrasts
    labels = names.arms(problem) if for_paper else tables.arm_labels(problem)
    inferred = record.source.inference is not None
    pooled = f", over {len(records)} imputed data sets" * (len(records) > 1)
    if record.outcomes or record.subgroups or (several and problem.outcome):
        panels = cache(partial(subgroups.panels, records, level, for_paper))
        size = 1 + (len(problem.groups) + len(problem.request.by_columns) + 1) * bool(
            record.subgroups
        )
        rows = len(record.pairs) * len(record.outcomes or [record]) * size
        yield Chart(
            "forest",
            f"Adjusted {names.effects(record)}"
            + " in subgroups" * bool(record.subgroups)
            + f"{pooled}."
            + f" Lines are {100 * level:g}% confidence intervals (CI)." * inferred,
            lambda ax: forest_chart.draw(ax, panels()),
            rows
            + 3 * (len({joint.effects(one)[0].term for one in record.outcomes or [record]}) - 1),
        )
    for copies in zip(*(one.outcomes or [one] for one in records), strict=True):
        if (own := copies[0].problem).has_curves:
            yield Chart(
                "survival",
                f"{'Cumulative incidence' if own.causes else 'Kaplan-Meier'} curves of the "
                f"{names.outcome(own)} after {names.adjustment(record)}{pooled}."
                + f" The dark shade is the {100 * level:g}% confidence interval at each time, and "
                "the light one the band for the whole curve." * inferred,
                partial(_survival, copies, level, labels, for_paper),
                survival_chart.height(len(curves.shown_arms(record))),
            )
    if count := len(balance.covariates(problem, record.before)):
        where = "in the worst pair of arms, " * several + "at baseline, " * bool(problem.periods)
        yield Chart(
            "love",
            f"Balance of the covariates {where}before and after {names.adjustment(record)}{pooled}"
            + ", each at its worst level" * (for_paper and any(m.factors for m in problem.matrices))
            + ". The dashed line marks 0.1, the usual goal.",
            lambda ax: charts.love(ax, _balance(records, for_paper), *["largest"] * several),
            len(problem.covariates) if for_paper else count,
        )
    if len(records) == 1:
        yield from _of_one_fit(record, level, labels)


def _balance(records: Sequence[Record], as_measured: bool) -> pd.DataFrame:
    if not as_measured:
        return tables.for_reading(records[0], pooling.balance(records))
    return pd.DataFrame(
        {f"smd_{stage}": subgroups.smds(records, stage) for stage in balance.STAGES}
    )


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
    if problem.periods is not None:
        yield from periods.plots(record, labels)
    else:
        yield Chart(
            "weights",
            "The weight with which each row enters its arm's mean.",
            lambda ax: charts.weights(ax, record.after, arms),
        )
    if record.draws is not None and not (several or record.outcomes or record.lacks_effect):
        estimand = periods.effect(record) if problem.periods else record.estimator.estimand.upper()
        yield Chart(
            "draws",
            f"The effect in each bootstrap draw, and its {100 * level:g}% interval.",
            lambda ax: charts.draws(
                ax,
                np.asarray(record.uncertainty.drawn("effect")),
                float(record.uncertainty.estimate("effect")),
                uncertainty.interval(record, "effect", level, None),
                f"{'log hazard ratio, ' * (record.measure.name == 'hazard')}"
                f"{estimand} on {problem.outcome}",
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


def _survival(
    records: Sequence[Record], level: float, labels: list[str], cut: bool, ax: "Axes"
) -> None:
    problem, table = records[0].problem, curves.table(records, level)
    if cut:
        # A journal ends the curves where few are left, though not before the times in its tables.
        followed = table[table.at_risk >= FEW_AT_RISK].groupby("arm", sort=False).time.max()
        end = np.fmax(followed.min(), max(one.at or 0 for one in problem.summary.measures))
        table = (
            table[table.time <= table.time[table.time >= end].min()] if followed.any() else table
        )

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
    origin = 0 if problem.entry is None else problem.entry.min()
    if time not in problem.variable_labels and problem.time_unit:
        time = f"{problem.time_unit.title()}s"
    survival_chart.draw(ax, shown, names.variable(problem, time), origin)
    if problem.periods is not None:
        # The last step is that of the last period's end, and would lie on the frame.
        ax.set_xlim(right=1.03 * ax.get_xlim()[1])
