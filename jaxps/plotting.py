"""What all plots share."""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING
from unicodedata import east_asian_width

import numpy as np
from numpy.typing import ArrayLike

from jaxps.errors import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# From the Okabe-Ito palette, which stays distinct for colour-blind readers.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
_PALETTE = (ORANGE, BLUE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LONGEST_LABEL = 36


def colours(count: int) -> list[str]:
    """For so many arms, the treated first."""
    return list(itertools.islice(itertools.cycle(_PALETTE), count))


def layout(rows: int | None) -> dict[str, object]:
    """The arguments of a figure, tall enough for `rows` labelled rows."""
    height = 3.8 if rows is None else min(1.4 + 0.26 * rows, 60)
    return {"figsize": (6.8, height), "layout": "constrained"}


def axes(ax: "Axes | None", rows: int | None = None) -> "Axes":
    """The given axes, or new ones."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(**layout(rows))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object, longest: int = _LONGEST_LABEL) -> str:
    """One line that matplotlib will not read as mathematics, short enough to leave it room."""
    line = "".join(c if c.isprintable() or c == "\u00a0" else " " for c in str(text))
    # An East Asian character takes the room of two.
    sizes = np.array([1 + (east_asian_width(c) in "WF") for c in line], int)
    if sizes.sum() > longest:
        head = np.count_nonzero(sizes.cumsum() < longest // 2)
        tail = np.count_nonzero(sizes[::-1].cumsum() <= longest // 2)
        line = f"{line[:head]}…{line[len(line) - tail :]}"
    return line.replace("$", r"\$")


def legend(ax: "Axes", entries: Sequence[tuple["Artist", str]], columns: int = 3) -> None:
    """Above the axes, where it hides nothing."""
    columns = min(columns, len(entries))
    labels = [literal(label, 66 // columns) for _, label in entries]
    handles = [handle for handle, _ in entries]
    ax.legend(
        handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False
    )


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
    ax.set_xlabel(literal(title, 80))
    return ax
