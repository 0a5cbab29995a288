"""What a checkpoint records of a simulation, to tell it from any other."""

import dataclasses
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from typing import TypeVar

import jax
import numpy as np

from jaxps.engine import environment
from jaxps.engine.compiled.tracing import Trace, as_numpy
from jaxps.engine.devices import Job, run_once
from jaxps.engine.resuming.identity import Identity
from jaxps.engine.resuming.sketches import Sketch, sketch
from jaxps.errors import InputError
from jaxps.estimators.options import Options, describe
from jaxps.inference.options import Bootstrap
from jaxps.simulation.experiment import Experiment, is_ours, trace_users_code
from jaxps.simulation.grid import Scenario, label
from jaxps.simulation.sampling import RAW, Sampler, draw_batch
from jaxps.simulation.variables import variables

_Name = TypeVar("_Name")

# The first samples are recorded, up to this many and this many rows in all.
_SAMPLES = 64
_ROWS = 2**18


def identify(
    experiment: Experiment,
    job: Job,
    design: object,
    estimators: Mapping[_Name, object],
    settings: Mapping[str, object],
    scenarios: list[Scenario],
    is_grid: bool,
    local: bool,
) -> Identity:
    """Describe a run, given the design and the estimators as the user passed them.

    Args:
        experiment, job: those of its first family.
    """
    named = {str(name): estimator for name, estimator in estimators.items()}
    described = {
        "design": _describe(design),
        "names": [str(name) for name in estimators],
        "estimators": {name: _describe(estimator) for name, estimator in named.items()},
        **settings,
    }
    functions = {"design": design} | {f"estimators.{name}": e for name, e in named.items()}
    options = functions | {"inference": experiment.inferences[0]}
    defaults = dict(pair for path, one in options.items() for pair in _defaults(one, path))
    numbers = _steady_variables(functions, job)
    if not is_grid and not is_ours(experiment.sampler):
        numbers |= _sketch_samples(experiment.sampler)
    # The software and the processors of an executor's workers are not known here.
    installation = environment.installation() if local else None
    labels = [{name: describe(label(a)) for name, a in one.items()} for one in scenarios]
    if len({repr(one) for one in labels}) < len(labels):
        raise InputError(
            "A checkpoint tells scenarios apart by their values' names, and two have the same, as "
            "lambdas do. Put text in the grid, and look each value up by it in the design."
        )
    return Identity(
        described, defaults, numbers, installation, experiment.has_draws, labels, is_grid
    )


def code_digest(experiment: Experiment, users_code: Trace | None) -> str | None:
    if users_code is None:
        return None
    digest = hashlib.sha256(users_code.outline.encode())
    given = jax.tree.leaves((experiment.sampler.design, experiment.functions.functions))
    for values in (*users_code.constants, *given):
        digest.update(as_numpy(values).tobytes())
    return digest.hexdigest()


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


def _steady_variables(functions: Mapping[str, object], job: Job) -> dict[str, Sketch]:
    """The functions' variables, without any that they change themselves, as a count of calls."""

    def read() -> dict[str, Sketch]:
        found = (variables(function, label) for label, function in functions.items())
        return {name: value for one in found for name, value in one.items()}

    before = read()
    if before:
        trace_users_code(job.args)
    return {name: value for name, value in read().items() if before.get(name) == value}


def _sketch_samples(sampler: Sampler) -> dict[str, Sketch]:
    count = min(max(_ROWS // sampler.n, 1), _SAMPLES)
    alone, numbers = (
        dataclasses.replace(sampler, readings=(), raw=True),
        np.arange(count, dtype="i4"),
    )
    samples = run_once(draw_batch, count * sampler.n, alone, numbers)[RAW]
    found = {}
    for field, values in samples._asdict().items():
        for path, leaf in jax.tree.leaves_with_path(np.empty(0) if values is None else values):
            found[f"the samples' {field}{jax.tree_util.keystr(path)}"] = sketch(np.asarray(leaf))
    return found
