"""What goes into an estimator and what comes out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxps.errors import InputError
from jaxps.kernels.fitting.design import Design
from jaxps.kernels.fitting.start import Start
from jaxps.kernels.inputs import check_shape, row_vectors
from jaxps.kernels.linalg import float_type


class Sample(NamedTuple):
    """A sample as arrays.

    Attributes:
        x: (n, k) covariates of the score, with the intercept. Not needed if `score` is given.
        d: (n,) treatment, 0 or 1.
        y: (n,) outcome.
        z: (n, m) covariates of the outcome model, with the intercept; None for the intercept alone.
        weights: (n,) non-negative row weights.
        score: (n,) a known propensity score, used instead of a fit.
    """

    x: Any = None
    d: Any = None
    y: Any = None
    z: Any = None
    weights: Any = None
    score: Any = None


class Effect(NamedTuple):
    """An effect, the two potential-outcome means that it is the difference of, and a `Status`.

    The three numbers are NaN unless the status is `CONVERGED`.
    """

    value: Array
    mean1: Array
    mean0: Array
    status: Array


class Data(NamedTuple):
    """A sample made ready to be evaluated many times, under different counts of its rows.

    Attributes:
        subset: (n,) 1 for the rows to compare, after the score is fitted on all; None for all.
        cluster: (n,) numbers below n that name each row's cluster; None for independent rows.
        starts: for each equation of the score, the whole sample's fit.
        status: whether the values are valid.
        exact: (n,) numbers below n for the groups that matches must stay within; None for one.
    """

    x: Design | None
    z: Design | None
    d: Array
    y: Array
    weights: Array
    score: Array | None
    status: Array
    subset: Array | None = None
    cluster: Array | None = None
    starts: dict[str, Start] | None = None
    exact: Array | None = None

    @property
    def cells(self) -> int:
        """The numbers in the wider design, from which the cost of a fit is judged."""
        return len(self.d) * max(design.width if design else 1 for design in (self.x, self.z))


def as_arrays(sample: Sample) -> Sample:
    """The sample in one floating-point type, with weights, and with its shapes checked."""
    if not isinstance(sample, Sample):
        raise InputError(f"Expected a jaxps.Sample, not {type(sample).__name__}.")
    if sample.d is None or sample.y is None:
        raise InputError("A Sample needs a treatment d and an outcome y.")
    given = [None if field is None else jnp.asarray(field) for field in sample]
    dtype = float_type(*given)
    sample = Sample(*(None if field is None else field.astype(dtype) for field in given))
    *_, weights = row_vectors(d=sample.d, y=sample.y, score=sample.score, weights=sample.weights)
    for name, matrix in (("x", sample.x), ("z", sample.z)):
        if matrix is not None:
            expected = f"({len(weights)}, k), with the intercept as a column"
            check_shape(name, matrix, (len(weights), None), expected)
    return sample._replace(weights=weights)
