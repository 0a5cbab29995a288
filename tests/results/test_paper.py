"""A paper's tables, and the manuscript in each format."""

import pickle
import re
import shutil
import subprocess

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import jaxps as ps
from tests import brute
from tests.samples import MODEL, followed

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")

ROWS = followed(rounded=1).assign(
    stage=lambda f: pd.Categorical(np.array(["I", "II", "III"])[f.index % 3]),
    cost=lambda f: np.exp(2 * f.a).mask(f.index % 10 == 0),
    arm=lambda f: np.where(f.d, 1 + f.index % 2, 0),
    side=lambda f: np.where(f.b > 0, "high", "low"),
    years=lambda f: f.t,
)
SURVIVAL = ps.Survival("years", "e", times=[5])


def cells(table):
    """Key the rows by their labels, each under its heading."""
    found, heading = {}, ""
    for name, *rest in table.to_numpy().tolist():
        heading = heading if name[0].isspace() else name
        found[heading, name.strip()] = rest
    return found


@pytest.mark.parametrize("options", [{"estimand": "att"}, {"method": "pairs"}], ids=str)
def test_a_baseline_is_its_definition(options):
    design = ps.weigh(ROWS, "d ~ ns(a, df=3) + stage", **options)
    assert design.baseline().variable.unique().tolist() == ["a", "stage"]
    found = design.baseline(["cost"]).set_index(["stage", "arm"]).loc["after", "control"]
    rows = ROWS.assign(w=design.weights).query("d == 0 and w > 0")
    known = rows.dropna()
    mean = np.average(known.cost, weights=known.w)
    variance = np.average((known.cost - mean) ** 2, weights=known.w) * len(known) / (len(known) - 1)
    quartiles = [brute.quantile(known.cost.values, known.w.values, q) for q in (0.5, 0.25, 0.75)]
    treated = ROWS.cost[ROWS.d == 1]
    smd = (treated[design.weights[ROWS.d == 1] > 0].mean() - mean) / treated.std()
    expected = [known.w.sum(), mean, variance**0.5, *quartiles, smd, rows.w.sum() - known.w.sum()]
    names = ["count", "mean", "sd", "median", "q1", "q3", "smd", "missing"]
    assert_allclose(found[names].to_numpy(float), expected)
    levels = design.baseline(["stage"]).query("stage == 'after' and arm == 'treated'")
    assert_allclose(levels.smd, design.balance().filter(like="stage", axis=0).smd_after)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_a_baseline_ignores_the_order_of_rows_and_follows_their_unit(seed, unit):
    moved = ROWS.sample(frac=1, random_state=seed).assign(cost=lambda f: unit * f.cost)
    first, second = (ps.weigh(f, MODEL).baseline(["cost"]) for f in (ROWS, moved))
    assert_allclose(second[["mean", "sd", "q3"]], unit * first[["mean", "sd", "q3"]], rtol=1e-7)
    assert_allclose(second.smd, first.smd, rtol=1e-6)


def test_other_variables_line_up_with_the_rows_used_or_are_refused():
    rows = ROWS.assign(a=ROWS.a.mask(ROWS.index < 30))
    design, columns = (
        ps.weigh(rows, MODEL, subset="b > -1"),
        {k: v.to_numpy().copy() for k, v in ROWS.items()},
    )
    rows["y"] = 0.0
    expected = ROWS.iloc[30:].query("b > -1 and d == 1").y
    assert design.baseline(["y"])["mean"][0] == pytest.approx(expected.mean())
    assert design.baseline(["I(y > 0)"]).share[0] == pytest.approx((expected > 0).mean())
    copy = pickle.loads(pickle.dumps(design))
    pd.testing.assert_frame_equal(copy.baseline(), design.baseline())
    with pytest.raises(ps.InputError, match="pickled"):
        copy.baseline(["y"])
    design = ps.weigh(columns, MODEL)
    columns["a"].sort()
    with pytest.raises(ps.InputError, match="have changed"):
        design.baseline(["y"])
    for call, message in [
        (lambda: design.baseline(["yy"]), "no column 'yy'"),
        (lambda: design.baseline(["a + b"]), "not one variable"),
        (lambda: design.table("effects"), "needs an outcome"),
        (lambda: design.table("baseline", medians=["y"]), "numeric variables"),
    ]:
        with pytest.raises(ps.InputError, match=message):
            call()


