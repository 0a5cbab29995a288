"""The design of Pohlmeier, Seiberlich and Uysal (2013), equations 17 to 20."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.errors import check_choice
from jaxps.estimators.sample import Sample
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import stored
from jaxps.simulation.design import Design, normals

CURVES = {
    "linear": lambda p, q: 0.15 + 0.7 * p,
    "nonlinear": lambda p, q: 0.2 + jnp.sqrt(q) - 0.6 * (0.9 - p) ** 2,
}


@dataclass(frozen=True)
class Pohlmeier(Design):
    """One normal covariate X and a probit score p = Φ(eta + kappa·X), with weak overlap.

    The outcome is D + (1 + gamma·D)·m(p) plus noise. `x` and `z` are both (1, X).

    Args:
        curve: m, "linear" or "nonlinear".
        gamma: how much the effect varies.
        psi: how much the noise varies; 0 is homoscedastic.
    """

    eta: float = 0.0
    kappa: float = 0.95
    curve: str = "linear"
    gamma: float = 0.0
    psi: float = 0.0

    _static = ("curve",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("curve", self.curve, CURVES)

    def _draw(self, key: Array, n: int) -> Sample:
        one, other = jax.random.split(key)
        covariate, noise = normals(one, 2, n)
        q, p = LINKS["probit"].scores(self.eta + self.kappa * covariate)
        d = stored((jax.random.uniform(other, (n,)) < p).astype(p.dtype))
        spread = self.psi * (p + d) + 1 - self.psi
        y = d + (1 + self.gamma * d) * CURVES[self.curve](p, q) + spread * noise
        x = jnp.stack([jnp.ones_like(covariate), covariate], 1)
        return Sample(x, d, y, x)

    def _score_and_effect(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, p = LINKS["probit"].scores(jnp.asarray(self.eta + self.kappa * z))
        return np.asarray(p), np.asarray(1 + self.gamma * CURVES[self.curve](p, q))
