"""The plots that a record has."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, get_args

import numpy as np
import pandas as pd

from jaxps import plotting
from jaxps.choices import PlotName
from jaxps.errors import check_choice
from jaxps.estimators.methods.matching import Matching
from jaxps.render import charts
from jaxps.render.document import Chart
from jaxps.results import balance, joint, tables, uncertainty
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def available(record: Record, level: float = 0.95) -> Iterator[Chart]:
    problem, fitted, method = record.problem, record.fitted, record.estimator.method
    labels, several = tables.arm_labels(problem), record.has_contrasts
    shown = range(len(labels)) if several else (1, 0)
    arms = [charts.Arm(labels[arm], problem.d == arm) for arm in shown]
    if several and problem.outcome:
        caption = f"Each arm's effect against {labels[0]}."
        yield Chart("forest", caption, lambda ax: _forest(ax, record, level), len(arms) - 1)
    if count := len(balance.covariates(problem, record.before)):
        where = "in the worst pair of arms" if several else "before and after adjustment"
        yield Chart(
            "love",
            f"Balance {where}. The dashed line marks 0.1, the usual goal.",
            lambda ax: charts.love(ax, tables.balance(record), *["largest"] * several),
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
    if record.draws is not None and not several:
        yield Chart(
            "draws",
            f"The effect in each bootstrap draw, and its {100 * level:g}% interval.",
            lambda ax: charts.draws(
                ax,
                uncertainty.drawn(record, "effect"),
                uncertainty.value(record, "effect"),
                uncertainty.interval(record, "effect", level, None),
                f"{record.estimator.estimand.upper()} on {problem.outcome}",
            ),
        )
    tuning = fitted.details.tuning or {}
    if isinstance(method, Matching) and any(t.criterion is not None for t in tuning.values()):
        curves = [
            (arm.label, tuning[name].criterion, record.tuning[name])
            if name in tuning
            else (arm.label, None, 0.0)
            for name, arm in zip(("treated", "control"), arms, strict=True)
        ]
        yield Chart(
            "bandwidth",
            "Cross-validation within each arm that gave matches.",
            lambda ax: charts.criterion(ax, method.grid, curves, method.tuning_name),
        )


def _forest(ax: "Axes", record: Record, level: float) -> None:
    table = joint.contrasts(record, level).query("term == 'effect'")
    reference, *others = tables.arm_labels(record.problem)
    title = f"effect on {record.problem.outcome} against {reference}"
    forest(ax, others, table, title, level)


def forest(
    ax: "Axes | None", labels: Iterable[object], table: pd.DataFrame, title: str, level: float
) -> "Axes":
    title += f", with {100 * level:g}% interval" if "conf_low" in table else ""
    low, high = (table.get(end, table.estimate) for end in ("conf_low", "conf_high"))
    return plotting.forest(labels, table.estimate, low, high, title, 0, ax)


def draw(record: Record, kind: str, ax: "Axes | None") -> "Axes":
    check_choice("kind", kind, get_args(PlotName))
    return charts.show(list(available(record)), kind, ax)
