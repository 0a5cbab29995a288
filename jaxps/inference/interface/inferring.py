"""`infer`: estimates with errors and intervals, on arrays."""

import dataclasses
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.backends.data import Block
from jaxps.choices import InferenceName
from jaxps.engine.compiled.tracing import fresh_traces
from jaxps.engine.devices import run_once
from jaxps.engine.environment import in_float64, own_settings, without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.errors import check_choice, check_level, warn
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates, pair_positions
from jaxps.estimators.estimator import Estimator, is_built_in, pipeline_of, selection_of
from jaxps.estimators.pipeline import Pipeline
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, as_arrays, is_clustered, normalized
from jaxps.estimators.validation import check_analytic
from jaxps.inference import defaults, traced
from jaxps.inference.draws.schemes import key_words
from jaxps.inference.functions import errors
from jaxps.inference.functions.compiled import Compiled
from jaxps.inference.functions.errors import Evidence
from jaxps.inference.functions.outlines import (
    Function,
    as_pytree,
    explaining_traces,
    outline_of,
    wrapped_sample,
)
from jaxps.inference.functions.reweighting import Reweighted
from jaxps.inference.interface import resampling
from jaxps.inference.interface.inferred import Inferred, inferred
from jaxps.inference.interface.terms import Terms
from jaxps.inference.intervals import Level
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.traced import Row
from jaxps.inference.uncertainty import Rules
from jaxps.kernels.arrays import is_traced
from jaxps.kernels.linalg import safe_divide
from jaxps.kernels.status import Status

_Asked = InferenceName | Bootstrap | None


@own_settings()
def infer(
    estimator: Estimator | Function,
    sample: Sample,
    inference: _Asked = "auto",
    *,
    level: float = 0.95,
    key: Array | None = None,
    executor: Executor | None = None,
) -> Inferred:
    """Give an estimator on arrays, or a function of your own, its errors and intervals.

    Analytic errors are the sandwich, found by differentiating the estimates in the rows' weights,
    so they allow for every fit on the way. It may be called inside `jit` and `vmap`. Outside them,
    it warns of a failed estimate or draw.

    Args:
        estimator: An `Estimator`, or any JAX function of a `Sample` that returns a number, an
            array, an `Effect` or a dict of these. A function must treat `sample.weights`, which
            are never None, as counts of the rows.
        sample: The `Sample`. Its `cluster` and `strata` give the errors of that design.
        inference: `"analytic"`, `"bootstrap"`, a `Bootstrap`, None for the estimates alone, or
            `"auto"`. That is what `estimate` would choose for an `Estimator`, and the bootstrap for
            a function.
        level: The confidence level of the intervals.
        key: A JAX key for the draws, in place of the `Bootstrap`'s seed.
        executor: A Dask client or a `concurrent.futures` executor that runs the draws. It cannot be
            used inside `jit`, `vmap` or `grad`.

    Returns:
        An `Inferred`. An analytic error is NaN if the function's derivative does not describe it,
            as through an optimiser that has not converged, or through a sort.

    Raises:
        InputError: An argument cannot be used, or the inference is invalid for the estimator.

    Examples:
        >>> data = ps.datasets.lalonde()
        >>> x = np.column_stack([np.ones(len(data)), data[["age", "educ", "re75"]]])
        >>> sample = ps.Sample(x, data.treat.to_numpy(), data.re78.to_numpy())
        >>> def att(s):
        ...     odds = jnp.exp(s.x @ ps.kernels.fit_logit(s.x, s.d, s.weights).coef)
        ...     treated, controls = s.weights * s.d, s.weights * (1 - s.d) * odds
        ...     return s.y @ (treated / treated.sum() - controls / controls.sum())
        >>> found = ps.infer(att, sample, "analytic")
        >>> round(float(found.estimate)), round(float(found.std_error))
        (127, 604)
    """
    if not isinstance(inference, Bootstrap | None):
        check_choice("inference", inference, ("auto", "analytic", "bootstrap"))
    resampling.check_arguments(estimator, sample, *(() if key is None else (key,)))
    if inference is not None:
        resampling.check_strata(sample, inference)
        resampling.check_clusters(sample)
    words = key_words(getattr(inference, "seed", Bootstrap.seed) if key is None else key)
    route = _of_estimator if is_built_in(estimator) else _of_function
    found = route(estimator, sample, inference, check_level(level), words, executor)  # type: ignore[arg-type]
    return found if is_traced(found) else jax.device_put(found)


def _rules(estimator: object, asked: _Asked, clustered: bool) -> Rules:
    options: Any = Bootstrap() if asked in ("auto", "bootstrap") else asked
    if not isinstance(options, Bootstrap):
        return Rules(options)
    settled = defaults.settled(dataclasses.replace(options, seed=0), [estimator], clustered)
    return Rules(settled, options.stratify is None)


