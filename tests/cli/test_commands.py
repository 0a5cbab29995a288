import dataclasses
import inspect
import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxps as ps
from jaxps import cli
from jaxps.cli import commands
from tests.samples import MODEL, frame

ESTIMATE = ["estimate", "data.csv", "--treatment", MODEL, "--outcome", "y"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxps.cli.session.use_compilation_cache", lambda: None)
    frame().to_csv("data.csv", index=False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxps", *arguments])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_json_and_files_equal_the_library(run):
    outputs = ["--save-rows", "rows.csv", "--save-draws", "draws.csv", "--save-plots", "plots"]
    options = ["--shrink", "fixed", "--shrink-c", "2", "--trim", "0.05,0.95", "--draws", "40"]
    code, out, _ = run(*ESTIMATE, *options, "--interval", "basic", "--json", *outputs)
    inference = ps.Bootstrap(40, interval="basic")
    result = ps.estimate(
        frame(), MODEL, "y", shrink=ps.FixedShrink(2), trim=(0.05, 0.95), inference=inference
    )
    found = json.loads(out)
    assert (code, found["n"], found["format"]) == (0, 300, 1)
    assert [found[k] for k in ("effect", "std_error", "conf_low", "conf_high")] == pytest.approx(
        [result.effect, result.std_error, *result.confint()], rel=1e-10
    )
    np.testing.assert_allclose(pd.read_csv("rows.csv").weight, result.weights)
    np.testing.assert_allclose(pd.read_csv("draws.csv").effect, result.draws)
    assert sorted(os.listdir("plots")) == ["draws.png", "love.png", "overlap.png", "weights.png"]


def test_standard_input_and_warnings(run, monkeypatch):
    text = frame().to_csv(index=False, sep=";", decimal=",") + "1;.;0;0\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode("utf-16"))))
    code, out, err = run("estimate", "-", *ESTIMATE[2:])
    assert code == 0
    assert f"{ps.estimate(frame(), MODEL, 'y').effect:.4g}" in out
    assert err.startswith("warning: 1 of 301 rows have missing values (y: 1)")


def test_every_option_of_the_library_has_a_flag():
    flags = set(inspect.signature(commands.estimate).parameters)
    wanted = set(inspect.signature(ps.estimate).parameters) - {"data", "executor"}
    for options in (ps.Bootstrap, ps.Nearest, ps.Radius, ps.LocalLinear, ps.Stratify, ps.Average):
        wanted |= {field.name for field in dataclasses.fields(options)}
    assert wanted - flags == {"candidates"}, "which is --candidate and --nested"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["estimate", "nope.csv", *ESTIMATE[2:]], "Cannot read nope.csv"),
        (ESTIMATE[:4], "--outcome"),
        ([*ESTIMATE, "--method", "aipv"], "Did you mean 'aipw'"),
        ([*ESTIMATE, "--k", "4"], "--k does not apply to --method ipw"),
        ([*ESTIMATE, "--trim-k", "4"], "--trim-k does not apply"),
        ([*ESTIMATE, "--method", "ridge", "--bandwidth", "wide"], "bandwidth must be"),
        ([*ESTIMATE, "--draws", "many"], "--draws"),
        ([*ESTIMATE, "--level", "95"], "such as 0.95"),
        ([*ESTIMATE, "--inference", "analytic", "--seed", "1"], "do not apply"),
        ([*ESTIMATE, "--save-rows", "data.csv"], "overwrite the data"),
        ([*ESTIMATE, "--save-rows", "no/rows.csv"], "folder that exists"),
        (["replicate", "froelich"], "Did you mean 'frolich'"),
        (["replicate", "frolich", "--table", "9"], "Choose from: 2, 3"),
    ],
)
def test_a_mistake_is_one_line(run, arguments, words):
    code, out, err = run(*arguments)
    assert code != 0
    assert out == ""
    assert words in err
    assert len(err.splitlines()) == 1


def test_a_missing_extra_gives_the_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "causaldata", None)
    code, _, err = run("demo")
    assert code == 1
    assert 'pip install ".[examples]"' in err


def test_replicate_prints_published_beside_ours(run):
    arguments = ["replicate", "li-lawson", "--table", "1", "--reps", "30"]
    rows = json.loads(run(*arguments, "--json")[1])
    assert [row["published"] for row in rows if "count" in row["cell"]] == [43, 149]
    assert all(abs(row["z"]) < 3 and row["mc_se"] > 0 for row in rows)
    assert "0 of 10 published cells" in run(*arguments)[1]


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=os.environ | environment
    )


def test_imports_are_light_and_change_nothing():
    listed = python("-X", "importtime", "-m", "jaxps", "estimate", "--help")
    assert "--treatment" in listed.stdout
    assert not {"jax", "numpy"} & {line.split()[-1] for line in listed.stderr.splitlines()}
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxps as ps
ps.Estimator, ps.resample, ps.simulate, ps.kernels, ps.designs
assert not {"pandas", "matplotlib"} & sys.modules.keys()
[getattr(ps, name) for name in ps.__all__]
assert before.items() <= jax.config.values.items()
"""
    assert python("-c", script).stderr == ""


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME")
def test_the_compilation_cache_is_kept_or_done_without(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    frame().to_csv("data.csv", index=False)
    cold, warm, blocked = (
        python("-m", "jaxps", *ESTIMATE, XDG_CACHE_HOME=str(tmp_path / home))
        for home in ("cache", "cache", "data.csv")
    )
    assert list((tmp_path / "cache" / "jaxps").iterdir())
    assert cold.stdout == warm.stdout == blocked.stdout != ""
    assert cold.stderr == warm.stderr == blocked.stderr == ""
