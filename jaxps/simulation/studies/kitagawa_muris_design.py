"""The design of Kitagawa and Muris (2015), section 4."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxps.errors import check_count
from jaxps.estimators.sample import Sample
from jaxps.simulation.design import Design, normals


@dataclass(frozen=True)
class KitagawaMuris(Design):
    """Draw samples from the design of Kitagawa and Muris (2015), which tests model averaging.

    It has k standard normal covariates X with correlation 0.5, and the propensity score
    logistic(gamma · their mean). Treated outcomes are noise. Control outcomes are noise minus a
    weighted mean of the covariates. `x` and `z` are both (1, X).

    Attributes:
        k: The number of covariates, from 2; by default 3.
        gamma: The strength of selection into treatment, by default 1. At 0 there is no confounding.
        sigma: The standard deviation of the noise, by default 2.
        beta1: The first covariate's share of the weighted mean, by default 0.5. The others share
            the rest equally.

    Examples:
        >>> round(ps.designs.KitagawaMuris(k=6).true_effect("att"), 2)
        0.26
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
        return expit(self.gamma * mean), mean
