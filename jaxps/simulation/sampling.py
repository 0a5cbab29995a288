"""The first program of a simulation: a batch of samples, in the forms that the others read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.engine.batching import batched, on_cpu
from jaxps.engine.compiled.replaying import replay
from jaxps.errors import InputError
from jaxps.estimators.preparing import Selection
from jaxps.estimators.sample import Sample, as_arrays, padded, with_arrays
from jaxps.kernels.sampling.threefry import fold_in, threefry_key
from jaxps.simulation.grid import Family, with_settings

# Grids of up to a multiple of this many scenarios share a program.
_SCENARIOS = 64
# The keys of a batch's entries. That of each `Reading` is its first position.
KEY, RAW = -1, -2
Batch = dict[int, Any]


class Reading(NamedTuple):
    """What some estimators read of a sample, and the rows that they pad it to."""

    selection: Selection
    has_x: bool
    has_z: bool
    capacity: int

    def of(self, sample: Sample) -> Sample:
        """Return the sample with weightless rows added, and with the rows as its last axis."""
        sample = self.selection.of(as_arrays(sample))
        x, z = (a if has else None for a, has in ((sample.x, self.has_x), (sample.z, self.has_z)))

        return jax.tree.map(jnp.transpose, padded(sample._replace(x=x, z=z), self.capacity))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A family's design. Item i is replication i // scenarios of scenario i % scenarios.

    Attributes:
        numbers: the design's settings that differ between the scenarios.
        seed: two 32-bit words.
        raw: the user's own functions read the sample, as the design made it.
    """

    design: Any
    numbers: dict[str, Array]
    scenarios: Array
    seed: Array
    n: int = field(metadata={"static": True})
    readings: tuple[Reading, ...] = field(default=(), metadata={"static": True})
    raw: bool = field(default=True, metadata={"static": True})

    @classmethod
    def of(cls, family: Family, seed: Array) -> "Sampler":
        count = len(family.members)
        rows = np.arange(count + -count % _SCENARIOS) % count
        numbers: Any = {name: values[rows] for name, values in family.numbers.items()}
        return cls(family.design, numbers, np.int32(count), seed, family.n)  # type: ignore[arg-type]

    def key(self, number: Array) -> Array:
        """Return fold_in(key(seed), replication). Some samplers take no generator but Threefry."""
        return fold_in(threefry_key(self.seed), lax.div(number, self.scenarios))

    def traced(self, transform: Callable[..., Any]) -> Any:
        """Apply `jit`, or its like, to the design as a function of a key and of `numbers`."""

        def draw(key: Array, numbers: dict[str, Array]) -> Sample:
            sample = with_settings(self.design, numbers)(key, self.n)
            if not isinstance(sample, Sample):
                kind = type(sample).__name__
                raise InputError(f"A design must return a jaxps.Sample, not {kind}.")
            return with_arrays(sample)

        # A scalar is typed as Python's are, since a sampler's numbers depend on the type.
        numbers = {name: 0.0 if a.ndim == 1 else a[0] for name, a in self.numbers.items()}
        return transform(draw)(threefry_key(self.seed), numbers)


def draw_batch(sampler: Sampler, numbers: Array) -> Batch:
    """Draw the items' samples. Neighbours of one replication draw their random numbers once."""
    program, shapes = sampler.traced(partial(jax.make_jaxpr, return_shape=True))

    def entries(words: Array, sample: Sample) -> Batch:
        readings = sampler.readings
        found: Batch = {readings.index(one): one.of(sample) for one in dict.fromkeys(readings)}
        return found | {KEY: words} | ({RAW: sample} if sampler.raw else {})

    def replication(number: Array) -> Callable[[Array], Batch]:
        key = sampler.key(number)
        finish = replay(program, key)

        def scenario(number: Array) -> Batch:
            own = lax.rem(number, sampler.scenarios)
            leaves = finish(*(values[own] for values in jax.tree.leaves(sampler.numbers)))
            sample = jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, leaves))
            return entries(jax.random.key_data(key), sample)

        return scenario

    # An accelerator gains more from one batch than from sharing.
    if not sampler.numbers or not on_cpu():
        return batched(lambda number: replication(number)(number), numbers)
    count, reps = len(numbers), lax.div(numbers, sampler.scenarios)

    def next_replication(state: tuple[Array, Batch]) -> tuple[Array, Batch]:
        first, batch = state
        scenario, index = replication(numbers[first]), lax.iota(jnp.int32, count)
        stop = jnp.where((index > first) & (reps != reps[first]), index, count).min()

        def put(i: Array, batch: Batch) -> Batch:
            return jax.tree.map(lambda all_, one: all_.at[i].set(one), batch, scenario(numbers[i]))

        return stop, lax.fori_loop(first, stop, put, batch)

    row = jax.eval_shape(entries, sampler.seed, shapes)
    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), row)
    return lax.while_loop(lambda state: state[0] < count, next_replication, (jnp.int32(0), empty))[
        1
    ]
