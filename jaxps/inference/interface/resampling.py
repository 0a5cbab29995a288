"""`resample`, and what it shares with `infer`."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxps.choices import SchemeName
from jaxps.engine.compiled.tracing import fresh_traces
from jaxps.engine.environment import own_settings, without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.errors import InputError, warn
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.estimator import (
    Estimator,
    is_built_in,
    pipeline_of,
    recorded_calls,
    selection_of,
)
from jaxps.estimators.pipeline import Pipeline
from jaxps.estimators.sample import Sample, as_arrays, is_clustered, units_of, with_arrays
from jaxps.estimators.validation import check_bootstrap, check_survey_draws, lone_strata
from jaxps.inference import defaults
from jaxps.inference.draws.resampling import in_traced_code, on_arrays
from jaxps.inference.draws.schemes import key_words
from jaxps.inference.functions.answers import Layout
from jaxps.inference.functions.compiled import Compiled
from jaxps.inference.functions.outlines import (
    NOT_GENERALIZED,
    Function,
    Outline,
    explaining_traces,
    with_weights,
)
from jaxps.inference.functions.reweighting import MOST_ARMS, Reweighted, plan_for, traced_draws
from jaxps.inference.options import Bootstrap, Inference
from jaxps.kernels.arrays import is_traced
from jaxps.kernels.inputs import check_shape
from jaxps.kernels.marking import trace_scope


@own_settings()
def resample(
    estimator: Estimator | Function,
    sample: Sample,
    key: Array,
    draws: int = 1000,
    *,
    scheme: SchemeName = "ordinary",
    stratify: bool | None = None,
    cluster: ArrayLike | None = None,
    executor: Executor | None = None,
) -> Any:
    """Bootstrap an estimator on arrays, or a function of your own, refitting all in each draw.

    A draw multiplies the sample's weights by how often it takes each row. It may be called inside
    `jit` and `vmap`.

    Args:
        estimator: An `Estimator`, or any JAX function of a `Sample` that returns a pytree of
            arrays. A function must treat `sample.weights`, which are never None, as counts of the
            rows. Its calls of `fit_logit`, `fit_probit`, `fit_multinomial` and `wls` start from the
            whole sample's fit.
        sample: The `Sample` to draw from.
        key: A JAX random key. Draw i depends on the key and i alone.
        draws: The number of draws.
        scheme: `"ordinary"` resamples with replacement, and `"bayesian"` draws Dirichlet weights.
            `"generalized"` is the procedure of Li and Lawson, which does not refit the score and
            serves only the ATE by `"wls"` with an outcome model.
        stratify: Whether to keep each arm's size fixed. By default only where that is valid: for an
            untrimmed ATT or ATC on independent rows, and in the generalized scheme.
        cluster: The (n,) numeric labels of clusters, which are then drawn whole; by default the
            sample's own.
        executor: A Dask client or a `concurrent.futures` executor that runs the draws. It cannot be
            used inside `jit`, `vmap` or `grad`.

    Returns:
        An `Effect` whose fields have a first axis for the draws. A failed draw is NaN, and its
            `status` says why. For a function, its own answer with such an axis.

    Raises:
        InputError: An argument cannot be used, or the bootstrap is invalid for the method.

    Examples:
        >>> data = ps.datasets.lalonde()
        >>> x = np.column_stack([np.ones(len(data)), data[["age", "educ", "re75"]]])
        >>> sample = ps.Sample(x, data.treat.to_numpy(), data.re78.to_numpy())
        >>> with jax.enable_x64(True):
        ...     draws = ps.resample(ps.Estimator(estimand="att"), sample, jax.random.key(1), 100)
        >>> draws.value.shape, round(float(np.asarray(draws.value).std()), -2)
        ((100,), 600.0)
    """
    options = Bootstrap(draws, scheme)
    check_arguments(estimator, sample, key)
    sample, words = sample if cluster is None else sample._replace(cluster=cluster), key_words(key)
    check_strata(sample, Bootstrap(draws, scheme, stratify=stratify is True))
    if not is_built_in(estimator):
        options = dataclasses.replace(options, stratify=stratify or False)
        check_clusters(sample)
        return _of_function(estimator, for_function(sample), words, options, executor)
    sample, pipeline = selection_of(estimator).of(as_arrays(sample)), pipeline_of(estimator)
    if stratify is None:
        stratify = defaults.stratifies([estimator], is_clustered(sample))
    found = pipeline.effect(of_pipeline(pipeline, sample, words, options, stratify, executor))
    return found if is_traced(found) else jax.device_put(found)


def check_arguments(estimator: object, sample: object, *keys: object) -> None:
    if not callable(estimator) or isinstance(estimator, type):
        raise InputError(
            f"Expected a jaxps.Estimator or a function of a Sample, not {type(estimator).__name__}."
        )
    try:
        inspect.signature(estimator, follow_wrapped=False).bind(sample)
    except ValueError:
        pass  # A callable need not show its signature.
    except TypeError as error:
        raise InputError(
            f"The function must take a Sample alone ({error}). Give it a key or any other "
            "argument with functools.partial."
        ) from error
    if not isinstance(sample, Sample):
        raise InputError(f"Expected a jaxps.Sample, not {type(sample).__name__}.")
    for key in keys:
        if not isinstance(key, jax.Array | jax.core.Tracer):
            raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")


def check_strata(sample: Sample, inference: object) -> None:
    if sample.strata is None or inference is None:
        return
    if isinstance(inference, Bootstrap):
        check_survey_draws(inference.scheme, inference.stratify)
    if not is_traced(sample.strata, sample.cluster):
        host = Sample(strata=np.asarray(sample.strata), cluster=sample.cluster)
        strata = units_of(
            host, np.size(sample.cluster if host.cluster is not None else host.strata)
        )[1]
        if (host.strata != host.strata).any():
            raise InputError("The Sample's strata have a missing label.")
        if strata is not None and (lone := np.asarray(strata.clusters) == 1).any():
            raise InputError(lone_strata(np.unique(host.strata[lone]).tolist(), "the Sample"))


def check_clusters(sample: Sample) -> None:
    if sample.cluster is None or sample.strata is not None or is_traced(sample):
        return
    cluster = np.asarray(sample.cluster)
    present, d = (
        np.asarray(a) if np.shape(a) == cluster.shape else np.ones(cluster.shape)
        for a in (sample.weights, sample.d)
    )
    cluster, d = cluster[present > 0], d[present > 0]
    arms = np.unique(d)
    for arm in arms if np.array_equal(arms, np.arange(min(len(arms), MOST_ARMS))) else [None]:
        if len(np.unique(cluster if arm is None else cluster[d == arm])) == 1:
            which = "" if arm is None else f" with d = {arm:.0f}"
            raise InputError(f"All rows{which} lie in one cluster; errors need several.")


def is_eager(executor: Executor | None, *arguments: object) -> bool:
    # Inside `jit`, even a constant that is computed with comes back as a tracer.
    with trace_scope(None):
        if not is_traced(arguments, jnp.zeros(())):
            return True
    if executor is not None:
        raise InputError("An executor cannot be used inside jit, vmap or grad.")
    return False


def of_pipeline(
    pipeline: Pipeline,
    sample: Sample,
    words: Array,
    options: Bootstrap,
    stratify: Array | bool,
    executor: Executor | None,
) -> Estimates:
    pipeline = pipeline.for_rows(len(sample.y))
    outcome_model = sample.z is not None and sample.z.shape[1] > 1
    check_bootstrap(pipeline, options.scheme, outcome_model, sample.cluster is not None)
    if not is_eager(executor, pipeline, sample, words, stratify):
        return in_traced_code(pipeline, sample, words, options, stratify)
    options = dataclasses.replace(options, stratify=bool(stratify))
    return on_arrays(pipeline, sample, words, options, executor)


def for_function(sample: Sample) -> Sample:
    """Return the sample with arrays and weights, checked as far as any function allows."""
    sample = with_weights(with_arrays(sample))
    check_shape("weights", sample.weights, (None,), "(n,), one value a row")
    if sample.cluster is not None:
        check_shape("cluster", sample.cluster, sample.weights.shape, str(sample.weights.shape))
    if not is_traced(sample.weights, sample.cluster):
        if not ((weights := np.asarray(sample.weights)) >= 0).all() or not weights.any():
            raise InputError("The Sample's weights must be zero or more, and not all zero.")
        if sample.cluster is not None and np.min(sample.cluster) < 0:
            raise InputError("The Sample's cluster has a missing label.")
    return sample


def check_inference(outline: Outline, inference: Inference) -> None:
    if getattr(inference, "scheme", "") == "generalized":
        raise InputError(NOT_GENERALIZED)
    if objection := outline.objection(inference):
        # The failure of a bootstrap can be studied through a function.
        if not isinstance(inference, Bootstrap):
            raise InputError(f"The function has no analytic errors. {objection}")
        warn(f"The function's draws give doubtful errors. {objection}")


def _numbers(answer: object) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(answer)], dtype=float)


def _of_function(
    function: Function, sample: Sample, words: Array, options: Bootstrap, executor: Executor | None
) -> Any:
    with fresh_traces(), explaining_traces():
        with recorded_calls() as calls:
            traced: Compiled | Reweighted = Reweighted.of(function, sample)
        # Under `vmap` or `grad`, the function may close over a tracer.
        if is_eager(executor, traced, sample, words):
            traced = Compiled(function, sample)
        if not jax.tree.leaves(traced.steps.shapes):
            raise InputError("The function returned no array.")
        check_inference(Outline(Layout(()), tuple(call.estimator for call in calls)), options)
        traced.steps.check_weighted()
        if isinstance(traced, Reweighted):
            plan = plan_for(sample, bool(options.stratify))
            return traced_draws(traced, plan, options.scheme, words, options.draws)[1]
        with without_callers_mesh():
            draws = traced.draws(options, words, executor)[1]
    leaves = jax.tree.leaves(draws)
    flat = np.ma.masked_invalid(np.hstack([a.reshape(len(a), -1) for a in leaves], dtype=float))
    traced.check_weightless_rows(_numbers, flat.std(0).filled(np.nan))
    return jax.device_put(draws)
