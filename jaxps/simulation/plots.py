"""A study's measures by scenario, its nested-loop plot and its zip plot."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxps import plotting
from jaxps.errors import InputError, check_choice, require
from jaxps.plotting import BLUE, GREY, ORANGE, literal
from jaxps.simulation.measures import usable
from jaxps.simulation.printing import cell, heading
from jaxps.simulation.tables import Table
from jaxps.simulation.terms import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _MOST_INTERVALS = 200, 400
_DASHES, _MARKERS = ("-", "--", ":", "-."), "osD^v"
# What a sound estimator would have.
_IDEAL = {"bias": 0, "relative_bias": 0, "model_se_error": 0, "relative_mse": 1}
Rows = dict[tuple[str, ...], np.ndarray]


def plot(table: Table, kind: str, x: str | None, y: str | None, ax: "Axes | None") -> "Axes":
    if kind in ("bias", "mse", "rmse", "coverage", "zip") and "bias" not in table.frame:
        raise InputError(f"measure={kind!r} needs the truth. Give simulate a truth=.")
    check_choice("measure", kind, [*table.measures, "nested_loop", "zip"])
    if (y is not None and kind != "nested_loop") or (x is not None and kind not in table.measures):
        raise InputError("x= is for a measure, and y= for 'nested_loop'.")
    cells = table.frame[table.factors + table.labels].map(cell)
    varying = _varying(cells, list(cells))
    factors = [name for name in varying if name in table.factors]
    if kind == "zip":
        return _zips(table, cells[varying or ["estimator"]], ax)
    measure = kind if kind in table.measures else y or ("bias" if "bias" in table.frame else "mean")
    check_choice("y", measure, table.measures)
    if table.frame[measure].isna().all():
        raise InputError(f"{measure!r} is not known for any of these rows.")
    if kind != "nested_loop" and x is None and not factors:
        value, margin = table.frame[measure], 1.96 * table.frame[f"{measure}_se"]
        names = map(", ".join, cells[varying or ["estimator"]].itertuples(index=False))
        title = f"{measure.replace('_', ' ')}, with 95% Monte Carlo interval"
        return plotting.forest(names, value, value - margin, value + margin, title, None, ax)
    if not table.factors:
        raise InputError("This plot needs scenarios. Give simulate a list of n, or a grid=.")
    if kind == "nested_loop":
        return _nested_loop(table, cells, factors or table.factors[:1], measure, ax)
    x = f"design_{x}" if f"design_{x}" in table.factors else x or factors[0]
    check_choice("x", x, table.factors)
    return _curves(table, cells, x, [name for name in factors if name != x], measure, ax)


def _by(cells: pd.DataFrame, names: Sequence[str]) -> Rows:
    """Return the masks of the rows with each combination of the columns' values."""
    keys = [tuple(row) for row in cells[list(names)].to_numpy().tolist()]
    return {key: np.array([one == key for one in keys]) for key in dict.fromkeys(keys)}


def _varying(cells: pd.DataFrame, names: Sequence[str]) -> list[str]:
    return [name for name in names if name in cells and cells[name].nunique() > 1]


def _title(table: Table, names: Sequence[str], values: Sequence[str], width: int) -> str:
    lines = [""]
    for name, value in zip(names, values, strict=True):
        plain = name in ("estimator", "inference", "term") and name not in table.factors
        part = value if plain or not value else f"{name}={value}"
        if lines[-1] and len(lines[-1]) + len(part) + 2 > width:
            lines.append("")
        lines[-1] += ", " * bool(lines[-1] and part) + part
    return "\n".join(literal(line, width + 8) for line in lines)


