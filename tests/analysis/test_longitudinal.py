"""`longitudinal` against its definitions, R's values, and persons that are repeated."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import optimize

import jaxps as ps
from jaxps.inference.draws.schemes import draw_counts
from jaxps.results.inferring import draws_of, fitted_again
from jaxps.results.objects.interface import record_of
from tests.histories import STABILISED, analyse, risks_by_definition, visits, weights_by_definition

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
ROWS = visits()
CURVES = [{}, {"grace": 2}, {"effect": "intention_to_treat"}]


def terms(result):
    return result.tidy().drop_duplicates("term", keep="last").set_index("term")


@pytest.mark.parametrize("stops", [True, False])
@pytest.mark.parametrize("options", CURVES, ids=str)
def test_curves_rates_and_weights_are_those_of_the_definition(options, stops):
    rows = visits(stops=stops)
    result, weights = analyse(rows, times=5, **options), weights_by_definition(rows, **options)
    risks, curves, found = (
        risks_by_definition(rows, weights),
        result.curves(),
        terms(result).estimate,
    )
    np.testing.assert_allclose(1 - curves.survival, risks.ravel(), 1e-7)
    np.testing.assert_allclose(result.weights, np.where(weights[0], *weights), 1e-7)
    np.testing.assert_allclose(found[["rmst0", "rmst1"]], 5 - risks[:, :-1].sum(1), 1e-7)
    np.testing.assert_allclose(
        found[["rate0", "rate1"]], weights @ rows.died / weights.sum(1), 1e-7
    )
    table = result.by_period()
    sums = [
        np.ravel([np.bincount(rows.t, w) for w in a]) for a in (weights > 0, weights, weights**2)
    ]
    np.testing.assert_allclose([table.at_risk, curves.at_risk], [sums[0]] * 2)
    np.testing.assert_allclose(curves.weighted_at_risk, sums[1], 1e-7)
    np.testing.assert_allclose(table.effective_size, sums[1] ** 2 / sums[2], 1e-7)
    assert table.max_weight.max() == pytest.approx(weights.max())
    assert table.events.sum() == ((weights > 0) @ rows.died).sum()
    assert (result.n, result.warning_codes) == (600, [])


@pytest.mark.parametrize("cap", [None, 1.5, ps.Percentiles(5, 95)], ids=str)
def test_the_hazard_ratio_solves_the_weighted_score_equation(cap):
    weights = weights_by_definition(ROWS, "as_treated", stabilised=True)
    if cap is not None:
        limits = (0, cap) if cap == 1.5 else np.percentile(weights[weights > 0], [5, 95])
        weights = weights.clip(*limits) * (weights > 0)
    at_risk, events = (
        np.array([np.bincount(ROWS.t, w * y) for w in weights]) for y in (1, ROWS.died)
    )

    def score(ratio):
        return events[1].sum() - events.sum(0) @ (1 / (1 + at_risk[0] / (ratio * at_risk[1])))

    result = analyse(ROWS, effect="as_treated", ties="breslow", cap=cap, **STABILISED)
    assert result.effect == pytest.approx(optimize.brentq(score, 0.01, 10), 1e-6)
    np.testing.assert_allclose(result.weights, weights.sum(0), 1e-7)


def test_the_values_of_r(reference_dir):
    effects = {"strategies": "per_protocol", "point": "intention_to_treat", "cox": "as_treated"}
    table = pd.read_csv(reference_dir / "longitudinal" / "estimates.csv")
    for (dataset, text), expected in table.groupby(["dataset", "options"]):
        options = json.loads(text)
        share, effect = options.pop("truncate", 0), effects[options.pop("model")]
        del options["fit_on"], options["errors"]
        found = analyse(
            pd.read_csv(reference_dir / "longitudinal" / f"{dataset}.csv"),
            outcome="event",
            period="period",
            effect=effect,
            cap=ps.Percentiles(100 * share, 100 - 100 * share) if share else None,
            inference="analytic",
            **options,
        ).tidy()
        for row in expected.itertuples():
            term, _, at = row.quantity.removeprefix("log_").partition("@")
            own = found[(found.term == term) & (found["at"].fillna(0) == float(at or 0))].iloc[0]
            got = [own.estimate, own.std_error]
            got = [np.log(got[0]), got[1] / got[0]] if term.endswith("ratio") else got
            assert got == pytest.approx([row.estimate, row.std_error], 1e-4), row


def repeated(rows, counts):
    copies = pd.DataFrame({"id": np.repeat(np.arange(len(counts)), counts)}).reset_index()
    return copies.merge(rows, on="id").drop(columns="id").rename(columns={"index": "id"})


@pytest.mark.parametrize(
    ("options", "periods"),
    [
        ({"grace": 1, "cap": ps.Percentiles(2, 98)}, "C(t)"),
        ({"effect": "as_treated", **STABILISED}, "t"),
    ],
    ids=["clones", "cox"],
)
def test_a_draw_is_the_analysis_of_the_persons_that_it_takes(options, periods):
    # Nobody is lost in the last period, so that a dummy for it is separated.
    rows = ROWS.assign(lost=ROWS.lost * (ROWS.t < 4))
    options = options | {"ties": "breslow", "censoring": f"lost ~ a + ill + {periods}"}
    result = analyse(rows, inference=ps.Bootstrap(16, seed=3), **options)
    source = record_of(result).source
    with fitted_again(source) as fit:
        plan, scheme, words, *_ = draws_of(source, fit, source.inference, None)
        counts = [np.asarray(draw_counts(plan, scheme, words, i, "int32")) for i in (0, 9)]
    persons = np.unique(source.problem.cluster, return_index=True)[1]
    assert [own[persons].sum() for own in counts] == [600, 600]
    expected = [analyse(repeated(rows, own[persons]), **options).effect for own in counts]
    np.testing.assert_allclose(result.draws[[0, 9]], expected, 0, 1e-4 * result.std_error)


def test_few_persons_in_both_arms_get_the_jackknife():
    rows = visits(90, 3, seed=1)
    found = terms(analyse(rows, grace=1, times=3, inference="auto")).loc["risk0"]
    left_out = [
        terms(analyse(rows[rows.id != i], grace=1, times=3)).estimate.risk0 for i in range(90)
    ]
    expected = np.sqrt(89 / 90 * np.sum((np.array(left_out) - found.estimate) ** 2))
    assert found.std_error == pytest.approx(expected, 1e-5)


@settings(max_examples=5)
@given(st.integers(0, 99), st.floats(1e-3, 1e3), st.integers(-5, 2000), st.sampled_from(CURVES))
def test_order_scale_labels_and_the_first_period_do_not_matter(seed, scale, origin, options):
    rows = ROWS.assign(id="P" + ROWS.id.astype(str), age=ROWS.age * scale + 50, t=ROWS.t + origin)
    rows = rows.assign(a=rows.a.map({0: "no", 1: "yes"})).sample(frac=1, random_state=seed)
    found = analyse(rows, f"a ~ I(t == {origin}) + lag(a) + ill + age", **options)
    expected = analyse(ROWS, **options)
    np.testing.assert_allclose(found.tidy().estimate, expected.tidy().estimate, 1e-6)
    np.testing.assert_allclose(found.weights, expected.weights[rows.index], 1e-6)
    np.testing.assert_allclose(
        found.by_period().iloc[:, 2:], expected.by_period().iloc[:, 2:], 1e-3
    )


def test_balance_by_period_is_that_of_the_definition():
    weights, found = weights_by_definition(ROWS)[0], analyse(ROWS).balance_by_period()
    earlier = np.roll(weights, 1) * (ROWS.t == 2)
    could, stay, age = earlier > 0, (ROWS.t == 2) & (weights > 0), ROWS.age
    after = np.average(age, weights=weights * stay) - np.average(age, weights=earlier)
    expected = np.array([age[stay].mean() - age[could].mean(), after]) / age[could].std(ddof=0)
    row = found.query("arm == 0 and period == 2 and covariate == 'age'")
    np.testing.assert_allclose(row[["smd_before", "smd_after"]].iloc[0], expected, 0, 1e-6)
    assert set(found.covariate) == {"ill", "age"}
    adherence = analyse(ROWS).by_period().adherence[2]
    assert adherence == pytest.approx(1 - ROWS.a[could].mean())


def test_the_crude_column_is_the_analysis_without_models():
    plain = terms(analyse(ROWS, "a", censoring="lost", times=5)).estimate
    inside = 1.0 * (weights_by_definition(ROWS) > 0)
    assert plain.risk1 == pytest.approx(risks_by_definition(ROWS, inside)[1, -1])
    table = analyse(ROWS, times=5).table("effects")
    events = table.iloc[4:6, -2:].astype(int).to_numpy()
    np.testing.assert_allclose(events[::-1, 0], inside @ ROWS.died)
    np.testing.assert_allclose(events[::-1, 1], weights_by_definition(ROWS) @ ROWS.died, 0, 0.5)
    assert f"{100 * plain.risk1:.1f}" in table.Crude.tolist()


@pytest.mark.parametrize("options", [{"grace": 2}, {"effect": "as_treated", **STABILISED}], ids=str)
def test_a_result_is_reported_stored_and_pooled(options, tmp_path):
    result = analyse(ROWS, inference="analytic", **options)
    result.report(tmp_path / "report.html")
    result.report(tmp_path / "paper.docx")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("By period", "Robins", "in 600 participants"))
    stored = json.loads(json.dumps(pickle.loads(pickle.dumps(result)).to_dict(), allow_nan=False))
    assert (stored["n"], len(stored["longitudinal"]["by_period"])) == (600, 10)
    assert ps.pool([result, result]).effect == pytest.approx(result.effect)
    with pytest.raises(ps.InputError, match="the censoring formula"):
        ps.pool([result, analyse(ROWS, inference="analytic", censoring="lost ~ a", **options)])


def test_a_numerator_leaves_the_risks_as_they_are_and_gives_no_rates():
    plain, stabilised = (
        terms(analyse(ROWS, inference=ps.Bootstrap(8), times=5, **more))
        for more in ({}, STABILISED)
    )
    shared = ["risk0", "risk1", "rmst_difference"]
    np.testing.assert_allclose(stabilised.loc[shared], plain.loc[shared], 1e-3)
    assert set(plain.index) - set(stabilised.index) == {
        "rate0",
        "rate1",
        "rate_difference",
        "rate_ratio",
    }


@pytest.mark.parametrize("options", [{}, STABILISED])
def test_messages_speak_only_of_what_the_result_has(options):
    result = analyse(visits(n=80), inference="auto", **options)
    told = dict(zip(result.warning_codes, result.warnings, strict=True))
    assert ("rates" in told["few_events"]) == (not options)
    with pytest.raises(ps.InputError, match="each group's persons"):
        result.heterogeneity()


def test_a_restricted_mean_stays_within_its_horizon():
    found = terms(
        analyse(visits(40, seed=2), "a ~ 1", censoring="lost", inference="analytic", times=3)
    )
    assert found.conf_high[["rmst0", "rmst1"]].max() == 3
    first = analyse(ROWS, times=1, inference="analytic")
    assert (terms(first).std_error.rmst1, first.warning_codes) == (0, [])


def test_the_cox_model_needs_nobody_treated_at_first_and_has_no_curves():
    rows = ROWS.assign(a=ROWS.a * (ROWS.t > 0))
    with pytest.raises(ps.EstimationError, match="grace="):
        analyse(rows)
    result = analyse(rows, effect="as_treated", times=3, **STABILISED)
    assert np.isfinite([result.effect, analyse(rows, grace=1).effect]).all()
    assert "no_curves" in result.warning_codes
    with pytest.raises(ps.InputError, match="no curves"):
        result.curves()


def test_the_kernels_give_the_estimates_and_errors_of_the_frame():
    panel = {name: ROWS.pivot(index="id", columns="t", values=name).to_numpy() for name in ROWS}
    present, first = ~np.isnan(panel["a"]), np.broadcast_to(np.arange(5) == 0, (600, 5))
    shared = [present, panel["ill"], panel["age"]]
    designs = np.stack([*shared, first, panel["before"]], -1), np.stack([*shared, panel["a"]], -1)

    def estimates(s):
        def chance(x, y):
            x, counts = np.nan_to_num(x), present * s.weights[:, None]
            fit = ps.kernels.fit_logit(
                x.reshape(3000, -1), np.nan_to_num(y).ravel(), counts.ravel()
            )
            return jax.nn.sigmoid(x @ fit.coef)

        p, lost = map(chance, designs, (panel["a"], panel["lost"]))
        weights = ps.kernels.period_weights(s.d, p, panel["lost"] == 0, grace=2, loss_scores=lost)
        weights *= s.weights[:, None]
        ratio = jax.numpy.exp(ps.kernels.period_log_hazard_ratio(s.y, weights))
        return {"hazard_ratio": ratio, "risk1": ps.kernels.period_risks(s.y, weights)[1, -1]}

    with jax.enable_x64(True):
        sample = ps.Sample(d=panel["a"], y=panel["died"], weights=np.ones(600))
        found = ps.infer(estimates, sample, "analytic").tidy().set_index("term")
    expected = terms(analyse(ROWS, grace=2, times=5, inference="analytic")).loc[found.index]
    np.testing.assert_allclose(
        found[["estimate", "std_error"]], expected[["estimate", "std_error"]], 1e-6
    )
