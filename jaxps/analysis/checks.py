"""Putting into words what went wrong, or what changes the meaning of a result."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxps.analysis.fitting import Fitted
from jaxps.analysis.frames import listing
from jaxps.analysis.problem import Problem
from jaxps.errors import EstimationError, InputError
from jaxps.estimators.estimator import Estimator
from jaxps.kernels.status import Status
from jaxps.kernels.weights import ESTIMANDS

_ARMS = ("control", "treated")
_REMEDIES = "trim='crump', shrink='fixed', cap=, estimand='ato', or an estimand for the smaller arm"


def check_models(estimator: Estimator, problem: Problem) -> None:
    """Refuse an estimator that lacks a model that it needs."""
    if estimator._uses_score and problem.x is None and problem.score is None:
        raise InputError(
            f"Give the score's covariates, as in treatment='{problem.treatment} ~ age + educ', "
            "or name a column of known scores with score=."
        )
    if not estimator.method.uses_score and problem.z is None:
        raise InputError(
            f"method={estimator.method.name!r} needs an outcome model, as in "
            f"outcome='{problem.outcome} ~ age + educ'."
        )
    if estimator.outcome_link == "logit" and not ((problem.y >= 0) & (problem.y <= 1)).all():
        raise InputError(f"A logit outcome model needs {problem.outcome!r} to lie from 0 to 1.")


def raise_on_failure(estimator: Estimator, problem: Problem, fitted: Fitted) -> None:
    status = Status(int(fitted.effect.status))
    if status is Status.CONVERGED:
        return
    if status is Status.SEPARATED:
        culprits = _separating(problem, strictly=True)
        cause = listing(culprits) if culprits else "a combination of the covariates"
        raise EstimationError(
            f"Complete separation: {cause} predicts the treatment {problem.treatment!r} perfectly, "
            "so the arms do not overlap. Remove or coarsen it."
        )
    if status is Status.SINGULAR:
        raise EstimationError(
            f"The outcome model's covariates determine the treatment {problem.treatment!r}, so its "
            "effect is not identified. Remove the covariate that repeats it."
        )
    raise EstimationError(f"method={estimator.method.name!r} gave no estimate: {status.message}.")


def _separating(problem: Problem, strictly: bool) -> list[str]:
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


def trimmed_and_unmatched(problem: Problem, fitted: Fitted, subset: np.ndarray) -> tuple[int, int]:
    n = len(problem.d)
    trimmed = subset & (problem.weights > 0) & (fitted.kept[:n] == 0)
    return int(trimmed.sum()), int(((fitted.sought > 0) & (fitted.target == 0)).sum())


def fit_warnings(
    estimator: Estimator, problem: Problem, fitted: Fitted, unmatched: int
) -> Iterator[str]:
    if unmatched:
        strata = int(fitted.details.get("one_arm_strata", 0))
        cause = (
            f"lie in strata with one arm only ({strata})" if strata else "are left without a match"
        )
        yield f"{unmatched} rows {cause}. They are left out, so the effect is for the other rows."
    if fitted.scores is not None:
        yield from _overlap_warnings(estimator, problem, fitted)
    if "aliased" in fitted.details and problem.z is not None:
        treated, control = fitted.details["aliased"]
        seekers = ESTIMANDS[estimator.estimand].arms or (0, 1)
        for arm, aliased in enumerate((control & ~treated, treated & ~control)):
            if 1 - arm in seekers and aliased.any():
                names = [name for name, gone in zip(problem.z.names, aliased, strict=True) if gone]
                yield (
                    f"In the {_ARMS[arm]} arm, {listing(names)} is constant or collinear, so that "
                    "arm's outcome model takes its coefficient as zero."
                )


def _overlap_warnings(estimator: Estimator, problem: Problem, fitted: Fitted) -> Iterator[str]:
    n = len(problem.d)
    p, target, weights = fitted.scores[:n], fitted.target[:n], np.abs(fitted.weights[:n])
    suspect = fitted.shrinkage is not None or min(p.min(), 1 - p.max()) < 1e-4
    if fitted.coef is not None and suspect and (culprits := _separating(problem, strictly=False)):
        yield (
            f"Partial separation: {listing(culprits)} predicts the treatment perfectly in some "
            "rows, which have no counterparts in the other arm. Consider merging categories."
        )
    share = np.average(problem.d, weights=problem.weights)
    lonely = np.zeros(n, bool)
    for arm in ESTIMANDS[estimator.estimand].arms:
        other, usual = (1 - p, 1 - share) if arm else (p, share)
        lonely |= other < min(0.01, usual / 10)
    arms = [weights[problem.d == arm] for arm in (0, 1)]
    heaviest = max(w.max() / w.sum() if np.count_nonzero(w) >= 30 else 0 for w in arms)
    if (exposed := target[lonely].sum() / target.sum()) > 0.02:
        sign = f"{exposed:.0%} of the target population has almost no chance of one of the arms"
    elif heaviest > 0.25:
        sign = f"one row carries {heaviest:.0%} of its arm's weight"
    else:
        return
    yield f"Poor overlap: {sign}. Remedies: {_REMEDIES}."


def failed_draws(status: np.ndarray) -> str | None:
    """A warning about the draws that failed; an error if most of them did."""
    failed = Counter(Status(int(code)).message.partition(";")[0] for code in status[status != 0])
    if not failed:
        return None
    causes = "; ".join(f"{count} for {cause}" for cause, count in failed.most_common())
    found = f"{failed.total()} of {len(status)} bootstrap draws failed ({causes})"
    if 2 * failed.total() > len(status) or len(status) - failed.total() < 2:
        raise EstimationError(f"{found}. Simplify the model, or use Bootstrap(scheme='bayesian').")
    return f"{found} and are left out of the errors and intervals."
