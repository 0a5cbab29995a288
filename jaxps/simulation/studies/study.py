"""What the studies share: how to run, Monte Carlo errors, and the published figures."""

import csv
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict, TypeVar

import numpy as np
from jax import Array

from jaxps.engine.executors import Executor
from jaxps.estimators.sample import Sample
from jaxps.simulation.runner import simulate

_GROUPS = 40

Name = TypeVar("Name")
Quantity = TypeVar("Quantity")


class Altered(NamedTuple):
    """A figure under a reading that departs from the paper's text, and the paper's error then."""

    value: float
    error: float
    published_error: float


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
    altered: Altered | None = None


class Cell(TypedDict):
    """A figure beside the paper's. A `z` is their gap in Monte Carlo and rounding errors."""

    table: str
    cell: str
    published: float | None
    ours: float | None
    mc_se: float | None
    z: float | None
    altered: NotRequired[float | None]
    altered_mc_se: NotRequired[float | None]
    altered_z: NotRequired[float | None]


@dataclass(frozen=True)
class Run:
    """The user's choices for a study."""

    tables: tuple[str, ...]
    reps: int | None = None
    seed: int = 0
    executor: Executor | None = None
    checkpoint: Path | None = None

    def wants(self, *tables: str) -> bool:
        return any(table in self.tables for table in tables)

    def simulate(
        self,
        label: str,
        stream: int,
        design: Callable[[Array, int], Sample],
        function: Callable[..., Array],
        n: int,
        reps: int,
        grid: Mapping[str, Iterable[object]] | None = None,
    ) -> np.ndarray:
        """The function's values over the replications of one setting, or of each of a grid's.

        Args:
            stream: distinct for settings whose samples are to be independent.
        """
        simulation = simulate(
            design,
            {"study": function},
            n,
            reps,
            seed=self.seed * 10_000 + stream,
            truth=np.nan,
            executor=self.executor,
            checkpoint=self.checkpoint and self.checkpoint / label,
            grid=grid,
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
    statistic: Callable[[dict[Quantity, np.ndarray]], Mapping[Name, float]],
    grouped: Mapping[Quantity, Totals],
) -> Iterator[tuple[Name, float, float]]:
    """(name, value, Monte Carlo error) for each entry of statistic(the quantities' means)."""

    def without(group: int | None) -> Mapping[Name, float]:
        def mean(node: Totals) -> np.ndarray:
            sums, counts = (a.sum(0) - (0 if group is None else a[group]) for a in node)
            return sums / counts

        with np.errstate(divide="ignore", invalid="ignore"):
            return statistic({quantity: mean(node) for quantity, node in grouped.items()})

    groups = min(len(node.sums) for node in grouped.values())
    others = [without(group) for group in range(groups)]
    for name, value in without(None).items():
        spread = np.std([other[name] for other in others])
        yield name, float(value), float(spread * math.sqrt(groups - 1))


def beside_published(study: str, figures: Iterable[Figure]) -> list[Cell]:
    text = (resources.files(__package__) / "published" / f"{study}.csv").read_text("utf-8")
    printed = {
        (row["table"], row["cell"]): row["value"] for row in csv.DictReader(text.splitlines())
    }
    return [_beside(figure, printed.get((figure.table, figure.cell))) for figure in figures]


def _beside(figure: Figure, digits: str | None) -> Cell:
    def gap(value: float, error: float, published_error: float) -> float | None:
        if digits is None:
            return None
        rounding = 10.0 ** -len(digits.partition(".")[2]) / math.sqrt(12)
        return _finite((value - float(digits)) / math.hypot(error, published_error, rounding))

    cell = Cell(
        table=figure.table,
        cell=figure.cell,
        published=None if digits is None else float(digits),
        ours=_finite(figure.value),
        mc_se=_finite(figure.error),
        z=gap(figure.value, figure.error, figure.error * math.sqrt(figure.effort)),
    )
    if figure.altered is not None:
        cell["altered"] = _finite(figure.altered.value)
        cell["altered_mc_se"] = _finite(figure.altered.error)
        cell["altered_z"] = gap(*figure.altered)
    return cell


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None
