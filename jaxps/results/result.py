"""`Result`: an estimate with its inference and diagnostics."""

import os
from typing import Any

import pandas as pd

from jaxps.choices import IntervalName
from jaxps.errors import check_level
from jaxps.results import report, tables, uncertainty
from jaxps.results.record import Record
from jaxps.results.weighing import Weighing


class Result(Weighing):
    """What `estimate` returns: all that a `Weighing` has, and the effect.

    Attributes:
        effect, mean1, mean0: the effect, and the two potential-outcome means behind it.
        std_error: None without inference.
        draws: the bootstrap's effects, NaN where a draw failed; None without a bootstrap.
        n_failed_draws: how many failed.
        tuning: for matching, the bandwidth, radius, span or k used in each arm that gave matches.
        candidates: for model averaging, a table of the candidates; otherwise None.
        subgroups: with `by=`, a `Result` for each level.
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.mean0, self.mean1, self.effect = map(float, record.values)
        self.draws = None if record.draws is None else uncertainty.drawn(record, "effect")
        self.n_failed_draws = record.n_failed_draws
        self.tuning = record.tuning
        self.candidates = tables.candidates(record)
        self.subgroups = {level: Result(part) for level, part in record.subgroups.items()}
        inferred = record.source.inference is not None
        self.std_error = uncertainty.std_error(record, "effect") if inferred else None

    def confint(
        self, level: float = 0.95, interval: IntervalName | None = None
    ) -> tuple[float, float]:
        """The effect's confidence interval.

        Args:
            interval: "normal", "percentile", "basic" or "bca"; by default the `Bootstrap`'s own.
                Analytic errors give a normal interval, and model averaging its two-step interval.
                The default inference gives a t interval for a small arm, and a score interval
                for few events.
        """
        return uncertainty.interval(self._record, "effect", check_level(level), interval)

    def tidy(self, level: float = 0.95, interval: IntervalName | None = None) -> pd.DataFrame:
        """A row for the effect, each mean and, for a binary outcome, the risk and odds ratios.

        Ratios get their intervals and p-values on the log scale. With `by=`, the rows of each
        subgroup follow, and a column `subgroup` names them.
        """
        return tables.tidy(self._record, check_level(level), interval)

    def summary(self, level: float = 0.95) -> str:
        """The result as text."""
        return report.text(self._record, check_level(level))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """The result as plain values for JSON, without the rows and the draws."""
        return report.plain(self._record, check_level(level))

    def report(self, path: str | os.PathLike[str], level: float = 0.95) -> None:
        """Write the estimate, what was done, the balance and the plots as one HTML page."""
        report.write(self._record, path, check_level(level))
