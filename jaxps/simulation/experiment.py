"""A family of scenarios as a job of the engine."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxps.engine.batching import capacity_for, chunk_size
from jaxps.engine.compiled.naming import name_of
from jaxps.engine.compiled.tracing import Trace, trace
from jaxps.engine.devices import Job, Stage, staged
from jaxps.engine.environment import in_float64
from jaxps.estimators.method import SampleMethod
from jaxps.estimators.sample import as_arrays
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.uncertainty import Rules
from jaxps.simulation.replication import (
    Functions,
    Group,
    apply_functions,
    apply_group,
    draw_group,
    fit_batch,
    redraw_hard,
    refit_hard,
)
from jaxps.simulation.sampling import KEY, RAW, Sampler, draw_batch

# A costly estimator takes up to so many of its chunks in a call, which spreads the cost of calling.
_CHUNKS_IN_A_CALL = 16
# Padding pays while it adds fewer numbers than this, which take about as long as compiling.
_WORTH_A_PROGRAM = 2**23


class Experiment(NamedTuple):
    """Everything that the replications of a family share.

    Attributes:
        groups: one for each of the sampler's readings.
        inferences: as they were asked for, with their strata settled.
    """

    sampler: Sampler
    groups: tuple[Group, ...]
    functions: Functions
    inferences: tuple[Inference, ...]

    @property
    def has_draws(self) -> bool:
        kinds = [*(group.rules.inference for group in self.groups), *self.functions.rules]
        return any(isinstance(kind, Bootstrap) for kind in kinds)

    def padded_to(self, capacity: int) -> "Experiment":
        readings = tuple(one._replace(capacity=capacity) for one in self.sampler.readings)
        return self._replace(sampler=dataclasses.replace(self.sampler, readings=readings))

    def job(self, reps: int) -> Job:
        """Return the job, with the user's code as it is now."""
        sampler, stages, finals = self.sampler, [Stage(draw_batch, self.sampler, (0,))], []
        cells, fitted = [], dict[object, int]()
        for group, reading in zip(self.groups, sampler.readings, strict=True):
            # The same estimators under another inference have the same fits.
            if (shared := (id(group.bundle), group.rules.automatic)) not in fitted:
                fit, refit = (partial(f, group.rules.automatic) for f in (fit_batch, refit_hard))
                samples = 1, sampler.readings.index(reading)
                stages.append(Stage(fit, group.bundle, (samples,)))
                stages.append(Stage(refit, group.bundle, (samples, len(stages)), mends=True))
                fitted[shared] = len(stages)
            inputs: tuple[Any, ...] = (1, KEY), fitted[shared]
            if group.has_own_draws:
                stages.append(Stage(draw_group, group, inputs))
                if group.in_blocks:
                    stages.append(Stage(redraw_hard, group, (*inputs, len(stages)), mends=True))
                inputs = *inputs, len(stages)
            finals.append(Stage(apply_group, group, inputs))
            cells.append(group.cells(reading.capacity))
        if sampler.raw:
            finals.append(Stage(apply_functions, self.functions, ((1, KEY), (1, RAW))))
            cells.append(self.functions.cells(sampler.n))
        item, args = staged([*stages, *finals], len(finals), _side_by_side)
        rows = max([sampler.n, *(reading.capacity for reading in sampler.readings)])
        per_call = max(cells) // (1 if self.has_draws else _CHUNKS_IN_A_CALL)
        chunk = partial(chunk_size, max(per_call, min(max(cells), 2 * rows)))
        count = reps * int(sampler.scenarios)
        return Job(item, args, count, chunk, in_float64(), trace_users_code(args))


def _side_by_side(rows: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for row in rows:
        found |= {
            name: np.hstack([found[name], a]) if name in found else a for name, a in row.items()
        }
    return found


def is_ours(part: object) -> bool:
    return name_of(jax.tree.structure(part)).complete


def trace_users_code(args: list[Any]) -> Trace | None:
    """Return what the user's functions and classes in a job do now; None if it has none."""
    return None if is_ours(args) else trace(_users_part, args)


def _users_part(args: list[Any]) -> list[object]:
    """Run a replication without our own estimators, which take most of the time to trace."""
    sampler, groups = args[0], [part for part in args[::-1] if isinstance(part, Group)]
    sample = sampler.traced(jax.jit)
    found, keys = [sample], sampler.seed[None]
    # Those of the last stages, which are one for each reading.
    for group, reading in zip(groups, sampler.readings[::-1], strict=False):
        # Checked now, so that no scenario is refused after others have run.
        jax.eval_shape(lambda sample, of=reading.selection.of: of(as_arrays(sample)), sample)
        if not is_ours(group):
            samples = jax.tree.map(lambda a: a[None], reading.of(sample))
            plain = dataclasses.replace(group, rules=Rules(None)) if group.has_own_draws else group
            found.append(apply_group(plain, keys, fit_batch(False, group.bundle, samples)))
    if sampler.raw:
        found.append(apply_functions(args[-1], keys, jax.tree.map(lambda a: a[None], sample)))
    return found


def with_shared_capacities(experiments: Sequence[Experiment], reps: int) -> list[Experiment]:
    """Pad the smaller sizes of a study to a larger one's capacity, where that saves time."""
    capacities, larger = {}, 0
    for n in sorted({one.sampler.n for one in experiments}, reverse=True):
        own, alike = capacity_for(n), [one for one in experiments if one.sampler.n == n]
        if not larger or reps * sum(_added(one, own, larger) for one in alike) > _WORTH_A_PROGRAM:
            larger = own
        capacities[n] = larger
    return [one.padded_to(capacities[one.sampler.n]) for one in experiments]


def _added(experiment: Experiment, own: int, larger: int) -> float:
    """Return the work that padding adds to a replication of each scenario."""
    total = 0
    for group in experiment.groups:
        if any(one.refits for one in group.bundle.groups):
            return math.inf  # Cross-validation allows for only so much padding.
        # Matching may compare each row with every other.
        sorts = any(isinstance(one.method, SampleMethod) for one in group.bundle.groups)
        total += group.cells((larger**2 // own if sorts else larger) - own)
    return total * int(experiment.sampler.scenarios)
