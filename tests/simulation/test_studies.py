"""Seeded slices of each study, against the published figures."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxps as ps
from jaxps.simulation.studies import li_lawson, pohlmeier
from jaxps.simulation.studies.catalog import replicate_study


def assert_reproduced(rows, precision):
    """Within four combined errors, and with errors small enough for that to mean something."""
    assert rows
    for row in rows:
        assert abs(row["z"]) < 4, row
        assert row["mc_se"] < precision, row


@pytest.mark.coverage
def test_pohlmeier_table_7(monkeypatch):
    monkeypatch.setattr(pohlmeier, "_REPS", {100: 10_000})
    rows = replicate_study("pohlmeier", ["7"], reps=3000)
    assert_reproduced(
        [r for r in rows if r["cell"].endswith("n=100") and "ipw1" not in r["cell"]], 1.0
    )


@pytest.mark.slow
def test_the_pohlmeier_grid_equals_the_public_estimators():
    methods = ["ipw1", "ipw", "ipw3", "ipwra"]
    estimators = {m: ps.Estimator(m, link="probit", shrink=0.07, trim="crump") for m in methods}
    estimators["grid"] = lambda sample: pohlmeier.over_grid(sample, 1.0)[7]
    found = ps.simulate(ps.designs.Pohlmeier(), estimators, 100, 20).estimates
    assert_allclose(found["grid"].T, [found[m] for m in methods], rtol=1e-8)


@pytest.mark.coverage
def test_li_lawson_table_2(monkeypatch):
    monkeypatch.setattr(li_lawson, "_SIZES", (1000,))
    monkeypatch.setattr(li_lawson, "_DRAWS", 100)
    monkeypatch.setattr(li_lawson, "_VARIANCES", {"less": 1.0})
    rows = replicate_study("li-lawson", ["2"], reps=300)
    assert_reproduced([r for r in rows if "less" in r["cell"] and "under" not in r["cell"]], 0.05)


@pytest.mark.coverage
def test_kitagawa_muris_table_2():
    rows = replicate_study("kitagawa-muris", ["2"], reps=3000)
    assert_reproduced([row for row in rows if row["published"] is not None], 0.015)


@pytest.mark.coverage
def test_kitagawa_muris_table_2_with_all_submodels():
    rows = replicate_study("kitagawa-muris", ["2-all"], reps=3000)
    submodels = [row for row in rows if not row["cell"].startswith(("selected", "averaged"))]
    assert len(submodels) == 21
    assert_reproduced(submodels, 0.015)
    ours = {row["cell"]: row["ours"] for row in rows}
    assert ours["selected, mse"] == pytest.approx(ours["full, mse"])
    assert ours["averaged, mse"] < 0.95 * ours["full, mse"]


@pytest.mark.coverage
def test_kitagawa_muris_application():
    table = replicate_study("kitagawa-muris", ["lalonde"])
    slopes = [row for row in table if "coefficient" in row["cell"] and row["published"]]
    assert len(slopes) == 14
    assert [round(row["ours"], 2) for row in slopes] == [row["published"] for row in slopes]
    rows = {row["cell"]: row["ours"] for row in table}
    assert rows["rows trimmed"] == 16_177 - 14_559
    assert rows["full"] == pytest.approx(1528.508098, rel=1e-7)  # From statsmodels' logit.
    assert round(rows["experiment, adjusted"]) == 1672
    assert (
        rows["averaged, 90% low"]
        < rows["full, 90% low"]
        < rows["full, 90% high"]
        < rows["averaged, 90% high"]
    )


@pytest.mark.usefixtures("x64")
def test_the_li_lawson_covariates_have_the_stated_moments():
    z = np.asarray(jax.jit(lambda key: ps.designs.LiLawson()(key, 10**6).z)(jax.random.key(0)))
    moments = [z[:, 1].mean(), z[:, 1].std(), stats.skew(z[:, 1]), stats.kurtosis(z[:, 1])]
    assert_allclose(moments, [51.49, 93.77**0.5, 0.408, -0.68], atol=0.03)
    assert np.corrcoef(z[:, 1], z[:, 2])[0, 1] == pytest.approx(0.285, abs=0.004)


@pytest.mark.coverage
@pytest.mark.parametrize(
    ("study", "tables", "cells"),
    [("pohlmeier", ["6", "11"], 112), ("kitagawa-muris", ["mse"], 672)],
)
def test_every_cell_of_a_table_is_filled(study, tables, cells):
    rows = replicate_study(study, tables, reps=8)
    assert len(rows) == cells
    assert all(row["ours"] is not None for row in rows)
