import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxps as ps
from tests import brute
from tests.samples import good_overlap


def raw_difference(sample):
    w, d = sample.weights, sample.d
    return jnp.average(sample.y, weights=w * d) - jnp.average(sample.y, weights=w * (1 - d))


ESTIMATORS = {"raw": raw_difference, "ipw": ps.Estimator()}


def test_replication_i_is_the_sample_of_its_key_for_every_estimator():
    estimators = {f"cap {cap}": ps.Estimator(cap=cap) for cap in (2, 3)} | ESTIMATORS
    simulation = ps.simulate(good_overlap, estimators, 100, 300, seed=7, truth=1.0)
    assert list(simulation.estimates) == list(estimators)
    with jax.enable_x64(True):
        x, d, y, *_ = jax.device_get(good_overlap(jax.random.fold_in(jax.random.key(7), 299), 100))
    p = brute.scores(x, 1.0 * d)
    for name, cap in (("cap 2", 2), ("cap 3", 3), ("ipw", np.inf), ("raw", 1e-9)):
        expected = np.subtract(*brute.weighting("ipw", "ate", p, 1.0 * d, y, x, np.ones(100), cap))
        assert simulation.estimates[name][-1] == pytest.approx(expected, rel=1e-8)


def test_grids_and_designs_compile_once_and_share_a_fit(monkeypatch):
    from jaxps.estimators import fits as fitting

    fits, maximize = [], fitting.maximize
    monkeypatch.setattr(fitting, "maximize", lambda *a: fits.append(1) or maximize(*a))
    for shift in (0.0, 0.1):
        grid = {i: ps.Estimator(shrink=shift + i / 10) for i in range(5)} | {
            "other": ps.Estimator("ipw1")
        }
        ps.simulate(ps.designs.Pohlmeier(eta=shift), grid, 33, 10, seed=int(10 * shift))
    assert len(fits) == 1


def test_the_table_and_its_monte_carlo_errors():
    rng = np.random.default_rng(0)

    def table():
        first, errors = rng.normal(1.1, 0.5, 400), rng.normal(0.5, 0.05, 400)
        estimates = {"a": first, "b": (first + rng.normal(1, 0.5, 400)) / 2}
        estimates["b"][:7] = np.nan
        intervals = {k: v[:, None] + np.outer(errors, [-1.96, 1.96]) for k, v in estimates.items()}
        simulation = ps.Simulation(
            estimates, {}, dict.fromkeys("ab", errors), intervals, dict.fromkeys("ab", 1), 9
        )
        return simulation.table().set_index("estimator")

    tables = [table() for _ in range(300)]
    mean = sum(tables) / 300
    assert mean.failed.tolist() == [0, 7]
    assert_allclose(
        mean.loc["a", ["bias", "sd", "mse", "underestimated"]], [0.1, 0.5, 0.26, 0.5], atol=0.02
    )
    assert mean.relative_mse["b"] == pytest.approx(0.1275 / 0.26, abs=0.01)
    for name, measure in [
        ("b", "relative_mse"),
        *(("a", m) for m in ("bias", "sd", "mse", "coverage", "mean_std_error", "underestimated")),
    ]:
        spread = np.std([t.loc[name, measure] for t in tables])
        assert mean.loc[name, f"{measure}_se"] == pytest.approx(spread, rel=0.15), measure


@pytest.mark.parametrize(
    "inference", ["analytic", ps.Bootstrap(60, interval="percentile")], ids=str
)
def test_a_function_gets_the_same_inference_as_an_estimator(inference):
    def randomised(key, n):
        return good_overlap(key, n)._replace(score=jnp.full(n, 0.5))

    simulation = ps.simulate(randomised, ESTIMATORS, 100, 200, truth=1.0, inference=inference)
    assert_allclose(simulation.intervals["raw"], simulation.intervals["ipw"], rtol=1e-9)
    table = simulation.table()
    assert_allclose(table.mean_std_error, table.sd, rtol=0.15)
    assert simulation.plot("coverage").has_data()


