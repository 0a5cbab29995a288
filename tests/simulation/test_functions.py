"""A user's own functions and designs in a simulation, and several inferences at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxps as ps
from tests.samples import good_overlap

pytestmark = pytest.mark.filterwarnings("error::jaxps.errors.JaxpsWarning")
DESIGN, NEAREST = ps.designs.Pohlmeier(), ps.Estimator("nearest", "att")


def mean(sample):
    return jnp.average(sample.y, weights=sample.weights)


def normal(key, n):
    return ps.Sample(y=jax.random.normal(key, (n,)))


def doses(key, n):
    return ps.Sample(d=jnp.arange(n) % 3, y=jnp.arange(n) % 3 + jax.random.normal(key, (n,)))


def test_draws_take_every_dose_and_can_keep_each_ones_size():
    def slope(s):
        fit = ps.kernels.wls(jnp.column_stack([s.d**0, s.d]), s.y, s.weights)
        return {"slope": fit.coef[1], "top": s.weights @ (s.d == 2)}

    kinds = {"free": ps.Bootstrap(200), "fixed": ps.Bootstrap(200, stratify=True)}
    errors = ps.simulate(doses, {"f": slope}, 150, 8, inference=kinds).std_errors
    for kind in kinds:
        assert errors["f", kind]["slope"].mean() == pytest.approx(0.1, rel=0.1)
    assert errors["f", "fixed"]["top"].max() == 0
    assert errors["f", "free"]["top"].mean() == pytest.approx(np.sqrt(150 * 2 / 9), rel=0.1)


@pytest.mark.parametrize("inference", ["analytic", "auto"])
def test_a_wrapped_match_keeps_its_own_errors(inference):
    estimators = {
        "own": NEAREST,
        "doubled": lambda s: NEAREST(s._replace(y=2 * s.y)).value,
    }
    study = ps.simulate(DESIGN, estimators, 80, 4, inference=inference)
    np.testing.assert_allclose(study.intervals["doubled"], 2 * study.intervals["own"], 1e-6)


def test_a_function_whose_derivative_would_mislead_gets_no_errors():
    estimators = {"f": lambda s: 2 * NEAREST(s).value, "mean": mean}
    with pytest.warns(ps.JaxpsWarning, match="'f' is left out .* method='nearest'"):
        study = ps.simulate(DESIGN, estimators, 80, 4, inference="analytic")
    table = study.table()
    assert table.reps.tolist() == [4, 4]
    assert table.coverage.isna().tolist() == [True, False]
    assert np.isnan(study.std_errors["f"]).all()


def test_several_inferences_are_those_of_separate_calls(tmp_path):
    estimators = {"ipw": ps.Estimator(), "nearest": NEAREST, "mean": mean}
    kinds = {"draws": ps.Bootstrap(20, seed=3), "none": None, "sandwich": "analytic"}

    def run(reps, kinds):
        with pytest.warns(ps.JaxpsWarning, match="'nearest' is left out of the inference 'draws'"):
            return ps.simulate(DESIGN, estimators, 80, reps, inference=kinds, checkpoint=tmp_path)

    run(2, kinds)
    study = run(4, kinds)
    assert len(study.table()) == 8
    assert "'nearest' is left out" in repr(study)
    for label in ("draws", "sandwich"):
        served = {k: e for k, e in estimators.items() if (k, label) != ("nearest", "draws")}
        alone = ps.simulate(DESIGN, served, 80, 4, inference=kinds[label])
        for name in served:
            np.testing.assert_allclose(study.intervals[name, label], alone.intervals[name], 1e-7)
    with pytest.raises(ps.InputError, match="inference was"):
        run(4, kinds | {"more": "analytic"})


def test_a_function_may_return_terms_and_errors_of_its_own():
    def own(s):
        error = s.y.std(ddof=1) / jnp.sqrt(len(s.y))
        interval = {"estimate": s.y[:2], "conf_low": s.y[:2] - 1, "conf_high": s.y[:2] + 2}
        return {
            "mean": {"estimate": s.y.mean(), "std_error": error},
            "first": interval,
            "max": s.y.max(),
        }

    def plain(s):
        return {"effect": s.y.mean(), "std_error": 1.0}

    study = ps.simulate(normal, {"own": own, "plain": plain}, 30, 6, truth=0, level=0.9)
    with jax.enable_x64(True):
        y = np.array([normal(jax.random.fold_in(jax.random.key(0), i), 30).y for i in range(6)])
    np.testing.assert_allclose(study.estimates["own"]["first"], y[:, :2])
    np.testing.assert_allclose(study.intervals["plain"][:, 1], y.mean(1) + 1.6448536)
    table = study.table().set_index("term")
    assert list(table.index) == ["mean", "first[0]", "first[1]", "max", "effect"]
    assert set(table.inference) == {"own"}
    assert table.reps.tolist() == [6] * 5
    np.testing.assert_allclose(table.width[1:4], [3, 3, np.nan])
    assert table.model_se["mean"] == pytest.approx(np.sqrt(y.var(1, ddof=1).mean() / 30))


def test_a_pytree_of_outcomes_reaches_a_function_and_is_refused_by_an_estimator(tmp_path):
    def two(key, n):
        sample = DESIGN(key, n)
        return sample._replace(y={"early": sample.y, "late": 3 * sample.y})

    def each(s):
        return {name: ps.Estimator()(s._replace(y=y)) for name, y in s.y.items()}

    found = ps.simulate(two, {"f": each}, 80, 4, checkpoint=tmp_path).estimates["f"]
    np.testing.assert_allclose(found["late"], 3 * found["early"])
    with pytest.raises(ps.InputError, match="needs the Sample's y as one array"):
        ps.simulate(two, {"e": ps.Estimator()}, 80, 4)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "not None"),
        ({}, "at least one term"),
        ({"a": "text"}, "not this str as 'a'"),
        ((1.0, jnp.ones(2)), "not this tuple"),
        ({"a": 1.0, "b": 2.0, "std_error": 1.0}, "whose they are"),
        ({"estimate": 1.0, "conf_low": 0.0}, "both 'conf_low' and 'conf_high'"),
        ({"estimate": 1.0, "std_error": jnp.ones(2)}, r"the shape \(2,\)"),
    ],
)
def test_an_answer_that_cannot_be_read_is_named(answer, words):
    with pytest.raises(ps.InputError, match=words):
        ps.simulate(normal, {"f": lambda s: answer}, 10, 2)


def test_numpys_random_numbers_are_refused_wherever_they_would_be_frozen():
    rng = np.random.default_rng(0)

    def partly(key, n):
        return ps.Sample(y=jax.random.normal(key, (n,)) + rng.normal(size=n))

    with pytest.raises(ps.InputError, match="The design makes other numbers"):
        ps.simulate(partly, {"mean": mean}, 10, 2)
    with pytest.raises(ps.InputError, match="The estimator 'f' makes other numbers"):
        ps.simulate(normal, {"f": lambda s: s.y[rng.integers(10, size=10)].mean()}, 10, 2)
    with pytest.warns(ps.JaxpsWarning, match="The design makes other numbers"):
        ps.simulate(lambda key, n: ps.Sample(y=normal(key, n).y + rng.normal()), {"f": mean}, 10, 2)


def test_a_design_that_ignores_its_key_is_told_unless_a_function_draws():
    def fixed(key, n):
        return normal(jax.random.key(1), n)

    with pytest.warns(ps.JaxpsWarning, match="does not use its key"):
        ps.simulate(fixed, {"mean": mean}, 10, 2)
    drawing = ps.simulate(fixed, {"f": lambda s, key: jax.random.choice(key, s.y)}, 10, 8)
    assert drawing.estimates["f"].std() > 0


def test_a_function_may_return_what_infer_finds_and_swapped_ends_are_no_interval():
    def mean(s):
        return {"mean": jnp.average(s.y, weights=s.weights)}

    functions = {
        "plain": mean,
        "inferred": lambda s: ps.infer(mean, s, "analytic"),
        "swapped": lambda s: {"estimate": s.y[0], "conf_low": 1.0, "conf_high": 0.0},
    }
    study = ps.simulate(good_overlap, functions, 50, 3, inference="analytic")
    np.testing.assert_allclose(*(study.intervals[name]["mean"] for name in ("plain", "inferred")))
    assert study.table().failed.tolist() == [0, 0, 3]
