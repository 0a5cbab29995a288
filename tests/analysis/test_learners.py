"""Cross-fitting against its definition, and what it asks of a learner."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.svm import SVC
from sklearn.tree import ExtraTreeRegressor

import jaxps as ps
from bench import nuisances
from jaxps.estimators.nuisances.folds import random_folds
from jaxps.results.describing import learners as described
from jaxps.results.objects.interface import record_of
from tests import brute
from tests.samples import MODEL, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
ROW = np.arange(300)
DATA = frame().assign(fold=ROW % 3, site=ROW % 30, w=0.5 + ROW % 2, dose=ROW // 3 % 3)
LOGIT, LINEAR = LogisticRegression(), LinearRegression()


def learned(score=LOGIT, outcome=LINEAR, folds="fold", clip=0.1, data=DATA, y="y ~ a", **options):
    learners = ps.CrossFit(score, outcome, folds, clip)
    return ps.estimate(data, MODEL, y, **{"method": "aipw", "learners": learners} | options)


def predictions(arm, w, seen=ROW >= 0):
    """Return the (n, arms) chances and outcomes."""
    chances, outcomes = np.zeros((2, 300, arm.nunique()))
    x, z = DATA[["a", "b"]].to_numpy(), DATA[["a"]].to_numpy()
    for held in (DATA.fold == fold for fold in range(3)):
        chances[held] = clone(LOGIT).fit(x[~held], arm[~held], w[~held]).predict_proba(x[held])
        for one in range(arm.nunique()):
            own = ~held & (arm == one) & seen
            outcomes[held, one] = clone(LINEAR).fit(z[own], DATA.y[own], w[own]).predict(z[held])
    return chances, outcomes


def orthogonal(estimand, w, standing=1, seen=ROW >= 0):
    """Return the effect, and each row's influence on it."""
    (chances, m), d, y = predictions(DATA.d, w, seen), DATA.d.to_numpy(), DATA.y.to_numpy()
    p = chances[:, 1].clip(0.1, 0.9)
    a, b = {"ate": (1 + 0 * p, 1), "att": (d, p), "atc": (1 - d, 1 - p)}[estimand]
    residuals = standing * (y - m[ROW, d.astype(int)])
    terms = a * (m[:, 1] - m[:, 0]) + b * (d / p - (1 - d) / (1 - p)) * residuals
    effect = w @ terms / (w @ a)
    return effect, w * (terms - a * effect) / (w @ a)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_errors_are_those_of_the_orthogonal_score(estimand):
    effect, influences = orthogonal(estimand, DATA.w.to_numpy())
    piped = make_pipeline(FunctionTransformer(), LOGIT)
    found = learned(piped, estimand=estimand, weights="w", cluster="site", inference="analytic")
    error = np.linalg.norm(np.bincount(DATA.site, influences))
    assert (found.effect, found.std_error) == pytest.approx((effect, error), rel=1e-7)


def test_draws_refit_no_learner_and_say_so():
    class Counted(LinearRegression):
        def fit(self, x, y):
            fits.append(len(y))
            return super().fit(x, y)

    fits = []
    found = learned(outcome=Counted(), inference=ps.Bootstrap(2000))
    assert (len(fits), sum(fits)) == (6, 600)
    error = np.linalg.norm(orthogonal("ate", np.ones(300))[1])
    assert found.std_error == pytest.approx(error, rel=0.05)
    assert "as multipliers of the orthogonal score" in " ".join(found.summary().split())


def test_missing_outcomes_are_not_learned_from():
    seen = DATA.d.to_numpy() < ROW % 7
    chance = brute.scores(np.column_stack([np.ones(300), DATA[["a", "b", "d"]]]), 1.0 * seen)
    found = learned(
        data=DATA.assign(y=DATA.y.where(seen)), missing_outcome="weight", inference=None
    )
    assert found.effect == pytest.approx(orthogonal("ate", np.ones(300), seen / chance, seen)[0])


def test_several_arms():
    chances, m = predictions(DATA.dose, np.ones(300))
    means = (m + np.eye(3)[DATA.dose] / chances * (DATA.y.to_numpy()[:, None] - m)).mean(0)
    options = {"method": "aipw", "learners": ps.CrossFit(LOGIT, LINEAR, "fold"), "inference": None}
    found = ps.contrast(DATA, "dose ~ a + b", "y ~ a", reference=0, **options)
    assert found.means().estimate.tolist() == pytest.approx(means)


