"""The bootstrap and the cluster jackknife of a whole sample, and `resample` on plain arrays."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxps.backends import padding
from jaxps.choices import SchemeName
from jaxps.engine.batching import capacity_for
from jaxps.engine.environment import own_settings, without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.errors import InputError
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.estimator import Estimator, pipeline_of, selection_of
from jaxps.estimators.pipeline import Pipeline, SharedSolutions
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Effect, Sample, as_arrays, padded
from jaxps.estimators.validation import check_bootstrap
from jaxps.inference import defaults
from jaxps.inference.draws import bootstrap, jackknife, traced_blocks
from jaxps.inference.draws.refits import Draws, refit
from jaxps.inference.draws.schemes import Plan, equal_plan, key_words
from jaxps.inference.options import Bootstrap
from jaxps.inference.whole_sample import HostEvaluation, WholeSample
from jaxps.kernels.arrays import is_traced

# Under `jit` the route in blocks compiles the other too, which less work than this does not repay.
_WORTH_BOTH = 10**7


def draws_for(
    fit: HostEvaluation, options: Bootstrap, key: Array | int, executor: Executor | None
) -> Draws:
    """Plan the ordinary or the Bayesian bootstrap."""
    data, arms = fit.sample.data, fit.pipeline.settings.arms.size
    plan = equal_plan(data.d, data.weights, data.cluster, bool(options.stratify), arms)
    return Draws(plan, options.scheme, key_words(key), options.draws, executor)


def generalized_draws(
    fit: HostEvaluation, options: Bootstrap, key: Array | int, executor: Executor | None
) -> tuple[HostEvaluation, Estimates]:
    """Return the unweighted regression that Li and Lawson's draws centre on, and the draws."""
    flat, plan = bootstrap.generalized(fit.nuisances, fit.estimates.failure)
    centre = HostEvaluation(WholeSample([bootstrap.UNWEIGHTED], flat), bootstrap.UNWEIGHTED)
    draws = Draws(plan, "generalized", key_words(key), options.draws, executor)
    return centre, refit([centre], draws)[0]


def without_clusters(fits: Sequence[HostEvaluation], executor: Executor | None) -> list[Estimates]:
    """Return each fit's estimates without each cluster in turn."""
    data, arms = fits[0].data, fits[0].pipeline.settings.arms.size
    group = jackknife.deletion_groups(data.columns["cluster"], data.d, data.weights, arms)
    plan = Plan(group, data.d[:0])
    return refit(fits, Draws(plan, "jackknife", key_words(0), int(group.max()) + 1, executor))


def _safeguarded(
    scheme: str,
    draws: int,
    pipeline: Pipeline,
    sample: Sample,
    stratify: Array | bool,
    words: Array,
) -> Estimates:
    fits = SharedSolutions([pipeline], prepare([pipeline], sample))
    job = bootstrap.resampler(Bundle.of([pipeline]), fits, scheme, stratify)
    found = jax.tree.map(lambda a: a[:, 0], bootstrap.traced_draws(job, words, draws))
    if sample.event is None:
        return found
    return pipeline.observed(fits.evaluate(pipeline).weighted, found)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_blocks(
    scheme: str,
    draws: int,
    pipeline: Pipeline,
    sample: Sample,
    stratify: Array | bool,
    words: Array,
) -> Estimates:
    data = prepare([pipeline], padded(sample, capacity_for(len(sample.d))))
    bundle, fits = Bundle.of([pipeline]), SharedSolutions([pipeline], data)
    found, hard = traced_blocks.attempt(bundle, fits, scheme, stratify, words, draws)
    job = bootstrap.resampler(bundle, fits, scheme, stratify)
    return jax.tree.map(lambda a: a[:, 0], bootstrap.mended(job, words, found, hard))


# A search in blocks has no derivative.
_in_blocks.defjvp(lambda scheme, draws, *both: jax.jvp(partial(_safeguarded, scheme, draws), *both))


@own_settings()
def resample(
    estimator: Estimator,
    sample: Sample,
    key: Array,
    draws: int = 1000,
    *,
    scheme: SchemeName = "ordinary",
    stratify: bool | None = None,
    cluster: ArrayLike | None = None,
    executor: Executor | None = None,
) -> Effect:
    """Bootstrap an estimator on arrays, with everything refitted in each draw.

    It may be called inside `jit` and `vmap`.

    Args:
        estimator: The `Estimator` to apply to each draw.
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
            `status` says why.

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
    if not isinstance(estimator, Estimator):
        raise InputError(f"Expected a jaxps.Estimator, not {type(estimator).__name__}.")
    if type(estimator).__call__ is not Estimator.__call__:
        raise InputError(f"resample cannot run {type(estimator).__name__}'s own __call__.")
    if not isinstance(key, jax.Array | jax.core.Tracer):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
    if cluster is not None and isinstance(sample, Sample):
        sample = sample._replace(cluster=cluster)
    sample, pipeline = selection_of(estimator).of(as_arrays(sample)), pipeline_of(estimator)
    clustered = sample.cluster is not None
    outcome_model = sample.z is not None and sample.z.shape[1] > 1
    check_bootstrap(pipeline, scheme, outcome_model, clustered)
    if stratify is None:
        stratify = defaults.stratifies([estimator], clustered)
    # Inside `jit`, even a constant that is computed with comes back as a tracer.
    if is_traced(pipeline, sample, key, stratify, jnp.zeros(())):
        if executor is not None:
            raise InputError("An executor cannot be used inside jit, vmap or grad.")
        cells = max(a.size for a in jax.tree.leaves(sample))
        long = traced_blocks.suits_blocks([pipeline], sample, scheme, options.draws)
        route = _in_blocks if long and cells * options.draws >= _WORTH_BOTH else _safeguarded
        return pipeline.effect(
            route(scheme, options.draws, pipeline, sample, stratify, key_words(key))
        )

    dtype, options = sample.y.dtype, Bootstrap(draws, scheme, stratify=bool(stratify))
    words = np.asarray(key_words(key))
    pipeline, host = padding.cast(jax.tree.map(np.asarray, (pipeline, sample)), float)
    with np.errstate(all="ignore"):
        data = prepare([pipeline], padded(host, padding.capacity(len(host.d))))
    seed = int(words[0]) << 32 | int(words[1])
    with jax.enable_x64(dtype == np.float64), without_callers_mesh():
        fit = HostEvaluation(WholeSample([pipeline], data), pipeline)
        if scheme == "generalized":
            found = generalized_draws(fit, options, seed, executor)[1]
        else:
            (found,) = refit([fit], draws_for(fit, options, seed, executor))
        if sample.event is not None:
            found = pipeline.observed(fit.weighted, found)
    return jax.device_put(pipeline.effect(padding.cast(found, dtype)))
