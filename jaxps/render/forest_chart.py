"""Forest plots, with a panel for each scale, so that no axis mixes ratios and differences."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxps import plotting
from jaxps.render.document import INDENT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The rows that a further panel's axis takes the room of.
_AXIS_ROWS = 3


class Entry(NamedTuple):
    """A row, with the text on its right. A heading has no numbers."""

    label: str
    text: str = ""
    value: float = np.nan
    low: float = np.nan
    high: float = np.nan


class Panel(NamedTuple):
    title: str
    is_ratio: bool
    entries: Sequence[Entry]


def height(panels: Sequence[Panel]) -> int:
    return sum(len(panel.entries) + _AXIS_ROWS for panel in panels) - _AXIS_ROWS


def draw(ax: "Axes", panels: Sequence[Panel]) -> None:
    """Draw the first panel on the axes, and any others in the room that they had."""
    axes = [ax]
    if len(panels) > 1:
        sizes = [len(panel.entries) + 0.5 for panel in panels]
        place = ax.get_subplotspec() or ax.figure.add_gridspec()[0]
        grid = place.subgridspec(len(panels), 1, height_ratios=sizes)
        ax.set_subplotspec(grid[0])
        axes += [ax.figure.add_subplot(grid[i]) for i in range(1, len(panels))]
    for own, (title, is_ratio, entries) in zip(axes, panels, strict=True):
        labels, texts, values, low, high = zip(*entries, strict=True)
        plotting.forest(labels, values, low, high, title, float(is_ratio), own)
        # Indented labels show their nesting only if they start at one margin.
        if any(label.startswith(INDENT) for label in labels):
            _align_left(own)
        if is_ratio:
            _ratio_axis(own)
        own.spines["left"].set_visible(False)
        own.tick_params(axis="y", length=0)
        for row, text in enumerate(texts):
            place_in = own.get_yaxis_transform()
            own.text(1.02, row, text.replace("-", "−"), transform=place_in, va="center", size=9)


def _align_left(ax: "Axes") -> None:
    labels = ax.get_yticklabels()
    widest = max(label.get_window_extent().width for label in labels) * 72 / ax.figure.dpi
    ax.tick_params(axis="y", pad=widest + 6)
    for label in ax.get_yticklabels():
        label.set_horizontalalignment("left")


def _ratio_axis(ax: "Axes") -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    for steps in ((1,), (1, 2, 5), (1, 1.5, 2, 3, 5, 7), (1, 1.1, 1.25, 1.5, 2, 6, 7, 8, 9)):
        every = (step * 10.0**power for power in range(-6, 7) for step in steps)
        if len(ticks := [tick for tick in every if low <= tick <= high]) >= 3:
            break
    ticks = ticks if len(ticks) > 1 else [round(low, 2) + 0.01, 1, round(high, 2) - 0.01]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
