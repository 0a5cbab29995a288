"""The batched bootstrap."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxps.choices import SchemeName
from jaxps.engine.batching import chunk_size, traced_map
from jaxps.engine.devices import run_once
from jaxps.engine.executors import Executor
from jaxps.engine.run import chunked_map, prepare_map
from jaxps.errors import InputError
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.methods.regression import WeightedRegression
from jaxps.estimators.pipeline import Shared, prepare
from jaxps.estimators.sample import Data, Effect, Sample, as_arrays
from jaxps.inference import defaults, schemes
from jaxps.inference.accuracy import EXACT, Sensitivity, last_step
from jaxps.inference.options import Bootstrap
from jaxps.inference.schemes import Plan
from jaxps.kernels.fitting.design import Design, tabulate, tabulate_jointly
from jaxps.kernels.fitting.equations import EQUATIONS
from jaxps.kernels.fitting.start import Start, start_from
from jaxps.kernels.sampling.philox import philox_key


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Resampler:
    """Everything that the draws of one sample share."""

    bundle: Bundle
    data: Data
    plan: Plan
    scheme: str = field(metadata={"static": True})

    @property
    def chunk(self) -> int:
        load, width = self.bundle.workload, self.data.x.width if self.data.x else 1
        # Each chunk reads the whole table of products, so a wide one needs more draws to pay.
        shared = 32 if width > 12 else 16
        return chunk_size(len(self.data.d) * load, least=shared if load <= 8 else 1)


def check_bootstrap(
    estimator: Estimator, scheme: str, outcome_model: bool, clustered: bool
) -> None:
    refusal = estimator.method.refuse_bootstrap()
    if refusal:
        raise InputError(refusal)
    if scheme != "generalized":
        return
    if not isinstance(estimator.method, WeightedRegression) or not outcome_model:
        raise InputError(
            "The generalized bootstrap centres on the unweighted regression, so all its adjustment "
            "comes from the outcome model. It needs method='wls' and outcome covariates."
        )
    if estimator.estimand != "ate" or clustered:
        raise InputError("The generalized bootstrap is defined for the ATE on independent rows.")


class Footing(NamedTuple):
    """What is computed once for all draws: the designs' tables, the starts and the plan."""

    x_products: Array | None
    z_products: Array | None
    z_joint: Array | None
    starts: dict[str, Start]
    plan: Plan


def regressions(bundle: Bundle) -> tuple[str, ...]:
    """The kinds of outcome model in use: "pooled" over the arms, or "by arm"."""
    methods = [e.method for e in bundle.groups if e.method.uses_outcome_model]
    return tuple(
        sorted({"pooled" if isinstance(m, WeightedRegression) else "by arm" for m in methods})
    )


def _outcome_design(data: Data, kinds: tuple[str, ...]) -> Design | None:
    """With the tables that these kinds of regression read."""
    z = data.z
    if z is not None and "pooled" in kinds:
        z = tabulate_jointly(z, jnp.stack([data.d, data.y]))
    return z if z is None or (z.joint is not None and "by arm" not in kinds) else tabulate(z)


def footing(
    kinds: tuple[str, ...],
    data: Data,
    coefs: dict[str, Array],
    stratify: Array | bool,
    sensitivity: Sensitivity,
) -> Footing:
    """Given the `regressions`, and the whole sample's coefficients for each equation."""
    x, z = data.x and tabulate(data.x), _outcome_design(data, kinds)
    starts = {}
    if x is not None and coefs:
        step = last_step(data, sensitivity)
        for name, coef in coefs.items():
            starts[name] = start_from(EQUATIONS[name], x, data.d, data.weights, coef, step)
    plan = schemes.equal_plan(data, stratify)
    return Footing(x and x.products, z and z.products, z and z.joint, starts, plan)


def refitting(bundle: Bundle, data: Data, ready: Footing, scheme: str) -> Resampler:
    """Draws that refit everything."""
    x = data.x and data.x._replace(products=ready.x_products)
    z = data.z and data.z._replace(products=ready.z_products, joint=ready.z_joint)
    return Resampler(bundle, data._replace(x=x, z=z, starts=ready.starts), ready.plan, scheme)


def generalized(data: Data, kept: Array, balancing: Array, status: Array) -> Resampler:
    """Li and Lawson's draws: the weights only set the chances, and a draw is a plain regression.

    Args:
        kept, balancing, status: the whole sample's row weights after trimming, its propensity
            weights, and its status.
    """
    plan = schemes.generalized_plan(data, jnp.where(kept > 0, balancing, 0))
    plain, score = Bundle.of([Estimator("wls")]), jnp.full_like(kept, 0.5)
    flat = Data(
        None, _outcome_design(data, regressions(plain)), data.d, data.y, kept, score, status
    )
    return Resampler(plain, flat, plan, "generalized")


