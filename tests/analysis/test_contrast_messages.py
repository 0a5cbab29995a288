import numpy as np
import pytest

import jaxps as ps
from tests import doses
from tests.doses import MODEL

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
FRAME = doses.study()


def contrast(frame=FRAME, treatment=MODEL, outcome="y", **options):
    return ps.contrast(frame, treatment, outcome, **{"reference": "none"} | options)


def with_rare_high(rows):
    dose = FRAME.dose.replace("high", "low")
    return FRAME.assign(dose=dose.mask(FRAME.index < rows, "high"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "nearest"}, "method='nearest' is for a binary"),
        ({"method": ps.Kernel(), "estimand": "ato"}, "method='kernel' is for a binary"),
        ({"method": "wls"}, "Choose from: ipw1, ipw, ra, ipwra, aipw"),
        (
            {"method": "aipv"},
            r"Did you mean 'aipw'\? Choose from: ipw1, ipw, ra, ipwra, aipw, tmle",
        ),
        ({"method": "ra"}, "needs an outcome model"),
        ({"shrink": "cv"}, "shrink='cv' is for a binary"),
        ({"shrink": 0.0}, "shrink=0.0 is for a binary"),
        ({"trim": (0.1, 0.9)}, r"trim=\(0.1, 0.9\) is for a binary"),
        ({"link": "probit"}, "link='probit' is for a binary"),
        ({"fit": "firth"}, "fit='firth' is for a binary.*Choose from: mle, entropy, tilting"),
        ({"score": "a"}, "score='a' is for a binary"),
        ({"clusters": "site"}, "no option clusters="),
        ({"inference": ps.Bootstrap(scheme="generalized")}, "'generalized' is for a binary"),
        ({"estimand": "att"}, "Say which with treated="),
        ({"treated": "low"}, "needs estimand='att'"),
        ({"estimand": "att", "treated": "some"}, "treated='some' is not a value"),
        ({"reference": "placebo"}, "reference='placebo' is not a value"),
        ({"reference": None}, "Name the arm"),
        ({"treatment": "dose"}, "Give the score's covariates"),
        ({"treatment": "site ~ a", "reference": 0}, "24 values.*at most 20"),
        ({"frame": with_rare_high(1)}, "only one row of 'high'"),
    ],
)
def test_refusals_name_their_cause(options, words):
    with pytest.raises(ps.InputError, match=words):
        contrast(**options)


def test_defaults_pass_and_a_sound_study_has_no_warning():
    assert contrast(link="logit", fit="mle", shrink=None, by=None).warnings == []


def test_estimate_points_here():
    with pytest.raises(ps.InputError, match=r"contrast\(..., reference=\)"):
        ps.estimate(FRAME, MODEL, "y")


def test_separation_names_the_covariate_and_the_arms():
    frame = FRAME.assign(b=FRAME.b + 5 * (FRAME.dose == "high"))
    with pytest.raises(ps.EstimationError, match=r"separation: 'b' tells the arms .*'high'"):
        contrast(frame)


def test_a_level_that_one_arm_lacks_is_reported_for_that_arm_alone():
    frame = FRAME.assign(b=1 * ((FRAME.b > 0.4) & (FRAME.dose != "low")))
    with pytest.warns(ps.JaxpsWarning, match="Poor overlap in the 'low' arm.*of that arm"):
        found = contrast(frame)
    assert any("Partial separation: 'b'" in message for message in found["low"].warnings)
    assert not any("overlap" in m or "separation" in m for m in found["high"].warnings)


def test_a_tiny_arm_and_its_loss_in_draws_are_named():
    found = contrast(with_rare_high(3), inference=ps.Bootstrap(200, stratify=False))
    text = " ".join(found.warnings)
    assert "The 'high' arm has only 3 rows" in text
    assert "The 'high' arm, of 3 rows, was lost in" in text
    assert "only 3 rows" not in " ".join(found["low"].warnings)
    assert np.isnan(found["low"].draws).sum() == found.n_failed_draws > 0
    assert np.isfinite(found.tidy(simultaneous=True).conf_low).all()


def test_what_several_contrasts_share_is_said_once():
    found = contrast(FRAME.assign(b=1 * ((FRAME.b > 0.4) & (FRAME.dose != "none"))))
    (message,) = (m for m in found.warnings if "separation" in m)
    assert "'b' tells the arm 'none' from 'high', 'low' perfectly" in message
    assert any("'none' from 'low' perfectly" in m for m in found["low"].warnings)


def test_weigh_recommends_only_what_serves_several_arms():
    with pytest.raises(ps.InputError, match=r"Without one, use 'ipw'\.$"):
        ps.weigh(FRAME, MODEL, reference="none", method="aipw")


def test_a_column_that_two_arms_cannot_estimate_is_named_for_each():
    frame = FRAME.assign(c=FRAME.b * (FRAME.dose == "low"))
    found = contrast(frame, outcome="y ~ a + c", method="aipw")
    named = [m.split()[2] for m in found.warnings if "'c' is constant or collinear" in m]
    assert named == ["'none'", "'high'"]


@pytest.mark.parametrize("seed", range(4))
def test_a_cap_that_touches_no_weight_changes_no_warning(seed):
    frame = doses.study(seed).eval("y = y + 30 * a")
    assert contrast(frame, cap=1e6).warnings == contrast(frame).warnings
