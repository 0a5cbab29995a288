"""The bounds of the marginal sensitivity model (Zhao, Small and Bhattacharya, 2019).

A row's weight is a part for itself, if it is in the target population, and a part for those like
it in other arms: 1 + odds for the ATE, and the odds alone for an ATT's controls. A hidden
confounder may multiply the second part by anything from 1/Γ to Γ. An arm's mean is then least when
the rows below some outcome get Γ and the others 1/Γ, so running sums over sorted rows give it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.backends.rows import Rows
from jaxps.estimators.method import Adjustment, Weighted
from jaxps.estimators.methods.weighting import Hajek
from jaxps.estimators.nuisances.scores import Nuisances, Settings
from jaxps.estimators.summaries.means import Summary
from jaxps.kernels.arrays import as_array
from jaxps.kernels.linalg import dot, stored
from jaxps.kernels.smoothing.sorted_rows import take

# The gammas are padded to a multiple of this, so that a longer list seldom needs a new program.
_GAMMAS_AT_ONCE = 32
# Beyond this the bounds are at their limits to the last digit, and a product might overflow.
_LARGEST_GAMMA = 1e18
# Running sums are slow on a CPU, so they are taken over runs of this many rows.
_RUN = 16


@dataclass(frozen=True)
class InverseProbabilities(Hajek):
    """The weights of `ipw` with any stabilising undone. `target` is each row's part for itself."""

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        def weighted(r: Nuisances) -> Weighted:
            return Weighted(r.data, r.weights, r.for_observed(r.target), r.weights * r.inflating)

        return Adjustment(rows.map(weighted))


class SortedArm(NamedTuple):
    """An arm's rows in ascending order of the outcome, padded to a power of two and cut into runs.

    Attributes:
        rows: their positions in the sample; -1 for padding.
        y: their outcomes, less the centre. Padding repeats the last.
    """

    rows: Array
    y: Array

    @classmethod
    def of(cls, y: np.ndarray, members: np.ndarray) -> "SortedArm":
        rows = np.flatnonzero(members)
        rows = rows[np.argsort(y[rows], kind="stable")]
        padding = 0, max(1 << (len(rows) - 1).bit_length(), 256) - len(rows)
        # The positions are floats, like all the numbers of a pipeline.
        padded = np.pad(1.0 * rows, padding, constant_values=-1), np.pad(y[rows], padding, "edge")
        return cls(*(as_array(values.reshape(-1, _RUN)) for values in padded))


@dataclass(frozen=True)
class SensitivityBounds(Summary):
    """The least effect of arm 1 against arm 0 at each Γ, and then the greatest at each.

    Attributes:
        centre: what is taken from every outcome, since a far origin would only cost digits.
    """

    gammas: Array
    control: SortedArm
    treated: SortedArm
    centre: Array

    @classmethod
    def of(
        cls, gammas: np.ndarray, d: np.ndarray, y: np.ndarray, used: np.ndarray
    ) -> "SensitivityBounds":
        """Sort the outcomes of the `used` rows, once for all draws."""
        padded = np.pad(gammas, (0, -len(gammas) % _GAMMAS_AT_ONCE), "edge").clip(1, _LARGEST_GAMMA)
        centre = np.median(y[used])
        control, treated = (SortedArm.of(y - centre, used & (d == arm)) for arm in (0, 1))
        return cls(as_array(padded), control, treated, as_array(centre))

    def summarize(self, adjustment: Adjustment, arms: int) -> Array:
        rows = adjustment.rows.whole
        assert rows.weights is not None
        # Γ must not magnify the rounding of a weight of 1. A draw's entropy weight can also fall
        # below 1, and then stands for no one else.
        beyond = rows.weights > rows.target * (1 + 8 * jnp.finfo(rows.target.dtype).eps)
        own = jnp.where(beyond, rows.target, rows.weights)
        own, others = stored((own, rows.weights - own))

        def extremes(number: int, arm: SortedArm) -> tuple[Array, Array]:
            own_weights = jnp.where(rows.data.d == number, own, 0)
            total, size = dot(own_weights, rows.data.y - self.centre), own_weights.sum()
            odds = stored(jnp.where(arm.rows >= 0, take(others, arm.rows.astype(jnp.int32)), 0))
            rising = _Runs(arm.y, odds, *stored(((odds * arm.y).sum(1), odds.sum(1))))
            return (
                _least_mean(rising, total, size, self.gammas),
                -_least_mean(rising.negated(), -total, size, self.gammas),
            )

        (least0, most0), (least1, most1) = extremes(0, self.control), extremes(1, self.treated)
        return jnp.concatenate([least1 - most0, most1 - least0])


class _Runs(NamedTuple):
    """An arm's outcomes and odds, as in `SortedArm`, and each run's Σ odds y and Σ odds."""

    y: Array
    odds: Array
    totals: Array
    sizes: Array

    def negated(self) -> "_Runs":
        return _Runs(*map(jnp.flip, (-self.y, self.odds, -self.totals, self.sizes)))


def _least_mean(runs: _Runs, total: Array, size: Array, gammas: Array) -> Array:
    """Return the least (total + Σ z odds y) / (size + Σ z odds), with each z from 1/Γ to Γ.

    Raising the next row's z to Γ lowers the mean just if its outcome is below the mean so far. That
    holds up to some row and never after, so bisection finds the one run that must be gone through.
    """
    totals, sizes = (jnp.cumsum(jnp.pad(sums, (1, 0))) for sums in (runs.totals, runs.sizes))
    total, size = total + totals[-1] / gammas, size + sizes[-1] / gammas
    rise = gammas - 1 / gammas

    def sums_before(run: Array) -> tuple[Array, Array]:
        return total + rise * take(totals, run), size + rise * take(sizes, run)

    def advance(level: Array, run: Array) -> Array:
        further = run + (jnp.int32(len(runs.y) // 2) >> level)
        lowers = take(runs.y[:, 0], further) < jnp.divide(*sums_before(further))
        return jnp.where(lowers, further, run)

    levels = np.int32(len(runs.y).bit_length() - 1)
    run = lax.fori_loop(np.int32(0), levels, advance, jnp.zeros(len(gammas), jnp.int32))
    (total, size), added = sums_before(run), rise[:, None] * runs.odds[run]
    # Column j sums the run's first j rows.
    firsts = np.triu(np.ones((_RUN, _RUN + 1), added.dtype), 1)
    means = (total[:, None] + dot(added * runs.y[run], firsts)) / (
        size[:, None] + dot(added, firsts)
    )
    return means.min(1)
