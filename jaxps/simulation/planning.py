"""From the arguments of `simulate` to the `Experiment` that its replications share."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

from jaxps.errors import InputError, check_choice, check_level
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator, pipeline_of, selection_of
from jaxps.estimators.preparing import Selection
from jaxps.estimators.sample import Sample
from jaxps.estimators.validation import check_analytic, check_bootstrap
from jaxps.inference import defaults
from jaxps.inference.draws.schemes import key_words
from jaxps.inference.intervals import Level
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.uncertainty import Rules
from jaxps.simulation.replication import (
    DesignFunction,
    EstimatorFunction,
    Experiment,
    Group,
    draw_sample,
)

_Name = TypeVar("_Name", bound=Hashable)
_Function = TypeVar("_Function", bound=Callable[..., object])


def plan(
    design: DesignFunction,
    estimators: Mapping[_Name, Estimator],
    functions: Mapping[_Name, EstimatorFunction],
    n: int,
    seed: int,
    inference: str | Bootstrap | None,
    level: float,
    recorded: Mapping[str, object],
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
    experiment = Experiment(
        _as_pytree(design),
        (),
        tuple(map(_as_pytree, functions.values())),
        key_words(seed),
        key_words(asked.seed if isinstance(asked, Bootstrap) else 0),
        Level(level),
        n,
        asked,
        effects_only=bool(recorded) and "terms" not in recorded,
    )
    shapes, rules = Sample(), Rules(asked)
    if isinstance(asked, Bootstrap):
        shapes = jax.eval_shape(lambda: draw_sample(experiment, jnp.int32(0))[1])
        clustered, chosen = shapes.cluster is not None, asked.stratify is None
        if chosen and isinstance(begun := recorded.get("inference"), dict):
            asked = dataclasses.replace(asked, stratify=begun.get("stratify"))
        if asked.scheme == "generalized" and functions:
            raise InputError("The generalized bootstrap needs method='wls', not a function.")
        asked = defaults.settled(asked, [*estimators.values(), *functions.values()], clustered)
        rules = Rules(dataclasses.replace(asked, seed=0), chosen)
        if automatic or (clustered and chosen):
            experiment = dataclasses.replace(experiment, level=Level.with_series(level))
    alike: dict[tuple[Selection, Rules, object], list[_Name]] = {}
    for name, one in estimators.items():
        own = _automatic(one, shapes) if automatic else rules
        _check(one, own.inference, shapes)
        layout = one.arms, *(measure.name for measure in pipeline_of(one).summary.measures)
        alike.setdefault((selection_of(one), own, layout), []).append(name)
    groups = tuple(
        Group(Bundle.of([pipeline_of(estimators[name]) for name in names]), selection, own)
        for (selection, own, _), names in alike.items()
    )
    order = [name for names in alike.values() for name in names]
    return dataclasses.replace(experiment, groups=groups, inference=rules.inference), order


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
