import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import jaxps as ps
from tests import brute
from tests.samples import LALONDE, MODEL, arrays, frame, good_overlap

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
SEEDS = st.integers(0, 10**6)


def allowed_distances(data, method, arm):
    """The (n, n) distances to the donors in reach, and the seekers in their order."""
    x, own = data[["a", "b"]].to_numpy(), (data.d == arm).to_numpy()
    p = brute.scores(np.column_stack([np.ones(len(x)), x]), 1.0 * own)
    linear = special.logit(p)
    within = np.vstack([x[rows] - x[rows].mean(0) for rows in (own, ~own)])
    table = {
        "score": np.abs(p[:, None] - p),
        "mahalanobis": cdist(x, x, "mahalanobis", VI=np.linalg.inv(np.cov(within.T, ddof=2))),
    }[method.distance]
    table[np.abs(linear[:, None] - linear) > method.caliper_sd * linear.std(ddof=1)] = np.inf
    for name in method.exact or ():
        table[data[name].to_numpy()[:, None] != data[name].to_numpy()] = np.inf
    for name, width in (method.calipers or {}).items():
        table[np.abs(data[name].to_numpy()[:, None] - data[name].to_numpy()).round(9) > width] = (
            np.inf
        )
    table[:, own] = np.inf
    return table, [i for i in np.argsort(-p) if own[i]]


def by_definition(data, method, arm):
    """{(seeker, donor): distance} of greedy matching."""
    (table, seekers), found = allowed_distances(data, method, arm), {}
    for seeker in seekers * int(method.k):
        if np.isfinite(table[seeker, donor := table[seeker].argmin()]):
            found[seeker, donor] = table[seeker, donor]
            table[:, donor] = np.inf
    return found


def matched_sample(data, result):
    table = result.matches()
    sets = pd.concat([table.set_index(arm).set for arm in ("treated", "control")])
    sets = sets[~sets.index.duplicated()]
    return data.iloc[sets.index].assign(set=sets.to_numpy(), w=result.weights[sets.index])


@pytest.mark.parametrize(
    ("options", "arm", "covariates"),
    [({}, 1, ""), ({"distance": "mahalanobis", "exact": ["site"]}, 0, "a + b")],
)
@settings(max_examples=8)
@given(seed=SEEDS, k=st.integers(1, 3), caliper=st.sampled_from([0.05, 0.5, 50]))
def test_matches_effect_and_errors_follow_their_definitions(
    options, arm, covariates, seed, k, caliper
):
    data = frame(seed).assign(site=np.resize(["north", "south", "west"], 300))
    method, outcome = ps.Pairs(k, caliper_sd=caliper, **options), covariates and f" ~ {covariates}"
    result = ps.estimate(data, MODEL, "y" + outcome, method=method, estimand=("atc", "att")[arm])
    table, expected = result.matches(), by_definition(data, method, arm)
    seeker, donor = (table.treated, table.control) if arm else (table.control, table.treated)
    assert dict(zip(zip(seeker, donor, strict=True), table.distance, strict=True)) == pytest.approx(
        expected, abs=1e-9
    )
    assert result.n_unmatched == (data.d == arm).sum() - seeker.nunique()
    weights = np.zeros(300)
    weights[seeker], weights[donor] = 1, 1 / table.groupby("set").set.transform("size")
    assert_allclose(result.weights, weights)
    sample = matched_sample(data, result)
    fit = smf.wls(f"y ~ d + {covariates or 1}", sample, weights=sample.w)
    fit = fit.fit(cov_type="cluster", cov_kwds={"groups": sample.set})
    assert_allclose([result.effect, result.std_error], [fit.params["d"], fit.bse["d"]], rtol=1e-8)


def with_ages(seed, n=300):
    """Ages in tenths, so that many gaps are just the caliper, give or take the rounding."""
    return frame(seed, n).assign(age=30 + np.random.default_rng(seed).integers(40, size=n) / 10)


