"""What an analysis found. Tables, text and plots are all made from this."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from jaxps.choices import Precision
from jaxps.data.problem import Problem
from jaxps.estimators.details import Details
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.sample import Effect
from jaxps.inference.clusters import ClusterSizes, effective_clusters
from jaxps.inference.options import Bootstrap

# The inference that is run, once "auto" has been decided.
Inference = Literal["analytic", "jackknife"] | Bootstrap | None


class Source(NamedTuple):
    """What a result was computed from.

    Attributes:
        terms: for model averaging, the optional terms of each candidate.
        subset: the mask of a subgroup's rows.
        focal: with three or more arms, the one whose population is the target; None for all, or
            for their overlap.
        chosen: whether the user left the inference, or the bootstrap's strata, for us to choose.
    """

    problem: Problem
    estimator: Estimator
    terms: list[tuple[str, ...]]
    inference: Inference
    dtype: Precision
    subset: np.ndarray | None = None
    focal: int | None = None
    chosen: bool = False

    @property
    def members(self) -> np.ndarray:
        return np.ones(len(self.problem.d), bool) if self.subset is None else self.subset


class Fitted(NamedTuple):
    """One estimator on the whole sample, as NumPy arrays with the padding still on.

    Attributes:
        scores: after shrinkage; None if the method uses none.
        kept: row weights after trimming.
        sought, target: the target population before and after unmatched rows are left out.
        coef: of the score, on the whitened design; None if it was not fitted.
        variances: of the effect and the two means, if they were asked for.
        raw_scores: before shrinkage; None if there was none.
        coefs: for each of the score's equations.
    """

    effect: Effect
    scores: np.ndarray | None
    weights: np.ndarray
    kept: np.ndarray
    sought: np.ndarray
    target: np.ndarray
    coef: np.ndarray | None
    shrinkage: np.ndarray | None
    details: Details
    variances: np.ndarray | None
    raw_scores: np.ndarray | None = None
    coefs: dict[str, np.ndarray] | None = None


@dataclass
class Record:
    """A fit with its draws and warnings and, with `by=`, a record for each level."""

    source: Source
    fitted: Fitted
    draws: Effect | None = None
    warnings: list[str] = field(default_factory=list)
    subgroups: dict[object, "Record"] = field(default_factory=dict)
    n_failed_deletions: int = 0

    @property
    def problem(self) -> Problem:
        return self.source.problem

    @property
    def estimator(self) -> Estimator:
        return self.source.estimator

    @property
    def before(self) -> np.ndarray:
        """The weights of the problem's rows before any adjustment."""
        return self.problem.weights * self.source.members

    @property
    def after(self) -> np.ndarray:
        return np.asarray(self.fitted.weights[: len(self.problem.d)], float)

    @property
    def kept(self) -> np.ndarray:
        """`before`, without the rows that were trimmed."""
        return np.asarray(self.fitted.kept[: len(self.problem.d)], float)

    @property
    def raw_scores(self) -> np.ndarray | None:
        """Before shrinkage, which hides poor overlap without mending it."""
        fitted = self.fitted
        scores = fitted.scores if fitted.raw_scores is None else fitted.raw_scores
        return None if scores is None else np.asarray(scores[: len(self.problem.d)], float)

    @cached_property
    def lone_arm(self) -> int | None:
        """An arm with a single row or cluster in use, which leaves no way to find an error."""
        problem, present = self.problem, self.fitted.kept[: len(self.problem.d)] > 0
        for arm in (1, 0):
            rows = present & (problem.d == arm)
            if np.count_nonzero(rows) < 2:
                return arm
            if problem.cluster is not None and np.ptp(problem.cluster[rows]) == 0:
                return arm
        return None

    @cached_property
    def cluster_sizes(self) -> ClusterSizes | None:
        cluster = self.problem.cluster
        if cluster is None:
            return None
        return effective_clusters(cluster, self.problem.d, np.abs(self.after))

    def arm_name(self, arm: int) -> str:
        binary = self.problem.request.reference is None
        return ("control", "treated")[arm] if binary else repr(self.problem.arms[arm])

    @property
    def n(self) -> int:
        return int(self.source.members.sum())

    @property
    def n_trimmed(self) -> int:
        return int(((self.before > 0) & (self.fitted.kept[: len(self.problem.d)] == 0)).sum())

    @property
    def n_unmatched(self) -> int:
        return int(((self.fitted.sought > 0) & (self.fitted.target == 0)).sum())

    @property
    def n_failed_draws(self) -> int:
        return 0 if self.draws is None else int(np.count_nonzero(self.draws.status))

    @property
    def tuning(self) -> dict[str, float]:
        return {arm: float(t.value) for arm, t in (self.fitted.details.tuning or {}).items()}
