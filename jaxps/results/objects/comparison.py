"""`Comparison`: several methods side by side."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from jaxps.choices import IntervalName
from jaxps.errors import check_level
from jaxps.render import charts, sheets, tables as shown
from jaxps.render.document import Report, Summary
from jaxps.results import uncertainty
from jaxps.results.describing import estimates, surveys
from jaxps.results.describing.inference import corrections
from jaxps.results.objects.interface import Written, record_of
from jaxps.results.objects.result import Result
from jaxps.results.paper import methods
from jaxps.results.paper.whole import Described
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Written, Mapping[str, Result]):
    """A `Comparison` maps several methods to their results, and is what `compare` returns.

    Attributes:
        results: A dict from each label to its `Result`, which `comparison[label]` gives too.
            Bootstrap draws line up across them, so their differences are draws of the difference
            between two methods.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> comparison = ps.compare(data, model, "re78", ["ipw", "ipw1"], estimand="att")
        >>> list(comparison.results), round(comparison["ipw"].effect)
        (['ipw', 'ipw1'], 127)
    """

    def __init__(self, results: dict[str, Result]) -> None:
        self.results = results

    def __getitem__(self, label: str) -> Result:
        return self.results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def tidy(self, level: float = 0.95, interval: IntervalName | None = None) -> pd.DataFrame:
        """Tabulate each method's effect.

        Args:
            level: The confidence level, between 0 and 1.
            interval: `"normal"` or, after a bootstrap, `"percentile"`, `"basic"` or `"bca"`. By
                default the kind that the inference chose.

        Returns:
            A data frame with the columns `method` (the label), `estimand`, `estimate` and
                `inference` and, with inference, `std_error`, `conf_low`, `conf_high` and `p_value`.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> comparison = ps.compare(data, model, "re78", ["ipw", "ipw1"], estimand="att")
            >>> comparison.tidy()[["method", "estimate", "inference"]].round()
              method  estimate inference
            0    ipw     127.0  analytic
            1   ipw1     103.0  analytic
        """
        rows = []
        for label, result in self.results.items():
            record = record_of(result)
            row = uncertainty.row(record, "effect", check_level(level), interval)
            inference = uncertainty.inference_name(record.source.inference)
            rows.append(
                {"method": label, "estimand": result.estimand, **row, "inference": inference}
            )
        return pd.DataFrame(rows)

    def plot(self, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of the methods' effects, which needs the extra `plot`.

        Args:
            level: The confidence level, between 0 and 1.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The matplotlib axes.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> comparison = ps.compare(data, model, "re78", ["ipw", "ipw1"], estimand="att")
            >>> comparison.plot().figure.savefig("methods.pdf")
        """
        return charts.show([methods.forest(self._methods, check_level(level), False)], "forest", ax)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Lay out each method's effect, effective sizes and balance under the crude comparison.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            A data frame of finished text, as from a result's `table`.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> comparison = ps.compare(data, model, "re78", ["ipw", "ipw1"], estimand="att")
            >>> comparison.table().Method.tolist()
            ['Crude', 'ipw', 'ipw1']
        """
        return sheets.frame(methods.table(self._methods, check_level(level)))

    @property
    def _methods(self) -> dict[str, Record]:
        return {label: record_of(result) for label, result in self.results.items()}

    def _report(self, level: float, described: Described) -> Report:
        return methods.compared(self._methods, self._summary(level), level, described)

    def _summary(self, level: float) -> Summary:
        """What all the methods share is said once, under the table."""
        table = self.tidy(level)
        table["estimand"] = table.estimand.str.upper()
        table["inference"] = [
            ", ".join([name, *corrections(record_of(result))])
            for name, result in zip(table.inference, self.results.values(), strict=True)
        ]
        shared = [name for name in ("estimand", "inference") if table[name].nunique() == 1]
        facts = [(name.title(), table[name][0]) for name in shared]
        first = record_of(next(iter(self.results.values())))
        if not first.problem.of_mean:
            facts.insert(0, ("Estimate", estimates.words(first, "effect")))
        facts += surveys.facts(first)
        warned: dict[str, list[str]] = {}
        for label, result in self.results.items():
            for warning in result.warnings:
                warned.setdefault(warning, []).append(str(label))
        warnings = [
            warning if len(labels) == len(self.results) else f"For {', '.join(labels)}: {warning}"
            for warning, labels in warned.items()
        ]
        return Summary(
            "", [shown.estimates(table.drop(columns=shared), level)], facts, [], warnings
        )
