"""`simulate`: any design against any set of estimators."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
from jax.typing import ArrayLike

from jaxps.choices import Precision
from jaxps.engine.checkpoint import Checkpoint, checkpoint_folder, recorded_settings
from jaxps.engine.compiled.tracing import fresh_traces
from jaxps.engine.environment import own_settings, without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.engine.memory import check_memory
from jaxps.engine.resuming.sections import Section
from jaxps.engine.run import run_jobs
from jaxps.errors import InputError, check_choice, check_count, check_level, warn
from jaxps.estimators.estimator import is_built_in, pipeline_of
from jaxps.inference.functions.outlines import Function
from jaxps.inference.options import Bootstrap, check_seed
from jaxps.inference.traced import terms_in
from jaxps.simulation.assembling import assembled, faults, stacked
from jaxps.simulation.experiment import Experiment, with_shared_capacities
from jaxps.simulation.grid import DesignFunction, families_of, in_words, is_list, scenarios_of
from jaxps.simulation.planning import Request, plan, unused_sizes
from jaxps.simulation.provenance import code_digest, identify
from jaxps.simulation.results import Simulation
from jaxps.simulation.scoring import Scorer

if TYPE_CHECKING:
    import pandas as pd

_Name = TypeVar("_Name", bound=Hashable)

# The least that a replication holds: a few columns, and the temporaries of an estimator.
_BYTES_PER_ROW = 64


@own_settings()
def simulate(
    design: DesignFunction,
    estimators: Mapping[_Name, Function],
    n: int | Sequence[int] | None,
    reps: int,
    seed: int = 0,
    *,
    truth: ArrayLike | Mapping[Any, Any] | Callable[..., Any] | None = None,
    inference: str | Bootstrap | Mapping[str, str | Bootstrap | None] | None = None,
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
            return an `Effect`, a number, an array or a dict of these. A function with a parameter
            `key` is given one. For inference, a function must honour `sample.weights`, or return
            its own `std_error`, or `conf_low` and `conf_high`, beside its `estimate`.
        n: The number of rows in each sample, or a list of them; None if the grid has an `n`.
        reps: The number of replications of each scenario.
        seed: The seed of the samples. Replication i depends on the seed and i alone, whatever
            `reps` is.
        truth: The true effect; a dict by term; a function of any of `estimand`, `term`, `at`,
            `arm`, `n` and the grid's names; or a dict with one of these, or an estimand, for each
            estimator. By default `design.true_effect`, or else what the samples' `potential`
            outcomes give in a large population.
        inference: None, `"analytic"`, `"bootstrap"` or a `Bootstrap`, to run in each replication;
            or `"auto"` for what `estimate` would give there, with its small-sample corrections.
            With `"auto"` a function is bootstrapped. A dict from names to these runs them all on
            the same samples.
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
        if not callable(estimator) or isinstance(estimator, type):
            raise InputError(f"Estimator {name!r} must be a jaxps.Estimator(...) or a function.")
    request = Request(estimators, seed, inference, check_level(level))
    request.check()
    scenarios, is_grid = scenarios_of(n, grid, design), grid is not None or is_list(n)
    check_count("reps times the scenarios", reps * len(scenarios), 1)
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
        all_terms = (
            "terms" in recorded if recorded else _all_terms_fit(request, reps * len(scenarios))
        )
        request = request._replace(recorded=recorded, effects_only=not all_terms)
        # The truths too: one that is jitted must read the globals that the design reads now.
        with fresh_traces():
            families = list(families_of(design, scenarios))
            plans, scorers, truths, jobs, sections = [], [], [], [], []
            for family in families:
                with _naming(places[family.members[0]]):
                    plans.append(plan(family, request))
            experiments = with_shared_capacities([one.experiment for one in plans], reps)
            for family, planned, experiment in zip(families, plans, experiments, strict=True):
                with _naming(places[family.members[0]]):
                    jobs.append(experiment.job(reps))
                    scorers.append(Scorer(design, truth, request, planned))
                    truths.append(
                        scorers[-1]([scenarios[i] for i in family.members], is_grid, reps)
                    )
        notes = list(dict.fromkeys(note for one in plans for note in one.notes))
        notes += unused_sizes(plans)
        for note in notes:
            warn(note)
        if folder is not None:
            listed = is_grid or (bool(recorded) and "n" not in recorded)
            identity = identify(
                experiments[0],
                jobs[0],
                design,
                estimators,
                _settings(experiments[0], request, dtype),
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

    found: dict[int, Simulation[_Name]] = {}
    for number, (family, columns) in enumerate(zip(families, results, strict=True)):
        for place, i in enumerate(family.members):
            own = {name: column[place :: len(family.members)] for name, column in columns.items()}
            subjects, truth_here = scorers[number].subjects, truths[number][place]
            found[i] = assembled(own, request, plans[number], subjects, truth_here)
    parts = [found[i] for i in range(len(scenarios))]
    for fault in faults(parts, places):
        notes.append(fault)
        warn(fault)
    study = stacked(parts, scenarios) if is_grid else parts[0]
    return dataclasses.replace(study, _notes=notes, _level=request.level)


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    """Say in which scenario an error arose, whether it is ours or the user's."""
    try:
        yield
    except Exception as error:
        if place:
            error.add_note(f"This happened{place}.")
        raise


def _all_terms_fit(request: Request, reps: int) -> bool:
    built_in = filter(is_built_in, request.estimators.values())
    terms = sum(len(terms_in(pipeline_of(one))) for one in built_in)
    size = sum(18 if asked is None else 66 for asked in request.inferences.values())
    try:
        check_memory(reps * terms * size, "", "")
    except InputError:
        warn(f"Only the effects are kept: all terms of {reps:,} reps would not fit in memory.")
        return False
    return True


def _settings(experiment: Experiment, request: Request, dtype: Precision) -> dict[str, object]:
    """Return what a checkpoint records of the plain arguments."""
    kinds: dict[str, object] = dict(request.inferences)
    for (label, asked), options in zip(kinds.items(), experiment.inferences, strict=True):
        if isinstance(options, Bootstrap) and asked != "auto":
            kinds[label] = dataclasses.asdict(options) | {"seed": getattr(asked, "seed", 0)}
    inference = list(kinds.items()) if request.several else next(iter(kinds.values()))
    found = dict[str, object](seed=request.seed, inference=inference, dtype=dtype)
    found["level"] = request.level if inference else None
    return found if request.effects_only else found | {"terms": "all"}
