import json

import numpy as np
from hypothesis import given, strategies as st

from jaxps.engine.resuming.sketches import alike, sketch


@given(seed=st.integers(0, 10**6), size=st.integers(2, 5000), scale=st.sampled_from([1e-9, 1, 1e9]))
def test_a_sketch_notices_an_element_and_the_order_but_not_rounding(seed, size, scale):
    rng = np.random.default_rng(seed)
    values = scale * rng.normal(size=size)
    recorded = json.loads(json.dumps(sketch(values), allow_nan=False))
    assert alike(recorded, sketch(values * (1 + 1e-14 * rng.normal(size=size))))
    one, other = rng.choice(size, 2, replace=False)
    for change in ({one: values[one] + 1e-6 * scale}, {one: values[other], other: values[one]}):
        changed = values.copy()
        changed[list(change)] = list(change.values())
        assert not alike(recorded, sketch(changed))


def test_values_that_are_not_finite_are_told_apart():
    sketches = [sketch(np.array([1, value])) for value in (np.nan, np.inf, -np.inf, 0)]
    assert [[alike(a, b) for a in sketches] for b in sketches] == np.eye(4, dtype=bool).tolist()