@settings(max_examples=8)
@given(seed=SEEDS, k=st.integers(1, 2), width=st.sampled_from([0, 0.3, 1.1]))
def test_greedy_matches_keep_within_the_calipers_of_covariates(seed, k, width):
    data, method = with_ages(seed), ps.Pairs(k, caliper_sd=1, calipers={"b": 0.8, "age": width})
    table = ps.weigh(data, MODEL, method=method).matches()
    assert set(zip(table.treated, table.control, strict=True)) == set(
        by_definition(data, method, 1)
    )


@settings(max_examples=8)
@given(seed=SEEDS, width=st.sampled_from([0.3, 1.1]))
def test_optimal_matches_are_the_best_within_the_calipers_of_covariates(seed, width):
    data, method = with_ages(seed), ps.Pairs(caliper_sd=1, order="optimal", calipers={"age": width})
    table = ps.weigh(data, MODEL, method=method).matches()
    distances, seekers = allowed_distances(data, method, 1)
    costs = np.minimum(distances[seekers], 1e4)
    best = costs[linear_sum_assignment(costs)]
    found = distances[table.treated, table.control]
    assert_allclose([len(found), found.sum()], [(best < 1e4).sum(), best[best < 1e4].sum()])


@pytest.mark.parametrize(("site", "arm"), [("a", 0), ("z", 1)])
def test_a_category_of_one_arm_does_not_widen_the_caliper(site, arm):
    data, method = frame(), ps.Pairs(caliper_sd=0.05)
    lone = (data.d == arm) & (data.index < 30)
    result = ps.weigh(data.assign(site=np.where(lone, site, "m")), MODEL + " + site", method=method)
    kept, table = np.flatnonzero(~lone), result.matches()
    expected = {(kept[i], kept[j]) for i, j in by_definition(data[~lone], method, 1)}
    assert set(zip(table.treated, table.control, strict=True)) == expected
    told = result.warnings[result.warning_codes.index("caliper_without_separated")]
    assert told.startswith(f"{lone.sum()} rows are separated")


def test_supplied_scores_of_a_separated_fit_do_not_widen_the_caliper():
    data, method = frame(), ps.Pairs(caliper_sd=0.05)
    lone = (data.d == 0) & (data.index < 30)
    data["p"] = smf.logit(MODEL, data[~lone]).fit(disp=0).predict(data).mask(lone, 2e-8)
    kept, table = np.flatnonzero(~lone), ps.weigh(data, "d", score="p", method=method).matches()
    expected = {(kept[i], kept[j]) for i, j in by_definition(data[~lone], method, 1)}
    assert set(zip(table.treated, table.control, strict=True)) == expected


def test_a_finite_linear_predictor_counts_in_the_caliper_however_large():
    data, method = frame(), ps.Pairs(caliper_sd=0.05)
    data.loc[data.d.idxmin(), "a"] = -35
    result = ps.weigh(data, MODEL, method=method)
    table = result.matches()
    assert set(zip(table.treated, table.control, strict=True)) == set(
        by_definition(data, method, 1)
    )
    assert "caliper_without_separated" not in result.warning_codes


def test_optimal_mahalanobis_pairs_need_no_score():
    data = frame().assign(d=lambda f: 1 * (f.a > 0.8))
    x, d = data[["a", "b"]].to_numpy(), data.d.to_numpy() == 1
    within = np.cov(np.vstack([x[rows] - x[rows].mean(0) for rows in (d, ~d)]).T, ddof=2)
    table = cdist(x[d], x[~d], "mahalanobis", VI=np.linalg.inv(within))
    method = ps.Pairs(distance="mahalanobis", order="optimal")
    result = ps.estimate(data, MODEL, "y", method=method)
    assert_allclose(result.matches().distance.sum(), table[linear_sum_assignment(table)].sum())
    assert result.scores is None
    assert "complete_separation" in result.warning_codes
    assert "pairs" in result.summary()
    with pytest.raises(ps.EstimationError, match="Complete separation"):
        ps.estimate(data, MODEL, "y", method=method, trim="crump")


