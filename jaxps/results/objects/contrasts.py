"""`Contrasts`: each arm's effect against a reference, and inference on them all together."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxps.choices import IntervalName
from jaxps.data.reading.frames import listing
from jaxps.errors import InputError, check_level
from jaxps.inference.joint import Equality
from jaxps.results import joint
from jaxps.results.objects.interface import Analysis, OfOneOutcome, WithEffects
from jaxps.results.objects.result import Result
from jaxps.results.record import Record


class ArmsWeighing(Analysis):
    """An `ArmsWeighing` holds the weights of several arms, which `weigh` finds given a `reference`.

    Like every analysis, it also has `method`, `estimand`, `n`, `weights`, `ids` and its `warnings`.

    Attributes:
        arms: The arms' labels. The reference is first; the others are sorted, or in the order of a
            categorical column.
        reference: The label of the arm that the others are compared with.
        scores: A data frame of each input row's chance of each arm (the generalised propensity
            score), with the index of a pandas input. It is None if the method uses no score or the
            fit gives each arm its own.

    Examples:
        >>> data = ps.datasets.lalonde()
        >>> data["school"] = pd.cut(data.educ, [-1, 11, 12, 18], labels=["low", "mid", "high"])
        >>> design = ps.weigh(data, "school ~ age + black", reference="low")
        >>> list(design.arms), design.scores.shape
        (['low', 'mid', 'high'], (16177, 3))
    """

    def __init__(self, record: Record, data: object) -> None:
        super().__init__(record)
        problem, scores = record.problem, record.fitted.scores
        self.arms, self.reference = problem.arms, problem.arms[0]
        self.scores: pd.DataFrame | None = None
        if scores is not None:
            chances = np.column_stack([problem.spread(record.known(chance)) for chance in scores])
            # pandas aligns on labels, so any other index would put scores on the wrong rows.
            index = data.index if isinstance(data, pd.DataFrame) else None
            self.scores = pd.DataFrame(chances, index, list(self.arms))


class Contrasts(ArmsWeighing, WithEffects, OfOneOutcome, Mapping[object, Result]):
    """`Contrasts` maps each arm but the reference to its `Result`, and is what `contrast` returns.

    In `contrasts[label]`, the treated are that arm and the controls are the reference. The mapping
    also has all that an `ArmsWeighing` has.

    Attributes:
        draws: A data frame of the bootstrap's effects, with a column for each arm but the reference
            and NaN where a draw failed; None without a bootstrap.
        n_failed_draws: The number of draws that failed.
        subgroups: With `by=`, a dict from each level to its `Contrasts`. If `by` is a list, the
            keys are pairs `(column, level)`.

    Examples:
        >>> data = ps.datasets.lalonde()
        >>> data["school"] = pd.cut(data.educ, [-1, 11, 12, 18], labels=["low", "mid", "high"])
        >>> contrasts = ps.contrast(data, "school ~ age + black", "re78", reference="low")
        >>> list(contrasts), round(contrasts["high"].effect)
        (['mid', 'high'], 3745)
    """

    def __init__(self, record: Record, data: object) -> None:
        super().__init__(record, data)
        self._results = {self.arms[arm]: Result(pair) for arm, pair in record.contrasts.items()}
        drawn = {label: result.draws for label, result in self._results.items()}
        self.draws = None if record.draws is None else pd.DataFrame(drawn)
        self.n_failed_draws = record.n_failed_draws
        self.subgroups = record.problem.by_key(
            {g: Contrasts(p, data) for g, p in record.subgroups.items()}
        )

    def __getitem__(self, label: object) -> Result:
        try:
            # The mapping's own keys come first, even if one is also another arm's code.
            known = label in self.arms
            arm = self.arms.index(label) if known else self._record.problem.arm_number("arm", label)
            return self._results[self.arms[arm]]
        except (InputError, KeyError):
            others = listing(self.arms[1:], len(self))
            raise KeyError(
                f"{label!r} is not among the arms compared with {self.reference!r}: {others}."
            ) from None

    def __iter__(self) -> Iterator[object]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def means(self, level: float = 0.95, interval: IntervalName | None = None) -> pd.DataFrame:
        """Tabulate the target population's mean outcome under each arm, the reference first.

        Args:
            level: The confidence level, between 0 and 1.
            interval: `"normal"` or, after a bootstrap, `"percentile"`, `"basic"` or `"bca"`. By
                default the kind that the inference chose.

        Returns:
            A data frame with the columns `arm` and `estimate` and, with inference, `std_error`,
                `conf_low` and `conf_high`. An outcome other than a mean adds `term` and `at`.

        Examples:
            >>> data = ps.datasets.lalonde()
            >>> data["school"] = pd.cut(data.educ, [-1, 11, 12, 18], labels=["low", "mid", "high"])
            >>> contrasts = ps.contrast(data, "school ~ age + black", "re78", reference="low")
            >>> contrasts.means()[["arm", "estimate", "std_error"]].round()
                arm  estimate  std_error
            0   low   12296.0      124.0
            1   mid   15444.0      120.0
            2  high   16042.0      144.0
        """
        return joint.means(self._record, check_level(level), interval)

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of the arms' means, from which that of any contrast follows.

        Returns:
            A square data frame whose index and columns are the arms' labels.

        Raises:
            InputError: The result has no inference.

        Examples:
            >>> data = ps.datasets.lalonde()
            >>> data["school"] = pd.cut(data.educ, [-1, 11, 12, 18], labels=["low", "mid", "high"])
            >>> contrasts = ps.contrast(data, "school ~ age + black", "re78", reference="low")
            >>> high_less_mid = np.array([0, -1, 1])
            >>> round(np.sqrt(high_less_mid @ contrasts.covariance() @ high_less_mid))
            187
        """
        arms = list(self.arms)
        return pd.DataFrame(joint.of_means(self._record), arms, arms, copy=True)

    def equality(self) -> Equality:
        """Test whether all the arms have the same mean.

        The test is Wald's χ², or Pearson's for few events. Where the intervals use t quantiles, the
        statistic is referred to Hotelling's T².

        Returns:
            A named tuple of the `statistic`, its degrees of freedom `df`, those of the errors
                `df_errors` (infinite where the intervals are normal), and the `p_value`.

        Raises:
            InputError: The result has no inference.

        Examples:
            >>> data = ps.datasets.lalonde()
            >>> data["school"] = pd.cut(data.educ, [-1, 11, 12, 18], labels=["low", "mid", "high"])
            >>> contrasts = ps.contrast(data, "school ~ age + black", "re78", reference="low")
            >>> test = contrasts.equality()
            >>> print(f"{test.statistic:.0f} on {test.df} df, p = {test.p_value:.3f}")
            500 on 2 df, p = 0.000
        """
        return joint.equality(self._record)
