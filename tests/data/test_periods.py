"""Untidy rows of persons and periods, lags, and the warnings about weights over time."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxps as ps
from tests.histories import STABILISED, TREATMENT, analyse, visits

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
ROWS = visits()
MIDDLE = ROWS.index[(ROWS.t == 2) & (ROWS.t.shift(-1) == 3)][0]
WHO = f"erson {ROWS.id[MIDDLE]} "


def changed(name, value, row=MIDDLE):
    return ROWS.assign(**{name: ROWS[name].mask(ROWS.index == row, value)})


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (ROWS.drop(MIDDLE), f"{WHO}has a gap just before period 3"),
        (ROWS.drop(MIDDLE - 2), f"{WHO}starts in period 1"),
        (pd.concat([ROWS, ROWS.loc[[MIDDLE]]]), f"{WHO}has more than one row for period 2"),
        (changed("died", 1), f"{WHO}has rows after the event in period 2"),
        (changed("lost", 1), f"{WHO}has rows after the loss in period 2"),
        *(
            (changed(n, np.nan), f"'{n}' is blank for p{WHO}in period 2")
            for n in ("a", "ill", "died", "lost")
        ),
        (changed("id", np.nan), f"'id' is blank in data row {MIDDLE + 1}"),
        (changed("lost", np.nan), "1 where a person is lost, and else 0"),
        (ROWS.assign(ill=ROWS.ill.mask(ROWS.died == 1)), r"forward, or impute it\.$"),
        (ROWS.assign(ill=ROWS.ill.mask(ROWS.t == 0)), r"write it with lag\(\)"),
        (ROWS.assign(lost=np.where(ROWS.lost, "gone", "seen")), "\"lost == 'gone' ~"),
        (changed("a", 2), "has 3 values"),
        (changed("lost", 2), "neither 0 nor 1"),
        (ROWS.assign(t=ROWS.t * 3), "divide t by 3"),
        (ROWS.assign(t=ROWS.t / 2), "whole numbers"),
        (ROWS.assign(t=ROWS.t + 10**10), "within 2 billion of 0"),
        (ROWS.assign(lost=1 - ROWS.lost), r"write I\(lost == 0\)"),
        (ROWS.assign(lost=ROWS.lost | ((ROWS.t == 4) & (ROWS.died == 0))), "study is no loss"),
        (changed("died", 2), r'"died == 2"\.$'),
        (ROWS.assign(died=0), "No row has an event"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_in_a_history_is_named(rows, words):
    with pytest.raises(ps.InputError, match=words):
        analyse(rows)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"numerator": "a ~ lag(a) + age"}, "'age' is more than that"),
        ({"censoring_numerator": "lost ~ ill"}, "'ill' is more than that"),
        ({"numerator": "lost ~ 1"}, "must have 'a' on its left"),
        ({"treatment": "a ~ dose + ill"}, r"lag\(dose\)"),
        ({"treatment": "a ~ C(dose) + ill"}, r"lag\(C\(dose\)\)\.$"),
        ({"treatment": "a ~ lag(ill + 1, default=age)"}, r"Write lag\(x\)"),
        ({"treatment": "a ~ I(dose * age) + ill"}, r"lag\(I\(dose \* age\)\)"),
        ({"treatment": "a ~ ill + died"}, "cannot be a covariate"),
        ({"treatment": "a ~ coalesce(lag(ill), 0)"}, "default=0"),
        ({"treatment": "a ~ lag(ill, -1)"}, r"Write lag\(x\)"),
        ({"treatment": "a ~ ill.shift(1, fill_value=0)"}, "order of the rows"),
        ({"times": 0}, "whole periods"),
        ({"grace": 5}, "no period in which"),
        ({"grace": 1, "effect": "as_treated"}, "grace= is for"),
        ({"times": 6}, "beyond the follow-up"),
        ({"censoring": None, "censoring_numerator": "lost ~ a"}, "give both"),
    ],
    ids=str,
)
def test_a_wrong_option_is_named(options, words):
    with pytest.raises(ps.InputError, match=words):
        analyse(ROWS.assign(dose=ROWS.groupby("id").a.cumsum()), **options)


@pytest.mark.parametrize(
    ("term", "column", "steps", "first"),
    [
        ("lag(ill)", "ill", 1, None),
        ("lag(ill, default=0)", "ill", 1, 0),
        ("lag(a, 2)", "a", 2, 0),
        ("lag(lag(a))", "a", 2, 0),
        ("lag(dose)", "dose", 1, 0),
        ("lag(mg)", "mg", 1, 0),
        ("lag(drug == 'new', 2)", "new", 2, 0),
        ("lag(ill, default=ill0)", "ill", 1, "ill0"),
        ("lag(a, 2, default=ill0)", "a", 2, "ill0"),
        ("lag(state, 2, default=state0)", "ill", 2, "ill0"),
        ("C(lag(state))", "ill", 1, None),
        ("lag(state == 'ill', 2)", "ill", 2, None),
    ],
)
def test_a_lag_stays_within_a_person(term, column, steps, first):
    rows = ROWS.assign(dose=ROWS.groupby("id").a.cumsum(), state=np.where(ROWS.ill, "ill", "well"))
    rows = rows.assign(mg=rows.dose * (1 + rows.id % 3), new=rows.a * (rows.id % 2))
    rows["drug"], rows["ill0"] = np.array(["none", "old", "new"])[rows.a + rows.new], rows.id % 2
    rows["state0"] = pd.Series(np.where(rows.ill0, "ill", "well"), rows.index).where(rows.t == 0)
    own = rows.groupby("id")[column]
    start = own.transform("first") if first is None else rows.get(first, first)
    rows["own"] = own.shift(steps).fillna(start)
    found = analyse(pl.from_pandas(rows[::-1]), f"{TREATMENT} + {term}")
    assert ("lag_at_start" in found.warning_codes) == ("state" in term and first is None)
    np.testing.assert_allclose(found.scores[::-1], analyse(rows, f"{TREATMENT} + own").scores, 1e-7)


def test_a_measurement_at_the_periods_end_may_enter_by_its_lag_alone():
    rng, last = np.random.default_rng(0), ROWS.t.shift(-1, fill_value=0) == 0
    rows = ROWS.assign(bp=rng.normal(size=len(ROWS)) - ROWS.a, bp0=ROWS.id % 7)
    (told,) = analyse(rows, f"{TREATMENT} + lag(bp)").warnings[:1]
    assert told.endswith("write lag(bp, default=bp).")
    assert "lag_at_start" not in analyse(rows, f"{TREATMENT} + lag(bp, default=bp)").warning_codes
    for default, shown in (("0", set()), ("bp0", {"bp0"})):
        model = f"{TREATMENT} + lag(bp, default={default})"
        whole, blank = (analyse(a, model) for a in (rows, rows.assign(bp=rows.bp.mask(last))))
        assert (blank.effect, blank.warning_codes) == (whole.effect, [])
        assert set(blank.baseline().variable) == {"ill", "age", *shown}
    for term, gap in (("lag(bp)", last), ("lag(bp, default=0)", rows.index == MIDDLE)):
        with pytest.raises(ps.InputError, match="'bp' is blank"):
            analyse(rows.assign(bp=rows.bp.mask(gap)), f"{TREATMENT} + {term}")


@pytest.mark.parametrize("labels", [[0, 1], ["0", "1"], ["No", "Yes"], [False, True]])
def test_a_loss_may_be_a_category(labels):
    rows = ROWS.assign(lost=pd.Categorical.from_codes(ROWS.lost, labels))
    assert analyse(rows).effect == analyse(ROWS).effect


def test_the_event_of_a_lost_row_may_be_blank_and_never_counts():
    expected = analyse(ROWS).effect
    for value, codes in ((np.nan, []), (1, ["event_in_lost_row"])):
        result = analyse(ROWS.assign(died=ROWS.died.mask(ROWS.lost == 1, value)))
        assert (result.effect, result.warning_codes) == (expected, codes)


def test_a_loss_that_never_happens_needs_no_model():
    rows = ROWS.assign(lost=0)
    assert analyse(rows).effect == analyse(rows, censoring=None).effect


def test_a_lag_across_persons_is_noticed():
    model = TREATMENT.replace("lag(a)", "before")
    assert analyse(ROWS, model).warning_codes == []
    rows = ROWS.assign(before=ROWS.a.shift(fill_value=0))
    assert "lag_across_persons" in analyse(rows, model).warning_codes


LARGE = visits(4000)


def with_untreated_lost(rows):
    lost = rows.lost | ((rows.a == 0) & (np.random.default_rng(0).random(len(rows)) < 0.2))
    return rows.assign(lost=1 * lost, died=rows.died * ~lost)[
        lost.groupby(rows.id).cumsum() == lost
    ]


@pytest.mark.parametrize(
    ("rows", "options", "code"),
    [
        (LARGE, {"treatment": "a ~ I(t == 0) + ill + age"}, "history_left_out"),
        (visits(4000, starts=False), {"treatment": "a ~ ill + age"}, "history_left_out"),
        (LARGE, {"grace": 2, "numerator": STABILISED["numerator"]}, "numerator_varies"),
        (
            with_untreated_lost(LARGE),
            {"effect": "intention_to_treat", "censoring_numerator": "lost ~ a"},
            "numerator_varies",
        ),
        (visits(2000, 8), {"effect": "as_treated"}, "poor_overlap"),
        (LARGE, {"cap": 0.99}, "flattened_weights"),
        (visits(4000, strength=2), {"cap": ps.Percentiles(20, 80)}, "imbalance"),
    ],
    ids=lambda value: "" if isinstance(value, pd.DataFrame) else str(value),
)
def test_a_warning_goes_when_its_advice_is_followed(rows, options, code):
    (finding,) = analyse(rows, **options).findings
    assert finding.code == code
    assert analyse(rows, **options | finding.remedies[0]).warning_codes == []


def test_a_site_that_never_treats_is_told():
    rows = LARGE.assign(site=LARGE.id % 3, a=LARGE.a * (LARGE.id % 3 > 0))
    assert analyse(rows, f"{TREATMENT} + C(site)").warning_codes == ["partial_separation"]
    assert analyse(rows[rows.site > 0], f"{TREATMENT} + C(site)").warning_codes == []


def test_few_persons_at_the_end_are_told():
    rows = visits(300, 14)
    assert "small_effective_size" in analyse(rows, times=14).warning_codes
    assert analyse(rows, times=3).warning_codes == []


def test_a_separated_treatment_is_refused():
    with pytest.raises(ps.EstimationError, match="Complete separation"):
        analyse(ROWS.assign(level=20 * ROWS.a + ROWS.age), "a ~ level")
