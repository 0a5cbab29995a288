"""`estimate` and `compare`: effects with inference from a data frame."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxps.analysis import checks, fitting
from jaxps.analysis.comparison import Comparison
from jaxps.analysis.problem import Problem, Request, build, pad
from jaxps.analysis.result import Result, Source
from jaxps.analysis.terms import with_columns
from jaxps.errors import EstimationError, InputError, check_choice, warn
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.sample import Data, Effect
from jaxps.inference.bootstrap import check_bootstrap
from jaxps.inference.schemes import Bootstrap

Inference = str | Bootstrap | None


def estimate(
    data: Any,
    treatment: str,
    outcome: str,
    *,
    method: Any = "ipw",
    estimand: str | None = None,
    link: str = "logit",
    shrink: Any = None,
    trim: Any = None,
    cap: float | None = None,
    stabilize: bool = False,
    outcome_link: str = "identity",
    treated: Any = None,
    score: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    inference: Inference = "auto",
    missing: str = "drop",
    dtype: str = "float64",
    executor: Any = None,
) -> Result:
    """Estimate a treatment effect.

    Args:
        data: a pandas, Polars or Arrow frame, or a dict of columns.
        treatment: "treat ~ age + educ", the model of the score; or just "treat" if none is needed.
            A formula is evaluated as code, so never take one from a source that you do not trust.
        outcome: "y", or "y ~ age + educ" for a method with an outcome model.
        method, estimand, link, shrink, trim, cap, stabilize, outcome_link: as in `Estimator`.
        treated: the label of the treated, if the treatment is not 0/1, boolean or yes/no.
        score: a column of known scores, which are held fixed.
        weights: a column of sampling weights.
        cluster: a column of labels; rows that share one may be dependent.
        by: a column within whose levels to estimate as well, with the score fitted on all rows.
        inference: "analytic", "bootstrap", a `Bootstrap`, None, or "auto" for analytic errors where
            the method has them and otherwise the bootstrap.
        missing: "drop" rows with missing values, with a warning; or "raise".
        dtype: "float64" or "float32".
        executor: a Dask client or a `concurrent.futures` executor, for the draws.

    Raises:
        InputError: the data or an option cannot be used.
        EstimationError: the data do not identify the effect.
    """
    estimator = Estimator(method, estimand, link, shrink, trim, cap, stabilize, outcome_link)
    plan = _choose(estimator, inference)
    problem = build(
        data, Request(treatment, outcome, treated, score, weights, cluster, by, missing)
    )
    return _analyse(problem, [estimator], [plan], dtype, executor)[0]


def compare(
    data: Any,
    treatment: str,
    outcome: str,
    methods: Sequence[Any] | Mapping[str, Any] = ("ipw", "wls", "ipwra", "aipw"),
    *,
    inference: Inference = "auto",
    dtype: str = "float64",
    executor: Any = None,
    **options: Any,
) -> Comparison:
    """Estimate with several methods, on the same rows and the same bootstrap draws.

    Args:
        methods: names or method objects; or a dict from labels to these or to whole `Estimator`s.
        inference: as in `estimate`. A method for which the bootstrap is invalid gets its analytic
            errors instead, and the table says which each has.
        **options: any other argument of `estimate`. An `Estimator` keeps its own settings.
    """
    shared = {f.name for f in dataclasses.fields(Estimator)} - {"method"}
    columns = {f.name for f in dataclasses.fields(Request)}
    for name in options:
        check_choice("option", name, sorted(shared | columns))
    settings: dict[str, Any] = {"estimand": "ate"} | {
        k: v for k, v in options.items() if k in shared and v is not None
    }
    if isinstance(methods, str) or not methods:
        raise InputError("methods must be a list or a dict of methods, and not empty.")
    estimators: dict[str, Estimator] = {}
    for label, method in (
        methods.items() if isinstance(methods, Mapping) else ((None, m) for m in methods)
    ):
        estimator = method if isinstance(method, Estimator) else Estimator(method, **settings)
        if label is None:
            label = method if isinstance(method, str) else estimator.method.name
            label += f" #{len(estimators) + 1}" if label in estimators else ""
        estimators[label] = estimator
    resampled = isinstance(inference, Bootstrap) or inference == "bootstrap"
    plans = [
        _choose(e, "analytic" if resampled and e.method.refuse_bootstrap() else inference)
        for e in estimators.values()
    ]
    problem = build(
        data, Request(treatment, outcome, **{k: options[k] for k in options.keys() & columns})
    )
    results = _analyse(problem, list(estimators.values()), plans, dtype, executor)
    return Comparison(dict(zip(estimators, results, strict=True)))


def _choose(estimator: Estimator, inference: Inference) -> Inference:
    """None, "analytic" or a `Bootstrap`."""
    if inference is None or isinstance(inference, Bootstrap):
        return inference
    check_choice("inference", inference, ("auto", "analytic", "bootstrap"))
    refusal = estimator.method.refuse_analytic()
    if inference == "analytic" and refusal:
        raise InputError(refusal)
    return Bootstrap() if inference == "bootstrap" or refusal else "analytic"


def _analyse(
    problem: Problem, estimators: list[Estimator], plans: list[Inference], dtype: str, executor: Any
) -> list[Result]:
    check_choice("dtype", dtype, ("float64", "float32"))
    outcome_model = problem.z is not None and len(problem.z.names) > 1
    for estimator, plan in zip(estimators, plans, strict=True):
        checks.check_models(estimator, problem)
        if isinstance(plan, Bootstrap):
            check_bootstrap(estimator, plan.scheme, outcome_model, problem.cluster is not None)
    if outcome_model and not any(e.method.uses_outcome_model for e in estimators):
        problem.warnings.append(
            f"method={estimators[0].method.name!r} has no outcome model, so the outcome formula's "
            "covariates are not used. 'wls', 'ipwra' and 'aipw' use them."
        )
    sources = [
        Source(problem, *with_columns(estimator, problem), plan, dtype)
        for estimator, plan in zip(estimators, plans, strict=True)
    ]
    for message in problem.warnings:
        warn(message)
    with jax.enable_x64(dtype == "float64"):
        data = jax.device_put(problem.data(estimators, dtype))
        results = _results(sources, data, executor)
        for level, mask in problem.groups.items():
            place = f"{problem.request.by} = {level}"
            subset = data._replace(subset=jax.device_put(pad(mask, len(data.d), dtype)))
            try:
                within = _results([s._replace(subset=mask) for s in sources], subset, executor)
            except EstimationError as error:
                for result in results:
                    result.warnings.append(f"No effect is given for {place}. {error}")
                continue
            for result, part in zip(results, within, strict=True):
                result.subgroups[level] = part
                result.warnings += [
                    f"For {place}: {m}" for m in part.warnings if m not in result.warnings
                ]
    for message in dict.fromkeys(m for result in results for m in result.warnings):
        if message not in problem.warnings:
            warn(message)
    return results


def _results(sources: list[Source], data: Data, executor: Any) -> list[Result]:
    fits = []
    for source in sources:
        fits.append(fitting.fit(source.estimator, data, source.inference == "analytic"))
        checks.raise_on_failure(source.estimator, source.problem, fits[-1])
    draws: dict[int, Effect] = {}
    resampled = {
        i: s.inference for i, s in enumerate(sources) if isinstance(s.inference, Bootstrap)
    }
    options = next(iter(resampled.values()), None)
    if options is not None and options.scheme == "generalized":
        for i in resampled:
            fits[i], effects = fitting.generalized_draws(fits[i], data, options, executor)
            draws[i] = _column(effects, 0)
    elif options is not None:
        estimators, wholes = [sources[i].estimator for i in resampled], [fits[i] for i in resampled]
        effects = fitting.refitted_draws(estimators, wholes, data, options, executor)
        draws = {i: _column(effects, column) for column, i in enumerate(resampled)}
    return [Result(source, fits[i], draws.get(i)) for i, source in enumerate(sources)]


def _column(effects: Effect, column: int) -> Effect:
    return jax.tree.map(lambda values: np.asarray(values[:, column], float), effects)
