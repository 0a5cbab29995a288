"""A `Problem` as the rows that learners are fitted on."""

import numpy as np

from jaxps.data.problem import Covariates, Problem, arm_names
from jaxps.errors import InputError
from jaxps.estimators.nuisances.folds import random_folds
from jaxps.estimators.nuisances.learners import CrossFit, Training


def training_rows(problem: Problem, learners: CrossFit) -> Training:
    """An outcome without a formula of its own is learned from the score's covariates."""
    assert problem.x is not None
    arm, x = problem.d.astype(int), _features(problem.x)
    z = x if problem.z is None or problem.z is problem.x else _features(problem.z)
    if isinstance(learners.folds, str):
        fold = _given_folds(problem, learners.folds)
    else:
        present = problem.weights > 0
        fold = random_folds(learners.folds, arm, present, problem.cluster, learners.seed)
    names = [name for _, name in sorted(arm_names(problem))]
    return Training(x, z, arm, problem.y, problem.weights, problem.has_outcome, fold, names)


def _features(model: Covariates) -> np.ndarray:
    """Return the design's independent columns, less the intercept unless that is all."""
    intercept = model.matrix.terms.get(frozenset(), [])
    return model.matrix.values[:, [i for i in model.basis.kept if i not in intercept] or intercept]


def _given_folds(problem: Problem, name: str) -> np.ndarray:
    fold, cluster = problem.fold, problem.cluster
    assert fold is not None
    if not fold.any():
        raise InputError(
            f"The folds {name!r} have a single value; cross-fitting needs two or more."
        )
    if cluster is not None:
        first = np.unique(cluster, return_index=True)[1][cluster]
        if (split := fold != fold[first]).any():
            one, other = problem.rows[[first[split.argmax()], split.argmax()]] + 1
            raise InputError(
                f"The folds {name!r} split a cluster of {problem.request.cluster!r}, as in data "
                f"rows {one} and {other}. Keep each cluster in one fold, or give a number of folds."
            )
    return fold
