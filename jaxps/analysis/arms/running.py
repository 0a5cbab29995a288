"""From a `Problem` with several arms to its record: check, fit, resample and warn."""

import jax
import numpy as np

from jaxps.analysis.arms import cautions, checks
from jaxps.analysis.cautions import unused_outcome_model
from jaxps.analysis.checks import check_models
from jaxps.analysis.choosing import Wanted, decide
from jaxps.choices import Precision
from jaxps.data.arrays import as_data, pad
from jaxps.data.problem import Problem
from jaxps.engine.executors import Executor
from jaxps.errors import InputError, check_choice, warn
from jaxps.estimators.arms import Study
from jaxps.estimators.estimator import Estimator
from jaxps.inference import arms, jackknife
from jaxps.inference.options import Bootstrap
from jaxps.results.arms.record import ArmsRecord
from jaxps.results.record import Source


def analyse_arms(
    problem: Problem,
    estimator: Estimator,
    treated: object,
    wanted: Wanted,
    dtype: Precision,
    executor: Executor | None,
) -> ArmsRecord:
    check_choice("dtype", dtype, ("float64", "float32"))
    if isinstance(wanted, Bootstrap) and wanted.scheme == "generalized":
        raise InputError(
            "scheme='generalized' is for a binary treatment only. Use 'ordinary' or 'bayesian'."
        )
    estimator, focal = checks.with_focal_arm(estimator, problem, treated)
    checks.check_arms(estimator, problem)
    check_models(estimator, problem)
    problem.warnings += unused_outcome_model([estimator], problem)
    for message in problem.warnings:
        warn(message)
    ((inference, chosen),) = decide(problem, [estimator], [wanted])
    source = Source(problem, estimator, [], inference, dtype, focal=focal, chosen=chosen)
    with jax.enable_x64(dtype == "float64"):
        data = jax.device_put(as_data(problem, [estimator], dtype))
        record = _record(source, Study.of(estimator, data, len(problem.arms), focal), executor)
    cautions.add_warnings(record)
    for message in record.warnings:
        if message not in problem.warnings:
            warn(message)
    return record


def _record(source: Source, study: Study, executor: Executor | None) -> ArmsRecord:
    problem, inference = source.problem, source.inference
    fitted = arms.fit(study, inference == "analytic")
    checks.raise_on_failure(source, study, fitted)
    if isinstance(inference, Bootstrap):
        draws = arms.run_draws(study, fitted.coef, inference, executor)
        cautions.raise_if_most_failed(problem, draws)
        usable = np.asarray(draws.means, float)[draws.status == 0]
        return ArmsRecord(source, fitted, np.cov(usable.T), draws)
    if inference == "jackknife":
        assert problem.cluster is not None
        group = jackknife.deletion_groups(problem.cluster, problem.d, problem.weights)
        refits = arms.run_deletions(study, pad(group, len(study.data.d), np.int32, -1), executor)
        means, centre = (np.asarray(answer.means, float) for answer in (refits, fitted.answer))
        failed = int(np.count_nonzero(refits.status))
        return ArmsRecord(source, fitted, jackknife.covariance(means, centre), None, failed)
    covariance = None if fitted.covariance is None else fitted.covariance.astype(float)
    return ArmsRecord(source, fitted, covariance)
