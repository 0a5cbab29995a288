"""From a `Problem` to records: check, fit, resample and warn, for the sample and its subgroups."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxps.analysis import cautions, checks, draws, fitting
from jaxps.analysis.choosing import Wanted, decide
from jaxps.choices import Precision
from jaxps.data.arrays import as_data, pad
from jaxps.data.problem import Problem
from jaxps.data.terms import with_columns
from jaxps.engine.executors import Executor
from jaxps.errors import EstimationError, check_choice, warn
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.sample import Data, Effect
from jaxps.inference import jackknife
from jaxps.inference.bootstrap import check_bootstrap
from jaxps.inference.options import Bootstrap
from jaxps.results.record import Record, Source


def analyse(
    problem: Problem,
    estimators: list[Estimator],
    plans: Sequence[Wanted],
    dtype: Precision,
    executor: Executor | None,
) -> list[Record]:
    check_choice("dtype", dtype, ("float64", "float32"))
    outcome_model = problem.z is not None and len(problem.z.names) > 1
    for estimator, plan in zip(estimators, plans, strict=True):
        checks.check_models(estimator, problem)
        if isinstance(plan, Bootstrap):
            check_bootstrap(estimator, plan.scheme, outcome_model, problem.cluster is not None)
    problem.warnings += cautions.unused_outcome_model(estimators, problem)
    sources = [
        Source(problem, *with_columns(estimator, problem), inference, dtype, chosen=chosen)
        for estimator, (inference, chosen) in zip(
            estimators, decide(problem, estimators, plans), strict=True
        )
    ]
    for message in problem.warnings:
        warn(message)
    with jax.enable_x64(dtype == "float64"):
        data = jax.device_put(as_data(problem, estimators, dtype))
        _start_compiling(sources, data, executor)
        records = _records(sources, data, executor)
        for level in problem.groups:
            _add_subgroup(records, level, data, executor)
    for message in dict.fromkeys(m for record in records for m in record.warnings):
        if message not in problem.warnings:
            warn(message)
    return records


def _add_subgroup(
    records: list[Record], level: object, data: Data, executor: Executor | None
) -> None:
    problem = records[0].problem
    mask, place = problem.groups[level], f"{problem.request.by} = {level}"
    subset = data._replace(subset=jax.device_put(pad(mask, len(data.d), data.y.dtype)))
    try:
        within = _records([r.source._replace(subset=mask) for r in records], subset, executor)
    except EstimationError as error:
        for record in records:
            record.warnings.append(f"No effect is given for {place}. {error}")
        return
    for record, part in zip(records, within, strict=True):
        record.subgroups[level] = part
        record.warnings += [f"For {place}: {m}" for m in part.warnings if m not in record.warnings]


def _needs(source: Source) -> tuple[bool, bool]:
    """Whether the fit must give analytic errors, and whether draws follow it."""
    return source.inference == "analytic", isinstance(source.inference, Bootstrap)


def _start_compiling(sources: list[Source], data: Data, executor: Executor | None) -> None:
    """The programs run one after the other, but can compile side by side."""
    bootstraps = {s.inference for s in sources if isinstance(s.inference, Bootstrap)}
    if len(sources) == 1 and not bootstraps:
        return
    shapes = [fitting.prepare(s.estimator, data, *_needs(s)) for s in sources]
    for options in bootstraps:
        if executor is None and options.scheme != "generalized":
            group = [i for i, source in enumerate(sources) if source.inference == options]
            estimators = [sources[i].estimator for i in group]
            draws.prepare(estimators, [shapes[i] for i in group], data, options)


def _records(sources: list[Source], data: Data, executor: Executor | None) -> list[Record]:
    records = []
    for source in sources:
        fitted = fitting.fit(source.estimator, data, *_needs(source))
        checks.raise_on_failure(source.estimator, source.problem, fitted)
        records.append(Record(source, fitted))
    alike: dict[Bootstrap, list[Record]] = {}
    with_errors = [record for record in records if record.lone_arm is None]
    for record in with_errors:
        if isinstance(record.source.inference, Bootstrap):
            alike.setdefault(record.source.inference, []).append(record)
    for options, group in alike.items():
        _resample(group, data, options, executor)
    if group := [record for record in with_errors if record.source.inference == "jackknife"]:
        _leave_clusters_out(group, data, executor)
    for record in records:
        record.warnings = [*record.problem.warnings, *cautions.about(record)]
    return records


def _resample(
    records: list[Record], data: Data, options: Bootstrap, executor: Executor | None
) -> None:
    if options.scheme == "generalized":
        for record in records:
            record.fitted, record.draws = draws.generalized(record.fitted, data, options, executor)
        return
    estimators, fits = [r.estimator for r in records], [r.fitted for r in records]
    found = draws.refitted(estimators, fits, data, options, executor)
    for record, effects in zip(records, found, strict=True):
        record.draws = effects


def _leave_clusters_out(records: list[Record], data: Data, executor: Executor | None) -> None:
    problem = records[0].problem
    assert problem.cluster is not None
    group = jackknife.deletion_groups(problem.cluster, problem.d, problem.weights)
    bundle = Bundle.of([record.estimator for record in records])
    found = jackknife.run_deletions(bundle, data, pad(group, len(data.d), np.int32, -1), executor)
    for column, record in enumerate(records):
        refits = Effect(*(values[:, column] for values in found))
        variances = jackknife.variances(refits, record.fitted.effect)
        record.fitted = record.fitted._replace(variances=variances)
        record.n_failed_deletions = int(np.count_nonzero(refits.status))
