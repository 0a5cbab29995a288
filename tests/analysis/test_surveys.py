"""Strata, domains and replicate weights."""

import contextlib
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxps as ps
from bench import surveys
from jaxps.cli import main
from tests import brute
from tests.samples import MODEL, followed

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")

ROWS = followed().assign(
    h=lambda f: f.index % 5,
    psu=lambda f: f.index // 5 % (2 + f.h % 3),
    w=lambda f: 100 + 40 * (f.index % 7),
)
ROWS["inside"] = (ROWS.a > -1) & ~((ROWS.h == 1) & (ROWS.psu == 2))
DESIGN = {"weights": "w", "cluster": "psu", "strata": "h"}
UNITS = ROWS.groupby(["h", "psu"]).ngroup().to_numpy()
STRATA = ROWS.h.groupby(UNITS).first().to_numpy()
SIZES = np.bincount(STRATA)[STRATA]
for unit, (h, m) in enumerate(zip(STRATA, SIZES, strict=True)):
    ROWS[f"jk{unit}"] = ROWS.w * np.where(ROWS.h == h, (unit != UNITS) * m / (m - 1), 1)
JACKKNIFE = ps.Replicates("jk*", scale=(SIZES - 1) / SIZES)
X = np.column_stack([np.ones(len(ROWS)), ROWS.a, ROWS.b])
SAMPLE = ps.Sample(X, ROWS.d.values, ROWS.y.values, weights=ROWS.w.values * ROWS.inside.values)
SAMPLE = SAMPLE._replace(cluster=ROWS.psu.values, strata=ROWS.h.values)


def effect(w):
    w = np.asarray(w * ROWS.inside, float)
    p = brute.scores(X, ROWS.d, w / 200)
    return np.average(ROWS.y, weights=w * ROWS.d / p) - np.average(
        ROWS.y, weights=w * (1 - ROWS.d) / (1 - p)
    )


def linearised_error():
    steps = 1e-5 * (np.arange(len(STRATA))[:, None] == UNITS)
    z = pd.Series([effect(ROWS.w * (1 + h)) - effect(ROWS.w * (1 - h)) for h in steps]) / 2e-5
    return np.sqrt((SIZES / (SIZES - 1) * (z - z.groupby(STRATA).transform("mean")) ** 2).sum())


def freedom(low, high, error):
    return next(
        df for df in range(1, 400) if np.isclose(2 * stats.t.ppf(0.975, df) * error, high - low)
    )


def test_errors_are_linearised_with_the_cluster_that_a_domain_empties():
    found = ps.estimate(ROWS, MODEL, "y", subset="inside", inference="analytic", **DESIGN)
    assert_allclose([found.effect, found.std_error], [effect(ROWS.w), linearised_error()], 1e-6)
    assert freedom(*found.confint(), found.std_error) == len(STRATA) - 1 - 5
    assert np.isnan(found.weights).tolist() == (~ROWS.inside).tolist()
    assert found.to_dict()["design"] == {"strata": 5, "clusters": 14, "empty_clusters": 1, "df": 8}
    gaps = ROWS.assign(y=ROWS.y.where(ROWS.inside))
    assert_allclose(
        ps.estimate(gaps, MODEL, "y", inference="analytic", **DESIGN).confint(), found.confint()
    )


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_order_of_rows_and_the_labels_do_not_matter(seed):
    moved = ROWS.sample(frac=1, random_state=seed)
    moved = moved.assign(
        psu=[f"{7 * h - p}" for h, p in zip(moved.h, moved.psu, strict=True)], h=-moved.h
    )
    first, second = (ps.estimate(f, MODEL, "y", subset="inside", **DESIGN) for f in (ROWS, moved))
    assert_allclose(first.confint(), second.confint())


def test_rows_alone_in_strata_give_the_textbook_error():
    found = ps.estimate(ROWS, "d ~ 1", "y", strata="d", subset="b > 0", inference="analytic")
    parts = [
        (own.y - own.y[own.b > 0].mean()) * (own.b > 0) / (own.b > 0).sum()
        for _, own in ROWS.groupby("d")
    ]
    assert found.std_error == pytest.approx(np.sqrt(sum(len(z) * z.var() for z in parts)))


@pytest.mark.slow
def test_arrays_and_own_functions_have_the_same_errors_and_draws(x64):
    def own(s):
        p = jax.nn.sigmoid(s.x @ ps.kernels.fit_logit(s.x, s.d, s.weights).coef)
        treated, controls = s.weights * s.d / p, s.weights * (1 - s.d) / (1 - p)
        return jnp.average(s.y, weights=treated) - jnp.average(s.y, weights=controls)

    draws = ps.Bootstrap(400)
    expected = ps.estimate(
        ROWS.assign(w=ROWS.w * ROWS.inside), MODEL, "y", inference=draws, **DESIGN
    )
    for estimator in (ps.Estimator(), own):
        found = ps.infer(estimator, SAMPLE, "analytic")
        assert float(found.std_error) == pytest.approx(linearised_error(), 1e-5)
        assert freedom(found.conf_low, found.conf_high, found.std_error) == 8
        assert_allclose(ps.infer(estimator, SAMPLE, draws).draws, expected.draws, atol=1e-4)
    traced = jax.jit(lambda s: ps.infer(ps.Estimator(), s, draws))(SAMPLE)
    assert_allclose([traced.conf_low, traced.conf_high], expected.confint(), atol=1e-4)
    study = ps.simulate(
        lambda key, n: SAMPLE._replace(y=SAMPLE.y + 0 * jax.random.normal(key)),
        {"ipw": ps.Estimator()},
        n=300,
        reps=2,
        inference="analytic",
    )
    row = study.to_frame().iloc[0]
    assert_allclose([row.conf_low, row.conf_high], [found.conf_low, found.conf_high], 1e-5)


