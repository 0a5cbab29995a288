"""Advice on rare exposures, rare events and caps, followed to its result."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from tests.samples import MODEL, arrays, followed, frame, good_overlap

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")


def cohort(risk, n=4000):
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=n), rng.integers(2, size=n)
    days = np.ceil(rng.exponential(365 / (risk * 2**d)))
    return pd.DataFrame({"x": x, "d": d, "days": np.minimum(days, 365), "died": days <= 365})


def test_no_remedy_for_a_rare_exposure_drops_most_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=10_000)
    data = {
        "x": x,
        "d": rng.logistic(size=len(x)) < 1.3 * x - 4.6,
        "y": x + rng.normal(size=len(x)),
    }
    (poor,) = (
        one for one in ps.estimate(data, "d ~ x", "y").findings if one.code == "poor_overlap"
    )
    assert "Percentiles(2.5, 97.5)" in poor.message
    assert "on='treated'" in poor.message
    for remedy in poor.remedies:
        found = ps.estimate(data, "d ~ x", **{"outcome": "y"} | remedy)
        assert found.n_trimmed < len(x) / 2
        assert abs(found.effect) < 3 * found.std_error


@pytest.mark.parametrize(("risk", "rare"), [(0.01, True), (0.3, False)])
def test_an_e_value_knows_a_rare_event(risk, rare):
    result = ps.estimate(cohort(risk), "d ~ x", "Surv(days, died)", inference=None)
    assert result.e_value() == result.e_value(rare=rare) != result.e_value(rare=not rare)
    assert "whole follow-up" in " ".join(result.summary().split())


def test_a_cap_that_is_meant_as_a_quantile_is_told():
    assert "flattened_weights" in ps.weigh(frame(), MODEL, cap=0.99).warning_codes
    cap = np.quantile(ps.weigh(frame(), MODEL).weights, 0.99)
    assert not ps.weigh(frame(), MODEL, cap=cap).warnings


def test_the_crude_hazard_ratio_has_weights_of_one():
    assert_allclose(
        ps.estimate(followed(), "d ~ 1", "Surv(t, e)", stabilize=True, inference=None).weights, 1
    )


def test_a_restricted_mean_before_any_event_allows_for_some():
    data = cohort(0.3, 600).query("d == 0 or days > 30")
    result = ps.estimate(data, "d ~ 1", ps.Survival("days", "died", times=365, horizon=30))
    row, size = result.tidy().set_index("term").loc["rmst1"], data.d.sum()
    assert [row.conf_low, row.conf_high] == pytest.approx([30 * size / (size + 1.96**2), 30], 1e-3)
    assert "few_events" in result.warning_codes


@pytest.mark.parametrize("outcome", ["Surv(time, died)", ps.Quantiles("full", 0.5)])
def test_many_small_differences_in_a_subgroup_add_up(outcome):
    rng, n = np.random.default_rng(0), 12_000
    group, x = rng.integers(2, size=n), rng.normal(size=(n, 12))
    risk = x.sum(1) / 12**0.5
    time = rng.exponential(2 / np.exp(risk))
    data = (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(group=group, time=np.minimum(time, 1), died=time < 1, full=time)
    )
    model = "d ~ group + " + " + ".join(data.columns[:12])
    for slope, told in ((0.35, True), (0, False)):
        data["d"] = rng.logistic(size=n) < slope * group * risk
        result = ps.estimate(data, model, outcome, by="group", inference=None)
        assert ("imbalance" in result.warning_codes) is told
    assert "for group = 1" in result.subgroups[1].summary()


def test_a_statistic_gets_no_padding(x64):
    def standardised(y, weights):
        return weights @ y / jnp.std(y)

    plain = ps.estimate(frame(), MODEL, "y", inference=ps.Bootstrap(5))
    found = ps.estimate(frame(), MODEL, ps.Statistic("y", standardised), inference=ps.Bootstrap(5))
    estimator = ps.Estimator(outcome=ps.Statistic(function=standardised))
    on_arrays = ps.resample(estimator, arrays(n=300), jax.random.key(0), 5).value
    assert_allclose([found.draws, on_arrays], [plain.draws / frame().y.std(ddof=0)] * 2, 1e-5)
    alone = estimator(good_overlap(jax.random.fold_in(jax.random.key(0), 0), 101)).value
    assert_allclose(ps.simulate(good_overlap, {"e": estimator}, 101, 1).estimates["e"], alone, 1e-6)


@pytest.mark.parametrize("options", [{"method": "stratify"}, {"shrink": "fixed"}])
def test_weights_that_add_up_to_one_are_not_taken_for_one_row(options, x64):
    estimator, sample = ps.Estimator(**options), arrays()
    assert_allclose(
        estimator(sample._replace(weights=np.full(150, 1 / 150))).value, estimator(sample).value
    )


def test_a_comparison_is_a_mapping():
    found = ps.compare(frame(), MODEL, "y", ["ipw", "ipw1"], inference=None)
    assert dict(found) == found.results
    assert "wls" not in found
