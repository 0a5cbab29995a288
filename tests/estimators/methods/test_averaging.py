import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxps as ps
from jaxps.estimators.estimates import effect_of
from jaxps.estimators.estimator import pipeline_of
from jaxps.estimators.methods.averaging import limit_experiment
from jaxps.estimators.pipeline import evaluate
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import as_arrays
from jaxps.kernels.averaging import RULES
from tests import brute

pytestmark = pytest.mark.usefixtures("x64")
WEIGH = {name: jax.jit(rule) for name, rule in RULES.items()}
AVERAGE = ps.Estimator(ps.Average(optional=(2, 3)))


@jax.jit
def details(sample):
    pipeline = pipeline_of(AVERAGE)
    found = evaluate(pipeline, prepare([pipeline], as_arrays(sample)))
    return effect_of(found.estimates).value, found.details


@pytest.fixture(scope="module")
def sample():
    return jax.device_get(
        jax.jit(lambda key: ps.designs.KitagawaMuris()(key, 300))(jax.random.key(3))
    )


@pytest.fixture(scope="module")
def paper(sample):
    """B, Ω and Δ from the moment conditions of section 3.1, with dense matrices."""
    x, d, y = sample[:3]
    gamma = brute.binary_fit(x, d).params
    p = 1 / (1 + np.exp(-x @ gamma))
    w = np.where(d == 1, 1, p / (1 - p))
    regressors = np.column_stack([np.ones(300), d])
    residual = y - regressors @ brute.least_squares(regressors, y, w)
    moments = np.column_stack([x * (d - p)[:, None], regressors * (w * residual)[:, None]])
    jacobian = np.zeros((6, 6))
    jacobian[:4, :4] = -(x.T * p * (1 - p)) @ x
    jacobian[4:, :4] = (regressors.T * (1 - d) * w * residual) @ x
    jacobian[4:, 4:] = -(regressors.T * w) @ regressors
    rows, b = np.zeros((4, 6)), np.zeros((4, 2))
    for i, terms in enumerate([[], [2], [3], [2, 3]]):
        kept = [0, 1, *terms, 4, 5]
        rows[i, kept] = -np.linalg.inv(jacobian[np.ix_(kept, kept)])[-1]
        b[i] = [0 if j in terms else -rows[i] @ jacobian[:, j] for j in (2, 3)]
    joint = np.vstack([-np.linalg.inv(jacobian)[2:4], rows]) @ moments.T
    return details(sample)[1], b, joint @ joint.T, gamma[2:]


def posterior_risk(b, omega, delta, prior):
    """Equations 17 and 18."""
    slope = omega[2:, :2] @ np.linalg.inv(omega[:2, :2])
    keep = 1 / (1 + 1 / prior)
    mean = (b - slope) @ (keep * delta) + slope @ delta
    spread = (b - slope) @ (keep * omega[:2, :2]) @ (b - slope).T
    return omega[2:, 2:] - slope @ omega[:2, 2:] + np.outer(mean, mean) + spread


def test_the_rows_of_b_minus_the_regression_are_equal(paper):
    found, b, omega, delta = paper
    rows = b - omega[2:, :2] @ np.linalg.inv(omega[:2, :2])
    assert_allclose(rows, np.tile(rows[0], (4, 1)), atol=1e-12)
    assert_allclose(found.candidates.bias, b @ delta, atol=1e-9)


@pytest.mark.parametrize("prior", [np.inf, 0.7])
def test_bayes_and_selection_equal_the_dense_formulas(paper, prior):
    found, b, omega, delta = paper
    experiment, risk = limit_experiment(found.own), posterior_risk(b, omega, delta, prior)
    solved = np.linalg.solve(risk + 0.02 * 4 * omega[-1, -1] * np.eye(4), np.ones(4))
    assert_allclose(WEIGH["bayes"](experiment, prior, 0.02), solved / solved.sum(), rtol=1e-7)
    assert WEIGH["select"](experiment, prior, 0.0).argmax() == np.diag(risk).argmin()


