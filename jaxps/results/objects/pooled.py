"""`Pooled`: the estimates from imputed copies of the data, combined."""

from collections.abc import Sequence

import pandas as pd

from jaxps.errors import InputError, check_level
from jaxps.findings import Spelling
from jaxps.render.document import Report, Summary
from jaxps.render.plain import json_ready
from jaxps.results import heterogeneity, pooling
from jaxps.results.describing import periods, pooled as layout, surveys
from jaxps.results.hidden import e_values
from jaxps.results.objects.contrasts import Contrasts
from jaxps.results.objects.interface import OfOneOutcome, record_of
from jaxps.results.objects.result import Result
from jaxps.results.paper.whole import Described
from jaxps.results.report import FORMAT


class Pooled(OfOneOutcome):
    """A `Pooled` holds the estimates that `pool` combined over multiply imputed copies of the data.

    Pooled `Contrasts` have an effect for each arm, in `tidy()`. For them `effect`, `std_error`,
    `df`, `confint` and `e_value` raise an `InputError`. It has the copies' `method`, `estimand`
    and `n`, and each kind of their `warnings` once.

    Attributes:
        effect: The pooled effect.
        std_error: Its standard error, by Rubin's rules.
        df: The degrees of freedom of its t interval.
        results: A list of the copies' results.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> copies = [data.assign(educ=data.educ.mask(data.age > 50, x)) for x in (8, 12)]
        >>> pooled = ps.pool([ps.estimate(one, model, "re78", estimand="att") for one in copies])
        >>> [round(one.effect) for one in pooled.results], round(pooled.effect)
        ([110, 157], 134)
    """

    _usual_plot = "love"

    def __init__(self, results: Sequence[Result | Contrasts]) -> None:
        self.results, records = list(results), [record_of(one) for one in results]
        self._tables: dict[float, pd.DataFrame] = {}
        super().__init__(records, pooling.findings(records))

    def _effect(self, level: float = 0.95) -> pd.Series:
        if self._record.has_contrasts:
            raise InputError(
                "There is an effect for each arm. See tidy(), or pool one arm's results, as in "
                f"pool([one[{self.tidy().arm.tolist()[0]!r}] for one in results])."
            )
        return self.tidy(level).iloc[0]

    @property
    def effect(self) -> float:
        """Return the pooled effect."""
        return float(self._effect().estimate)

    @property
    def std_error(self) -> float:
        """Return the effect's standard error, by Rubin's rules."""
        return float(self._effect().std_error)

    @property
    def df(self) -> float:
        """Return the degrees of freedom of the effect's t interval."""
        return float(self._effect().df)

    def confint(self, level: float = 0.95) -> tuple[float, float]:
        """Return the pooled effect's interval, which keeps the shape of the copies' own.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and the upper limit.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> copies = [data.assign(educ=data.educ.mask(data.age > 50, x)) for x in (8, 12)]
            >>> pooled = ps.pool([ps.estimate(c, model, "re78", estimand="att") for c in copies])
            >>> [round(limit) for limit in pooled.confint()]
            [-1053, 1320]
        """
        row = self._effect(level)
        return float(row.conf_low), float(row.conf_high)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Pool each row of the results' `tidy()`.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            A data frame with the columns `term`, `estimate`, `std_error`, `conf_low`, `conf_high`,
                `p_value` and `df`, the degrees of freedom. It keeps the copies' `arm`, `reference`,
                `at` and `subgroup`, if they have them.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> copies = [data.assign(educ=data.educ.mask(data.age > 50, x)) for x in (8, 12)]
            >>> pooled = ps.pool([ps.estimate(c, model, "re78", estimand="att") for c in copies])
            >>> pooled.tidy()[["term", "estimate", "std_error"]].round()
                 term  estimate  std_error
            0  effect     134.0      605.0
            1   mean1    6349.0      577.0
            2   mean0    6215.0      228.0
        """
        if (level := check_level(level)) not in self._tables:
            self._tables[level] = pooling.tidy(self._records, level)
        return self._tables[level].copy()

    def e_value(
        self, level: float = 0.95, *, scale: str | None = None, rare: bool | None = None
    ) -> e_values.EValue:
        """Find how strong an unmeasured confounder must be to explain the pooled effect away.

        Args:
            level: The confidence level of the interval whose E-value is given too.
            scale: The effect to convert: `"risk_ratio"`, `"odds_ratio"`, `"hazard_ratio"` or
                `"standardised_difference"`. By default the one that suits the outcome; for a binary
                one, the risk ratio.
            rare: Whether to take an odds or hazard ratio as the risk ratio. By default it is
                taken so if the risk in both arms is under 15%.

        Returns:
            An `EValue`, with the E-values of the `estimate` and of its `interval`.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> copies = [data.assign(educ=data.educ.mask(data.age > 50, x)) for x in (8, 12)]
            >>> pooled = ps.pool([ps.estimate(c, model, "re78", estimand="att") for c in copies])
            >>> round(pooled.e_value().estimate, 2)
            1.13
        """
        self._effect(level)
        return e_values.e_value(self._record, level, scale, rare, self.tidy(level))

    def _report(self, level: float, described: Described) -> Report:
        return whole(self, level, described)

    def _plain(self, level: float) -> dict[str, object]:
        return plain(self, level)

    def _summary(self, level: float, spell: Spelling = str) -> Summary:
        warnings = [finding.spelled(spell) for finding in self.findings]
        return layout.summary(self._records, self.tidy(level), level, warnings)


def whole(pooled: Pooled, level: float, described: Described, spell: Spelling = str) -> Report:
    head = pooled._summary(level, spell)
    return layout.whole(pooled._records, head, pooled.tidy(level), level, described)


def plain(pooled: Pooled, level: float, spell: Spelling = str) -> dict[str, object]:
    table, warnings = pooled.tidy(level), [one.spelled(spell) for one in pooled.findings]
    values = {"format": FORMAT, "method": pooled.method, "estimand": pooled.estimand}
    if not pooled._record.has_contrasts:
        numbers = ("std_error", "conf_low", "conf_high", "df")
        values |= {"effect": table.estimate[0], **{name: table[name][0] for name in numbers}}
    values |= periods.plain(pooled._record, with_tables=False) | {
        "estimates": table,
        "e_value": e_values.plain(pooled._record, level, table),
        "level": level,
        "inference": "Rubin's rules",
        "imputations": len(pooled.results),
        "n": pooled.n,
        "warnings": warnings,
        "warning_codes": pooled.warning_codes,
        "findings": [
            {"code": one.code, "message": message, "remedies": one.remedies}
            for one, message in zip(pooled.findings, warnings, strict=True)
        ],
        "balance": pooled.balance().reset_index(),
    }
    values |= surveys.plain(pooled._record)
    if heterogeneity.can_test(pooled._record):
        values["heterogeneity"] = pooled.heterogeneity()
    return json_ready(values)
