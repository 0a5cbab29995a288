"""From the arguments of `simulate` to the `Experiment` of one family of scenarios."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

import jax
from jax import Array

from jaxps.errors import InputError, check_choice
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator, is_built_in, pipeline_of, selection_of
from jaxps.estimators.pipeline import regularized_fit
from jaxps.estimators.preparing import Selection, needs_x
from jaxps.estimators.sample import Sample, as_arrays, is_clustered
from jaxps.estimators.validation import check_analytic, check_bootstrap, check_survey_draws
from jaxps.inference import defaults
from jaxps.inference.draws.schemes import key_words
from jaxps.inference.draws.traced_blocks import suits_blocks
from jaxps.inference.functions.outlines import NOT_GENERALIZED, Function, Outline, as_pytree
from jaxps.inference.intervals import Level
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.uncertainty import Rules
from jaxps.simulation.experiment import Experiment, is_ours
from jaxps.simulation.grid import Family
from jaxps.simulation.probing import probe_design, probe_function, takes_key
from jaxps.simulation.replication import Functions, Group
from jaxps.simulation.sampling import Reading, Sampler

Asked = str | Bootstrap | None
# What `to_frame` calls the inference of an estimator without errors, and with its own.
NONE, OWN = "none", "own"


class Request(NamedTuple):
    """What all the scenarios of a call share.

    Attributes:
        recorded: the settings of a run that has begun. It goes on as it began, whatever the
            defaults are now.
    """

    estimators: Mapping[Any, Function]
    seed: int
    inference: Asked | Mapping[str, Asked]
    level: float
    recorded: Mapping[str, object] = {}
    effects_only: bool = False

    @property
    def several(self) -> bool:
        return isinstance(self.inference, Mapping)

    @property
    def inferences(self) -> Mapping[str, Asked]:
        if isinstance(self.inference, Mapping):
            return self.inference
        name = "bootstrap" if isinstance(self.inference, Bootstrap) else self.inference
        return {name or NONE: self.inference}

    def check(self) -> None:
        if self.several and not (self.inference and all(type(k) is str for k in self.inferences)):
            raise InputError("A dict as inference must have at least one entry, and text as keys.")
        if isinstance(self.inference, list | tuple):
            raise InputError(
                "Name several inferences in a dict, as in "
                "inference={'sandwich': 'analytic', 'draws': ps.Bootstrap(200)}."
            )
        for asked in self.inferences.values() if self.several else [self.inference]:
            if not isinstance(asked, Bootstrap | None):
                check_choice("inference", asked, ("auto", "analytic", "bootstrap"))


class Run(NamedTuple):
    """An estimator under one inference."""

    name: Any
    inference: str
    has_errors: bool


class Plan(NamedTuple):
    """An experiment, and what is needed to read its results.

    Attributes:
        built_in, own: the runs of the `Estimator`s and of the functions, in their results' order.
        outlines: by name, those of the functions. The studies' own need none.
        notes: what the user must know of how it differs from the request.
    """

    experiment: Experiment
    built_in: list[Run]
    own: list[Run]
    outlines: dict[Any, Outline]
    shapes: Sample
    notes: list[str]


class _Kind(NamedTuple):
    """One inference, settled for a design and for the estimators that it serves."""

    asked: Asked
    rules: Rules
    seed: Array
    level: Level


def plan(family: Family, request: Request) -> Plan:
    sampler, notes = Sampler.of(family, key_words(request.seed)), list[str]()
    estimators = {name: e for name, e in request.estimators.items() if is_built_in(e)}
    functions = {k: as_pytree(f) for k, f in request.estimators.items() if k not in estimators}
    # Tracing costs a tenth of a warm call, and the studies' own functions far more.
    unknown = {k: f for k, f in functions.items() if request.inference or not is_ours(f)}
    shapes, drawn = (
        Sample(),
        any(one not in (None, "analytic") for one in request.inferences.values()),
    )
    if not is_ours(sampler):
        shapes, constant = probe_design(sampler)
        if constant and not any(map(takes_key, functions.values())):
            notes.append(
                "The design does not use its key, so every replication has the same sample. Draw "
                "its random numbers with jax.random, from that key."
            )
    elif unknown or drawn:
        shapes = sampler.traced(lambda draw: jax.jit(draw).eval_shape)
    outlines = {k: probe_function(k, f, shapes, family.n) for k, f in unknown.items()}

    served = _served(request, estimators, outlines, shapes, notes)
    kinds = {label: _settled(request, label, names, shapes) for label, names in served.items()}
    groups, readings, order, bundles = [], [], [], dict[tuple[Any, ...], Bundle]()
    for label, kind in kinds.items():
        own = {name: estimators[name] for name in served[label] if name in estimators}
        for (selection, rules, _), names in _alike(own, kind, shapes).items():
            rows = next(iter(getattr(shapes.d, "shape", ())), family.n)
            pipelines = [pipeline_of(estimators[name]).for_rows(rows) for name in names]
            if len({one.settings.estimand for one in pipelines}) > 1:
                pipelines = [one.with_traced_estimand() for one in pipelines]
            in_blocks = False
            if isinstance(options := rules.inference, Bootstrap):
                read = jax.eval_shape(lambda sample, of=selection.of: of(as_arrays(sample)), shapes)
                in_blocks = suits_blocks(pipelines, read, options.scheme, options.draws)
            bundle = bundles.setdefault(tuple(names), Bundle.of(pipelines))
            groups.append(
                Group(bundle, kind.seed, kind.level, rules, request.effects_only, in_blocks)
            )
            has_z = any(one.method.has_outcome_model for one in pipelines)
            has_x = needs_x(pipelines, False) or regularized_fit(pipelines) is not None
            readings.append(Reading(selection, has_x, has_z, family.n))
            order += [Run(name, label, rules.inference is not None) for name in names]

    runs, users = _functions(functions, outlines, served, kinds, family.n)
    sampler = dataclasses.replace(sampler, readings=tuple(readings), raw=bool(functions))
    settled = tuple(kind.rules.inference for kind in kinds.values())
    experiment = Experiment(sampler, tuple(groups), users, settled)
    return Plan(experiment, order, runs, outlines, shapes, notes)


def unused_sizes(plans: list[Plan]) -> list[str]:
    """Note it if the samples' shapes are the same for every n. They need not have n rows."""
    shapes = {tuple(a.shape for a in jax.tree.leaves(one.shapes)) for one in plans}
    if len({one.experiment.sampler.n for one in plans}) < 2 or len(shapes) > 1 or () in shapes:
        return []
    return ["The design's samples have the same number of rows for every n. It must use its n."]


