"""The methods that the kinds of result share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, get_args

import pandas as pd
from numpy.typing import ArrayLike

from jaxps.choices import IntervalName, PlotName, TableName
from jaxps.data.variables import Names
from jaxps.errors import check_choice, check_level
from jaxps.findings import Finding
from jaxps.render import charts, files, pages, sheets, text
from jaxps.render.document import Report, Summary
from jaxps.results import baseline, curves, heterogeneity, plots, pooling, report, tables
from jaxps.results.paper import whole
from jaxps.results.paper.whole import Described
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


class Written(Printed):
    """A result that writes its own report."""

    @abstractmethod
    def _report(self, level: float, described: Described) -> Report: ...

    def report(
        self,
        path: str | os.PathLike[str],
        level: float = 0.95,
        *,
        variables: Names = None,
        medians: Names = None,
    ) -> None:
        """Write what was done, the tables and the plots, as a web page or as a manuscript.

        The report holds no row of the data. Plots need the extra `plot`, and Word and Excel the
        extra `paper`.

        Args:
            path: The file to write: `.docx` for Word, `.tex` for LaTeX (with its figures in a
                folder beside it), `.xlsx` for Excel, and otherwise HTML. One that exists is
                replaced.
            level: The confidence level, between 0 and 1.
            variables: Those of the baseline table; by default the covariates.
            medians: Those among them to give as medians; by default the skewed ones.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> ps.weigh(data, model, estimand="att").report("design.html")
        """
        files.write(self._report(check_level(level), Described(variables, medians)), path)


class Reported(Written):
    """One analysis: of a data set, or of several imputed copies of it.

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

    def __init__(self, records: Sequence[Record], findings: Iterable[Finding]) -> None:
        self._records, self.findings = records, list(findings)
        self._record = record = records[0]
        self.method: str = record.estimator.method.name
        self.estimand: str = record.estimator.estimand
        self.n: int = record.n
        self.warnings = [finding.message for finding in self.findings]
        self.warning_codes = [finding.code for finding in self.findings]

    def _summary(self, level: float) -> Summary:
        return report.summary(self._record, level)

    def _report(self, level: float, described: Described) -> Report:
        return report.whole(self._record, level, described=described)

    def _plain(self, level: float) -> dict[str, object]:
        return report.plain(self._record, level)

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
        return pooling.balance(self._records)

    def baseline(self, variables: Names = None) -> pd.DataFrame:
        """Describe variables as they were measured, in each arm, before and after adjustment.

        These are the numbers of a paper's Table 1, which `table("baseline")` lays out. A `Pooled`
        averages its copies' tables.

        Args:
            variables: Any columns of the data, or terms such as `"C(stage)"` or `"I(age >= 65)"`.
                By default the covariates.

        Returns:
            A data frame with a row for each `variable`, `level`, `stage` (`"before"` or `"after"`)
                and `arm`. `count` and `missing` sum the weights with and without such a value. A
                level has its `share` of the known values; a variable with two values has a row for
                the higher. Numbers have their `mean`, `sd`, `median`, `q1` and `q3`. `smd` is
                defined as in `balance()`.

        Raises:
            InputError: A variable is not in the data, or the data have changed.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> design = ps.weigh(data, model, estimand="att")
            >>> design.baseline(["re74"])[["arm", "stage", "mean"]].round()
                   arm   stage     mean
            0  treated  before   2096.0
            1  control  before  14017.0
            2  treated   after   2096.0
            3  control   after   2747.0
        """
        return baseline.table(self._records, variables)

    def table(
        self,
        kind: TableName,
        level: float = 0.95,
        *,
        variables: Names = None,
        medians: Names = None,
    ) -> pd.DataFrame:
        """Lay out one of a paper's tables, as finished text such as "1.12 (0.98 to 1.28)".

        Args:
            kind: `"baseline"` for the participants before and after adjustment; `"effects"` for
                the events, and the crude beside the adjusted estimates; or `"subgroups"`.
            level: The confidence level, between 0 and 1.
            variables: Those of the table `"baseline"`, as in `baseline`.
            medians: Those among them to give as a median with quartiles, and not as a mean with
                its standard deviation. By default those with a skewness beyond 1.

        Returns:
            A data frame of text, whose layout may change between versions. Its `attrs` hold the
                `"title"` and the `"note"`.

        Raises:
            InputError: The analysis has no outcome or no subgroups for this kind of table.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> result.table("effects").Adjusted.iloc[-1]
            '127 (-1,057 to 1,311)'
        """
        described = Described(variables, medians)
        return sheets.frame(whole.table(self._records, kind, check_level(level), described))

    def plot(self, kind: PlotName | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the effects or a diagnostic plot, which needs the extra `plot`.

        Args:
            kind: `"love"` for the absolute standardised mean differences, `"overlap"` for the
                propensity scores, or `"weights"`. A result may also have a `"forest"` of several
                effects or of subgroups, `"draws"` of a bootstrap, the criterion of a
                cross-validated `"bandwidth"`, `"survival"` curves, and the `"balance"` by period of
                a `Longitudinal`. By default `"forest"` for several arms or outcomes, and else
                `"love"`.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The matplotlib axes.

        Raises:
            InputError: The result has no plot of this kind. A `Pooled` has only `"love"`,
                `"forest"` and `"survival"`.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> ps.weigh(data, model, estimand="att").plot("overlap").figure.savefig("overlap.pdf")
        """
        available = list(plots.available(self._records))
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


class Analysis(Reported):
    """The analysis of one data set.

    Attributes:
        weights: An array with the final weight of each input row, in order; NaN for a dropped row.
        ids: With `id=`, each input row's identifier; otherwise None.
    """

    def __init__(self, record: Record) -> None:
        super().__init__([record], record.findings)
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


class WithSubgroups(Reported):
    """An analysis that may have subgroups."""

    def heterogeneity(self) -> pd.DataFrame:
        """Test whether each difference and each ratio is the same in all levels of a `by` column.

        The test is Wald's, with ratios on the log scale. It allows for a shared score and for
        clusters. The statistic is referred to χ² or, where the intervals use t quantiles or the
        copies of a `Pooled` differ, to F. A level without an estimate is left out.

        Returns:
            A data frame with the columns `by`, `term`, `statistic`, `df` (one less than the levels)
                and `p_value`, and `outcome`, `arm`, `reference` and `at` where `tidy` has them.

        Raises:
            InputError: The analysis has no subgroups or no inference, or is by model averaging.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att", by="nodegree")
            >>> result.heterogeneity()[["by", "term", "df"]]
                     by    term  df
            0  nodegree  effect   1
        """
        return heterogeneity.table(self._records)


class WithEffects(Analysis, WithSubgroups):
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
                the level. With `by=`, each subgroup's rows follow, and `subgroup` names them; if
                it is a list, `by` names their columns.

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


class OfOneOutcome(WithSubgroups):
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
                times together. `weighted_at_risk` sums the weights of those at risk. A `Pooled`
                combines its copies' curves by Rubin's rules.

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
        return curves.table(self._records, check_level(level), times)


def record_of(result: Reported) -> Record:
    """For the package's own writers; a record is no part of the public interface."""
    return result._record
