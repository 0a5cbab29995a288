"""What the built-in designs share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxps.errors import check_choice
from jaxps.estimators.options import Options
from jaxps.estimators.sample import Sample
from jaxps.kernels.linalg import stored
from jaxps.kernels.sampling.philox import philox_key
from jaxps.kernels.weights import ESTIMANDS


@dataclass(frozen=True)
class Design(Options, ABC):
    """A design whose numbers are traced, and whose true effects come from quadrature."""

    def __post_init__(self) -> None:
        for name in self._fields():
            if name not in self._static:
                self._number(name, "a finite number", math.isfinite)

    def __call__(self, key: Array, n: int) -> Sample:
        """Draw a sample, as a pure function that is safe under `jit` and `vmap`.

        Args:
            key: A JAX random key.
            n: The number of rows, which must be static under `jit`.

        Returns:
            A `Sample` of `n` rows.

        Examples:
            >>> sample = jax.jit(ps.designs.Pohlmeier(), static_argnums=1)(jax.random.key(0), 200)
            >>> sample.x.shape, sample.y.shape
            ((200, 2), (200,))
        """
        return self._draw(philox_key(jax.random.key_data(key)[-2:]), n)

    @abstractmethod
    def _draw(self, key: Array, n: int) -> Sample: ...

    @abstractmethod
    def _score_and_effect(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and the mean effect, as functions of one standard normal variable.

        They are computed in NumPy: JAX would compile each step again in every simulation.
        """

    def true_effect(self, estimand: str = "ate") -> float:
        """Compute the population's treatment effect, by quadrature.

        Args:
            estimand: `"ate"`, `"att"`, `"atc"`, `"ato"` or `"atm"`.

        Returns:
            The true effect in that target population.

        Examples:
            >>> design = ps.designs.Pohlmeier(gamma=1)
            >>> round(design.true_effect("ate"), 2), round(design.true_effect("att"), 2)
            (1.5, 1.61)
        """
        check_choice("estimand", estimand, ESTIMANDS)
        z = np.linspace(-9, 9, 7201)
        with jax.enable_x64(True):
            p, effect = map(np.asarray, self._score_and_effect(z))
        tilt = ESTIMANDS[estimand].tilt((1 - p, p), 1)  # type: ignore[arg-type]
        return float(np.average(effect, weights=tilt * np.exp(-z * z / 2)))


def normals(key: Array, count: int, n: int) -> Array:
    """(count, n) independent standard normals."""
    return stored(jax.random.normal(key, (count, n)))
