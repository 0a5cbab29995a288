import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jaxps as ps
from tests.simulation import trials
from tests.simulation.trials import difference, estimates, rejects, trial

pytestmark = pytest.mark.filterwarnings("error::jaxps.JaxpsWarning")

RUN = """
import signal, sys, jaxps as ps
signal.signal(signal.SIGINT, signal.default_int_handler)
ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 50, 3 * 10**7, checkpoint=sys.argv[1])
"""


def run(reps, checkpoint=None, **changes):
    settings = {"design": ps.designs.Pohlmeier(), "estimators": {"ipw": ps.Estimator()}, "n": 50}
    return ps.simulate(**settings | changes, reps=reps, checkpoint=checkpoint).estimates["ipw"]


@pytest.mark.skipif(sys.platform == "win32", reason="flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_on_a_disk_without_locks_a_dead_run_s_file_is_named(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "No locks")

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr("jaxps.engine.resuming.locking._WAIT_SECONDS", 0.1)
    first = run(10, tmp_path)
    assert list(tmp_path.glob("part-*"))
    (tmp_path / ".lock").write_text("1234\nanother-node\n")
    with pytest.raises(ps.InputError, match=r"delete .*\.lock"):
        run(20, tmp_path)
    (tmp_path / ".lock").unlink()
    assert_array_equal(run(20, tmp_path)[:10], first)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes_to_the_same_result(tmp_path, stop, monkeypatch):
    monkeypatch.setattr("jaxps.engine.resuming.locking._WAIT_SECONDS", 0.2)
    run(10)  # The other process then finds the program on disk.
    with subprocess.Popen(
        [sys.executable, "-c", RUN, tmp_path], stderr=subprocess.DEVNULL
    ) as process:
        try:
            while process.poll() is None and not list(tmp_path.glob("part-*")):
                time.sleep(0.02)
            with pytest.raises(ps.InputError, match="in use by another run"):
                run(10, tmp_path, design=ps.designs.Pohlmeier(psi=2))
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
    (tmp_path / "part-9-9.npz").write_bytes(b"PK torn")
    with pytest.warns(ps.JaxpsWarning, match="damaged"):
        run(900, tmp_path)
    assert_array_equal(run(900, tmp_path), expected)
    max(tmp_path.glob("part-*")).write_bytes(b"")
    with pytest.warns(ps.JaxpsWarning, match="damaged"):
        assert_array_equal(run(900, tmp_path), expected)
    assert len(list(tmp_path.glob("damaged-*"))) == 2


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


def constant(sample):
    """Its results cannot show that the design has changed."""
    return 1.0


def test_another_effect_is_refused_by_name(tmp_path, monkeypatch):
    def closing_over(effects):
        return lambda key, n: trial(effects[:n], key, n)

    other = np.zeros(5000)
    other[4321] = 1e-6
    for i, (before, after, words) in enumerate(
        [
            (Partial(trial, 0.0), Partial(trial, 0.15), r"args\[0\] was 0 and is now 0.15"),
            (partial(trial, 0.0), partial(trial, 1e-9), "was 0 and is now 1e-09"),
            (closing_over(0 * other), closing_over(other), "design.effects has other values"),
            (trials.shifted_trial, trials.shifted_trial, "design.SHIFT was 0 and is now 2"),
        ]
    ):
        monkeypatch.setattr(trials, "SHIFT", 0.0)
        estimates(before, constant, checkpoint=tmp_path / str(i))
        monkeypatch.setattr(trials, "SHIFT", 2.0 * (before is after))
        with pytest.raises(ps.InputError, match=words):
            estimates(after, constant, checkpoint=tmp_path / str(i))


def test_an_edited_design_is_noticed_in_its_samples(tmp_path):
    estimates(lambda key, n: trial(0.0, key, n), constant, checkpoint=tmp_path)
    with pytest.raises(ps.InputError, match="the samples' y has other values"):
        estimates(lambda key, n: trial(1e-6, key, n), constant, checkpoint=tmp_path)


def test_an_edit_that_changes_few_results_is_noticed(tmp_path):
    design = Partial(trial, 0.0)
    values = estimates(design, reps=2000)
    assert 0 < np.mean((values > 0.4) != (values > 0.405)) < 0.01
    estimates(design, lambda sample: difference(sample) > 0.4, 2000, checkpoint=tmp_path)
    with pytest.raises(ps.InputError, match="other results"):
        estimates(design, lambda sample: difference(sample) > 0.405, 2000, checkpoint=tmp_path)


def test_an_edit_has_every_stored_result_replayed_and_a_harmless_one_only_once(
    tmp_path, monkeypatch
):
    resume = partial(estimates, Partial(trial, 0.0), reps=20_000, checkpoint=tmp_path)
    values = resume(lambda sample: difference(sample))
    monkeypatch.setattr("jaxps.engine.run._REPLAY_ITEMS", 8)
    assert 0 < np.sum(values > 0.85) < 20
    rare = lambda sample: difference(sample).clip(max=0.85)  # noqa: E731
    # A shorter run that does not meet the edit must not vouch for the rest.
    assert_array_equal(resume(rare, reps=5), values[:5])
    with pytest.raises(ps.InputError, match=f"in {np.sum(values > 0.85)} of 20000 replayed"):
        resume(rare)
    harmless = lambda sample: difference(sample).clip(max=5.0)  # noqa: E731
    assert_array_equal(resume(harmless), values)
    monkeypatch.setattr("jaxps.engine.run._drain", lambda _, work, __: left.append(work.left))
    left = []
    resume(harmless)
    assert left == []


def test_a_checkpoint_is_a_path_which_may_start_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    for wrong in (True, ""):
        with pytest.raises(ps.InputError, match="path of a folder"):
            run(10, wrong)
    run(10, "~/run")
    assert (tmp_path / "home/run/manifest.json").exists()


def test_what_does_not_change_the_results_is_no_edit(tmp_path):
    config, calls = SimpleNamespace(effect=0.0, reps=100), [0]

    def design(key, n):
        calls[0] += 1
        return trial(config.effect, key, n)

    estimates(design, reps=config.reps, checkpoint=tmp_path)
    config.reps = 300
    assert_array_equal(estimates(design, reps=config.reps, checkpoint=tmp_path), estimates(design))


def change_stored(folder, change):
    for part in folder.glob("part-*"):
        arrays = dict(np.load(part))
        np.savez(part, **arrays | {"value.0": change(arrays["value.0"], arrays["numbers"])})


def test_another_installation_may_move_results_a_little(tmp_path, monkeypatch):
    resume = partial(estimates, Partial(trial, 0.0), checkpoint=tmp_path)
    spread = resume().std()
    change_stored(tmp_path, lambda values, _: values + 1e-4 * spread)
    with pytest.raises(ps.InputError, match="other results"):
        resume()
    monkeypatch.setattr("jaxps.engine.environment.installation", lambda: "another JAX")
    assert len(resume()) == 300
    change_stored(tmp_path, lambda values, numbers: np.where(numbers == 7, np.nan, values))
    with pytest.warns(ps.JaxpsWarning, match="1 of 300 replayed"):
        resume()
    change_stored(tmp_path, lambda values, _: values + 0.02 * spread)
    with pytest.raises(ps.InputError, match="300 of 300 replayed"):
        resume()


@pytest.mark.parametrize(
    ("call", "number", "works", "saved"),
    [
        ("os.fsync", errno.ENOSPC, lambda call: False, 0),
        ("os.fsync", errno.ENOSPC, lambda call: call == 1, 0),
        ("os.fsync", errno.ENOSPC, lambda call: call != 2, 3000),
        ("pathlib.Path.mkdir", errno.EROFS, lambda call: False, 0),
    ],
    ids=["full", "fills", "freed", "read-only"],
)
def test_a_failing_disk_costs_one_warning(tmp_path, monkeypatch, call, number, works, saved):
    expected, calls = estimates(Partial(trial, 0.0), reps=3000), []

    def fail(*_, **__):
        calls.append(1)
        if not works(len(calls)):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(call, fail)
    with pytest.warns(ps.JaxpsWarning, match=os.strerror(number)) as caught:
        found = estimates(Partial(trial, 0.0), reps=3000, checkpoint=tmp_path / "run")
    assert len(caught) == 1
    assert_array_equal(found, expected)
    assert sum(len(np.load(part)["numbers"]) for part in tmp_path.glob("run/part-*")) == saved


def released(name, tmp_path):
    """A copy of a checkpoint that an earlier release wrote, and its arrays."""
    folder = shutil.copytree(Path(__file__).parent / "released" / name, tmp_path / name)
    parts = [dict(np.load(part)) for part in sorted(folder.glob("part-*"))]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return folder, {key: column[np.argsort(columns["numbers"])] for key, column in columns.items()}


def test_a_released_checkpoint_resumes_but_not_with_a_new_option(tmp_path):
    folder, stored = released("weighting", tmp_path)
    with pytest.raises(ps.InputError, match="fit was 'mle' and is now 'firth'"):
        run(40, folder, estimators={"ipw": ps.Estimator(fit="firth")})
    for reps in (40, 60):
        assert_array_equal(run(reps, folder)[:20], stored["value"][:, 0])


def test_a_checkpoint_keeps_every_term_and_a_released_one_its_effects(tmp_path):
    def terms(reps, folder):
        return ps.simulate(
            ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 50, reps, checkpoint=folder
        ).to_frame()

    terms(10, tmp_path / "new")
    resumed = terms(40, tmp_path / "new")
    # An accelerator's batch, and with it the rounding, depends on the number of replications.
    pd.testing.assert_frame_equal(resumed, terms(40, None), rtol=1e-12, atol=0)
    old = terms(40, released("weighting", tmp_path)[0])
    assert_allclose(old.estimate, resumed.query("term == 'effect'").estimate)


def sometimes_weighted(key, n):
    sample = ps.designs.Pohlmeier()(key, n)
    return sample._replace(weights=jnp.ones(n).at[0].add(sample.d[0]))


def test_a_released_checkpoint_with_errors_of_failed_replications_resumes(tmp_path):
    folder, stored = released("failures", tmp_path)
    failed, estimators = stored["status"][:, 0] != 0, {"pairs": ps.Estimator("pairs")}
    assert np.isfinite(stored["std_error"][failed]).any()
    study = ps.simulate(
        sometimes_weighted, estimators, 50, 30, inference="analytic", checkpoint=folder
    )
    expected = np.where(failed, np.nan, stored["std_error"][:, 0])
    assert_array_equal(study.std_errors["pairs"][:20], expected)


def test_a_released_checkpoint_of_a_power_study_refuses_another_effect(tmp_path):
    folder, stored = released("power", tmp_path)
    with pytest.raises(ps.InputError, match="other results"):
        estimates(Partial(trial, 0.05), rejects, checkpoint=folder)
    found = estimates(Partial(trial, 0.0), rejects, 400, checkpoint=folder)
    assert_array_equal(found[:300], stored["value.0"])


@pytest.mark.slow
def test_a_released_checkpoint_of_matching_resumes(tmp_path):
    folder, stored = released("nearest", tmp_path)
    estimators = {"nearest": ps.Estimator("nearest", "att")}
    found = ps.simulate(ps.designs.Pohlmeier(), estimators, 50, 30, checkpoint=folder)
    assert_array_equal(found.estimates["nearest"][:24], stored["value"][:, 0])


@pytest.mark.slow
def test_a_released_checkpoint_of_bootstraps_resumes_stratified_as_it_began(tmp_path):
    folder, stored = released("bootstrap", tmp_path)
    kernel = ps.Estimator(ps.Kernel(bandwidth=0.1), "att")
    estimators = {"wls": ps.Estimator("wls"), "kernel": kernel}
    simulate = partial(ps.simulate, ps.designs.Pohlmeier(), estimators, 100, 40)
    resumed = simulate(inference=ps.Bootstrap(20), checkpoint=folder).std_errors["wls"]
    assert_array_equal(resumed[:24], stored["std_error"][:, 0])
    fresh = simulate(inference=ps.Bootstrap(20, stratify=True)).std_errors["wls"]
    assert_allclose(resumed, fresh, rtol=1e-4)
