"""Published and independently computed figures on real data."""

import numpy as np
import pandas as pd
import pytest

import jaxps as ps
from tests.samples import LALONDE

NELS = {"treatment": "catholic ~ math8 * faminc8", "outcome": "math12 ~ math8 * faminc8"}


def reference_rows(reference_dir, lalonde, nels, rows, **options):
    table = pd.read_csv(reference_dir / "reference-estimates.csv")
    assert len(table) == 38
    for row in table.iloc[rows].itertuples():
        data = nels if row.data == "nels" else lalonde
        settings = {"method": row.method, "estimand": row.estimand, "link": row.link}
        yield row, ps.estimate(data, row.treatment, row.outcome, **settings, **options)


# One row for each method, link and data set is quick; compiling all 38 is slow.
QUICK = [0, 2, 8, 12, 15, 19, 29]
ROWS = [i if i in QUICK else pytest.param(i, marks=pytest.mark.slow) for i in range(38)]


@pytest.mark.parametrize("i", ROWS)
def test_reference_estimates(i, reference_dir, lalonde, nels):
    ((row, result),) = reference_rows(reference_dir, lalonde, nels, [i])
    assert result.effect == pytest.approx(row.effect, rel=1e-7)
    assert result.std_error == pytest.approx(row.std_error, rel=1e-5)


@pytest.mark.parametrize(
    "i", [i if i in (1, 8) else pytest.param(i, marks=pytest.mark.slow) for i in range(38)]
)
def test_float32_is_within_a_hundredth_of_an_error(i, reference_dir, lalonde, nels):
    ((row, result),) = reference_rows(reference_dir, lalonde, nels, [i], dtype="float32")
    assert result.effect == pytest.approx(row.effect, abs=0.01 * row.std_error)
    assert result.effect == np.float32(result.effect)
    assert result.std_error == pytest.approx(row.std_error, rel=0.01)


def test_lalonde_as_shipped(lalonde):
    assert lalonde.age.dtype == np.int8
    result = ps.estimate(lalonde, f"treat ~ {LALONDE}", "re78", estimand="att")
    assert (result.effect, result.std_error) == pytest.approx((1315.156022, 702.4326), rel=1e-7)
    assert result.warnings == []


@pytest.mark.slow
def test_float32_ridge_and_draws_on_lalonde(lalonde):
    def run(**options):
        return [
            ps.estimate(
                lalonde, f"treat ~ {LALONDE}", "re78", estimand="att", dtype=dtype, **options
            )
            for dtype in ("float64", "float32")
        ]

    double, single = run(method="ridge", inference=None)
    assert single.effect == pytest.approx(double.effect, abs=0.01 * 650)
    double, single = run(inference=ps.Bootstrap(100))
    np.testing.assert_allclose(single.draws, double.draws, atol=0.01 * double.std_error)


def test_nearest_neighbours_on_lalonde(lalonde):
    for k, expected in ((1, 2031.695724), (4, 1364.514478)):
        options = {"method": ps.Nearest(k), "estimand": "att", "inference": None}
        result = ps.estimate(lalonde, f"treat ~ {LALONDE}", "re78", **options)
        assert result.effect == pytest.approx(expected, rel=1e-9)


def test_nearest_neighbours_on_nels(nels):
    for estimand, expected in (("att", 1.546076514), ("atc", 1.520726493)):
        options = {"method": "nearest", "estimand": estimand, "inference": None}
        result = ps.estimate(nels, NELS["treatment"], "math12", **options)
        assert result.effect == pytest.approx(expected, rel=1e-9)


# The paper prints 1.67 for the capped draws; its authors' later script records 1.65.
@pytest.mark.parametrize(
    ("scheme", "cap", "mean", "error"),
    [
        ("ordinary", None, 1.61, 0.25),
        ("ordinary", 20, 1.65, 0.25),
        ("generalized", None, 1.67, 0.24),
    ],
)
@pytest.mark.slow
def test_the_three_bootstraps_of_li_and_lawson(nels, scheme, cap, mean, error):
    result = ps.estimate(nels, **NELS, method="wls", cap=cap, inference=ps.Bootstrap(4000, scheme))
    # Three Monte Carlo errors of their 1,000 draws and our 4,000, and their rounding.
    noise = 3 * 0.25 * np.sqrt(1 / 1000 + 1 / 4000)
    assert result.draws.mean() == pytest.approx(mean, abs=noise + 0.005)
    assert result.std_error == pytest.approx(error, abs=noise / np.sqrt(2) + 0.005)
    if scheme == "generalized":
        assert result.effect == pytest.approx(1.677, abs=5e-4)
        assert "unweighted regression" in result.summary()
