"""From a `Problem` to records: check, fit, resample and assess, the sample and its subgroups."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

from jaxps.analysis.choosing import Wanted, decide, is_automatic
from jaxps.choices import Precision
from jaxps.data.arrays import (
    check_problem,
    for_each_outcome,
    whole_sample,
    with_all_outcomes,
    within,
)
from jaxps.data.problem import Group, Problem
from jaxps.data.subgroups import apart
from jaxps.data.terms import with_columns
from jaxps.data.training import training_rows
from jaxps.diagnostics import coverage, follow_up, outcome_model
from jaxps.diagnostics.assess import add_findings
from jaxps.diagnostics.failures import raise_on_failure, raise_without_slope
from jaxps.engine.environment import own_settings, without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.errors import EstimationError, check_choice, warn
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.method import Reweights
from jaxps.estimators.nuisances.learners import cross_fit
from jaxps.estimators.pipeline import Pipeline, regularized_fit
from jaxps.estimators.sample import BINARY, Arms
from jaxps.estimators.summaries.means import ManyMeans
from jaxps.estimators.validation import check_bootstrap, check_missing_outcome, check_survey_draws
from jaxps.findings import Finding
from jaxps.inference.draws import refits
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.whole_sample import HostEvaluation, WholeSample
from jaxps.results.inferring import across, draws_of, infer
from jaxps.results.record import Record, Source


class _Task(NamedTuple):
    """One fit. It has several sources if it gives the means of several outcomes at once."""

    sample: WholeSample
    pipeline: Pipeline
    sources: list[Source]

    @property
    def outcome(self) -> str:
        return self.sources[0].problem.outcome

    def within(self, group: Group) -> "_Task":
        sources = [source._replace(group=group) for source in self.sources]
        return _Task(within(self.sample, sources[0].members), self.pipeline, sources)

    def fit(self) -> HostEvaluation:
        return HostEvaluation(self.sample, self.pipeline, self.sources[0].inference == "analytic")


@own_settings()
def analyse(
    problem: Problem,
    estimators: list[Estimator],
    plans: Sequence[Wanted],
    dtype: Precision,
    executor: Executor | None,
    arms: Arms = BINARY,
) -> list[Record]:
    """Return a record for each estimator or, with one estimator, for each of a list of outcomes."""
    check_choice("dtype", dtype, ("float64", "float32"))
    outcomes = problem.listed or [problem]
    for estimator, plan in zip(estimators, plans, strict=True):
        for own in outcomes:
            pipeline, clustered = pipeline_of(estimator, arms, own.summary), own.cluster is not None
            check_problem(pipeline, own)
            if isinstance(plan, Bootstrap):
                if own.strata is not None:
                    check_survey_draws(plan.scheme, plan.stratify)
                check_bootstrap(pipeline, plan.scheme, own.has_outcome_covariates, clustered)
                check_missing_outcome(own.request.missing_outcome, plan.scheme)
    problem.findings += outcome_model.unused(estimators, outcomes)
    decided = zip(estimators, decide(problem, estimators, plans), plans, strict=True)
    sources = [
        Source(own, *with_columns(one, own), inference, dtype, arms, chosen, is_automatic(plan))
        for one, (inference, chosen), plan in decided
        for own in outcomes
    ]
    for finding in problem.findings:
        warn(finding)
    if (learners := problem.request.learners) is not None:
        for own in outcomes:
            own.learned = cross_fit(learners, training_rows(own, learners), outcomes[0].learned)

    with jax.enable_x64(dtype == "float64"), without_callers_mesh():
        tasks = _tasks(sources)
        records, failures = _records(tasks, executor)
        tasks = [task for task in tasks if task.outcome not in failures]
        for group in problem.groups:
            _add_subgroup(records, group, tasks, executor)
    for name, error in failures.items():
        for record in records:
            record.findings.append(Finding("no_effect", f"No effect is given for {name}. ", error))
    for finding in dict.fromkeys(one for record in records for one in record.findings):
        if finding not in problem.findings:
            warn(finding)
    return records


def _tasks(sources: list[Source]) -> list[_Task]:
    problem = sources[0].problem
    listed = [source.problem for source in sources] if problem.request.in_list else []
    pipelines = [source.pipeline for source in sources[: 1 if listed else None]]
    if not listed:
        # Each regularised fit has a design of its own.
        fits = [regularized_fit([one]) for one in pipelines]
        by_fit = {
            fit: whole_sample(
                problem, [p for p, own in zip(pipelines, fits, strict=True) if own == fit]
            )
            for fit in dict.fromkeys(fits)
        }
        return [_Task(by_fit[fit], s.pipeline, [s]) for fit, s in zip(fits, sources, strict=True)]
    sample, first = whole_sample(problem, pipelines), pipelines[0]
    plain = (one.of_mean and one.observed is None and not one.z for one in listed)
    if isinstance(first.method, Reweights) and all(plain):
        together = dataclasses.replace(first, summary=ManyMeans())
        return [_Task(with_all_outcomes(sample, listed), together, sources)]
    samples = for_each_outcome(sample, listed, pipelines)
    return [_Task(own, s.pipeline, [s]) for own, s in zip(samples, sources, strict=True)]


def _within(tasks: list[_Task], group: Group) -> list[_Task]:
    """Return the tasks of a subgroup, with the scores of all the rows or with its own."""
    sources = [source for task in tasks for source in task.sources]
    if (whole := sources[0].problem).request.separate_scores:
        problems = apart([source.problem for source in sources], whole.groups[group])
        own = zip(sources, problems, strict=True)
        tasks = _tasks([_with_problem(source, problem) for source, problem in own])
    return [task.within(group) for task in tasks]


def _with_problem(source: Source, problem: Problem) -> Source:
    own, whole = problem.x, source.problem.x
    if source.terms and own and whole and own.names != whole.names:
        raise EstimationError(
            "A term of the treatment formula is constant there, so the candidates of model "
            "averaging cannot be refitted. Leave it out, or share one score."
        )
    return source._replace(problem=problem)


def _add_subgroup(
    records: list[Record], group: Group, tasks: list[_Task], executor: Executor | None
) -> None:
    place = str(group)
    try:
        parts, failures = _records(_within(tasks, group), executor)
    except EstimationError as error:
        parts, failures = [], {record.problem.outcome: error for record in records}
    found = iter(parts)
    for whole in records:
        if (failure := failures.get(whole.problem.outcome)) is not None:
            finding = Finding("no_subgroup_effect", f"No effect is given for {place}. ", failure)
            for record in whole.with_contrasts:
                record.findings.append(finding)
            continue
        for record, part in zip(whole.with_contrasts, next(found).with_contrasts, strict=True):
            record.subgroups[group] = part
            record.findings += [
                f.prefixed(place) for f in part.findings if f not in record.findings
            ]


def _records(
    tasks: list[_Task], executor: Executor | None
) -> tuple[list[Record], dict[str, EstimationError]]:
    """Fit the tasks. One whose default times lie beyond its weighted rows is replaced.

    In a list, an outcome that fails is returned with its error, unless all of them fail.
    """
    fits, failures = [task.fit() for task in tasks], dict[str, EstimationError]()
    # The programs run one after the other, but can compile side by side.
    for task, fit in zip(tasks, fits, strict=True):
        if not fit.score_status:
            fit.start_compiling()
            plan = task.sources[0].inference
            if isinstance(plan, Bootstrap) and not fit.pipeline.runs_in_blocks:
                refits.start_compiling(fit, draws_of(task.sources[0], fit, plan, executor))
    listed, wholes = tasks[0].sources[0].problem.request.in_list, dict[int, Record]()

    @contextlib.contextmanager
    def on_its_own(i: int) -> Iterator[None]:
        try:
            yield
        except EstimationError as error:
            failures[tasks[i].outcome] = error
            wholes.pop(i, None)
            if not listed or len(failures) == len(tasks):
                raise next(iter(failures.values())) from None

    alike = dict[Inference, list[int]]()
    for i, task in enumerate(tasks):
        with on_its_own(i):
            raise_on_failure(task.sources[0], fits[i])
            if earlier := follow_up.checked_times(task.sources[0], fits[i]):
                tasks[i] = _Task(task.sample, earlier.pipeline, [earlier])
                fits[i] = tasks[i].fit()
            wholes[i] = Record.of(tasks[i].sources, fits[i])
            if (inference := task.sources[0].inference) is not None and wholes[i].can_have_errors:
                alike.setdefault(inference, []).append(i)
    for group in alike.values():
        infer([wholes[i] for i in group], [fits[i] for i in group], executor)
    for i, whole in list(wholes.items()):
        with on_its_own(i):
            coverage.raise_if_most_failed(whole)
            raise_without_slope(whole)
    if listed:
        joint = across(list(wholes.values()), [fits[i] for i in wholes])
        for whole in wholes.values():
            whole.joint = joint
    records = [
        follow_up.without_unobserved(whole.by_measure(source))
        for i, whole in wholes.items()
        for source in tasks[i].sources
    ]
    for record in records:
        add_findings(record)
    return records, failures
