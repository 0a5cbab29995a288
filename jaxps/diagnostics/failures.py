"""Putting into words why a fit gave no estimate."""

import numpy as np

from jaxps.diagnostics import periods
from jaxps.diagnostics.design import feasibility
from jaxps.diagnostics.design.separation import complete_cause
from jaxps.errors import EstimationError
from jaxps.estimators.summaries.distributions import ArmStatistics
from jaxps.inference.whole_sample import HostEvaluation
from jaxps.kernels.fitting.likelihood import misranked
from jaxps.kernels.status import Status
from jaxps.results.record import Record, Source


def raise_on_failure(source: Source, fit: HostEvaluation) -> None:
    status, problem = Status(int(fit.score_status or fit.estimates.failure)), source.problem
    if problem.periods is not None:
        periods.raise_on_failure(source, fit)
    # A hazard ratio or a median that does not exist leaves the risks as they are.
    if status in (Status.CONVERGED, Status.NO_EVENTS, Status.BEYOND_FOLLOW_UP):
        kept, estimator = np.asarray(fit.nuisances.weights)[: len(problem.d)] > 0, source.estimator
        if shortage := estimator.method.too_few(problem.arm_sizes(kept), estimator.estimand):
            raise EstimationError(shortage)
        return
    if status is Status.SEPARATED:
        raise EstimationError(f"Complete separation: {_separation(source, fit)}")
    if status is Status.INFEASIBLE:
        raise EstimationError(feasibility.explain(source.estimator, problem, source.arms))
    if status is Status.SINGULAR:
        raise EstimationError(
            f"The outcome model's covariates determine the treatment {problem.treatment!r}, so its "
            "effect is not identified. Remove the covariate that repeats it."
        )
    if status is Status.EMPTY_ARM and problem.observed is not None:
        sizes = problem.arm_sizes(np.asarray(fit.nuisances.weights)[: len(problem.d)] > 0)
        if sizes.all():
            raise EstimationError(f"An arm has no observed {problem.outcome!r} among those rows.")
    if status is Status.EMPTY_ARM and problem.request.reference is not None:
        lost = problem.arms[int(fit.estimates.empty.argmax())]
        raise EstimationError(f"The {lost!r} arm has no rows there.")
    if status is Status.INVALID and isinstance(problem.summary, ArmStatistics):
        raise EstimationError(
            f"The {problem.outcome} is not finite in some arm. The function is given every row, "
            "those of weight zero too, and weights that add up to 1."
        )
    name = source.estimator.method.name
    raise EstimationError(f"method={name!r} gave no estimate: {status.message}.")


def raise_without_slope(record: Record) -> None:
    """Refuse the analytic error of a user's statistic that jumps with the weights."""
    if not isinstance(record.problem.summary, ArmStatistics) or record.covariance is None:
        return
    if record.source.inference == "analytic" and not record.covariance[-1, -1] > 0:
        raise EstimationError(
            f"The {record.problem.outcome} has no derivative in the weights, and so no analytic "
            "standard error. Use inference='bootstrap', with method='ipw' or 'stratify'."
        )


def _separation(source: Source, fit: HostEvaluation) -> str:
    problem, data = source.problem, fit.sample.data
    if problem.request.reference is None:
        return (
            f"{complete_cause(problem)} predicts the treatment {problem.treatment!r} perfectly, "
            "so the arms do not overlap. Remove or coarsen it."
        )
    pairs = np.argwhere(misranked(fit.nuisances.indices[0], data.d, data.weights) == 0)
    sizes = problem.arm_sizes()
    # The smallest arm is the likeliest cause.
    pair = min(pairs.tolist(), key=lambda pair: tuple(sizes[pair]))
    first, second = (f"{problem.arms[arm]!r} ({sizes[arm]:,} rows)" for arm in pair)
    return (
        f"{complete_cause(problem, tuple(pair))} tells the arms {first} and {second} of "
        f"{problem.treatment!r} apart perfectly, so they do not overlap. Remove or coarsen it, or "
        "merge a small arm into another."
    )