def _panels(
    count: int, columns: int, size: tuple[float, float], ax: "Axes | None", **shared: object
) -> list["Axes"]:
    if ax is not None and count > 1:
        raise InputError(f"This plot has {count} panels. Leave out ax=, or choose one with where=.")
    if count > _MOST_PANELS:
        raise InputError(
            f"This plot would have {count:,} panels. Choose up to {_MOST_PANELS} with where=, as "
            "in where={'n': 500}, or draw 'nested_loop'."
        )
    if count == 1:
        return [plotting.axes(ax)]
    rows = -(-count // columns)
    figure, grid = require("matplotlib.pyplot", "plot").subplots(
        rows,
        columns,
        figsize=(max(size[0] * columns + 0.8, 6.8), size[1] * rows + 1),
        layout="constrained",
        **shared,
    )
    for i, spare in enumerate(grid.flat[count:], count):
        figure.delaxes(spare)
        grid.flat[i - columns].tick_params(labelbottom=True)
    return [plotting.axes(one) for one in grid.flat[:count]]


def _columns(cells: pd.DataFrame, names: Sequence[str], count: int, least: int, most: int) -> int:
    """Choose a width at which the last of the names line up in columns, and the page is square."""
    widths = [len(_by(cells, names[i:])) for i in range(len(names))]
    widths = [one for one in widths if min(least, count) <= one <= most]
    ideal = min(max(math.ceil(math.sqrt(count)), least), most, count)
    return min(widths, key=lambda one: abs(math.log(one / ideal)), default=ideal)


def _lines(
    table: Table, cells: pd.DataFrame, names: Sequence[str]
) -> list[tuple[str, np.ndarray, dict[str, Any]]]:
    """Return each line's label, rows and style. A colour is an estimator's."""
    names = _varying(cells, names) or ["estimator"]
    groups = _by(cells, names)
    firsts, rests = (
        list(dict.fromkeys(key[part] for key in groups)) for part in (0, slice(1, None))
    )
    colours, found = plotting.colours(len(firsts)), []
    for key, rows in groups.items():
        first = firsts.index(key[0])
        # Beyond the palette, the colours come again with other dashes.
        kind = rests.index(key[1:]) + len(rests) * (first // len(set(colours)))
        style = {
            "color": colours[first],
            "linestyle": _DASHES[kind % 4],
            "marker": _MARKERS[kind % 5],
        }
        found.append((_title(table, names, key, 60), rows, style))
    return found


def _finish(panels: list["Axes"], lines: list[tuple[Any, str]], x: str, y: str) -> "Axes":
    if len(panels) == 1:
        panels[0].set(xlabel=x, ylabel=y)
        plotting.legend(panels[0], lines)
        return panels[0]
    figure: Any = panels[0].figure
    figure.supxlabel(x, fontsize="medium")
    figure.supylabel(y, fontsize="medium")
    columns = max(int(figure.get_figwidth() * 11 // (6 + max(len(name) for _, name in lines))), 1)
    figure.legend(
        *zip(*lines, strict=True), loc="outside upper center", ncols=columns, frameon=False
    )
    return panels[0]


def _reference(ax: "Axes", table: Table, measure: str) -> None:
    ideal = table.level if measure.endswith("coverage") else _IDEAL.get(measure)
    ideal = 1 - table.level if measure == "power" else ideal
    if ideal is not None:
        ax.axhline(ideal, color=GREY, linewidth=0.8, zorder=0)


def _curves(
    table: Table, cells: pd.DataFrame, x: str, others: list[str], measure: str, ax: "Axes | None"
) -> "Axes":
    frame, terms = table.frame, _varying(cells, ["term"])
    names = terms + others
    # A name that only follows x, as in a frame of scenarios, needs no panels.
    names = [a for a in names if len(_by(cells, [x, a])) > cells[x].nunique()]
    groups = _by(cells, names)
    columns = _columns(cells, names, len(groups), 2, 6)
    panels = _panels(
        len(groups), columns, (2.5, 2), ax, sharex=True, sharey="none" if terms else True
    )
    levels, numeric = list(dict.fromkeys(cells[x])), frame[x].dtype.kind in "iuf"
    places = frame[x].to_numpy(float) if numeric else cells[x].map(levels.index).to_numpy()
    value, margin = frame[measure].to_numpy(), 1.96 * frame[f"{measure}_se"].to_numpy()
    lines, legend = _lines(table, cells, [a for a in table.labels if a != "term"]), {}
    for panel, (key, here) in zip(panels, groups.items(), strict=True):
        for label, rows, style in lines:
            own = np.flatnonzero(rows & here)
            own = own[np.argsort(places[own], kind="stable")]
            (legend[label],) = panel.plot(places[own], value[own], markersize=3.5, **style)
            ends = value[own] - margin[own], value[own] + margin[own]
            panel.vlines(places[own], *ends, color=style["color"], linewidth=0.8)
        _reference(panel, table, measure)
        panel.set_title(_title(table, names, key, 30), fontsize="small")
        if numeric and places.min() > 0 and places.max() >= 8 * places.min() and x == "n":
            panel.set_xscale("log")
            panel.minorticks_off()
        if len(levels) <= 6 or not numeric:
            ticks = dict(zip(places, cells[x], strict=True))
            panel.set_xticks(list(ticks), [literal(one, 14) for one in ticks.values()])
    entries = [(line, label) for label, line in legend.items()]
    return _finish(panels, entries, literal(x), heading(measure))


def _nested_loop(
    table: Table, cells: pd.DataFrame, factors: list[str], measure: str, ax: "Axes | None"
) -> "Axes":
    """Draw the scenarios in a row, above a staircase for each name (Rücker and Schwarzer, 2014)."""
    levels = {name: list(dict.fromkeys(cells[name])) for name in factors}
    codes = [tuple(map(list.index, levels.values(), row)) for row in cells[factors].to_numpy()]
    order = sorted(set(codes))
    places, edges = np.array([order.index(code) for code in codes]), np.arange(len(order) + 1)
    new, ax = ax is None, plotting.axes(ax)
    if new:
        figure: Any = ax.figure
        figure.set_size_inches(min(max(len(order) / 4, 6.8), 14), 3.6 + 0.5 * len(factors))
    legend, values = [], table.frame[measure].to_numpy()
    for label, rows, style in _lines(table, cells, table.labels):
        heights = np.full(len(order), np.nan)
        heights[places[rows]] = values[rows]
        del style["marker"]
        legend.append((ax.stairs(heights, edges, baseline=None, linewidth=1.3, **style), label))
    _reference(ax, table, measure)
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    band = (high - low) * 0.17
    for i, (name, own) in enumerate(levels.items()):
        bottom, steps = low - band * (i + 1), np.array([code[i] for code in order])
        heights = bottom + band * 0.4 * steps / max(len(own) - 1, 1)
        ax.stairs(heights, edges, baseline=None, color=GREY, linewidth=1)
        text = literal(f"{name}: {', '.join(own)}", 90)
        ax.text(0.1, bottom + band * 0.5, text, color="0.25", fontsize="small", va="bottom")
    ax.set(
        xlim=(0, len(order)),
        ylim=(low - band * (len(factors) + 0.2), high),
        xticks=[],
        yticks=ticks,
    )
    ax.spines["left"].set_bounds(low, high)
    ax.spines["bottom"].set_visible(False)
    return _finish([ax], legend, f"{len(order)} scenarios", heading(measure))


def _zips(table: Table, cells: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Rank the intervals by how far they are from the truth (Morris, White and Crowther, 2019)."""
    if "coverage" not in table.frame or table.frame.coverage.isna().all():
        raise InputError("A zip plot needs intervals and the truth. Give inference= and truth=.")
    rows, names = np.flatnonzero(table.frame.coverage.notna()), list(cells)
    cells, one_term = cells.iloc[rows], "term" not in cells
    columns = _columns(cells, names, len(rows), 2, 12)
    panels = _panels(len(rows), columns, (1.55, 1.6), ax, sharey=True)
    reach = 0.0
    for panel, row, key in zip(panels, rows, cells.to_numpy().tolist(), strict=True):
        own = _zip(panel, table.series[row], table.level)
        reach = max(reach, own)
        panel.set_xlim(-own, own)
        panel.set_title(_title(table, names, key, 60 if len(rows) == 1 else 24), fontsize="x-small")
        found = table.frame.iloc[row]
        box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
        panel.text(
            0.5,
            0.04,
            f"{found.coverage:.1%}",
            transform=panel.transAxes,
            ha="center",
            fontsize="small",
            bbox=box,
        )
    for i, panel in enumerate(panels):
        panel.locator_params(axis="x", nbins=3)
        if one_term:
            panel.set_xlim(-reach, reach)
            panel.tick_params(labelbottom=i + columns >= len(panels))
    line = require("matplotlib.lines", "plot").Line2D
    legend = [
        (line([], [], color=BLUE), "covers the truth"),
        (line([], [], color=ORANGE), "misses"),
    ]
    title = f"{100 * table.level:g}% interval, less the truth"
    return _finish(panels, legend, title, "Centile of the distance from the truth")


def _zip(ax: "Axes", series: Series, level: float) -> float:
    """Draw one row's intervals, and return how far nearly all of them reach."""
    assert series.truth is not None
    good = usable(series.fields)
    value, low, high = (series.fields[k][good] - series.truth[0] for k in ("value", "low", "high"))
    misses = (low > 0) | (high < 0)
    # In units of the interval's own arm, which is |z| for a normal interval, and ranks any other.
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(abs(value) / np.where(value > 0, value - low, high - value))
    order = np.lexsort((distance, misses))
    ranks = np.unique(np.linspace(0, len(order) - 1, _MOST_INTERVALS).round().astype(int))
    shown, ends = order[ranks], abs(np.append(low, high))
    reach = 1.05 * np.quantile(np.append(ends[np.isfinite(ends)], 0), 0.995) or 1.0
    left, right = np.clip([low[shown], high[shown]], -100 * reach, 100 * reach)
    colours = np.where(misses[shown], ORANGE, BLUE).tolist()
    ax.hlines(
        100 * (ranks + 1) / len(order), left, right, colors=colours, linewidth=0.5, rasterized=True
    )
    ax.axvline(0, color="black", linewidth=0.6)
    ax.axhline(100 * level, color="black", linewidth=0.6, linestyle="--")
    ax.set(ylim=(0, 101), yticks=[0, 50, 100 * level])
    return float(reach)
