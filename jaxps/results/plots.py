"""The plots that a record has."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, get_args

from jaxps.choices import PlotName
from jaxps.errors import check_choice
from jaxps.estimators.methods.matching import Matching
from jaxps.render import charts
from jaxps.render.document import Chart
from jaxps.results import diagnostics, tables, uncertainty
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def available(record: Record, level: float = 0.95) -> Iterator[Chart]:
    problem, fitted, method = record.problem, record.fitted, record.estimator.method
    labels = tables.arm_labels(problem)
    arms = [charts.Arm(labels[arm], problem.d == arm) for arm in (1, 0)]
    if count := len(diagnostics.covariates(problem, record.before)):
        yield Chart(
            "love",
            "Balance before and after adjustment. The dashed line marks 0.1, the usual goal.",
            lambda ax: charts.love(ax, tables.balance(record)),
            count,
        )
    if fitted.scores is not None:
        scores = fitted.scores[: len(problem.d)]
        yield Chart(
            "overlap",
            "The scores in each arm. After adjustment, the outlines should mirror each other.",
            lambda ax: charts.overlap(ax, scores, arms, record.before, record.after),
        )
    yield Chart(
        "weights",
        "The weight with which each row enters its arm's mean.",
        lambda ax: charts.weights(ax, record.after, arms),
    )
    if record.draws is not None:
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


def draw(record: Record, kind: str, ax: "Axes | None") -> "Axes":
    check_choice("kind", kind, get_args(PlotName))
    return charts.show(list(available(record)), kind, ax)
