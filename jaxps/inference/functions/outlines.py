"""What a trace shows of a user's function: the form of its answer, and the estimators it calls."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxps.errors import InputError
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Call, Estimator, pipeline_of, recorded_calls, selection_of
from jaxps.estimators.method import OwnVariance
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, as_arrays
from jaxps.estimators.validation import against_analytic
from jaxps.inference.functions.answers import Layout, read_answer
from jaxps.inference.intervals import Level
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.traced import Row, infer
from jaxps.inference.uncertainty import Rules

Function = Callable[..., object]
NOT_GENERALIZED = "The generalized bootstrap needs method='wls', not a function."


class Outline(NamedTuple):
    """What a trace shows of a function.

    Attributes:
        called: the `Estimator`s that it calls, whose numbers must not be read.
        wrapped: the one whose effect is its whole answer, if there is one.
        estimands: the keys of its dict that hold such an effect, each with the estimand.
    """

    layout: Layout
    called: tuple[Estimator, ...] = ()
    wrapped: Estimator | None = None
    estimands: tuple[tuple[str, str], ...] = ()

    @property
    def borrows_errors(self) -> bool:
        """Whether it only passes on an estimate whose method has errors of its own."""
        return self.wrapped is not None and isinstance(self.wrapped.method, OwnVariance)

    def objection(self, inference: Inference) -> str | None:
        """Say why the function's derivative, or its draws, would give a wrong error."""
        for pipeline in map(pipeline_of, self.called):
            method = pipeline.method
            if isinstance(method, OwnVariance) and isinstance(inference, Bootstrap):
                return method.against_bootstrap
            if inference != "analytic" or self.borrows_errors:
                continue
            if isinstance(method, OwnVariance):
                return (
                    f"It calls method={method.name!r}, whose errors are no derivatives. Pass the "
                    "Estimator itself, or return its Effect unchanged and without jit."
                )
            if option := against_analytic(pipeline):
                return (
                    f"It calls {option}, which has no analytic standard error. Use the bootstrap."
                )
        return None


@contextlib.contextmanager
def explaining_traces() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(
            "jaxps traces the function, as jit does. Write it with jax.numpy, and leave rows out "
            "by a weight of zero, and not by a mask or an `if`."
        )
        raise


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
    return answer, calls, _source(answer, calls)


def _source(answer: object, calls: list[Call]) -> Call | None:
    return next((one for one in calls if answer is one.effect or answer is one.effect.value), None)


def outlined(function: Function, sample: Sample) -> tuple[Outline, Row]:
    answer, calls, wrapped = _called(function, with_weights(sample))
    layout, row = read_answer(answer, Level(0.95))
    called = tuple(one.estimator for one in calls)
    parts = answer.items() if isinstance(answer, Mapping) else ()
    estimands = [(str(k), one.estimator.estimand) for k, a in parts if (one := _source(a, calls))]
    return Outline(layout, called, wrapped and wrapped.estimator, tuple(estimands)), row


def outline_of(function: Function, sample: Sample) -> Outline:
    found = []
    jax.eval_shape(lambda sample: found.append(outlined(function, sample)[0]), sample)
    return found[0]


def wrapped_sample(function: Function, sample: Sample) -> tuple[Estimator, Sample]:
    """Return the `Estimator` whose effect is the function's answer, and the sample that it gets."""
    call = _called(function, with_weights(sample))[2]
    assert call is not None
    return call.estimator, call.sample


def with_borrowed_errors(function: Function, sample: Sample, rules: Rules, level: Level) -> Row:
    """Return what the `Estimator` that the function wraps would get for the sample it is given."""
    estimator, own = wrapped_sample(function, sample)
    pipeline = pipeline_of(estimator)
    data = prepare([pipeline], selection_of(estimator).of(as_arrays(own)))
    row = infer(Bundle.of([pipeline]), data, {}, rules, level, 0, True)
    return {field: values.reshape(()) for field, values in row.items()}


def as_pytree(function: Function) -> Function:
    """Return the function in a form that can be an argument of a compiled program."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) and jax.tree.leaves(function):
        return jax.tree_util.Partial(function)
    return function
