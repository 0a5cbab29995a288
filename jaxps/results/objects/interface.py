"""The methods that the kinds of result share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, get_args

import pandas as pd
from numpy.typing import ArrayLike

from jaxps.choices import IntervalName, PlotName
from jaxps.errors import check_choice, check_level
from jaxps.findings import Finding
from jaxps.render import charts, pages, text
from jaxps.render.document import Chart, Report, Summary
from jaxps.results import curves, plots, report, tables
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Printed(ABC):
    """A result that describes itself, as text and in a notebook."""

    @abstractmethod
    def _summary(self, level: float) -> Summary: ...

    def summary(self, level: float = 0.95) -> str:
        """Describe any estimates, how they were made, and any warnings.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            Text for reading, whose layout may change between versions.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> ps.estimate(data, model, "re78", estimand="att").summary().splitlines()[0]
            'ATT of treat on re78'
        """
        return text.summary(self._summary(check_level(level)))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return pages.fragment(self._summary(0.95))


class Reported(Printed):
    """The analysis of one `Record`.

    Attributes:
        method: The method's name.
        estimand: The estimand's name.
        n: The number of rows used, after dropping those with missing values and before trimming.
        warnings: The text of each warning.
        warning_codes: For each warning, a code that stays the same when the text changes.
        findings: For each warning, an object with its `code`, `message` and `remedies`. A remedy is
            a dict from options to the values that would help.
    """

    _usual_plot: ClassVar[str | None] = None

    def __init__(self, record: Record, findings: Iterable[Finding]) -> None:
        self._record, self.findings = record, list(findings)
        self.method: str = record.estimator.method.name
        self.estimand: str = record.estimator.estimand
        self.n: int = record.n
        self.warnings = [finding.message for finding in self.findings]
        self.warning_codes = [finding.code for finding in self.findings]

    def _summary(self, level: float) -> Summary:
        return report.summary(self._record, level)

    def _report(self, level: float) -> Report:
        return report.whole(self._record, level)

    def _plain(self, level: float) -> dict[str, object]:
        return report.plain(self._record, level)

    def _balance(self) -> pd.DataFrame:
        return tables.balance(self._record)

    def _charts(self) -> list[Chart]:
        return list(plots.available(self._record))

    def balance(self) -> pd.DataFrame:
        """Tabulate the balance of the covariates, before and after adjustment.

        A standardised mean difference is the treated mean less the control mean, over the
        unadjusted standard deviation: that of the target arm for the ATT or ATC, and otherwise
        pooled. Below 0.1 in size is the usual goal. A `Pooled` averages its copies' tables.

        Returns:
            A data frame indexed by `covariate`, with a row for each column of the models and each
                level of a factor. The columns are `smd` (the standardised mean difference),
                `variance_ratio` (treated over control), `ks` (the Kolmogorov-Smirnov statistic),
                `mean_treated` and `mean_control`, each with the endings `_before` and `_after`.
                With a `reference`, each measure is at its worst pair of arms, `pair` names the arms
                behind `smd`, and the means are `mean_<arm>`.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> design = ps.weigh(data, model, estimand="att")
            >>> design.balance().loc["age", ["smd_before", "smd_after"]].round(2).tolist()
            [-1.04, 0.01]
        """
        return self._balance()

    def plot(self, kind: PlotName | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the effects or a diagnostic plot, which needs the extra `plot`.

        Args:
            kind: `"love"` for the absolute standardised mean differences, `"overlap"` for the
                propensity scores, or `"weights"`. A result may also have a `"forest"` of several
                effects, `"draws"` of a bootstrap, the criterion of a cross-validated `"bandwidth"`,
                and `"survival"` curves. By default `"forest"` if it has that, and else `"love"`.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The matplotlib axes.

        Raises:
            InputError: The result has no plot of this kind. A `Pooled` has `"love"` alone.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> ps.weigh(data, model, estimand="att").plot("overlap").figure.savefig("overlap.pdf")
        """
        available = self._charts()
        name = kind or self._usual_plot or available[0].name
        check_choice("kind", name, get_args(PlotName))
        return charts.show(available, name, ax)

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Return the result as plain values for JSON, without the rows and the draws.

        This is the form to store, since a pickled result may not open in another version. NaN
        becomes None, and infinity `"inf"`. Under one `format`, keys may be added but never change.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            A dict with `format` (1), what was done, the warnings, and the tables as lists of rows.
                The manual's reference lists the keys, under "Stored results".

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> values = ps.estimate(data, model, "re78", estimand="att").to_dict()
            >>> values["format"], values["inference"], round(values["effect"])
            (1, 'analytic', 127)
        """
        return self._plain(check_level(level))

    def report(self, path: str | os.PathLike[str], level: float = 0.95) -> None:
        """Write any estimates, what was done, the balance and the plots as one HTML page.

        The page holds no row of the data, and loads nothing. Its plots need the extra `plot`.

        Args:
            path: The file to write. One that exists is replaced.
            level: The confidence level, between 0 and 1.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> ps.weigh(data, model, estimand="att").report("design.html")
        """
        pages.write(self._report(check_level(level)), path)


class Analysis(Reported):
    """The analysis of one data set.

    Attributes:
        weights: An array with the final weight of each input row, in order; NaN for a dropped row.
        ids: With `id=`, each input row's identifier; otherwise None.
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record, record.findings)
        self.weights, self.ids = record.problem.spread(record.after), record.problem.ids

    def diagnostics(self) -> pd.DataFrame:
        """Tabulate each arm's rows, its effective sample size, and how extreme its weights are.

        Returns:
            A data frame indexed by `arm`, with the columns `rows`, `rows_used` (those with any
                weight), `effective_size` ((Σw)² / Σw²), `max_weight`, `max_share` (of the arm's
                total weight), `extreme_weights` (how many exceed ten times their mean) and
                `negative_weights`.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> design = ps.weigh(data, model, estimand="att")
            >>> design.diagnostics().effective_size.round().to_dict()
            {'treated': 185.0, 'control': 3124.0}
        """
        return tables.arms(self._record)


