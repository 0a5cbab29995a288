"""An estimate as a paper prints it: its name, its scale and its digits."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxps.data.problem import Problem
from jaxps.inference.quantities import is_ratio
from jaxps.kernels.outcomes.timeline import EVENT
from jaxps.render.numbers import p_value, places_for, with_interval
from jaxps.results import pooling
from jaxps.results.describing import estimates, names
from jaxps.results.joint import Line
from jaxps.results.record import Record


class Figure(NamedTuple):
    """An estimate and its interval, on the scale that is printed."""

    line: Line
    value: float
    low: float
    high: float
    p_value: float
    in_percent: bool

    @property
    def is_ratio(self) -> bool:
        return is_ratio(self.line.record.measure, self.line.name)

    @property
    def places(self) -> int:
        record = self.line.record
        if record.measure.name == "median" and _has_whole_times(record):
            return 0
        places = places_for(self.value, self.low, self.high, self.is_ratio)
        return max(places, 1) if self.in_percent else places

    @property
    def name(self) -> str:
        """The name of a comparison, with its unit."""
        points = self.in_percent and self.line.name == "effect"
        record, at = self.line.record, self.line.record.measure.at
        words = estimates.words(record, self.line.name)
        if at is not None and record.problem.events is not None:
            words = f"{words.rpartition(' ')[0]} {names.moment(record.problem, at)}"
        return words + ", percentage points" * points

    @property
    def p(self) -> str:
        return p_value(self.p_value) if self.line.compares else ""

    def text(self, places: int | None = None, lead: str = "") -> str:
        own = self.places if places is None or self.is_ratio else places
        return with_interval(self.value, self.low, self.high, own, lead)


def _has_whole_times(record: Record) -> bool:
    return bool((record.problem.y % 1 == 0).all()) and record.problem.y.max() > 100


def is_percent(record: Record) -> bool:
    return record.problem.binary or record.measure.name == "risk"


def per(record: Record) -> int:
    """Return the person-time that rates are given for: a power of ten that makes them readable."""
    data = record.problem.arrays
    rate = max(int((data.columns["event"] == EVENT).sum()), 1) / float(data.follow_up.sum())
    power = max(math.ceil(-math.log10(rate)), 0)
    return 10 ** (0 if not power else 3 if power <= 3 else max(power, 5))


def figures(rows: Sequence[pooling.Across], level: float, scaled: bool = True) -> list[Figure]:
    """Give risks in percent and rates for much person-time, unless they are not to be `scaled`."""
    if not rows:
        return []
    columns = ["estimate", "conf_low", "conf_high", "p_value"]
    numbers, found = pooling.table(rows, level).reindex(columns=columns).to_numpy(float), []
    for (line, *_), (*ends, p) in zip(rows, numbers, strict=True):
        record, scale = line.record, 1
        if scaled and not is_ratio(record.measure, line.name):
            scale = (
                100 if is_percent(record) else per(record) if record.measure.name == "rate" else 1
            )
        found.append(Figure(line, *(scale * end for end in ends), p, scaled and is_percent(record)))  # type: ignore[call-arg]
    return found


def heading_of(
    whole: Record, line: Line, outcome: Callable[[Problem], str] = names.outcome_heading
) -> str:
    """Tell a comparison from the others of an analysis: by its outcome, its arm, or both."""
    problem = line.record.problem
    arms = names.arms(problem)
    parts = [outcome(problem)] * bool(whole.outcomes)
    return ", ".join(parts + [f"{arms[1]} vs {arms[0]}"] * whole.has_contrasts)
