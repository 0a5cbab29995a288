"""What all plots share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxps.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the Okabe-Ito palette, which stays distinct for colour-blind readers.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"


def axes(ax: "Axes | None", rows: int | None = None) -> "Axes":
    """The given axes or new ones, tall enough for `rows` labelled rows."""
    if ax is None:
        height = 3.8 if rows is None else min(1.4 + 0.3 * rows, 60)
        pyplot = require("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def label_rows(ax: "Axes", labels: Iterable[object]) -> np.ndarray:
    """Write the labels down the side, and return their heights."""
    texts = [literal(label) for label in labels]
    heights = np.arange(len(texts))
    ax.set_yticks(heights, texts)
    ax.set_ylim(len(texts) - 0.5, -0.5)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    return heights


def forest(
    labels: Iterable[object],
    values: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    title: str,
    reference: float | None,
    ax: "Axes | None",
) -> "Axes":
    ax = axes(ax, np.size(values))
    heights = label_rows(ax, labels)
    if reference is not None:
        ax.axvline(reference, color=GREY, linewidth=0.8)
    ax.hlines(heights, low, high, color=BLUE)
    ax.plot(values, heights, "o", color=BLUE)
    ax.set_xlabel(literal(title))
    return ax