@pytest.mark.parametrize(
    ("caliper", "advised"), [(None, [0.2]), (1, [0.2]), (0.2, [0.1]), (0.05, [])]
)
def test_the_caliper_that_is_advised_is_tighter_than_the_one_in_use(caliper, advised):
    phrase, *_ = ps.Pairs(caliper_sd=caliper).balance_remedies(clustered=False, outcome=True)
    assert [part.value for part in phrase if not isinstance(part, str)] == advised


def test_a_binary_outcome_gets_the_ratios_of_paired_data():
    data = frame().assign(y=lambda f: 1.0 * (f.y > 1.5))
    result = ps.estimate(data, MODEL, "y", method=ps.Pairs(caliper_sd=0.2))
    table = result.matches()
    one, zero = (data.y.to_numpy()[table[arm]] for arm in ("treated", "control"))
    ratio, rows = one.mean() / zero.mean(), 2 * len(table)
    error = np.std(one / one.mean() - zero / zero.mean(), ddof=1) / np.sqrt(len(table))
    found = result.tidy().set_index("term").loc["risk_ratio"]
    expected = [ratio, ratio * error * np.sqrt((rows - 1) / (rows - 2))]
    assert_allclose([found.estimate, found.std_error], expected, rtol=1e-8)


def test_clusters_are_crossed_with_the_sets():
    data = frame().assign(g=np.arange(300) % 40)
    data["y"] += (data.d + 1) * np.random.default_rng(0).normal(size=40)[data.g]
    result = ps.estimate(data, MODEL, "y", method=ps.Pairs(2, caliper_sd=0.3), cluster="g")
    sample = matched_sample(data, result)
    groups = sample[["set", "g"]].to_numpy()
    fit = smf.wls("y ~ d", sample, weights=sample.w).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    assert_allclose(result.std_error, fit.bse["d"], rtol=1e-8)


def coarse(seed):
    """Few distinct rows on a lattice: twins, and neighbours as far to one side as to the other."""
    data = frame(seed).round({"a": 0, "b": 0})
    return data.assign(y=1.0 * (data.y > 1.5)) if seed % 2 else data


@pytest.mark.parametrize(
    "method",
    [ps.Pairs(caliper_sd=0.5), ps.Pairs(2, "mahalanobis"), ps.Pairs(1, "linear", order="optimal")],
    ids=lambda method: method.distance,
)
@settings(max_examples=8)
@given(seed=SEEDS)
def test_ties_are_settled_whatever_the_row_order_and_the_units(method, seed):
    data = coarse(seed)
    result = ps.estimate(data, MODEL, "y", method=method)
    other = data.sample(frac=1, random_state=seed).assign(a=lambda f: 7 * f.a + 100)
    again = ps.estimate(other.assign(y=5 - 2 * other.y), MODEL, "y", method=method)
    assert_allclose(again.effect, -2 * result.effect, atol=1e-10)
    assert_allclose(again.std_error, 2 * result.std_error, atol=1e-10)
    table = result.matches()
    assert table.control.is_unique
    gaps = data.y.to_numpy()[table.treated] - data.y.to_numpy()[table.control]
    assert_allclose(pd.Series(gaps).groupby(table.set).mean().mean(), result.effect, atol=1e-10)


@settings(max_examples=8)
@given(seed=SEEDS)
def test_the_outcome_chooses_among_twins_only(seed):
    data, x = coarse(seed), coarse(seed)[["a", "b"]].to_numpy()

    def covariates_of_pairs(y):
        table = ps.estimate(data.assign(y=y), MODEL, "y", method=ps.Pairs(caliper_sd=0.5)).matches()
        return sorted(map(tuple, np.hstack([x[table.treated], x[table.control]])))

    assert covariates_of_pairs(data.y) == covariates_of_pairs(0.0)


