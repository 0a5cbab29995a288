"""`Longitudinal`: a survival result whose weights change with each period."""

import numpy as np
import pandas as pd

from jaxps.estimators.nuisances.pooled_logits import TREATMENT, inverse_chance_of
from jaxps.results import periods
from jaxps.results.objects.result import Result
from jaxps.results.record import Record


class Longitudinal(Result):
    """A `Longitudinal` is the `Result` that `longitudinal` gives, with tables by period.

    Its `balance`, `baseline` and `diagnostics` describe the arms' persons in the first period. A
    person may be in both arms.

    Attributes:
        n: The number of persons.
        weights: An array with the weight of each input row; 0 if it is in no arm, or lost. An
            untreated row in the grace period is in both arms, and has its weight in "never".
        scores: An array with each input row's fitted chance of treatment; NaN where the
            treatment's model is not fitted.

    Examples:
        >>> data = {"id": np.arange(400) // 2, "t": [0, 1] * 200}
        >>> data["a"] = [0, 0, 0, 1, 1, 1, 1, 0] * 50
        >>> data["y"] = data["t"] * (data["id"] % 5 == 0)
        >>> result = ps.longitudinal(data, "a ~ 1", "y", id="id", period="t", inference=None)
        >>> result.n, result.weights[:4].round(1).tolist()
        (200, [2.0, 4.0, 2.0, 0.0])
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        own, (weights, _, indices) = periods.periods_of(record), periods.weights_of(record)
        d, fitted = own.histories.d, own.histories.fitted
        self.weights = own.by_input_row(np.where(weights[0] > 0, weights[0], weights[1]))
        scores = 1 / inverse_chance_of(True, indices.get(TREATMENT), d.shape)
        self.scores = own.by_input_row(np.where(fitted, scores, np.nan))

    def by_period(self) -> pd.DataFrame:
        """Tabulate each arm's numbers, adherence, weights and balance in each period.

        Returns:
            A data frame with a row for each `arm` and `period`. `at_risk`, `events` and `lost`
                count persons. `adherence` is the share of those in the arm a period ago, or at
                first of everybody, whose treatment agrees with it. `effective_size` is (Σw)² / Σw²,
                and `mean_weight`, `min_weight` and `max_weight` follow. `smd_before` and
                `smd_after` are the largest in size of `balance_by_period`.

        Examples:
            >>> data = {"id": np.arange(400) // 2, "t": [0, 1] * 200}
            >>> data["a"] = [0, 0, 0, 1, 1, 1, 1, 0] * 50
            >>> data["y"] = data["t"] * (data["id"] % 5 == 0)
            >>> result = ps.longitudinal(data, "a ~ 1", "y", id="id", period="t", inference=None)
            >>> result.by_period().iloc[:2, :6]
               arm  period  at_risk  events  lost  adherence
            0    0       0      100       0     0        0.5
            1    0       1       50      10     0        0.5
        """
        return periods.table(self._record)

    def balance_by_period(self) -> pd.DataFrame:
        """Compare, in each period, those who stay in an arm with all who could have stayed.

        Those who deviate or are lost differ from the others, and the weights should undo that. A
        difference is in standard deviations of all who could have stayed.

        Returns:
            A data frame with a row for each `arm`, `period` and `covariate` of the treatment's and
                the loss's models, and the columns `smd_before` and `smd_after`.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> data = {"id": np.arange(400) // 2, "t": np.arange(400) % 2}
            >>> data |= {"x": rng.normal(size=400), "a": rng.integers(2, size=400)}
            >>> data["y"] = data["t"] * rng.integers(2, size=400)
            >>> result = ps.longitudinal(data, "a ~ x", "y", id="id", period="t", inference=None)
            >>> result.balance_by_period().shape
            (4, 5)
        """
        return periods.balance_table(self._record)
