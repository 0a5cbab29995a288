"""What an analysis of several arms found, and the ordinary record of each arm's contrast."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
from jax import Array

from jaxps.data.problem import Problem
from jaxps.estimators.arms import Answer
from jaxps.estimators.details import Details
from jaxps.estimators.sample import Effect
from jaxps.inference.arms import ArmsFit
from jaxps.results.record import Fitted, Record, Source


def _order(problem: Problem, *first: int) -> list[int]:
    return [*first, *(arm for arm in range(len(problem.arms)) if arm not in first)]


def with_pair_first(source: Source, control: int, treated: int) -> Source:
    """The same rows, renumbered so that code for two arms finds these two as 0 and 1."""
    problem = source.problem
    order = _order(problem, control, treated)
    d = np.argsort(order).astype(float)[problem.d.astype(int)]
    return source._replace(
        problem=dataclasses.replace(problem, d=d, arms=tuple(problem.arms[arm] for arm in order)),
        focal=None if source.focal is None else order.index(source.focal),
    )


@dataclass
class ArmsRecord:
    """A fit with its inference and warnings. Arms are numbered as in the problem.

    Attributes:
        covariance: (arms, arms) of the means, however it was found; None without inference.
        draws: (draws, arms) means, with each draw's status.
    """

    source: Source
    fitted: ArmsFit
    covariance: np.ndarray | None = None
    draws: Answer | None = None
    n_failed_deletions: int = 0
    warnings: list[str] = field(default_factory=list)

    @property
    def problem(self) -> Problem:
        return self.source.problem

    @property
    def after(self) -> np.ndarray:
        return self.unpadded(self.fitted.weights)

    def unpadded(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values[..., : len(self.problem.d)], float)

    @cached_property
    def pairs(self) -> dict[int, Record]:
        """Each other arm against the reference."""
        return {arm: self._pair(arm) for arm in range(1, len(self.problem.arms))}

    def _pair(self, arm: int) -> Record:
        problem, whole = self.problem, self.fitted
        variances = None
        if (v := self.covariance) is not None:
            variances = np.array([v[arm, arm] + v[0, 0] - 2 * v[arm, 0], v[arm, arm], v[0, 0]])
        aliased = None if whole.aliased is None else whole.aliased[_order(problem, 0, arm)]
        fitted = Fitted(
            effect=_effect(whole.answer, arm),
            scores=None if whole.scores is None else whole.scores[arm],
            weights=np.where((problem.d == 0) | (problem.d == arm), self.after, 0),
            kept=problem.weights,
            sought=whole.target,
            target=whole.target,
            coef=whole.coef,
            shrinkage=None,
            details=Details(aliased=cast(Array | None, aliased)),
            variances=variances,
        )
        draws = None if self.draws is None else _effect(self.draws, arm)
        source = with_pair_first(self.source, 0, arm)
        return Record(source, fitted, draws, n_failed_deletions=self.n_failed_deletions)


def _effect(answer: Answer, arm: int) -> Effect:
    treated, control = (answer.means[..., i].astype(float) for i in (arm, 0))
    return Effect(treated - control, treated, control, answer.status)
