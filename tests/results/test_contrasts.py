import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxps as ps
from tests import doses
from tests.doses import ARMS, MODEL

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
FRAME = doses.study()


@pytest.fixture(scope="module")
def found():
    return ps.contrast(FRAME, MODEL, "ill", reference="none", inference="analytic")


def test_weights_and_scores_line_up_with_the_input():
    frame = FRAME.assign(a=FRAME.a.mask(FRAME.index == 7))
    found = ps.contrast(frame, MODEL, "y", reference="none")
    x, member, _ = doses.arrays(frame.dropna())
    chances = doses.chances(x, member, np.ones(len(x)))
    weights = np.insert(1 / (member * chances).sum(0), 7, np.nan)
    np.testing.assert_allclose(found.scores.drop(7), chances.T, rtol=1e-8)
    np.testing.assert_allclose(found.weights, weights, rtol=1e-8)
    np.testing.assert_allclose(found["low"].weights, weights * (frame.dose != "high"), rtol=1e-8)
    np.testing.assert_array_equal(found["low"].scores, found.scores["low"])


def test_scores_can_be_joined_to_a_frame_that_was_sorted(found):
    frame = FRAME.sort_values("a")
    for again in (
        ps.contrast(frame, MODEL, "ill", reference="none"),
        ps.weigh(frame, MODEL, reference="none"),
    ):
        joined = frame.assign(low=again.scores["low"]).sort_index()
        np.testing.assert_allclose(joined.low, found.scores["low"], rtol=1e-8)


def test_balance_is_that_of_the_worst_pair(found):
    groups = dict(list(FRAME.assign(weight=found.weights).groupby("dose")))
    unit = np.sqrt(np.mean([group.b.var() for group in groups.values()]))
    after = {arm: np.average(group.b, weights=group.weight) for arm, group in groups.items()}
    pairs = list(itertools.combinations(ARMS, 2))
    gaps = {f"{b} vs {a}": abs(after[b] - after[a]) / unit for a, b in pairs}
    row = found.balance().loc["b"]
    assert row.smd_after == pytest.approx(max(gaps.values()))
    assert row.pair_after == max(gaps, key=gaps.get)
    assert row.mean_low_after == pytest.approx(after["low"])
    largest = max(stats.ks_2samp(groups[a].b, groups[b].b).statistic for a, b in pairs)
    assert row.ks_before == pytest.approx(largest)
    own = found["low"].balance().smd_after["b"]
    assert own == pytest.approx((after["low"] - after["none"]) / unit)
    sizes = [groups[arm].weight.sum() ** 2 / (groups[arm].weight ** 2).sum() for arm in ARMS]
    np.testing.assert_allclose(found.diagnostics().effective_size, sizes)
    np.testing.assert_allclose(found["low"].diagnostics().effective_size, sizes[::-2])


def test_ratios_follow_from_the_means_and_their_covariance(found):
    none, _, low = found.means().estimate
    row = found.tidy().set_index(["term", "arm"]).loc["risk_ratio", "low"]
    slopes = np.array([-1 / none, 0, 1 / low])
    half = stats.norm.ppf(0.975) * np.sqrt(slopes @ found.covariance() @ slopes)
    assert (row.estimate, row.conf_high) == pytest.approx((low / none, low / none * np.exp(half)))


def test_simultaneous_intervals_hold_their_level_of_the_joint_normal(found):
    single, joint = found.tidy(), found.tidy(simultaneous=True)
    slopes = np.array([[-1, 1, 0], [-1, 0, 1]])
    errors = stats.multivariate_normal(
        cov=slopes @ found.covariance().to_numpy() @ slopes.T, seed=0
    )
    half = (joint.conf_high - joint.estimate).to_numpy()[:2]
    assert errors.cdf(half, lower_limit=-half) == pytest.approx(0.95, abs=3e-4)
    assert (joint.conf_low < single.conf_low).all()
    assert joint.p_value.between(single.p_value, 2 * single.p_value).all()


def test_a_constant_outcome_has_no_test():
    flat = ps.contrast(FRAME.assign(y=3.0), MODEL, "y", reference="none")
    assert np.isnan(flat.equality().p_value)
    assert "cannot be tested" in flat.summary()


def test_it_is_a_mapping_of_the_other_arms(found):
    assert list(found) == ["high", "low"]
    assert "none" not in found
    with pytest.raises(KeyError, match="compared with 'none': 'high', 'low'"):
        found["some"]
    numbered = FRAME.assign(dose=FRAME.dose.map({"none": 5.0, "high": 20.0, "low": 10.0}))
    other = ps.contrast(numbered, MODEL, "ill", reference="5")
    assert other[20].effect == other["20"].effect == pytest.approx(found["high"].effect)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).tidy(), found.tidy())


def test_text_json_plots_and_report(found, tmp_path):
    text, plain = found.summary(), json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert max(map(len, text.splitlines())) <= 80
    assert all(words in text for words in ("Odds ratios against none", "Equal means"))
    assert "low against none" in found["low"].summary()
    assert (plain["format"], plain["arms"]) == (1, list(ARMS))
    assert plain["estimates"][1]["estimate"] == found["low"].to_dict()["effect"]
    assert plain["equality"]["p_value"] == found.equality().p_value
    points = found.plot().lines[-1].get_xdata()
    assert list(points) == [found["high"].effect, found["low"].effect]
    pyplot.close("all")
    found.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") == 4
    assert "worst pair" in page
    assert "simultaneous" in found._repr_html_()


def test_without_inference_there_are_estimates_alone(found):
    bare = ps.contrast(FRAME, MODEL, "ill", reference="none", inference=None)
    pd.testing.assert_frame_equal(bare.tidy(), found.tidy().iloc[:, :4])
    assert bare.to_dict()["equality"] is None
    assert "Equal means" not in bare.summary()
    for ask in (bare.covariance, bare.equality, lambda: bare.tidy(simultaneous=True)):
        with pytest.raises(ps.InputError, match="no inference"):
            ask()


def test_weigh_gives_the_same_design_without_an_outcome(found):
    design = ps.weigh(FRAME[["dose", "a", "b"]], MODEL, reference="none")
    np.testing.assert_allclose(design.weights, found.weights)
    pd.testing.assert_frame_equal(design.balance(), found.balance())
    assert design.summary().startswith("Weights for the ATE of dose")
    assert "estimates" not in design.to_dict()
    with pytest.raises(ps.InputError, match="no 'forest' plot"):
        design.plot("forest")
    with pytest.raises(ps.InputError, match="trim='crump' is for a binary"):
        ps.weigh(FRAME, MODEL, reference="none", trim="crump")
