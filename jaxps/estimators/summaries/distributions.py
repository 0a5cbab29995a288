"""The summaries of an outcome's whole distribution: quantiles, and the user's own statistic."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxps import references as by
from jaxps.backends.data import Data
from jaxps.estimators.estimates import Measure, with_effects
from jaxps.estimators.method import Adjustment
from jaxps.estimators.summaries.means import Summary
from jaxps.kernels.outcomes.quantiles import sorted_quantiles
from jaxps.kernels.outcomes.timeline import EVENT, event_weights
from jaxps.kernels.weights import by_arm
from jaxps.references import Sentence, say


@dataclass(frozen=True)
class ArmQuantiles(Summary):
    """Each arm's quantiles. In their timeline every row is an event."""

    levels: Array

    in_numpy = True
    smooth = False

    @property
    def measures(self) -> list[Measure]:
        return [Measure("quantile", level) for level in self.levels]

    def event_kinds(self, data: Data) -> Array:
        return EVENT * (data.weights > 0)

    def summarize(self, adjustment: Adjustment, arms: int) -> Array:
        data, _, _, weights = adjustment.rows.whole
        assert data.timeline is not None
        assert weights is not None
        in_order = event_weights(data.timeline, weights, data.d, arms)
        return with_effects(sorted_quantiles(data.timeline.times, in_order, self.levels).T)

    def sentences(self) -> Iterator[Sentence]:
        yield say(
            "Effects are differences between the quantiles of the arms' weighted distributions, "
            "without interpolation",
            by.FIRPO,
        )


@dataclass(frozen=True)
class ArmStatistics(Summary):
    """function(y, weights) in each arm, where the weights add up to 1 and are zero outside it.

    Attributes:
        rows: how many of the first rows are the sample's own, if the others are padding.
    """

    function: Callable[[Array, Array], Array]
    rows: int | None = None

    smooth = False
    _static = ("function", "rows")

    @property
    def measures(self) -> list[Measure]:
        return [Measure("statistic")]

    def for_rows(self, rows: int) -> Summary:
        return ArmStatistics(self.function, rows)

    def summarize(self, adjustment: Adjustment, arms: int) -> Array:
        data, _, _, weights = adjustment.rows.whole
        assert weights is not None
        # A row that the user left out may hold what would spoil a logarithm.
        real = data.weights > 0
        y, shares = jnp.where(real, data.y, data.y[real.argmax()]), by_arm(weights, data.d, arms)
        y, shares = y[: self.rows], shares[:, : self.rows]
        found = jax.vmap(lambda own: jnp.asarray(self.function(y, own / own.sum())))(shares)
        return with_effects(found.astype(y.dtype).reshape(1, arms))

    def sentences(self) -> Iterator[Sentence]:
        yield say("The effect is the difference between the arms' weighted statistics")
