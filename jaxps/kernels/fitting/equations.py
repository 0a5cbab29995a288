"""The equations that a score can solve. Each sums slope(η, d) · x over the rows to zero.

Those that balance the covariates are the gradients of concave objectives, as a likelihood's are,
so they share its solver and its implicit derivative. Where balance is impossible the objective has
no maximum, and the solver does not converge.
"""

import jax.numpy as jnp
from jax import Array

from jaxps.kernels.fitting.links import LINKS, Link, Score, bounded_exp

_LOGIT = LINKS["logit"]


def _controls_to_treated(index: Array, d: Array) -> tuple[Array, Array]:
    weight = (1 - d) * bounded_exp(index)
    return d - weight, weight


def _treated_to_controls(index: Array, d: Array) -> tuple[Array, Array]:
    weight = d * bounded_exp(-index)
    return weight - (1 - d), weight


def _arm_to_arm(index: Array, d: Array) -> tuple[Array, Array]:
    """d/p − (1 − d)/q."""
    sign = 2 * d - 1
    odds_against = bounded_exp(-sign * index)
    return sign * (1 + odds_against), odds_against


def _treated_to_all(index: Array, d: Array) -> tuple[Array, Array]:
    weight = d * bounded_exp(-index)
    return weight - 1, weight


def _controls_to_all(index: Array, d: Array) -> tuple[Array, Array]:
    weight = (1 - d) * bounded_exp(index)
    return 1 - weight, weight


def _log_linear_treated(index: Array) -> Score:
    p = bounded_exp(index)
    return Score(p, 1 - p)


def _log_linear_control(index: Array) -> Score:
    q = bounded_exp(-index)
    return Score(1 - q, q)


EQUATIONS = {
    **LINKS,
    # The penalty is added by `firth.maximize_penalized`; the rows' own part is the logit's.
    "firth": _LOGIT,
    "controls_to_treated": Link(_LOGIT.score, _controls_to_treated, _LOGIT.quantile),
    "treated_to_controls": Link(_LOGIT.score, _treated_to_controls, _LOGIT.quantile),
    "arm_to_arm": Link(_LOGIT.score, _arm_to_arm, _LOGIT.quantile),
    "treated_to_all": Link(_log_linear_treated, _treated_to_all, jnp.log),
    "controls_to_all": Link(_log_linear_control, _controls_to_all, lambda p: -jnp.log1p(-p)),
}