def _served(
    request: Request,
    estimators: Mapping[Any, Estimator],
    outlines: Mapping[Any, Outline],
    shapes: Sample,
    notes: list[str],
) -> dict[str, list[Any]]:
    """List the estimators of each inference, and note why any are left out."""
    served: dict[str, list[Any]] = {label: [] for label in request.inferences}
    for name in request.estimators:
        objections = {}
        for label, asked in request.inferences.items():
            if name in estimators:
                objections[label] = _objection(estimators[name], asked, shapes)
            elif name in outlines and not outlines[name].layout.has_errors:
                objections[label] = _objection_to_function(outlines[name], asked, request.several)
            elif name not in outlines:
                objections[label] = None
        if name in estimators and all(objections.values()):
            raise InputError(next(iter(objections.values())))
        for label, objection in objections.items():
            # The failure of a bootstrap can be studied through a function.
            kept = not request.several and request.inference != "analytic"
            if objection is None or kept:
                served[label].append(name)
            if objection is not None:
                verdict = "has doubtful errors under" if kept else "is left out of"
                notes.append(f"{name!r} {verdict} the inference {label!r}. {objection}")
    return served


def _options(asked: Asked) -> Inference:
    return Bootstrap() if asked in ("auto", "bootstrap") else cast(Inference, asked)


