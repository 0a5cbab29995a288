import itertools
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxps.kernels.matching.greedy import match_greedily
from jaxps.kernels.matching.lineup import Lineup, line_up, window
from jaxps.kernels.matching.optimal import match_optimally

pytestmark = pytest.mark.usefixtures("x64")
greedy = jax.jit(match_greedily, static_argnames="on_line")
optimal = jax.jit(match_optimally, static_argnames="on_line")
SEEDS, CALIPERS = st.integers(0, 10**6), st.sampled_from([0.1, 0.6, np.inf])


def lineup(seed, n, on_line, share=0.4):
    rng = np.random.default_rng(seed)
    group, seeks = np.sort(rng.integers(1 + seed % 3, size=n)), rng.random(n) < share
    linear, present = rng.normal(size=n) + seeks, np.arange(n) < n - seed % 2
    order = np.lexsort((-linear, group))
    linear, seeks = linear[order], seeks[order]
    position = np.exp(linear)[None] if on_line else rng.normal(size=(2, n))
    return Lineup(group, linear, position, np.zeros(n), present & seeks, present & ~seeks)


def distances(rows, caliper):
    gaps = np.linalg.norm(rows.position[:, :, None] - rows.position[:, None], axis=0)
    near = np.abs(rows.linear[:, None] - rows.linear) <= caliper
    allowed = near & (rows.group[:, None] == rows.group) & rows.seeks[:, None] & rows.gives
    return np.where(allowed, gaps, np.inf)


@pytest.mark.parametrize("on_line", [True, False])
@given(seed=SEEDS, k=st.integers(1, 3), caliper=CALIPERS, share=st.sampled_from([0, 0.2, 0.5, 0.9]))
def test_greedy_takes_the_nearest_free_donor_in_rounds(on_line, seed, k, caliper, share):
    rows = lineup(seed, 60, on_line, share)
    table, expected = distances(rows, caliper), np.full(60, -1)
    for seeker in np.tile(np.flatnonzero(rows.seeks), k):
        if np.isfinite(table[seeker].min()):
            donor = table[seeker].argmin()
            expected[donor], table[:, donor] = seeker, np.inf
    assert_array_equal(greedy(rows, k, caliper, on_line=on_line), expected)


@pytest.mark.parametrize("on_line", [True, False])
@given(seed=SEEDS, k=st.integers(1, 2), caliper=CALIPERS, width=st.sampled_from([0, 3, 40]))
def test_greedy_passes_over_any_number_of_donors_outside_a_window(on_line, seed, k, caliper, width):
    rows, ages = lineup(seed, 1200, on_line), np.random.default_rng(seed).integers(400, size=1200)
    table, expected = distances(rows, caliper), np.full(1200, -1)
    table[np.abs(ages[:, None] - ages) > width] = np.inf
    for seeker in np.tile(np.flatnonzero(rows.seeks), k):
        if np.isfinite(table[seeker].min()):
            donor = table[seeker].argmin()
            expected[donor], table[:, donor] = seeker, np.inf
    rows = rows._replace(windows=(window(1.0 * ages, width),))
    assert_array_equal(greedy(rows, k, caliper, on_line=on_line), expected)


@pytest.mark.parametrize("on_line", [True, False])
def test_a_batch_with_unequal_arms_is_matched_like_its_members(on_line):
    batch = [lineup(seed, 60, on_line, share) for seed, share in enumerate([0.1, 0.7, 0.3])]
    stacked = jax.tree.map(lambda *fields: np.stack(fields), *batch)
    together = jax.jit(jax.vmap(partial(match_greedily, k=2, caliper=0.6, on_line=on_line)))(
        stacked
    )
    assert_array_equal(together, [greedy(rows, 2, 0.6, on_line=on_line) for rows in batch])


@pytest.mark.parametrize("on_line", [True, False])
@given(seed=SEEDS, k=st.integers(1, 2), caliper=CALIPERS)
def test_optimal_is_the_best_of_all_matchings(on_line, seed, k, caliper):
    rows = lineup(seed, 9, on_line)
    table = distances(rows, caliper)

    def merit(taker):
        taker = np.array(taker)
        uses = np.bincount(taker[taker >= 0], minlength=9)
        total = table[taker[taker >= 0], taker >= 0].sum()
        return uses.max() <= k, (uses > 0).sum(), uses.sum(), -total

    options = [[-1, *np.flatnonzero(np.isfinite(column))] for column in table.T]
    best = max(map(merit, itertools.product(*options)))
    assert_allclose(merit(optimal(rows, k, caliper, on_line=on_line)), best, rtol=1e-8)


@pytest.mark.parametrize("binary", [False, True])
def test_every_twin_is_as_likely_to_come_first_whatever_its_outcome(binary):
    """The design is fixed, so a lot that went by the outcome's rank alone would never vary."""
    zeros, seeks = np.zeros(40), np.arange(40) >= 10
    rows = Lineup(np.zeros(40, int), 1.0 * seeks, zeros[None], zeros, seeks, ~seeks)
    y = np.random.default_rng(0).normal(size=(4000, 40))
    y[:, :10] = np.arange(10) >= 7 if binary else np.arange(10)
    first = jax.jit(jax.vmap(lambda y: line_up(rows, [], y, [])[30]))(y)
    assert stats.chisquare(np.bincount(first, minlength=10)).pvalue > 0.001
