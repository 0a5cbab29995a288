"""The plots that a record of several arms has."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from jaxps import plotting
from jaxps.render import charts
from jaxps.render.document import Chart
from jaxps.results import diagnostics, tables
from jaxps.results.arms import balance, estimates
from jaxps.results.arms.record import ArmsRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kind = Literal["forest", "love", "overlap", "weights"]


def available(record: ArmsRecord, level: float = 0.95) -> Iterator[Chart]:
    problem, labels = record.problem, tables.arm_labels(record.problem)
    arms = [charts.Arm(name, problem.d == arm) for arm, name in enumerate(labels)]
    if problem.outcome:
        caption = f"Each arm's effect against {labels[0]}."
        yield Chart("forest", caption, lambda ax: _forest(ax, record, level), len(arms) - 1)
    if count := len(diagnostics.covariates(problem, problem.weights)):
        yield Chart(
            "love",
            "Balance in the worst pair of arms. The dashed line marks 0.1, the usual goal.",
            lambda ax: charts.love(ax, balance.worst_pairs(record), "largest"),
            count,
        )
    if record.fitted.scores is not None:
        least, name = record.unpadded(record.fitted.scores.min(0)), "chance of the least likely arm"
        yield Chart(
            "overlap",
            "Rows near zero have no counterparts in some arm. After adjustment, the outlines "
            "should agree.",
            lambda ax: charts.overlap(ax, least, arms, problem.weights, record.after, name),
        )
    yield Chart(
        "weights",
        "The weight with which each row enters its arm's mean.",
        lambda ax: charts.weights(ax, record.after, arms),
    )


def _forest(ax: "Axes", record: ArmsRecord, level: float) -> None:
    table = estimates.contrasts(record, level).query("term == 'effect'")
    reference, *others = tables.arm_labels(record.problem)
    title = f"effect on {record.problem.outcome} against {reference}"
    title += f", with {100 * level:g}% interval" if "conf_low" in table else ""
    low, high = (table.get(end, table.estimate) for end in ("conf_low", "conf_high"))
    plotting.forest(others, table.estimate, low, high, title, 0, ax)