def test_a_comparison_gives_the_learners_to_aipw_alone():
    methods = {"ipw": "ipw", "learned": "aipw", "linear": ps.Estimator("aipw")}
    learners = ps.CrossFit(LOGIT, LINEAR, "fold", 0.1)
    ours = ps.compare(DATA, MODEL, "y ~ a", methods, learners=learners, inference=None)
    plain = ps.compare(DATA, MODEL, "y ~ a", methods, inference=None)
    expected = [plain["ipw"].effect, orthogonal("ate", np.ones(300))[0], plain["linear"].effect]
    assert ours.tidy().estimate.tolist() == pytest.approx(expected)


def test_clipped_scores_are_counted():
    count = (predictions(DATA.d, np.ones(300))[0].min(1) < 0.1).sum()
    found = learned(inference=None)
    assert described.plain(record_of(found))["n_clipped"] == count > 6
    assert f"{count} scores were clipped" in found.summary()
    assert "clipped_scores" in found.warning_codes
    assert "clipped_scores" not in learned(clip=0.001, inference=None).warning_codes


def test_the_seed_settles_folds_and_learners_and_the_originals_stay_unfitted():
    tree = ExtraTreeRegressor(max_depth=3)
    effects = [
        learned(learners=ps.CrossFit(LOGIT, tree, seed=seed), inference=None).effect
        for seed in (1, 1, 2)
    ]
    assert effects[0] == effects[1] != effects[2]
    assert (tree.random_state, hasattr(tree, "tree_")) == (None, False)


def test_an_arm_without_events_needs_no_classifier():
    assert learned(outcome=LOGIT, y="I(d * (y > 2))", inference=None).mean0 == 0


@given(st.integers(2, 7), st.integers(0, 1000))
def test_folds_are_balanced_and_keep_clusters_whole(count, seed):
    arm = (np.random.default_rng(seed).random(60) < 0.3).astype(int)
    by_row = random_folds(count, arm, np.ones(60, bool), None, seed)
    cluster = np.repeat(np.arange(60), 4)
    by_cluster = random_folds(count, arm[cluster], np.ones(240, bool), cluster, seed).reshape(60, 4)
    assert not np.ptp(by_cluster, 1).any()
    for folds in (by_row, by_cluster[:, 0]):
        assert all(np.ptp(np.bincount(folds[arm == a], minlength=count)) <= 1 for a in (0, 1))


