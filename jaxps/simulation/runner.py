"""`simulate`: any design against any set of estimators."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxps.choices import Precision
from jaxps.engine.checkpoint import Checkpoint, Columns, checkpoint_folder, recorded_settings
from jaxps.engine.compiled.tracing import fresh_traces
from jaxps.engine.environment import own_settings, without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.engine.memory import check_memory
from jaxps.engine.resuming.sections import Section
from jaxps.engine.run import run_jobs
from jaxps.errors import InputError, check_choice, check_count, warn
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.inference.options import Bootstrap, check_seed
from jaxps.inference.traced import terms_in
from jaxps.kernels.status import Status
from jaxps.simulation.experiment import Experiment, with_shared_capacities
from jaxps.simulation.grid import DesignFunction, families_of, in_words, is_list, scenarios_of
from jaxps.simulation.planning import plan
from jaxps.simulation.provenance import code_digest, identify
from jaxps.simulation.replication import EstimatorFunction
from jaxps.simulation.results import Simulation, stacked
from jaxps.simulation.terms import split_terms
from jaxps.simulation.truths import truths_of

if TYPE_CHECKING:
    import pandas as pd

_Name = TypeVar("_Name", bound=Hashable)

# The least that a replication holds: a few columns, and the temporaries of an estimator.
_BYTES_PER_ROW = 64


@own_settings()
def simulate(
    design: DesignFunction,
    estimators: Mapping[_Name, EstimatorFunction],
    n: int | Sequence[int] | None,
    reps: int,
    seed: int = 0,
    *,
    truth: ArrayLike | Mapping[_Name, ArrayLike] | Callable[..., ArrayLike] | None = None,
    inference: str | Bootstrap | None = None,
    level: float = 0.95,
    dtype: Precision = "float64",
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    grid: "Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame | None" = None,
) -> Simulation[_Name]:
    """Run a Monte Carlo study, in which all the estimators see the same samples.

    Args:
        design: A pure JAX function from `(key, n)` to a `Sample`, such as those in `jaxps.designs`.
        estimators: A dict from names to `Estimator`s, or to pure functions of a `Sample` that
            return an `Effect`, a number or an array. A function with a parameter `key` is given
            one. For inference, a function must honour `sample.weights`.
        n: The number of rows in each sample, or a list of them; None if the grid has an `n`.
        reps: The number of replications of each scenario.
        seed: The seed of the samples. Replication i depends on the seed and i alone, whatever
            `reps` is.
        truth: The true effect, or a dict with one for each name. By default `design.true_effect`,
            which may be a number or a function of the estimand, and is taken to be a difference
            in the means of two arms. A function may also take any of the grid's names.
        inference: None, `"analytic"`, `"bootstrap"` or a `Bootstrap`, to run in each replication;
            or `"auto"` for what `estimate` would give there, with its small-sample corrections.
            With `"auto"` a function is bootstrapped.
        level: The confidence level of the intervals whose coverage is recorded.
        dtype: The precision, `"float64"` or `"float32"`.
        executor: A Dask client or a `concurrent.futures` executor that runs the replications. By
            default they run in this process.
        checkpoint: A folder for finished work. A later call resumes it, or extends it to more
            `reps` or scenarios.
        grid: The design's keywords or fields to vary: a dict of lists, for all their combinations,
            or a data frame or a list of dicts with a row for each scenario. Each is run at each
            `n`, and has the replications that a call of its own would give.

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
        >>> grid = {"kappa": [0.5, 1.0]}
        >>> study = ps.simulate(ps.designs.Pohlmeier(), estimators, [100, 200], 100, grid=grid)
        >>> study.table()[["n", "kappa", "sd"]].round(2)
             n  kappa    sd
        0  100    0.5  0.26
        1  100    1.0  0.28
        2  200    0.5  0.15
        3  200    1.0  0.18
    """
    reps, seed = check_count("reps", reps, 1), check_seed(seed)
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
    scenarios, is_grid = scenarios_of(n, grid, design), grid is not None or is_list(n)
    check_count("reps times the scenarios", reps * len(scenarios), 1)
    truths = [truths_of(design, estimators, truth, one if is_grid else {}) for one in scenarios]
    places = [f" at {in_words(one)}" * is_grid for one in scenarios]
    if executor is None:
        most = max(one["n"] for one in scenarios)
        check_memory(most * _BYTES_PER_ROW, f"A sample of n={most:,} rows", "Use a smaller n.")

    with (
        jax.enable_x64(dtype == "float64"),
        without_callers_mesh(),
        contextlib.ExitStack() as stack,
    ):
        recorded = {} if folder is None else recorded_settings(folder)
        effects_only = "terms" not in recorded
        if not recorded:
            effects_only = not _all_terms_fit(built_in.values(), reps * len(scenarios), inference)
        arguments = built_in, functions, seed, inference, level, recorded, effects_only
        with fresh_traces():
            families = list(families_of(design, scenarios))
            planned, jobs, sections = [], [], []
            for family in families:
                with _naming(places[family.members[0]]):
                    planned.append(plan(family, *arguments))
            experiments = with_shared_capacities([one for one, _ in planned], reps)
            for family, experiment in zip(families, experiments, strict=True):
                with _naming(places[family.members[0]]):
                    jobs.append(experiment.job(reps))
        if folder is not None:
            settings = _settings(experiments[0], seed, inference, dtype, effects_only)
            listed = is_grid or (bool(recorded) and "n" not in recorded)
            identity = identify(
                experiments[0],
                jobs[0],
                design,
                estimators,
                settings,
                scenarios,
                listed,
                executor is None,
            )
            store = stack.enter_context(contextlib.closing(Checkpoint(folder, identity)))
            for family, experiment, job in zip(families, experiments, jobs, strict=True):
                sections.append(
                    Section(store, family.members, code_digest(experiment, job.users_code))
                )
        results = run_jobs(jobs, "rep", executor, sections)

    asked = "bootstrap" if isinstance(inference, Bootstrap) else inference or "none"
    found: dict[int, Simulation[_Name]] = {}
    for family, (_, order), columns in zip(families, planned, results, strict=True):
        for place, i in enumerate(family.members):
            own = {name: column[place :: len(family.members)] for name, column in columns.items()}
            ours = {name: built_in[name] for name in order}
            found[i] = _assembled(own, estimators, ours, effects_only, asked, truths[i], family.n)
    parts = [found[i] for i in range(len(scenarios))]
    _warn_of_faults(parts, places)
    return stacked(parts, scenarios) if is_grid else parts[0]


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    """Say in which scenario an error arose, whether it is ours or the user's."""
    try:
        yield
    except Exception as error:
        if place:
            error.add_note(f"This happened{place}.")
        raise


