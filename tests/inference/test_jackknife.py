import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxps as ps
from jaxps.inference import clusters
from jaxps.inference.draws import jackknife
from tests import brute
from tests.samples import MODEL, frame

DATA = frame().assign(g=np.sqrt(np.arange(300)).astype(int), w=1.0 + np.arange(300) % 3)


def means(rows):
    x, d, w = sm.add_constant(rows[["a", "b"]]).values, rows.d.values, rows.w.values
    treated, control = brute.weighting("ipw", "ate", brute.scores(x, d, w), d, rows.y.values, x, w)
    return np.array([treated - control, treated, control])


def test_few_clusters_get_the_errors_of_leaving_each_out_and_t_quantiles():
    data = DATA.assign(w=DATA.w * (DATA.g != 3))
    result = ps.estimate(data, MODEL, "y", weights="w", cluster="g")
    moves = np.array([means(data[data.g != g]) for g in set(data.g) - {3}]) - means(data)
    table = result.tidy()
    assert_allclose(table.std_error, np.sqrt(16 / 17 * (moves**2).sum(0)), rtol=1e-6)

    totals = (result.weights * np.stack([data.d, 1 - data.d])) @ np.eye(18)[data.g]
    shares = (totals / totals.sum(1, keepdims=True)).mean(0)
    student = stats.t(1 / (shares @ shares) - 1, result.effect, result.std_error)
    assert_allclose(result.confint(0.9), student.interval(0.9))
    assert table.p_value[0] == pytest.approx(2 * student.cdf(0))
    assert "cluster jackknife, t(" in result.summary()
    assert not any("clusters" in message for message in result.warnings)


def test_analytic_errors_keep_normal_quantiles_and_warn_of_few_clusters():
    with pytest.warns(ps.JaxpsWarning, match="only 18 clusters.*inference='auto'"):
        result = ps.estimate(DATA, MODEL, "y", cluster="g", inference="analytic")
    assert_allclose(result.confint(), stats.norm.interval(0.95, result.effect, result.std_error))


def test_the_degrees_of_freedom_of_separate_arms_are_welchs():
    cluster = np.repeat(np.arange(40), 3)
    sizes = clusters.effective_clusters(cluster, cluster < 4, np.ones(120))
    few, many = (stats.zscore(np.arange(count), ddof=1) for count in (4, 36))
    welch = stats.ttest_ind(few, many, equal_var=False)
    assert sizes.degrees_of_freedom((1, -1)) == pytest.approx(welch.df)
    assert sizes.degrees_of_freedom((0, 1)) == pytest.approx(3)


@given(st.integers(4, 1500), st.integers(0, 99))
def test_deletions_take_whole_clusters_and_the_heaviest_apart(count, seed):
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(count), 2))
    treated = cluster < min(count // 2, 20)
    group = jackknife.deletion_groups(cluster, 1.0 * treated, np.ones(2 * count))
    assert len(set(zip(cluster, group, strict=True))) == count
    assert set(group) == set(range(min(count, jackknife.MOST_DELETIONS)))
    assert len(set(group[treated])) == treated.sum() / 2


def test_the_jackknife_of_a_mean_is_its_usual_covariance():
    values = np.random.default_rng(0).normal(size=(12, 3))
    left_out = (values.sum(0) - values) / 11
    assert_allclose(jackknife.covariance(left_out, values.mean(0)), np.cov(values.T) / 12)