class Blank(DummyRegressor):
    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "ipw"}, "needs method='aipw'"),
        ({"estimand": "ato"}, "depends on the learned score"),
        ({"fit": "entropy"}, "fit= is for a model that learners= replaces"),
        ({"score": SVC()}, "predict_proba"),
        ({"score": LogisticRegression}, r"write LogisticRegression\(\)"),
        ({"outcome": SVC(), "y": "I(y > 2)"}, "predicts classes"),
        ({"outcome": LOGIT}, "outcome is not 0 or 1"),
        ({"outcome": KNeighborsRegressor(), "weights": "w"}, "takes no sample_weight"),
        ({"outcome": KNeighborsRegressor(500)}, "KNeighborsRegressor failed"),
        ({"outcome": Blank()}, "finite"),
        ({"folds": "dose", "cluster": "site"}, "split a cluster"),
        ({"folds": 31, "cluster": "site"}, "only 30"),
        ({"folds": "d"}, "lie in one fold"),
        ({"clip": 0.5}, "clip must be"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ps.JaxpsError, match=words):
        learned(**options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'C' was deprecated")
def test_doubleml_on_nels(nels):
    logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    options = {"method": "aipw", "estimand": "att", "learners": ps.CrossFit(logit, LINEAR, "fold")}
    data = nels.assign(fold=np.arange(len(nels)) % 5)
    found = ps.estimate(data, "catholic ~ math8 * faminc8", "math12", **options)
    assert (found.effect, found.std_error) == pytest.approx((1.65348556951, 0.227654475602))


WITHOUT_SKLEARN = """
import sys
sys.modules["sklearn"] = None
import numpy as np
import jaxps as ps

class Mean:
    def fit(self, x, y):
        self.mean = y.mean()
    def predict_proba(self, x):
        return np.tile([1 - self.mean, self.mean], (len(x), 1))

data = {"d": np.arange(40) % 2, "y": np.arange(40) % 2, "a": np.arange(40) // 2}
learners = ps.CrossFit(Mean(), Mean())
print(ps.estimate(data, "d ~ a", "y", method="aipw", learners=learners, inference=None).effect)
"""


@pytest.mark.slow
def test_scikit_learn_is_not_needed():
    done = subprocess.run([sys.executable, "-c", WITHOUT_SKLEARN], capture_output=True, text=True)
    assert float(done.stdout or "nan") == pytest.approx(1), done.stderr


@pytest.mark.coverage
def test_boosting_covers_where_linear_models_do_not():
    from threadpoolctl import threadpool_limits

    aipw = {"method": "aipw"}
    analyses = {"linear": aipw, "boosting": aipw | {"learners": nuisances.boosting()}}
    with threadpool_limits(1):
        table = nuisances.coverage(nuisances.curved, analyses, 30)
    # At 95%, five misses in 30 have a chance of under 2%.
    assert table.coverage["boosting"] >= 26 / 30
    assert abs(table.bias["boosting"]) < table.bias["linear"] / 10
    assert table.coverage["linear"] < 0.2


def test_a_clip_that_inflates_the_controls_of_an_att_is_named():
    rows = frame().assign(d=lambda f: f.d * (f.index % 6 == 0))

    def codes(clip):
        learners = ps.CrossFit(LogisticRegression(), LinearRegression(), 2, clip)
        options = {"method": "aipw", "estimand": "att", "inference": None}
        return ps.estimate(rows, MODEL, "y", learners=learners, **options).warning_codes

    assert "clipped_scores" in codes(0.1)
    assert "clipped_scores" not in codes(0.001)


def test_repeats_average_the_predictions_and_steady_the_estimate():
    def effects(repeats):
        each = (ps.CrossFit(LOGIT, LINEAR, 2, seed=seed, repeats=repeats) for seed in range(8))
        return [ps.estimate(DATA, MODEL, "y", method="aipw", learners=one).effect for one in each]

    assert np.std(effects(12)) < np.std(effects(1)) / 2
    with pytest.raises(ps.InputError, match="folds= must be their number"):
        ps.CrossFit(LOGIT, LINEAR, "fold", repeats=2)


def test_a_learner_may_have_a_frame_with_names_and_categories():
    coded = make_column_transformer(
        (OneHotEncoder(drop="first"), make_column_selector(dtype_include="category")),
        ("passthrough", ["a"]),
    )
    named = [make_pipeline(coded, one) for one in (LogisticRegression(tol=1e-10), LINEAR)]

    def effect(*learners, **options):
        learners = ps.CrossFit(*learners, **options)
        return ps.estimate(DATA, "d ~ a + C(dose)", "y", method="aipw", learners=learners).effect

    assert effect(*named, as_frame=True) == pytest.approx(
        effect(LogisticRegression(tol=1e-10), LINEAR)
    )
    with pytest.raises(ps.EstimationError, match="as_frame=True"):
        effect(*named)


def test_a_default_stack_and_a_regressor_with_a_classifiers_attributes_are_served():
    class Boosted(LinearRegression):
        classes_, predict_proba = np.array([]), None

    stack = StackingClassifier([("logit", LOGIT)], cv=2)
    assert learned(stack, Boosted()).effect == pytest.approx(learned().effect, abs=0.2)


def test_a_shuffled_splitter_gets_the_seed():
    splitter = KFold(2, shuffle=True)
    search = GridSearchCV(ExtraTreeRegressor(), {"max_depth": [2, 3, 4, 5]}, cv=splitter)
    assert len({learned(outcome=search).effect for _ in range(3)}) == 1
    assert splitter.random_state is None


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_fit_and_the_scorer_of_a_search_over_a_pipeline(routing):
    scored = []

    def error(y, predicted, sample_weight=None):
        scored.append(sample_weight)
        return -np.average((y - predicted) ** 2, weights=sample_weight)

    pipeline = make_pipeline(FunctionTransformer(), LINEAR)
    search = GridSearchCV(pipeline, {}, scoring=make_scorer(error), cv=2)
    with config_context(enable_metadata_routing=routing):
        found = learned(outcome=search, weights="w")
    assert found.effect == pytest.approx(learned(weights="w").effect)
    assert scored
    assert all(np.ptp(weights) > 0 for weights in scored)


@pytest.mark.parametrize(
    ("score", "words"),
    [
        (LOGIT, None),
        (LogisticRegression(class_weight="balanced"), "averages"),
        (DummyClassifier(), "leave a"),
    ],
)
def test_a_score_that_is_no_chance_of_treatment_is_told(score, words):
    rng = np.random.default_rng(0)
    data = frame(n=2000).assign(d=lambda f: rng.logistic(size=2000) < f.a - 2)
    found = learned(score, folds=3, clip=0.001, data=data, estimand="att")
    told = [one.message for one in found.findings if one.code == "doubtful_score"]
    assert [words in message for message in told] == [True] * bool(words)
