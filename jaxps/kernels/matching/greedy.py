"""Greedy matching without replacement: each seeker in turn takes the nearest free donor."""

import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.matching.lineup import Lineup, lottery, resolution
from jaxps.kernels.matching.loops import listed, longest
from jaxps.kernels.matching.mahalanobis import squared_distances
from jaxps.kernels.smoothing.sorted_rows import take


def match_greedily(rows: Lineup, k: Array, caliper: Array, *, on_line: bool) -> Array:
    """(n,) for each donor, the seeker that took it; -1 for all other rows.

    Everyone chooses once before anyone chooses again, up to k times.

    Args:
        on_line: the position is one number that rises with the linear predictor.
    """
    seekers, so_far = listed(rows.seeks)
    # Within a covariate's window, the nearest donor need not be the next on the line.
    size, choose = len(seekers), _on_line if on_line and not rows.windows else _in_space
    State = tuple[Array, Array, Array]

    def another(state: State) -> State:
        taker, rounds, _ = state
        chosen = choose(rows, rows.gives & (taker < 0), seekers, so_far[-1], caliper)
        return taker.at[chosen].set(seekers, mode="drop"), rounds + 1, (chosen < size).any()

    start = (jnp.full(size, -1, jnp.int32), jnp.int32(0), jnp.bool(True))
    return lax.while_loop(lambda state: (state[1] < k) & state[2], another, start)[0]


def _on_line(rows: Lineup, free: Array, seekers: Array, count: Array, caliper: Array) -> Array:
    """Each seeker's choice, or n for none, in constant time however fierce the competition.

    The seekers descend. So the free donors above the current one form a stack, with the nearest
    on top, and those below it are all the donors from some point on.
    """
    size, position = len(free), rows.position[0]
    donors, passed = listed(free)
    State = tuple[Array, Array, Array, Array]

    def turn(number: Array, state: State) -> State:
        above, below, beneath, chosen = state
        seeker = take(seekers, number)
        split = take(passed, seeker)
        # Donors just passed already lie on one another; the first goes on the old top.
        beneath = _put(beneath, jnp.where(split > below, below, size), above)
        above, below = jnp.where(split > below, split - 1, above), jnp.maximum(below, split)

        def offer(slot: Array) -> tuple[Array, Array]:
            donor = take(donors, slot)
            usable = (slot >= 0) & (slot < passed[-1]) & (number < count)
            usable &= rows.allows(seeker, donor, caliper)
            gap = jnp.abs(take(position, donor) - take(position, seeker))
            return donor, jnp.where(usable, gap, jnp.inf)

        (upper, gap_up), (lower, gap_down) = offer(above), offer(below)
        coin = jnp.where(lottery(seeker) & 1, 1, -1) * take(rows.slack, seeker)
        up = gap_up < gap_down + coin
        down = ~up & (gap_down < jnp.inf)
        choice = jnp.where(up, upper, jnp.where(down, lower, size))
        above = jnp.where(up, take(beneath, above), above)
        return above, below + down, beneath, _put(chosen, number, choice)

    stack = lax.iota(jnp.int32, size + 1) - 1
    start = (jnp.int32(-1), jnp.int32(0), stack, jnp.full(size, size, jnp.int32))
    return lax.fori_loop(jnp.int32(0), longest(count), turn, start)[-1]


def _in_space(rows: Lineup, free: Array, seekers: Array, count: Array, caliper: Array) -> Array:
    """Each seeker's choice, or n for none, from its distances to all rows."""
    size = len(free)
    everyone = lax.iota(jnp.int32, size)

    def turn(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        free, chosen = state
        seeker = take(seekers, number)
        squares = squared_distances(take(rows.position, seeker), rows.position)
        squares = jnp.where(free & rows.allows(seeker, everyone, caliper), squares, jnp.inf)
        least = squares.min()
        tied = (
            squares <= (jnp.sqrt(least) * (1 + resolution(least)) + take(rows.slack, seeker)) ** 2
        )
        winner = lax.argmax(jnp.where(tied, lottery(everyone) | 1, 0), 0, jnp.int32)
        choice = jnp.where((least < jnp.inf) & (number < count), winner, size)
        return free & (everyone != choice), _put(chosen, number, choice)

    start = (free, jnp.full(size, size, jnp.int32))
    return lax.fori_loop(jnp.int32(0), longest(count), turn, start)[-1]


def _put(values: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)
