import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxps as ps

pytestmark = pytest.mark.usefixtures("x64")


def test_draws_follow_the_stated_models():
    design = ps.designs.KangSchafer(wrong_score=True)
    x, d, y, z = map(np.asarray, jax.jit(design, static_argnums=1)(jax.random.key(0), 100_000)[:4])
    assert_allclose([d.mean(), y.mean() / 210, y[d == 1].mean() / 200], [0.5, 1, 1], rtol=0.01)
    assert_allclose(sm.OLS(y, z).fit().params, [210, 27.4, 13.7, 13.7, 13.7], atol=0.02)
    assert_allclose(sm.Logit(d, z).fit(disp=0).params, [0, -1, 0.5, -0.25, -0.1], atol=0.03)
    # E exp(Z/2), and E (Z + Z' + 20)².
    assert_allclose(x.mean(0)[[1, 2, 4]], [np.exp(1 / 8), 10, 402], rtol=0.01)
    assert ps.designs.KangSchafer(effect=3).true_effect("att") == pytest.approx(3)
