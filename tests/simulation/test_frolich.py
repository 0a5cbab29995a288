"""Frölich's study: the printed reading, the altered one, and trimming by the true density."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxps as ps
from jaxps.simulation.studies import frolich
from jaxps.simulation.studies.catalog import as_text, replicate_study
from jaxps.simulation.studies.frolich_design import AlteredCurves, SixCurves
from jaxps.simulation.studies.frolich_matching import PAIR, AllMatching, LinearMatching
from jaxps.simulation.studies.study import Altered, Figure, beside_published, jackknife, totals


@pytest.mark.coverage
def test_table_3():
    estimators = {"pair": ps.Estimator("nearest", "att"), "ridge": ps.Estimator("ridge", "att")}
    for curve, pair, ridge in ((1, 1.77, 76.2), (2, 2.86, 70.1), (6, 2.15, 81.8)):
        table = ps.simulate(ps.designs.Frolich(curve=curve), estimators, 100, 3000).table()
        assert abs(1000 * table.mse[0] - pair) < 4000 * table.mse_se[0] < 0.5
        assert abs(100 * table.relative_mse[1] - ridge) < 400 * table.relative_mse_se[1] < 12


def fan_fit(kernel, bandwidth, x, y, at, leave_out=False):
    """Fan's (1993) weights written out, and whether each window has a control."""
    gap = at[:, None] - x
    if kernel == "epa":
        k, constant = 0.75 * np.maximum(1 - (gap / bandwidth) ** 2, 0), 100.0**-2
    else:
        k, constant = stats.norm.pdf(gap / bandwidth), 4 / len(x) ** 2
    if leave_out:
        np.fill_diagonal(k, 0)
    w = k * ((k * gap**2).sum(1, keepdims=True) - gap * (k * gap).sum(1, keepdims=True))
    return w @ y / (w.sum(1) + constant), k.any(1) | (kernel == "gauss")


