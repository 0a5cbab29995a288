"""`Weighing`: the weights of a design, and how well they balance the arms."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxps.choices import PlotName
from jaxps.results import plots, report, tables
from jaxps.results.matches import matches
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Weighing:
    """What `weigh` returns. A `Result` has all of this too.

    Attributes:
        method, estimand: their names.
        n: the rows used, after dropping those with missing values and before trimming.
        n_trimmed, n_unmatched: rows left out by trimming, and for want of a match.
        scores, weights: one for each input row, in order; NaN for a dropped row. The scores are
            after shrinkage, and None if the method uses none or the fit gives each arm its own.
        shrinkage: λ, or None.
        warnings: the text of every warning that was issued.
    """

    def __init__(self, record: Record) -> None:
        problem, fitted = record.problem, record.fitted
        self._record = record
        self.method: str = record.estimator.method.name
        self.estimand: str = record.estimator.estimand
        self.n, self.n_trimmed, self.n_unmatched = record.n, record.n_trimmed, record.n_unmatched
        self.scores = None if fitted.scores is None else problem.spread(fitted.scores)
        self.weights = problem.spread(fitted.weights)
        self.shrinkage = None if fitted.shrinkage is None else float(fitted.shrinkage)
        self.warnings = record.warnings

    def balance(self) -> pd.DataFrame:
        """The arms' means, and how their covariates differ, before and after."""
        return tables.balance(self._record)

    def diagnostics(self) -> pd.DataFrame:
        """For each arm: its rows, its effective sample size, and how extreme its weights are."""
        return tables.arms(self._record)

    def matches(self) -> pd.DataFrame:
        """For "pairs" and "nearest", a row for each match: set, treated, control and distance.

        `treated` and `control` are positions in the input, from 0, as `frame.iloc` takes them.
        """
        return matches(self._record)

    def plot(self, kind: PlotName = "love", ax: "Axes | None" = None) -> "Axes":
        """Draw "love", "overlap", "weights", "draws" or "bandwidth"; return the matplotlib axes."""
        return plots.draw(self._record, kind, ax)

    def summary(self) -> str:
        """The design as text."""
        return report.text(self._record)

    def to_dict(self) -> dict[str, Any]:
        """The design as plain values for JSON, without the rows."""
        return report.plain(self._record)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write what was done, the rows lost, the balance and the plots as one HTML page."""
        report.write(self._record, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return report.page(self._record)


def record_of(result: Weighing) -> Record:
    """For the package's own writers; a record is no part of the public interface."""
    return result._record
