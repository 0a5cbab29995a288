"""The path from a sample with any number of arms to each arm's mean: fit the score, then weight."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.estimators.estimator import Estimator
from jaxps.estimators.method import Means
from jaxps.estimators.sample import Data
from jaxps.kernels.fitting import multinomial
from jaxps.kernels.fitting.multinomial import Start, indicators, over_arms
from jaxps.kernels.linalg import dot, weighted_mean
from jaxps.kernels.status import Status, first_failure, flag


class Study(NamedTuple):
    """An estimator with the sample that it is applied to.

    Attributes:
        data: its `d` numbers the arms from 0, the reference.
        focal: (arms,) 1 for the arm whose population an ATT or ATC is about, and otherwise 0.
        start: the whole sample's fit, for a refit to set out from.
    """

    estimator: Estimator
    data: Data
    focal: Array
    start: Start | None = None

    @classmethod
    def of(cls, estimator: Estimator, data: Data, arms: int, focal: int | None) -> "Study":
        marks = (np.arange(arms) == focal).astype(data.y.dtype)
        return cls(estimator, data, cast(Array, marks))

    @property
    def arms(self) -> int:
        return len(self.focal)


class ArmsStage(NamedTuple):
    """What a method sees once a multinomial score is fitted; the counterpart of `Stage`.

    Attributes:
        scores: (arms, n) each row's chance of each arm.
        weights: (n,) row weights.
    """

    estimator: Estimator
    data: Data
    focal: Array
    scores: Array
    weights: Array

    @property
    def arms(self) -> int:
        return len(self.focal)

    @property
    def target(self) -> Array:
        # An arm's population is its own rows, as with two arms, and not its chances.
        return self.weights * self.tilt(self._member)

    @property
    def balancing(self) -> Array:
        weights = self.tilt(self.scores) / over_arms(self._member * self.scores)
        if self.estimator.stabilize:
            weights *= self._shares
        return weights if self.estimator.cap is None else jnp.minimum(weights, self.estimator.cap)

    @property
    def inflating(self) -> Array:
        return self.balancing / self._shares if self.estimator.stabilize else self.balancing

    @property
    def _member(self) -> Array:
        return indicators(self.data.d, self.arms)

    @property
    def _shares(self) -> Array:
        return dot(weighted_mean(self._member, self.weights), self._member)

    def tilt(self, in_arm: Array) -> Array:
        """The function h that tilts the sample to the target population (Li and Li, 2019).

        Args:
            in_arm: (arms, n) the chances of the arms, or their indicators.
        """
        if self.estimator.estimand == "ate":
            return jnp.ones_like(self.weights)
        if self.estimator.estimand == "ato":
            return 1 / over_arms(1 / self.scores)
        return over_arms(self.focal[:, None] * in_arm)


class Answer(NamedTuple):
    """The (arms,) means, which are NaN unless the status is `CONVERGED`, and the empty arms."""

    means: Array
    status: Array
    empty: Array


class ArmsOutcome(NamedTuple):
    answer: Answer
    stage: ArmsStage
    means: Means
    coef: Array | None


def evaluate(study: Study, counts: Array) -> ArmsOutcome:
    """Run the whole path with each row taken `counts` times."""
    data, weights = study.data, study.data.weights * counts
    estimator = jax.tree.map(lambda number: jnp.asarray(number, weights.dtype), study.estimator)
    scores = jnp.full((study.arms, len(weights)), 1 / study.arms, weights.dtype)
    coef, fit_status = None, jnp.int32(0)
    if estimator.uses_score:
        assert data.x is not None
        solution = multinomial.maximize(study.arms, data.x, data.d, weights, study.start)
        coef, scores = solution.coef, multinomial.probabilities(solution.coef, data.x.columns)
        fit_status = multinomial.score_status(solution, data.x, data.d, weights)
    stage = ArmsStage(estimator, data, study.focal, scores, weights)
    means = estimator.method.estimate(stage)
    empty = dot(indicators(data.d, study.arms), weights) <= 0
    status = first_failure(
        data.status,
        flag(empty.any(), Status.EMPTY_ARM),
        fit_status,
        means.status,
        flag(~jnp.isfinite(means.by_arm).all(), Status.INVALID),
    )
    usable = jnp.where(status == 0, 1, jnp.nan).astype(weights.dtype)
    return ArmsOutcome(Answer(means.by_arm * usable, status, empty), stage, means, coef)
