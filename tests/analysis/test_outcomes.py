"""Quantiles, the user's own statistic, and lists of outcomes."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxps as ps
from tests import brute
from tests.samples import MODEL, followed

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")

ROWS = followed().assign(g=lambda f: f.index % 12)
FEW = ps.Bootstrap(20)


def in_arms(result, function, column="t"):
    one, zero = (function(ROWS[column].to_numpy(), result.weights * (ROWS.d == a)) for a in (1, 0))
    return [one - zero, one, zero]


@pytest.mark.parametrize("options", [{}, {"estimand": "att"}, {"trim": (0.2, 0.8)}], ids=str)
def test_quantiles_are_those_of_the_weights(options):
    outcome = ps.Quantiles("t", [0.5, 0.1])
    result = ps.estimate(ROWS, MODEL, outcome, inference=None, **options)
    expected = [in_arms(result, lambda y, w, q=q: brute.quantile(y, w, q)) for q in (0.5, 0.1)]
    table = result.tidy()
    assert_allclose(table.estimate, np.ravel(expected))
    assert list(table.term[:3]) == ["quantile_difference", "quantile1", "quantile0"]
    assert [result.effect, result.mean1, result.mean0] == list(table.estimate[:3])


def test_quantiles_get_percentiles_of_draws_and_a_p_value_to_match():
    result = ps.estimate(ROWS, MODEL, ps.Quantiles("t", 0.5))
    assert_allclose(result.confint(), np.quantile(result.draws, [0.025, 0.975]))
    p_value = result.tidy().p_value[0]
    assert (
        np.prod(result.confint(1 - p_value - 0.006))
        > 0
        >= np.prod(result.confint(1 - p_value + 0.006))
    )
    tied = ps.Quantiles("round(t / 10)", 0.5)
    assert ps.estimate(ROWS, MODEL, tied).warning_codes == []
    assert ps.estimate(ROWS, MODEL, tied, inference=FEW).warning_codes == ["tied_quantile"]


def geometric_mean(y, weights):
    return jnp.exp(weights @ jnp.log(y))


def test_a_statistic_has_the_draws_and_the_errors_of_what_it_computes():
    for inference in (FEW, "analytic"):
        own = ps.estimate(ROWS, MODEL, ps.Statistic("t", geometric_mean), inference=inference)
        logs = ps.estimate(ROWS, MODEL, "log(t)", inference=inference).tidy()
        assert_allclose(own.tidy().estimate[1:], np.exp(logs.estimate[1:]))
        if inference == "analytic":
            assert_allclose((own.tidy().std_error / own.tidy().estimate)[1:], logs.std_error[1:])
        else:
            assert_allclose(np.log(own._record.draws.values[:, 1]).std(ddof=1), logs.std_error[1])
    assert "geometric_mean of t" in own.summary()


def test_an_edited_statistic_is_not_stale():
    power = [1]
    outcome = ps.Statistic("t", lambda y, w: w @ y ** power[0])
    for power[0] in (1, 2):
        result = ps.estimate(ROWS, MODEL, outcome, inference=None)
        assert_allclose(result.effect, in_arms(result, lambda y, w: w @ y ** power[0] / w.sum())[0])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, w: np.average(y, weights=w), "jax.numpy"),
        (lambda y: y.mean(), "takes .y, weights."),
        (lambda y, w: y * w, "one number"),
        (lambda y, w: jnp.median(y), "does not use its weights"),
        (lambda y, w: w @ jnp.log(y - 1), "not finite"),
        (lambda y, w: jnp.where(w > 0, y, 0).max(), "no derivative"),
    ],
)
def test_a_bad_statistic_is_named(function, message):
    with pytest.raises(ps.JaxpsError, match=message):
        ps.estimate(ROWS, MODEL, ps.Statistic("t", function), inference="analytic")


@pytest.mark.parametrize(
    ("outcomes", "options"),
    [
        (["y", "t", "e"], {"by": "cause"}),
        (["y", "t", "e"], {"inference": FEW}),
        (["y ~ a + b", "t ~ a + b", "e ~ a"], {"method": "aipw"}),
        (["y ~ a + b", "t ~ a + b"], {"method": "aipw", "inference": FEW}),
        pytest.param(["y", "t"], {"cluster": "g"}, marks=pytest.mark.slow),
        pytest.param(["y", "t"], {"method": "pairs"}, marks=pytest.mark.slow),
        pytest.param(["y", "t"], {"method": "nearest"}, marks=pytest.mark.slow),
        pytest.param(["y", "Surv(t, e)"], {"inference": FEW}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_listed_outcome_has_its_own_result(outcomes, options):
    found = ps.estimate(ROWS, MODEL, outcomes, **options)
    table = found.tidy()
    for outcome, (name, result) in zip(outcomes, found.items(), strict=True):
        alone = ps.estimate(ROWS, MODEL, outcome, **options)
        expected = alone.tidy()[["estimate", "conf_low", "conf_high"]]
        assert_allclose(result.tidy()[expected.columns], expected, rtol=1e-6)
        if "by" not in options:
            assert_allclose(table.loc[table.outcome == name, expected.columns], expected, rtol=1e-6)
        if alone.draws is not None:
            assert_allclose(found.draws[name], alone.draws, rtol=1e-6)


@pytest.mark.parametrize("model", ["", " ~ a + b"])
def test_simultaneous_intervals_follow_the_correlation(model):
    options = {"method": "aipw" if model else "ipw", "inference": "analytic"}
    rows = ROWS.assign(u=ROWS.y + ROWS.t / 8, v=2 * ROWS.y + ROWS.t / 8)
    y, u, v = (ps.estimate(rows, MODEL, name + model, **options).std_error for name in "yuv")
    correlation = (v**2 - y**2 - u**2) / (2 * y * u)
    table = ps.estimate(rows, MODEL, ["y" + model, "u" + model], **options).tidy(simultaneous=True)
    z = (table.conf_high[0] - table.estimate[0]) / y
    law = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    assert law.cdf([z, z], lower_limit=[-z, -z]) == pytest.approx(0.95, abs=5e-4)


def test_a_row_that_lacks_one_outcome_is_dropped_for_all(tmp_path):
    rows = ROWS.assign(y=ROWS.y.mask(ROWS.index < 5), t=ROWS.t.mask(ROWS.index > 296))
    found = ps.estimate(rows, MODEL, ["y", "t", "e"])
    assert found.n == 292
    assert "for every outcome" in found.warnings[0]
    assert found["e"].effect == pytest.approx(ps.estimate(rows.dropna(), MODEL, "e").effect)
    assert "simultaneous" in found.summary()
    assert found.to_dict()["outcomes"] == ["y", "t", "e"]
    assert [label.get_text() for label in found.plot().get_yticklabels()] == ["y", "t", "e"]


def test_lists_serve_several_arms():
    rows = ROWS.assign(arm=np.where(ROWS.d, 1 + ROWS.index % 2, 0))
    found = ps.contrast(rows, "arm ~ a + b", ["y", "t"], reference=0, inference=None)
    alone = ps.contrast(rows, "arm ~ a + b", "t", reference=0, inference=None)
    assert_allclose(found.tidy().query("outcome == 't'").estimate, alone.tidy().estimate)
    assert found["t"][2].effect == pytest.approx(alone[2].effect)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([], "empty"),
        (["y", "y"], "more than once"),
        (["y", "a"], "own covariates"),
        (["y", 1], "1"),
    ],
)
def test_a_bad_list_is_named(outcomes, message):
    with pytest.raises(ps.InputError, match=message):
        ps.estimate(ROWS, MODEL, outcomes)


@pytest.mark.parametrize(
    "inference", ["analytic", pytest.param(FEW, marks=pytest.mark.slow)], ids=str
)
def test_each_listed_outcome_is_weighted_for_its_own_gaps(inference):
    rows = ROWS.assign(y=ROWS.y.mask(ROWS.index % 7 == 0), t=ROWS.t.mask(ROWS.index % 5 == 0))
    options = {"missing_outcome": "weight", "inference": inference}
    found = ps.estimate(rows, MODEL, ["e", "y", "t"], **options)
    for name, result in found.items():
        alone = ps.estimate(rows, MODEL, name, **options)
        assert_allclose([result.effect, result.std_error], [alone.effect, alone.std_error], 1e-6)
    assert found.to_dict()["n_missing_outcomes"] == {"e": 0, "y": 43, "t": 60}


def test_listed_outcomes_share_the_learned_score():
    fits = []

    class Counted(LogisticRegression):
        def fit(self, x, d):
            fits.append(len(d))
            return super().fit(x, d)

    options = {"method": "aipw", "learners": ps.CrossFit(Counted(), LinearRegression(), 2)}
    found = ps.estimate(ROWS, MODEL, ["y", "t"], inference=None, **options)
    assert len(fits) == 2
    assert found["t"].effect == ps.estimate(ROWS, MODEL, "t", inference=None, **options).effect


def test_a_quantile_with_next_to_no_rows_beyond_it_is_doubted():
    found = ps.estimate(
        ROWS, MODEL, [ps.Quantiles("t", 0.75), ps.Quantiles("t", 0.99)], inference=FEW
    )
    assert {name: one.warning_codes for name, one in found.items()} == {
        "quantiles of t": [],
        "quantiles of t #2": ["extreme_quantile"],
    }


def test_one_outcomes_failure_does_not_end_a_list():
    rows = ROWS.assign(never=0, half=ROWS.index % 2, e=ROWS.e * (ROWS.t < 9))
    broken = ps.Statistic("y", lambda y, w: jnp.log(-(w @ y**2)))
    listed = ["y", broken, ps.Survival("t", "never"), ps.Survival("t", "e", [5, 40])]
    found = ps.estimate(rows, MODEL, listed, by="half", inference="analytic")
    alone = ps.estimate(rows, MODEL, "y", by="half", inference="analytic")
    assert list(found) == ["y", "Surv(t, never)", "Surv(t, e)"]
    assert_allclose(found["y"].tidy().std_error, alone.tidy().std_error)
    assert np.isnan(found["Surv(t, never)"].effect)
    assert set(found["Surv(t, e)"].tidy()["at"].dropna()) == {5}
    assert {"no_effect", "no_ratio", "beyond_follow_up"} <= set(found.warning_codes)
    assert "statistic of y" in found.summary()
    with pytest.raises(ps.EstimationError, match="not finite"):
        ps.estimate(rows, MODEL, [broken], inference=None)


def test_an_outcome_that_one_arm_lacks_is_left_out_of_a_list():
    rows, options = ROWS.assign(lost=ROWS.y.where(ROWS.d == 1)), {"missing_outcome": "weight"}
    found = ps.estimate(rows, MODEL, ["lost", "y"], **options)
    assert (list(found), found.warning_codes[-1]) == (["y"], "no_effect")
    assert_allclose(found["y"].std_error, ps.estimate(rows, MODEL, "y").std_error)
