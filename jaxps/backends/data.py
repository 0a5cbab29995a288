"""A sample as the stages read it: named columns and designs."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxps.kernels.fitting.design import DesignMatrix
from jaxps.kernels.outcomes.timeline import Timeline, timeline_of
from jaxps.kernels.periods.histories import Histories
from jaxps.kernels.sampling.strata import Strata


class Data(NamedTuple):
    """A sample made ready to be evaluated many times, under different counts of its rows.

    Attributes:
        d: (n,) each row's arm, numbered from 0, the control or reference.
        status: whether the values are valid.
        designs: "x" is the score's, "z" the outcome model's, "pooled" the same with d last,
            "observation" that of the chance of having an outcome, and "standard" a regularised
            score's.
        columns: arrays whose last axis is the rows. One that does not apply is absent. "score" is
            a known score. "subset" is 1 for the rows to compare, after the score is fitted on all.
            "observed" is 1 for the rows with an outcome, "event" is what ended a time, and "entry"
            is when a row came to be at risk.
            "cluster" and "exact" number groups of rows, below n. "stratum" and "stratum size" are a
            survey's `Strata`.
        timeline: the outcome in order, for a summary that needs that.
        histories: if the treatment varies, the periods of the rows. The designs are then of those.
    """

    d: Array
    y: Array
    weights: Array
    status: Array
    designs: dict[str, DesignMatrix]
    columns: dict[str, Array]
    timeline: Timeline | None = None
    histories: Histories | None = None

    @property
    def x(self) -> DesignMatrix:
        return self.designs["x"]

    @property
    def cluster(self) -> Array | None:
        return self.columns.get("cluster")

    @property
    def strata(self) -> Strata | None:
        number = self.columns.get("stratum")
        return None if number is None else Strata(number, self.columns["stratum size"])

    def with_strata(self, strata: Strata | None) -> "Data":
        return self.with_columns(
            **dict(zip(("stratum", "stratum size"), strata or (None, None), strict=True))
        )

    @property
    def length(self) -> int:
        """The rows that a fit goes through."""
        return len(self.d) if self.histories is None else self.histories.d.size

    @property
    def cells(self) -> int:
        """The numbers in the widest design, from which the cost of a fit is judged."""
        return self.length * max((a.width for a in self.designs.values()), default=1)

    def in_order(self, kinds: Array | None = None, steps: int | None = None) -> Timeline:
        """Sort the outcome as a time, which these kinds of event end; by default its own."""
        kinds = self.columns["event"] if kinds is None else kinds
        return timeline_of(self.y, kinds, steps, self.columns.get("entry"))

    @property
    def follow_up(self) -> Array:
        """Each row's time at risk."""
        return self.y - self.columns.get("entry", 0)

    def with_columns(self, **columns: Array | None) -> "Data":
        """Add or replace columns. None removes one."""
        return self._replace(
            columns={name: a for name, a in (self.columns | columns).items() if a is not None}
        )

    def with_designs(self, **designs: DesignMatrix | None) -> "Data":
        return self._replace(
            designs={name: a for name, a in (self.designs | designs).items() if a is not None}
        )

    def map_designs(self, function: Callable[[DesignMatrix], DesignMatrix]) -> "Data":
        """Apply the function once to each design, so that two which are one stay one."""
        distinct = {id(a): a for a in self.designs.values()}
        done = {key: function(design) for key, design in distinct.items()}
        return self._replace(designs={name: done[id(a)] for name, a in self.designs.items()})

    def map_rows(self, function: Callable[[Array], Array]) -> "Data":
        """Apply the function to each array whose last axis is the rows, but for the timeline."""
        data = self.map_designs(lambda a: DesignMatrix(function(a.columns), a.transform))
        columns = {name: function(values) for name, values in self.columns.items()}
        d, y, weights = map(function, (self.d, self.y, self.weights))
        return data._replace(d=d, y=y, weights=weights, columns=columns)


class Block(NamedTuple):
    """Some or all rows of the data, and how often a draw takes each."""

    data: Data
    counts: Array

    @property
    def weights(self) -> Array:
        return self.data.weights * self.counts
