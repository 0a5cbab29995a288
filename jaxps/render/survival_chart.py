"""Survival curves or cumulative incidences, with their bands and the numbers at risk."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxps.plotting import GREY, colours, legend, literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# In points: from the axis down to the first row of numbers, and from each row to the next.
_FIRST_ROW, _ROW = 46, 12
# In points, from an arm's label to the middle of its first number.
_LABEL_GAP = 28
_SHADES = {"band": 0.12, "conf": 0.22}


class Curve(NamedTuple):
    """An arm's label, its rows of `curves()`, and its plain or weighted numbers at risk."""

    label: str
    table: pd.DataFrame
    at_risk: Callable[[np.ndarray, bool], np.ndarray]


def height(arms: int) -> int:
    """Return the labelled rows whose room the figure needs."""
    return 11 + 3 * arms // 2


def draw(ax: "Axes", curves: Sequence[Curve], time: str, origin: float = 0) -> None:
    name = "survival" if "survival" in curves[0].table else "incidence"
    start, palette = float(name == "survival"), colours(len(curves))
    entries: list[tuple[Artist, str]] = []
    for (label, table, _), colour in zip(curves, palette, strict=True):
        times = np.append(origin, table.time)
        for kind, alpha in _SHADES.items() if "band_low" in table else ():
            low, high = (np.append(start, table[f"{kind}_{end}"]) for end in ("low", "high"))
            ax.fill_between(times, low, high, step="post", color=colour, alpha=alpha, linewidth=0)
        (line,) = ax.step(times, np.append(start, table[name]), where="post", color=colour)
        entries.append((line, label))
    last = max(curve.table.time.max() for curve in curves)
    ax.set(xlabel=literal(time, 64), ylabel="Survival" if start else "Cumulative incidence")
    ax.set_xlim(origin, last if last > origin else origin + 1)
    table = pd.concat([curve.table for curve in curves])
    shown = table.filter(regex="survival|incidence|_(low|high)")
    distance = np.abs(shown - start)
    # Where few are at risk the band runs to the edge, which must not set the scale.
    at_edge = (distance == 1) & shown.columns.str.startswith("band")
    reach = min(1.05 * distance.mask(at_edge).max(axis=None), 1)
    ax.set_ylim(*sorted([start, abs(start - (reach or 1))]))
    if "band_low" in shown:
        for kind, label in (("conf", "interval"), ("band", "band")):
            (patch,) = ax.fill([], color=GREY, alpha=2 * _SHADES[kind], linewidth=0)
            entries.append((patch, label))
    legend(ax, entries, 4)
    ticks = np.array([tick for tick in ax.get_xticks() if origin <= tick <= last])

    def write(text: str, x: float, row: int, colour: str, side: str = "center") -> None:
        ax.annotate(
            text,
            (x, 0),
            (-_LABEL_GAP * (side == "right"), -_FIRST_ROW - _ROW * row),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha=side,
            color=colour,
            fontsize="small",
            annotation_clip=False,
        )

    plain, weighted = ([one.at_risk(ticks, kind) for one in curves] for kind in (False, True))
    blocks = {"No. at risk": plain} | (
        {} if np.allclose(plain, weighted) else {"Weighted": weighted}
    )
    for number, (heading, counts) in enumerate(blocks.items()):
        first = number * (len(curves) + 1)
        write(heading, origin, first, "black", "right")
        for row, (curve, own, colour) in enumerate(zip(curves, counts, palette, strict=True), 1):
            write(literal(curve.label, 20), origin, first + row, colour, "right")
            for tick, count in zip(ticks, own, strict=True):
                write(f"{count:,.0f}", tick, first + row, colour)