def _objection(estimator: Estimator, asked: Asked, shapes: Sample) -> str | None:
    inference = (
        defaults.automatic_rules(estimator, shapes).inference
        if asked == "auto"
        else _options(asked)
    )
    try:
        if inference == "analytic":
            check_analytic(pipeline_of(estimator))
        elif isinstance(inference, Bootstrap):
            width = jax.tree.leaves(shapes.z)[0].shape[-1] if shapes.z is not None else 0
            modelled, clustered = len(estimator.outcome_columns or range(width)) > 1, shapes.cluster
            check_bootstrap(
                pipeline_of(estimator), inference.scheme, modelled, clustered is not None
            )
    except InputError as error:
        return str(error)
    return None


def _objection_to_function(outline: Outline, asked: Asked, several: bool) -> str | None:
    if isinstance(asked, Bootstrap) and asked.scheme == "generalized":
        if not several:
            raise InputError(NOT_GENERALIZED)
        return NOT_GENERALIZED
    return (
        None if asked == "auto" and outline.borrows_errors else outline.objection(_options(asked))
    )


def _settled(request: Request, label: str, names: Iterable[Any], shapes: Sample) -> _Kind:
    asked, clustered = request.inferences[label], is_clustered(shapes)
    options, stratified = _options(asked), shapes.strata is not None
    if not isinstance(options, Bootstrap):
        return _Kind(asked, Rules(options), key_words(0), Level.traced(request.level, stratified))
    if stratified:
        check_survey_draws(options.scheme, options.stratify)
    seed, chosen = key_words(options.seed), options.stratify is None
    if (
        chosen
        and not request.several
        and isinstance(begun := request.recorded.get("inference"), dict)
    ):
        options = dataclasses.replace(options, stratify=begun.get("stratify"))
    options = defaults.settled(options, [request.estimators[name] for name in names], clustered)
    level = Level.traced(
        request.level, student=asked == "auto" or stratified or (clustered and chosen)
    )
    return _Kind(asked, Rules(dataclasses.replace(options, seed=0), chosen), seed, level)


def _alike(
    estimators: Mapping[Any, Estimator], kind: _Kind, shapes: Sample
) -> dict[tuple[Selection, Rules, object], list[Any]]:
    """Gather the names of those that can share their programs."""
    found: dict[tuple[Selection, Rules, object], list[Any]] = {}
    for name, one in estimators.items():
        rules = defaults.automatic_rules(one, shapes) if kind.asked == "auto" else kind.rules
        layout = one.arms, *(measure.name for measure in pipeline_of(one).summary.measures)
        fit = regularized_fit([pipeline_of(one)])
        found.setdefault((selection_of(one), rules, (layout, fit)), []).append(name)
    return found


def _functions(
    functions: Mapping[Any, Function],
    outlines: Mapping[Any, Outline],
    served: Mapping[str, list[Any]],
    kinds: Mapping[str, _Kind],
    n: int,
) -> tuple[list[Run], Functions]:
    runs, settings = list[Run](), list[tuple[Function, Array, Level, Inference | Rules]]()
    for name, function in functions.items():
        outline = outlines.get(name)
        for label in (label for label in kinds if name in served[label]):
            asked, rules, seed, level = kinds[label]
            own: Inference | Rules = rules.inference
            if outline and outline.borrows_errors and asked in ("analytic", "auto"):
                own = Rules("analytic", asked == "auto", asked == "auto")
            runs.append(Run(name, label, asked is not None))
            settings.append((function, seed, level, own))
        if not runs or runs[-1].name is not name:
            has_own, first = bool(outline and outline.layout.has_errors), next(iter(kinds.values()))
            runs.append(Run(name, OWN if has_own else NONE, has_own))
            settings.append((function, first.seed, first.level, None))
    columns: Any = list(zip(*settings, strict=True)) or [()] * 4
    return runs, Functions(columns[0], columns[1], columns[2], columns[3], n)
