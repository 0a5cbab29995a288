"""A pipeline's estimates, each with a label and a status."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxps.estimators.sample import Effect
from jaxps.kernels.arrays import namespace


class Measure(NamedTuple):
    """One thing in which the arms are compared, and the time or the level that it is taken at."""

    name: str = "mean"
    at: float | Array | None = None

    @property
    def is_log(self) -> bool:
        """Whether its values are logarithms, so that an effect is shown as a ratio."""
        return self.name == "hazard"


class Label(NamedTuple):
    """What an estimate is: an arm's own value in a measure, or its effect against the reference.

    Attributes:
        measure: its number among the summary's measures.
        outcome: its name, where there may be several.
    """

    measure: int
    arm: int
    effect: bool
    outcome: str = ""


class Estimates(NamedTuple):
    """The (..., m) values and statuses of a summary, and the (..., arms) mask of the empty arms.

    A value is NaN unless its status is `CONVERGED`.
    """

    values: Array
    status: Array
    empty: Array

    @property
    def failure(self) -> Array:
        """The status of some estimate that has failed, if any has."""
        return self.status.max(-1)

    @property
    def failed(self) -> Array:
        """Whether there is no estimate at all."""
        return (self.status != 0).all(-1)

    def take(self, positions: np.ndarray) -> "Estimates":
        return Estimates(self.values[..., positions], self.status[..., positions], self.empty)


def with_effects(measures: Array) -> Array:
    """Lay out (measures, arms) values in the order of `labels_of`.

    The effects, against the reference, are estimates in their own right. Their errors can be so
    much smaller than those of the arms that a difference of covariances would lose them.
    """
    xp = namespace(measures)
    return xp.concatenate([measures, measures[..., 1:] - measures[..., :1]], -1).ravel()


def labels_of(measures: Sequence[int], arms: Sequence[int], outcome: str = "") -> list[Label]:
    """List for each measure the arms' values, and then the effects of all arms but the first."""
    kinds = [(arm, False) for arm in arms] + [(arm, True) for arm in arms[1:]]
    return [Label(measure, *kind, outcome) for measure in measures for kind in kinds]


def pair_positions(measures: int, arms: int) -> np.ndarray:
    """Return (measures, arms − 1, 3): where the reference's value, an arm's and its effect are."""
    position = {label: i for i, label in enumerate(labels_of(range(measures), range(arms)))}
    pairs = [labels_of([m], [0, arm]) for m in range(measures) for arm in range(1, arms)]
    return np.reshape([[position[label] for label in pair] for pair in pairs], (measures, -1, 3))


def effect_of(
    estimates: Estimates, measures: Sequence[Measure] = (Measure(),), arms: int = 2
) -> Effect:
    """Return the first measure as an `Effect`, which holds the others too."""
    xp, pairs = namespace(estimates), pair_positions(len(measures), arms)
    pairs = pairs[:, 0] if arms == 2 else pairs

    def of(numbers: int | list[int]) -> Effect:
        control, treated, effect = np.moveaxis(pairs[numbers], -1, 0)
        values, status = estimates.values, estimates.status[..., effect].astype(np.int32)
        reference = values[..., control if arms == 2 else control[..., 0]]
        return Effect(values[..., effect], values[..., treated], reference, status)

    first, timed = of(0), dict[str, list[int]]()
    if measures[0].is_log:
        mean1, mean0 = jax.tree.map(lambda a: a * xp.nan, first[1:3])
        first = Effect(xp.exp(first.value), mean1, mean0, first.status)
    for number, measure in enumerate(measures):
        if measure.at is not None or number:
            timed.setdefault(measure.name, []).append(number)
    found = {k: of(own[0] if measures[own[0]].at is None else own) for k, own in timed.items()}
    return first._replace(measures=found or None)
