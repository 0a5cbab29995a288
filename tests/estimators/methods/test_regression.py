import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxps as ps
from tests.samples import MODEL, frame


def test_a_logit_outcome_model_implies_each_outcomes_part_in_its_arms_mean():
    data = frame().assign(y=lambda f: 1.0 * (f.y > 1.5))
    options = {"method": "ra", "outcome_link": "logit", "inference": None}
    weights = ps.estimate(data, MODEL, "y ~ a + b", **options).weights
    x = sm.add_constant(data[["a", "b"]].to_numpy())
    for arm in (data.d == 0, data.d == 1):
        fit = sm.Logit(data.y[arm].to_numpy(), x[arm]).fit(disp=0)
        p = fit.predict(x)
        expected = x[arm] @ fit.cov_params() @ (p * (1 - p) @ x)
        assert_allclose(np.asarray(weights)[arm], expected, rtol=1e-6)
