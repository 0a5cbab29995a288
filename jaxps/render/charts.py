"""Charts of plain arrays, each drawn on axes that it is given."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxps import plotting
from jaxps.errors import InputError, MissingExtraError, require, warn
from jaxps.plotting import BLUE, GREY, ORANGE, label_rows, legend, literal
from jaxps.render.document import Chart
from jaxps.render.numbers import capitalised

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_Picture = TypeVar("_Picture")
_BALANCED = 0.1
_MOST_COVARIATES = 200
_BINS = 30
# The scores crowd an end if this share of an arm lies within this distance of 0, or of 1.
_CROWD, _END = 0.3, 0.05
# Separation sends logits to infinity, so scores nearer an end than this share its last bin.
_EDGE = 1e-6
# Gammas that run beyond this get a logarithmic axis.
_WIDE_GAMMA = 20


class Arm(NamedTuple):
    """An arm's label, and the mask of its rows."""

    label: str
    rows: np.ndarray


def show(charts: Sequence[Chart], name: str, ax: "Axes | None") -> "Axes":
    """Draw the chart of this name, on new axes if none are given."""
    for chart in charts:
        if chart.name == name:
            ax = plotting.axes(ax, chart.rows)
            chart.draw(ax)
            return ax
    names = ", ".join(chart.name for chart in charts)
    raise InputError(f"This result has no {name!r} plot; it has {names}.")


def drawn(
    charts: Sequence[Chart], picture: Callable[[Chart], _Picture]
) -> list[tuple[Chart, _Picture]]:
    """Make a picture of each chart or, without matplotlib, say that there are none."""
    try:
        return [(chart, picture(chart)) for chart in charts]
    except MissingExtraError as error:
        warn(f"The report has no plots. {error}")
        return []


def save(chart: Chart, file: os.PathLike[str] | IO[bytes], kind: str, dpi: int = 150) -> None:
    """Write "png" or "svg" without pyplot, so that no window opens and no state changes."""
    # An SVG leaves its text to the viewer's fonts, which know more scripts than matplotlib's.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "jaxps", "text.usetex": False}
    with require("matplotlib", "plot").rc_context(settings), warnings.catch_warnings():
        if kind == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure = require("matplotlib.figure", "plot").Figure(**plotting.layout(chart.rows))
        chart.draw(plotting.axes(figure.add_subplot()))
        unsigned = {"Date": None, "Creator": None} if kind == "svg" else None
        figure.savefig(file, format=kind, dpi=dpi, metadata=unsigned)


def love(ax: "Axes", balance: pd.DataFrame, measure: str = "absolute") -> None:
    """From the columns `smd_before` and `smd_after`, with the covariates as the index."""
    table = balance[["smd_before", "smd_after"]].abs()
    name = f"{measure} standardised mean difference"
    if len(table) > _MOST_COVARIATES:
        name += f" (worst {_MOST_COVARIATES} of {len(table):,})"
        table = table.nlargest(_MOST_COVARIATES, "smd_after")
    table = table.sort_values("smd_before", ascending=False)
    heights = label_rows(ax, table.index)
    ax.axvline(_BALANCED, color=GREY, linestyle="--", linewidth=0.8)
    before = ax.plot(table.smd_before, heights, "o", color=ORANGE, fillstyle="none", clip_on=False)
    after = ax.plot(table.smd_after, heights, "o", color=BLUE, clip_on=False)
    ax.set_xlim(left=0)
    ax.set_xlabel(capitalised(name))
    legend(ax, [(before[0], "before"), (after[0], "after")])