def test_the_generalized_bootstrap_nests():
    inference = ps.Bootstrap(50, "generalized")
    simulation = ps.simulate(
        good_overlap, {"gb": ps.Estimator("wls")}, 100, 200, truth=1.0, inference=inference
    )
    table = simulation.table()
    assert abs(table.bias[0]) < 3 * table.bias_se[0]
    assert_allclose(table.mean_std_error, table.sd, rtol=0.15)


def test_failed_replications_are_counted():
    simulation = ps.simulate(good_overlap, {"ipw": ps.Estimator()}, 6, 200, truth=1.0)
    failed = simulation.status["ipw"] != 0
    assert simulation.table().failed[0] == failed.sum() > 0
    assert_array_equal(np.isnan(simulation.estimates["ipw"]), failed)


RUN = """
import signal, sys, jaxps as ps
signal.signal(signal.SIGINT, signal.default_int_handler)
ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 50, 10**8, checkpoint=sys.argv[1])
"""


def run(reps, checkpoint=None, **changes):
    settings = {"design": ps.designs.Pohlmeier(), "estimators": {"ipw": ps.Estimator()}, "n": 50}
    return ps.simulate(**settings | changes, reps=reps, checkpoint=checkpoint).estimates["ipw"]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes_to_the_same_result(tmp_path, stop):
    with subprocess.Popen(
        [sys.executable, "-c", RUN, tmp_path], stderr=subprocess.DEVNULL
    ) as process:
        try:
            while process.poll() is None and not list(tmp_path.glob("part-*")):
                time.sleep(0.02)
            time.sleep(0.2)
            process.send_signal(stop)
            assert process.wait(60) != 0
        finally:
            process.kill()
    done = sum(len(np.load(part)["numbers"]) for part in tmp_path.glob("part-*"))
    assert done > 0
    assert_array_equal(run(done + 5000, tmp_path), run(done + 5000))
    assert sum(len(np.load(part)["numbers"]) for part in tmp_path.glob("part-*")) >= done + 5000


def test_a_checkpoint_extends_shortens_and_survives_damage(tmp_path):
    expected = run(900)
    assert_array_equal(run(300, tmp_path), expected[:300])
    assert_array_equal(run(900, tmp_path), expected)
    assert sum(len(np.load(part)["numbers"]) for part in tmp_path.glob("part-*")) == 900
    assert_array_equal(run(100, tmp_path), expected[:100])
    max(tmp_path.glob("part-*")).write_bytes(b"PK torn")
    with pytest.warns(ps.JaxpsWarning, match="damaged"):
        assert_array_equal(run(900, tmp_path), expected)


def test_other_settings_are_refused_by_name(tmp_path):
    run(10, tmp_path)
    for changes, words in [
        ({"n": 51}, "n was 50 and is now 51"),
        ({"seed": 1}, "seed was 0"),
        ({"design": ps.designs.Pohlmeier(psi=2)}, "design.psi was 0.0 and is now 2.0"),
        ({"estimators": {"ipw": ps.Estimator(link="probit")}}, "estimators.ipw.link was 'logit'"),
    ]:
        with pytest.raises(ps.InputError, match=words):
            run(10, tmp_path, **changes)
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(ps.InputError, match="format 99"):
        run(10, tmp_path)
    manifest.unlink()
    with pytest.raises(ps.InputError, match="not a checkpoint"):
        run(10, tmp_path)


def test_an_edited_function_is_noticed(tmp_path):
    run(10, tmp_path, estimators={"ipw": lambda sample: sample.y.mean()})
    with pytest.raises(ps.InputError, match="other results"):
        run(10, tmp_path, estimators={"ipw": lambda sample: sample.y.max()})


def test_format_1_still_opens(tmp_path):
    shutil.copytree(Path(__file__).parent / "checkpoint-format-1", tmp_path / "old")
    stored = np.load(next((tmp_path / "old").glob("part-*")))["value"][:, 0]
    assert_array_equal(run(40, tmp_path / "old")[:20], stored)
