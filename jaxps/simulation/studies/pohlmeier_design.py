"""The design of Pohlmeier, Seiberlich and Uysal (2013), equations 17 to 20."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.errors import check_choice
from jaxps.estimators.sample import Sample
from jaxps.kernels.arrays import as_array, namespace
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import stored
from jaxps.simulation.design import Design, normals

CURVES = {
    "linear": lambda p, q: 0.15 + 0.7 * p,
    "nonlinear": lambda p, q: 0.2 + namespace(q).sqrt(q) - 0.6 * (0.9 - p) ** 2,
}


@dataclass(frozen=True)
class Pohlmeier(Design):
    """Draw samples from the design of Pohlmeier, Seiberlich and Uysal (2013), with weak overlap.

    It has one standard normal covariate X and the probit propensity score p = Φ(eta + kappa·X). The
    outcome is D + (1 + gamma·D)·m(p) plus normal noise. `x` and `z` are both (1, X).

    Attributes:
        eta: The probit's intercept, which sets the treated share. The default, 0, gives a half.
        kappa: The probit's slope, by default 0.95. A larger one weakens the overlap.
        curve: The function m, `"linear"` (the default) or `"nonlinear"`.
        gamma: How much the effect varies. The default, 0, gives a constant effect of 1.
        psi: How much the noise varies: its standard deviation is 1 − psi + psi·(p + D). The
            default, 0, is homoscedastic.

    Examples:
        >>> round(ps.designs.Pohlmeier(gamma=1).true_effect("att"), 2)
        1.61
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
        q, p = LINKS["probit"].scores(as_array(self.eta + self.kappa * z))
        return np.asarray(p), np.asarray(1 + self.gamma * CURVES[self.curve](p, q))
