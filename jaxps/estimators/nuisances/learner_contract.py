"""One learner of the user's, by scikit-learn's contract: its kind, its seeds and its weights."""

import contextlib
import copy
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxps.errors import EstimationError, InputError

# The rows of an array, or of a data frame.
Features = Any


def learner_name(learner: object) -> str:
    """Return its class or, for a pipeline, those of its steps."""
    if steps := getattr(learner, "steps", None):
        return " + ".join(learner_name(step) for _, step in steps if hasattr(step, "fit"))
    return type(learner).__name__


def _kind(learner: Any) -> str | None:
    """Return "classifier" or "regressor", if it says which it is."""
    with contextlib.suppress(Exception):  # A learner need not have the tags, or all that they read.
        if kind := learner.__sklearn_tags__().estimator_type:
            return str(kind)
    return getattr(learner, "_estimator_type", None)


def check_learner(role: str, learner: object, predictors: tuple[str, ...]) -> None:
    if isinstance(learner, type):
        raise InputError(f"The {role} learner must be an object: write {learner.__name__}().")
    # A stack has no methods to predict with until it has chosen its last learner, in `fit`.
    later = any(getattr(one, "final_estimator", 0) is None for one in _parts(learner))
    able = later or any(hasattr(learner, name) for name in predictors)
    if not hasattr(learner, "fit") or not able:
        raise InputError(
            f"The {role} learner needs the methods fit and {predictors[0]}, and "
            f"{learner_name(learner)} does not have both."
        )
    if role == "score" and _kind(learner) == "regressor":
        raise InputError(f"The score learner must be a classifier, not {learner_name(learner)}.")


def _parts(thing: Any) -> Iterator[Any]:
    """Yield a learner and all that its parameters hold: steps, splitters, a search's candidates."""
    if isinstance(thing, dict | list | tuple):
        inner = thing.values() if isinstance(thing, dict) else thing
    elif isinstance(thing, type):
        return
    else:
        yield thing
        inner = thing.get_params(deep=False).values() if hasattr(thing, "get_params") else ()
    for one in inner:
        yield from _parts(one)


class Learner:
    """The user's object is itself never fitted or changed."""

    def __init__(self, role: str, learner: Any, weights: np.ndarray | None) -> None:
        self.learner, self.weights = learner, weights
        self.name = f"The {role} learner {learner_name(learner)}"
        self.kind = _kind(learner)
        guessed = self.kind not in ("classifier", "regressor") and hasattr(learner, "predict_proba")
        self.classifies = self.kind == "classifier" or guessed
        if weights is not None and _weight_keyword(learner) is None:
            raise InputError(
                f"{self.name} takes no sample_weight, so it cannot honour the sampling weights. "
                "Choose a learner that does."
            )

    def predict(
        self, features: Features, target: np.ndarray, train: np.ndarray, held: np.ndarray, seed: int
    ) -> np.ndarray:
        """Return the held rows' chance of each class, or their predictions as one column."""
        if not np.ptp(target[train]):
            # A classifier refuses an arm without events, whose risk is plain.
            return np.full((held.sum(), 1), target[train][0])
        labels, model = target[train].astype(int if self.classifies else float), self._fresh(seed)
        with self._blamed(features, train):
            if self.weights is None:
                model.fit(features[train], labels)
            else:
                _fit_weighted(model, features[train], labels, self.weights[train])
        hidden = self.kind is None and np.size(getattr(model, "classes_", ())) > 1
        if not hasattr(model, "predict_proba") if self.classifies else hidden:
            raise InputError(
                f"{self.name} predicts classes, and not risks: it needs predict_proba."
            )
        with self._blamed(features, train):
            found = (model.predict_proba if self.classifies else model.predict)(features[held])
            found = np.asarray(found, float).reshape(held.sum(), -1)
        width = labels.max() + 1 if self.classifies else 1
        if found.shape[1] != width or not np.isfinite(found).all():
            what = f"a chance of each of {width} classes" if self.classifies else "one prediction"
            raise EstimationError(f"{self.name} did not give every row {what} that is finite.")
        if not self.classifies:
            return found
        if np.abs(found - 0.5).max() > 0.5 + 1e-6:
            raise EstimationError(f"{self.name} gave chances outside 0 to 1.")
        return found[:, np.argsort(model.classes_)] if hasattr(model, "classes_") else found

    @contextlib.contextmanager
    def _blamed(self, features: Features, train: np.ndarray) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # The learner is the user's code, and may raise anything.
            given = (
                "a NumPy array, with factors as dummies. For a data frame with names and "
                "categories, write CrossFit(..., as_frame=True)"
                if isinstance(features, np.ndarray)
                else f"a data frame with the columns {list(features.columns[:12])}"
            )
            cause = str(error).strip().removesuffix(".")
            raise EstimationError(
                f"{self.name} failed on {train.sum():,} rows: {cause}. It was given {given}."
            ) from error

    def _fresh(self, seed: int) -> Any:
        try:
            from sklearn.base import clone
        except ImportError:
            model = copy.deepcopy(self.learner)
        else:
            model = clone(self.learner, safe=False)
        for part in _parts(model):
            if hasattr(part, "get_params") and hasattr(part, "set_params"):
                if part.get_params(deep=False).get("random_state", 0) is None:
                    part.set_params(random_state=seed)
            elif hasattr(part, "get_n_splits") and getattr(part, "random_state", 0) is None:
                part.random_state = seed
        return model


def _fit_weighted(model: Any, features: Features, labels: np.ndarray, weights: np.ndarray) -> None:
    """Hand the weights on in one way, whether or not the user has switched on metadata routing."""
    try:
        from sklearn import config_context
        from sklearn.pipeline import Pipeline
    except ImportError:
        model.fit(features, labels, **{str(_weight_keyword(model)): weights})
        return
    for part in _parts(model):
        if type(part) is Pipeline:
            part.__class__ = _weighted_pipeline()
    with config_context(enable_metadata_routing=False):
        model.fit(features, labels, **{str(_weight_keyword(model)): weights})


@functools.cache
def _weighted_pipeline() -> type:
    """A search gives its scorer the weights only if they come by the name `sample_weight`."""
    from sklearn.pipeline import Pipeline

    class WeightedPipeline(Pipeline):
        def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
            if sample_weight is not None:
                name, last = self.steps[-1]
                options[f"{name}__{_weight_keyword(last)}"] = sample_weight
            return super().fit(X, y, **options)

    return WeightedPipeline


def _weight_keyword(learner: Any) -> str | None:
    """Return the argument of `fit` that takes weights, which a pipeline hands to its last step."""
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if steps := getattr(learner, "steps", None):
        name, last = steps[-1]
        return (inner := _weight_keyword(last)) and f"{name}__{inner}"
    if not any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        return None
    # A search passes its keywords on to the learner that it tunes.
    inner = getattr(learner, "estimator", None)
    return _weight_keyword(inner) if hasattr(inner, "fit") else "sample_weight"
