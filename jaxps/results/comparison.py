"""`Comparison`: several methods side by side."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxps import plotting
from jaxps.choices import IntervalName
from jaxps.errors import check_level
from jaxps.results import report, uncertainty
from jaxps.results.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    def tidy(self, level: float = 0.95, interval: IntervalName | None = None) -> pd.DataFrame:
        """One row for each method's effect."""
        rows = []
        for label, result in self.results.items():
            record = record_of(result)
            row = uncertainty.row(record, "effect", check_level(level), interval)
            inference = uncertainty.inference_name(record.source.inference)
            rows.append(
                {"method": label, "estimand": result.estimand, **row, "inference": inference}
            )
        return pd.DataFrame(rows)

    def summary(self, level: float = 0.95) -> str:
        """The table as text."""
        return report.printable(report.table_text(report.shown(self.tidy(level), level)))

    def plot(self, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot; return the matplotlib axes."""
        table = self.tidy(level)
        title = f"effect on {record_of(next(iter(self.results.values()))).problem.outcome}"
        title += f", with {100 * level:g}% interval" if "conf_low" in table else ""
        low, high = (table.get(end, table.estimate) for end in ("conf_low", "conf_high"))
        return plotting.forest(table.method, table.estimate, low, high, title, 0, ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return report.literal_html(report.table_html(report.shown(self.tidy(), 0.95)))
