import dataclasses
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxps as ps
from jaxps.engine import workers
from tests.simulation.trials import difference

pytestmark = pytest.mark.filterwarnings("error::jaxps.JaxpsWarning")
IPW, RAW = {"ipw": ps.Estimator()}, {"e": difference}


def cohort(key, n, intercept=0.0, effect=1.0, columns=4):
    one, two, three = jax.random.split(key, 3)
    x = jnp.c_[jnp.ones(n), jax.random.normal(one, (n, columns))]
    d = jax.random.bernoulli(two, jax.nn.sigmoid(intercept + x[:, 1] / 2))
    return ps.Sample(x, d, effect * d + x[:, 1] + jax.random.gamma(three, 1.0 + effect, (n,)))


def trial(key, n, effect=0.0, sd=1.0, noise="uniform", power=0):
    d = jnp.arange(n) < n // 2
    draw = getattr(jax.random, noise) if isinstance(noise, str) else noise
    return ps.Sample(d=d, y=jnp.sum(effect) * 2**-power * d + sd * draw(key, (n,)))


def alone(design, estimators, scenario, reps, **options):
    settings = {name: value for name, value in scenario.items() if name != "n"}
    return ps.simulate(partial(design, **settings), estimators, scenario["n"], reps, **options)


def test_a_scenario_has_the_replications_and_the_table_of_its_own_call():
    grid, options = {"intercept": [-1, 0.5], "effect": [0, 1, 2]}, {"inference": "analytic"}
    study = ps.simulate(
        cohort, IPW, [60, 90], 70, 3, grid=grid, truth=lambda effect: effect, **options
    )
    assert study.estimates["ipw"].shape == (12, 70)
    assert study.n.tolist() == [60] * 6 + [90] * 6
    frame, table = study.to_frame(), study.table()
    assert list(frame)[:4] == list(table)[:4] == ["n", "intercept", "effect", "estimator"]
    for i in (1, 11):
        scenario = study.scenarios.to_dict("records")[i]
        own = alone(cohort, IPW, scenario, 70, seed=3, truth=scenario["effect"], **options)
        assert_allclose(study.intervals["ipw"][i], own.intervals["ipw"], atol=1e-7)
        rows = frame.merge(study.scenarios[i : i + 1])
        pd.testing.assert_frame_equal(rows[list(own.to_frame())], own.to_frame(), check_dtype=False)
        assert_allclose(
            table.loc[i, "reps":].astype(float), own.table().iloc[0, 1:].astype(float), atol=1e-7
        )
    assert sum(bool(panel.lines) for panel in study.plot("bias").figure.axes) == 2 * 3


@pytest.mark.parametrize(
    "grid",
    [
        {"noise": ["uniform", "normal"], "sd": [1, 2]},
        {"noise": [jax.random.uniform, jax.random.normal]},
        {"power": [1, 3]},
        {"effect": [np.ones(2), np.arange(2.0), np.ones(3)]},
        pd.DataFrame({"effect": [1.0, 3.0], "power": [1, 2]}),
        [{"effect": 1, "sd": 2}, {"sd": 3, "effect": 2}],
    ],
    ids=["text", "functions", "whole numbers", "arrays", "frame", "dicts"],
)
def test_any_kind_of_value(grid):
    design = partial(trial, effect=1.0)
    study = ps.simulate(design, RAW, 20, 5, grid=grid)
    if isinstance(grid, dict):
        grid = pd.MultiIndex.from_product([range(len(a)) for a in grid.values()]).map(
            lambda row: {name: grid[name][i] for name, i in zip(grid, row, strict=True)}
        )
    rows = grid.to_dict("records") if isinstance(grid, pd.DataFrame) else list(grid)
    keys = [jax.random.fold_in(jax.random.key(0), rep) for rep in range(5)]
    with jax.enable_x64(True):
        expected = [[difference(design(key, 20, **row)) for key in keys] for row in rows]
    assert_allclose(study.estimates["e"], expected, rtol=1e-12)
    assert len(study.table()) == len(rows)


def test_a_number_that_sets_a_shape_is_not_traced_and_the_others_are(compiled):
    grid = {"columns": [1, 2], "effect": [0.0, 1.0, 2.0]}
    study = ps.simulate(cohort, {"x": lambda sample: sample.x.sum(0)}, 20, 3, grid=grid)
    assert [one.shape for one in study.estimates["x"]] == [(3, 2)] * 3 + [(3, 3)] * 3
    assert len(compiled) == 4


