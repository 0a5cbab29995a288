"""Reading a follow-up: blank dates, the event's coding, and expressions that handle gaps."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxps as ps
from jaxps.data.building import build
from jaxps.data.roles import Request
from jaxps.io.table import Table
from tests.samples import MODEL, followed, frame

DATA = followed().assign(t=lambda f: np.ceil(10 * f.t), start=pd.Timestamp("2020-01-01"))
DATA["end"] = DATA.start + pd.to_timedelta(DATA.t, unit="D")
DATA = DATA.assign(death=DATA.end.where(DATA.e == 1), seen=DATA.end + pd.Timedelta(days=9) * DATA.e)
DEAD, ROW = DATA.e.to_numpy() == 1, np.arange(300)


def read(outcome, data=DATA, treatment=MODEL, **options):
    return build(data, Request(treatment, outcome, **options))


def codes(problem):
    return [finding.code for finding in problem.findings]


def labelled(values, words):
    data = DATA[["d", "a", "b", "t"]].assign(status=values)
    return Table(list(data), lambda at, _: {i: data.iloc[:, i] for i in at}, {"status": words})


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(ifelse(e == 1, death, seen) - start, e)",
        "Surv(coalesce(death, seen) - start, !is.na(death))",
        "Surv(pmin(death, seen, na.rm = TRUE) - start, death.notna())",
        "Surv(death.fillna(seen) - start, !is.na(death) & death <= seen)",
        "Surv((death - start).where(e == 1, t), e == 1 | death > seen & e == 1)",
    ],
)
def test_the_living_need_no_date_of_death(outcome):
    problem = read(outcome)
    assert_array_equal(problem.y, DATA.t)
    assert_array_equal(problem.events, DEAD)
    assert not problem.findings


GAPPY = DATA.assign(u=DATA.a.mask(ROW % 3 == 0), v=DATA.b.mask(ROW % 5 == 0))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("ifelse(u > 0, v, 2)", GAPPY.v.where(GAPPY.u > 0, 2).mask(GAPPY.u.isna())),
        ("coalesce(u, v)", GAPPY.u.fillna(GAPPY.v)),
        ("ifelse(is.na(u), mean(u, na.rm = TRUE), u)", GAPPY.u.fillna(GAPPY.u.mean())),
        ("ifelse(a > 1, NA, a)", GAPPY.a.mask(GAPPY.a > 1)),
        ("I(u > 0 | v > 0)", ((GAPPY.u.convert_dtypes() > 0) | (GAPPY.v.convert_dtypes() > 0))),
    ],
)
def test_a_row_is_missing_just_if_the_expression_is(text, values):
    expected = values.astype(float)
    as_outcome, as_term = read(text, GAPPY, "d ~ t"), read("y", GAPPY, f"d ~ {text}")
    for problem, found in ((as_outcome, as_outcome.y), (as_term, as_term.x.matrix.values[:, 1])):
        assert_array_equal(problem.rows, expected.dropna().index)
        assert_allclose(found, expected.dropna())
    weighted = read(text, GAPPY, "d ~ t", missing_outcome="weight")
    assert_array_equal(weighted.has_outcome, expected.notna())


@pytest.mark.parametrize("choice", ["drop", "weight"])
def test_censored_rows_without_a_time_or_an_event_are_not_lost_in_silence(choice):
    with pytest.raises(ps.InputError, match="of them are censored"):
        read("Surv(death - start, e)", missing_outcome=choice)
    blank = DATA.assign(e=DATA.e.where(DEAD))
    with pytest.raises(ps.InputError, match="If a blank means no event") as refusal:
        read("Surv(t, e)", blank, missing_outcome=choice)
    advised = re.search(r"write (.*) as the event", str(refusal.value))[1]
    assert_array_equal(read(f"Surv(t, {advised})", blank).events, DEAD)
    for gap, told in ((~DEAD & (ROW % 2 == 0), True), (ROW % 7 == 0, False)):
        problem = read("Surv(t, e)", DATA.assign(t=DATA.t.mask(gap)), missing_outcome=choice)
        assert ("censored_rows_lost" in codes(problem)) is told


@pytest.mark.parametrize(
    "data",
    [
        labelled(1 - DATA.e, {0: "Dead", 1: "Alive"}),
        labelled(2 - DATA.e, {1: "1. Died", 2: "2. Censored"}),
        DATA.assign(status=np.where(DEAD, "1:DECEASED", "0:LIVING")),
        DATA.assign(status=np.where(DEAD, "Relapse", np.where(ROW % 2, "Lost", "Alive, well"))),
    ],
)
def test_labels_say_which_value_is_the_event(data):
    assert_array_equal(read("Surv(t, status)", data).events, DEAD)


@pytest.mark.parametrize(
    ("event", "values"),
    [
        ("CNSR", 1 - DATA.e),
        ("CNSR", (1 - DATA.e) * (1 + ROW % 2)),
        ("isAlive", np.where(DEAD, "no", "yes")),
        ("status", 2 - DATA.e),
        ("1 - status", (1 - DATA.e) * (1 + ROW % 2)),
    ],
)
def test_a_refusal_offers_the_right_event(event, values):
    data = DATA.assign(**{event.split()[-1]: values})
    with pytest.raises(ps.InputError) as refusal:
        read(f"Surv(t, {event})", data)
    offered = re.findall(r'"([^"]*==[^"]*)"', str(refusal.value))
    right = [(read(f"Surv(t, {one})", data).events == DEAD).all() for one in offered]
    assert any(right) if "status" in event else right[0]


def test_a_name_that_goes_either_way_is_doubted():
    assert codes(read("Surv(t, cens)", DATA.assign(cens=DATA.e))) == ["doubtful_event"]
    assert not codes(read("Surv(t, not_censored)", DATA.assign(not_censored=DATA.e)))


def test_being_alive_with_disease_competes_with_nothing():
    data = DATA.assign(
        status=np.where(DEAD, "Dead", np.where(ROW % 2, "Alive", "Alive with disease"))
    )
    assert_array_equal(read(ps.Survival("t", "status", cause="Dead"), data).events, DEAD)
    listed = read(ps.Survival("t", "status", cause="Dead", censored="Alive"), data)
    (remedy,) = listed.findings[0].remedies
    assert_array_equal(read(ps.Survival("t", "status", cause="Dead", **remedy), data).events, DEAD)


@pytest.mark.parametrize(
    "time", ["pmin(end, as.Date('2030-01-01'))", "coalesce(death, seen) / 365", "end - 30"]
)
def test_a_date_is_no_time_in_any_function(time):
    with pytest.raises(ps.InputError, match="holds dates"):
        read(f"Surv({time}, e)")


def test_times_are_tied_as_in_r_and_durations_are_named():
    entry = 60 + ROW % 12 / 12
    data = DATA.assign(entry=entry.round(8), leave=(entry + DATA.t / 12).round(8))
    assert len(set(read("Surv(leave - entry, e)", data).y)) == DATA.t.nunique()
    with pytest.raises(ps.InputError, match="days"):
        ps.Survival("t", "e", times=np.timedelta64(52, "W"))
    with pytest.raises(ps.InputError, match="limit is 5,000"):
        ps.Survival("t", "e", times=np.arange(20_000))


def test_only_a_long_time_is_a_mistake():
    time = np.where(ROW < 6, 10.0 * ROW + 1, 365 - ROW % 2)
    assert not codes(read("Surv(t, e)", DATA.assign(t=time)))
    assert codes(read("Surv(t, e)", DATA.assign(t=DATA.t.mask(ROW == 0, 1e6)))) == ["dominant_rows"]


def test_stacked_copies_are_told_from_a_flag():
    stacked = pd.concat([DATA.assign(**{".imp": i}) for i in (1, 2)])
    assert codes(read("y", stacked)) == ["stacked_imputations"]
    assert not codes(read("y", DATA.assign(imp=ROW < 40)))


def test_a_problem_shares_no_memory_with_the_frame():
    data = {name: values.to_numpy() for name, values in frame().assign(p=0.5).items()}
    problem = read("y", data, "d ~ a - 1", score="p", calipers=("b",))
    kept = problem.y, problem.d, problem.score, problem.calipers["b"], problem.x.matrix.values
    assert not any(np.shares_memory(one, given) for one in kept for given in data.values())


def test_a_lazy_frame_is_collected_once():
    rng, rows = np.random.default_rng(0), pl.DataFrame(GAPPY[["d", "u", "v", "y"]].to_dict("list"))
    lazy = rows.with_row_index("who").lazy().map_batches(lambda f: f[rng.permutation(len(f))])
    problem = read("y", lazy, "d ~ coalesce(u, v, 0)", id="who")
    expected = GAPPY.loc[problem.ids.astype(int)]
    assert_array_equal(problem.y, expected.y)
    assert_array_equal(problem.x.matrix.values[:, 1], expected.u.fillna(expected.v).fillna(0))


U = GAPPY.u


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        ("coalesce(u > 0, 1)", (U > 0) | U.isna()),
        ("coalesce(u != 0, 0)", U.notna()),
        ("(u > 0).fillna(1)", (U > 0) | U.isna()),
        ("is.na(!(u > 0))", U.isna()),
        ("pmin(u > 0, b > 0, na.rm=TRUE)", (GAPPY.b > 0) & ~(U <= 0)),
        ("coalesce(u, median(u, na.rm=TRUE))", U.fillna(U.median())),
        ("coalesce(u, b - median(u))", U.fillna(GAPPY.b - U.median())),
        ("coalesce(center(u), 0)", (U - U.mean()).fillna(0)),
        ("u.fillna(u.groupby(e).transform('mean'))", U.fillna(U.groupby(DEAD).transform("mean"))),
    ],
)
def test_a_gap_stays_one_inside_what_fills_it(outcome, expected):
    assert_allclose(read(outcome, GAPPY).y, expected.astype(float), atol=1e-12)


def test_gaps_that_a_term_makes_get_indicators():
    data = GAPPY.assign(coded=U.fillna(999))
    made = read("t", data, "d ~ ifelse(coded == 999, NA, coded)", missing="indicator")
    assert_allclose(
        made.x.matrix.values, read("t", data, "d ~ u", missing="indicator").x.matrix.values
    )


@pytest.mark.parametrize("event", ["death - start <= 9", "cause == 'cancer'"])
def test_an_event_that_the_living_lack_is_doubted(event):
    data = DATA.assign(cause=pd.Series(np.where(DATA.b > 0, "cancer", "other")).where(DEAD))
    data["t"] += 20 * ~DEAD
    assert "censored_rows_lost" in codes(read(f"Surv(t, {event})", data))
    mended = read(f"Surv(t, coalesce({event}, 0))", data)
    assert (len(mended.y), codes(mended)) == (300, [])
    at_random = data.assign(e=data.e.mask(ROW % 5 == 0))
    assert codes(read("Surv(t, e == 1)", at_random)) == ["missing_values"]


@pytest.mark.parametrize("filler", ["1", "'Alive'"])
def test_a_filled_column_keeps_its_labels(filler):
    data = labelled(np.where(~DEAD & (ROW < 30), np.nan, 1 - DATA.e), {0: "Dead", 1: "Alive"})
    assert_array_equal(read(f"Surv(t, coalesce(status, {filler}))", data).events, DATA.e)


def test_dates_as_numbers_and_dates_for_never():
    packed = DATA.assign(**{n: DATA[n].dt.strftime("%Y%m%d").astype(int) for n in ("start", "end")})
    with pytest.raises(ps.InputError, match=r"as\.Date"):
        read("Surv((end - start) / 7, e)", packed)
    assert_array_equal(read("Surv(as.Date(end) - as.Date(start), e)", packed).y, DATA.t)
    never = DATA.assign(death=DATA.death.dt.strftime("%Y-%m-%d").fillna("9999-12-31"))
    with pytest.raises(ps.InputError, match="after the year 2200"):
        read("Surv(death - start, e)", never)
    advised = read("Surv(pmin(death, seen) - start, death <= seen)", never)
    assert_array_equal([advised.y, advised.events], [DATA.t, DATA.e])
    closed = read("Surv(pmin(death, '2020-01-11', na.rm=TRUE) - start, e)")
    assert_array_equal(closed.y, np.where(DEAD, np.minimum(DATA.t, 10), 10))


@pytest.mark.parametrize("event", ["PFSCNSR", "as.numeric(PFSCNSR)", "coalesce(PFSCNSR, 1)"])
def test_a_censoring_flag_is_known_in_disguise(event):
    with pytest.raises(ps.InputError, match="who had no event"):
        read(f"Surv(t, {event})", DATA.assign(PFSCNSR=1 - DATA.e))


def test_a_few_blank_events_do_not_hide_the_censored_rows_without_a_time():
    longest = DATA.t.rank(method="first") > 290
    data = DATA.assign(e=DATA.e.mask(longest), t=DATA.t.mask(~DEAD & ~longest & (ROW % 2 == 0)))
    assert "censored_rows_lost" in codes(read("Surv(t, e == 1)", data))
