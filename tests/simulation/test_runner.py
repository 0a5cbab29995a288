from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jaxps as ps
from jaxps.kernels.fitting import likelihood
from tests import brute
from tests.samples import good_overlap
from tests.simulation.trials import difference, estimates, trial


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


def test_a_subclass_s_own_call_is_run_or_refused_but_never_passed_over():
    class Doubled(ps.Estimator):
        def __call__(self, sample):
            return 2 * difference(sample)

    design = Partial(trial, 1.0)
    assert_allclose(estimates(design, Doubled()), 2 * estimates(design))
    with pytest.raises(ps.InputError, match="does not depend on sample"):
        ps.resample(Doubled(), trial(1.0, jax.random.key(0), 20), jax.random.key(0))


def test_grids_and_designs_compile_once_and_share_a_fit(monkeypatch):
    fits, maximize = [], likelihood.maximize_quickly
    monkeypatch.setattr(likelihood, "maximize_quickly", lambda *a: fits.append(1) or maximize(*a))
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


@pytest.mark.slow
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


def on_host(function):
    def estimator(sample):
        result = jax.ShapeDtypeStruct((), sample.y.dtype)
        return jax.pure_callback(function, result, sample.y, vmap_method="sequential")

    return estimator


@pytest.mark.parametrize(
    "place",
    ["design", "array", "jit", "loop", "object", "estimator", "branch", "callback", "batching"],
)
def test_a_variable_is_read_again_in_each_call(place):
    state = SimpleNamespace(effect=0.0, effects=np.zeros(2000))

    def design(key, n):
        return trial(state.effect, key, n)

    def step(_, total):
        return total + state.effect / 2

    class Trial:
        def __call__(self, key, n):
            return design(key, n)

    def branch(y):
        return y + state.effect

    def in_a_branch(sample):
        return jnp.piecewise(sample.y, [sample.y > -1], [branch, 0.0])[0]

    batched = jax.custom_batching.custom_vmap(lambda y: y)
    batched.def_vmap(lambda size, axes, y: (y + state.effect, True))
    arguments = {
        "branch": (Partial(trial, 0.0), in_a_branch),
        "callback": (Partial(trial, 0.0), on_host(lambda y, s=state: np.asarray(y)[0] + s.effect)),
        "batching": (Partial(trial, 0.0), lambda sample: batched(sample.y[0])),
        "design": (design,),
        "array": (lambda key, n: trial(jnp.asarray(state.effects)[1000], key, n),),
        "jit": (jax.jit(design, static_argnums=1),),
        "loop": (lambda key, n: trial(jax.lax.fori_loop(0, 2, step, 0.0), key, n),),
        "object": (Trial(),),
        "estimator": (Partial(trial, 0.0), lambda sample: difference(sample) + state.effect),
    }[place]
    before = estimates(*arguments)
    state.effect = state.effects[1000] = 5.0
    assert_allclose(estimates(*arguments) - before, 5.0)


def test_two_statistics_with_the_same_shapes_have_a_program_each():
    def moment(power, column):
        statistic = ps.Statistic(function=lambda y, w: w @ y**power / w.sum())
        return ps.Estimator(outcome=statistic, score_columns=[0, column])

    both = ps.simulate(good_overlap, {1: moment(1, 1), 2: moment(2, 0)}, 40, 3).estimates
    assert_allclose(both[2], ps.simulate(good_overlap, {2: moment(2, 0)}, 40, 3).estimates[2])


def test_a_callback_of_the_same_name_is_another_function():
    def quantile(q):
        return on_host(lambda y: np.quantile(np.asarray(y), q))

    least, most = (estimates(Partial(trial, 0.0), quantile(q), 4) for q in (0, 1))
    assert (least < 1).all()
    assert (most > 1).all()


def test_a_program_whose_array_was_overwritten_is_not_used_again():
    def mean_effect(effects):
        return estimates(lambda key, n: trial(jnp.asarray(effects).mean(), key, n)).mean()

    effects = np.ones(3000)
    first = mean_effect(effects)
    effects[:] = 5
    assert mean_effect(np.ones(3000)) == first


def test_a_callback_keeps_float64_on_any_thread():
    estimators = {
        "host": on_host(lambda y: np.asarray(y).mean()),
        "jax": lambda sample: sample.y.mean(),
        "ipw": ps.Estimator(),
    }
    found = ps.simulate(ps.designs.Pohlmeier(), estimators, 100_000, 4).estimates
    assert_allclose(found["host"], found["jax"], rtol=1e-12)


def test_a_function_compiles_again_only_if_its_trace_differs(compiled):
    for effect in (0.125, 0.125, 0.375):
        estimates(lambda key, n, effect=effect: trial(effect, key, n))
    # The design and the function have a program each.
    assert len(compiled) == 4
    for effect in (0.125, 0.375):
        estimates(Partial(trial, effect))
    assert len(compiled) == 6