@pytest.mark.cpu
def test_numbers_compile_once_and_a_new_size_only_its_design(compiled, monkeypatch):
    monkeypatch.setenv("JAXPS_CACHE_DIR", "off")
    ps.simulate(cohort, IPW, [150, 200], 4, grid={"effect": [0, 1]})
    assert len(compiled) == 4
    ps.simulate(cohort, IPW, [150, 200], 4, grid={"effect": [0.5, 3, 4]})
    assert len(compiled) == 4
    ps.simulate(cohort, IPW, 203, 4)
    assert len(compiled) == 5


def test_a_number_keeps_python_s_type():
    def single(key, n, chance):
        d = jax.random.bernoulli(key, chance * jnp.ones(n, "float32"))
        return ps.Sample(d=d, y=jnp.arange(n))

    study = ps.simulate(single, RAW, 20, 5, grid={"chance": np.array([0.3, 0.6])})
    own = alone(single, RAW, {"n": 20, "chance": 0.6}, 5)
    assert_allclose(study.estimates["e"][1], own.estimates["e"])


def test_fields_of_a_design_and_their_truths():
    @dataclasses.dataclass(frozen=True)
    class Trial:
        true_effect: float = 0.0

        def __post_init__(self):
            assert self.true_effect >= 0

        def __call__(self, key, n, sd=1.0):
            return trial(key, n, self.true_effect, sd)

    table = ps.simulate(Trial(), RAW, 20, 5, grid={"true_effect": [1, 2], "sd": 0}).table()
    assert table[["design_sd", "sd", "bias"]].abs().max(axis=None) < 1e-12
    att, grid = {"att": ps.Estimator(estimand="att")}, {"gamma": [0, 1], "curve": ["nonlinear"]}
    study = ps.simulate(ps.designs.Pohlmeier(), att, 50, 5, grid=grid)
    own = ps.simulate(ps.designs.Pohlmeier(gamma=1, curve="nonlinear"), att, 50, 5)
    assert study.truth["att"].tolist() == [1, own.truth["att"]]
    assert_allclose(study.estimates["att"][1], own.estimates["att"], atol=1e-7)


@pytest.mark.parametrize(
    ("n", "options", "words"),
    [
        (20, {"grid": {"efect": [1]}}, "Did you mean 'effect'"),
        (20, {"grid": {"effect": []}}, "effect has no values"),
        (20, {"grid": {"effect": {1, 2}}}, "a set"),
        (20, {"grid": {"effect": [1, 1.0]}}, "effect=1.0 is listed twice"),
        (20, {"grid": [1, 2]}, "grid must be"),
        (20, {"grid": {"n": [30]}}, "n=None"),
        ([20, 1], {}, "n must be a whole number"),
        (None, {}, "n must be a whole number"),
        (20, {"grid": {"effect": [1]}, "truth": lambda delta: delta}, "arm, n, effect"),
        (20, {"truth": lambda effect: effect}, "must be a number, not 'ate'"),
        (20, {"grid": {"effect": [1]}, "truth": lambda effect: None}, "must be a number"),
        (20, {"grid": {"effect": [1, np.nan]}}, "effect is missing"),
    ],
)
def test_a_bad_grid_is_refused_by_name(n, options, words):
    with pytest.raises(ps.InputError, match=words):
        ps.simulate(trial, RAW, n, 2, **options)


def test_a_number_whose_type_is_tested_reaches_the_design_as_it_is():
    def design(key, n, effect):
        return trial(key, n, effect if np.isscalar(effect) else 0.0, sd=0)

    assert_allclose(
        ps.simulate(design, RAW, 20, 1, grid={"effect": [1, 2]}).table()["mean"], [1, 2]
    )


def test_a_design_that_cannot_be_built_anew_is_refused():
    @dataclasses.dataclass
    class Trial:
        effect: float = 0.0
        sd: float = dataclasses.field(default=1.0, init=False)

        def __call__(self, key, n):
            return trial(key, n, self.effect, self.sd)

    changed = Trial()
    changed.sd = 10.0
    for design, words in ((changed, "its 'sd' another value"), (Trial, "not a class")):
        with pytest.raises(ps.InputError, match=words):
            ps.simulate(design, RAW, 20, 1, grid={"effect": [1]})


