"""`Contrasts`: each arm's effect against a reference, and inference on them all together."""

from collections.abc import Iterator, Mapping

import pandas as pd

from jaxps.choices import IntervalName
from jaxps.data.frames import listing
from jaxps.data.treatments import arm_number
from jaxps.errors import InputError, check_level
from jaxps.inference.joint import Equality
from jaxps.results.arms import estimates
from jaxps.results.arms.record import ArmsRecord
from jaxps.results.arms.weighing import ArmsWeighing
from jaxps.results.result import Result


class Contrasts(ArmsWeighing, Mapping[object, Result]):
    """What `contrast` returns: a mapping from each other arm's label to its `Result`.

    It also has the `arms`, `reference`, `method`, `estimand`, `n`, `weights`, `scores` and
    `warnings` of the whole analysis.

    Attributes:
        draws: a data frame of the bootstrap's effects, with a column for each other arm and NaN
            where a draw failed; None without a bootstrap.
        n_failed_draws: how many failed.
    """

    def __init__(self, record: ArmsRecord, data: object) -> None:
        super().__init__(record, data)
        self._results = {self.arms[arm]: Result(pair) for arm, pair in record.pairs.items()}
        drawn = {label: result.draws for label, result in self._results.items()}
        self.draws = None if record.draws is None else pd.DataFrame(drawn)
        self.n_failed_draws = record.pairs[1].n_failed_draws

    def __getitem__(self, label: object) -> Result:
        problem = self._record.problem
        try:
            return self._results[self.arms[arm_number("arm", label, problem.treatment, self.arms)]]
        except (InputError, KeyError):
            others = listing(self.arms[1:], len(self))
            raise KeyError(
                f"{label!r} is not among the arms compared with {self.reference!r}: {others}."
            ) from None

    def __iter__(self) -> Iterator[object]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def tidy(
        self,
        level: float = 0.95,
        interval: IntervalName | None = None,
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """A row for each arm's effect and, for a binary outcome, its risk and odds ratios.

        Args:
            simultaneous: widen the intervals so that all the effects are covered together with
                the chance `level`, and adjust the p-values to match; likewise each kind of ratio.
        """
        return estimates.contrasts(self._record, check_level(level), interval, simultaneous)

    def means(self, level: float = 0.95, interval: IntervalName | None = None) -> pd.DataFrame:
        """A row for the target population's mean outcome under each arm, the reference first."""
        return estimates.means(self._record, check_level(level), interval)

    def covariance(self) -> pd.DataFrame:
        """Of the arms' means, from which that of any other contrast follows."""
        arms = list(self.arms)
        return pd.DataFrame(estimates.covariance(self._record), arms, arms, copy=True)

    def equality(self) -> Equality:
        """Wald's test that all the arms have the same mean: `statistic`, `df` and `p_value`."""
        return estimates.equality(self._record)
