"""`Sensitivity`: what is left of an effect under hidden confounding of a given strength."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxps.errors import check_level
from jaxps.render import charts, pages, text
from jaxps.render.document import Chart, Summary
from jaxps.render.plain import json_ready
from jaxps.results import uncertainty
from jaxps.results.describing import confounding
from jaxps.results.hidden import tipping
from jaxps.results.hidden.bounds import GRID, Bounds
from jaxps.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The version of the layout that `to_dict` gives. Keys may be added to it, but never changed.
_FORMAT = 1


class Sensitivity:
    """A `Sensitivity` holds the bounds on an effect under the marginal sensitivity model.

    `Result.sensitivity` returns it. Gamma is the factor by which a hidden confounder may change
    each row's odds of treatment.

    Attributes:
        tipping_point: The least gamma at which the interval reaches zero; None without draws.
        bounds_tipping_point: The least gamma at which the bounds themselves reach zero.
        level: The confidence level of `tipping_point`, and the default of the methods.
        n_failed_draws: The number of draws that failed, and are left out of the intervals.
        warnings: The text of each warning about the bounds.
        warning_codes: For each warning, a code that stays the same when the text changes.
        findings: For each warning, an object with its `code`, `message` and `remedies`.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> result = ps.estimate(data, model, "re78", estimand="att")
        >>> bounds = result.sensitivity([1, 1.5], inference=None)
        >>> round(bounds.bounds_tipping_point, 2)
        1.02
    """

    def __init__(self, record: Record, bounds: Bounds, level: float) -> None:
        self._record, self._bounds, self.level = record, bounds, level
        self._tipping_points: dict[float, float | None] = {}
        draws = bounds.draws
        self.n_failed_draws = 0 if draws is None else int(np.count_nonzero(draws.failure))
        self.findings = list(bounds.findings)
        self.warnings = [finding.message for finding in self.findings]
        self.warning_codes = [finding.code for finding in self.findings]

    @property
    def tipping_point(self) -> float | None:
        """Return the least gamma at which the interval reaches zero, whether listed or not.

        It is 1 if the interval holds zero already, infinite if no gamma up to 10,000 takes it
        there, and None without draws.
        """
        return self._tipping_point(self.level)

    @cached_property
    def bounds_tipping_point(self) -> float:
        """Return the least gamma at which the bounds, which ignore sampling error, reach zero."""
        return tipping.of_bounds(self._record, self._bounds)

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Tabulate the bounds for each gamma, in the order given.

        Args:
            level: The confidence level; by default the attribute `level`.

        Returns:
            A data frame with the columns `gamma`, and `lower` and `upper`, which bound the
                estimate. With draws, `conf_low` and `conf_high` follow, from their percentiles.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> bounds = result.sensitivity([1, 1.5], inference=None)
            >>> bounds.tidy().round({"lower": 0, "upper": 0})
               gamma   lower   upper
            0    1.0   127.0   127.0
            1    1.5 -2333.0  2216.0
        """
        return self._table(self._level(level))[len(GRID) :].reset_index(drop=True)

    def summary(self, level: float | None = None) -> str:
        """Describe the bounds and the tipping points.

        Args:
            level: The confidence level; by default the attribute `level`.

        Returns:
            Text for reading, whose layout may change between versions.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> bounds = result.sensitivity([1, 1.5], inference=None)
            >>> bounds.summary().splitlines()[0]
            'Bounds on the ATT of treat on re78'
        """
        return text.summary(summary_of(self, self._level(level)))

    def to_dict(self, level: float | None = None) -> dict[str, Any]:
        """Return the bounds and the tipping points as plain values for JSON.

        NaN becomes None, and infinity `"inf"`. Under one `format`, keys may be added but never
        change.

        Args:
            level: The confidence level; by default the attribute `level`.

        Returns:
            A dict with `format` (1), `estimand`, `bounds` (the rows of `tidy()`), `tipping_point`,
                `bounds_tipping_point`, `level`, `inference`, `draws` (their number), `seed`,
                `n_failed_draws`, `warnings` and `warning_codes`.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> bounds = result.sensitivity([1, 1.5], inference=None)
            >>> [round(row["upper"]) for row in bounds.to_dict()["bounds"]]
            [127, 2216]
        """
        level, options = self._level(level), self._bounds.bootstrap
        values = {
            "format": _FORMAT,
            "estimand": self._record.estimator.estimand,
            "bounds": self.tidy(level),
            "tipping_point": self._tipping_point(level),
            "bounds_tipping_point": self.bounds_tipping_point,
            "level": level,
            "inference": uncertainty.inference_name(options),
            "draws": options and options.draws,
            "seed": options and options.seed,
            "n_failed_draws": self.n_failed_draws,
            "warnings": self.warnings,
            "warning_codes": self.warning_codes,
        }
        return json_ready(values)

    def plot(self, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
        """Draw the bounds and their interval against gamma, which needs the extra `plot`.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.
            level: The confidence level; by default the attribute `level`.

        Returns:
            The matplotlib axes.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> result = ps.estimate(data, model, "re78", estimand="att")
            >>> bounds = result.sensitivity([1, 1.5], inference=None)
            >>> bounds.plot().figure.savefig("sensitivity.pdf")
        """
        chart = chart_of(self, self._level(level))
        return charts.show([chart], chart.name, ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return pages.fragment(summary_of(self, self.level))

    def _level(self, level: float | None) -> float:
        return self.level if level is None else check_level(level)

    def _tipping_point(self, level: float) -> float | None:
        if level not in self._tipping_points:
            self._tipping_points[level] = tipping.of_interval(self._record, self._bounds, level)
        return self._tipping_points[level]

    def _table(self, level: float) -> pd.DataFrame:
        gammas, (lower, upper), draws = self._bounds[:3]
        table = pd.DataFrame({"gamma": gammas, "lower": lower, "upper": upper})
        if draws is not None:
            table["conf_low"], table["conf_high"] = tipping.percentiles(self._bounds.usable, level)
        return table


def is_of(found: object, record: Record) -> bool:
    """Tell whether this is a `Sensitivity` of the record."""
    return isinstance(found, Sensitivity) and found._record is record


def summary_of(found: Sensitivity, level: float) -> Summary:
    record = found._record
    facts = [
        confounding.tipping(found.bounds_tipping_point, found._tipping_point(level), level),
        confounding.draws(record, found._bounds.bootstrap, found.n_failed_draws),
    ]
    table = confounding.bounds(found.tidy(level), level)
    return Summary(confounding.title(record), [table], facts, [], found.warnings)


def chart_of(found: Sensitivity, level: float) -> Chart:
    """Return the plot, which runs from 1 to the last gamma given or just past the tipping point."""
    table, point, record = found._table(level), found._tipping_point(level), found._record
    marked = point if point is not None and 1 < point < np.inf else None
    past = GRID[min(int(np.searchsorted(GRID, marked or 1)) + 2, len(GRID) - 1)]
    table["listed"] = table.index >= len(GRID)
    table = table[table.gamma <= max(table.gamma[table.listed].max(), past)].sort_values("gamma")
    label = f"{record.estimator.estimand.upper()} on {record.problem.outcome}"
    caption = f"{confounding.title(record)}, as a hidden confounder is allowed to grow stronger."
    # A chart's name is that of its file, so each contrast needs its own.
    name = f"sensitivity{record.source.order[1]}" if record.is_contrast else "sensitivity"
    return Chart(name, caption, lambda ax: charts.bounds(ax, table, marked, level, label))
