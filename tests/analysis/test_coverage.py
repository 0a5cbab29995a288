"""The main cells of the coverage grid. With 400 samples, 92% is 2.75 errors below 95%."""

import pytest

from bench.coverage import LEAST, measures, replicate
from bench.coverage_designs import DESIGNS

pytestmark = [pytest.mark.coverage, pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")]


def cell(method, name, reps=400):
    (design,) = (design for design in DESIGNS if design.name == name)
    return measures([replicate(method, design, rep, draws=100) for rep in range(reps)])


@pytest.mark.parametrize(
    ("method", "design"),
    [("ipw", "ate1000good"), ("ipw, trim", "ate1000poor+v"), ("ipw", "ato400poor+v")],
)
def test_healthy_designs_cover_and_rarely_warn(method, design):
    found = cell(method, design)
    assert found["covers"] >= LEAST
    assert found["warns"] < 0.03


def test_treatment_given_to_few_clusters_covers():
    assert cell("ipw", "ate1000good+vc")["covers"] >= LEAST


@pytest.mark.parametrize(
    ("method", "design"),
    [
        ("ipw, entropy", "ate600good+small"),
        ("ipwra", "ate600good+small"),
        ("aipw", "att600good+v+small"),
        ("ipw", "ate600good+events"),
    ],
)
def test_small_arms_and_few_events_cover_without_much_width(method, design):
    found = cell(method, design)
    assert found["covers"] >= LEAST
    assert found["width"] < 1.35


@pytest.mark.parametrize(
    ("method", "design"),
    [("ipw", "ate1000poor+v"), ("ipw, shrink", "ate1000poor+v"), ("stratify", "ate1000good")],
)
def test_intervals_that_fall_short_come_with_a_warning(method, design):
    found = cell(method, design, reps=200)
    assert found["covers"] < LEAST <= found["covers or warns"]
