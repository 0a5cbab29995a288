import base64
import dataclasses
import re
import sys
from html.parser import HTMLParser
from typing import get_args
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps import choices
from jaxps.estimators.methods import METHODS
from jaxps.estimators.nuisances.fits import FITS
from jaxps.estimators.nuisances.shrinkage import SHRINKS
from jaxps.estimators.nuisances.trimming import TRIMS
from jaxps.inference.options import SCHEMES
from jaxps.kernels.weights import ESTIMANDS
from jaxps.results import report
from jaxps.results.describing import inference, story
from jaxps.results.objects.interface import record_of
from tests.samples import MODEL, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
DATA = frame()
HOSTILE = '</td><script>alert(1)</script>"><img src=x onerror=f()>{{7*7}}{k}$\\nope$&amp;日本'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_the_summary_speaks_of_the_arms_by_their_labels():
    data = DATA.assign(d=np.where(DATA.d == 1, "drug", "placebo"), y=DATA.y + 5 * DATA.d)
    result = ps.estimate(data, MODEL, "y", treated="drug")
    effect, drug, placebo = (line.split() for line in result.summary().splitlines()[3:6])
    numbers = [result.effect, result.std_error, *result.confint()]
    assert effect == ["Effect", *(f"{number:.3f}" for number in numbers), "<0.001"]
    assert drug[:4] == ["Mean", "if", "drug", f"{result.mean1:.3f}"]
    assert (placebo[2], len(placebo)) == ("placebo", 7), "a mean has no p-value"
    assert result.tidy().term.tolist() == ["effect", "mean1", "mean0"]
    assert "| effect " in result.tidy().to_markdown()
    assert r"\toprule" in result.balance().to_latex(escape=True)


def test_balance_has_each_arms_mean_and_every_level():
    data = DATA.assign(f=np.where(DATA.b > 0, "v", "u"), w=1.0 + np.arange(300) % 3)
    result = ps.estimate(data, "d ~ f + a", "y", weights="w")
    table = result.balance()
    columns = {"f[T.u]": data.f == "u", "f[T.v]": data.f == "v", "a": data.a}
    assert sorted(table.index) == sorted(columns)
    assert table.columns[:2].tolist() == ["smd_before", "smd_after"]
    for stage, weights in (("before", data.w), ("after", result.weights)):
        for arm, rows in (("treated", data.d == 1), ("control", data.d == 0)):
            means = [np.average(columns[name][rows], weights=weights[rows]) for name in table.index]
            assert_allclose(table[f"mean_{arm}_{stage}"], means)
    level = table.loc["f[T.u]"]
    assert level.ks_after == pytest.approx(abs(level.mean_treated_after - level.mean_control_after))


def test_the_json_keeps_the_keys_of_format_1():
    keys = """format method estimand effect std_error mean1 mean0 n n_trimmed n_unmatched
    n_failed_draws shrinkage tuning candidates warnings conf_low conf_high level inference
    estimates balance diagnostics subgroups"""
    assert set(keys.split()) <= ps.estimate(DATA, MODEL, "y").to_dict().keys()


def test_hostile_names_and_labels_stay_text(tmp_path):
    labelled = DATA.assign(
        d=np.where(DATA.d == 1, f"arm{HOSTILE}", "_\x1b[2J\n\u202e"),
        b=np.where(DATA.b > 0, f"level{HOSTILE}", "!"),
        group=np.where(np.arange(300) % 2, f"group{HOSTILE}", "other"),
    )
    labelled.loc[0, "y"] = np.nan
    data = labelled.rename(columns={"y": f"y{HOSTILE}"})
    result = ps.estimate(data, MODEL, f"y{HOSTILE}", treated=f"arm{HOSTILE}", by="group")
    plt.close("all")
    result.report(tmp_path / "odd.html")
    ps.estimate(DATA.assign(y=labelled.y), MODEL, "y").report(tmp_path / "plain.html")
    page, plain = Page(tmp_path / "odd.html"), Page(tmp_path / "plain.html")
    assert page.tags == plain.tags
    assert not page.tags & {"script", "link", "a"}
    assert dict(page.attributes).keys() == dict(plain.attributes).keys()
    assert all(f"{role}{HOSTILE}" in page.text for role in ("arm", "level", "group", "y"))
    assert not {"\x1b", "\u202e"} & {*page.text, *result.summary()}
    assert max(map(len, result.summary().splitlines())) <= 80
    sources = [value.split(",") for name, value in page.attributes if name == "src"]
    assert [kind for kind, _ in sources] == ["data:image/svg+xml;base64"] * 4
    for _, picture in sources:
        tree = ElementTree.fromstring(base64.b64decode(picture))
        assert not any(node.tag.endswith("script") for node in tree.iter())
    assert plt.get_fignums() == []


