"""`Result`: an estimate with its inference and diagnostics."""

import os
from collections.abc import Iterable

from jaxps.choices import IntervalName
from jaxps.data.variables import Names
from jaxps.engine.executors import Executor
from jaxps.errors import InputError, check_level, warn
from jaxps.render import files
from jaxps.results import report, tables, uncertainty
from jaxps.results.hidden import bounds, e_values
from jaxps.results.hidden.sensitivity import Sensitivity, is_of
from jaxps.results.objects.interface import OfOneOutcome, WithEffects
from jaxps.results.objects.weighing import Weighing
from jaxps.results.paper.whole import Described
from jaxps.results.record import Record


class Result(Weighing, WithEffects, OfOneOutcome):
    """A `Result` holds the effect that `estimate` found, with its inference and diagnostics.

    It also has all that a `Weighing` has.

    Attributes:
        effect: The treatment effect. For a binary outcome it is the risk difference, for `Survival`
            the hazard ratio (NaN if an arm has no events), and for `Quantiles` the difference at
            the first level.
        std_error: Its standard error. It is None without inference, and NaN if an arm has one row
            or cluster.
        mean1: The target population's mean potential outcome if treated. With `Quantiles` or a
            `Statistic` it is the first quantile or the statistic, and with `Survival` None.
        mean0: The same if not treated.
        draws: An array of the bootstrap's effects, with NaN where a draw failed; None without a
            bootstrap.
        n_failed_draws: The number of draws that failed.
        tuning: For matching, a dict of the bandwidth, radius, span or k used in each arm that gave
            matches.
        candidates: For model averaging, a data frame of each candidate's optional `terms`,
            `effect`, `std_error`, estimated `bias` and `weight`; otherwise None.
        subgroups: With `by=`, a dict from each level to its `Result`. If `by` is a list, the keys
            are pairs `(column, level)`.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> result = ps.estimate(data, model, "re78", estimand="att")
        >>> print(f"{result.effect:.0f} = {result.mean1:.0f} - {result.mean0:.0f}")
        127 = 6349 - 6222
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.effect, self.std_error = uncertainty.effect_and_error(record)
        self.mean1, self.mean0 = uncertainty.arm_values(record)
        self.draws = uncertainty.effect_draws(record)
        self.n_failed_draws = record.n_failed_draws
        self.tuning = record.tuning
        self.candidates = tables.candidates(record)
        self.subgroups = record.problem.by_key({g: Result(p) for g, p in record.subgroups.items()})

    def confint(
        self, level: float = 0.95, interval: IntervalName | None = None
    ) -> tuple[float, float]:
        """Return the effect's confidence interval.

        Args:
            level: The confidence level, between 0 and 1.
            interval: `"normal"` or, after a bootstrap, `"percentile"`, `"basic"` or `"bca"`. By
                default a `Bootstrap` gives its own kind, analytic errors a normal interval, and
                model averaging its two-step interval. The default inference gives a t interval for
                a small arm or few clusters, and a score interval for few events.

        Returns:
            The lower and the upper limit.

        Raises:
            InputError: The result has no inference, or no draws for this kind of interval.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> [round(limit) for limit in result.confint(0.9)]
            [-867, 1120]
        """
        ends = uncertainty.interval(self._record, "effect", check_level(level), interval)
        low, high = (float(uncertainty.as_shown(self._record, "effect", end)) for end in ends)
        return low, high

    def e_value(
        self, level: float = 0.95, *, scale: str | None = None, rare: bool | None = None
    ) -> e_values.EValue:
        """Find how strong an unmeasured confounder must be to explain the effect away.

        The effect is converted to a risk ratio RR, which is inverted if below 1. Its E-value is
        then RR + √(RR (RR − 1)) (VanderWeele and Ding, 2017).

        Args:
            level: The confidence level of the interval whose E-value is given too.
            scale: The effect to convert: `"risk_ratio"`, `"odds_ratio"`, `"hazard_ratio"` or
                `"standardised_difference"`. By default the one that suits the outcome; for a binary
                one, the risk ratio.
            rare: Whether to take an odds or hazard ratio as the risk ratio. By default it is
                taken so if the risk in both arms is under 15%.

        Returns:
            An `EValue`, with the E-values of the `estimate` and of its `interval`.

        Raises:
            InputError: The scale does not suit the outcome, or no scale does.
            EstimationError: The ratio does not exist, as when an arm has no events.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> round(result.e_value().estimate, 2)
            1.12
        """
        return e_values.e_value(self._record, check_level(level), scale, rare)

    def sensitivity(
        self,
        gamma: float | Iterable[float] = (1, 1.25, 1.5, 2, 3),
        *,
        level: float = 0.95,
        inference: bounds.DrawsChoice = "auto",
        executor: Executor | None = None,
    ) -> Sensitivity:
        """Bound the effect under hidden confounding of given strengths.

        In the marginal sensitivity model, a row's true odds of treatment lie between 1/Γ and Γ
        times those of its propensity score. The bounds are the least and the greatest estimate that
        such odds can give (Zhao, Small and Bhattacharya, 2019). They serve `"ipw"`, for the ATE,
        ATT or ATC of a mean.

        Args:
            gamma: One or more values of Γ, from 1 up. At 1 there is no hidden confounding.
            level: The confidence level of the intervals and of the tipping point.
            inference: The `Bootstrap` behind the percentile intervals, which all gammas share.
                `"auto"` is the result's own, or the default one if it has none. None gives the
                bounds alone.
            executor: A Dask client or a `concurrent.futures` executor that runs the draws. By
                default they run in this process.

        Returns:
            A `Sensitivity`, which `report` can show.

        Raises:
            InputError: A gamma is below 1, or the bounds do not serve this method, estimand or
                outcome.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> bounds = result.sensitivity([1, 1.5], inference=None)
            >>> bounds.tidy().round({"lower": 0, "upper": 0})
               gamma   lower   upper
            0    1.0   127.0   127.0
            1    1.5 -2333.0  2216.0
        """
        level = check_level(level)
        found = bounds.find(self._record, gamma, inference, executor)
        for finding in found.findings:
            warn(finding)
        return Sensitivity(self._record, found, level)

    def report(
        self,
        path: str | os.PathLike[str],
        level: float = 0.95,
        *,
        sensitivity: Sensitivity | None = None,
        variables: Names = None,
        medians: Names = None,
    ) -> None:
        """Write the report of any analysis, to which bounds on hidden confounding can be added.

        Args:
            path: The file to write: `.docx`, `.tex`, `.xlsx`, and otherwise HTML.
            level: The confidence level, between 0 and 1.
            sensitivity: What this result's `sensitivity()` returned, to add its table and plot.
            variables: Those of the baseline table; by default the covariates.
            medians: Those among them to give as medians; by default the skewed ones.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> ps.estimate(data, model, "re78", estimand="att").report("result.html")
        """
        if sensitivity is not None and not is_of(sensitivity, self._record):
            raise InputError("sensitivity= takes what sensitivity() of this same result returned.")
        added = [] if sensitivity is None else [sensitivity]
        described = Described(variables, medians)
        files.write(report.whole(self._record, check_level(level), added, str, described), path)