def test_a_fault_of_one_scenario_is_named_before_any_is_run(compiled):
    with pytest.raises(ps.InputError, match=r"(?s)only 2 columns.*at n=20, columns=1"):
        ps.simulate(cohort, {"e": ps.Estimator(score_columns=[3])}, 20, 1, grid={"columns": [4, 1]})
    with pytest.raises(ps.InputError, match=r"must be a number, not \[0, 1\]"):
        ps.simulate(cohort, IPW, 20, 1, grid={"effect": [0, 1]}, truth=[0, 1])
    assert not compiled


def test_a_scenario_that_always_fails_is_named():
    with pytest.warns(ps.JaxpsWarning, match="failed at n=150, intercept=-40"):
        ps.simulate(cohort, IPW, 150, 4, grid={"intercept": [0, -40]})


def test_workers_give_the_same():
    run = partial(ps.simulate, trial, RAW, None, 700, grid={"n": [20, 30], "effect": [0, 1, 2]})
    with ThreadPoolExecutor(2) as pool:
        assert_allclose(run(executor=pool).estimates["e"], run().estimates["e"], atol=1e-12)


def stored_items(folder):
    return sum(len(np.load(part)["numbers"]) for part in folder.glob("part-*"))


def test_a_checkpoint_gains_scenarios_and_replications(tmp_path):
    for n, reps, grid, total in [
        (20, 300, {"effect": [0, 1], "sd": [1]}, 600),
        ([30, 20], 400, {"sd": [1.0], "effect": [2, 1.0, 0]}, 2400),
        (20, 100, {"sd": [1], "effect": [1]}, 2400),
        (25, 10, None, 2410),
    ]:
        run = partial(ps.simulate, trial, RAW, n, reps, grid=grid)
        assert_allclose(run(checkpoint=tmp_path).estimates["e"], run().estimates["e"], atol=1e-12)
        assert stored_items(tmp_path) == total
    with pytest.raises(ps.InputError, match="seed was 0"):
        ps.simulate(trial, RAW, [20], 5, seed=1, checkpoint=tmp_path)


def test_a_released_checkpoint_becomes_a_scenario(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "released/weighting", tmp_path / "run")
    (part,) = folder.glob("part-*")
    study = ps.simulate(ps.designs.Pohlmeier(), IPW, [60, 50], 30, checkpoint=folder)
    assert_array_equal(study.estimates["ipw"][1, :20], np.load(part)["value"][:, 0])
    assert stored_items(folder) == 60
    assert json.loads((folder / "manifest.json").read_text())["format"] == 2


def test_an_edit_to_one_scenario_is_refused_before_any_work(tmp_path, monkeypatch):
    def edited(bound):
        def design(key, n, noise):
            sample = trial(key, n, noise=noise)
            return sample._replace(y=jnp.minimum(sample.y, float(bound)))

        return partial(ps.simulate, design, RAW, 20, checkpoint=tmp_path)

    edited("9")(2000, grid={"noise": ["uniform", "normal"]})
    monkeypatch.setattr("jaxps.engine.run._REPLAY_ITEMS", 4)
    with pytest.raises(ps.InputError, match=r"other results.*'normal'"):
        edited("3.5")(2100, grid={"noise": ["laplace", "uniform", "normal"]})
    assert stored_items(tmp_path) == 4000
    with pytest.raises(ps.InputError, match="lambdas"):
        edited("9")(5, grid={"noise": [lambda *a: jax.random.normal(*a) for _ in range(2)]})


def test_an_interrupted_grid_keeps_its_work(tmp_path, monkeypatch):
    run = partial(ps.simulate, trial, RAW, [20, 30], 2000, grid={"effect": [0, 1, 2]})
    calls, timed = [], workers.timed

    def failing(runner, numbers):
        calls.append(len(numbers))
        if sum(calls) > 8000:
            raise KeyboardInterrupt
        return timed(runner, numbers)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(workers, "timed", failing)
        run(checkpoint=tmp_path)
    assert 6000 <= stored_items(tmp_path) < 12000
    assert_allclose(run(checkpoint=tmp_path).estimates["e"], run().estimates["e"], atol=1e-12)
    assert stored_items(tmp_path) == 12000
