"""Putting into words why an analysis cannot start, or gave no estimate."""

import numpy as np

from jaxps.analysis import feasibility
from jaxps.data.frames import listing
from jaxps.data.problem import Model, Problem
from jaxps.errors import EstimationError, InputError
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.fits import FITS
from jaxps.kernels.status import Status
from jaxps.results.record import Fitted


def check_models(estimator: Estimator, problem: Problem) -> None:
    """Refuse an estimator that lacks a model that it needs."""
    if estimator.uses_score and problem.x is None and problem.score is None:
        raise InputError(
            f"Give the score's covariates, as in treatment='{problem.treatment} ~ age + educ', "
            "or name a column of known scores with score=."
        )
    if estimator.method.uses_covariates and problem.x is None:
        raise InputError(
            f"method={estimator.method.name!r} needs covariates, as in "
            f"treatment='{problem.treatment} ~ age + educ'."
        )
    if FITS[estimator.fit].balances and problem.x and not _spans_constant(problem.x, problem):
        raise InputError(
            f"fit={estimator.fit!r} balances means, so the treatment formula needs its intercept."
        )
    if problem.request.weights and (refusal := estimator.method.refuse_sampling_weights()):
        raise InputError(refusal)
    if refusal := estimator.method.refuse_sizes(_sizes(estimator, problem), estimator.estimand):
        raise InputError(refusal)
    if estimator.method.needs_outcome_model and problem.z is None:
        raise InputError(
            f"method={estimator.method.name!r} needs an outcome model, as in "
            f"outcome='{problem.outcome} ~ age + educ'."
        )
    if estimator.outcome_link == "logit" and not ((problem.y >= 0) & (problem.y <= 1)).all():
        raise InputError(f"A logit outcome model needs {problem.outcome!r} to lie from 0 to 1.")


def _sizes(estimator: Estimator, problem: Problem) -> np.ndarray:
    """(groups, 2) the controls and the other rows in each group of the method's exact columns."""
    groups = problem.exact if estimator.method.exact_columns else None
    if groups is None:
        treated = np.count_nonzero(problem.d)
        return np.array([[len(problem.d) - treated, treated]])
    return np.column_stack([np.bincount(groups, (problem.d > 0) == arm) for arm in (0, 1)])


def _spans_constant(model: Model, problem: Problem) -> bool:
    # The whitened columns are orthonormal, so their means are the constant's coordinates.
    means = (problem.weights @ model.matrix.values)[model.basis.kept] / problem.weights.sum()
    return bool(np.linalg.norm(model.basis.transform @ means) > 1 - 1e-6)


def raise_on_failure(estimator: Estimator, problem: Problem, fitted: Fitted) -> None:
    status = Status(int(fitted.effect.status))
    if status is Status.CONVERGED:
        return
    if status is Status.SEPARATED:
        culprits = separating(problem, strictly=True)
        cause = listing(culprits) if culprits else "a combination of the covariates"
        raise EstimationError(
            f"Complete separation: {cause} predicts the treatment {problem.treatment!r} perfectly, "
            "so the arms do not overlap. Remove or coarsen it."
        )
    if status is Status.INFEASIBLE:
        raise EstimationError(feasibility.explain(estimator, problem))
    if status is Status.SINGULAR:
        raise EstimationError(
            f"The outcome model's covariates determine the treatment {problem.treatment!r}, so its "
            "effect is not identified. Remove the covariate that repeats it."
        )
    raise EstimationError(f"method={estimator.method.name!r} gave no estimate: {status.message}.")


def separating(problem: Problem, strictly: bool) -> list[str]:
    """The score's columns that have all treated on one side and all controls on the other."""
    if problem.x is None:
        return []
    found = []
    arms = [(problem.d == arm) & (problem.weights > 0) for arm in (0, 1)]
    for name, column in zip(problem.x.matrix.names, problem.x.matrix.values.T, strict=True):
        control, treated = (column[arm] for arm in arms)
        gap = max(treated.min() - control.max(), control.min() - treated.max())
        if gap > 0 or (not strictly and gap == 0 and column.min() < column.max()):
            found.append(name)
    return found