def test_table_1_prints_those_numbers():
    design = ps.weigh(ROWS, "d ~ a + stage")
    table = cells(design.table("baseline", variables=["a", "cost", "stage", "e"]))
    own = ROWS[ROWS.d == 1]
    assert table["a, mean (SD)", "a, mean (SD)"][0] == f"{own.a.mean():.1f} ({own.a.std():.1f})"
    gaps, second = own.cost.isna(), own.stage == "II"
    assert (
        table["cost, median [Q1, Q3]", "Missing, n (%)"][0]
        == f"{gaps.sum()} ({100 * gaps.mean():.1f})"
    )
    assert table["stage, n (%)", "II"][0] == f"{second.sum()} ({100 * second.mean():.1f})"
    assert table["e, n (%)", "e, n (%)"][3].startswith(f"{design.weights[own.index] @ own.e:.0f} (")


def test_a_date_is_printed_as_one():
    rows = ROWS.assign(start=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.index, "D"))
    middle = rows.start[rows.d == 1].quantile(0.5, interpolation="lower").date()
    for formula, variables in (("d ~ start", None), (MODEL, ["start"])):
        table = ps.weigh(rows, formula).table("baseline", variables=variables)
        assert table.iloc[-1, 1].startswith(f"{middle} [2020-")


def test_table_2_has_the_crude_beside_the_adjusted():
    result = ps.estimate(ROWS, MODEL, SURVIVAL)
    table, own = cells(result.table("effects")), ROWS[ROWS.d == 0]
    assert table["Events, n", "Control"][0] == str(own.e.sum())
    assert table["Person-years", "Control"][0] == f"{own.t.sum():,.0f}"
    rate = table["Rate per 1,000 person-years", "Control"][0]
    assert float(rate.split()[0]) == pytest.approx(1000 * own.e.sum() / own.t.sum(), abs=0.5)
    crude, adjusted, _ = table["Hazard ratio", "Hazard ratio"]
    assert adjusted == "{:.2f} ({:.2f} to {:.2f})".format(result.effect, *result.confint())
    plain = brute.cox(ROWS.t.values, ROWS.e.values > 0, ROWS.d.values, np.ones(len(ROWS)))
    assert crude.startswith(f"{np.exp(plain[0]):.2f} (")


def test_a_median_that_is_not_reached_is_said_to_be_so():
    rows = ROWS.assign(e=ROWS.e * ((ROWS.d == 0) | (ROWS.index % 4 == 0)))
    result = ps.estimate(rows, MODEL, ps.Survival("years", "e", censor_at=12))
    assert [term for term in result.tidy().term if "median" in term] == ["median0"]
    assert result.tidy().std_error.notna().all()
    assert "not reached for d = 1" in result.summary()
    assert cells(result.table("effects"))["Median time to the event, years", "Treated"][1] == "NR"


