"""The plots of a result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxps.plotting import BLUE, GREY, ORANGE, axes, label_rows, literal

_ARMS = (("treated", 1, ORANGE), ("control", 0, BLUE))


def love(result: Any, ax: Any) -> Any:
    table = result.balance().abs().sort_values("smd_before", ascending=False)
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


def overlap(result: Any, ax: Any) -> Any:
    ax, problem = axes(ax), result._source.problem
    scores, (before, after) = result.scores[problem.rows], result._before_and_after()
    edges = np.histogram_bin_edges(scores, 30)
    for name, arm, colour in _ARMS:
        rows, side = problem.d == arm, 2 * arm - 1
        raw, weighted = (
            side * np.histogram(scores[rows], edges, weights=w[rows] / w[rows].sum())[0]
            for w in (before, after)
        )
        ax.stairs(raw, edges, fill=True, color=colour, alpha=0.35, label=name)
        ax.stairs(weighted, edges, color=colour, linewidth=1.3, label=f"{name}, weighted")
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(share):.0%}")
    ax.set(xlabel="propensity score", ylabel="share of the arm")
    ax.legend()
    return ax


def weights(result: Any, ax: Any) -> Any:
    ax, d = axes(ax), result._source.problem.d
    values = result._before_and_after()[1]
    edges = np.histogram_bin_edges(values[values != 0], 40)
    for name, arm, colour in _ARMS:
        ax.hist(
            values[(d == arm) & (values != 0)], edges, color=colour, alpha=0.6, label=name, log=True
        )
    ax.set(xlabel="weight, of the rows used", ylabel="rows")
    ax.set_ylim(bottom=0.7)
    ax.legend()
    return ax


def draws(result: Any, ax: Any) -> Any:
    ax = axes(ax)
    ax.axvspan(*result.confint(), color="0.92", label="95% interval")
    ax.hist(result.draws[~np.isnan(result.draws)], 40, color=BLUE, alpha=0.8)
    ax.axvline(result.effect, color=ORANGE, label="estimate")
    outcome = literal(result._source.problem.outcome)
    ax.set(xlabel=f"{result.estimand.upper()} on {outcome}", ylabel="bootstrap draws")
    ax.legend()
    return ax


def bandwidth(result: Any, ax: Any) -> Any:
    ax, method = axes(ax), result._source.estimator.method
    # Infinity is drawn one step beyond the last finite value.
    positions = np.append(method.grid[:-1], 1.6 * method.grid[-2])
    for name, _, colour in _ARMS:
        if name in result.tuning:
            criterion = result._fitted.details["tuning"][name]["criterion"]
            criterion = np.where(np.isfinite(criterion), criterion, np.nan)
            chosen = np.isclose(method.grid, result.tuning[name])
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


PLOTS: dict[str, Callable[[Any, Any], Any]] = {
    plot.__name__: plot for plot in (love, overlap, weights, draws, bandwidth)
}


def available(result: Any) -> list[str]:
    problem = result._source.problem
    has = {
        "love": any(model and len(model.names) > 1 for model in (problem.x, problem.z)),
        "overlap": result.scores is not None,
        "weights": True,
        "draws": result.draws is not None,
        "bandwidth": any(
            "criterion" in t for t in result._fitted.details.get("tuning", {}).values()
        ),
    }
    return [kind for kind in PLOTS if has[kind]]