def resampler(
    bundle: Bundle,
    data: Data,
    shared: Shared,
    scheme: str,
    stratify: Array | bool,
    sensitivity: Sensitivity = EXACT,
) -> Resampler:
    """Set up the draws, given the whole sample's fits."""
    if scheme != "generalized":
        return refitting(
            bundle,
            data,
            footing(regressions(bundle), data, shared.coefs, stratify, sensitivity),
            scheme,
        )
    (estimator,) = bundle.groups
    effect, stage, _ = shared.finish(estimator)
    return generalized(data, stage.weights, stage.balancing, effect.status)


def draw_counts(plan: Plan, scheme: str, words: Array, number: Array, dtype: DTypeLike) -> Array:
    key = jax.random.fold_in(philox_key(words), number)
    draw = schemes.dirichlet_counts if scheme == "bayesian" else schemes.multinomial_counts
    return draw(plan, key, dtype)


def key_words(key: Array | int) -> Array:
    """Two 32-bit words for a seed or a JAX key; unlike a key, they travel as a plain array."""
    if isinstance(key, int):
        return cast(Array, np.array(divmod(key, 2**32), np.uint32))
    return jax.random.key_data(key)[-2:]


def one_draw(args: tuple[Resampler, Array], number: Array) -> Effect:
    """The effects of all the estimators in draw `number`."""
    job, words = args
    counts = draw_counts(job.plan, job.scheme, words, number, job.data.y.dtype)
    return job.bundle.effects(job.data, counts)


def traced_draws(job: Resampler, key: Array, draws: int) -> Effect:
    """(draws, estimators) effects, inside traced code."""
    return traced_map(partial(one_draw, (job, key_words(key))), draws, job.chunk)


def run_draws(
    job: Resampler, key: Array | int, draws: int, executor: Executor | None = None
) -> Effect:
    """(draws, estimators) effects, on all cores or devices."""
    args = (job, key_words(key))
    return chunked_map(one_draw, args, draws, job.chunk, unit="draw", executor=executor)


def prepare_draws(job: Resampler, draws: int) -> None:
    """Start compiling for `run_draws`, given a job whose arrays may be shapes."""
    prepare_map(one_draw, (job, key_words(0)), draws, job.chunk, unit="draw")


def set_up(
    bundle: Bundle,
    sample: Sample,
    cluster: Array | None,
    stratify: Array | bool,
    sensitivity: Sensitivity = EXACT,
    scheme: str = "ordinary",
) -> Resampler:
    data = prepare(bundle.groups, sample)
    if cluster is not None:
        ids = jnp.unique(cluster, return_inverse=True, size=len(cluster))[1]
        data = data._replace(cluster=ids.astype(jnp.int32))
    return resampler(bundle, data, Shared(bundle.groups, data), scheme, stratify, sensitivity)


def _traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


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
    """Bootstrap an estimator on arrays. It may be called inside `jit` and `vmap`.

    Args:
        key: a JAX key. Draw i depends on the key and i alone.
        draws, scheme, stratify: as in `Bootstrap`.
        cluster: (n,) numeric labels of the clusters to resample.
        executor: a Dask client or a `concurrent.futures` executor.

    Returns:
        An `Effect` whose fields have one entry for each draw. A failed draw is NaN.
    """
    options = Bootstrap(draws, scheme)
    if not isinstance(estimator, Estimator):
        raise InputError(f"Expected a jaxps.Estimator, not {type(estimator).__name__}.")
    if type(estimator).__call__ is not Estimator.__call__:
        raise InputError(f"resample cannot run {type(estimator).__name__}'s own __call__.")
    if not isinstance(key, jax.Array | jax.core.Tracer):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
    sample = as_arrays(sample)
    cluster = None if cluster is None else jnp.asarray(cluster)
    if cluster is not None and cluster.shape != sample.d.shape:
        raise InputError(f"cluster has shape {cluster.shape}, but must be {sample.d.shape}.")
    outcome_model = sample.z is not None and sample.z.shape[1] > 1
    check_bootstrap(estimator, scheme, outcome_model, cluster is not None)
    if stratify is None:
        stratify = defaults.stratifies([estimator], clustered=cluster is not None)
    bundle = Bundle.of([estimator])
    # Traced draws may feed a derivative or a stored simulation, so they are exact.
    sensitivity = Sensitivity.of([estimator], exact=_traced(bundle, sample, cluster, key))
    cells = max(a.size for a in jax.tree.leaves(sample)) * bundle.workload
    job = run_once(
        partial(set_up, scheme=scheme),
        cells,
        bundle,
        sample,
        cluster,
        stratify,
        sensitivity,
    )
    if _traced(job, key):
        if executor is not None:
            raise InputError("An executor cannot be used inside jit, vmap or grad.")
        effects = traced_draws(job, key, options.draws)
    else:
        effects = run_draws(job, key, options.draws, executor)
    return Effect(*(jnp.asarray(values[:, 0]) for values in effects))
