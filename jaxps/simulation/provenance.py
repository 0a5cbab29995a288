"""What a checkpoint records of a simulation, to tell it from any other."""

import dataclasses
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.engine import environment
from jaxps.engine.compiled.naming import name_of
from jaxps.engine.compiled.tracing import Trace, as_numpy
from jaxps.engine.devices import run_once
from jaxps.engine.resuming.identity import Identity
from jaxps.engine.resuming.sketches import Sketch, sketch
from jaxps.estimators.options import Options, describe
from jaxps.estimators.sample import Sample
from jaxps.inference.options import Bootstrap
from jaxps.simulation.replication import Experiment, draw_sample, trace_users_code
from jaxps.simulation.variables import variables

_Name = TypeVar("_Name")

# The first samples are recorded, up to this many and this many rows in all.
_SAMPLES = 64
_ROWS = 2**18


def identify(
    experiment: Experiment,
    users_code: Trace | None,
    design: object,
    estimators: Mapping[_Name, object],
    settings: Mapping[str, object],
    local: bool,
) -> Identity:
    """Given the design and the estimators as the user passed them, and the plain settings."""
    named = {str(name): estimator for name, estimator in estimators.items()}
    described = {
        "design": _describe(design),
        "names": [str(name) for name in estimators],
        "estimators": {name: _describe(estimator) for name, estimator in named.items()},
        **settings,
    }
    functions = {"design": design} | {f"estimators.{name}": e for name, e in named.items()}
    options = functions | {"inference": experiment.inference}
    defaults = dict(pair for path, one in options.items() for pair in _defaults(one, path))
    numbers = _steady_variables(functions, experiment)
    if not _is_ours(experiment.design):
        numbers |= _sketch_samples(experiment)
    # The software and the processors of an executor's workers are not known here.
    installation = environment.installation() if local else None
    approximate = experiment.draws > 0
    code = [environment.installation(), _digest(users_code, experiment)] if users_code else None
    return Identity(described, defaults, numbers, installation, approximate, code)


def _digest(users_code: Trace, experiment: Experiment) -> str:
    digest = hashlib.sha256(users_code.outline.encode())
    given = jax.tree.leaves((experiment.design, experiment.functions))
    for values in (*users_code.constants, *given):
        digest.update(as_numpy(values).tobytes())
    return digest.hexdigest()


def _is_ours(function: object) -> bool:
    return name_of(jax.tree.structure(function)).complete


def _describe(function: object) -> object:
    if isinstance(function, Options):
        return describe(function)
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(inner).__name__)


def _defaults(options: object, path: str) -> Iterator[tuple[str, object]]:
    """Each option's path, and its description when it is left out."""
    if not isinstance(options, Options | Bootstrap):
        return
    parameters = inspect.signature(type(options)).parameters
    required = [name for name, one in parameters.items() if one.default is one.empty]
    try:
        plain = type(options)(**{name: getattr(options, name) for name in required})
    except (AttributeError, TypeError, ValueError):  # A user's subclass may be built otherwise.
        return
    for name in parameters:
        yield f"{path}.{name}", describe(getattr(plain, name, None))
        yield from _defaults(getattr(options, name, None), f"{path}.{name}")


def _steady_variables(functions: Mapping[str, object], experiment: Experiment) -> dict[str, Sketch]:
    """The functions' variables, without any that they change themselves, as a count of calls."""

    def read() -> dict[str, Sketch]:
        found = (variables(function, label) for label, function in functions.items())
        return {name: value for one in found for name, value in one.items()}

    before = read()
    if before:
        trace_users_code(experiment)
    return {name: value for name, value in read().items() if before.get(name) == value}


def _first_samples(count: int, experiment: Experiment) -> Sample:
    def one(number: Array) -> Sample:
        return draw_sample(experiment, number)[1]

    return lax.map(one, jnp.arange(count, dtype=jnp.int32))


def _sketch_samples(experiment: Experiment) -> dict[str, Sketch]:
    count = min(max(_ROWS // experiment.n, 1), _SAMPLES)
    alone = dataclasses.replace(experiment, groups=(), functions=())
    samples = run_once(partial(_first_samples, count), count * experiment.n, alone)
    return {
        f"the samples' {field}": sketch(np.empty(0) if values is None else np.asarray(values))
        for field, values in samples._asdict().items()
    }
