"""How closely a draw's score must be fitted, for its effect to be within 1e-4 standard errors."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxps.estimators.estimator import Estimator
from jaxps.estimators.sample import Data
from jaxps.kernels.linalg import dot, safe_divide

# In the score's standard errors. On hard samples, up to a fifth of such a step is left after it.
_LAST_STEP = 2e-4


class Sensitivity(NamedTuple):
    """How the effects respond to an error in the score. Both flags are traced.

    Attributes:
        exact: no error is allowed.
        to_level: the outcome's level multiplies the error, as its spread always does.
    """

    exact: ArrayLike
    to_level: ArrayLike

    @classmethod
    def of(cls, estimators: Sequence[Estimator], exact: bool = False) -> "Sensitivity":
        return cls(
            np.bool(exact or any(map(_jumps, estimators))),
            np.bool(not all(e.method.shift_invariant for e in estimators)),
        )


EXACT = Sensitivity(np.True_, np.False_)


def _jumps(estimator: Estimator) -> bool:
    """Whether the least change of a score can move a row across a bound, or to another match."""
    tuned = estimator.shrink is not None and estimator.shrink.refits
    return tuned or estimator.trim is not None or not estimator.method.smooth


def last_step(data: Data, sensitivity: Sensitivity) -> Array:
    """The step, in the score's standard errors, at which a draw's fit may stop; zero for never.

    An error in the score unbalances the covariates, and so moves the effect in proportion to the
    outcome's whole spread. Weights that balance well have a standard error in proportion to the
    residual spread only.
    """
    assert data.x is not None
    shares, both = data.weights / data.weights.sum(), jnp.stack([data.d, data.y])

    def variance_within_arms(both: Array) -> Array:
        (dd, dy), (_, yy) = dot(both * shares, both.T)
        return yy - safe_divide(dy * dy, dd)

    means = dot(both, shares)
    whole = variance_within_arms(both - means[:, None])
    whole = jnp.where(sensitivity.to_level, dot(data.y * data.y, shares), whole)
    # The columns are orthonormal under these weights, so a regression is one product.
    residual = variance_within_arms(
        both - dot(dot(both * shares, data.x.columns.T), data.x.columns)
    )
    ratio = jnp.clip(safe_divide(residual, whole), 0, 1)
    return jnp.where(sensitivity.exact, 0, _LAST_STEP * jnp.sqrt(ratio))
