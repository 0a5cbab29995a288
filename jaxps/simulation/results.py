"""The estimates of a simulation, and their summary with Monte Carlo errors."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxps.simulation.terms import Replications, Series
from jaxps.simulation.truths import Truth

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from jaxps.simulation.tables import Table

_Name = TypeVar("_Name", bound=Hashable)


class Stored(NamedTuple):
    """All the terms of an estimator, by inference. They hold for as long as its `estimates` do."""

    estimates: object
    runs: dict[str, Replications]
    truth: Truth | None


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Generic[_Name]):
    """A `Simulation` holds the replications of a Monte Carlo study, and is what `simulate` returns.

    Each dict is keyed by the estimators' names, and its arrays have a row for each replication.
    With a grid or a list of `n`, they and the truths first have an axis for the `scenarios`. A
    function that returns a dict has a dict of such arrays.

    Attributes:
        estimates: A dict of the effects, with NaN where a replication failed. For `Survival` they
            are hazard ratios, and with several arms there is a column for each but the reference.
        status: A dict of each replication's `Status` code.
        std_errors: A dict of the standard errors; None without inference. With a dict of
            inferences its keys are pairs: `std_errors["ipw", "draws"]`.
        intervals: The same for the confidence intervals, whose ends are the last axis.
        truth: A dict of the true effects; None if neither the call nor the design gave any.
        n: The number of rows in each sample; with several scenarios, an array with each one's.
        scenarios: A data frame with a row for each scenario: `n`, and the grid's names.

    Examples:
        >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
        >>> study.estimates["ipw"].shape, round(float(study.truth["ipw"]), 2)
        ((100,), 1.0)
    """

    estimates: dict[_Name, Any]
    status: dict[_Name, Any]
    std_errors: dict[Any, Any] | None
    intervals: dict[Any, Any] | None
    truth: dict[_Name, Any] | None
    n: int | np.ndarray
    _stored: dict[_Name, Stored] = field(default_factory=dict, kw_only=True)
    # The name of the one inference; None if the call had a dict of them.
    _inference: str | None = field(default="none", kw_only=True)
    _parts: "list[tuple[dict[str, object], Simulation[_Name]]]" = field(
        default_factory=list, kw_only=True
    )
    _notes: Sequence[str] = field(default=(), kw_only=True)
    _level: float = field(default=0.95, kw_only=True)

    @property
    def scenarios(self) -> "pd.DataFrame":
        """A data frame with a row for each scenario: `n`, and the grid's names."""
        import pandas as pd

        return pd.DataFrame([labels for labels, _ in self._parts] or [{"n": self.n}])

    def to_frame(self) -> "pd.DataFrame":
        """List every term of every replication, as `tidy()` would for its sample.

        Returns:
            A data frame with the columns `n`, `estimator`, `inference`, `term`, `at` (the time or
                the level), `rep` (from 0), `estimate`, `std_error`, `conf_low`, `conf_high`,
                `status` and `truth`. Several arms add `arm`, and a grid its names, after `n`.
                A term that a replication lacks is NaN, and its `Status` code says why.

        Examples:
            >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
            >>> study.to_frame().groupby("term", sort=False).estimate.size().to_dict()
            {'effect': 100, 'mean1': 100, 'mean0': 100}
        """
        from jaxps.simulation.tables import long_frame

        return long_frame(self._series(), self.scenarios)

    def table(
        self,
        baseline: Hashable = None,
        *,
        terms: str | Sequence[str] | None = None,
        log: bool = False,
    ) -> "pd.DataFrame":
        """Summarise each estimator's performance, with Monte Carlo errors.

        Args:
            baseline: The name of the estimator that `relative_mse` divides by; by default the
                first.
            terms: One or more terms of `to_frame()`, or `"all"`. By default the effect, a
                function's terms, and any that `truth=` names.
            log: Whether to summarise each ratio as its logarithm.

        Returns:
            A data frame with the columns `estimator`, `reps` (the replications used), `failed`
                (those left out), `mean` and `sd`. The truth adds `bias`, `mse`, `relative_mse`,
                `rmse` and `relative_bias`. Inference adds `mean_std_error`, `underestimated`,
                `model_se`, `model_se_error`, `bias_eliminated_coverage`, `power`, `width` and,
                with the truth, `coverage`. Each measure has its Monte Carlo standard error in
                `<measure>_se`, and each cause of failure its count in `failed_<cause>`. Scenarios
                add `n` and the grid's names. They, several inferences or any term but `"effect"`
                add `inference` and `term`, with `at` and `arm` where those apply.

        Examples:
            >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
            >>> study.table()[["estimator", "reps", "mse"]].round(2)
              estimator  reps   mse
            0       ipw   100  0.03
        """
        return self._table(terms, log, None, baseline).frame

    def to_latex(
        self,
        measures: Sequence[str] | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        log: bool = False,
        where: Mapping[str, object] | None = None,
    ) -> str:
        """Write the table for a paper, rounded by its Monte Carlo errors, which are in brackets.

        Args:
            measures: Some of `table()`. By default `bias`, `sd`, `rmse`, `model_se`, `coverage`
                and `power`, as far as they are known.
            terms: As in `table()`.
            log: As in `table()`.
            where: The value, or a list of values, that a row must have in some columns of
                `table()`, as in `{"n": 500}`.

        Returns:
            A `tabular` environment, which needs the LaTeX package `booktabs`.

        Examples:
            >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
            >>> study.to_latex(["bias", "sd"]).splitlines()[4][:-3]
            'ipw & $-$0.020 (0.018) & 0.176 (0.010)'
        """
        from jaxps.simulation.printing import latex

        return latex(self._table(terms, log, where), measures)

    def plot(
        self,
        measure: str = "mse",
        ax: "Axes | None" = None,
        *,
        x: str | None = None,
        y: str | None = None,
        terms: str | Sequence[str] | None = None,
        log: bool = False,
        where: Mapping[str, object] | None = None,
    ) -> "Axes":
        """Draw a measure, a nested-loop plot or a zip plot, which needs the extra `plot`.

        Args:
            measure: A measure of `table()`, such as `"bias"` or `"power"`, to draw with its 95%
                Monte Carlo interval; `"nested_loop"`, for one measure in all the scenarios; or
                `"zip"`, for the replications' intervals.
            ax: The matplotlib axes to draw on, if there is one panel; by default new ones.
            x: `"n"` or a name of the grid, to draw the measure against, with a panel for each
                combination of the others. By default the first that varies.
            y: The measure of a nested-loop plot; by default `"bias"`.
            terms: As in `table()`.
            log: As in `table()`.
            where: As in `to_latex()`.

        Returns:
            The matplotlib axes; of several panels the first, whose `figure` has them all.

        Examples:
            >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
            >>> study.plot("bias").figure.savefig("bias.pdf")
        """
        from jaxps.simulation.plots import plot

        return plot(self._table(terms, log, where), measure, x, y, ax)

    def _table(
        self,
        terms: str | Sequence[str] | None = None,
        log: bool = False,
        where: Mapping[str, object] | None = None,
        baseline: Hashable = None,
    ) -> "Table":
        from jaxps.simulation.tables import chosen, table_of

        series = chosen(self._series(), terms, log)
        table = table_of(series, self.scenarios if self._parts else None, baseline)
        return table.where(where or {})._replace(level=self._level)

    def _series(self) -> list[Series]:
        parts = [part for _, part in self._parts] or [self]
        many = bool(self._parts) or self._inference is None
        return [one for i, part in enumerate(parts) for one in part._own_series(i, many)]

    def _own_series(self, scenario: int, many: bool) -> Iterator[Series]:
        for name in self.estimates:
            _, runs, truth = self._current(name)
            for inference, run in runs.items():
                for i, entry, fields in run.each():
                    true = truth and (truth.values[i], truth.errors[i])
                    named = bool(truth and truth.named[i])
                    yield Series(scenario, name, inference, entry, fields, true, named, many)

    def _current(self, name: _Name) -> Stored:
        """Follow the public fields, if the user has made or replaced them."""
        stored = self._stored.get(name)
        if stored is None or stored.estimates is not self.estimates[name]:
            fields = {"value": np.asarray(self.estimates[name])}
            fields["status"] = np.asarray(
                self.status.get(name, np.zeros(len(fields["value"]), int))
            )
            if self.std_errors and self.intervals and name in self.std_errors:
                low, high = np.moveaxis(self.intervals[name], -1, 0)
                fields |= {"std_error": self.std_errors[name], "low": low, "high": high}
            run = Replications.of_function(None, fields)
            stored = Stored(None, {self._inference or "none": run}, None)
        if self.truth is None or (stored.truth and stored.truth.shown is self.truth.get(name)):
            return stored._replace(truth=stored.truth if self.truth else None)
        terms = next(iter(stored.runs.values())).terms
        return stored._replace(truth=Truth.of_headline(terms, self.truth.get(name, np.nan)))

    def _printed(self) -> tuple["pd.DataFrame", list[str]]:
        from jaxps.simulation.printing import finished, footnotes

        table = self._table()
        return finished(table, None), [*footnotes(table), *self._notes]

    def __repr__(self) -> str:
        cells, notes = self._printed()
        return "\n".join([cells.to_string(index=False), *notes])

    def _repr_html_(self) -> str:
        cells, notes = self._printed()
        return cells.to_html(index=False) + "".join(f"<p>{escape(note)}</p>" for note in notes)