def overlap(
    ax: "Axes",
    scores: np.ndarray,
    arms: Sequence[Arm],
    before: np.ndarray,
    after: np.ndarray,
    name: str = "propensity score",
) -> None:
    """Each arm's scores, as they are and as weighted. Two arms mirror each other."""
    present = [arm.rows & (before > 0) for arm in arms]
    at_ends = [(end[rows] < _END).mean() for rows in present for end in (scores, 1 - scores)]
    crowded, seen = max(at_ends) > _CROWD, np.any(present, 0)
    scores = np.clip(scores.astype(float), _EDGE, 1 - _EDGE) if crowded else scores.astype(float)
    positions = scipy.special.logit(scores) if crowded else scores
    low, high = positions[seen].min(), positions[seen].max()
    span = (low, high) if high - low > 1e-9 else (low - 0.05, high + 0.05)
    bins = np.linspace(*span, _BINS + 1)
    edges = scipy.special.expit(bins) if crowded else bins

    def histogram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.histogram(positions[rows], bins, weights=weights[rows] / weights[rows].sum())[0]

    shares = [[histogram(arm.rows, before), histogram(arm.rows, after)] for arm in arms]
    (_mirrored if len(arms) == 2 else _in_lanes)(ax, edges, np.array(shares), arms)
    if crowded:
        _logit_axis(ax, edges[0], edges[-1])
    ax.set_xlabel(literal(capitalised(name), 64) + (" (logit scale)" if crowded else ""))


def _histograms(
    ax: "Axes", edges: np.ndarray, heights: np.ndarray, base: float, colour: str
) -> tuple["Artist", "Artist"]:
    """An area before adjustment, and an outline after it."""
    area = ax.stairs(base + heights[0], edges, baseline=base, fill=True, color=colour, alpha=0.3)
    return area, ax.stairs(base + heights[1], edges, baseline=base, color=colour, linewidth=1.3)


def _mirrored(ax: "Axes", edges: np.ndarray, shares: np.ndarray, arms: Sequence[Arm]) -> None:
    entries = []
    for arm, heights, side, colour in zip(arms, shares, (1, -1), plotting.colours(2), strict=True):
        area, line = _histograms(ax, edges, side * heights, 0, colour)
        entries += [(area, arm.label), (line, "after adjustment")]
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):.3g}%")
    ax.set_ylabel("Share of the arm")
    legend(ax, entries, 2)


def _in_lanes(ax: "Axes", edges: np.ndarray, shares: np.ndarray, arms: Sequence[Arm]) -> None:
    bases = -1.1 * shares.max() * np.arange(len(arms))
    lanes = zip(shares, bases, plotting.colours(len(arms)), strict=True)
    (area, line), *_ = [_histograms(ax, edges, *lane) for lane in lanes]
    ax.set_yticks(bases, [literal(arm.label) for arm in arms])
    ax.set_ylabel("Shares of each arm")
    legend(ax, [(area, "before"), (line, "after adjustment")])


def _logit_axis(ax: "Axes", low: float, high: float) -> None:
    ax.set_xscale("logit")
    for steps in ((1,), (1, 2, 5), range(1, 10)):
        small = {step / 10**power for step in steps for power in range(1, 7)}
        wanted = {0.5, *(end for p in small if p < 0.5 for end in (p, 1 - p))}
        ticks = sorted(p for p in wanted if 0.999 * low <= p and 0.999 * (1 - high) <= 1 - p)
        if len(ticks) >= 4:
            break
    ticks = ticks[:: 1 + len(ticks) // 10] if len(ticks) >= 2 else [low, high]
    bounds = {_EDGE: "≤", 1 - _EDGE: "≥"}
    texts = [bounds.get(p, "") + f"{p:.6f}".rstrip("0") for p in ticks]
    ax.set_xticks(ticks, texts, fontsize="small")
    ax.minorticks_off()
    left, right = scipy.special.logit([low, high])
    margin = 0.03 * (right - left)
    ax.set_xlim(*scipy.special.expit([left - margin, right + margin]))


def weights(ax: "Axes", values: np.ndarray, arms: Sequence[Arm]) -> None:
    used = values != 0
    low, high = min(values[used].min(), 0), values[used].max()
    edges = np.linspace(low, high + 1e-9 * (high - low), _BINS + 1)
    # The arms stand side by side within each bin, so that none hides another.
    width, entries = (edges[1] - edges[0]) / len(arms), []
    for i, (arm, colour) in enumerate(zip(arms, plotting.colours(len(arms)), strict=True)):
        counts = np.histogram(values[arm.rows & used], edges)[0]
        bars = ax.bar(edges[:-1] + i * width, counts, width, align="edge", color=colour)
        entries.append((bars[0], arm.label))
    ax.set(xlabel="weight, of the rows used", ylabel="rows", yscale="log")
    ax.set_ylim(0.7, max(ax.get_ylim()[1], 10))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="y", which="minor", labelleft=False)
    legend(ax, entries)


