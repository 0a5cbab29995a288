"""`CrossFit`: scores and predicted outcomes from any learners with scikit-learn's interface."""

from dataclasses import KW_ONLY, dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxps.engine.run import progress
from jaxps.errors import EstimationError, InputError, check_count
from jaxps.estimators.nuisances.learner_contract import (
    Features,
    Learner,
    check_learner,
    learner_name,
)
from jaxps.estimators.options import check_number


@dataclass(frozen=True)
class CrossFit:
    """Give `"aipw"` or `"tmle"` its score and its outcome model from learners, as `learners=`.

    This is double machine learning. Each row is predicted by copies of the learners that were
    fitted on the other folds, and inference holds the predictions fixed. Any objects with
    scikit-learn's interface will do. The estimand may be the ATE, ATT or ATC.

    Attributes:
        score: A classifier with `fit` and `predict_proba`.
        outcome: A regressor with `fit` and `predict` or, for a binary outcome, a classifier with
            `predict_proba`. It is fitted in each arm apart.
        folds: The number of random folds, by default 5, or the name of a column that labels them.
        clip: The scores are kept from `clip` to 1 − `clip`; by default 0.01. With a rare arm,
            choose it well below that arm's share.
        seed: The seed of the folds, and of any learner or splitter whose `random_state` is None;
            by default 0.
        repeats: How many times to cross-fit, each with new folds; by default once. Each row's
            predictions are averaged, so the result depends less on the seed.
        as_frame: Whether the learners get a pandas frame, with the terms' names and with factors as
            categories. By default they get a NumPy array, with factors as dummies.

    Examples:
        >>> from sklearn.linear_model import LinearRegression, LogisticRegression
        >>> rng = np.random.default_rng(0)
        >>> age, luck, noise = rng.normal(size=(3, 500))
        >>> treat = age / 2 + luck > 0
        >>> data = {"treat": treat, "age": age, "y": 2 * treat + age + noise}
        >>> learners = ps.CrossFit(LogisticRegression(), LinearRegression())
        >>> round(ps.estimate(data, "treat ~ age", "y", method="aipw", learners=learners).effect, 1)
        1.9
    """

    score: Any
    outcome: Any
    folds: int | str = 5
    clip: float = 0.01
    seed: int = 0
    _: KW_ONLY
    repeats: int = 1
    as_frame: bool = False

    def __post_init__(self) -> None:
        check_learner("score", self.score, ("predict_proba",))
        check_learner("outcome", self.outcome, ("predict", "predict_proba"))
        if not isinstance(self.folds, str):
            object.__setattr__(self, "folds", check_count("folds", self.folds, 2))
        clip = check_number("clip", self.clip, "at least 0 and below 0.5", lambda c: 0 <= c < 0.5)
        object.__setattr__(self, "clip", clip)
        object.__setattr__(self, "seed", check_count("seed", self.seed, 0, 2**32 - 1))
        object.__setattr__(self, "repeats", check_count("repeats", self.repeats, 1, 1000))
        if self.repeats > 1 and isinstance(self.folds, str):
            raise InputError("repeats= draws new folds each time, so folds= must be their number.")
        if not isinstance(self.as_frame, bool):
            raise InputError(f"as_frame must be True or False, not {self.as_frame!r}.")


def seeds_of(learners: CrossFit) -> list[int]:
    """Return one for each repeat. Those of two seeds do not overlap, as seed + 1, ... would."""
    others = np.random.default_rng(learners.seed).integers(2**31, size=learners.repeats - 1)
    return [learners.seed, *others.tolist()]


class Training(NamedTuple):
    """The rows to learn from.

    Attributes:
        x, z: (n, k) and (n, m) features of the score and of the outcome.
        arm: (n,) numbers from 0.
        folds: (repeats, n) the same.
        has_outcome: (n,) the mask of the rows whose `y` may be read.
        names: of the arms, for messages.
    """

    x: Features
    z: Features
    arm: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    has_outcome: np.ndarray
    folds: np.ndarray
    names: list[str]


class Predictions(NamedTuple):
    """Each row's (arms, n) chances, before and after clipping, and predicted outcomes."""

    unclipped: np.ndarray
    scores: np.ndarray
    outcomes: np.ndarray
    folds: int

    @property
    def clipped(self) -> np.ndarray:
        return (self.scores != self.unclipped).any(0)

    def with_arms(self, order: list[int]) -> "Predictions":
        return Predictions(
            self.unclipped[order], self.scores[order], self.outcomes[order], self.folds
        )


def cross_fit(learners: CrossFit, rows: Training, known: Predictions | None = None) -> Predictions:
    """Predict each fold from the others. The scores may be `known` from another outcome."""
    arms, folds, present = len(rows.names), int(rows.folds.max()) + 1, rows.weights > 0
    weights = rows.weights if np.ptp(rows.weights[present]) else None
    score = Learner("score", learners.score, weights)
    outcome = Learner("outcome", learners.outcome, weights)
    members = [present & rows.has_outcome & (rows.arm == arm) for arm in range(arms)]
    for name, own in zip(rows.names, members, strict=True):
        if not np.ptp(rows.folds[:, own], axis=1).all():
            raise InputError(
                f"All outcomes of the {name} arm lie in one fold, so the other folds cannot "
                "predict them. Cross-fitting needs every arm in at least two folds."
            )
    if outcome.classifies and not np.isin(rows.y, (0, 1)).all():
        raise InputError(
            f"The outcome learner {learner_name(learners.outcome)} is a classifier, but the "
            "outcome is not 0 or 1. Use a regressor."
        )
    chances, outcomes = totals = np.zeros((2, arms, len(rows.y)))
    with progress(len(rows.folds) * folds * (arms + 1), 0, "fit") as advance:
        for (seed, split), fold in product(
            zip(seeds_of(learners), rows.folds, strict=True), range(folds)
        ):
            held = split == fold
            if known is None:
                chances[:, held] += score.predict(rows.x, rows.arm, present & ~held, held, seed).T
            advance(1)
            for arm, own in enumerate(members):
                outcomes[arm, held] += outcome.predict(rows.z, rows.y, own & ~held, held, seed)[
                    :, -1
                ]
                advance(1)
    totals /= len(rows.folds)
    if known is not None:
        return known._replace(outcomes=outcomes)
    if arms == 2:
        chances[0] = 1 - chances[1]
    scores = chances.clip(learners.clip, 1 - learners.clip)
    if impossible := np.count_nonzero(scores[rows.arm, np.arange(len(rows.arm))] == 0):
        raise EstimationError(
            f"The score learner gives {impossible:,} rows no chance of their own arm, so their "
            "weights are infinite. Use a clip above 0."
        )
    return Predictions(chances, scores, outcomes, folds)