def test_the_report_counts_the_rows_lost_and_cites_its_sources(tmp_path):
    data = DATA.assign(a=DATA.a.mask(DATA.index < 4), w=1.0 * (DATA.index < 290))
    inference = ps.Bootstrap(20, seed=4321)
    result = ps.estimate(data, MODEL, "y", trim="crump", weights="w", inference=inference)
    extreme = int((np.abs(result.scores - 0.5) > 0.4)[:290].sum())
    whole = report.whole(record_of(result), 0.95)
    steps, lost, left, treated, _ = (column.cells for column in whole.rows.columns)
    assert steps == ["In the data", "Missing values", "Sampling weight of zero", "Trimmed"]
    assert lost == ["", "4", "10", str(extreme)]
    assert left == ["300", "296", "286", str(286 - extreme)]
    assert treated[-1] == str((result.weights[data.d == 1] > 0).sum())
    result.report(tmp_path / "r.html", level=0.9)
    text = Page(tmp_path / "r.html").text
    wanted = ["outside 0.1 to 0.9", "(Crump et al., 2009)", "Biometrika 96", "4321", "90% low"]
    assert [
        words for words in [*wanted, ps.__version__, *result.warnings] if words not in text
    ] == []


def test_without_matplotlib_the_report_lacks_only_its_plots(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.warns(ps.JaxpsWarning, match=r"no plots.*\[plot\]"):
        ps.weigh(DATA, MODEL).report(tmp_path / "r.html")
    assert "No outcome was looked at" in Page(tmp_path / "r.html").text


def test_every_choice_has_its_sentence():
    assert ESTIMANDS.keys() == set(get_args(choices.EstimandName))
    assert {"normal", *inference._INTERVALS} == set(get_args(choices.IntervalName))
    assert {f"{scheme} bootstrap" for scheme in SCHEMES} < inference._ERRORS.keys()
    record = record_of(ps.estimate(DATA, MODEL, "y"))
    fitted = record.fitted._replace(shrinkage=np.float64(0.25))
    options = [
        *({"method": name} for name in METHODS),
        *({"fit": name} for name in FITS),
        *({"shrink": name} for name in (*SHRINKS, 0.25)),
        *({"trim": name} for name in TRIMS),
        *({"estimand": name} for name in ESTIMANDS),
    ]
    stories = set()
    for option in options:
        source = record.source._replace(estimator=ps.Estimator(**option))
        altered = dataclasses.replace(record, source=source, fitted=fitted)
        # These two read what their own fit has found.
        if option.get("method") in ("pairs", "stratify"):
            altered = record_of(ps.weigh(DATA, MODEL, **option))
        paragraphs, references = story.tell(altered)
        told = " ".join(paragraphs)
        assert not re.search(r"[{}]|None|The rule", told)
        cited = re.findall(r"(?:\(|; )(\w+)[^();]*, (\d{4})(?=[;)])", told)
        assert {*cited} == {re.match(r"(\w+).*?\((\d{4})", entry).groups() for entry in references}
        stories.add(told)
    assert len(stories) == len(options) - 3, "ipw2, mle and ate are the default"


def test_a_comparison_says_which_method_a_warning_is_about():
    results = {name: ps.estimate(DATA, MODEL, "y") for name in ("one", "two")}
    results["one"].warnings[:] = ["Shared."]
    results["two"].warnings[:] = ["Shared.", "Its own."]
    facts = [" ".join(line.split()) for line in ps.Comparison(results).summary().splitlines()[4:]]
    assert facts[2:] == ["Warning: Shared.", "Warning: For two: Its own."]
    assert facts[:2] == ["Estimand: ATE", "Inference: analytic"]
