"""The quantities that a result reports, as functions of the two potential-outcome means."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Values = np.ndarray | np.float64


class Quantity(NamedTuple):
    """A function of (mean1, mean0) and its gradient. For a ratio, both are of its logarithm."""

    value: Callable[[Values, Values], Values]
    gradient: Callable[[float, float], tuple[float, float]]
    ratio: bool = False


def _log(values: Values, upper: float = np.inf) -> Values:
    return np.log(np.where((values > 0) & (values < upper), values, np.nan))


def _log_odds(risk: Values) -> Values:
    return _log(risk, 1) - _log(1 - risk)


QUANTITIES = {
    "effect": Quantity(lambda m1, m0: m1 - m0, lambda m1, m0: (1, -1)),
    "mean1": Quantity(lambda m1, m0: m1, lambda m1, m0: (1, 0)),
    "mean0": Quantity(lambda m1, m0: m0, lambda m1, m0: (0, 1)),
    "risk_ratio": Quantity(
        lambda m1, m0: _log(m1) - _log(m0), lambda m1, m0: (1 / m1, -1 / m0), True
    ),
    "odds_ratio": Quantity(
        lambda m1, m0: _log_odds(m1) - _log_odds(m0),
        lambda m1, m0: (1 / (m1 * (1 - m1)), -1 / (m0 * (1 - m0))),
        True,
    ),
}


def variance(gradient: tuple[float, float], variances: np.ndarray) -> float:
    """The delta method, from the variances of the effect and of the two means."""
    (a, b), (effect, treated, control) = gradient, variances.astype(float)
    return max(a * (a + b) * treated + b * (a + b) * control - a * b * effect, 0.0)
