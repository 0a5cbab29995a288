"""The design of Kitagawa and Muris (2015), section 4."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.errors import check_count
from jaxps.estimators.sample import Sample
from jaxps.simulation.design import Design, normals


@dataclass(frozen=True)
class KitagawaMuris(Design):
    """k normal covariates with correlation 0.5, and the score logistic(gamma · their mean).

    Treated outcomes are noise. Control outcomes are noise minus a weighted mean of the covariates,
    in which the first has the share `beta1`. `x` and `z` are both (1, X).

    Args:
        sigma: the standard deviation of the noise.
    """

    k: int = 3
    gamma: float = 1.0
    sigma: float = 2.0
    beta1: float = 0.5

    _static = ("k",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("k", check_count("k", self.k, 2))

    def _draw(self, key: Array, n: int) -> Sample:
        one, other = jax.random.split(key)
        noise = normals(one, self.k + 2, n)
        covariates = (noise[2:] + noise[0]) * math.sqrt(0.5)
        p = jax.nn.sigmoid(self.gamma * covariates.mean(0))
        d = (jax.random.uniform(other, (n,)) < p).astype(p.dtype)
        level = self.beta1 * covariates[0] + (1 - self.beta1) * covariates[1:].mean(0)
        x = jnp.vstack([jnp.ones_like(p), covariates]).T
        return Sample(x, d, self.sigma * noise[1] - (1 - d) * level, x)

    def _score_and_effect(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Given their mean, each covariate is expected to equal it.
        mean = z * math.sqrt((1 + 1 / self.k) / 2)
        return np.asarray(jax.nn.sigmoid(self.gamma * mean)), mean
