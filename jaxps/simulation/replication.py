"""One replication: draw a sample, then apply every estimator and its inference."""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxps.engine.batching import ChunkRule, chunk_size, jacobian, traced_map
from jaxps.engine.compiled.naming import name_of
from jaxps.engine.compiled.tracing import Trace, trace
from jaxps.errors import InputError
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.preparing import Selection, prepare
from jaxps.estimators.sample import Effect, Sample, as_arrays, numbered
from jaxps.inference import influence
from jaxps.inference.draws import schemes
from jaxps.inference.intervals import Level, bootstrap_interval
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.traced import Row, infer
from jaxps.inference.uncertainty import Rules
from jaxps.kernels.arrays import is_traced
from jaxps.kernels.linalg import by_cluster, stored
from jaxps.kernels.status import Status, flag

DesignFunction = Callable[[Array, int], Sample]
EstimatorFunction = Callable[..., Effect | ArrayLike]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """Estimators with the same columns and the same inference, which share their work."""

    bundle: Bundle
    selection: Selection = field(metadata={"static": True})
    rules: Rules = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Experiment:
    """Everything that the replications share. Its numbers are traced; the rest keys the program.

    Attributes:
        functions: the estimators that are the user's own functions.
        seed, bootstrap_seed: two 32-bit words each.
        inference: of the functions. No `Bootstrap` here uses its own seed.
        effects_only: an estimator gives its effect, and no other term.
    """

    design: DesignFunction
    groups: tuple[Group, ...]
    functions: tuple[EstimatorFunction, ...]
    seed: Array
    bootstrap_seed: Array
    level: Level
    n: int = field(metadata={"static": True})
    inference: Inference = field(metadata={"static": True})
    effects_only: bool = field(default=False, metadata={"static": True})

    @property
    def draws(self) -> int:
        """The most that any estimator has in a replication."""
        kinds = [self.inference] * bool(self.functions) + [g.rules.inference for g in self.groups]
        return max((kind.draws for kind in kinds if isinstance(kind, Bootstrap)), default=0)

    @property
    def chunk(self) -> ChunkRule:
        if self.draws:
            return partial(chunk_size, self.n * min(self.draws, 512))
        load = sum(getattr(function, "_workload", 2) for function in self.functions)
        load += sum(group.bundle.workload for group in self.groups)
        return partial(chunk_size, self.n * (1 + load))


def replication_key(seed: Array, number: Array) -> Array:
    """fold_in(key(seed), number). Threefry, since some samplers in `jax.random` take no other."""
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), number)


def draw_sample(experiment: Experiment, number: Array) -> tuple[Array, Sample]:
    """A replication's key and its sample."""
    key = replication_key(experiment.seed, number)
    sample = experiment.design(key, experiment.n)
    if not isinstance(sample, Sample):
        raise InputError(f"A design must return a jaxps.Sample, not {type(sample).__name__}.")
    if not is_traced(sample.cluster):
        sample = sample._replace(cluster=numbered(sample.cluster))  # JAX may not hold the labels.
    fields = sample._asdict().items()
    return key, Sample(**{name: a if a is None else stored(jnp.asarray(a)) for name, a in fields})


def replicate(experiment: Experiment, number: Array) -> Row:
    """Return fields with each group's terms in turn; those of function i end in ".i"."""
    return _apply(experiment, *draw_sample(experiment, number))


def trace_users_code(experiment: Experiment) -> Trace | None:
    """What the user's functions and classes do now; None if the experiment has none."""
    if name_of(jax.tree.structure(experiment)).complete:
        return None
    return trace(_users_part, experiment)


def _users_part(experiment: Experiment) -> tuple[Sample, Row]:
    """A replication without our own estimators, which take most of the time to trace."""
    if name_of(jax.tree.structure(experiment.groups)).complete:
        experiment = dataclasses.replace(experiment, groups=())
    key, sample = draw_sample(experiment, jnp.int32(0))
    return sample, _apply(experiment, key, sample)


def _apply(experiment: Experiment, key: Array, sample: Sample) -> Row:
    # Far from the small numbers that a design's own fold_in or split would use.
    own_key, draws_key = (jax.random.fold_in(key, 2**31 - i) for i in (1, 2))
    for word in experiment.bootstrap_seed:
        draws_key = jax.random.fold_in(draws_key, word)
    parts = [_estimators(experiment, group, sample, draws_key) for group in experiment.groups]
    row = jax.tree.map(lambda *some: jnp.concatenate([a.ravel() for a in some]), *parts or [{}])
    for i, function in enumerate(experiment.functions):
        if _takes_key(function):
            function = partial(function, key=own_key)
        fields = _function(experiment, function, sample, draws_key)
        row |= {f"{name}.{i}": value for name, value in fields.items()}
    return row


def _takes_key(function: EstimatorFunction) -> bool:
    try:
        return "key" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def _estimators(experiment: Experiment, group: Group, sample: Sample, key: Array | int) -> Row:
    sample = group.selection.of(as_arrays(sample))
    if group.rules.automatic:
        # As in `estimate`, the weights have no unit, and the draws have the default seed.
        weights, key = sample.weights, Bootstrap.seed
        sample = sample._replace(weights=weights * ((weights > 0).sum() / weights.sum()))
    data = prepare(group.bundle.groups, sample)
    return infer(group.bundle, data, group.rules, experiment.level, key, experiment.effects_only)


def _function(
    experiment: Experiment, function: EstimatorFunction, sample: Sample, key: Array
) -> Row:
    options = experiment.inference
    weights = jnp.ones(jnp.shape(sample.d)) if sample.weights is None else sample.weights

    def estimate(counts: Array) -> tuple[Array, Array]:
        answer = function(sample._replace(weights=weights * counts))
        if isinstance(answer, Effect):
            return answer.value, answer.status
        return jnp.asarray(answer), flag(~jnp.isfinite(jnp.asarray(answer)), Status.INVALID)

    ones = jnp.ones_like(weights, float)
    value, status = estimate(ones)
    row = {"value": value, "status": status.astype(jnp.int8)}
    if options is None:
        return row

    cluster, level = numbered(sample.cluster), experiment.level

    def moves() -> Array:
        found = jacobian(lambda counts: (estimate(counts)[0].ravel(), None), ones)[0]
        return by_cluster(found, cluster)

    if isinstance(options, Bootstrap):
        treated = jnp.asarray(jnp.asarray(sample.d) != 0, float)
        plan = schemes.equal_plan(treated, weights, cluster, bool(options.stratify))

        def draw(number: Array) -> Array:
            words = schemes.key_words(key)
            counts = schemes.draw_counts(plan, options.scheme, words, number, ones.dtype)
            return estimate(counts)[0].ravel()

        draws = traced_map(draw, options.draws, chunk_size(len(ones)))
        std_error = jnp.nanstd(draws, 0, ddof=1)
    else:
        std_error = jnp.linalg.norm(moves(), axis=1)
    half = level.critical_value() * std_error
    low, high = value.ravel() - half, value.ravel() + half
    if isinstance(options, Bootstrap) and (kind := options.interval) != "normal":
        skews = jnp.zeros(value.size)
        if kind == "bca":
            skews = jax.vmap(lambda own: influence.acceleration(ones[:1], own[None], None))(moves())
        interval = jax.vmap(partial(bootstrap_interval, kind), (0, 1, None, 0))
        low, high = interval(value.ravel(), draws, level.value, skews)
    errors = {"std_error": std_error, "low": low, "high": high}
    return row | {name: column.reshape(value.shape) for name, column in errors.items()}
