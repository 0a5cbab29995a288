"""What the studies share: how to run, Monte Carlo errors, and the published figures."""

import csv
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxps.simulation.runner import simulate

_GROUPS = 40


class Figure(NamedTuple):
    """One of our figures.

    Attributes:
        effort: our replications over the paper's, from which the paper's own error follows.
    """

    table: str
    cell: str
    value: float
    error: float
    effort: float


@dataclass(frozen=True)
class Run:
    """The user's choices for a study."""

    tables: tuple[str, ...]
    reps: int | None = None
    seed: int = 0
    executor: Any = None
    checkpoint: Path | None = None

    def wants(self, *tables: str) -> bool:
        return any(table in self.tables for table in tables)

    def simulate(
        self, label: str, stream: int, design: Any, function: Any, n: int, reps: int
    ) -> np.ndarray:
        """The function's values over the replications of one setting.

        Args:
            stream: distinct for settings whose samples are to be independent.
        """
        simulation = simulate(
            design,
            {"study": function},
            n,
            reps,
            seed=self.seed * 10_000 + stream,
            executor=self.executor,
            checkpoint=self.checkpoint and self.checkpoint / label,
        )
        return simulation.estimates["study"]


class Totals(NamedTuple):
    """Sums and counts of the values that are not NaN, in groups of replications."""

    sums: np.ndarray
    counts: np.ndarray


def group_numbers(reps: int) -> np.ndarray:
    return np.arange(reps) * min(_GROUPS, reps) // reps


def totals(values: np.ndarray) -> Totals:
    parts = np.split(values, np.flatnonzero(np.diff(group_numbers(len(values)))) + 1)
    return Totals(
        np.stack([np.nansum(part, 0, dtype=float) for part in parts]),
        np.stack([(~np.isnan(part)).sum(0) for part in parts]),
    )


def jackknife(
    statistic: Callable[[Any], Mapping[Any, Any]], grouped: Any
) -> Iterator[tuple[Any, float, float]]:
    """(name, value, Monte Carlo error) for each entry of statistic(means).

    Args:
        grouped: a pytree of `Totals`, whose means the statistic receives in the same shape.
    """

    def is_totals(node: Any) -> bool:
        return isinstance(node, Totals)

    def without(group: int | None) -> Mapping[Any, Any]:
        def mean(node: Totals) -> np.ndarray:
            sums, counts = (a.sum(0) - (0 if group is None else a[group]) for a in node)
            return sums / counts

        with np.errstate(divide="ignore", invalid="ignore"):
            return statistic(jax.tree.map(mean, grouped, is_leaf=is_totals))

    groups = min(len(node.sums) for node in jax.tree.leaves(grouped, is_leaf=is_totals))
    others = [without(group) for group in range(groups)]
    for name, value in without(None).items():
        spread = np.std([other[name] for other in others])
        yield name, float(value), float(spread * math.sqrt(groups - 1))


def beside_published(study: str, figures: Iterable[Figure]) -> list[dict[str, Any]]:
    """Our figures with the paper's. `z` is the gap in combined Monte Carlo and rounding errors."""
    text = (resources.files(__package__) / "published" / f"{study}.csv").read_text("utf-8")
    printed = {
        (row["table"], row["cell"]): row["value"] for row in csv.DictReader(text.splitlines())
    }
    rows = []
    for figure in figures:
        digits = printed.get((figure.table, figure.cell))
        published = z = None
        if digits is not None:
            published = float(digits)
            rounding = 10.0 ** -len(digits.partition(".")[2]) / math.sqrt(12)
            combined = math.hypot(figure.error * math.sqrt(1 + figure.effort), rounding)
            z = (figure.value - published) / combined
        numbers = {"published": published, "ours": figure.value, "mc_se": figure.error, "z": z}
        finite = {k: v if v is not None and math.isfinite(v) else None for k, v in numbers.items()}
        rows.append({"table": figure.table, "cell": figure.cell, **finite})
    return rows
