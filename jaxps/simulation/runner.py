"""`simulate`: any design against any set of estimators."""

import dataclasses
import numbers
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxps.engine.checkpoint import Checkpoint, recorded_settings
from jaxps.engine.run import chunked_map
from jaxps.errors import InputError, check_choice, check_count, check_level, warn
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.options import Options, describe
from jaxps.inference import defaults
from jaxps.inference.bootstrap import check_bootstrap, key_words
from jaxps.inference.options import Bootstrap, check_seed
from jaxps.simulation.replication import Experiment, replicate
from jaxps.simulation.results import Simulation


def simulate(
    design: Any,
    estimators: Mapping[Any, Any],
    n: int,
    reps: int,
    seed: int = 0,
    *,
    truth: float | Mapping[Any, Any] | None = None,
    inference: str | Bootstrap | None = None,
    level: float = 0.95,
    dtype: str = "float64",
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Run a Monte Carlo study. All the estimators see the same samples.

    Args:
        design: a pure function (key, n) -> Sample, such as those in `jaxps.designs`.
        estimators: by name, each an `Estimator` or a pure function of a `Sample` that returns an
            `Effect`, a number or an array. A function with a parameter `key` is given one. For
            inference, a function must honour `sample.weights`.
        n: rows in each sample.
        reps: replications. Replication i draws from `fold_in(key(seed), i)`, whatever `reps` is.
        truth: the true effect, or one for each name. By default `design.true_effect`, which may
            be a number or a function of the estimand.
        inference: None, "analytic" or a `Bootstrap`, to run in each replication.
        level: of the intervals whose coverage is recorded.
        dtype: "float64" or "float32".
        executor: a Dask client or a `concurrent.futures` executor.
        checkpoint: a folder for finished work. A later call resumes or extends it.
    """
    n, reps, seed = check_count("n", n, 2), check_count("reps", reps, 1), check_seed(seed)
    check_choice("dtype", dtype, ("float64", "float32"))
    if not callable(design):
        raise InputError("design must be a function (key, n) -> Sample.")
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError("estimators must be a dict from names to estimators, and not empty.")
    for name, estimator in estimators.items():
        if not callable(estimator):
            raise InputError(f"Estimator {name!r} must be a jaxps.Estimator or a function.")
    built_in = {name: e for name, e in estimators.items() if isinstance(e, Estimator)}
    functions = {name: f for name, f in estimators.items() if name not in built_in}
    truths = _truths(design, estimators, truth)

    nested = inference if isinstance(inference, Bootstrap) else None
    if nested is not None:
        if nested.stratify is None and checkpoint is not None:
            # A run that has begun goes on as it began, whatever the default is now.
            recorded = recorded_settings(checkpoint).get("inference")
            if isinstance(recorded, dict):
                nested = dataclasses.replace(nested, stratify=recorded["stratify"])
        nested = defaults.settled(nested, estimators.values())
    experiment = Experiment(
        _as_pytree(design),
        Bundle.of(list(built_in.values())) if built_in else None,
        tuple(map(_as_pytree, functions.values())),
        key_words(seed),
        key_words(nested.seed if nested else 0),
        check_level(level),
        n,
        dataclasses.replace(nested, seed=0) if nested else inference,
    )
    settings = {
        "design": _describe(design),
        "names": [str(name) for name in estimators],
        "estimators": {str(name): _describe(e) for name, e in estimators.items()},
        "n": n,
        "seed": seed,
        "inference": dataclasses.asdict(nested) if nested else inference,
        "level": experiment.level if inference else None,
        "dtype": dtype,
    }
    with jax.enable_x64(dtype == "float64"):
        _check_inference(experiment, list(built_in.values()))
        store = None if checkpoint is None else Checkpoint(checkpoint, settings)
        columns = chunked_map(
            replicate,
            experiment,
            reps,
            experiment.chunk,
            unit="rep",
            executor=executor,
            checkpoint=store,
        )

    def by_name(field: str) -> dict[Any, np.ndarray]:
        found = {name: columns[field][:, i] for i, name in enumerate(built_in)}
        found |= {name: columns[f"{field}.{i}"] for i, name in enumerate(functions)}
        return {name: found[name] for name in estimators}

    std_errors = intervals = None
    if inference is not None:
        std_errors, low, high = by_name("std_error"), by_name("low"), by_name("high")
        intervals = {name: np.stack([low[name], high[name]], -1) for name in estimators}
        for name in functions:
            if reps > 1 and np.nanmax(std_errors[name]) <= 1e-9 * np.nanstd(by_name("value")[name]):
                warn(f"The errors of {name!r} are zero: for inference it must use sample.weights.")
    return Simulation(by_name("value"), by_name("status"), std_errors, intervals, truths, n)


def _as_pytree(function: Any) -> Any:
    """The function in a form that can be an argument of a compiled program."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(function)) and jax.tree.leaves(function):
        return jax.tree_util.Partial(function)
    return function


def _describe(function: Any) -> Any:
    if isinstance(function, Options):
        return describe(function)
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(inner).__name__)


def _truths(design: Any, estimators: Mapping[Any, Any], truth: Any) -> dict[Any, Any] | None:
    truth = getattr(design, "true_effect", None) if truth is None else truth
    if truth is None:
        return None
    if isinstance(truth, Mapping):
        missing = [name for name in estimators if name not in truth]
        if missing:
            raise InputError(f"truth has no value for {missing[0]!r}.")
        return {name: truth[name] for name in estimators}
    if callable(truth):
        estimands = {name: getattr(e, "estimand", "ate") for name, e in estimators.items()}
        values = {estimand: truth(estimand) for estimand in set(estimands.values())}
        return {name: values[estimand] for name, estimand in estimands.items()}
    if not isinstance(truth, numbers.Real | np.ndarray | jax.Array):
        raise InputError(f"truth must be a number or a dict of numbers, not {truth!r}.")
    return dict.fromkeys(estimators, truth)


def _check_inference(experiment: Experiment, estimators: list[Estimator]) -> None:
    inference = experiment.inference
    if isinstance(inference, Bootstrap):
        outcome_model = True
        if inference.scheme == "generalized":
            if experiment.functions:
                raise InputError("The generalized bootstrap needs method='wls', not a function.")
            z = jax.eval_shape(
                lambda key: experiment.design(key, experiment.n), jax.random.key(0)
            ).z
            outcome_model = z is not None and z.shape[1] > 1
        for estimator in estimators:
            check_bootstrap(estimator, inference.scheme, outcome_model, clustered=False)
    elif inference is not None:
        check_choice("inference", inference, ("analytic",))
        for estimator in estimators:
            if refusal := estimator.method.refuse_analytic():
                raise InputError(refusal)
