"""`Comparison`: several methods side by side."""

from typing import Any

import pandas as pd

from jaxps import plotting
from jaxps.analysis import report
from jaxps.analysis.result import Result
from jaxps.errors import check_level


class Comparison:
    """What `compare` returns.

    Attributes:
        results: each label's `Result`; `comparison[label]` is the same. Bootstrap draws line up
            across them, so their differences are draws of the difference between two methods.
    """

    def __init__(self, results: dict[str, Result]) -> None:
        self.results = results

    def __getitem__(self, label: str) -> Result:
        return self.results[label]

    def tidy(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """One row for each method's effect."""
        rows = []
        for label, result in self.results.items():
            row = result._row("effect", check_level(level), interval)
            del row["term"]
            inference = report.inference_name(result._source.inference)
            rows.append(
                {"method": label, "estimand": result.estimand, **row, "inference": inference}
            )
        return pd.DataFrame(rows)

    def summary(self, level: float = 0.95) -> str:
        """The table as text."""
        return report.printable(report.table_text(report.shown(self.tidy(level), level)))

    def plot(self, level: float = 0.95, ax: Any = None) -> Any:
        """Draw a forest plot; return the matplotlib axes."""
        table = self.tidy(level)
        title = f"effect on {next(iter(self.results.values()))._source.problem.outcome}"
        title += f", with {100 * level:g}% interval" if "conf_low" in table else ""
        low, high = (table.get(end, table.estimate) for end in ("conf_low", "conf_high"))
        return plotting.forest(table.method, table.estimate, low, high, title, 0, ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return report.literal_html(report.table_html(report.shown(self.tidy(), 0.95)))
