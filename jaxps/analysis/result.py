"""`Result`: an estimate with its inference and diagnostics."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxps.analysis import checks, diagnostics, plots, report
from jaxps.analysis.fitting import Fitted
from jaxps.analysis.problem import Problem, pad
from jaxps.analysis.quantities import QUANTITIES, variance
from jaxps.errors import InputError, check_choice, check_level
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.sample import Effect
from jaxps.inference import influence
from jaxps.inference.intervals import bootstrap_interval, normal_interval
from jaxps.inference.schemes import Bootstrap, check_interval


class Source(NamedTuple):
    """What a result was computed from.

    Attributes:
        terms: for model averaging, the optional terms of each candidate.
        subset: the mask of a subgroup's rows.
    """

    problem: Problem
    estimator: Estimator
    terms: list[tuple[str, ...]]
    inference: str | Bootstrap | None
    dtype: str
    subset: np.ndarray | None = None

    @property
    def members(self) -> np.ndarray:
        return np.ones(len(self.problem.d), bool) if self.subset is None else self.subset


@jax.jit
def _error_bounds(estimator: Estimator, details: dict[str, Any], level: Any) -> Any:
    return estimator.method.error_bounds(details, level)


class Result:
    """What `estimate` returns.

    Attributes:
        effect, mean1, mean0: the effect, and the two potential-outcome means behind it.
        std_error: None without inference.
        method, estimand: their names.
        n: the rows used, after dropping those with missing values and before trimming.
        n_trimmed, n_unmatched: rows left out by trimming, and for want of a match.
        scores, weights: one for each input row, in order; NaN for a dropped row. The scores are
            after shrinkage, and None if the method uses none.
        draws: the bootstrap's effects, NaN where a draw failed; None without a bootstrap.
        n_failed_draws: how many failed.
        shrinkage: λ, or None.
        tuning: for matching, the bandwidth, radius, span or k used in each arm that gave matches.
        candidates: for model averaging, a table of the candidates; otherwise None.
        subgroups: with `by=`, a `Result` for each level.
        warnings: the text of every warning that was issued.
    """

    def __init__(self, source: Source, fitted: Fitted, draws: Effect | None) -> None:
        problem, estimator = source.problem, source.estimator
        self._source, self._fitted, self._draws = source, fitted, draws
        self.effect, self.mean1, self.mean0 = map(float, fitted.effect[:3])
        self.method: str = estimator.method.name
        self.estimand: str = estimator.estimand
        self.n = int(source.members.sum())
        self.n_trimmed, self.n_unmatched = checks.trimmed_and_unmatched(
            problem, fitted, source.members
        )
        self.scores = None if fitted.scores is None else problem.spread(fitted.scores)
        self.weights = problem.spread(fitted.weights)
        self.draws = None if draws is None else np.asarray(draws.value)
        self.n_failed_draws = 0 if draws is None else int(np.count_nonzero(draws.status))
        self.shrinkage = None if fitted.shrinkage is None else float(fitted.shrinkage)
        self.tuning = {
            arm: float(t["value"]) for arm, t in fitted.details.get("tuning", {}).items()
        }
        self.candidates = None
        if source.terms:
            table = fitted.details["candidates"]
            columns = {name: table[name] for name in ("effect", "std_error", "bias", "weight")}
            self.candidates = pd.DataFrame({"terms": source.terms, **columns})
        self.subgroups: dict[Any, Result] = {}
        self.warnings = [
            *problem.warnings,
            *checks.fit_warnings(estimator, problem, fitted, self.n_unmatched),
        ]
        if draws is not None and (failures := checks.failed_draws(np.asarray(draws.status))):
            self.warnings.append(failures)
        self._quantities = ["effect", "mean1", "mean0"]
        if problem.binary:
            self._add_ratios()
        self.std_error = None if source.inference is None else self._std_error("effect")

    def _add_ratios(self) -> None:
        for name in ("risk_ratio", "odds_ratio"):
            words = name.replace("_", " ")
            if np.isnan(self._value(name)):
                self.warnings.append(
                    f"There is no {words}: a mean is not strictly between 0 and 1."
                )
                continue
            self._quantities.append(name)
            if self._draws is not None:
                lost = np.isnan(self._drawn(name)).sum() - self.n_failed_draws
                if lost:
                    self.warnings.append(
                        f"The {words} is undefined in {lost} draws, which its interval omits."
                    )

    def _value(self, name: str) -> float:
        value = QUANTITIES[name].value(np.float64(self.mean1), np.float64(self.mean0))
        return self.effect if name == "effect" else float(value)

    def _drawn(self, name: str) -> np.ndarray:
        assert self._draws is not None
        values = QUANTITIES[name].value(self._draws.mean1, self._draws.mean0)
        return np.asarray(self._draws.value if name == "effect" else values)

    def _std_error(self, name: str) -> float:
        if self._draws is not None:
            return float(np.nanstd(self._drawn(name), ddof=1))
        return (
            variance(QUANTITIES[name].gradient(self.mean1, self.mean0), self._fitted.variances)
            ** 0.5
        )

    def _acceleration(self, name: str) -> float:
        problem, estimator, _, _, dtype, subset = self._source
        with jax.enable_x64(dtype == "float64"):
            data = problem.data([estimator], dtype)
            if subset is not None:
                data = data._replace(subset=pad(subset, len(data.d), dtype))
            gradient = np.array([QUANTITIES[name].gradient(self.mean1, self.mean0)], dtype)
            return float(influence.acceleration(estimator, data, gradient)[0])

    def _interval(self, name: str, level: float, kind: str | None) -> tuple[float, float]:
        inference, value = self._source.inference, self._value(name)
        if inference is None:
            raise InputError("This result has no inference; estimate with inference='auto'.")
        if isinstance(inference, Bootstrap):
            kind = kind or inference.interval
            check_interval(kind, inference.scheme)
            skew = self._acceleration(name) if kind == "bca" else None
            low, high = bootstrap_interval(np, special, kind, value, self._drawn(name), level, skew)
        elif kind not in (None, "normal"):
            raise InputError(f"interval={kind!r} needs draws; estimate with inference='bootstrap'.")
        elif self.candidates is not None and name == "effect" and kind is None:
            with jax.enable_x64(self._source.dtype == "float64"):
                bounds = _error_bounds(self._source.estimator, self._fitted.details, level)
                low, high = value - float(bounds[1]), value - float(bounds[0])
        else:
            low, high = normal_interval(special, value, self._std_error(name), level)
        return float(low), float(high)

    def confint(self, level: float = 0.95, interval: str | None = None) -> tuple[float, float]:
        """The effect's confidence interval.

        Args:
            interval: "normal", "percentile", "basic" or "bca"; by default the `Bootstrap`'s own.
                Analytic errors give a normal interval, and model averaging its two-step interval.
        """
        return self._interval("effect", check_level(level), interval)

    def tidy(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A row for the effect, each mean and, for a binary outcome, the risk and odds ratios.

        Ratios get their intervals and p-values on the log scale. With `by=`, the rows of each
        subgroup follow, and a column `subgroup` names them.
        """
        level = check_level(level)
        table = pd.DataFrame([self._row(name, level, interval) for name in self._quantities])
        if self._source.subset is not None or self._source.problem.request.by is None:
            return table
        parts = [("all", table), *((g, r.tidy(level, interval)) for g, r in self.subgroups.items())]
        return pd.concat([t.assign(subgroup=group) for group, t in parts], ignore_index=True)

    def _row(self, name: str, level: float, interval: str | None) -> dict[str, Any]:
        value = self._value(name)
        scale = np.exp if QUANTITIES[name].ratio else float
        row = {"term": name, "estimate": scale(value)}
        if self._source.inference is None:
            return row
        error, (low, high) = self._std_error(name), self._interval(name, level, interval)
        # After averaging the estimate is not normal, so no p-value follows from its error.
        normal = self.candidates is None and error > 0
        return row | {
            "std_error": error * (np.exp(value) if QUANTITIES[name].ratio else 1),
            "conf_low": scale(low),
            "conf_high": scale(high),
            "p_value": 2 * special.ndtr(-abs(value) / error) if normal else np.nan,
        }

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences, variance ratios and KS statistics, before and after."""
        return diagnostics.balance(self._source.problem, self.estimand, *self._before_and_after())

    def diagnostics(self) -> pd.DataFrame:
        """For each arm: its rows, its effective sample size, and how extreme its weights are."""
        return diagnostics.arms(self._source.problem.d, *self._before_and_after())

    def _before_and_after(self) -> tuple[np.ndarray, np.ndarray]:
        problem = self._source.problem
        return problem.weights * self._source.members, self.weights[problem.rows]

    def plot(self, kind: str = "love", ax: Any = None) -> Any:
        """Draw "love", "overlap", "weights", "draws" or "bandwidth"; return the matplotlib axes."""
        check_choice("kind", kind, plots.PLOTS)
        if kind not in plots.available(self):
            raise InputError(
                f"This result has no {kind!r} plot; it has {', '.join(plots.available(self))}."
            )
        return plots.PLOTS[kind](self, ax)

    def summary(self, level: float = 0.95) -> str:
        """The result as text."""
        return report.text(self, check_level(level))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """The result as plain values for JSON, without the rows and the draws."""
        return report.plain(self, check_level(level))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return report.page(self)