def test_hjort_claeskens_is_the_minimum_on_the_simplex(paper):
    found, b, omega, delta = paper
    for scale in (0.0, 0.2, 1.0, 5.0):
        risk = omega[2:, 2:] + b @ (scale**2 * np.outer(delta, delta) - omega[:2, :2]) @ b.T
        best = optimize.minimize(
            lambda c, risk=risk: 1e3 * c @ risk @ c,
            np.full(4, 0.25),
            bounds=[(0, 1)] * 4,
            constraints={"type": "eq", "fun": lambda c: c.sum() - 1},
            tol=1e-12,
        )
        experiment = limit_experiment(found.own)
        c = WEIGH["hjort_claeskens"](experiment._replace(delta=scale * experiment.delta), 0, 0)
        c = np.asarray(c)
        assert c.min() >= 0
        assert_allclose([c.sum(), 1e3 * c @ risk @ c], [1, best.fun], rtol=1e-6)


def test_units_do_not_matter(sample):
    moved = sample._replace(x=(sample.x + np.array([0, 5, 0, 90])) * np.array([1, 1, 1e6, 1e-4]))
    assert_allclose(
        details(moved._replace(y=1e4 * sample.y + 7))[0], 1e4 * details(sample)[0], rtol=1e-8
    )


def test_too_many_candidates_are_refused_at_once():
    ps.Average(optional=range(1, 13))
    with pytest.raises(ps.InputError, match="4096 candidates"):
        ps.Average(optional=range(1, 60))


@pytest.mark.coverage
def test_the_estimated_covariance_and_bias_match_the_simulated():
    n, drift = 4000, np.array([0.12, -0.08])

    def design(key, n):
        one, two, three = jax.random.split(key, 3)
        x = jnp.column_stack([jnp.ones(n), jax.random.normal(one, (n, 3))])
        d = jax.random.bernoulli(two, jax.nn.sigmoid(0.5 * x[:, 1] + x[:, 2:] @ drift))
        return ps.Sample(x, d, x[:, 1:].sum(1) + d * x[:, 1] + jax.random.normal(three, (n,)))

    def record(sample):
        _, found = details(sample)
        e, table = limit_experiment(found.own), found.candidates
        cross = e.covariance + e.loadings
        among = e.variance - e.covariance @ e.covariance + cross @ cross.T
        joint = jnp.block([[jnp.eye(2), cross.T], [cross, among]])
        return jnp.vstack(
            [jnp.append(e.delta, table.effect), jnp.append(e.delta, table.bias), joint]
        )

    rows = ps.simulate(design, {"all": record}, n, 4000).estimates["all"]
    simulated, estimated = np.cov(rows[:, 0].T), rows[:, 2:].mean(0)
    units = np.sqrt(np.outer(np.diag(estimated), np.diag(estimated)))
    assert_allclose(simulated / units, estimated / units, atol=0.08)
    effects = rows[:, 0, 2:].mean(0)
    assert np.abs(effects - effects[-1]).max() > 0.1
    assert_allclose(rows[:, 1, 2:].mean(0), effects - effects[-1], atol=0.005)


@pytest.mark.coverage
def test_the_two_step_interval_covers():
    for gamma in (0.0, 0.5, 1.5):
        design = ps.designs.KitagawaMuris(gamma=gamma, sigma=1.0)
        table = ps.simulate(
            design, {"average": AVERAGE}, 1000, 400, inference="analytic", level=0.9
        ).table()
        assert table.coverage[0] >= 0.9


@pytest.mark.coverage
@pytest.mark.parametrize(
    ("k", "n", "gamma", "sigma", "most"),
    [(3, 100, 1, 2, 0.95), (6, 100, 1, 2, 0.95), (3, 5000, 1, 1, 1.1), (3, 5000, 2, 0.5, 1.1)],
)
def test_the_default_gains_in_small_samples_and_loses_little_in_large(k, n, gamma, sigma, most):
    estimators = {
        "full": ps.Estimator("ipw", "att"),
        "average": ps.Estimator(ps.Average(range(2, k + 1))),
    }
    table = ps.simulate(ps.designs.KitagawaMuris(k, gamma, sigma), estimators, n, 4000).table()
    assert table.relative_mse[1] <= most