def fan_matching(kernel, x, y, targets, density):
    """The cross-validated mean, untrimmed and then trimmed by the density."""

    def criterion(bandwidth):
        fit, found = fan_fit(kernel, bandwidth, x, y, x, leave_out=True)
        return ((fit - y) ** 2).sum() if found.all() else np.inf

    bandwidth = min([*(0.01 * 1.2 ** np.arange(29)), np.inf], key=criterion)
    fit, found = fan_fit(kernel, bandwidth, x, y, targets)
    rank = stats.rankdata(density)
    dropped = (-(-percent * len(rank) // 100) for percent in (0, 2, 5, 10))
    return [fit[found & (rank > count)].mean() for count in dropped]


@pytest.mark.slow
def test_fans_fit_and_the_true_density_equal_brute_force():
    function = LinearMatching(fan=True, optimal=False, validated=True)
    parts = {"means": function, "x": lambda s: s.x[:, 1], "d": lambda s: s.d, "y": lambda s: s.y[0]}
    found = ps.simulate(AlteredCurves(0.0, 1.0, (3,)), parts, 100, 8).estimates
    for means, x, d, y in zip(*found.values(), strict=True):
        ours = dict(zip(function.columns(100), means[0], strict=True))
        treated, controls = x[d == 1], x[d == 0]
        density = (1 - treated) * stats.johnsonsb(0, 0.5**0.5).pdf(treated)
        for kernel in ("epa", "gauss"):
            trimmed = [("true density", f"linear {kernel} trim {t}%") for t in (2, 5, 10)]
            assert_allclose(
                [ours[column] for column in [("validated", f"linear {kernel}"), *trimmed]],
                fan_matching(kernel, controls, y[d == 0], treated, density),
                rtol=1e-6,
            )


@pytest.mark.usefixtures("x64")
def test_the_altered_design_changes_the_third_curve_alone():
    draw = jax.jit(lambda key: (SixCurves(0.3, 0.4)(key, 50), AlteredCurves(0.3, 0.4)(key, 50)))
    printed, altered = jax.device_get(draw(jax.random.key(0)))
    change = np.zeros((6, 50))
    change[2] = (1 - printed.d) * (10 - 100) * (printed.x[:, 1] - 0.6) ** 10
    assert_allclose(altered.y - printed.y, change, atol=1e-12)


def test_errors_apart_are_those_of_independent_samples():
    one, other = np.random.default_rng(0).normal(size=(2, 4000, 6, 1)) ** 2
    column = ("optimal", "other")
    shared = {PAIR: totals(one), column: totals(one / 2)}
    independent = {PAIR: totals(one), column: totals(other / 2)}
    # A squared normal has variance 2, so a ratio of two means has a relative variance of 4 / reps.
    expected = 50 * np.sqrt(4 / 4000 / 6)
    for squares in (shared, independent):
        assert frolich._errors_apart(squares)[column, "mean"] == pytest.approx(expected, rel=0.15)
    errors = {place: error for place, _, error in jackknife(frolich._cells, shared)}
    assert errors[column, "mean"] < 1e-9


def test_the_two_readings_are_printed_side_by_side():
    figure = Figure("2", "design 4, m3, ridge epa", 35.0, 0.5, 1.0, Altered(43.0, 0.6, 0.8))
    (row,) = beside_published("frolich", [figure])
    assert row["altered_z"] == pytest.approx((43.0 - 43.8) / 1.0, rel=1e-3)
    heading, line, _, printed, altered = as_text([row]).splitlines()
    assert line.split()[-6:] == ["43.8", "35", "0.5", "*", "43", "0.6"]
    assert heading.index("altered") + len("altered") == line.rindex("43") + 2
    assert "1 of 1" in printed
    assert "0 of 1" in altered


@pytest.mark.coverage
def test_the_study_computes_the_public_estimators():
    function = AllMatching(0.5, optimal=True, validated=True)
    values = ps.simulate(SixCurves(0.0, 1.0), {"all": function}, 100, 30).estimates["all"]
    columns = function.columns(100)
    ends = dict(zip(columns, np.cumsum(list(columns.values())), strict=True))
    methods = {
        ("both", "pair"): "nearest",
        ("validated", "ridge epa"): "ridge",
        ("validated", "kernel gauss"): ps.Kernel("gaussian"),
        ("validated", "linear epa trim 5%"): ps.LocalLinear(density_trim=0.05),
        ("validated", "knn epa"): ps.Nearest("cv", kernel="epanechnikov"),
        ("optimal", "ridge gauss"): ps.Ridge("gaussian", np.inf),
    }
    estimators = {column: ps.Estimator(method, "att") for column, method in methods.items()}
    public = ps.simulate(ps.designs.Frolich(curve=2), estimators, 100, 30).estimates
    for column, effects in public.items():
        assert_allclose(values[:, 1, ends[column] - 1], -effects, rtol=1e-6)


@pytest.mark.slow
def test_every_cell_is_filled_and_the_released_checkpoints_keep_their_names(tmp_path):
    rows = replicate_study("frolich", ["3"], reps=8, checkpoint=tmp_path)
    assert len(rows) == 490
    assert all(row["ours"] is not None and row["altered"] is not None for row in rows)
    same = [r for r in rows if not any(word in r["cell"] for word in ("m3", "mean", "linear"))]
    assert [row["altered"] for row in same] == [row["ours"] for row in same]
    settings = json.loads((tmp_path / "n100-design1-3" / "manifest.json").read_text())["settings"]
    assert settings["design"] == {"kind": "SixCurves", "alpha": 0.0, "beta": 1.0}
    released = {"kind": "AllMatching", "share": 0.5, "optimal": False, "validated": True}
    assert settings["estimators"] == {"study": released}


@pytest.mark.coverage
def test_the_altered_reading_reproduces_local_linear_matching(monkeypatch):
    monkeypatch.setattr(frolich, "_DENSITIES", frolich._DENSITIES[:1])
    rows = replicate_study("frolich", ["3"], reps=1500)
    linear = [row for row in rows if row["cell"].endswith(("linear epa", "linear gauss"))]
    assert len(linear) == 14
    for row in linear:
        assert row["altered_mc_se"] < 0.15 * row["published"], row
        assert 0.5 < row["altered"] / row["published"] < 2, row
        # The Gaussian kernel's constant is a rougher fit: on m5 it stays distant.
        if row["cell"].endswith("epa"):
            assert abs(row["altered_z"]) < 4, row
