"""Greedy matching without replacement: each seeker in turn takes the nearest free donor."""

import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.matching.lineup import Lineup, lottery, resolution
from jaxps.kernels.matching.loops import listed, longest
from jaxps.kernels.matching.mahalanobis import squared_distances
from jaxps.kernels.smoothing.sorted_rows import take

# A search along the line looks at this many donors at a time.
_STRIDE = 256


def match_greedily(rows: Lineup, k: Array, caliper: Array, *, on_line: bool) -> Array:
    """(n,) for each donor, the seeker that took it; -1 for all other rows.

    Everyone chooses once before anyone chooses again, up to k times.

    Args:
        on_line: the position is one number that rises with the linear predictor.
    """
    seekers, so_far = listed(rows.seeks)
    size, choose = len(seekers), _in_space
    if on_line:
        choose = _along_line if rows.windows else _on_line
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
        up = _goes_up(rows, seeker, gap_up, gap_down)
        down = ~up & (gap_down < jnp.inf)
        choice = jnp.where(up, upper, jnp.where(down, lower, size))
        above = jnp.where(up, take(beneath, above), above)
        return above, below + down, beneath, _put(chosen, number, choice)

    stack = lax.iota(jnp.int32, size + 1) - 1
    start = (jnp.int32(-1), jnp.int32(0), stack, jnp.full(size, size, jnp.int32))
    return lax.fori_loop(jnp.int32(0), longest(count), turn, start)[-1]


def _goes_up(rows: Lineup, seeker: Array, gap_up: Array, gap_down: Array) -> Array:
    """Whether the donor above is the nearer, or as near and chosen by lot."""
    return gap_up < gap_down + jnp.where(lottery(seeker) & 1, 1, -1) * take(rows.slack, seeker)


def _along_line(rows: Lineup, free: Array, seekers: Array, count: Array, caliper: Array) -> Array:
    """Each seeker's choice, or n for none, where a covariate's window may rule the next donor out.

    The seeker looks up and down the line for the first free donor within its windows.
    """
    size, position = len(free), rows.position[0]
    donors, passed = listed(free)
    values, least, most = jnp.stack(rows.windows, 1)
    steps, unbounded = lax.iota(jnp.int32, _STRIDE), rows._replace(windows=())

    def turn(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        offered, chosen = state
        seeker = take(seekers, number)
        low, high = take(least, seeker)[:, None], take(most, seeker)[:, None]

        def gap_to(slot: Array) -> Array:
            donor = take(donors, slot)
            usable = (slot >= 0) & (slot < passed[-1]) & (number < count)
            usable &= unbounded.allows(seeker, donor, caliper)
            gap = jnp.abs(take(position, donor) - take(position, seeker))
            return jnp.where(usable, gap, jnp.inf)

        def nearest(slot: Array, down: bool, limit: Array | float) -> tuple[Array, Array]:
            def look(search: tuple[Array, Array]) -> tuple[Array, Array]:
                slot = search[0]
                first = slot + (_STRIDE if down else 1)
                block = lax.dynamic_slice_in_dim(offered, first, _STRIDE, 1)
                fits = ((low <= block) & (block <= high)).all(0)
                skip = jnp.where(fits, steps if down else _STRIDE - 1 - steps, _STRIDE).min()
                slot = slot + skip if down else slot - skip
                return slot, (skip == _STRIDE) & (gap_to(slot) < limit)

            slot = lax.while_loop(lambda search: search[1], look, (slot, jnp.bool(True)))[0]
            gap = gap_to(slot)
            return slot, jnp.where(gap < limit, gap, jnp.inf)

        split = take(passed, seeker)
        upper, gap_up = nearest(split - 1, False, jnp.inf)
        as_near = jnp.nextafter(gap_up + take(rows.slack, seeker), jnp.inf)
        lower, gap_down = nearest(split, True, as_near)
        up = _goes_up(rows, seeker, gap_up, gap_down)
        slot = jnp.where(up, upper, jnp.where(gap_down < jnp.inf, lower, -1))
        choice = jnp.where(slot >= 0, take(donors, slot), size)
        return offered.at[:, slot + _STRIDE].set(jnp.nan), _put(chosen, number, choice)

    # The donors' values side by side, with NaN for one that is taken, and a margin at both ends.
    offered = jnp.where(lax.iota(jnp.int32, size) < passed[-1], take(values, donors), jnp.nan)
    offered = jnp.pad(offered, ((0, 0), (_STRIDE, _STRIDE)), constant_values=jnp.nan)
    start = (offered, jnp.full(size, size, jnp.int32))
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
        reach = jnp.sqrt(least) * (1 + resolution(least)) + take(rows.slack, seeker)
        tied = squares <= reach**2
        winner = lax.argmax(jnp.where(tied, lottery(everyone) | 1, 0), 0, jnp.int32)
        choice = jnp.where((least < jnp.inf) & (number < count), winner, size)
        return free & (everyone != choice), _put(chosen, number, choice)

    start = (free, jnp.full(size, size, jnp.int32))
    return lax.fori_loop(jnp.int32(0), longest(count), turn, start)[-1]


def _put(values: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)
