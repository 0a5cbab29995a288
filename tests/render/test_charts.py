import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special

from jaxps import plotting
from jaxps.render import charts

TREATED = np.arange(2000) < 200
ARMS = [charts.Arm("_drug", TREATED), charts.Arm("$none$", ~TREATED)]
NOISE = np.random.default_rng(0).normal(size=2000)


def overlap(logits):
    ax = Figure().add_subplot()
    charts.overlap(ax, special.expit(logits), ARMS, np.ones(2000), 1.0 + (NOISE > 0))
    ax.figure.draw_without_rendering()
    return ax, [np.abs(patch.get_data().values) for patch in ax.patches]


@pytest.mark.parametrize("side", [1, -1])
def test_scores_that_crowd_an_end_are_spread_out(side):
    ax, heights = overlap(side * np.where(TREATED, NOISE, 2 * NOISE - 7))
    assert ax.get_xscale() == "logit"
    assert max(map(max, heights)) < 0.3
    assert [h.sum() for h in heights] == pytest.approx([1] * 4)


def test_other_scores_keep_their_own_scale_and_every_arm_its_label():
    ax, _ = overlap(NOISE)
    assert ax.get_xscale() == "linear"
    assert [t.get_text() for t in ax.get_legend().get_texts()][::2] == ["_drug", r"\$none\$"]


@pytest.mark.parametrize("logits", [0 * NOISE, 0 * NOISE - 5, 900 * NOISE])
def test_constant_and_separated_scores_lose_no_row(logits):
    assert [h.sum() for h in overlap(logits)[1]] == pytest.approx([1] * 4)


def test_a_long_love_plot_keeps_the_worst_covariates():
    ax, after = Figure().add_subplot(), np.arange(-250.0, 0)
    charts.love(ax, pd.DataFrame({"smd_before": 1.0, "smd_after": after}))
    assert sorted(ax.lines[-1].get_xdata()) == list(range(51, 251))
    assert "worst 200 of 250" in ax.get_xlabel()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_legend_of_wide_characters_stays_inside_the_figure():
    arms = [arm._replace(label="日本" * 30) for arm in ARMS]
    ax = Figure(**plotting.layout(None)).add_subplot()
    charts.overlap(ax, special.expit(NOISE), arms, np.ones(2000), np.ones(2000))
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().width < ax.figure.bbox.width
