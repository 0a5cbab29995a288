import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from tests.samples import MODEL, frame


@pytest.mark.parametrize(
    "options",
    [{}, {"fit": "entropy", "estimand": "att"}, {"method": "nearest", "estimand": "att"}],
    ids=["ipw", "entropy", "nearest"],
)
def test_the_weights_give_the_effect_when_the_outcome_arrives(options):
    rows = frame()
    design = ps.weigh(rows.drop(columns="y"), MODEL, **options)
    result = ps.estimate(rows, MODEL, "y", inference=None, **options)
    treated, control = (np.average(rows.y, weights=design.weights * (rows.d == a)) for a in (1, 0))
    assert_allclose(treated - control, result.effect, rtol=1e-10)
    assert_allclose(design.scores, result.scores)
    pd.testing.assert_frame_equal(design.balance(), result.balance())
    assert not hasattr(design, "effect")


@pytest.mark.parametrize("method", ["wls", "ra", "ipwra", "aipw", "ridge", "radius", "average"])
def test_methods_that_look_at_the_outcome_are_refused(method):
    with pytest.raises(ps.InputError, match=f"method='{method}' needs an outcome"):
        ps.weigh(frame(), MODEL, method=method)


def test_bias_adjustment_is_refused_with_its_own_remedy():
    with pytest.raises(ps.InputError, match="'nearest' with bias_adjust=False"):
        ps.weigh(frame(), MODEL, method=ps.Nearest(distance="mahalanobis", bias_adjust=True))
