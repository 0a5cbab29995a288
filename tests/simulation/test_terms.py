"""A replication has the rows that `estimate` or `contrast` gives for its sample."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxps as ps
from jaxps.inference.intervals import Level

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning"),
]
NUMBERS, ROWS = ["estimate", "std_error", "conf_low", "conf_high"], 240
SLOW, LONG = pytest.mark.slow, pytest.mark.coverage
TIMED = ps.Survival("y", "event", times=[0.1, 1, 3.5], horizon=1.5)


def cohort(key, n, arms=2, shift=0.0, risk=None, causes=0, size=None, weighted=False):
    keys = jax.random.split(key, 5)
    x = jnp.column_stack([jnp.ones(n), jax.random.normal(keys[0], (n, 2))])
    d = jax.random.categorical(
        keys[1], jnp.outer(x @ jnp.array([shift, 0.5, -0.3]), jnp.arange(arms))
    )
    y = jax.random.exponential(keys[2], (n,)) * jnp.exp(0.4 * d - 0.3 * x[:, 1])
    sample = ps.Sample(x, d, y if risk is None else 1.0 * (y < risk), x)
    if causes:
        end = jax.random.uniform(keys[3], (n,), minval=1, maxval=9)
        sample = sample._replace(
            y=jnp.minimum(y, end), event=(y < end) * (1 + jnp.arange(n) % causes)
        )
    weights = 5 * jax.random.uniform(keys[4], (n,)) if weighted else None
    return sample._replace(weights=weights, cluster=size and 7 * (jnp.arange(n)[::-1] // size))


def frame_of(design, rep):
    sample = design(jax.random.fold_in(jax.random.key(0), rep), ROWS)
    columns = {k: v for k, v in sample._asdict().items() if v is not None and v.ndim == 1}
    return pd.DataFrame(jax.device_get(columns | {"a": sample.x[:, 1], "b": sample.x[:, 2]}))


def deviation(y, weights):
    return jnp.sqrt(weights @ (y - weights @ y) ** 2)


def case(name, design, *marks, inference="auto", **options):
    return pytest.param(partial(cohort, **design), options, inference, id=name, marks=marks)


@pytest.mark.parametrize(
    ("design", "options", "inference"),
    [
        case("small arm", {"shift": -1.5}, method="aipw"),
        case("few events", {"shift": -1.0, "risk": 0.2}),
        case("jackknife", {"size": 12, "risk": 0.5}, estimand="att"),
        case("survival", {"causes": 1}, outcome=TIMED, estimand="ato"),
        case("arms", {"arms": 3, "risk": 0.3}, arms=3, estimand="att", treated=2),
        case(
            "implied weights", {"shift": -1.5, "risk": 0.4}, LONG, method="ra", outcome_link="logit"
        ),
        case("many clusters", {"size": 1, "shift": 0.05}, LONG, method="wls"),
        case("balancing", {"shift": -1.0, "weighted": True}, LONG, fit="entropy"),
        case("weights", {"weighted": True}, LONG, fit="firth", shrink="fixed"),
        case("trimmed", {}, SLOW, trim=(0.3, 0.7)),
        case("clustered draws", {"size": 8}, LONG, method="stratify"),
        case("nearest", {"shift": -1.0}, SLOW, method="nearest"),
        case("pairs", {"shift": -1.0, "size": 4}, LONG, method="pairs"),
        case("matched survival", {"shift": -1.0, "causes": 1}, LONG, method="pairs", outcome=TIMED),
        case("kernel", {"shift": -1.0}, LONG, method=ps.Kernel(bandwidth=0.1)),
        case("averaging", {}, LONG, method="average"),
        case(
            "competing",
            {"causes": 2, "size": 10},
            LONG,
            outcome=ps.Survival("y", "event", 1, cause=2),
        ),
        case("arms' survival", {"arms": 3, "causes": 1}, LONG, arms=3, outcome=TIMED),
        case("quantiles", {}, LONG, outcome=ps.Quantiles("y")),
        case("statistic", {}, LONG, inference="analytic", outcome=ps.Statistic("y", deviation)),
    ],
)
def test_a_replication_is_the_analysis_of_its_sample(design, options, inference):
    estimator = ps.Estimator(**options)
    found = ps.simulate(design, {"e": estimator}, ROWS, 2, inference=inference).to_frame()
    options = {name: value for name, value in options.items() if name != "arms"}
    outcome = options.pop("outcome", "y ~ a + b" if estimator.method.has_outcome_model else "y")
    analyse = ps.estimate if estimator.arms == 2 else partial(ps.contrast, reference=0)
    for rep, rows in found.groupby("rep"):
        frame = frame_of(design, rep)
        options |= {name: name for name in ("cluster", "weights") if name in frame}
        tidy = analyse(frame, "d ~ a + b", outcome, inference=inference, **options).tidy()
        labels = [name for name in ("term", "at", "arm") if name in tidy]
        assert rows[labels].reset_index(drop=True).equals(tidy[labels])
        assert_allclose(rows[NUMBERS], tidy[NUMBERS], rtol=1e-5, atol=1e-7)


@given(df=st.floats(1, 1e9), level=st.sampled_from([0.5, 0.95, 0.9999]))
def test_the_traced_critical_value_is_students(df, level):
    found = Level.traced(level, True).critical_value(jnp.asarray(df))
    assert_allclose(found, stats.t.ppf((1 + level) / 2, df), rtol=1e-9)


def test_estimators_of_different_columns_and_outcomes_keep_their_own_results():
    design, key = partial(cohort, causes=1), jax.random.fold_in(jax.random.key(0), 1)
    estimators = {
        "right": ps.Estimator("aipw"),
        "hazard": ps.Estimator(outcome=ps.Survival()),
        "wrong": ps.Estimator("aipw", score_columns=[0, 1], outcome_columns=[0, 2]),
        "plain": ps.Estimator(),
        "own": lambda sample: jnp.stack([sample.y.mean(), sample.event.mean()]),
    }
    study, frame = ps.simulate(design, estimators, ROWS, 2, truth=1.0), frame_of(design, 1)
    expected = {
        "right": ps.estimate(frame, "d ~ a + b", "y ~ a + b", method="aipw", inference=None),
        "hazard": ps.estimate(frame, "d ~ a + b", "Surv(y, event)", inference=None),
        "wrong": ps.estimate(frame, "d ~ a", "y ~ b", method="aipw", inference=None),
        "plain": ps.estimate(frame, "d ~ a + b", "y", inference=None),
    }
    for name, result in expected.items():
        assert_allclose(study.estimates[name][1], result.effect, rtol=1e-9)
    assert_allclose(
        estimators["wrong"](design(key, ROWS)).value, expected["wrong"].effect, rtol=1e-9
    )
    rows = study.to_frame().query("rep == 1").set_index(["estimator", "term"])
    assert list(rows.loc["hazard"].index) == ["hazard_ratio"]
    assert_allclose(rows.estimate["own"], [frame.y.mean(), frame.event.mean()], rtol=1e-6)
    assert_array_equal(rows.truth["plain"], [1, np.nan, np.nan])


def test_each_term_fails_on_its_own():
    def design(key, n):
        sample = cohort(key, n, causes=1)
        return sample._replace(event=sample.event * (sample.d == 0))

    estimator = ps.Estimator(outcome=ps.Survival(times=[1, 50], horizon=1))
    rows = ps.simulate(design, {"e": estimator}, ROWS, 2, inference="auto").to_frame()
    late = (rows["at"] == 50) & rows.term.isin(["risk1", "risk_difference"])
    assert set(rows.status[rows.term == "hazard_ratio"]) == {ps.Status.NO_EVENTS}
    assert set(rows.status[late]) == {ps.Status.BEYOND_FOLLOW_UP}
    assert set(rows.status[rows.term == "risk_ratio"]) <= {8, 9}
    assert (rows.status[(rows["at"] == 1) & (rows.term != "risk_ratio")] == 0).all()
    assert_array_equal(rows[NUMBERS].isna().T, [rows.status != 0] * 4)


@pytest.mark.parametrize("traced", [False, True])
def test_draws_of_arrays_are_those_of_a_frame(traced):
    design = partial(cohort, arms=3, causes=1, size=3)
    sample, frame = design(jax.random.fold_in(jax.random.key(0), 0), ROWS), frame_of(design, 0)
    estimator, draw = ps.Estimator(arms=3, outcome=TIMED), partial(ps.resample, draws=8)
    draws = (jax.jit(draw) if traced else draw)(estimator, sample, jax.random.key(0))
    result = ps.contrast(
        frame, "d ~ a + b", TIMED, reference=0, cluster="cluster", inference=ps.Bootstrap(8)
    )
    assert_allclose(draws.value, result.draws, rtol=1e-6)
    assert draws.measures["risk"].value.shape == (8, 3, 2)
    if not traced:
        risks = result.tidy().query("term == 'risk_difference'").estimate
        assert_allclose(estimator(sample).measures["risk"].value.ravel(), risks, rtol=1e-9)


def test_a_study_in_which_every_replication_fails_says_why():
    with pytest.warns(ps.JaxpsWarning, match="Every replication of 'e' failed.*below `arms`"):
        ps.simulate(partial(cohort, arms=3), {"e": ps.Estimator()}, ROWS, 2)


@pytest.mark.parametrize("method", ["nearest", pytest.param("pairs", marks=SLOW)])
def test_sampling_weights_that_an_analysis_refuses_leave_no_number(method):
    design = partial(cohort, shift=-1.0, weighted=True)
    rows = ps.simulate(design, {"e": ps.Estimator(method)}, ROWS, 2, inference="auto").to_frame()
    assert set(rows.status) == {ps.Status.INVALID}
    assert rows[NUMBERS].isna().all(axis=None)


@pytest.mark.parametrize("inference", ["analytic", pytest.param(ps.Bootstrap(20), marks=SLOW)])
def test_an_arm_in_one_cluster_has_no_error(inference):
    def design(key, n):
        sample = cohort(key, n)
        return sample._replace(cluster=(1 - sample.d) * (1 + jnp.arange(n) % 9))

    study = ps.simulate(design, {"e": ps.Estimator()}, ROWS, 2, inference=inference)
    assert np.isfinite(study.estimates["e"]).all()
    assert np.isnan(study.std_errors["e"]).all()


def test_cluster_labels_that_float32_may_have_merged_are_invalid():
    with jax.enable_x64(False):
        sample, estimator = cohort(jax.random.key(0), ROWS), jax.jit(ps.Estimator().__call__)
        labels = np.arange(ROWS) // 5 + 20_240_000.0
        assert estimator(sample._replace(cluster=labels)).status == ps.Status.INVALID
        assert estimator(sample._replace(cluster=labels - 1e7)).status == ps.Status.CONVERGED


def test_a_truth_for_every_arm_is_refused_before_the_run():
    with pytest.raises(ps.InputError, match="must have 2 values"):
        ps.simulate(partial(cohort, arms=3), {"e": ps.Estimator(arms=3)}, ROWS, 2, truth=[0, 1, 2])


def test_a_sample_keeps_its_six_fields_and_carries_the_new_ones():
    sample = jax.jit(partial(cohort, n=6, causes=1, size=2))(jax.random.key(0))
    assert len(sample) == 6
    assert sample._replace(y=None).event is sample.event
    assert len(jax.tree.leaves(sample)) == 6
    assert len(jax.tree.leaves(ps.Sample(*sample))) == 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"arms": 3, "method": "pairs"}, "binary treatment only.*arms=3"),
        ({"arms": 3, "trim": "crump"}, "binary treatment only"),
        ({"arms": 3, "estimand": "att"}, "Say which with treated="),
        ({"outcome": "y"}, "must be a Survival"),
        ({"outcome": ps.Quantiles(), "method": "aipw"}, "means only"),
        ({"outcome": ps.Survival(cause="death")}, "must be a number"),
        ({"outcome": ps.Survival()}, "needs the Sample's event="),
        ({"outcome": ps.Statistic(function=lambda y, w: y.mean())}, "does not use its weights"),
        ({"score_columns": [True, False]}, "must list positions"),
        ({"score_columns": [0, 3]}, "only 3 columns in x"),
        ({"outcome_columns": [0]}, "no outcome model"),
    ],
)
def test_what_cannot_be_estimated_is_refused(options, words):
    with pytest.raises(ps.InputError, match=words):
        ps.Estimator(**options)(cohort(jax.random.key(0), ROWS))
