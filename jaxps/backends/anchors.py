"""What a fit to the whole sample leaves behind, for derivatives and refits to start from.

The sample is fitted in NumPy. Programs then need no Hessian and no safeguarded loop: a derivative
is one Newton step from the solution, and a refit runs in the coordinates that its Hessian whitens.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxps.backends.padding import pad_front
from jaxps.kernels.arrays import namespace
from jaxps.kernels.linalg import dot

# A fit without residuals takes this share of the response's size as their spread.
_LEAST_SPREAD = 1e-6


class Anchor(NamedTuple):
    """A solved equation, or one for each arm.

    Attributes:
        root: (fits, p, p) with root' root the inverse Hessian.
        unit: (fits, 1) about a standard error, in the coordinates that `root` whitens.
    """

    coef: Array
    root: Array
    unit: Array

    def whiten(self, gradient: Array) -> Array:
        """Return Newton's step for a gradient, flat and in standard errors."""
        return (_times(gradient.reshape(len(self.root), -1), self.root.mT) / self.unit).ravel()

    def move(self, position: Array) -> Array:
        """Return the change in the coefficients for such a step."""
        scaled = position.reshape(len(self.root), -1) * self.unit
        return _times(scaled, self.root).reshape(self.coef.shape)

    def padded(self, width: int) -> "Anchor":
        """Return the anchor for the same design with columns of zeros in front."""
        fits, k = len(self.root), self.coef.shape[-1]
        if width == k:
            return self
        classes = self.root.shape[-1] // k
        root = pad_front(
            pad_front(self.root.reshape(fits, classes, k, classes, k), width, 2), width
        )
        return Anchor(
            pad_front(self.coef, width), root.reshape(fits, classes * width, -1), self.unit
        )


def unit_of(slope: Array, curvature: Array, response: Array, weights: Array, fits: int) -> Array:
    """Return an anchor's `unit`, from the rows' derivatives at its solution."""
    curvature = curvature.trace() if curvature.ndim == 3 else curvature
    squares, total = (
        a.reshape(fits, -1).sum(1) for a in ((weights * slope) ** 2, weights * curvature)
    )
    xp, size = namespace(slope), abs(response).max()
    least = _LEAST_SPREAD * xp.where(size > 0, size, 1)
    return xp.maximum(xp.sqrt(squares / total.clip(1e-300)), least)[:, None]


def _times(vectors: Array, matrices: Array) -> Array:
    """Multiply each vector by its matrix. XLA is slow with a batch of one."""
    return dot(vectors, matrices[0]) if len(matrices) == 1 else jax.vmap(dot)(vectors, matrices)
