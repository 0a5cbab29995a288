"""The bootstrap and the cluster jackknife of a whole sample, in NumPy's arrays or traced ones."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxps.backends import padding
from jaxps.backends.data import Data
from jaxps.engine.batching import capacity_for
from jaxps.engine.environment import without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.pipeline import Pipeline, SharedSolutions
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, padded
from jaxps.inference.draws import bootstrap, jackknife, traced_blocks
from jaxps.inference.draws.refits import Draws, refit
from jaxps.inference.draws.schemes import Plan, equal_plan, key_words
from jaxps.inference.options import Bootstrap
from jaxps.inference.whole_sample import HostEvaluation, WholeSample
from jaxps.kernels.arrays import as_array
from jaxps.kernels.linalg import float_type

# Under `jit` the route in blocks compiles the other too, which less work than this does not repay.
_WORTH_BOTH = 10**7


def draws_for(
    data: Data, arms: int, options: Bootstrap, key: Array | int, executor: Executor | None
) -> Draws:
    """Plan the ordinary or the Bayesian bootstrap."""
    plan = equal_plan(data.d, data.weights, data.cluster, bool(options.stratify), arms, data.strata)
    return Draws(plan, options.scheme, key_words(key), options.draws, executor)


def generalized_draws(
    fit: HostEvaluation, options: Bootstrap, key: Array | int, executor: Executor | None
) -> tuple[HostEvaluation, Estimates]:
    """Return the unweighted regression that Li and Lawson's draws centre on, and the draws."""
    flat, plan = bootstrap.generalized(fit.nuisances, fit.estimates.failure)
    centre = HostEvaluation(WholeSample([bootstrap.UNWEIGHTED], flat), bootstrap.UNWEIGHTED)
    draws = Draws(plan, "generalized", key_words(key), options.draws, executor)
    return centre, refit([centre], draws)[0]


def deletions_for(data: Data, arms: int, executor: Executor | None) -> Draws:
    """Plan the refits without each cluster in turn."""
    group = jackknife.deletion_groups(data.columns["cluster"], data.d, data.weights, arms)
    plan = Plan(group, data.d[:0])
    return Draws(plan, "jackknife", key_words(0), int(group.max()) + 1, executor)


def replicates_for(counts: Array, executor: Executor | None) -> Draws:
    """Plan the refits under (replicates, n) counts that a survey gives."""
    none = np.zeros(0, np.int32)
    plan = Plan(as_array(none), as_array(none), table=padding.cast(counts, float_type()))
    return Draws(plan, "replicate", key_words(0), len(counts), executor)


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


def in_traced_code(
    pipeline: Pipeline, sample: Sample, words: Array, options: Bootstrap, stratify: Array | bool
) -> Estimates:
    cells, scheme = max(a.size for a in jax.tree.leaves(sample)), options.scheme
    long = traced_blocks.suits_blocks([pipeline], sample, scheme, options.draws)
    route = _in_blocks if long and cells * options.draws >= _WORTH_BOTH else _safeguarded
    return route(scheme, options.draws, pipeline, sample, stratify, words)


def on_arrays(
    pipeline: Pipeline, sample: Sample, words: Array, options: Bootstrap, executor: Executor | None
) -> Estimates:
    """Return, in NumPy, the draws that a data frame with these rows would get."""
    dtype = sample.y.dtype
    pipeline, host = padding.cast(jax.tree.map(np.asarray, (pipeline, sample)), float)
    with np.errstate(all="ignore"):
        data = prepare([pipeline], padded(host, padding.capacity(len(host.d))))
    high, low = np.asarray(words).tolist()
    seed = high << 32 | low
    with jax.enable_x64(dtype == np.float64), without_callers_mesh():
        fit = HostEvaluation(WholeSample([pipeline], data), pipeline)
        if options.scheme == "generalized":
            found = generalized_draws(fit, options, seed, executor)[1]
        else:
            (found,) = refit(
                [fit], draws_for(data, pipeline.settings.arms.size, options, seed, executor)
            )
        if sample.event is not None:
            found = pipeline.observed(fit.weighted, found)
    return padding.cast(found, dtype)
