"""`ArmsWeighing`: the weights of a design with several arms, and how well they balance them."""

import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxps.errors import check_level
from jaxps.render import charts, pages, text
from jaxps.results.arms import balance, plots, report
from jaxps.results.arms.record import ArmsRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ArmsWeighing:
    """What `weigh` returns when it is given a `reference`. `Contrasts` has all of this too.

    Attributes:
        arms, reference: the arms' labels, and the first of them.
        method, estimand: their names.
        n: the rows used, after dropping those with missing values.
        weights: one for each input row, in order; NaN for a dropped row.
        scores: a data frame of each input row's chance of each arm, with the index of a pandas
            input; None if the method uses none.
        warnings: the text of every warning that was issued.
    """

    def __init__(self, record: ArmsRecord, data: object) -> None:
        problem, scores = record.problem, record.fitted.scores
        self._record = record
        self.arms, self.reference, self.n = problem.arms, problem.arms[0], len(problem.d)
        self.method: str = record.source.estimator.method.name
        self.estimand: str = record.source.estimator.estimand
        self.weights = problem.spread(record.after)
        self.scores: pd.DataFrame | None = None
        if scores is not None:
            chances = np.column_stack([problem.spread(chance) for chance in scores])
            # pandas aligns on labels, so any other index would put scores on the wrong rows.
            index = data.index if isinstance(data, pd.DataFrame) else None
            self.scores = pd.DataFrame(chances, index, list(self.arms))
        self.warnings = record.warnings

    def balance(self) -> pd.DataFrame:
        """For each covariate, before and after: the worst pair of arms, and each arm's mean.

        Each measure is the largest over all pairs; `pair_*` names the pair behind `smd_*`.
        """
        return balance.worst_pairs(self._record)

    def diagnostics(self) -> pd.DataFrame:
        """For each arm: its rows, its effective sample size, and how extreme its weights are."""
        return balance.spreads(self._record)

    def plot(self, kind: plots.Kind | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw "forest", "love", "overlap" or "weights"; return the matplotlib axes.

        By default it is the first of these that the result has.
        """
        available = list(plots.available(self._record))
        return charts.show(available, kind or available[0].name, ax)

    def summary(self, level: float = 0.95) -> str:
        """The result as text."""
        return text.summary(report.summary(self._record, check_level(level)))

    def to_dict(self, level: float = 0.95) -> dict[str, object]:
        """The result as plain values for JSON, without the rows and the draws."""
        return report.plain(self._record, check_level(level))

    def report(self, path: str | os.PathLike[str], level: float = 0.95) -> None:
        """Write the whole analysis as one web page."""
        pages.write(report.whole(self._record, check_level(level)), path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return pages.fragment(report.summary(self._record, 0.95))


def arms_record_of(result: ArmsWeighing) -> ArmsRecord:
    """For the package's own writers; a record is no part of the public interface."""
    return result._record
