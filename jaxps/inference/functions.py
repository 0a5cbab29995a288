"""Errors and intervals for a user's own function of a `Sample`, in traced code."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxps.engine.batching import chunk_size, jacobian, traced_map
from jaxps.errors import InputError
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Call, Estimator, pipeline_of, recorded_calls, selection_of
from jaxps.estimators.method import OwnVariance
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, as_arrays, numbered
from jaxps.estimators.validation import has_analytic_errors
from jaxps.inference import influence
from jaxps.inference.answers import ERRORS, Layout, read_answer
from jaxps.inference.draws import schemes
from jaxps.inference.intervals import Level, bootstrap_interval
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.traced import Row, infer
from jaxps.inference.uncertainty import Rules
from jaxps.kernels.linalg import by_cluster

Function = Callable[..., object]
# A treatment with these whole values has arms. Any other has two: zero, and the rest.
_MOST_ARMS = 20


class Outline(NamedTuple):
    """What a trace shows of a function.

    Attributes:
        called: the `Estimator`s that it calls, whose numbers must not be read.
        wrapped: the one whose effect is its whole answer, if there is one.
    """

    layout: Layout
    called: tuple[Estimator, ...] = ()
    wrapped: Estimator | None = None

    @property
    def borrows_errors(self) -> bool:
        """Whether it only passes on an estimate whose method has errors of its own."""
        return self.wrapped is not None and isinstance(self.wrapped.method, OwnVariance)

    def objection(self, inference: Inference) -> str | None:
        """Say why the function's derivative, or its draws, would give a wrong error."""
        for method in (one.method for one in self.called):
            if isinstance(method, OwnVariance) and isinstance(inference, Bootstrap):
                return method.against_bootstrap
            if inference != "analytic" or self.borrows_errors:
                continue
            if isinstance(method, OwnVariance):
                return (
                    f"It calls method={method.name!r}, whose errors are no derivatives. Pass the "
                    "Estimator itself, or return its Effect unchanged and without jit."
                )
            if not has_analytic_errors(method):
                return (
                    f"It calls method={method.name!r}, which has no analytic standard error. Use "
                    "the bootstrap."
                )
        return None


def with_weights(sample: Sample) -> Sample:
    if sample.weights is not None:
        return sample
    rows = jax.tree.leaves([sample.d, sample.y, sample.x, sample.z])
    if not rows:
        raise InputError("The Sample has no rows: give it d, y, x or z.")
    return sample._replace(
        weights=jnp.ones(jnp.shape(rows[0])[: None if sample.d is rows[0] else 1])
    )


def _called(function: Function, sample: Sample) -> tuple[object, list[Call], Call | None]:
    with recorded_calls() as calls:
        answer = function(sample)
    wrapped = (one for one in calls if answer is one.effect or answer is one.effect.value)
    return answer, calls, next(wrapped, None)


def outlined(function: Function, sample: Sample) -> tuple[Outline, Row]:
    answer, calls, wrapped = _called(function, with_weights(sample))
    layout, row = read_answer(answer, Level(0.95))
    called = tuple(one.estimator for one in calls)
    return Outline(layout, called, wrapped and wrapped.estimator), row


def with_borrowed_errors(function: Function, sample: Sample, rules: Rules, level: Level) -> Row:
    """Return what the `Estimator` that the function wraps would get for the sample it is given."""
    call = _called(function, with_weights(sample))[2]
    assert call is not None
    pipeline, own = pipeline_of(call.estimator), as_arrays(call.sample)
    data = prepare([pipeline], selection_of(call.estimator).of(own))
    row = infer(Bundle.of([pipeline]), data, {}, rules, level, 0, True)
    return {field: values.reshape(call.effect.value.shape) for field, values in row.items()}


def plan_for(sample: Sample, stratify: bool) -> schemes.Plan:
    """Plan the draws of a function, whose treatment may be anything."""
    weights, cluster = sample.weights, numbered(sample.cluster)
    if not stratify:
        return schemes.equal_plan(jnp.zeros_like(weights), weights, cluster, False)
    if jnp.shape(sample.d) != weights.shape:
        raise InputError("Draws are stratified by the Sample's d, which must have one value a row.")
    d = jnp.asarray(sample.d, float)
    arms = jnp.where(((d == d.round()) & (d >= 0) & (d < _MOST_ARMS)).all(), d, d != 0)
    return schemes.equal_plan(arms, weights, cluster, True, _MOST_ARMS)


def with_errors(
    function: Function, sample: Sample, inference: Inference, level: Level, key: Array
) -> Row:
    """Return the function's answer. Any errors of its own take the place of the inference."""
    sample = with_weights(sample)

    def read(counts: Array) -> Row:
        return read_answer(function(sample._replace(weights=sample.weights * counts)), level)[1]

    def estimates(counts: Array) -> Array:
        return read(counts)["value"].ravel().astype(float)

    def moves() -> Array:
        try:
            found = jacobian(lambda counts: (estimates(counts), None), ones)[0]
        except (ValueError, NotImplementedError) as error:
            raise InputError(
                f"Analytic errors are derivatives, and JAX cannot differentiate this function: "
                f"{error} Use the bootstrap."
            ) from error
        return by_cluster(found, numbered(sample.cluster))

    ones = jnp.ones_like(sample.weights, float)
    row = read(ones)
    if inference is None or "low" in row:
        return row
    value = row["value"].ravel()
    if isinstance(inference, Bootstrap):
        plan, words = plan_for(sample, bool(inference.stratify)), schemes.key_words(key)

        def draw(number: Array) -> Array:
            found = estimates(
                schemes.draw_counts(plan, inference.scheme, words, number, ones.dtype)
            )
            return jnp.where(jnp.isfinite(found), found, jnp.nan)

        draws = traced_map(draw, inference.draws, chunk_size(len(ones)))
        std_error = jnp.nanstd(draws, 0, ddof=1)
    else:
        std_error = jnp.linalg.norm(moves(), axis=1)
    half = level.critical_value() * std_error
    low, high = value - half, value + half
    if isinstance(inference, Bootstrap) and (kind := inference.interval) != "normal":
        skews = jnp.zeros(value.size)
        if kind == "bca":
            skews = jax.vmap(lambda row: influence.acceleration(ones[:1], row[None], None))(moves())
        interval = jax.vmap(partial(bootstrap_interval, kind), (0, 1, None, 0))
        low, high = interval(value, draws, level.value, skews)
    errors = zip(ERRORS.values(), (std_error, low, high), strict=True)
    return row | {field: values.reshape(row["value"].shape) for field, values in errors}
