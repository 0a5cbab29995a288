"""`simulate`: any design against any set of estimators."""

import contextlib
import dataclasses
import numbers
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxps.choices import Precision
from jaxps.engine.checkpoint import Checkpoint, checkpoint_folder, recorded_settings
from jaxps.engine.environment import own_settings, without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.engine.memory import check_memory
from jaxps.engine.run import chunked_map
from jaxps.errors import InputError, check_choice, check_count, warn
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.inference.options import Bootstrap, check_seed
from jaxps.inference.traced import terms_in
from jaxps.kernels.status import Status
from jaxps.simulation.planning import plan
from jaxps.simulation.provenance import identify
from jaxps.simulation.replication import (
    DesignFunction,
    EstimatorFunction,
    Experiment,
    replicate,
    trace_users_code,
)
from jaxps.simulation.results import Simulation
from jaxps.simulation.terms import split_terms

_Name = TypeVar("_Name", bound=Hashable)

# The least that a replication holds: a few columns, and the temporaries of an estimator.
_BYTES_PER_ROW = 64


@own_settings()
def simulate(
    design: DesignFunction,
    estimators: Mapping[_Name, EstimatorFunction],
    n: int,
    reps: int,
    seed: int = 0,
    *,
    truth: ArrayLike | Mapping[_Name, ArrayLike] | None = None,
    inference: str | Bootstrap | None = None,
    level: float = 0.95,
    dtype: Precision = "float64",
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Simulation[_Name]:
    """Run a Monte Carlo study, in which all the estimators see the same samples.

    Args:
        design: A pure JAX function from `(key, n)` to a `Sample`, such as those in `jaxps.designs`.
        estimators: A dict from names to `Estimator`s, or to pure functions of a `Sample` that
            return an `Effect`, a number or an array. A function with a parameter `key` is given
            one. For inference, a function must honour `sample.weights`.
        n: The number of rows in each sample.
        reps: The number of replications.
        seed: The seed of the samples. Replication i depends on the seed and i alone, whatever
            `reps` is.
        truth: The true effect, or a dict with one for each name. By default `design.true_effect`,
            which may be a number or a function of the estimand, and is taken to be a difference
            in the means of two arms.
        inference: None, `"analytic"`, `"bootstrap"` or a `Bootstrap`, to run in each replication;
            or `"auto"` for what `estimate` would give there, with its small-sample corrections.
            With `"auto"` a function is bootstrapped.
        level: The confidence level of the intervals whose coverage is recorded.
        dtype: The precision, `"float64"` or `"float32"`.
        executor: A Dask client or a `concurrent.futures` executor that runs the replications. By
            default they run in this process.
        checkpoint: A folder for finished work. A later call resumes it, or extends it to more
            `reps`.

    Returns:
        A `Simulation`, with every replication's estimates.

    Raises:
        InputError: An argument cannot be used, the run would not fit in memory, or the checkpoint
            is another run's.

    Examples:
        >>> estimators = {"ipw": ps.Estimator("ipw")}
        >>> study = ps.simulate(ps.designs.Pohlmeier(), estimators, n=200, reps=100)
        >>> study.table()[["estimator", "reps", "mean", "sd"]].round(2)
          estimator  reps  mean    sd
        0       ipw   100  0.98  0.18
    """
    n, reps, seed = check_count("n", n, 2), check_count("reps", reps, 1), check_seed(seed)
    check_choice("dtype", dtype, ("float64", "float32"))
    folder = None if checkpoint is None else checkpoint_folder(checkpoint)
    if not callable(design):
        raise InputError("design must be a function (key, n) -> Sample.")
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError("estimators must be a dict from names to estimators, and not empty.")
    for name, estimator in estimators.items():
        if not callable(estimator):
            raise InputError(f"Estimator {name!r} must be a jaxps.Estimator or a function.")
    built_in = {
        name: e
        for name, e in estimators.items()
        # A bundle would pass over a subclass's own call.
        if isinstance(e, Estimator) and type(e).__call__ is Estimator.__call__
    }
    functions = {name: f for name, f in estimators.items() if name not in built_in}
    truths = _truths(design, estimators, truth)
    for name, one in built_in.items():
        if truths and one.arms > 2 and np.shape(truths[name]) not in ((), (1,), (one.arms - 1,)):
            raise InputError(
                f"truth for {name!r} must have {one.arms - 1} values: each arm's effect against "
                "the reference."
            )

    with (
        jax.enable_x64(dtype == "float64"),
        without_callers_mesh(),
        contextlib.ExitStack() as stack,
    ):
        recorded = {} if folder is None else recorded_settings(folder)
        experiment, order = plan(design, built_in, functions, n, seed, inference, level, recorded)
        experiment = experiment if recorded else _within_memory(experiment, built_in.values(), reps)
        settings = _settings(experiment, seed, inference, dtype)
        if executor is None:
            check_memory(n * _BYTES_PER_ROW, f"A sample of n={n:,} rows", "Use a smaller n.")
        users_code, store = trace_users_code(experiment), None
        if folder is not None:
            identity = identify(
                experiment, users_code, design, estimators, settings, executor is None
            )
            store = stack.enter_context(contextlib.closing(Checkpoint(folder, identity)))
        columns = chunked_map(
            replicate,
            experiment,
            reps,
            experiment.chunk,
            unit="rep",
            executor=executor,
            checkpoint=store,
            users_code=users_code,
        )

    pipelines = {name: pipeline_of(built_in[name]) for name in order}
    terms = split_terms(columns, pipelines, experiment.effects_only)

    def by_name(field: str) -> dict[_Name, np.ndarray]:
        found = {name: own.headline(field) for name, own in terms.items()}
        found |= {name: columns[f"{field}.{i}"] for i, name in enumerate(functions)}
        return {name: found[name] for name in estimators}

    for name, own in terms.items():
        if (status := own.fields["status"]).all():
            cause = Status(status[0, 0]).message
            warn(f"Every replication of {name!r} failed, the first for {cause}.")
    std_errors = intervals = None
    if inference is not None:
        std_errors, low, high = by_name("std_error"), by_name("low"), by_name("high")
        intervals = {name: np.stack([low[name], high[name]], -1) for name in estimators}
        for name in functions:
            if reps > 1 and np.nanmax(std_errors[name]) <= 1e-9 * np.nanstd(by_name("value")[name]):
                warn(f"The errors of {name!r} are zero: for inference it must use sample.weights.")
    asked = "bootstrap" if isinstance(inference, Bootstrap) else inference or "none"
    found = by_name("value"), by_name("status"), std_errors, intervals
    return Simulation(*found, truths, n, _terms=terms, _inference=asked)


def _within_memory(
    experiment: Experiment, estimators: Iterable[Estimator], reps: int
) -> Experiment:
    """Keep the effects alone, if all the terms would not fit."""
    terms = sum(len(terms_in(pipeline_of(one))) for one in estimators)
    try:
        check_memory(reps * terms * (18 if experiment.inference is None else 66), "", "")
    except InputError:
        warn(f"Only the effects are kept: all terms of {reps:,} reps would not fit in memory.")
        return dataclasses.replace(experiment, effects_only=True)
    return experiment


def _settings(
    experiment: Experiment, seed: int, inference: str | Bootstrap | None, dtype: Precision
) -> dict[str, object]:
    """Return what a checkpoint records of the plain arguments."""
    found = dict[str, object](n=experiment.n, seed=seed, inference=inference, dtype=dtype)
    if isinstance(options := experiment.inference, Bootstrap) and inference != "auto":
        found["inference"] = dataclasses.asdict(options) | {"seed": getattr(inference, "seed", 0)}
    found["level"] = experiment.level.value if inference else None
    return found if experiment.effects_only else found | {"terms": "all"}


def _truths(
    design: object, estimators: Mapping[_Name, object], truth: object
) -> dict[_Name, ArrayLike] | None:
    if truth is None:
        own = getattr(design, "true_effect", None)
        of_means = {
            name: one
            for name, one in estimators.items()
            if not isinstance(one, Estimator) or (one.outcome is None and one.arms == 2)
        }
        found = None if own is None or not of_means else _truths(design, of_means, own)
        return found and dict.fromkeys(estimators, np.nan) | found
    if isinstance(truth, Mapping):
        missing = [name for name in estimators if name not in truth]
        if missing:
            raise InputError(f"truth has no value for {missing[0]!r}.")
        return {name: truth[name] for name in estimators}
    if callable(truth):
        estimands = {name: getattr(e, "estimand", "ate") for name, e in estimators.items()}
        values = {estimand: truth(estimand) for estimand in set(estimands.values())}
        return {name: values[estimand] for name, estimand in estimands.items()}
    if not isinstance(truth, numbers.Real | np.ndarray | jax.Array | list | tuple):
        raise InputError(f"truth must be a number or a dict of numbers, not {truth!r}.")
    return dict.fromkeys(estimators, cast(ArrayLike, truth))
