"""The rows laid out in tiles, with the persons that each arm has."""

from typing import NamedTuple

import numpy as np

from jaxps.backends.padding import capacity, pad_rows
from jaxps.data.periods.order import Order
from jaxps.kernels.arrays import as_array
from jaxps.kernels.periods.histories import EFFECTS, Histories, lagged, running_product


class Members(NamedTuple):
    """Each person once for every arm that it is in, by person and then by arm.

    Attributes:
        periods: how many it is at risk for in that arm.
        exit: the time at which it last leaves the arm, and `event` whether by the event.
    """

    person: np.ndarray
    arm: np.ndarray
    periods: np.ndarray
    exit: np.ndarray
    event: np.ndarray


class Tiling(NamedTuple):
    """Each row's position among the flattened tiles, and each tile's (tiles, 1) period."""

    position: np.ndarray
    period: np.ndarray
    width: int

    @classmethod
    def of(cls, order: Order) -> "Tiling":
        """Put persons of like length side by side, in tiles so narrow that few cells are empty."""
        lengths, rows = order.lengths, len(order.rows)
        width = 1 << max(int(rows // max(16 * lengths.max(), 128)).bit_length() - 1, 3)
        longest = np.argsort(-lengths, kind="stable")
        rank, depths = np.argsort(longest), lengths[longest[::width]]
        starts = np.cumsum(depths) - depths
        period = np.zeros(capacity(int(depths.sum()) * width) // width, np.int32)
        period[: depths.sum()] = np.arange(depths.sum()) - np.repeat(starts, depths)
        first = starts[rank // width] * width + rank % width
        return cls(first[order.person] + order.period * width, period[:, None], width)

    def lay(self, values: np.ndarray) -> np.ndarray:
        """Return the rows' values as tiles, with zeros in the empty cells."""
        tiles = np.zeros((len(self.period), self.width), values.dtype)
        tiles.ravel()[self.position] = values
        return tiles


def histories_of(
    effect: str,
    grace: int,
    order: Order,
    tiling: Tiling,
    treated: np.ndarray,
    loss: np.ndarray,
    event: np.ndarray,
) -> tuple[Histories, Members]:
    period, position = as_array(tiling.period), tiling.position
    present, d, lost = (as_array(tiling.lay(a)) for a in (np.ones_like(loss), treated, loss))
    adheres, modelled = EFFECTS[effect].adherence(d, period, grace)
    fitted = present & modelled.any(0)
    if not (present & ~d & lagged(d, period)).any():
        # Nobody stops, so those who have started go on for sure.
        fitted &= lagged(running_product(~d, period), period, True)
    at_risk = adheres & present & ~lost
    in_arm = np.asarray(at_risk).reshape(2, -1)[:, position]
    start = position[order.rows[order.starts]]
    counts = np.stack([np.bincount(order.person, own) for own in in_arm])
    # One who is lost in the first period belongs to an arm all the same.
    person, arm = np.nonzero(((counts > 0) | adheres.reshape(2, -1)[:, start]).T)
    times = (in_arm * (order.period + 1))[:, order.rows]
    exit = np.maximum.reduceat(times, order.starts, 1)[arm, person]
    final = order.rows[order.starts[person] + np.maximum(exit - 1, 0)]
    members = Members(person, arm, counts[arm, person], exit, event[final] & (exit > 0))
    size = capacity(len(person))
    first, last = (pad_rows(arm * d.size + a, size) for a in (start[person], position[final]))
    owner = np.searchsorted(person, np.arange(len(start))).astype(np.int32)[order.person]
    periods, owner = as_array(np.arange(order.lengths.max())), as_array(tiling.lay(owner))
    masks = present, d, lost, fitted, at_risk, modelled & fitted
    return Histories(period, periods, owner, *masks, first, last), members