def _assembled(
    columns: Columns,
    estimators: Iterable[_Name],
    built_in: Mapping[_Name, Estimator],
    effects_only: bool,
    inference: str,
    truths: dict[_Name, ArrayLike] | None,
    n: int,
) -> Simulation[_Name]:
    """Return one scenario's replications. The built-in estimators are in the columns' order."""
    pipelines = {name: pipeline_of(one) for name, one in built_in.items()}
    terms = split_terms(columns, pipelines, effects_only)
    functions = [name for name in estimators if name not in built_in]

    def by_name(field: str) -> dict[_Name, np.ndarray]:
        found = {name: own.headline(field) for name, own in terms.items()}
        found |= {name: columns[f"{field}.{i}"] for i, name in enumerate(functions)}
        return {name: found[name] for name in estimators}

    std_errors = intervals = None
    if inference != "none":
        std_errors, low, high = by_name("std_error"), by_name("low"), by_name("high")
        intervals = {name: np.stack([low[name], high[name]], -1) for name in estimators}
    found = by_name("value"), by_name("status"), std_errors, intervals
    return Simulation(*found, truths, n, _terms=terms, _inference=inference)


def _warn_of_faults(parts: list[Simulation[_Name]], places: list[str]) -> None:
    """Warn once for each estimator that always fails in some scenario, or that has no errors."""
    for name in parts[0].estimates:
        if name in parts[0]._terms:
            statuses = [one._terms[name].fields["status"] for one in parts]
            if failed := [i for i, status in enumerate(statuses) if status.all()]:
                cause, others = Status(statuses[failed[0]][0, 0]).message, len(failed) - 1
                where = places[failed[0]] + f" and in {others} more of the scenarios" * bool(others)
                warn(f"Every replication of {name!r} failed{where}, the first for {cause}.")
        elif all(_has_zero_errors(one, name) for one in parts):
            warn(f"The errors of {name!r} are zero: for inference it must use sample.weights.")


def _has_zero_errors(part: Simulation[_Name], name: _Name) -> bool:
    values = part.estimates[name]
    if part.std_errors is None or len(values) == 1:
        return False
    return bool(np.nanmax(part.std_errors[name]) <= 1e-9 * np.nanstd(values))


def _all_terms_fit(estimators: Iterable[Estimator], reps: int, inference: object) -> bool:
    terms = sum(len(terms_in(pipeline_of(one))) for one in estimators)
    try:
        check_memory(reps * terms * (18 if inference is None else 66), "", "")
    except InputError:
        warn(f"Only the effects are kept: all terms of {reps:,} reps would not fit in memory.")
        return False
    return True


def _settings(
    experiment: Experiment,
    seed: int,
    inference: str | Bootstrap | None,
    dtype: Precision,
    effects_only: bool,
) -> dict[str, object]:
    """Return what a checkpoint records of the plain arguments."""
    found = dict[str, object](seed=seed, inference=inference, dtype=dtype)
    if isinstance(options := experiment.inference, Bootstrap) and inference != "auto":
        found["inference"] = dataclasses.asdict(options) | {"seed": getattr(inference, "seed", 0)}
    found["level"] = experiment.functions.level.value if inference else None
    return found if effects_only else found | {"terms": "all"}
