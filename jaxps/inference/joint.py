"""Inference on several estimates at once, from their covariance."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

_DIRECTIONS = 2**13
_POOLS = 2**8
_RESCALINGS = 8


class Equality(NamedTuple):
    """A Wald test that every arm has the same mean.

    Attributes:
        statistic: referred to χ² with `df` degrees of freedom or, rescaled as Hotelling's T², to F.
        df: one less than the arms.
        df_errors: those of the errors; infinite where the intervals are normal.
    """

    statistic: float
    df: int
    df_errors: float
    p_value: float


def correlation_of(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the standard errors. An estimate without variance has a row of zeros."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    units = np.where(errors > 0, errors, np.inf)
    return covariance / np.outer(units, units), errors


def wald(effects: np.ndarray, covariance: np.ndarray, df_errors: float) -> Equality:
    """Test that all the effects are zero. The result is NaN if their covariance is singular."""
    count, (correlation, errors) = len(effects), correlation_of(covariance)
    if not np.isfinite(covariance).all() or np.linalg.eigvalsh(correlation)[0] < 1e-10:
        return Equality(np.nan, count, df_errors, np.nan)
    statistic = float(effects / errors @ np.linalg.solve(correlation, effects / errors))
    if np.isinf(df_errors):
        return Equality(statistic, count, df_errors, float(scipy.special.chdtrc(count, statistic)))
    left = df_errors - count + 1
    p_value = scipy.special.fdtrc(count, left, statistic * left / (count * df_errors))
    return Equality(statistic, count, df_errors, float(p_value))


@functools.cache
def _directions(size: int) -> np.ndarray:
    """Unit vectors spread evenly over the sphere, and the same in every run."""
    # Richtmyer's sequence. SciPy's Sobol points would make a summary import all of scipy.stats.
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    strides = np.sqrt(list(itertools.islice(primes, size)))
    points = scipy.special.ndtri(np.outer(np.arange(1, _DIRECTIONS + 1), strides) % 1)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


class Family:
    """The largest |z| of jointly normal estimates, as in Dunnett (1955).

    A normal vector is a direction times a χ length. The length is integrated exactly and the
    direction over fixed points, which leaves the tail smooth. Far out in a large family few of
    them count, so a p-value below 1e-4 may be too small, though never below the single one.
    """

    def __init__(self, covariance: np.ndarray) -> None:
        self._size = len(covariance)
        values, vectors = np.linalg.eigh(np.nan_to_num(correlation_of(covariance)[0]))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        reach = np.abs(_directions(self._size) @ root).max(1)
        # Directions that reach about as far are pooled, which spares most of the χ² tails.
        self._reach = np.sort(reach).reshape(_POOLS, -1).mean(1).clip(1e-12)

    def p_value(self, single: float) -> float:
        """The chance that some estimate in the family has a p-value as small as `single`."""
        tails = scipy.special.chdtrc(
            self._size, (scipy.special.ndtri(single / 2) / self._reach) ** 2
        )
        # The truth lies between the p-value itself and Bonferroni's bound.
        return float(np.clip(tails.mean(), single, self._size * single))

    def level(self, joint: float) -> float:
        """The level of single intervals that all cover together with the chance `joint`."""
        single = 1 - joint
        # The family's p-value is nearly proportional to the single one, so this settles quickly.
        for _ in range(_RESCALINGS):
            single *= (1 - joint) / self.p_value(single)
        return 1 - single


class Independent(Family):
    """A family of any size, taken as independent, which errs on the safe side (Šidák, 1967)."""

    def __init__(self, size: int) -> None:
        self._size = size

    def p_value(self, single: float) -> float:
        return float(-np.expm1(self._size * scipy.special.log1p(-single)))
