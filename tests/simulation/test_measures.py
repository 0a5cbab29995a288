"""The table, its LaTeX and its plots, from replications that are made up in NumPy."""

import dataclasses
import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxps as ps
from jaxps.simulation.assembling import stacked

RELEASED = ["mean", "bias", "sd", "mse", "relative_mse", "coverage", "mean_std_error"]


def made_up(seed=0, reps=400, truth=0.3, n=100, names=("a", "b")):
    rng, fields = np.random.default_rng(seed), ({}, {}, {}, {})
    for name in names:
        value, error = rng.normal(truth + 0.05, 0.2, reps), np.sqrt(rng.gamma(20, 0.0015, reps))
        ends = np.column_stack([value - 1.96 * error, value + 1.96 * error])
        for field, values in zip(fields, (value, np.zeros(reps, int), error, ends), strict=True):
            field[name] = values
    return ps.Simulation(*fields, dict.fromkeys(names, truth), n)


@pytest.fixture(scope="module")
def factorial():
    scenarios = [
        {"n": n, "noise": noise, "effect": effect}
        for n in (100, 200, 400)
        for noise in ("normal", "t", "50% $kew_ed")
        for effect in (0.5, 0, 0.25, 1)
    ]
    parts = [made_up(i, 50, one["effect"], one["n"]) for i, one in enumerate(scenarios)]
    yield stacked(parts, scenarios)
    plt.close("all")


def test_the_measures_are_those_of_table_6_of_morris_white_and_crowther():
    study = made_up()
    value, variance, (low, high) = (
        study.estimates["a"],
        study.std_errors["a"] ** 2,
        study.intervals["a"].T,
    )
    reps, empirical, model = 400, value.std(ddof=1), np.sqrt(variance.mean())
    mse = np.mean((value - 0.3) ** 2)
    mse_error = np.sqrt(np.sum(((value - 0.3) ** 2 - mse) ** 2) / (reps * (reps - 1)))

    def share(hits):
        return hits.mean(), np.sqrt(hits.mean() * (1 - hits.mean()) / reps)

    inner = variance.var(ddof=1) / (4 * reps * model**4) + 1 / (2 * (reps - 1))
    published = {
        "bias": (value.mean() - 0.3, empirical / 20),
        "mse": (mse, mse_error),
        "rmse": (np.sqrt(mse), mse_error / (2 * np.sqrt(mse))),
        "relative_bias": (np.mean(value / 0.3 - 1), np.std(value / 0.3, ddof=1) / 20),
        "model_se": (model, np.sqrt(variance.var(ddof=1) / (4 * reps * model**2))),
        "model_se_error": (100 * (model / empirical - 1), 100 * model / empirical * np.sqrt(inner)),
        "bias_eliminated_coverage": share((low <= value.mean()) & (value.mean() <= high)),
        "power": share(abs(value) / np.sqrt(variance) >= 1.96),
        "width": (np.mean(high - low), np.std(high - low, ddof=1) / 20),
    }
    row = study.table().iloc[0]
    for name, both in published.items():
        np.testing.assert_allclose([row[name], row[f"{name}_se"]], both, 1e-10, err_msg=name)


def test_each_monte_carlo_error_is_the_spread_of_its_measure_between_studies():
    tables = [made_up(seed, names="a").table().iloc[0, 3:] for seed in range(300)]
    for name in tables[0].index[::2].drop(["relative_mse", "underestimated"]):
        values, errors = ([table[column] for table in tables] for column in (name, f"{name}_se"))
        # The spread of 300 is itself known to 4%.
        assert np.mean(errors) == pytest.approx(np.std(values), rel=0.15), name


@given(st.floats(0.01, 100), st.integers(0, 99))
def test_the_measures_follow_the_unit_and_not_the_order_of_the_replications(unit, seed):
    study, order = made_up(reps=30), np.random.default_rng(seed).permutation(30)
    fields = {
        field: {name: unit * a[order] for name, a in getattr(study, field).items()}
        for field in ("estimates", "std_errors", "intervals")
    }
    other = dataclasses.replace(study, **fields, truth={"a": 0.3 * unit, "b": 0.3 * unit})
    powers = {"mse": 2, "rmse": 1, "width": 1, "model_se": 1, "model_se_error": 0, "power": 0}
    for name, power in (powers | {"relative_bias": 0, "relative_mse": 0}).items():
        np.testing.assert_allclose(other.table()[name], study.table()[name] * unit**power, 1e-9)