def test_positions_count_the_rows_that_were_dropped():
    data, method = frame(), ps.Pairs(caliper_sd=0.2)
    gaps = pd.concat([data.iloc[:2].assign(a=np.nan), data]).set_axis(np.arange(302)[::-1])
    whole, shifted = (ps.estimate(f, MODEL, "y", method=method).matches() for f in (data, gaps))
    assert list(whole) == ["set", "treated", "control", "distance"]
    assert_array_equal(shifted.iloc[:, :3], whole.iloc[:, :3] + [0, 2, 2])


def test_no_match_at_all_is_an_error():
    with pytest.raises(ps.EstimationError, match=r"widen the caliper.*match exactly on fewer"):
        ps.estimate(frame(), MODEL, "y", method=ps.Pairs(caliper_sd=1e-12))


@pytest.mark.usefixtures("x64")
def test_arrays_take_weights_that_only_leave_rows_out():
    sample, estimator = arrays(), ps.Estimator("pairs")
    weights = 3.0 * (np.arange(150) >= 20)
    moved = sample._replace(y=np.where(weights > 0, sample.y, 99), weights=weights / 3)
    assert_allclose(estimator(sample._replace(weights=weights)).value, estimator(moved).value)
    assert estimator(sample._replace(weights=weights + 1)).status == ps.Status.INVALID


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "ate"}, "defined for att, atc"),
        ({"inference": "bootstrap"}, "inference='analytic'"),
        ({"weights": "w"}, "cannot honour sampling weights"),
        ({"method": ps.Pairs(exact="town")}, "town"),
        ({"method": ps.Pairs(calipers={"town": 1})}, "no column 'town'"),
        ({"method": ps.Pairs(calipers={"y": 1})}, "outcome 'y' is among"),
        ({"method": "cbps"}, "Write fit='cbps'"),
        ({"method": "ebal"}, "Write fit='entropy'"),
        ({"fit": "pairs"}, "Write method='pairs'"),
        ({"method": ps.Pairs(order="optimal")}, "GB of memory.*order='largest'"),
    ],
)
def test_what_is_invalid_is_refused_with_the_remedy(options, message):
    data = frame(n=40_000).assign(w=lambda f: np.exp(f.a))
    with pytest.raises(ps.InputError, match=message):
        ps.estimate(data, MODEL, "y", **{"method": "pairs", **options})


@pytest.mark.parametrize(
    "options",
    [
        {"k": 0},
        {"k": 1.5},
        {"k": np.inf},
        {"distance": "x"},
        {"caliper_sd": 0},
        {"exact": [1]},
        {"calipers": 5},
        {"calipers": {"a": -1}},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ps.InputError, match=next(iter(options))):
        ps.Pairs(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "effect", "error"),
    [
        (ps.Pairs(), 1456.92610082, 763.451083),
        (ps.Pairs(2, "linear", 0.2), 1184.45350823, 682.4850405),
        (ps.Pairs(distance="mahalanobis"), 698.093569204, 713.5475717),
    ],
)
def test_matchit_on_lalonde(lalonde, method, effect, error):
    """MatchIt 4.7.2 and sandwich 3.0-2, with the ages jittered so that no rows tie."""
    age = lalonde.age.astype(float)
    data = lalonde.assign(age=age + 1e-3 * np.sin(np.arange(len(age)) + 1) * age.std())
    result = ps.estimate(data, f"treat ~ {LALONDE}", "re78", method=method)
    assert_allclose([result.effect, result.std_error], [effect, error], rtol=1e-6)


@pytest.mark.coverage
def test_intervals_cover_in_a_simulation():
    def constant_effect(key, n):
        sample = good_overlap(key, n)
        return sample._replace(y=sample.y - sample.d * sample.x[:, 1] / 2)

    estimators = {"pairs": ps.Estimator(ps.Pairs(caliper_sd=0.2))}
    study = ps.simulate(constant_effect, estimators, 500, 2000, truth=1.0, inference="analytic")
    table = study.table()
    assert 0.935 <= table.coverage[0] <= 0.965, table
    assert_allclose(table.mean_std_error, table.sd, rtol=0.06)