def _of_estimator(
    estimator: Estimator,
    sample: Sample,
    asked: _Asked,
    level: float,
    words: Array,
    executor: Executor | None,
) -> Inferred:
    pipeline, sample = pipeline_of(estimator), selection_of(estimator).of(as_arrays(sample))
    rules = _rules(estimator, asked, is_clustered(sample))
    if asked == "auto":
        rules, sample = defaults.automatic_rules(estimator, sample), normalized(sample)
    draws: Estimates | Array = words
    if isinstance(options := rules.inference, Bootstrap):
        stratify = bool(options.stratify)
        drawn = resampling.of_pipeline(pipeline, sample, words, options, stratify, executor)
        draws = words if options.scheme == "generalized" else drawn
    elif options is not None:
        check_analytic(pipeline)
    cells = max(a.size for a in jax.tree.leaves(sample)) * pipeline.workload
    arguments = (
        pipeline,
        sample,
        Level.traced(level, rules.chosen or sample.strata is not None),
        draws,
    )
    row, covariance = run_once(partial(_table, rules), cells, *arguments)
    values = None
    if isinstance(options, Bootstrap):
        values = pipeline.effect(drawn).value.reshape(options.draws, -1)
    found = inferred(Terms.of_estimator(estimator, False), row, covariance, values)
    if not is_traced(found):
        failures = np.flatnonzero(found.status)
        _report(Status(int(np.ravel(found.status)[failures[0]]) if len(failures) else 0), values)
    return found


def _table(
    rules: Rules, pipeline: Pipeline, sample: Sample, level: Level, draws: Estimates | Array
) -> tuple[Row, Array | None]:
    """Return every term, and the covariance of the headline ones on their own scale."""
    data = prepare([pipeline], sample)
    rows = Block(data, jnp.ones_like(data.weights))
    optima = {repr(e): e.optimize(rows, None) for e in pipeline.equations(data)}
    if isinstance(draws, Estimates):
        draws = jax.tree.map(lambda a: a[:, None], draws)
    found = traced.infer(Bundle.of([pipeline]), data, optima, rules, level, draws, False, True)
    row = {name: values[0] for name, values in found.items()}
    if (whole := row.pop("covariance", None)) is None:
        return row, None
    effects = np.array(pair_positions(len(pipeline.summary.measures), pipeline.settings.arms.size))
    own = whole[np.ix_(effects[0, :, 2], effects[0, :, 2])]
    scales = safe_divide(row["std_error"][: len(own)], jnp.sqrt(own.diagonal()))
    return row, own * scales * scales[:, None]


def _of_function(
    function: Function,
    sample: Sample,
    asked: _Asked,
    level: float,
    words: Array,
    executor: Executor | None,
) -> Inferred:
    sample = resampling.for_function(sample)
    rules = _rules(function, asked, is_clustered(sample))
    options = rules.inference
    with fresh_traces(), explaining_traces():
        outline = outline_of(function, sample)
        if outline.borrows_errors and asked in ("analytic", "auto"):
            inner, own = run_once(wrapped_sample, 1, as_pytree(function), sample)
            return _of_estimator(inner, own, asked, level, words, executor)
        if outline.layout.has_errors:
            options = None
        resampling.check_inference(outline, options)
        student = sample.strata is not None or (rules.chosen and sample.cluster is not None)
        levels = Level.traced(level, student)
        as_row, terms = (
            errors.as_row(function, levels),
            Terms.of_function(outline),
        )
        reweighted = Reweighted.of(as_row, sample)
        if options is not None:
            reweighted.steps.check_weighted()
        if resampling.is_eager(executor, reweighted, sample, words):
            with without_callers_mesh():
                evidence = _gathered(Compiled(as_row, sample), options, words, executor)
            sample = jax.device_get(sample)
        else:
            evidence = errors.traced_evidence(reweighted, sample, options, words, True)
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
    ):
        row = errors.with_errors(evidence, sample, options, levels)
        return inferred(terms, row, evidence.covariance, evidence.draws)


def _gathered(
    function: Compiled, options: Inference, words: Array, executor: Executor | None
) -> Evidence:
    """Return the evidence in NumPy, and warn of what is wrong with it."""
    if options is None:
        found = Evidence(function.answer())
    if errors.needs_moves(options):
        found = function.differentiated(options == "analytic")
    if isinstance(options, Bootstrap):
        row, rows = function.draws(options, words, executor)
        moves = found.moves if errors.needs_moves(options) else None
        found = Evidence(row, moves, errors.flat_draws(rows))
    if (status := int(found.row["status"].max())) == Status.INVALID:
        status = function.cause() or status
    _report(Status(status), found.draws)
    if status or (covariance := found.covariance) is None:
        return found
    spread = np.sqrt(np.diag(covariance))
    if options == "analytic" and not np.isfinite(spread).all():
        warn(
            "An analytic error is NaN: the function's derivative is not finite, or does not say "
            "how it changes with the weights, as through an optimiser's loop, a sort or a "
            "match. Use jaxps.kernels.minimize for an optimiser, and otherwise the bootstrap."
        )
    elif found.rough is not None and found.rough.any():
        warn(
            "An analytic error is doubtful: the derivative misses a part of how the answer changes "
            "with the weights, as when rows cross a bound or change places. Use the bootstrap."
        )
    function.check_weightless_rows(lambda row: row["value"].ravel(), spread)
    return found


def _report(status: Status, draws: Array | None) -> None:
    if status is Status.INVALID:
        warn(f"An estimate is NaN. Its computation is not finite, or it has {status.message}.")
    elif status:
        rounding = " In float32, a column far from zero does this too: centre it, or use float64."
        rounding *= status is Status.SINGULAR and not in_float64()
        warn(f"An estimate is NaN. The cause is {status.name}: {status.message}.{rounding}")
    elif draws is not None and (failed := int(np.isnan(np.asarray(draws)).any(1).sum())):
        warn(
            f"{failed:,} of {len(draws):,} draws failed, and are left out of the errors. A draw "
            "can lose a rare category or an arm; Bootstrap(scheme='bayesian') keeps every row."
        )