def test_a_call_of_an_earlier_release_keeps_its_rows_and_gains_only_numbers():
    table = made_up().table()
    before = [f"{name}{end}" for name in (*RELEASED, "underestimated") for end in ("", "_se")]
    assert list(table)[:19] == ["estimator", "reps", "failed", *before]
    assert table.groupby("estimator").mean().index.tolist() == ["a", "b"]


def test_a_missing_interval_is_a_failure_with_its_own_cause_and_no_miss():
    study = made_up()
    study.intervals["a"][:100] = np.nan
    study.estimates["a"][100:110], study.status["a"][100:110] = np.nan, ps.Status.SEPARATED
    table, (low, high) = study.table(), study.intervals["a"][110:].T
    columns = ["reps", "failed", "failed_no_interval", "failed_separated"]
    assert table[columns].to_numpy().tolist() == [[290, 110, 100, 10], [400, 0, 0, 0]]
    assert table.coverage[0] == np.mean((low <= 0.3) & (high >= 0.3))
    assert "no interval, 100; separated, 10" in repr(study)


def test_no_relative_bias_is_given_for_a_truth_of_zero():
    assert made_up(truth=0).table().relative_bias.isna().all()


def test_a_study_can_be_scored_again_and_pickled():
    estimators = {"e": ps.Estimator(), "f": lambda s: jnp.array([s.y.mean(), 0])}
    study = ps.simulate(ps.designs.Pohlmeier(), estimators, 50, 8)
    study = pickle.loads(pickle.dumps(study))
    other = dataclasses.replace(study, truth={"e": 3, "f": [1, 2]})
    assert other.table().estimator.tolist() == ["e", "f[0]", "f[1]"]
    np.testing.assert_allclose(study.table().bias - other.table().bias, [2, 0, 1], atol=1e-12)
    fewer = dataclasses.replace(study, estimates={"e": study.estimates["e"][:4]}, status={})
    assert fewer.table().reps.tolist() == [4]


def test_the_latex_is_escaped_and_rounded_by_the_monte_carlo_errors(factorial):
    text = factorial.to_latex(["bias", "coverage"], where={"n": 100, "effect": [0, 1]})
    rows = [line[:-3].split(" & ") for line in text.splitlines() if " & " in line]
    assert rows[0] == ["noise", "effect", "Estimator", "Bias", "Coverage"]
    assert [len(row) for row in rows] == [5] * 13
    assert rows[9][:3] == [r"50\% \$kew\_ed", "0", "a"]
    assert rows[10][:3] == ["", "", "b"]
    first = factorial.table().query("n == 100 and effect == 0").iloc[0]
    assert rows[1][3] == f"{first.bias:.3f} ({first.bias_se:.3f})".replace("-", "$-$")
    assert "n=100" in text


def test_a_power_curve_has_a_panel_for_each_other_setting_and_is_in_order(factorial):
    figure = factorial.plot("power", x="effect").figure
    assert len(figure.axes) == 9
    assert figure.axes[4].get_title() == "n=200, noise=t"
    wanted = factorial.table().query("n == 200 and noise == 't' and estimator == 'b'")
    wanted = wanted.sort_values("effect")[["effect", "power"]]
    np.testing.assert_array_equal(figure.axes[4].lines[1].get_xydata(), wanted)


def test_a_nested_loop_has_a_step_for_each_scenario(factorial):
    ax = factorial.plot("nested_loop", y="coverage")
    table = factorial.table()
    np.testing.assert_array_equal(
        ax.patches[1].get_data()[0], table.coverage[table.estimator == "b"]
    )
    assert [text.get_text().split(":")[0] for text in ax.texts] == ["n", "noise", "effect"]
    ax.figure.canvas.draw()


def test_a_zip_plot_has_the_misses_on_top(factorial):
    where = {"n": 100, "noise": "t", "effect": 1, "estimator": "a"}
    ax = factorial.plot("zip", plt.subplots()[1], where=where)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    covers = (ends[:, 0] <= 0) & (ends[:, 1] >= 0)
    coverage = factorial.table().query("n == 100 and noise == 't' and effect == 1").coverage.iloc[0]
    assert covers.tolist() == [i < round(50 * coverage) for i in range(50)]
    assert len(factorial.plot("zip", where={"n": 100, "noise": "t"}).figure.axes) == 8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"measure": "zipp"}, "Did you mean 'zip'"),
        ({"measure": "power", "x": "efect"}, "Did you mean 'effect'"),
        ({"measure": "power", "y": "bias"}, "y= for 'nested_loop'"),
        ({"where": {"n": 150}}, "The values are: 100, 200, 400"),
        ({"terms": "risk"}, "Choose from: effect"),
        ({"ax": object()}, "12 panels"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(factorial, options, words):
    with pytest.raises(ps.InputError, match=words):
        factorial.plot(**options)
