import dataclasses
import inspect
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxps as ps
from jaxps import cli
from jaxps.cli import commands
from jaxps.estimators.methods import METHODS
from jaxps.estimators.nuisances.fits import FIT_NAMES
from tests import histories
from tests.samples import MODEL, followed, frame

ESTIMATE = ["estimate", "data.csv", "--treatment", MODEL, "--outcome", "y"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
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
    assert code == 0, err
    assert f"{ps.estimate(frame(), MODEL, 'y').effect:.4g}" in out
    assert err.startswith("warning: 1 of 301 rows have missing values (y: 1)")


def test_every_option_of_the_library_has_a_flag():
    flags = set(inspect.signature(commands.estimate).parameters)
    wanted = {name for f in (ps.estimate, ps.contrast) for name in inspect.signature(f).parameters}
    wanted -= {"data", "executor", "binary_only", "learners"}
    for options in (ps.Bootstrap, ps.Survival, *METHODS.values()):
        wanted |= {field.name for field in dataclasses.fields(options)}
    assert wanted - flags == {"candidates", "time", "event"}, "in --candidate, --nested and Surv()"
    designing = inspect.signature(commands.weigh).parameters
    assert inspect.signature(ps.weigh).parameters.keys() - designing.keys() == {"data"}


@pytest.mark.parametrize("command", ["estimate", "weigh"])
def test_help_starts_with_an_example_and_names_every_choice(run, command):
    code, out, err = run(command, "--help")
    assert code == 0, err
    assert max(map(len, out.splitlines())) <= 80
    marks = ["Example:", "Common options:", "--estimand NAME", "Matching and strata:", "--k N"]
    assert sorted(marks, key=out.index) == marks
    names = [*FIT_NAMES, *(METHODS.keys() - {"ipw2"} if command == "estimate" else ["pairs"])]
    assert [name for name in names if not re.search(rf"\b{name}\b", out)] == []


def test_a_penalty_has_its_flags(run):
    flags = ["--penalty", "0.05", "--l1-ratio", "0.5", "--exempt", "a", "--json"]
    found = json.loads(run(*ESTIMATE, "--fit", "lasso", *flags)[1])
    expected = ps.estimate(frame(), MODEL, "y", fit=ps.ElasticNet(0.05, 0.5, exempt="a"))
    assert (found["effect"], found["penalty"]) == (pytest.approx(expected.effect), 0.05)
    assert "--penalty does not apply to --fit mle" in run(*ESTIMATE, *flags)[2]


def test_weigh_needs_no_outcome_and_saves_the_matches(run):
    data = frame().assign(side=lambda f: np.where(f.b > 0, "high", "low"))
    data.drop(columns="y").to_csv("data.csv", index=False)
    options = ["--method", "pairs", "--caliper-sd", "0.5", "--exact", "side", "--estimand", "att"]
    outputs = ["--save-matches", "pairs.csv", "--save-rows", "rows.csv", "--report", "r.html"]
    code, out, err = run("weigh", *ESTIMATE[1:4], *options, *outputs)
    with pytest.warns(ps.JaxpsWarning, match="without a match"):
        design = ps.weigh(data, MODEL, method=ps.Pairs(caliper_sd=0.5, exact="side"))
    assert code == 0, err
    assert out.startswith(design.summary()[:400])
    pairs, rows = pd.read_csv("pairs.csv"), pd.read_csv("rows.csv")
    pd.testing.assert_frame_equal(pairs.iloc[:, :4], design.matches(), check_dtype=False)
    assert {*pairs.treated_row, *pairs.control_row} == set(rows.row[rows.weight > 0])
    assert "Matches agree exactly on side" in Path("r.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
def test_three_arms(run):
    data = frame().assign(d=lambda f: np.where(f.d == 1, "high", np.resize(["none", "low"], 300)))
    data.to_csv("data.csv", index=False)
    code, out, err = run(*ESTIMATE, "--reference", "none", "--json", "--save-rows", "rows.csv")
    found = ps.contrast(data, MODEL, "y", reference="none")
    assert code == 0, err
    effects = {row["arm"]: row["estimate"] for row in json.loads(out)["estimates"]}
    assert effects == pytest.approx({arm: result.effect for arm, result in found.items()})
    np.testing.assert_allclose(pd.read_csv("rows.csv").score_low, found.scores["low"])
    assert max(map(len, run(*ESTIMATE, "--reference", "none")[1].splitlines())) <= 80


def test_a_warning_names_flags_wherever_it_is_shown(run):
    arguments = [*ESTIMATE[:-1], "y ~ a", "--report", "r.html"]
    _, out, err = run(*arguments)
    for text in (out, err, Path("r.html").read_text("utf-8"), run(*arguments, "--json")[1]):
        assert "--method ipw has no outcome model" in text
        assert "method=" not in text


def test_a_failed_write_does_not_lose_the_result(run, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    code, out, err = run(*ESTIMATE, "--save-rows", "rows.csv")
    assert (code, err) == (1, "error: No space left on device\n")
    assert out.startswith("ATE of d on y")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["estimate", "nope.csv", *ESTIMATE[2:]], "Cannot read nope.csv"),
        (ESTIMATE[:4], "--outcome"),
        ([*ESTIMATE, "--method", "aipv"], "Did you mean 'aipw'"),
        ([*ESTIMATE, "--k", "4"], "--k does not apply to --method ipw"),
        ([*ESTIMATE, "--method", "pairs", "--caliper", "1"], "--distance, --caliper-sd, --exact"),
        ([*ESTIMATE, "--method", "average", "--k", "1"], "It takes --optional"),
        ([*ESTIMATE, "--trim-k", "4"], "--trim-k does not apply"),
        ([*ESTIMATE, "--method", "ridge", "--bandwidth", "wide"], "--bandwidth must be"),
        ([*ESTIMATE, "--trim", "minmax", "--trim-k", "0"], "--trim-k must be"),
        ([*ESTIMATE, "--nested"], "--nested does not apply"),
        ([*ESTIMATE, "--fit", "firth", "--link", "probit"], "--fit firth is defined for --link"),
        ([*ESTIMATE, "--save-matches", "m.csv"], "--save-matches needs --method"),
        ([*ESTIMATE, "--report", "data.csv"], "overwrite the data"),
        ([*ESTIMATE, "--save-plots", "data.csv"], "needs a folder"),
        (["weigh", *ESTIMATE[1:4], "--method", "aipw"], "--method aipw needs an outcome"),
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


@pytest.mark.slow
def test_replicate_prints_published_beside_ours(run):
    arguments = ["replicate", "li-lawson", "--table", "1", "--reps", "30"]
    rows = json.loads(run(*arguments, "--json")[1])
    assert [row["published"] for row in rows if "count" in row["cell"]] == [43, 149]
    assert all(abs(row["z"]) < 3 and row["mc_se"] > 0 for row in rows)
    assert "0 of 10 published cells" in run(*arguments)[1]


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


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


def with_blank_rows():
    """Its notes take two lines of a text file, and one of its identifiers looks like a formula."""
    data = frame().assign(who=["=1+1", *(f"{i:04}" for i in range(299))], note="one\ntwo")
    return data.set_axis(np.arange(300) + np.arange(300) // 100 + 1).reindex(range(303))


@pytest.mark.parametrize("name", ["gaps.csv", "gaps.xlsx"])
def test_exports_count_rows_as_the_file_does_and_carry_its_ids(run, name):
    data = with_blank_rows()
    if name.endswith("csv"):
        Path(name).write_text(data.to_csv(index=False).replace(",,,,,", "", 1))
    else:
        data.assign(who=data.who.replace("=1+1", "@1")).to_excel(name, index=False)
    options = ["--method", "pairs", "--calipers", "a=0.2", "--calipers", "b = 1", "--id", "who"]
    saving = ["--save-rows", "rows.csv", "--save-matches", "matches.csv"]
    code, out, _ = run("weigh", name, "--treatment", MODEL, *options, *saving)
    assert code == 0
    assert "calipers = 0.2 in a and 1 in b" in " ".join(out.split())
    method = ps.Pairs(calipers={"a": 0.2, "b": 1})
    with pytest.warns(ps.JaxpsWarning):
        expected = ps.weigh(data, MODEL, method=method, id="who")
    rows = pd.read_csv("rows.csv", dtype={"id": str})
    np.testing.assert_array_equal(rows.weight, expected.weights)
    assert rows.id[1] in ("'=1+1", "'@1")
    assert rows.id[2:].fillna("").tolist() == data.who[2:].fillna("").tolist()
    matches = pd.read_csv("matches.csv", dtype={"treated_id": str, "control_id": str})
    for arm in ("treated", "control"):
        positions = expected.matches()[arm]
        assert (matches[f"{arm}_row"] - 1).tolist() == positions.tolist()
        assert matches[f"{arm}_id"].tolist() == rows.id[positions].tolist()
        assert expected.matches()[f"{arm}_id"].tolist() == data.who[positions].tolist()


@pytest.mark.parametrize(("value", "term"), [(np.inf, "b"), (-99, "sqrt(b + 9)"), ("x", "b")])
def test_messages_count_rows_as_the_file_does(run, value, term):
    data = with_blank_rows().astype({"b": object})
    data.loc[249, "b"], data.loc[5, "a"] = value, np.nan
    data.to_csv("gaps.csv", index=False)
    code, _, err = run("weigh", "gaps.csv", "--treatment", f"d ~ a + {term}")
    assert code == 1
    assert "data row 250" in err


def test_the_flags_for_missing_values_equal_the_library(run):
    data = frame().assign(
        a=lambda f: f.a.mask(f.index % 5 == 0), y=lambda f: f.y.mask(f.index < 40)
    )
    data.to_csv("data.csv", index=False)
    command = [*ESTIMATE, "--inference", "none", "--json"]
    assert "--missing-outcome weight and --missing indicator" in run(*command)[2]
    found = json.loads(run(*command, "--missing", "indicator", "--missing-outcome", "weight")[1])
    options = {"missing": "indicator", "missing_outcome": "weight", "inference": None}
    assert found["effect"] == pytest.approx(ps.estimate(data, MODEL, "y", **options).effect)


@pytest.mark.parametrize("original", [False, True])
def test_stacked_copies_are_pooled_without_the_original(run, original):
    copies = [frame().assign(a=lambda f, i=i: f.a.mask(f.index < 50, i)) for i in range(3)]
    stack = [frame().assign(a=lambda f: f.a.mask(f.index < 50))] * original + copies
    pd.concat(one.assign(m=i) for i, one in enumerate(stack)).to_csv("data.csv", index=False)
    command = [*ESTIMATE[:3], "d ~ .", *ESTIMATE[4:], "--imputation", "m"]
    code, out, err = run(*command, "--json")
    pooled = ps.pool([ps.estimate(one, MODEL, "y") for one in copies])
    assert (code, "before imputation" in err) == (0, original)
    found = [json.loads(out)[key] for key in ("effect", "std_error", "df")]
    assert found == pytest.approx([pooled.effect, pooled.std_error, pooled.df])
    assert "--save-rows is for one analysis" in run(*command, "--save-rows", "rows.csv")[2]
    assert json.loads(out)["e_value"]["estimate"] == pytest.approx(pooled.e_value().estimate)
    only_imputed = [stack[0], *(one[:50] for one in copies)]
    pd.concat(one.assign(m=i) for i, one in enumerate(only_imputed)).to_csv("data.csv", index=False)
    assert "mi convert flong" in run(*command)[2]


def test_statas_copy_zero_is_never_pooled(run):
    copies = [frame().assign(a=lambda f, i=i: f.a.mask(f.index < 50, i)) for i in range(3)]
    pd.concat(one.assign(_mi_m=i) for i, one in enumerate(copies)).to_csv("data.csv", index=False)
    found = json.loads(run(*ESTIMATE, "--imputation", "_mi_m", "--json")[1])
    assert found["imputations"] == 2
    assert "--imputation _mi_m" in " ".join(run(*ESTIMATE)[1].split())


def test_flags_of_survival_and_of_hidden_confounding(run):
    rows = followed()
    rows.to_csv("data.csv", index=False)
    start, asked = ESTIMATE[:-1], ["--times", "2,5", "--horizon", "9", "--cause", "1"]
    code, out, err = run(*start, "Surv(t, cause)", *asked, "--save-curves", "c.csv", "--e-value")
    result = ps.estimate(rows, MODEL, ps.Survival("t", "cause", [2, 5], 9, cause=1))
    assert (code, err) == (0, "")
    assert result.summary() in out
    assert f"{result.e_value().estimate:.2f}" in out.partition("E-values")[2]
    pd.testing.assert_frame_equal(pd.read_csv("c.csv"), result.curves())

    out = run(*start, "y", "--outcome", "e", "--gamma", "1.5,2", "--draws", "20", "--json")[1]
    alone = ps.estimate(rows, MODEL, "e", inference=ps.Bootstrap(20)).sensitivity([1.5, 2])
    found = json.loads(out)["sensitivity"][1]
    assert found["outcome"] == "e"
    pd.testing.assert_frame_equal(pd.DataFrame(found["bounds"]), alone.tidy())


def test_flags_of_quantiles_and_of_a_statistic(run):
    Path("own.py").write_text("def square(y, w):\n    return w @ y**2\n")
    for flags, outcome in (
        (["--quantiles", "0.3,0.6"], ps.Quantiles("y", [0.3, 0.6])),
        (["--statistic", "own.py:square"], "y**2"),
    ):
        found = json.loads(run(*ESTIMATE, *flags, "--inference", "none", "--json")[1])
        expected = ps.estimate(frame(), MODEL, outcome, inference=None).tidy().estimate
        assert [row["estimate"] for row in found["estimates"]] == pytest.approx(list(expected))
    for flags, words in (
        (["--times", "3"], "--times needs a time to an event"),
        (["--quantiles", "50"], "--quantiles must be strictly between"),
        (["--statistic", "own.py:cube"], "defines no 'cube'"),
        (["--gamma", "x"], "--gamma takes numbers"),
        (["--gamma", "2", "--quantiles", "0.5"], "--gamma bounds a difference in means only"),
    ):
        code, _, err = run(*ESTIMATE, *flags)
        assert code == 1
        assert words in err


def test_the_help_of_longitudinal_offers_nothing_that_it_refuses(run):
    text = run("longitudinal", "--help")[1]
    assert "--save-rows" in text
    assert not [word for word in ("--save-matches", "generalized", "ATT") if word in text]


def test_longitudinal_pools_imputed_copies(run):
    rows = histories.visits()
    copies = [rows.assign(age=rows.age + np.sin(m * rows.id), m=m) for m in (1, 2, 3)]
    pd.concat(copies).to_csv("visits.csv", index=False)
    command = ["longitudinal", "visits.csv", "--id", "id", "--period", "t", "--outcome", "died"]
    command += ["--treatment", histories.TREATMENT, "--censoring", histories.CENSORING]
    assert "Imputed copies" in run(*command)[2]
    saved = ["--save-curves", "curves.csv", "--report", "r.html"]
    code, out, _ = run(*command, "--imputation", "m", *saved, "--json")
    pooled = ps.pool([histories.analyse(copy, inference="auto") for copy in copies])
    assert (code, json.loads(out)["effect"]) == (0, pytest.approx(pooled.effect))


def test_longitudinal_equals_the_library(run):
    histories.visits().to_csv("visits.csv", index=False)
    command = ["longitudinal", "visits.csv", "--id", "id", "--period", "t", "--outcome", "died"]
    command += ["--treatment", histories.TREATMENT, "--censoring", histories.CENSORING]
    options = ["--grace", "2", "--times", "3,5", "--cap", "20", "--inference", "none"]
    saved = ["--save-rows", "rows.csv", "--save-curves", "curves.csv"]
    code, out, _ = run(*command, *options, *saved, "--json")
    result = histories.analyse(histories.visits(), grace=2, times=[3, 5], cap=20)
    assert (code, json.loads(out)["effect"]) == (0, pytest.approx(result.effect))
    np.testing.assert_allclose(pd.read_csv("rows.csv").weight, result.weights)
    np.testing.assert_allclose(pd.read_csv("curves.csv").survival, result.curves().survival)
    assert "Adherence" in run(*command, *options)[1]
    assert (
        "--grace is for --effect per_protocol"
        in run(*command, *options, "--effect", "as_treated")[2]
    )
