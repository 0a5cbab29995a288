"""Rules for λ, how far to shrink the score (Pohlmeier, Seiberlich and Uysal, 2013)."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps import references as by
from jaxps.backends.data import Block, Data
from jaxps.engine.batching import MOST_PADDING, chunk_size, redone, traced_map
from jaxps.engine.devices import run_compiled
from jaxps.errors import check_count
from jaxps.estimators.nuisances.fits import Balance, Equation, scores_of
from jaxps.estimators.options import Options
from jaxps.kernels.arrays import namespace
from jaxps.kernels.fitting.design import NEWTON_WIDTH, DesignMatrix, tabulate
from jaxps.kernels.fitting.expansion import start_from
from jaxps.kernels.fitting.likelihood import inverse_within
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.newton import derivatives
from jaxps.kernels.linalg import dot, safe_divide, weighted_mean
from jaxps.kernels.sampling.counts import tally, uniform_below
from jaxps.kernels.sampling.philox import PHILOX
from jaxps.kernels.smoothing.sorted_rows import take
from jaxps.references import Sentence, say

# Leave-one-out refits every row of a sample up to this size, and the most influential beyond it.
_EXACT_ROWS = 512
# The refits that lose an arm of a rare category are finished so many at a time.
_HARD = 6
_SHRUNK = "The score was shrunk towards the share treated by a factor of {amount}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scored:
    """A fitted score, with the counts of the rows in this draw."""

    equation: Equation = field(metadata={"static": True})
    data: Data
    counts: Array
    coef: Array
    index: Array

    @property
    def weights(self) -> Array:
        return self.data.weights * self.counts

    @property
    def design(self) -> DesignMatrix:
        return self.data.x

    def chance(self, index: Array) -> Array:
        return scores_of([self.equation], [index])[1]

    def refitter(self) -> Callable[[Array, str], tuple[Array, Array]]:
        """Return (counts, a solver) -> the coefficients, and whether they converged.

        Where exact balance has none, they stay put.
        """
        equation, design = self.equation, tabulate(self.design)
        response = equation.response(self.data.d)
        start = start_from(LINKS[equation.link], design, response, self.weights, self.coef)

        def refit(counts: Array, solver: str) -> tuple[Array, Array]:
            rows = Block(self.data.with_designs(x=design), counts)
            solution = equation.optimize(rows, start, solver)
            usable = solution.converged | (not isinstance(equation, Balance))
            return jnp.where(usable, solution.coef, start.coef), solution.converged

        return refit


@dataclass(frozen=True)
class Shrink(Options, ABC):
    name: ClassVar[str]
    sentence: ClassVar[Sentence]

    @abstractmethod
    def amount(self, size: Array) -> Array:
        """Return λ for a sample whose weights add up to `size`."""


@dataclass(frozen=True)
class RefittingShrink(Shrink):
    """A rule that refits the score many times, and is then replaced by the λ that it chose."""

    def amount(self, size: Array) -> Array:
        raise NotImplementedError

    @abstractmethod
    def choose(self, scored: Scored) -> Array: ...

    def chosen(self, scored: Scored) -> Array:
        bare = Data(*scored.data[:4], {"x": DesignMatrix(*scored.design[:2])}, {})
        return run_compiled(_choose, 512 * bare.cells, self, dataclasses.replace(scored, data=bare))


def _choose(rule: RefittingShrink, scored: Scored) -> Array:
    return rule.choose(scored)


@dataclass(frozen=True)
class GivenShrink(Shrink):
    value: float | Array

    name = "given"
    sentence = say(_SHRUNK, by.POHLMEIER)

    def amount(self, size: Array) -> Array:
        return namespace(size, self.value).asarray(self.value)


@dataclass(frozen=True)
class FixedShrink(Shrink):
    """Shrink the propensity score by λ = min(c / n^delta, 1), when given as `shrink=`.

    The score p of each of the n rows becomes (1 − λ) p + λ mean(d), where mean(d) is the treated
    share.

    Attributes:
        c: The scale of λ, from 0; by default 1.
        delta: The rate at which λ falls as the sample grows, from 0; by default 0.5.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> design = ps.weigh(data, model, estimand="att", shrink=ps.FixedShrink(c=0.5))
        >>> round(design.shrinkage, 4)
        0.0039
    """

    c: float = 1.0
    delta: float = 0.5

    name = "fixed"
    sentence = say(_SHRUNK + ", which is {c} over n to the power {delta}", by.POHLMEIER)

    def __post_init__(self) -> None:
        for name in ("c", "delta"):
            self._number(name, "a finite number from 0", lambda value: 0 <= value < math.inf)

    def amount(self, size: Array) -> Array:
        return namespace(size).minimum(self.c / size**self.delta, 1)


@dataclass(frozen=True)
class MseShrink(RefittingShrink):
    """Shrink the propensity score by the λ of least mean squared error, when given as `shrink=`.

    The score p becomes (1 − λ) p + λ mean(d). Each row's best λ is that of equation 16 of
    Pohlmeier, Seiberlich and Uysal (2013); these are averaged, and the mean is kept from 0 to 1.

    Attributes:
        draws: The number of bootstrap refits that estimate each score's bias and variance; by
            default 200.
        seed: The seed of those refits, by default 0.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> design = ps.weigh(data, model, estimand="att", shrink=ps.MseShrink(draws=20))
        >>> round(design.shrinkage, 2)
        0.04
    """

    draws: int = 200
    seed: int = 0

    name = "mse"
    sentence = say(_SHRUNK + ", chosen to minimise its mean squared error", by.POHLMEIER)
    _static = ("draws", "seed")

    def __post_init__(self) -> None:
        self._set("draws", check_count("draws", self.draws, 2))
        self._set("seed", check_count("seed", self.seed, 0))

    def choose(self, scored: Scored) -> Array:
        d, weights, p = scored.data.d, scored.weights, scored.chance(scored.index)
        rows, share, coef_under = len(d), weighted_mean(d, weights), scored.refitter()

        # One slot for each copy of a row, so a draw is resampled as the data that it stands for.
        copies = jnp.cumsum(jnp.where(weights > 0, scored.counts, 0))
        size = jnp.minimum(jnp.round(copies[-1]), rows).astype(jnp.int32)
        slots = jnp.searchsorted(
            copies, (jnp.arange(rows, dtype=d.dtype) + 0.5) * copies[-1] / size
        )
        key = jax.random.key(self.seed, impl=PHILOX)

        def counts_of(number: Array) -> Array:
            picks = take(
                slots, uniform_below(jax.random.fold_in(key, number), jnp.full(rows, size))
            )
            return tally(jnp.where(jnp.arange(rows) < size, picks, rows))

        def moments(counts: Array, coef: Array) -> Array:
            drawn = scored.data.weights * counts
            moved = scored.chance(dot(coef, scored.design.columns)) - p
            return jnp.stack([moved, moved * moved, moved * (weighted_mean(d, drawn) - share)])

        # The narrowest designs seldom have a rare category, and the widest search otherwise.
        solver = "quick" if 4 < scored.design.width <= NEWTON_WIDTH else "auto"
        chunk = min(chunk_size(rows, least=8), self.draws)
        chunk = -(-self.draws // -(-self.draws // chunk))

        def add(number: Array, totals: Array) -> Array:
            numbers = number * chunk + jnp.arange(chunk)
            wanted = (numbers < self.draws)[:, None, None]
            counts = jax.vmap(counts_of)(numbers)
            coefs, converged = jax.vmap(lambda own: coef_under(own, solver))(counts)
            if solver == "quick":
                coefs = redone(lambda c: coef_under(c, "auto")[0], counts, ~converged, coefs, _HARD)
            return totals + jnp.where(wanted, jax.vmap(moments)(counts, coefs), 0).sum(0)

        empty = jnp.zeros((3, rows), d.dtype)
        bias, square, covariance = (
            lax.fori_loop(0, -(-self.draws // chunk), add, empty) / self.draws
        )
        variance = square - bias**2
        distance = share * (1 - share) / size + (share - p - bias) ** 2
        best = safe_divide(variance - covariance, variance + distance - 2 * covariance)
        return jnp.clip(weighted_mean(best, weights), 0, 1)


@dataclass(frozen=True)
class CrossValidatedShrink(RefittingShrink):
    """The λ on a grid of 0.01 whose leave-one-out scores predict the treatment best."""

    name = "cv"
    sentence = say(_SHRUNK + ", chosen by leave-one-out cross-validation", by.POHLMEIER)

    def choose(self, scored: Scored) -> Array:
        d, weights = scored.data.d, scored.weights
        p = scored.chance(leave_one_out_index(scored))
        towards = weighted_mean(d, weights) - p
        # The criterion is quadratic in λ, so its rounded minimum is the grid's.
        best = safe_divide(dot(weights, (d - p) * towards), dot(weights, towards * towards))
        return jnp.round(100 * jnp.clip(best, 0, 1)) / 100


def leave_one_out_index(scored: Scored) -> Array:
    """Return each row's index from a fit without any copy of it.

    Refitting all rows is quadratic. In a large sample one Newton step is exact to O(1/n²), so only
    the rows that move their own index most are refitted.
    """
    link, design, weights = LINKS[scored.equation.link], scored.design, scored.weights
    rows, index, response = len(weights), scored.index, scored.equation.response(scored.data.d)
    chosen = jnp.arange(rows)
    if rows > _EXACT_ROWS:
        inverse = inverse_within(derivatives(link, design, response, weights, scored.coef)[1], None)
        leverage = weights * (design.columns * dot(inverse, design.columns)).sum(0)
        slope, curvature = link.derivatives(index, response)
        move = slope * leverage / jnp.maximum(1 - curvature * leverage, 1e-3)
        # How many are refitted follows from the rows that have weight, not from their padding.
        most = min(max(16, int(MOST_PADDING * _EXACT_ROWS**2 / rows) + 1), rows)
        wanted = jnp.maximum(16, _EXACT_ROWS**2 // (scored.data.weights > 0).sum())
        chosen = jnp.where(jnp.arange(most) < wanted, lax.top_k(jnp.abs(move), most)[1], rows)
        index -= move
    coef_under = scored.refitter()

    def refit(number: Array) -> Array:
        without = jnp.where(jnp.arange(rows) == chosen[number], 0, scored.counts)
        return dot(coef_under(without, "auto")[0], take(design.columns, chosen[number]))

    refitted = traced_map(refit, len(chosen), chunk_size(rows, least=8))
    return index.at[chosen].set(refitted, mode="drop")


SHRINKS: dict[str, type[Shrink]] = {
    "fixed": FixedShrink,
    "mse": MseShrink,
    "cv": CrossValidatedShrink,
}
