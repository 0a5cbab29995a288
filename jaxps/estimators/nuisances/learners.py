"""`CrossFit`: scores and predicted outcomes from any learners with scikit-learn's interface."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxps.engine.run import progress
from jaxps.errors import EstimationError, InputError, check_count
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
        seed: The seed of the folds, and of any learner whose `random_state` is None; by default 0.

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

    def __post_init__(self) -> None:
        _check_learner("score", self.score, ("predict_proba",))
        _check_learner("outcome", self.outcome, ("predict", "predict_proba"))
        if not isinstance(self.folds, str):
            object.__setattr__(self, "folds", check_count("folds", self.folds, 2))
        clip = check_number("clip", self.clip, "at least 0 and below 0.5", lambda c: 0 <= c < 0.5)
        object.__setattr__(self, "clip", clip)
        object.__setattr__(self, "seed", check_count("seed", self.seed, 0, 2**32 - 1))


def _check_learner(role: str, learner: object, predictors: tuple[str, ...]) -> None:
    if isinstance(learner, type):
        raise InputError(f"The {role} learner must be an object: write {learner.__name__}().")
    if not hasattr(learner, "fit") or not any(hasattr(learner, name) for name in predictors):
        raise InputError(
            f"The {role} learner needs the methods fit and {predictors[0]}, and "
            f"{learner_name(learner)} does not have both."
        )


def learner_name(learner: object) -> str:
    """Return its class or, for a pipeline, those of its steps."""
    if steps := getattr(learner, "steps", None):
        return " + ".join(learner_name(step) for _, step in steps if hasattr(step, "fit"))
    return type(learner).__name__


class Training(NamedTuple):
    """The rows to learn from.

    Attributes:
        x, z: (n, k) and (n, m) features of the score and of the outcome.
        arm, fold: (n,) numbers from 0.
        has_outcome: (n,) the mask of the rows whose `y` may be read.
        names: of the arms, for messages.
    """

    x: np.ndarray
    z: np.ndarray
    arm: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    has_outcome: np.ndarray
    fold: np.ndarray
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
    arms, folds, present = len(rows.names), int(rows.fold.max()) + 1, rows.weights > 0
    weights = rows.weights if np.ptp(rows.weights[present]) else None
    score = _Learner("score", learners.score, learners.seed, weights)
    outcome = _Learner("outcome", learners.outcome, learners.seed, weights)
    members = [present & rows.has_outcome & (rows.arm == arm) for arm in range(arms)]
    for name, own in zip(rows.names, members, strict=True):
        if not np.ptp(rows.fold[own]):
            raise InputError(
                f"All outcomes of the {name} arm lie in one fold, so the other folds cannot "
                "predict them. Cross-fitting needs every arm in at least two folds."
            )
    if outcome.classifies and not np.isin(rows.y, (0, 1)).all():
        raise InputError(
            f"The outcome learner {learner_name(learners.outcome)} is a classifier, but the "
            "outcome is not 0 or 1. Use a regressor."
        )
    chances, outcomes = np.empty((2, arms, len(rows.y)))
    with progress(folds * (arms + 1), 0, "fit") as advance:
        for fold in range(folds):
            held = rows.fold == fold
            if known is None:
                chances[:, held] = score.predict(rows.x, rows.arm, present & ~held, held).T
            advance(1)
            for arm, own in enumerate(members):
                outcomes[arm, held] = outcome.predict(rows.z, rows.y, own & ~held, held)[:, -1]
                advance(1)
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


class _Learner:
    """One of the user's learners, which is itself never fitted or changed."""

    def __init__(self, role: str, learner: Any, seed: int, weights: np.ndarray | None) -> None:
        self.learner, self.seed, self.weights = learner, seed, weights
        self.name = f"The {role} learner {learner_name(learner)}"
        self.classifies = hasattr(learner, "predict_proba")
        self.keyword = _weight_keyword(learner)
        if weights is not None and self.keyword is None:
            raise InputError(
                f"{self.name} takes no sample_weight, so it cannot honour the sampling weights. "
                "Choose a learner that does."
            )

    def predict(
        self, features: np.ndarray, target: np.ndarray, train: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        """Return the held rows' chance of each class, or their predictions as one column."""
        if not np.ptp(target[train]):
            # A classifier refuses an arm without events, whose risk is plain.
            return np.full((held.sum(), 1), target[train][0])
        weighted = {} if self.weights is None else {str(self.keyword): self.weights[train]}
        labels = target[train].astype(int) if self.classifies else target[train]
        model = self._fresh()
        try:
            model.fit(features[train], labels, **weighted)
            found = (model.predict_proba if self.classifies else model.predict)(features[held])
            found = np.asarray(found, float).reshape(held.sum(), -1)
        except Exception as error:  # The learner is the user's code, and may raise anything.
            raise EstimationError(f"{self.name} failed on {train.sum():,} rows: {error}") from error
        if not self.classifies and hasattr(model, "classes_"):
            raise InputError(
                f"{self.name} predicts classes, and not risks: it needs predict_proba."
            )
        width = labels.max() + 1 if self.classifies else 1
        if found.shape[1] != width or not np.isfinite(found).all():
            what = f"a chance of each of {width} classes" if self.classifies else "one prediction"
            raise EstimationError(f"{self.name} did not give every row {what} that is finite.")
        if self.classifies and np.abs(found - 0.5).max() > 0.5 + 1e-6:
            raise EstimationError(f"{self.name} gave chances outside 0 to 1.")
        return found[:, np.argsort(model.classes_)] if hasattr(model, "classes_") else found

    def _fresh(self) -> Any:
        try:
            from sklearn.base import clone
        except ImportError:
            model = copy.deepcopy(self.learner)
        else:
            model = clone(self.learner, safe=False)
        if hasattr(model, "get_params") and hasattr(model, "set_params"):
            unset = [name for name, value in model.get_params().items() if value is None]
            model.set_params(**{n: self.seed for n in unset if n.split("__")[-1] == "random_state"})
        return model


def _weight_keyword(learner: Any) -> str | None:
    """Return the argument of `fit` that takes weights, which a pipeline hands to its last step."""
    if steps := getattr(learner, "steps", None):
        name, last = steps[-1]
        return (inner := _weight_keyword(last)) and f"{name}__{inner}"
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if not any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        return None
    # A search passes its keywords on to the learner that it tunes.
    inner = getattr(learner, "estimator", None)
    return _weight_keyword(inner) if hasattr(inner, "fit") else "sample_weight"
