"""Who is in which arm in each period, and with what weight (Robins, Hernán and Brumback, 2000).

Rows lie in (tiles, width) arrays. A tile is one period of some persons, and the next tile is their
next period, unless its `period` is 0 and so starts other persons. A full panel is (periods, n).
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array, lax

from jaxps.kernels.arrays import namespace, on_host
from jaxps.kernels.linalg import sum_at


class Adherence(NamedTuple):
    """Two masks of the rows, for arms 0 and 1 or, with a first axis of one, for both.

    Attributes:
        adheres: the treatments so far agree with the arm.
        modelled: the chance of this period's treatment enters the weight.
    """

    adheres: Array
    modelled: Array


def lagged(values: Array, period: Array, first: float = 0) -> Array:
    """Return each person's value of the period before. `period` is (tiles, 1)."""
    xp = namespace(values, period)
    return xp.where(period > 0, xp.roll(values, 1, -2), xp.asarray(first, values.dtype))


def running_product(factors: Array, period: Array) -> Array:
    """Multiply (..., tiles, width) factors over each person's periods so far."""
    xp = namespace(factors, period)
    if on_host(factors, period):
        products = factors.copy()
        for tile in period.nonzero()[0]:
            products[..., tile, :] *= products[..., tile - 1, :]
        return products

    def step(before: Array, tile: tuple[Array, Array]) -> tuple[Array, Array]:
        product = xp.where(tile[1] > 0, before * tile[0], tile[0])
        return product, product

    tiles = xp.moveaxis(factors, -2, 0)
    return xp.moveaxis(lax.scan(step, tiles[0], (tiles, period[:, 0]))[1], 0, -2)


def _per_protocol(d: Array, period: Array, grace: Array | int) -> Adherence:
    xp, waiting = namespace(d, period, grace), (period < grace) & ~lagged(d, period)
    modelled = xp.stack([xp.ones_like(d), ~waiting])
    alike = on_host(grace) and not grace
    adheres = running_product(xp.stack([~d, d | waiting]), period)
    return Adherence(adheres, modelled[:1] if alike else modelled)


def _intention_to_treat(d: Array, period: Array, grace: Array | int) -> Adherence:
    xp = namespace(d, period)
    adheres = running_product(xp.stack([~d, d]) | (period > 0), period)
    return Adherence(adheres, xp.broadcast_to(period == 0, (1, *d.shape)))


def _as_treated(d: Array, period: Array, grace: Array | int) -> Adherence:
    xp = namespace(d, period)
    return Adherence(xp.stack([~d, d]), xp.ones_like(d)[None])


class Contrast(NamedTuple):
    """An effect of a treatment that varies.

    Attributes:
        adherence: of (the mask of the treated rows, period, grace).
        has_curves: nobody joins an arm late, so that its risks are those of one population.
    """

    adherence: Callable[[Array, Array, Array | int], Adherence]
    has_curves: bool = True


EFFECTS = {
    "per_protocol": Contrast(_per_protocol),
    "intention_to_treat": Contrast(_intention_to_treat),
    "as_treated": Contrast(_as_treated, has_curves=False),
}


def cumulative_weights(
    at_risk: Array, modelled: Array, period: Array, of_treatment: Array, of_loss: Array
) -> Array:
    """Return the (2, tiles, width) weights, from each row's two inverse chances.

    Args:
        at_risk: the masks of the rows that adhere to each arm, and whose outcome is seen.
    """
    xp = namespace(at_risk, of_treatment, of_loss)
    needed = at_risk if len(modelled) > 1 else (at_risk[0] | at_risk[1])[None]
    factors = xp.where(needed, xp.where(modelled, of_treatment, 1) * of_loss, 1)
    return xp.where(at_risk, running_product(factors, period), 0)


class Histories(NamedTuple):
    """The periods of a sample whose n rows are persons, each once for every arm that it is in.

    Attributes:
        period: (tiles, 1), from 0.
        periods: 0, 1, ... up to the last.
        owner: (tiles, width) the sample's row whose count each takes.
        present, d, lost: (tiles, width) masks of the rows that are no padding, are treated, and
            end in a loss.
        fitted: that of the rows of the treatment's model.
        at_risk, modelled: as in `cumulative_weights`.
        first, last: (n,) where in the flattened weights each person starts, and leaves its arm.
    """

    period: Array
    periods: Array
    owner: Array
    present: Array
    d: Array
    lost: Array
    fitted: Array
    at_risk: Array
    modelled: Array
    first: Array
    last: Array

    def by_period(self, values: Array) -> Array:
        """Sum (..., tiles, width) values into (..., periods)."""
        return sum_at(values.sum(-1), self.period[:, 0], len(self.periods))
