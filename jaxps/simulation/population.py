"""True effects from a design's potential outcomes, in a population of many of its samples.

The samples have the scenario's own size, since a design may depend on it. They are pooled in
groups, whose spread gives the truth's own Monte Carlo error.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.backends.rows import Rows
from jaxps.engine.batching import chunk_size
from jaxps.engine.devices import Job, Runner, Stage, host_threads, run_compiled, staged
from jaxps.engine.environment import in_float64
from jaxps.errors import InputError
from jaxps.estimators.estimates import pair_positions, with_effects
from jaxps.estimators.estimator import Estimator, pipeline_of, selection_of
from jaxps.estimators.method import Adjustment, Weighted
from jaxps.estimators.preparing import with_derived_columns
from jaxps.estimators.sample import Sample
from jaxps.estimators.summaries.means import Means, Summary
from jaxps.inference.draws.schemes import key_words
from jaxps.inference.interface.terms import Terms
from jaxps.inference.quantities import QUANTITIES
from jaxps.inference.traced import terms_in
from jaxps.kernels.arrays import as_array
from jaxps.kernels.weights import ESTIMANDS, indicators
from jaxps.process.threads import Threads
from jaxps.simulation.sampling import RAW, Sampler, draw_batch

# As many rows as the study has for a scenario, within these bounds.
_LEAST_ROWS, _MOST_ROWS = 2**20, 2**25
_GROUP_ROWS, _LEAST_GROUPS, _SCENARIOS_AT_ONCE = 2**16, 8, 16
# Whatever the study's seed, it has the same truth, and none of these samples.
_SEED = 0x9E3779B97F4A7C15
# By term, time or level, and arm: its value in each group, on the scale on which it is averaged.
Groups = dict[tuple[str, float | None, int | None], np.ndarray]


class _People(NamedTuple):
    """(arms, n) potential outcomes, with any events and true scores, and the (n,) rest."""

    outcomes: Any
    events: Any
    scores: Any
    d: Any
    y: Any
    weights: Any


def target_of(estimator: Estimator, estimand: Any) -> Estimator:
    """Return what is equal for all the estimators of the same quantities."""
    treated = estimator.treated if estimand == "att" else None
    return Estimator(
        "ipw", estimand, outcome=estimator.outcome, arms=estimator.arms, treated=treated
    )


def in_population(sampler: Sampler, targets: Sequence[Estimator], reps: int) -> list[list[Groups]]:
    """Return each scenario's values for each target. It has none if they need a true score."""
    scenarios, n = int(sampler.scenarios), sampler.n
    pooled = -(-_GROUP_ROWS // n)
    groups = max(int(np.clip(n * reps, _LEAST_ROWS, _MOST_ROWS)) // (pooled * n), _LEAST_GROUPS)
    sampler = dataclasses.replace(sampler, seed=key_words(_SEED), readings=(), raw=True)
    stages = staged([Stage(_draw, sampler, (0,))], 1)
    chunk, x64 = partial(chunk_size, 2 * n), in_float64()
    runner = Runner(Job(*stages, pooled * groups * scenarios, chunk, x64))

    def of_group(group: int) -> list[list[np.ndarray | None]]:
        found = []
        for first in range(0, scenarios, _SCENARIOS_AT_ONCE):
            some = np.arange(first, min(first + _SCENARIOS_AT_ONCE, scenarios))
            numbers = (group * pooled + np.arange(pooled))[:, None] * scenarios + some
            (people,) = cast(list[_People], runner(numbers.ravel().astype(np.int32)))
            for i in range(len(some)):
                own = jax.tree.map(partial(_pooled, slice(i, None, len(some))), people)
                _check_order(own)
                with jax.enable_x64(x64), np.errstate(all="ignore"):
                    found.append([_values(target, own) for target in targets])
        return found

    found = list(Threads(host_threads()).map(of_group, range(groups)))
    return [
        [_labelled(target, [group[i][j] for group in found]) for j, target in enumerate(targets)]
        for i in range(scenarios)
    ]


def _draw(sampler: Sampler, numbers: Array) -> _People:
    return jax.vmap(_people)(draw_batch(sampler, numbers)[RAW])


def _people(sample: Sample) -> _People:
    potential, shape = sample.potential, jnp.shape(sample.d)
    if isinstance(potential, Mapping):
        potential = [potential.get(arm) for arm in range(len(potential))]
    elif isinstance(potential, jax.Array) and potential.shape[:1] == shape and potential.ndim == 2:
        potential = potential.T
    pairs = [one if isinstance(one, tuple | list) else (one,) for one in _arms(potential)]
    shapes = {jnp.shape(a) for pair in pairs for a in pair}
    if len(pairs) < 2 or {len(pair) for pair in pairs} not in ({1}, {2}) or shapes != {shape}:
        raise InputError(
            f"potential must be (y0, y1), with an array of the shape {shape} for each arm or, for "
            "Survival, a pair (time, event) for each."
        )
    outcomes, *events = (jnp.array(part, float) for part in zip(*pairs, strict=True))
    scores = sample.true_score
    if scores is not None:
        scores = jnp.stack([1 - scores, scores]) if jnp.shape(scores) == shape else scores
        scores = scores.T if jnp.shape(scores) == outcomes.T.shape else scores
        if jnp.shape(scores) != outcomes.shape:
            raise InputError(f"true_score must have the shape {shape}, or list that for each arm.")
    y = sample.y if isinstance(sample.y, jax.Array) and sample.y.shape == shape else None
    return _People(outcomes, next(iter(events), None), scores, sample.d, y, sample.weights)


def _arms(potential: Any) -> list[Any]:
    return list(potential) if isinstance(potential, tuple | list) or potential.ndim == 2 else []


def _pooled(which: slice, values: np.ndarray) -> np.ndarray:
    """Turn some of (samples, ..., n) values into (..., rows)."""
    return np.concatenate(list(values[which]), -1).astype(float, copy=False)


def _check_order(people: _People) -> None:
    if people.y is None or len(people.outcomes) != 2:
        return
    own, other = (np.where(people.d != 0, *people.outcomes[::way]) for way in (-1, 1))
    if np.array_equal(other, people.y) and not np.array_equal(own, people.y):
        raise InputError("potential must be (y0, y1), with the control's first, but is reversed.")


def _values(target: Estimator, people: _People) -> np.ndarray | None:
    """Return the summary's vector, with each person in every arm."""
    arms, summary = len(people.outcomes), pipeline_of(target).summary
    if target.arms != arms:
        raise InputError(f"potential has {arms} arms, but an estimator has arms={target.arms}.")
    if people.scores is None and not ESTIMANDS[target.estimand].arms:
        return None
    scores = indicators(people.d, arms) if people.scores is None else people.scores
    weights = ESTIMANDS[target.estimand].tilt(tuple(scores), target.treated or 1)
    weights = weights if people.weights is None else weights * people.weights
    if isinstance(summary, Means):
        return np.asarray(with_effects((people.outcomes * weights).sum(1) / weights.sum()))
    selection, y = selection_of(target), people.outcomes.ravel()
    if people.events is None and selection.cause is not None:
        raise InputError("With competing risks, potential needs a pair (time, cause) for each arm.")
    events = np.ones_like(y) if people.events is None else people.events.ravel()
    d, every = (
        as_array(a) for a in (np.repeat(np.arange(arms), len(weights)), np.tile(weights, arms))
    )
    seen = selection.of(Sample(y=y, event=events))
    data = Data(1.0 * d, seen.y, every, as_array(np.int32(0)), {}, {}).with_columns(
        event=seen.event
    )
    data = with_derived_columns([], summary, data)
    if summary.in_numpy:
        return np.asarray(_summarized(arms, summary, data))
    return np.asarray(run_compiled(partial(_summarized, arms), len(y), summary, data))


def _summarized(arms: int, summary: Summary, data: Data) -> Array:
    return summary.summarize(Adjustment(Rows.of(Weighted(data, *[data.weights] * 3))), arms)


def _labelled(target: Estimator, vectors: list[np.ndarray | None]) -> Groups:
    if vectors[0] is None:
        return {}
    pipeline, values = pipeline_of(target), as_array(np.array(vectors).T)
    pairs, found = pair_positions(len(pipeline.summary.measures), target.arms), Groups()
    entries = Terms.of_estimator(target, False).entries
    for term, entry in zip(terms_in(pipeline), entries, strict=True):
        own = QUANTITIES[term.quantity].value(*values[pairs[term.number, term.arm - 1]])
        found[entry.term, entry.at, entry.arm] = np.asarray(own)
    return found


def mean_of(groups: np.ndarray, of_ratio: bool) -> tuple[float, float]:
    """Return a term's truth and its Monte Carlo error."""
    with np.errstate(invalid="ignore"):
        mean, error = groups.mean(), groups.std(ddof=1) / np.sqrt(len(groups))
    return (np.exp(mean), np.exp(mean) * error) if of_ratio else (mean, error)
