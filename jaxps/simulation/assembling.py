"""From a job's columns to a `Simulation`, and what is plainly wrong with them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxps.engine.checkpoint import Columns
from jaxps.kernels.status import Status
from jaxps.simulation.grid import Scenario, label
from jaxps.simulation.measures import usable
from jaxps.simulation.planning import Plan, Request
from jaxps.simulation.results import Simulation, Stored
from jaxps.simulation.scoring import Truths
from jaxps.simulation.terms import Replications, split_terms
from jaxps.simulation.truths import Subject


def assembled(
    columns: Columns, request: Request, plan: Plan, subjects: Mapping[Any, Subject], truths: Truths
) -> Simulation[Any]:
    """Return one scenario's replications."""
    terms = [subjects[run.name].terms for run in plan.built_in]
    found = split_terms(columns, terms, [run.has_errors for run in plan.built_in])
    runs: dict[Any, dict[str, Replications]] = {name: {} for name in subjects}
    status = dict[Any, Any]()
    for run, own in zip(plan.built_in, found, strict=True):
        runs[run.name][run.inference] = own
    for i, run in enumerate(plan.own):
        fields = {k.partition(".")[0]: a for k, a in columns.items() if k.endswith(f".{i}")}
        known = subjects[run.name].terms if run.name in plan.outlines else None
        runs[run.name][run.inference] = own = Replications.of_function(known, fields)
        if not own.terms.layout.is_dict:
            status.setdefault(run.name, fields["status"])

    estimates, std_errors, intervals, stored = {}, {}, {}, {}
    for name, by_inference in runs.items():
        first = next(iter(by_inference.values()))
        estimates[name] = first.terms.headline(first.fields["value"])
        status.setdefault(name, first.terms.headline(first.fields["status"]))
        for inference, (own_terms, fields) in by_inference.items():
            if "low" in fields:
                key = (name, inference) if request.several else name
                error, *ends = (own_terms.headline(fields[k]) for k in ("std_error", "low", "high"))
                std_errors[key] = error
                intervals[key] = jax.tree.map(lambda *both: np.stack(both, -1), *ends)
        known_truth = truths[name] if truths else None
        if len(first.terms.entries) == len(subjects[name].terms.entries):
            stored[name] = Stored(estimates[name], by_inference, known_truth)
    if std_errors and not request.several:
        for name, values in estimates.items():
            blank = jax.tree.map(lambda a: np.broadcast_to(np.nan, a.shape), values)
            std_errors[name] = std_errors.pop(name, blank)
            intervals[name] = intervals.pop(
                name, jax.tree.map(lambda a: np.broadcast_to(np.nan, (*a.shape, 2)), blank)
            )
    return Simulation(
        estimates,
        {name: status[name] for name in runs},
        std_errors or None,
        intervals or None,
        truths and {name: one.shown for name, one in truths.items()},
        plan.experiment.sampler.n,
        _stored=stored,
        _inference=None if request.several else next(iter(request.inferences)),
    )


def stacked(parts: list[Simulation[Any]], scenarios: list[Scenario]) -> Simulation[Any]:
    """Return the study whose scenarios are these simulations."""
    labels = [{name: label(value) for name, value in one.items()} for one in scenarios]
    names = ("estimates", "status", "std_errors", "intervals", "truth")
    fields = (_stack([getattr(part, name) for part in parts]) for name in names)
    sizes = np.array([part.n for part in parts])
    return Simulation(*fields, n=sizes, _parts=list(zip(labels, parts, strict=True)))  # type: ignore[misc]


def _stack(values: list[Any]) -> Any:
    """An answer may have another form in each scenario, and is then an object."""
    if all(one is None for one in values):
        return None
    if all(isinstance(one, dict) and one.keys() == values[0].keys() for one in values):
        return {key: _stack([one[key] for one in values]) for key in values[0]}
    if all(isinstance(one, dict | None) for one in values):
        keys = dict.fromkeys(key for one in values for key in one or ())
        return {key: _stack([(one or {}).get(key, np.nan) for one in values]) for key in keys}
    if len({np.shape(one) for one in values}) == 1:
        return np.stack(values)
    return np.fromiter(values, object)


def faults(parts: list[Simulation[Any]], places: list[str]) -> Iterator[str]:
    """Tell once of each estimator that always fails in some scenario, or that has no errors."""
    for name in parts[0]._stored:
        runs = [list(part._stored[name].runs.values()) for part in parts]
        failed = [i for i, own in enumerate(runs) if not np.isfinite(own[0].fields["value"]).any()]
        if failed:
            first, others = runs[failed[0]][0], len(failed) - 1
            code = first.fields["status"].ravel()[:1].sum()
            plain = not first.terms.built_in and code in (Status.CONVERGED, Status.INVALID)
            cause = "a value that is not finite" if plain else Status(code).message
            where = places[failed[0]] + f" and in {others} more of the scenarios" * bool(others)
            yield f"Every replication of {name!r} failed{where}, the first for {cause}."
        elif not runs[0][0].terms.built_in and all(any(map(_has_zero_errors, own)) for own in runs):
            yield f"The errors of {name!r} are zero: for inference it must use sample.weights."


def _has_zero_errors(run: Replications) -> bool:
    good = usable(run.fields)
    if "low" not in run.fields or run.terms.layout.has_errors or len(good) < 2 or not good.any():
        return False
    return bool(run.fields["std_error"][good].max() <= 1e-9 * run.fields["value"][good].std())