class WithEffects(Analysis):
    """An analysis that has an outcome."""

    def tidy(
        self,
        level: float = 0.95,
        interval: IntervalName | None = None,
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the estimates with their errors, intervals and p-values.

        The terms are `effect`, `mean1`, `mean0` and, for a binary outcome, `risk_ratio` and
        `odds_ratio`. `Survival`, `Quantiles` and a `Statistic` have terms of their own. Ratios get
        their intervals and p-values on the log scale. `Contrasts` leave the arms' own to `means`.

        Args:
            level: The confidence level, between 0 and 1.
            interval: `"normal"` or, after a bootstrap, `"percentile"`, `"basic"` or `"bca"`. By
                default the kind that the inference chose.
            simultaneous: Whether to widen the intervals of each term so that they cover for all its
                arms, outcomes, times or levels together, and to adjust the p-values to match.

        Returns:
            A data frame with the columns `term` and `estimate` and, with inference, `std_error`,
                `conf_low`, `conf_high` and `p_value`. A list of outcomes adds `outcome`, `contrast`
                adds `arm` and `reference`, and an outcome other than a mean adds `at`, the time or
                the level. With `by=`, each subgroup's rows follow, and `subgroup` names them.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> result.tidy()[["term", "estimate", "std_error"]].round()
                 term  estimate  std_error
            0  effect     127.0      604.0
            1   mean1    6349.0      577.0
            2   mean0    6222.0      224.0
        """
        return tables.tidy(self._record, check_level(level), interval, simultaneous)


class OfOneOutcome(WithEffects):
    """An analysis of a single outcome, which may be a time to an event."""

    def curves(self, level: float = 0.95, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate each arm's weighted curve of a `Survival` outcome, as far as it is followed.

        Args:
            level: The confidence level of the intervals and of the bands.
            times: The times at which to read the curves. By default those of the events, thinned to
                at most 100.

        Returns:
            A data frame with the columns `arm`, `time`, `at_risk`, and `survival` or, with a cause,
                `incidence`. With inference it has `std_error`, the pointwise `conf_low` and
                `conf_high`, and `band_low` and `band_high`, which hold the arm's curve at all those
                times together.

        Raises:
            InputError: The outcome is not a time to an event.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> data = {"age": rng.normal(size=500), "treat": rng.integers(2, size=500)}
            >>> time = rng.exponential(1 + data["treat"])
            >>> data |= {"years": np.minimum(time, 2), "died": time < 2}
            >>> outcome = ps.Survival("years", "died", times=1)
            >>> result = ps.estimate(data, "treat ~ age", outcome, inference=None)
            >>> result.curves(times=[1])[["arm", "time", "survival"]].round(2)
               arm  time  survival
            0    0   1.0      0.41
            1    1   1.0      0.60
        """
        return curves.table(self._record, check_level(level), times)


def record_of(result: Reported) -> Record:
    """For the package's own writers; a record is no part of the public interface."""
    return result._record