def analyses():
    copies = [ROWS.assign(a=ROWS.a + 0.3 * np.sin(k * ROWS.index)) for k in (1, 2)]
    by = {"by": ["side", "stage"]}
    return {
        "weigh": lambda: ps.weigh(ROWS, "arm ~ a + b", reference=0),
        "arms": lambda: ps.contrast(ROWS, "arm ~ a + b", SURVIVAL, reference=0, by="side"),
        "one arm": lambda: ps.contrast(ROWS, "arm ~ a + b", "e", reference=0, by="side")[2],
        "list": lambda: ps.estimate(ROWS, MODEL, ["y", "e", SURVIVAL], by="side"),
        "pooled": lambda: ps.pool([ps.estimate(one, MODEL, SURVIVAL, **by) for one in copies]),
        "compared": lambda: ps.compare(ROWS, MODEL, "e ~ a", ["ipw", "aipw"], by="side"),
        "bare": lambda: ps.estimate(ROWS, "d ~ 1", ps.Quantiles("y"), inference=None, **by),
        "level": lambda: ps.estimate(ROWS, MODEL, "y", separate_scores=True, **by).subgroups[
            "side", "low"
        ],
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", analyses())
def test_every_kind_of_result_writes_a_manuscript(name, tmp_path):
    analyses()[name]().report(tmp_path / "paper.docx")
    paper = docx.Document(tmp_path / "paper.docx")
    words = " ".join(one.text for one in paper.paragraphs)
    account = words.partition("References")[0]
    assert not re.search(r"\brows?\b|Surv\(|\bnan\b|None", account, re.I)
    assert all(number in words for number in re.findall(r"Table \d", account))
    texts = [cell.text for table in paper.tables for row in table.rows for cell in row.cells]
    assert not [text for text in texts if re.search(r"\b(nan|inf|None)\b", text)]
    assert len(paper.tables) >= 2
    assert len(paper.inline_shapes) == words.count("Figure ") - account.count("Figure ") > 0


def test_ratios_and_differences_have_axes_of_their_own():
    figure = ps.estimate(ROWS, MODEL, ["y", SURVIVAL], inference=None).plot("forest").figure
    assert {ax.get_xlabel(): ax.get_xscale() for ax in figure.axes} == {
        "Effect": "linear",
        "Hazard ratio": "log",
    }


@pytest.mark.slow
def test_a_label_stays_text_in_every_format(tmp_path):
    hostile = ["=1+1", "[50%_&$#{\\x}~^", "<=2 ≥ \x07"]
    rows = ROWS.assign(stage=ROWS.stage.cat.rename_categories(hostile))
    rows.attrs["column_names_to_labels"] = {"a": "=SUM(A1)", "y": "\\input{x} 100%"}
    result = ps.estimate(rows, "d ~ a + stage", "y", by="stage")
    for ending in ("docx", "xlsx", "tex"):
        result.report(tmp_path / f"my paper.{ending}")
    table = docx.Document(tmp_path / "my paper.docx").tables[0]
    assert set(hostile[:2]) <= {row.cells[0].text for row in table.rows}
    result.table("baseline").to_excel(tmp_path / "own.xlsx")
    for name in ("my paper", "own"):
        found = [c for s in openpyxl.load_workbook(tmp_path / f"{name}.xlsx") for r in s for c in r]
        assert "f" not in {cell.data_type for cell in found}
        assert "=1+1" in {str(cell.value).strip() for cell in found}
    source = (tmp_path / "my paper.tex").read_text("utf-8")
    assert r"{[}50\%\_\&\$\#\{\textbackslash{}x\}\textasciitilde{}" in source
    assert r"\input" not in source
    if shutil.which("pdflatex"):
        command = ["pdflatex", "-halt-on-error", "my paper.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


def test_pooled_tables_and_curves_are_the_copies_combined():
    copies = [ROWS.assign(a=ROWS.a + np.sin(k * ROWS.index)) for k in (1, 2, 3)]
    results = [ps.estimate(one, MODEL, SURVIVAL) for one in copies]
    pooled = ps.pool(results)
    assert_allclose(pooled.baseline()["sd"], np.mean([r.baseline()["sd"] for r in results], 0))
    curves, risks = (
        pooled.curves(times=[5]),
        pooled.tidy().set_index("term").loc[["risk0", "risk1"]],
    )
    assert_allclose(1 - curves.survival, risks.estimate)
    assert_allclose(curves.std_error, risks.std_error)
    assert_allclose(1 - curves.conf_high, risks.conf_low, atol=2e-3)
    assert (curves.band_low <= curves.conf_low).all()
    printed = cells(pooled.table("effects"))["Hazard ratio", "Hazard ratio"][1]
    assert printed == "{:.2f} ({:.2f} to {:.2f})".format(pooled.effect, *pooled.confint())
