"""From the arguments of `simulate` to the `Experiment` of one family of scenarios."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar, cast

import jax

from jaxps.errors import InputError, check_choice, check_level
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator, pipeline_of, selection_of
from jaxps.estimators.preparing import Selection, needs_x
from jaxps.estimators.sample import Sample, as_arrays
from jaxps.estimators.validation import check_analytic, check_bootstrap
from jaxps.inference import defaults
from jaxps.inference.draws.schemes import key_words
from jaxps.inference.draws.traced_blocks import suits_blocks
from jaxps.inference.intervals import Level
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.uncertainty import Rules
from jaxps.simulation.experiment import Experiment
from jaxps.simulation.grid import Family
from jaxps.simulation.replication import EstimatorFunction, Functions, Group
from jaxps.simulation.sampling import Reading, Sampler

_Name = TypeVar("_Name", bound=Hashable)
_Function = TypeVar("_Function", bound=Callable[..., object])


def plan(
    family: Family,
    estimators: Mapping[_Name, Estimator],
    functions: Mapping[_Name, EstimatorFunction],
    seed: int,
    inference: str | Bootstrap | None,
    level: float,
    recorded: Mapping[str, object],
    effects_only: bool,
) -> tuple[Experiment, list[_Name]]:
    """Return the experiment, and the estimators' names in the order of its results.

    Args:
        recorded: the settings of a run that has begun. It goes on as it began, whatever the
            defaults are now.
    """
    if not isinstance(inference, Bootstrap | None):
        check_choice("inference", inference, ("auto", "analytic", "bootstrap"))
    level, automatic = check_level(level), inference == "auto"
    asked = Bootstrap() if inference in ("auto", "bootstrap") else cast(Inference, inference)
    sampler, levels = Sampler.of(family, key_words(seed)), Level.traced(level, student=False)
    draws_seed = key_words(asked.seed if isinstance(asked, Bootstrap) else 0)
    shapes, rules = Sample(), Rules(asked)
    if isinstance(asked, Bootstrap):
        shapes = sampler.traced(lambda draw: jax.jit(draw).eval_shape)
        clustered, chosen = shapes.cluster is not None, asked.stratify is None
        if chosen and isinstance(begun := recorded.get("inference"), dict):
            asked = dataclasses.replace(asked, stratify=begun.get("stratify"))
        if asked.scheme == "generalized" and functions:
            raise InputError("The generalized bootstrap needs method='wls', not a function.")
        asked = defaults.settled(asked, [*estimators.values(), *functions.values()], clustered)
        rules = Rules(dataclasses.replace(asked, seed=0), chosen)
        if automatic or (clustered and chosen):
            levels = Level.traced(level, student=True)
    alike: dict[tuple[Selection, Rules, object], list[_Name]] = {}
    for name, one in estimators.items():
        own = _automatic(one, shapes) if automatic else rules
        _check(one, own.inference, shapes)
        layout = one.arms, *(measure.name for measure in pipeline_of(one).summary.measures)
        alike.setdefault((selection_of(one), own, layout), []).append(name)
    groups, readings = [], []
    for (selection, own, _), names in alike.items():
        pipelines = [pipeline_of(estimators[name]) for name in names]
        if len({one.settings.estimand for one in pipelines}) > 1:
            pipelines = [one.with_traced_estimand() for one in pipelines]
        in_blocks = False
        if isinstance(options := own.inference, Bootstrap):
            read = jax.eval_shape(lambda sample, of=selection.of: of(as_arrays(sample)), shapes)
            in_blocks = suits_blocks(pipelines, read, options.scheme, options.draws)
        groups.append(Group(Bundle.of(pipelines), draws_seed, levels, own, effects_only, in_blocks))
        has_z = any(one.method.has_outcome_model for one in pipelines)
        readings.append(Reading(selection, needs_x(pipelines, False), has_z, family.n))
    sampler = dataclasses.replace(sampler, readings=tuple(readings), raw=bool(functions))
    users = tuple(map(_as_pytree, functions.values()))
    own_functions = Functions(users, draws_seed, levels, rules.inference, family.n)
    order = [name for names in alike.values() for name in names]
    return Experiment(sampler, tuple(groups), own_functions, rules.inference), order


def _automatic(estimator: Estimator, shapes: Sample) -> Rules:
    clustered, summary = shapes.cluster is not None, pipeline_of(estimator).summary
    found = defaults.automatic(estimator, [summary], shapes.score is None, clustered)
    if isinstance(found, Bootstrap):
        found = defaults.settled(found, [estimator], clustered)
    return Rules(found, chosen=True, automatic=True)


def _check(estimator: Estimator, inference: Inference, shapes: Sample) -> None:
    if inference == "analytic":
        check_analytic(estimator.method)
    elif isinstance(inference, Bootstrap):
        columns = estimator.outcome_columns or range(0 if shapes.z is None else shapes.z.shape[-1])
        clustered = shapes.cluster is not None
        check_bootstrap(pipeline_of(estimator), inference.scheme, len(columns) > 1, clustered)


def _as_pytree(function: _Function) -> _Function:
    """The function in a form that can be an argument of a compiled program."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) and jax.tree.leaves(function):
        return cast(_Function, jax.tree_util.Partial(function))
    return function
