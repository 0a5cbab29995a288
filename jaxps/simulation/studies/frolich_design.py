"""The design of Frölich (2004)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxps.estimators.options import Options
from jaxps.estimators.sample import Sample
from jaxps.kernels.arrays import as_array, namespace
from jaxps.simulation.design import Design, normals


def curves(x: Array) -> Array:
    """The six regression curves of Table A1, stacked."""
    xp = namespace(x)
    concave = 0.2 + xp.sqrt(1 - x) - 0.6 * (0.9 - x) ** 2
    return xp.stack(
        [
            0.15 + 0.7 * x,
            0.1 + x / 2 + xp.exp(-200 * (x - 0.7) ** 2) / 2,
            0.8 - 2 * (x - 0.9) ** 2 - 5 * (x - 0.7) ** 3 - 10 * (x - 0.6) ** 10,
            concave,
            concave - 0.1 * x * xp.cos(30 * x),
            0.4 + 0.25 * xp.sin(8 * x - 5) + 0.4 * xp.exp(-16 * (4 * x - 2.5) ** 2),
        ]
    )


@dataclass(frozen=True)
class Frolich(Design):
    """Draw samples from the design of Frölich (2004), which compares matching estimators.

    A covariate X lies between 0 and 1, and the propensity score alpha + beta·X is known: the sample
    has it as `score`. `x` and `z` are both (1, X). Controls have the outcome m(X) plus uniform
    noise. Treated outcomes are zero, so the ATT is minus the counterfactual mean that the paper
    estimates.

    Attributes:
        alpha: The score at X = 0, from 0 to 1; by default 0.
        beta: The score's slope, such that alpha + beta is from 0 to 1; by default 1.
        curve: Which of the paper's curves m is, from 1 to 6. The default, 1, is linear.

    Examples:
        >>> round(ps.designs.Frolich(alpha=0.15, beta=0.7).true_effect("att"), 2)
        -0.57
    """

    alpha: float = 0.0
    beta: float = 1.0
    curve: float = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("curve", "a whole number from 1 to 6", lambda c: c in range(1, 7))
        if isinstance(self.alpha, float):
            self._number("alpha", "from 0 to 1", lambda a: 0 <= a <= 1)
            wanted = "such that scores stay in [0, 1]"
            self._number("beta", wanted, lambda b: 0 <= self.alpha + b <= 1)

    def _curve(self, x: Array) -> Array:
        return curves(x)[namespace(x, self.curve).asarray(self.curve, np.int32) - 1]

    def _draw(self, key: Array, n: int) -> Sample:
        one, other = jax.random.split(key)
        covariate = jax.nn.sigmoid(math.sqrt(2) * normals(one, 1, n)[0])
        chance, noise = jax.random.uniform(other, (2, n))
        p = self.alpha + self.beta * covariate
        d = (chance < p).astype(p.dtype)
        y = (1 - d) * (self._curve(covariate) + 0.1 * math.sqrt(12) * (noise - 0.5))
        x = jnp.stack([jnp.ones_like(covariate), covariate], 1)
        return Sample(x, d, y, x, score=p)

    def _score_and_effect(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariate = as_array(expit(math.sqrt(2) * z))
        return np.asarray(self.alpha + self.beta * covariate), np.asarray(-self._curve(covariate))


@dataclass(frozen=True)
class AlteredFrolich(Frolich):
    """The design with -100 (x - 0.6)¹⁰ as the third curve's last term, where -10 is printed."""

    def _curve(self, x: Array) -> Array:
        xp = namespace(x, self.curve)
        return super()._curve(x) - xp.where(self.curve == 3, 90 * (x - 0.6) ** 10, 0)


@dataclass(frozen=True)
class SixCurves(Options):
    """All curves on one draw of the covariate, the treatment and the noise; y is (6, n)."""

    alpha: float
    beta: float

    def designs(self) -> list[Frolich]:
        return [Frolich(self.alpha, self.beta, curve) for curve in range(1, 7)]

    def __call__(self, key: Array, n: int) -> Sample:
        designs = self.designs()
        stacked = jax.tree.map(lambda *numbers: jnp.array(numbers), *designs)
        return designs[0](key, n)._replace(y=jax.vmap(lambda one: one(key, n).y)(stacked))


@dataclass(frozen=True)
class AlteredCurves(SixCurves):
    """Some curves of `AlteredFrolich`, on the draw that `SixCurves` makes."""

    curves: tuple[int, ...] = (1, 2, 3, 4, 5, 6)

    _static = ("curves",)

    def designs(self) -> list[Frolich]:
        return [AlteredFrolich(self.alpha, self.beta, curve) for curve in self.curves]


def control_density(x: Array, score: Array) -> Array:
    """The density of the covariate among controls, up to a constant."""
    return (1 - score) * jnp.exp(-(jax.scipy.special.logit(x) ** 2) / 4) / (x * (1 - x))
