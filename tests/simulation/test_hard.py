"""The quick fits of a simulation and the draws in blocks, beside the safeguarded ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxps as ps
from jaxps.inference.draws import bootstrap, resampling
from jaxps.simulation import planning

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore:Every repl")]
SLOW = pytest.mark.slow


def cohort(key, n, signal=0.5, rare=0.4, shift=0.0, copy=0.0, outlier=0.0, level=0.0, arms=2):
    keys = jax.random.split(key, 4)
    z = jax.random.normal(keys[0], (n, 3))
    category = 1.0 * (jax.random.uniform(keys[1], (n,)) < rare)
    d = jax.random.categorical(keys[2], jnp.outer(signal * z[:, 0], jnp.arange(arms)))
    last = copy * z[:, 1] + (1 - copy) * z[:, 2].at[0].add(outlier)
    x = jnp.c_[jnp.ones(n), z[:, 0], z[:, 1] + shift, category, last]
    return ps.Sample(x, d, level + d + z[:, 0] + jax.random.normal(keys[3], (n,)), x)


PLAIN = {"signal": 0.5, "rare": 0.4, "shift": 0.0, "copy": 0.0, "outlier": 0.0, "level": 0.0}
HARD = [
    PLAIN | change
    for change in (
        {},
        {"signal": 9.0},
        {"rare": 0.03},
        {"shift": 1e6},
        {"copy": 1.0},
        {"copy": 1 - 1e-6},
        {"outlier": 1e5},
        {"level": 1e6},
        {"outlier": np.inf},
    )
]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "aipw"},
        {"link": "probit", "score_columns": [0, 1, 3]},
        pytest.param({"link": "probit"}, marks=SLOW),
        pytest.param({"fit": "entropy"}, marks=SLOW),
        pytest.param({"fit": "cbps", "score_columns": [0, 1, 3]}, marks=SLOW),
        pytest.param({"arms": 3}, marks=SLOW),
    ],
    ids=str,
)
def test_a_hard_replication_has_the_estimate_and_the_status_of_the_safeguarded_fit(options):
    estimator, arms = ps.Estimator(**options), options.get("arms", 2)
    grid = [row | {"arms": arms} for row in HARD]
    study = ps.simulate(cohort, {"e": estimator}, 48, 60, grid=grid)
    keys = jax.vmap(lambda rep: jax.random.fold_in(jax.random.key(0), rep))(jnp.arange(60))
    safeguarded = jax.jit(
        jax.vmap(lambda key, row: estimator(cohort(key, 48, **row, arms=arms)), (0, None))
    )
    for i, row in enumerate(HARD):
        expected = safeguarded(keys, row)
        assert_array_equal(study.status["e"][i], expected.status, err_msg=str(row))
        assert_allclose(study.estimates["e"][i], expected.value, 1e-6, 1e-6, err_msg=str(row))
    assert study.status["e"][1].any()


def test_a_hard_replication_changes_no_other_and_needs_its_program_only_when_met(
    compiled, monkeypatch
):
    monkeypatch.setenv("JAXPS_CACHE_DIR", "off")

    def run(rare):
        return ps.simulate(cohort, {"e": ps.Estimator()}, 120, 40, grid={"rare": rare}).estimates[
            "e"
        ]

    easy = run([0.4, 0.5])
    assert len(compiled) == 3
    assert_array_equal(run([0.4, 0.01])[0], easy[0])
    assert len(compiled) == 4


@SLOW
def test_nested_draws_in_blocks_keep_the_promise(monkeypatch):
    estimators = {name: ps.Estimator(estimand=name) for name in ("ate", "ato")}
    estimators["aipw"] = ps.Estimator("aipw")
    grid = [*HARD, PLAIN | {"rare": 0.003}]

    def run():
        inference = ps.Bootstrap(70, interval="percentile")
        return ps.simulate(cohort, estimators, 1700, 2, inference=inference, grid=grid)

    found = run()
    monkeypatch.setattr(planning, "suits_blocks", lambda *_: False)
    expected = run()
    for name, errors in expected.std_errors.items():
        gaps = abs(found.intervals[name] - expected.intervals[name]) / errors[..., None]
        assert 0 < np.nanmax(gaps) < 1e-4
        assert_array_equal(np.isnan(found.std_errors[name]), np.isnan(errors))


@SLOW
@pytest.mark.parametrize("scheme", ["ordinary", "bayesian"])
def test_jitted_draws_in_blocks_keep_the_promise_and_have_derivatives(monkeypatch, scheme):
    hard, mended = [], bootstrap.mended

    def counted(job, key, found, mask):
        jax.debug.callback(lambda count: hard.append(int(count)), mask.sum())
        return mended(job, key, found, mask)

    def draws(sample):
        return ps.resample(ps.Estimator(), sample, jax.random.key(2), 40, scheme=scheme).value

    cluster = None if scheme == "ordinary" else np.arange(1701) // 20
    samples = [cohort(jax.random.key(1), 1701, **row)._replace(cluster=cluster) for row in HARD]
    exact = jax.jit(lambda sample: draws(sample))
    expected = [exact(sample) for sample in samples]
    monkeypatch.setattr(resampling, "_WORTH_BOTH", 0)
    monkeypatch.setattr(bootstrap, "mended", counted)
    in_blocks = jax.jit(draws)
    for sample, values in zip(samples, expected, strict=True):
        assert_allclose(in_blocks(sample), values, 0, 1e-4 * np.nan_to_num(values.std()))
    jax.effects_barrier()
    assert (hard[0], hard[6], hard[7]) == (0, 40, 40)
    both = jax.tree.map(lambda *fields: jnp.stack(fields), samples[0], samples[6])
    assert_allclose(jax.jit(jax.vmap(draws))(both), [expected[0], expected[6]], 0, 1e-6)
    # Adding to the treated rows' outcomes adds as much to each draw.
    plain = samples[0]
    slope = jax.jit(jax.grad(lambda a: draws(plain._replace(y=plain.y + a * plain.d)).mean()))
    assert slope(0.0) == pytest.approx(1)