def by_period(
    ax: "Axes", arms: Mapping[str, pd.DataFrame], columns: Mapping[str, str], name: str
) -> None:
    """Draw each arm's two columns, solid and dotted, on a log scale if they span much."""
    entries = []
    for (label, table), colour in zip(arms.items(), plotting.colours(len(arms)), strict=True):
        for column, style in zip(columns, ("-", ":"), strict=True):
            (line,) = ax.plot(table.period, table[column], style, color=colour, marker=".")
            entries += [(line, label)] * (style == "-")
    for words, style in zip(columns.values(), ("-", ":"), strict=True):
        entries.append((ax.plot([], style, color=GREY)[0], words))
    values = pd.concat(arms.values())[list(columns)]
    if values.max(axis=None) > 20 and values.min(axis=None) > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    ax.set(xlabel="period", ylabel=name)
    ax.locator_params(axis="x", integer=True)
    legend(ax, entries, 4)


def draws(
    ax: "Axes", effects: np.ndarray, estimate: float, interval: tuple[float, float], name: str
) -> None:
    band = ax.axvspan(*interval, color="0.92")
    effects = effects[~np.isnan(effects)]
    flat = np.ptp(effects) <= 1e-9 * np.abs(effects).max()
    ax.hist(effects, 1 if flat else 40, color=BLUE, alpha=0.8)
    line = ax.axvline(estimate, color=ORANGE)
    ax.set(xlabel=literal(name, 64), ylabel="bootstrap draws")
    ax.locator_params(axis="y", integer=True)
    legend(ax, [(band, "interval"), (line, "estimate")])


def criterion(
    ax: "Axes", grid: np.ndarray, curves: Sequence[tuple[str, ArrayLike | None, float]], name: str
) -> None:
    """Cross-validation over a grid that ends in infinity: each arm's label, errors and choice."""
    # Infinity is drawn one step beyond the last finite value.
    positions = np.append(grid[:-1], 1.6 * grid[-2])
    entries = []
    for (arm, found, choice), colour in zip(curves, plotting.colours(len(curves)), strict=True):
        if found is not None:
            errors = np.where(np.isfinite(np.asarray(found)), found, np.nan)
            chosen = np.isclose(grid, choice)
            entries.append((ax.plot(positions[:-1], errors[:-1], ".-", color=colour)[0], arm))
            ax.plot(positions[-1], errors[-1], ".", color=colour)
            ax.plot(positions[chosen], errors[chosen], "o", color="black", fillstyle="none", ms=10)
    ax.set_xscale("log")
    ticks = [t for t in (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30) if positions[0] <= t <= positions[-2]]
    ax.set_xticks([*ticks, positions[-1]], [*(f"{t:g}" for t in ticks), "∞"])
    ax.minorticks_off()
    ax.set(xlabel=f"{name} (the choice is circled)", ylabel="leave-one-out squared error")
    legend(ax, entries)


def bounds(ax: "Axes", table: pd.DataFrame, tipping: float | None, level: float, name: str) -> None:
    """Draw a table like `Sensitivity.tidy()`'s, in order of gamma, with dots where `listed`."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    band = ax.fill_between(table.gamma, table.lower, table.upper, color=BLUE, alpha=0.3, lw=0)
    entries: list[tuple[Artist, str]] = [(band, "bounds")]
    dots = list(table.listed)
    ax.plot(table.gamma, table[["lower", "upper"]], "o-", color=BLUE, ms=4, markevery=dots)
    if "conf_low" in table:
        lines = ax.plot(table.gamma, table[["conf_low", "conf_high"]], "--", color=BLUE, lw=1)
        entries.append((lines[0], f"{100 * level:g}% interval"))
    if tipping is not None:
        entries.append((ax.axvline(tipping, color=ORANGE), f"tipping point, {tipping:,.2f}"))
    if table.gamma.max() > _WIDE_GAMMA:
        ax.set_xscale("log")
    ax.set(xlabel="gamma, the odds ratio of hidden confounding", ylabel=literal(name, 48))
    legend(ax, entries)
