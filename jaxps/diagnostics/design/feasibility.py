"""Saying why no weights balance the covariates exactly, and what would work in their place."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxps.choices import EstimandName, FitName
from jaxps.data.problem import Problem
from jaxps.data.reading.frames import listing
from jaxps.errors import InputError
from jaxps.estimators.estimator import Estimator, FitChoice, pipeline_of
from jaxps.estimators.nuisances.fits import Equation, Tilt
from jaxps.estimators.sample import BINARY, Arms

# The search for the covariates at fault takes about rows × columns³ operations.
_MOST_WORK = 5e9


class _Demand(NamedTuple):
    """Linear equations in the rows' weights, which may not be negative.

    Attributes:
        sums, goals: (equations, rows) and (equations,). The first are the covariates', in order.
        covariates: how many those are. The others fix the weights' totals, and always apply.
    """

    sums: np.ndarray
    goals: np.ndarray
    covariates: int

    def fails(self, columns: list[int] | None = None) -> bool | None:
        """Whether no weights meet these covariates' equations; None if that cannot be found out."""
        from scipy.optimize import nnls

        columns = list(range(self.covariates)) if columns is None else columns
        if self.sums.shape[1] * len(columns) ** 3 > _MOST_WORK:
            return None
        chosen = [*columns, *range(self.covariates, len(self.sums))]
        try:
            return bool(nnls(self.sums[chosen], self.goals[chosen])[1] > 1e-7)
        except RuntimeError:
            return None

    def culprits(self) -> tuple[list[int], bool]:
        """The covariates at fault, and whether each of them is so on its own."""
        needed = list(range(self.covariates))
        if alone := [column for column in needed if self.fails([column])]:
            return alone, True
        if not self.fails():
            return [], False
        # Set aside each column without which the goal is still out of reach.
        for column in reversed(needed):
            rest = [other for other in needed if other != column]
            needed = rest if self.fails(rest) else needed
        return needed, False


class _Geometry:
    """The score's standardised columns, in the rows that have any weight."""

    def __init__(self, problem: Problem, arms: Arms) -> None:
        assert problem.x is not None
        present = problem.weights > 0
        values = problem.x.matrix.values[present][:, problem.x.basis.kept]
        spread = values.std(0)
        self.columns = ((values - values.mean(0)) / np.where(spread > 0, spread, np.inf)).T
        self.names, self.d = problem.x.names, problem.d[present]
        self.weights, self.arms = problem.weights[present], arms
        self.binary = problem.request.reference is None
        labelled = [f"rows of {arm!r}" for arm in problem.arms]
        self.arm_names = ["controls", "treated rows"] if self.binary else labelled

    def demand(self, equation: Equation) -> _Demand:
        if not isinstance(equation, Tilt):
            # Every row keeps its own weight, and what is added must close the gap between the arms.
            goals = -self._signed @ self.weights / self.weights.sum()
            return _Demand(self._signed, goals, len(self.names))
        arm, target = equation.arm, equation.goal
        means = np.average(self.columns, 1, self.weights * np.isin(self.d, target))
        gaps = self.columns[:, self.d == arm] - means[:, None]
        return self._summing_to_one(gaps, np.ones(gaps.shape[1]))

    def overlap(self) -> _Demand:
        """That some mixture of the treated equals some mixture of the controls."""
        return self._summing_to_one(self._signed, self.d)

    def allows(self, estimator: Estimator) -> bool:
        return all(self.demand(one).fails() is False for one in self.equations(estimator))

    def equations(self, estimator: Estimator) -> tuple[Equation, ...]:
        """List them from the last arm, which is the treated one of two."""
        return pipeline_of(estimator, self.arms).settings.equations[::-1]

    def named(self, columns: list[int]) -> str:
        return listing([self.names[column] for column in columns], 10)

    @cached_property
    def _signed(self) -> np.ndarray:
        return np.vstack([self.columns, np.ones_like(self.d)]) * (2 * self.d - 1)

    def _summing_to_one(self, zero: np.ndarray, one: np.ndarray) -> _Demand:
        return _Demand(np.vstack([zero, one]), np.append(np.zeros(len(zero)), 1), len(self.names))


def explain(estimator: Estimator, problem: Problem, arms: Arms = BINARY) -> str:
    rows = _Geometry(problem, arms)
    estimand = estimator.estimand
    start = f"fit={estimator.fit!r} cannot balance the covariates for the {estimand.upper()}"
    columns, alone = rows.overlap().culprits() if arms.size == 2 else ([], False)
    if columns:
        cause = rows.named(columns) if alone else f"a combination of {rows.named(columns)}"
        return (
            f"{start}: {cause} predicts the treatment perfectly, so the arms do not overlap. "
            "Remove or coarsen it."
        )
    causes = (_cause(rows, equation, estimand) for equation in rows.equations(estimator))
    cause = next(filter(None, causes), "the arms overlap too little, or a value is too extreme")
    remedies = "".join(f"{remedy}, or " for remedy in _remedies(estimator, rows))
    return f"{start}: {cause}. Use {remedies}fewer or coarser covariates."


def _cause(rows: _Geometry, equation: Equation, estimand: str) -> str | None:
    columns, alone = rows.demand(equation).culprits()
    if not columns:
        return None
    names = rows.named(columns)
    if not isinstance(equation, Tilt):
        return (
            f"{names if alone else f'a combination of {names}'} predicts the treatment perfectly "
            "in some rows, which have no counterparts in the other arm"
        )
    arm, target = equation.arm, equation.goal
    goal = f"the {rows.arm_names[target[0]]}" if len(target) == 1 else "the other arms"
    goal = "the whole sample" if arm in target else goal
    cause = f"no weights give the {rows.arm_names[arm]} the " + (
        f"mean of {names} in {goal}, which lies outside their range"
        if alone
        else f"means of {names} in {goal} all at once"
    )
    mutual = estimand == "ate" and arm not in target
    return f"it needs each arm to reach the other's means, and {cause}" if mutual else cause


def _remedies(estimator: Estimator, rows: _Geometry) -> Iterator[str]:
    """The nearest choices that the other options allow, and that these rows make feasible."""

    def changed(estimand: EstimandName, fit: FitChoice) -> Estimator | None:
        try:
            return dataclasses.replace(estimator, estimand=estimand, fit=fit)
        except InputError:
            return None

    estimands: tuple[EstimandName, ...] = ("att", "atc") if rows.arms.size == 2 else ("atc",)
    for estimand in estimands:
        other = changed(estimand, estimator.fit)
        if other and estimand != estimator.estimand and rows.allows(other):
            yield f"estimand={estimand!r}"
    if changed("ato", "mle"):
        yield "estimand='ato' with fit='mle'"
    fits: tuple[FitName, ...] = ("entropy", "cbps") if rows.binary else ("entropy",)
    for fit in fits:
        other = changed(estimator.estimand, fit)
        if other and rows.equations(other) != rows.equations(estimator) and rows.allows(other):
            yield f"fit={fit!r}"
