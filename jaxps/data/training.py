"""A `Problem` as the rows that learners are fitted on."""

import ast

import numpy as np
import pandas as pd

from jaxps.data.formula.expressions import Factor, called, column_name
from jaxps.data.problem import Covariates, Problem, arm_names
from jaxps.errors import InputError
from jaxps.estimators.nuisances.folds import random_folds
from jaxps.estimators.nuisances.learners import CrossFit, Training, seeds_of


def training_rows(problem: Problem, learners: CrossFit) -> Training:
    """An outcome without a formula of its own is learned from the score's covariates."""
    assert problem.x is not None
    features = _frame if learners.as_frame else _features
    arm, x, present = problem.d.astype(int), features(problem.x), problem.weights > 0
    z = x if problem.z is None or problem.z is problem.x else features(problem.z)
    if isinstance(count := learners.folds, str):
        folds = [_given_folds(problem, count)]
    else:
        folds = [random_folds(count, arm, present, problem.cluster, s) for s in seeds_of(learners)]
    names = [name for _, name in sorted(arm_names(problem))]
    given = problem.y, problem.weights, problem.has_outcome
    return Training(x, z, arm, *given, np.array(folds), names)


def _frame(model: Covariates) -> pd.DataFrame:
    """Return each factor as one column of categories, and the other terms' columns as they are."""
    matrix, columns = model.matrix, dict[str, object]()
    plain = {one.shown: next(iter(one.uses)) for one in matrix.made_of if _is_column(one)}
    for key, members in matrix.terms.items():
        if (name := matrix.labels[key]) in matrix.factors:
            columns[plain.get(name, name)] = matrix.factors[name]
        elif key or len(matrix.terms) == 1:
            names = (matrix.names[i] for i in members)
            columns |= zip((plain.get(n, n) for n in names), matrix.values.T[members], strict=True)
    return pd.DataFrame(columns)


def _is_column(factor: Factor) -> bool:
    """Tell whether it is a column by itself, or one that is only marked as a factor."""
    code = factor.code
    if isinstance(code, ast.Call) and called(code) in ("C", "factor", "as_factor") and code.args:
        return column_name(code.args[0]) is not None
    return code is None and len(factor.uses) == 1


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
