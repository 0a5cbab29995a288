"""A `Problem` as the padded arrays that compiled programs take."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxps.data.problem import Problem
from jaxps.data.whitening import Basis, whitened
from jaxps.engine.batching import Buckets
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.pipeline import needs_x
from jaxps.estimators.sample import Data

_bucket = Buckets()


def as_data(problem: Problem, estimators: Sequence[Estimator], dtype: str) -> Data:
    """What these estimators need, padded with weightless rows to a size that is reused."""
    size = _bucket(len(problem.rows))
    ties = any(e.needs_ties for e in estimators)
    x = z = None
    if problem.x and (ties or needs_x(estimators, problem.score is not None)):
        x = whitened(problem.x.matrix.values, problem.x.basis, size, dtype, ties)
    if any(e.method.uses_outcome_model for e in estimators):
        if problem.z is problem.x and x is not None:
            z = x
        elif problem.z is not None:
            z = whitened(problem.z.matrix.values, problem.z.basis, size, dtype, False)
        else:
            z = whitened(np.ones((len(problem.d), 1)), Basis([0], np.eye(1)), size, dtype, False)
    d, y, weights = (pad(a, size, dtype) for a in (problem.d, problem.y, problem.weights))
    score = None if problem.score is None else pad(problem.score, size, dtype, 0.5)
    cluster, exact = (
        None if codes is None else pad(codes, size, np.int32)
        for codes in (problem.cluster, problem.exact)
    )
    subset = pad(np.ones(size), size, dtype) if problem.groups else None
    return Data(x, z, d, y, weights, score, cast(Array, np.int32(0)), subset, cluster, exact=exact)


def pad(values: np.ndarray, size: int, dtype: DTypeLike, fill: float = 0) -> Array:
    """The array stays on the host; it is typed as what the program will see."""
    padded = np.full(size, fill, dtype)
    padded[: len(values)] = values
    return cast(Array, padded)
