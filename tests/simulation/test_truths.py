"""What each estimator is scored against: a given truth, a population's, or a plasmode's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import jaxps as ps

pytestmark = pytest.mark.filterwarnings("error::jaxps.errors.JaxpsWarning")
VARYING, ATT = ps.designs.Pohlmeier(gamma=1), ps.Estimator(estimand="att")
FOLLOWED = ps.Estimator(outcome=ps.Survival(times=[0.5, 1], horizon=1))


def difference(s):
    return jnp.average(s.y, weights=s.weights * s.d) - jnp.average(
        s.y, weights=s.weights * (1 - s.d)
    )


def binary(key, n, shift=1.0):
    keys = jax.random.split(key, 3)
    u = jax.random.normal(keys[0], (n,))
    score = jax.nn.sigmoid(u - 1)
    d = jax.random.bernoulli(keys[1], score)
    y0, y1 = (jax.random.logistic(keys[2], (n,)) < 1.5 * u - 1 + shift * arm for arm in (0, 1))
    x = jnp.column_stack([jnp.ones(n), u])
    return ps.Sample(x, d, jnp.where(d, y1, y0), potential=(y0, y1), true_score=score)


def timed(key, n):
    keys = jax.random.split(key, 3)
    d, time = jax.random.bernoulli(keys[0], 0.5, (n,)), jax.random.exponential(keys[1], (n,))
    end = 3 * jax.random.uniform(keys[2], (n,))
    arms = [(jnp.minimum(own, end), own < end) for own in (time, 2 * time)]
    y, event = (jnp.where(d, treated, control) for control, treated in zip(*arms, strict=True))
    return ps.Sample(jnp.ones((n, 1)), d, y, event=event, potential=arms)


def truths(study):
    rows = study.to_frame().query("rep == 0")
    return dict(
        zip(rows.term + rows["at"].map("@{:g}".format).replace("@nan", ""), rows.truth, strict=True)
    )


def test_a_population_gives_each_estimands_truth_within_its_stated_error():
    estimators = {name: ps.Estimator(estimand=name) for name in ("ate", "att", "ato")}
    table = ps.simulate(binary, estimators, 100, 2, grid={"shift": [0, 1]}).table(terms="all")
    u = np.linspace(-8, 8, 4001)
    p = special.expit(u - 1)
    tilts = {"ate": 1, "att": p, "ato": p * (1 - p)}
    assert len(table) == 30
    for row in table.itertuples():
        weights = tilts[row.estimator] * stats.norm.pdf(u)
        m0, m1 = (
            np.average(special.expit(1.5 * u - 1 + s), weights=weights) for s in (0, row.shift)
        )
        exact = {"effect": m1 - m0, "mean1": m1, "mean0": m0, "risk_ratio": m1 / m0}
        exact["odds_ratio"] = m1 / m0 * (1 - m0) / (1 - m1)
        error = np.sqrt(row.bias_se**2 - row.mean_se**2)
        assert error < 0.004 * exact[row.term] + 1e-9
        assert abs(row.mean - row.bias - exact[row.term]) < 4.5 * error + 1e-9


def test_a_population_gives_survivals_terms_and_a_ratio_can_be_seen_as_its_logarithm():
    study = ps.simulate(timed, {"e": FOLLOWED}, 400, 40, inference="analytic")
    exact = {"hazard_ratio": 0.5, "risk0@0.5": 1 - np.exp(-0.5), "risk1@1": 1 - np.exp(-0.5)}
    exact["rmst_difference@1"] = 2 * (1 - np.exp(-0.5)) - (1 - np.exp(-1))
    assert {name: truths(study)[name] for name in exact} == pytest.approx(exact, abs=0.002)
    row, rows = study.table(log=True).iloc[0], study.to_frame().query("term == 'hazard_ratio'")
    assert row.term == "log_hazard_ratio"
    assert row.bias == pytest.approx(np.log(rows.estimate / rows.truth).mean())
    assert row.mean_std_error == pytest.approx(row.width / 2 / stats.norm.ppf(0.975))
    assert row.power == study.table().power[0] == (rows.conf_high < 1).mean()


@pytest.mark.parametrize(
    "truth",
    [
        {"hazard_ratio": 0.5, "risk_difference": [0.1, 0.2]},
        {
            "e": {
                "hazard_ratio": lambda n: 20 / n,
                ("risk_difference", 0.5): 0.1,
                ("risk_difference", 1): 0.2,
            }
        },
        lambda term, at: {"hazard_ratio": 0.5, "risk_difference": at and at / 5}[term],
        lambda estimand: {"hazard_ratio": 0.5, "risk_difference": lambda at: at / 5},
    ],
)
def test_the_truth_may_be_given_by_term(truth):
    table = ps.simulate(timed, {"e": FOLLOWED}, 40, 4, truth=truth).table()
    assert table.term.tolist() == ["hazard_ratio", "risk_difference", "risk_difference"]
    np.testing.assert_allclose(table["mean"] - table.bias, [0.5, 0.1, 0.2])


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        (lambda a, b: 1, "takes 'b'"),
        (lambda effect: effect + 1, r"given \('ate'\)"),
        (lambda effect: effect, "must be a number, not 'ate'"),
        ([1, 2], "must be a number"),
        ({"efect": 1}, "Did you mean 'effect'"),
        ({"e": {"mean": 1}}, "'mean', which is no term"),
        ({"e": "at"}, "Did you mean 'at[a-z]'"),
    ],
)
def test_a_truth_that_cannot_be_used_is_refused(truth, words):
    with pytest.raises(ps.InputError, match=words):
        ps.simulate(VARYING, {"e": ps.Estimator()}, 40, 2, truth=truth)


def test_a_function_is_asked_for_its_truth_only_where_it_is_in_doubt():
    estimators = {"wrapped": lambda s: ATT(s), "named": lambda s: {"att": difference(s)}}
    att = VARYING.true_effect("att")
    assert ps.simulate(VARYING, estimators, 40, 2).truth == {"wrapped": att, "named": {"att": att}}
    assert ps.simulate(ps.designs.Pohlmeier(), {"f": difference}, 40, 2).truth[
        "f"
    ] == pytest.approx(1)
    for design in (VARYING, binary):
        with pytest.warns(ps.JaxpsWarning, match="'f' is scored against the ATE"):
            ps.simulate(design, {"f": difference}, 40, 2)
        found = ps.simulate(design, {"e": ATT, "f": difference}, 40, 2, truth={"f": "att"}).truth
        assert found["f"] == found["e"]


@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda y0, y1: (y1, y0), "reversed"), (lambda y0, y1: y1, r"must be \(y0, y1\)")],
)
def test_potential_outcomes_in_another_form_are_refused(change, words):
    def design(key, n):
        sample = binary(key, n)
        return sample._replace(potential=change(*sample.potential))

    with pytest.raises(ps.InputError, match=words):
        ps.simulate(design, {"e": ATT}, 100, 2)


def test_overlap_weights_ask_for_the_true_score():
    def design(key, n):
        return binary(key, n)._replace(true_score=None)

    with pytest.warns(ps.JaxpsWarning, match="true_score="):
        study = ps.simulate(design, {"e": ps.Estimator(estimand="ato")}, 100, 2)
    assert np.isnan(study.truth["e"])


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    found = pd.DataFrame({"age": rng.normal(50, 10, 500), "site": rng.choice(list("abc"), 500)})
    found["d"] = 1 * (rng.logistic(size=500) < (found.age - 55) / 12 + (found.site == "b"))
    found["y"] = found.age / 5 + found.d + rng.exponential(size=500)
    return found.assign(died=1 * (rng.logistic(size=500) < (found.age - 60) / 10 + found.d / 2))


def test_a_plasmode_has_the_fitted_models_and_the_stated_effect(frame, x64):
    design = ps.designs.Plasmode(frame, "d ~ age + site", "y ~ age", effect=3)
    sample = design(jax.random.key(0), 40_000)
    score = smf.logit("d ~ age + site", frame).fit(disp=0)
    columns = [design.score_terms.index(name) for name in score.params.index]
    np.testing.assert_allclose(
        sample.true_score, special.expit(sample.x[:, columns] @ score.params.to_numpy()), 1e-7
    )
    outcome = smf.ols("y ~ age + d", frame).fit()
    noise = sample.y - sample.z @ outcome.params.to_numpy()[:2] - 3 * sample.d
    assert stats.ks_2samp(noise, outcome.resid).statistic < 0.015
    assert abs(np.mean(sample.d - sample.true_score)) < 4 * 0.5 / 200


def test_a_binary_plasmode_meets_each_setting_of_a_grid(frame, tmp_path):
    design = ps.designs.Plasmode(frame, "d ~ age", "died ~ age", 0.1, control_mean=0.2)
    estimators = {
        "ra": ps.Estimator("ra", "att", outcome_link="logit"),
        "share": lambda s: s.d.mean(),
    }
    grid = {"odds_ratio": [1, 3], "treated_share": [0.3]}
    truth = {"share": lambda treated_share: treated_share}
    study = ps.simulate(design, estimators, 2000, 60, grid=grid, truth=truth, checkpoint=tmp_path)
    table = study.table(terms=["effect", "mean0"])
    assert (abs(table.bias) < 4 * table.bias_se).all()
    assert study.truth["ra"][0] == 0
    assert (design.true_effect(), design.true_effect(term="risk_ratio")) == pytest.approx(
        (0.1, 1.5)
    )
    fitted = smf.logit("died ~ age + d", frame).fit(disp=0)
    risks = [fitted.predict(frame.assign(d=arm)).mean() for arm in (0, 1)]
    kept = ps.designs.Plasmode(frame, "d ~ age", "died ~ age")
    assert kept.true_effect() == pytest.approx(risks[1] - risks[0])
    other = ps.designs.Plasmode(
        frame.assign(age=frame.age**2), "d ~ age", "died ~ age", 0.1, control_mean=0.2
    )
    with pytest.raises(ps.InputError, match="made with other settings"):
        ps.simulate(other, estimators, 2000, 60, grid=grid, truth=truth, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("outcome", "options", "words"),
    [
        ("died ~ age", {"effect": 0.9}, "give odds_ratio="),
        ("y ~ age", {"odds_ratio": 2}, "binary outcome"),
        ("y ~ age", {"treated_share": 20}, "between 0 and 1"),
        ("Surv(y, died)", {}, "continuous or binary"),
    ],
)
def test_a_plasmode_that_cannot_be_made_says_why(frame, outcome, options, words):
    with pytest.raises(ps.InputError, match=words):
        ps.designs.Plasmode(frame, "d ~ age + site", outcome, **options)


def test_a_functions_terms_get_the_truths_that_their_names_and_estimators_have():
    def terms(s):
        found = ps.Estimator()(s)
        ratio = found.mean1 / found.mean0
        return {
            "a": ATT(s),
            "log_risk_ratio": jnp.log(ratio),
            "rate_ratio": ratio,
            "mean0": found.mean0,
        }

    study = ps.simulate(
        binary, {"f": terms, "ate": ps.Estimator(), "att": ATT}, 200, 2, truth={"f": "ate"}
    )
    found = study.to_frame().query("rep == 0").set_index(["estimator", "term"]).truth
    assert found["f", "a"] == found["att", "effect"]
    assert found["f", "log_risk_ratio"] == pytest.approx(np.log(found["ate", "risk_ratio"]))
    assert found["f", "mean0"] == found["ate", "mean0"]
    assert np.isnan(found["f", "rate_ratio"])
    given = truths(ps.simulate(binary, {"f": terms}, 200, 2, truth=0.1))
    assert [term for term, truth in given.items() if truth == 0.1] == ["a"]


def test_a_wrapped_contrast_keeps_its_arms():
    def arms(key, n):
        d = jnp.arange(n) % 3
        return ps.Sample(jnp.ones((n, 1)), d, d + jax.random.normal(key, (n,)))

    own = ps.Estimator(arms=3)
    table = ps.simulate(arms, {"own": own, "f": lambda s: own(s)}, 30, 3, truth=[1, 2]).table()
    assert table.arm.tolist() == [1, 2, 1, 2]
    np.testing.assert_allclose(table.relative_mse, 1)


def test_a_design_that_ignores_its_size_is_told():
    with pytest.warns(ps.JaxpsWarning, match="same number of rows for every n"):
        ps.simulate(lambda key, n: binary(key, 200), {"att": ATT}, [100, 200], 2, truth=0)


def test_a_plasmode_tells_of_separation_and_gives_no_advice_that_it_cannot_take():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"a": rng.normal(size=99), "y": rng.normal(size=99), "d": np.arange(99) % 2}
    )
    rows["rare"], rows.loc[0, "a"] = (rows.index < 20) & (rows.d == 0), np.nan
    with pytest.warns(ps.JaxpsWarning) as told:
        ps.designs.Plasmode(rows, "d ~ a + rare", "y ~ a")
    dropped, separated = (str(one.message) for one in told)
    assert dropped.endswith("were dropped.")
    assert "separation: in 9 rows" in separated


@pytest.mark.parametrize(
    "name", ["Frolich", "KangSchafer", "KitagawaMuris", "LiLawson", "Pohlmeier"]
)
def test_a_built_in_truth_needs_no_compiling(name):
    design = getattr(ps.designs, name)()
    with jax.transfer_guard("disallow_explicit"):
        assert np.isfinite(design.true_effect("att"))


def test_a_jitted_truth_follows_the_setting_that_the_design_reads():
    setting = {}
    effect = jax.jit(lambda: setting["effect"] * jnp.ones(()))

    def design(key, n):
        d = 1.0 * (jnp.arange(n) % 2)
        return ps.Sample(jax.random.normal(key, (n, 1)), d, d * effect(), weights=jnp.ones(n))

    for setting["effect"] in (1.0, 3.0):
        table = ps.simulate(design, {"f": difference}, 10, 2, truth=lambda: effect()).table()
        np.testing.assert_allclose(table[["bias", "mean"]], [[0, setting["effect"]]], atol=1e-12)