def test_a_draw_takes_one_cluster_fewer_than_each_stratum_has(x64):
    totals = ps.resample(
        lambda s: jnp.zeros(14).at[UNITS].add(s.weights),
        SAMPLE._replace(weights=None),
        jax.random.key(0),
        500,
    )
    picks = totals / np.bincount(UNITS) * (SIZES - 1) / SIZES
    assert_allclose(picks, picks.round(), atol=1e-9)
    assert_allclose(
        picks @ (STRATA[:, None] == np.arange(5)), np.tile(np.bincount(STRATA) - 1, (500, 1))
    )
    assert_allclose(picks.mean(0), (SIZES - 1) / SIZES, atol=0.15)


def test_the_draws_of_a_domain_count_its_empty_cluster():
    options = DESIGN | {"inference": ps.Bootstrap(50)}
    domain = ps.estimate(ROWS, MODEL, "y", subset="inside", **options)
    weightless = ps.estimate(ROWS.assign(w=ROWS.w * ROWS.inside), MODEL, "y", **options)
    assert_allclose(domain.draws, weightless.draws, atol=1e-5)


def test_each_replicate_is_refitted():
    found = ps.estimate(ROWS, MODEL, "y", weights="w", subset="inside", inference=JACKKNIFE)
    gaps = np.array([effect(ROWS[f"jk{unit}"]) for unit in range(14)]) - effect(ROWS.w)
    assert found.std_error == pytest.approx(np.sqrt((SIZES - 1) / SIZES @ gaps**2))
    whole = ps.estimate(ROWS, MODEL, "y", weights="w", inference=JACKKNIFE)
    assert freedom(*whole.confint(), whole.std_error) == 14 - 5
    for scale, rho, factor in [
        ("brr", None, 1 / 14),
        ("fay", 0.5, 4 / 14),
        ("sdr", None, 4 / 14),
        ("jk2", None, 1),
    ]:
        replicates = ps.Replicates(r"jk\d+", scale, rho=rho, df=30)
        other = ps.estimate(ROWS, MODEL, "y", weights="w", subset="inside", inference=replicates)
        assert other.std_error == pytest.approx(np.sqrt(factor * gaps @ gaps))
        assert freedom(*other.confint(), other.std_error) == 30


def test_replicates_know_the_clusters_that_they_stand_for():
    rows = ROWS.assign(
        rare=(ROWS.d == 0) & (ROWS.y > 1), part=np.where(UNITS == 0, 0, 1 + (ROWS.h > 2))
    )
    by_strata, found = (ps.estimate(rows, MODEL, "rare", **one) for one in (DESIGN, REPLICATED))
    assert_allclose(found.tidy().conf_high[1], by_strata.tidy().conf_high[1], 1e-6)
    levels = ps.estimate(rows, MODEL, "y", by="part", **REPLICATED).subgroups
    assert np.isnan(levels[0].std_error)
    assert freedom(*levels[2].confint(), levels[2].std_error) == 5 - 2
    assert (
        "rough_jackknife" in ps.estimate(rows, MODEL, "y", trim="crump", **REPLICATED).warning_codes
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [DESIGN, {"weights": "w", "inference": JACKKNIFE}], ids=["strata", "replicates"]
)
def test_a_design_serves_the_other_analyses(design, tmp_path):
    rows = ROWS.assign(arm=np.where(ROWS.d, 1 + (ROWS.b > 0), 0), side=ROWS.b > 0)
    outcomes = ps.estimate(rows, MODEL, ["y", "Surv(t, e)"], by="side", **design)
    hazard = outcomes.tidy().query("term == 'hazard_ratio'").iloc[0]
    assert (
        freedom(*np.log([hazard.conf_low, hazard.conf_high]), hazard.std_error / hazard.estimate)
        == 9
    )
    levels = outcomes["y"].heterogeneity().iloc[0]
    assert levels.p_value == pytest.approx(stats.f.sf(levels.statistic, 1, 9))
    arm = ps.contrast(rows, "arm ~ a", "y", reference=0, **design)[2]
    assert freedom(*arm.confint(), arm.std_error) == 9
    pooled = ps.pool(
        [ps.estimate(rows.assign(a=rows.a + k * rows.b**2), MODEL, "y", **design) for k in (0, 0.1)]
    )
    assert pooled.df < 9
    pooled.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (
        "14 primary sampling units in 5 strata" if design is DESIGN else "14 replicate weights"
    ) in page


