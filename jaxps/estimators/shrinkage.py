"""Rules for λ, how far to shrink the score (Pohlmeier, Seiberlich and Uysal, 2013)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.engine.batching import chunk_size, traced_map
from jaxps.errors import check_count
from jaxps.estimators.fits import Equation
from jaxps.estimators.options import Options
from jaxps.estimators.sample import Data
from jaxps.kernels.fitting.binary import inverse_within
from jaxps.kernels.fitting.design import Design, tabulate
from jaxps.kernels.fitting.links import Link, Score
from jaxps.kernels.fitting.newton import derivatives
from jaxps.kernels.fitting.start import Start, start_from
from jaxps.kernels.linalg import dot, safe_divide, weighted_mean
from jaxps.kernels.sampling.counts import tally, uniform_below
from jaxps.kernels.sampling.philox import PHILOX
from jaxps.kernels.smoothing.sorted_rows import take

# Leave-one-out refits every row of a sample up to this size, and the most influential beyond it.
_EXACT_ROWS = 512


class Scored(NamedTuple):
    """A score as fitted or supplied, with the counts of the rows in this draw."""

    equation: Equation | None
    data: Data
    counts: Array
    score: Score
    coef: Array | None
    status: Array

    @property
    def weights(self) -> Array:
        return self.data.weights * self.counts

    @property
    def link(self) -> Link:
        assert self.equation is not None
        return self.equation.link

    def refit(self, design: Design, counts: Array, start: Start) -> Array:
        """The coefficients under other counts. Where exact balance has none, they stay put."""
        assert self.equation is not None
        fit, name = self.equation
        solution = fit.solve(name, design, self.data, counts, start)
        return jnp.where(solution.converged | (not fit.balances), solution.coef, start.coef)


@dataclass(frozen=True)
class Shrink(Options, ABC):
    name: ClassVar[str]
    refits: ClassVar[bool] = False

    @abstractmethod
    def amount(self, scored: Scored) -> Array: ...


@dataclass(frozen=True)
class GivenShrink(Shrink):
    value: float

    name = "given"

    def amount(self, scored: Scored) -> Array:
        return jnp.asarray(self.value)


@dataclass(frozen=True)
class FixedShrink(Shrink):
    """Shrink the score by λ = c / n^delta, and at most by 1."""

    c: float = 1.0
    delta: float = 0.5

    name = "fixed"

    def __post_init__(self) -> None:
        for name in ("c", "delta"):
            self._number(name, "a finite number from 0", lambda value: 0 <= value < math.inf)

    def amount(self, scored: Scored) -> Array:
        return jnp.minimum(self.c / scored.weights.sum() ** self.delta, 1)


@dataclass(frozen=True)
class MseShrink(Shrink):
    """Shrink the score by the mean over rows of the λ that minimises each score's MSE.

    Args:
        draws: bootstrap refits from which the moments in equation 16 are estimated.
        seed: of those refits.
    """

    draws: int = 200
    seed: int = 0

    name = "mse"
    refits = True
    _static = ("draws", "seed")

    def __post_init__(self) -> None:
        self._set("draws", check_count("draws", self.draws, 2))
        self._set("seed", check_count("seed", self.seed, 0))

    def amount(self, scored: Scored) -> Array:
        link, (design, _, d, *_), weights = scored.link, scored.data, scored.weights
        assert design is not None
        assert scored.coef is not None
        rows, share = len(d), weighted_mean(d, weights)
        design = tabulate(design)
        start = start_from(link, design, d, weights, scored.coef)
        # One slot for each copy of a row, so a draw is resampled as the data that it stands for.
        copies = jnp.cumsum(jnp.where(weights > 0, scored.counts, 0))
        size = jnp.minimum(jnp.round(copies[-1]), rows).astype(jnp.int32)
        slots = jnp.searchsorted(
            copies, (jnp.arange(rows, dtype=d.dtype) + 0.5) * copies[-1] / size
        )
        key = jax.random.key(self.seed, impl=PHILOX)

        def refit(number: Array) -> Array:
            picks = take(
                slots, uniform_below(jax.random.fold_in(key, number), jnp.full(rows, size))
            )
            counts = tally(jnp.where(jnp.arange(rows) < size, picks, rows))
            drawn = scored.data.weights * counts
            coef = scored.refit(design, counts, start)
            moved = link.score(dot(coef, design.columns)).p - scored.score.p
            return jnp.stack([moved, moved * moved, moved * (weighted_mean(d, drawn) - share)])

        chunk = min(chunk_size(rows, least=8), self.draws)
        chunk = -(-self.draws // -(-self.draws // chunk))

        def add(number: Array, totals: Array) -> Array:
            numbers = number * chunk + jnp.arange(chunk)
            wanted = (numbers < self.draws)[:, None, None]
            return totals + jnp.where(wanted, jax.vmap(refit)(numbers), 0).sum(0)

        empty = jnp.zeros((3, rows), d.dtype)
        bias, square, covariance = (
            lax.fori_loop(0, -(-self.draws // chunk), add, empty) / self.draws
        )
        variance = square - bias**2
        distance = share * (1 - share) / size + (share - scored.score.p - bias) ** 2
        best = safe_divide(variance - covariance, variance + distance - 2 * covariance)
        return jnp.clip(weighted_mean(best, weights), 0, 1)


@dataclass(frozen=True)
class CrossValidatedShrink(Shrink):
    """The λ on a grid of 0.01 whose leave-one-out scores predict the treatment best."""

    name = "cv"
    refits = True

    def amount(self, scored: Scored) -> Array:
        d, weights = scored.data.d, scored.weights
        p = scored.link.score(leave_one_out_index(scored)).p
        towards = weighted_mean(d, weights) - p
        # The criterion is quadratic in λ, so its rounded minimum is the grid's.
        best = safe_divide(dot(weights, (d - p) * towards), dot(weights, towards * towards))
        return jnp.round(100 * jnp.clip(best, 0, 1)) / 100


def leave_one_out_index(scored: Scored) -> Array:
    """Each row's index from a fit without any copy of it.

    Refitting all rows is quadratic. In a large sample one Newton step is exact to O(1/n²), so only
    the rows that move their own index most are refitted.
    """
    link, (design, _, d, *_), weights = scored.link, scored.data, scored.weights
    assert design is not None
    assert scored.coef is not None
    rows, index = len(d), dot(scored.coef, design.columns)
    chosen = jnp.arange(rows)
    if rows > _EXACT_ROWS:
        inverse = inverse_within(derivatives(link, design, d, weights, scored.coef)[1], None)
        leverage = weights * (design.columns * dot(inverse, design.columns)).sum(0)
        slope, curvature = link.derivatives(index, d)
        move = slope * leverage / jnp.maximum(1 - curvature * leverage, 1e-3)
        chosen = lax.top_k(jnp.abs(move), max(16, _EXACT_ROWS**2 // rows))[1]
        index -= move
    design = tabulate(design)
    start = start_from(link, design, d, weights, scored.coef)

    def refit(number: Array) -> Array:
        without = jnp.where(jnp.arange(rows) == chosen[number], 0, scored.counts)
        coef = scored.refit(design, without, start)
        return dot(coef, design.columns[:, chosen[number]])

    return index.at[chosen].set(traced_map(refit, len(chosen), chunk_size(rows, least=8)))


SHRINKS: dict[str, type[Shrink]] = {
    "fixed": FixedShrink,
    "mse": MseShrink,
    "cv": CrossValidatedShrink,
}
