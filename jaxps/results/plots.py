"""The plots of a result."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxps.errors import InputError, check_choice
from jaxps.estimators.methods.matching import Matching
from jaxps.plotting import BLUE, GREY, ORANGE, axes, label_rows, literal
from jaxps.results import tables, uncertainty
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARMS = (("treated", 1, ORANGE), ("control", 0, BLUE))


def love(record: Record, ax: "Axes | None") -> "Axes":
    table = tables.balance(record).abs().sort_values("smd_before", ascending=False)
    ax = axes(ax, len(table))
    heights = label_rows(ax, table.index)
    ax.axvline(0.1, color=GREY, linestyle="--", linewidth=0.8)
    ax.plot(
        table.smd_before,
        heights,
        "o",
        color=ORANGE,
        fillstyle="none",
        label="before",
        clip_on=False,
    )
    ax.plot(table.smd_after, heights, "o", color=BLUE, label="after", clip_on=False)
    ax.set_xlim(left=0)
    ax.set_xlabel("absolute standardised mean difference")
    ax.legend(loc="lower right")
    return ax


def overlap(record: Record, ax: "Axes | None") -> "Axes":
    ax, problem = axes(ax), record.problem
    assert record.fitted.scores is not None
    scores = record.fitted.scores[: len(problem.d)]
    edges = np.histogram_bin_edges(scores, 30)
    for name, arm, colour in _ARMS:
        rows, side = problem.d == arm, 2 * arm - 1
        raw, weighted = (
            side * np.histogram(scores[rows], edges, weights=w[rows] / w[rows].sum())[0]
            for w in (record.before, record.after)
        )
        ax.stairs(raw, edges, fill=True, color=colour, alpha=0.35, label=name)
        ax.stairs(weighted, edges, color=colour, linewidth=1.3, label=f"{name}, weighted")
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(share):.0%}")
    ax.set(xlabel="propensity score", ylabel="share of the arm")
    ax.legend()
    return ax


def weights(record: Record, ax: "Axes | None") -> "Axes":
    ax, d = axes(ax), record.problem.d
    values = record.after
    edges = np.histogram_bin_edges(values[values != 0], 40).tolist()
    for name, arm, colour in _ARMS:
        ax.hist(
            values[(d == arm) & (values != 0)], edges, color=colour, alpha=0.6, label=name, log=True
        )
    ax.set(xlabel="weight, of the rows used", ylabel="rows")
    ax.set_ylim(bottom=0.7)
    ax.legend()
    return ax


def draws(record: Record, ax: "Axes | None") -> "Axes":
    ax, effects = axes(ax), uncertainty.drawn(record, "effect")
    ax.axvspan(
        *uncertainty.interval(record, "effect", 0.95, None), color="0.92", label="95% interval"
    )
    ax.hist(effects[~np.isnan(effects)], 40, color=BLUE, alpha=0.8)
    ax.axvline(uncertainty.value(record, "effect"), color=ORANGE, label="estimate")
    outcome = literal(record.problem.outcome)
    ax.set(xlabel=f"{record.estimator.estimand.upper()} on {outcome}", ylabel="bootstrap draws")
    ax.legend()
    return ax


def bandwidth(record: Record, ax: "Axes | None") -> "Axes":
    ax, method = axes(ax), record.estimator.method
    assert isinstance(method, Matching)
    tuning = record.fitted.details.tuning or {}
    # Infinity is drawn one step beyond the last finite value.
    positions = np.append(method.grid[:-1], 1.6 * method.grid[-2])
    for name, _, colour in _ARMS:
        if name in tuning and (errors := tuning[name].criterion) is not None:
            criterion = np.where(np.isfinite(errors), errors, np.nan)
            chosen = np.isclose(method.grid, record.tuning[name])
            ax.plot(positions[:-1], criterion[:-1], ".-", color=colour, label=f"{name} arm")
            ax.plot(positions[-1], criterion[-1], ".", color=colour)
            ax.plot(
                positions[chosen], criterion[chosen], "o", color="black", fillstyle="none", ms=10
            )
    ax.set_xscale("log")
    ticks = [t for t in (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30) if positions[0] <= t <= positions[-2]]
    ax.set_xticks([*ticks, positions[-1]], [*(f"{t:g}" for t in ticks), "∞"])
    ax.minorticks_off()
    ax.set(
        xlabel=f"{method.tuning_name} (the choice is circled)", ylabel="leave-one-out squared error"
    )
    ax.legend()
    return ax


PLOTS: dict[str, Callable[[Record, "Axes | None"], "Axes"]] = {
    plot.__name__: plot for plot in (love, overlap, weights, draws, bandwidth)
}


def available(record: Record) -> list[str]:
    problem = record.problem
    has = {
        "love": any(model and len(model.names) > 1 for model in (problem.x, problem.z)),
        "overlap": record.fitted.scores is not None,
        "weights": True,
        "draws": record.draws is not None,
        "bandwidth": any(
            t.criterion is not None for t in (record.fitted.details.tuning or {}).values()
        ),
    }
    return [kind for kind in PLOTS if has[kind]]


def draw(record: Record, kind: str, ax: "Axes | None") -> "Axes":
    check_choice("kind", kind, PLOTS)
    if kind not in available(record):
        raise InputError(
            f"This result has no {kind!r} plot; it has {', '.join(available(record))}."
        )
    return PLOTS[kind](record, ax)