def test_a_domain_is_chosen_before_anything_is_checked():
    rows = ROWS.assign(
        a=ROWS.a.where(ROWS.inside, np.inf), d=ROWS.d.where(ROWS.inside, 7), id=ROWS.index
    )
    expected = ps.estimate(ROWS[ROWS.inside], MODEL, "y")
    for data in (rows, pl.from_pandas(rows).lazy()):
        found = ps.estimate(data, MODEL, "y", subset="inside & h < 9", id="id")
        assert (found.confint(), found.warning_codes) == (
            expected.confint(),
            expected.warning_codes,
        )
        assert found.ids[ROWS.inside].tolist() == ROWS.index[ROWS.inside].tolist()
        assert len(found.ids) == len(found.weights) == len(ROWS)


def test_the_command_line_takes_a_design(tmp_path, capsys, monkeypatch):
    ROWS.to_csv(path := tmp_path / "survey.csv", index=False)
    start = [
        "estimate",
        str(path),
        "--treatment",
        MODEL,
        "--outcome",
        "y",
        "--weights",
        "w",
        "--json",
    ]
    scales = ",".join(map(str, JACKKNIFE.scale))
    for flags, options in [
        (["--cluster", "psu", "--strata", "h"], DESIGN),
        (
            ["--strata", "h", "--method", "stratify", "--strata", "3", "--draws", "9"],
            {"weights": "w", "strata": "h", "method": ps.Stratify(3), "inference": ps.Bootstrap(9)},
        ),
        (["--replicates", "jk*", "--scale", scales], {"weights": "w", "inference": JACKKNIFE}),
    ]:
        monkeypatch.setattr("sys.argv", ["jaxps", *start, "--subset", "a > -1", *flags])
        with contextlib.suppress(SystemExit):
            main()
        expected = ps.estimate(ROWS, MODEL, "y", subset="a > -1", **options)
        assert json.loads(capsys.readouterr().out)["conf_low"] == pytest.approx(
            expected.confint()[0]
        )


REPLICATED = {"weights": "w", "inference": JACKKNIFE}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        (
            {"psu": ROWS.psu * (ROWS.h != 3)},
            DESIGN,
            "stratum 3 has only one cluster.*merge.*certainty",
        ),
        ({}, {"strata": "h", "method": "pairs"}, "cannot honour a survey"),
        ({}, REPLICATED | {"method": "average"}, "cannot honour a survey"),
        ({}, DESIGN | {"inference": ps.Bootstrap(scheme="bayesian")}, "cannot honour strata"),
        ({}, DESIGN | {"inference": ps.Bootstrap(stratify=True)}, "cannot honour strata"),
        ({}, DESIGN | REPLICATED, "already stand for"),
        ({}, {"inference": JACKKNIFE}, "weights="),
        ({"jk3": -ROWS.jk3}, REPLICATED, "'jk3' must be finite and not negative"),
        ({"jk3": ROWS.jk3.mask(ROWS.index == 8)}, REPLICATED, "'jk3' is missing in data row 9"),
        ({"w": ROWS.w.mask(ROWS.index == 8, 0)}, REPLICATED, "weight is 0.*row 9"),
        ({f"jk{i}": ROWS[f"jk{i}"] / ROWS.w for i in range(14)}, REPLICATED, "look like factors"),
        ({}, {"weights": "w", "inference": ps.Replicates("jk*", "jackknife")}, "within strata"),
        ({}, {"weights": "w", "inference": ps.Replicates("jk*", [1, 1])}, "2 values, for 14"),
        ({}, {"weights": "w", "inference": ps.Replicates("rep*", 1)}, "finds no column"),
        ({}, {"weights": "w", "inference": ps.Replicates("jk1", 1)}, "finds 'jk1', but"),
        ({}, {"subset": "a"}, "yes or no"),
        ({}, {"subset": "a > 99"}, "No row"),
        ({}, {"subset": ROWS.inside}, "condition in text"),
    ],
)
def test_what_cannot_honour_a_design_is_refused(changes, options, message):
    with pytest.raises(ps.InputError, match=message):
        ps.estimate(ROWS.assign(**changes), MODEL, "y", **options)


@pytest.mark.slow
def test_figures_of_r_survey(reference_dir):
    expected = pd.read_csv(reference_dir / "paper-estimates.csv").query("topic == 'survey'")
    expected = expected[expected.options.str.contains("strata") & (expected.quantity == "effect")]
    assert len(expected) >= 5
    rows = pd.read_csv(reference_dir / "nhanes.csv")
    for one in expected.itertuples():
        options = {"estimand": one.estimand, "inference": "analytic", **json.loads(one.options)}
        found = ps.estimate(rows, one.treatment, one.outcome, **options)
        assert_allclose([found.effect, found.std_error], [one.estimate, one.std_error], 1e-5)


@pytest.mark.coverage
@pytest.mark.parametrize("name", surveys.ANALYSES)
def test_intervals_cover_in_a_stratified_two_stage_sample(name):
    assert 0.93 <= surveys.coverage(name, 2000) <= 0.97
