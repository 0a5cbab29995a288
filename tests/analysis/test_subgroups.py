"""Several columns of subgroups, their own scores, and the test of heterogeneity."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxps as ps
from bench import subgroups
from tests import brute
from tests.samples import MODEL, followed

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")

ROWS = followed().assign(
    g=lambda f: f.index % 3, side=lambda f: 1 * (f.b > 0), site=lambda f: f.index // 10
)


def effects(counts):
    """Each level's Hájek estimate, with one score."""
    p = brute.scores(np.column_stack([np.ones(len(ROWS)), ROWS.a, ROWS.b]), ROWS.d, counts)
    w = counts / np.where(ROWS.d, p, 1 - p)
    means = [
        [np.average(ROWS.y, weights=w * (ROWS.g == g) * (ROWS.d == d)) for d in (0, 1)]
        for g in range(3)
    ]
    return np.diff(means).ravel()


def test_the_statistic_allows_for_the_shared_score_and_clusters():
    found = ps.estimate(ROWS, MODEL, "y", by="g", cluster="site", inference="analytic")
    steps = 1e-5 * (ROWS.site.to_numpy() == np.arange(30)[:, None])
    moves = np.diff([effects(1 + h) - effects(1 - h) for h in steps]) / 2e-5
    gaps = np.diff(effects(np.ones(len(ROWS))))
    statistic = gaps @ np.linalg.solve(moves.T @ moves, gaps)
    (row,) = found.heterogeneity().itertuples()
    assert (row.by, row.term, row.df) == ("g", "effect", 2)
    assert_allclose([row.statistic, row.p_value], [statistic, stats.chi2.sf(statistic, 2)], 1e-5)


@pytest.mark.parametrize("separate", [False, True])
def test_the_levels_share_their_draws(separate):
    options = {"cluster": "site", "inference": ps.Bootstrap(200), "separate_scores": separate}
    rows = ROWS.assign(y=ROWS.y + 5 * ROWS.d * np.sin(ROWS.site), half=ROWS.index % 2)
    found = ps.estimate(rows, MODEL, "y", by="half", estimand="ato", **options)
    low, high = found.subgroups.values()
    assert np.corrcoef(low.draws, high.draws)[0, 1] > 0.4
    expected = (high.effect - low.effect) ** 2 / np.var(high.draws - low.draws, ddof=1)
    assert found.heterogeneity().statistic[0] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["ipw", "aipw"])
def test_a_level_with_its_own_score_is_an_analysis_of_its_rows(method):
    asked = {"outcome": "y ~ a + side", "method": method}
    found = ps.estimate(ROWS, "d ~ a + side", by=["side", "g"], separate_scores=True, **asked)
    assert not [code for code in found.warning_codes if "separation" in code or "column" in code]
    for key in [("side", 1), ("g", 2)]:
        inside = ROWS[key[0]] == key[1]
        alone, level = ps.estimate(ROWS[inside], "d ~ a + side", **asked), found.subgroups[key]
        assert_allclose([level.effect, *level.confint()], [alone.effect, *alone.confint()], 1e-6)
        assert_allclose(level.scores[inside], alone.scores)
        assert np.isnan(level.scores[~inside]).all()
    table = found.tidy().query("term == 'effect'")
    assert list(zip(table.by, table.subgroup, strict=True)) == [("all", "all"), *found.subgroups]
    assert "side = 1" in json.loads(json.dumps(found.to_dict()))["subgroups"]


def test_a_level_without_an_effect_is_left_out_of_the_test():
    rows = ROWS.assign(g=ROWS.g.mask((ROWS.g == 2) & (ROWS.d == 1), 0))
    found = ps.estimate(rows, MODEL, "y", by="g", separate_scores=True)
    assert "no_subgroup_effect" in found.warning_codes
    assert found.heterogeneity().df.tolist() == [1]
    assert found.table("subgroups").iloc[-1, 3] == "NE"


def test_the_pooled_test_of_two_levels_is_rubins():
    copies = [ROWS.assign(y=ROWS.y + np.sin(k * ROWS.index)) for k in range(1, 5)]
    options = {"by": "side", "separate_scores": True, "inference": "analytic"}
    results = [ps.estimate(one, MODEL, "y", **options) for one in copies]
    gaps = np.array([r.subgroups[1].effect - r.subgroups[0].effect for r in results])
    within = np.mean([sum(s.std_error**2 for s in r.subgroups.values()) for r in results])
    between = 1.25 * gaps.var(ddof=1)
    statistic, df = gaps.mean() ** 2 / (within + between), 3 * (1 + within / between) ** 2
    (row,) = ps.pool(results).heterogeneity().itertuples()
    assert_allclose([row.statistic, row.p_value], [statistic, stats.f.sf(statistic, 1, df)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": ["g", "g"]}, "each once"),
        ({"by": ["g", 3]}, "name of a column"),
        ({"separate_scores": True}, "needs by="),
        ({"by": "g", "separate_scores": True, "score": "a"}, "only one"),
        ({}, "analysis with by="),
        ({"by": "g", "inference": None}, "standard errors"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ps.InputError, match=message):
        ps.estimate(ROWS, MODEL, "y", **options).heterogeneity()


@pytest.mark.coverage
@pytest.mark.parametrize("name", subgroups.ANALYSES)
def test_a_true_null_is_rejected_as_often_as_it_should_be(name):
    assert all(0.03 <= share <= 0.07 for share in subgroups.rejections(name, 1000))
