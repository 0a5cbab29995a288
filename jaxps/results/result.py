"""`Result`: an estimate with its inference and diagnostics."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxps.choices import IntervalName, PlotName
from jaxps.errors import check_level
from jaxps.results import plots, report, tables, uncertainty
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result:
    """What `estimate` returns.

    Attributes:
        effect, mean1, mean0: the effect, and the two potential-outcome means behind it.
        std_error: None without inference.
        method, estimand: their names.
        n: the rows used, after dropping those with missing values and before trimming.
        n_trimmed, n_unmatched: rows left out by trimming, and for want of a match.
        scores, weights: one for each input row, in order; NaN for a dropped row. The scores are
            after shrinkage, and None if the method uses none.
        draws: the bootstrap's effects, NaN where a draw failed; None without a bootstrap.
        n_failed_draws: how many failed.
        shrinkage: λ, or None.
        tuning: for matching, the bandwidth, radius, span or k used in each arm that gave matches.
        candidates: for model averaging, a table of the candidates; otherwise None.
        subgroups: with `by=`, a `Result` for each level.
        warnings: the text of every warning that was issued.
    """

    def __init__(self, record: Record) -> None:
        problem, fitted = record.problem, record.fitted
        self._record = record
        self.effect, self.mean1, self.mean0 = map(float, fitted.effect[:3])
        self.method: str = record.estimator.method.name
        self.estimand: str = record.estimator.estimand
        self.n, self.n_trimmed, self.n_unmatched = record.n, record.n_trimmed, record.n_unmatched
        self.scores = None if fitted.scores is None else problem.spread(fitted.scores)
        self.weights = problem.spread(fitted.weights)
        self.draws = None if record.draws is None else np.asarray(record.draws.value)
        self.n_failed_draws = record.n_failed_draws
        self.shrinkage = None if fitted.shrinkage is None else float(fitted.shrinkage)
        self.tuning = record.tuning
        self.candidates = tables.candidates(record)
        self.subgroups = {level: Result(part) for level, part in record.subgroups.items()}
        self.warnings = record.warnings
        inferred = record.source.inference is not None
        self.std_error = uncertainty.std_error(record, "effect") if inferred else None

    def confint(
        self, level: float = 0.95, interval: IntervalName | None = None
    ) -> tuple[float, float]:
        """The effect's confidence interval.

        Args:
            interval: "normal", "percentile", "basic" or "bca"; by default the `Bootstrap`'s own.
                Analytic errors give a normal interval, and model averaging its two-step interval.
        """
        return uncertainty.interval(self._record, "effect", check_level(level), interval)

    def tidy(self, level: float = 0.95, interval: IntervalName | None = None) -> pd.DataFrame:
        """A row for the effect, each mean and, for a binary outcome, the risk and odds ratios.

        Ratios get their intervals and p-values on the log scale. With `by=`, the rows of each
        subgroup follow, and a column `subgroup` names them.
        """
        return tables.tidy(self._record, check_level(level), interval)

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences, variance ratios and KS statistics, before and after."""
        return tables.balance(self._record)

    def diagnostics(self) -> pd.DataFrame:
        """For each arm: its rows, its effective sample size, and how extreme its weights are."""
        return tables.arms(self._record)

    def plot(self, kind: PlotName = "love", ax: "Axes | None" = None) -> "Axes":
        """Draw "love", "overlap", "weights", "draws" or "bandwidth"; return the matplotlib axes."""
        return plots.draw(self._record, kind, ax)

    def summary(self, level: float = 0.95) -> str:
        """The result as text."""
        return report.text(self._record, check_level(level))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """The result as plain values for JSON, without the rows and the draws."""
        return report.plain(self._record, check_level(level))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return report.page(self._record)


def record_of(result: Result) -> Record:
    """For the package's own writers; a record is no part of the public interface."""
    return result._record
