"""What a fit to the whole sample leaves behind, for derivatives and refits to start from.

The sample is fitted in NumPy. Programs then need no Hessian and no safeguarded loop: a derivative
is one Newton step from the solution, and a refit runs in the coordinates that its Hessian whitens.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.estimators.nuisances.fits import Equation, Solved
from jaxps.estimators.rows import AllRows, DesignName, Regression, Terms
from jaxps.estimators.sample import Data
from jaxps.inference import padding
from jaxps.inference.padding import pad_front
from jaxps.kernels.fitting.design import Design, weighted_sum
from jaxps.kernels.fitting.least_squares import LeastSquares, zero_aliased
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.newton import derivatives
from jaxps.kernels.linalg import dot, inverse_root

# A fit without residuals takes this share of the outcome's size as their spread.
_LEAST_SPREAD = 1e-6


class Anchor(NamedTuple):
    """A solved equation, or one for each arm. The coefficients are padded like the design.

    Attributes:
        predictor, response: (..., n) the linear predictor at `coef`, and what it is fitted to.
        root: (equations, p, p) with root' root the inverse Hessian.
        unit: (equations, 1) about a standard error, in the coordinates that `root` whitens.
    """

    coef: Array
    predictor: Array
    response: Array
    root: Array
    unit: Array

    def whiten(self, gradient: Array) -> Array:
        """Return Newton's step for a gradient, flat and in standard errors."""
        return (_times(gradient.reshape(len(self.root), -1), self.root.mT) / self.unit).ravel()

    def move(self, position: Array) -> Array:
        """Return the change in the coefficients for such a step."""
        scaled = position.reshape(len(self.root), -1) * self.unit
        return _times(scaled, self.root).reshape(self.coef.shape)

    def derivative(self, link: str, design: Design, response: Array, weights: Array) -> Array:
        """Return a move of zero whose derivative is the fit's: H⁻¹ times that of the gradient."""
        slope = LINKS[link].derivatives(self.predictor, response)[0]
        return _as_zero(self.move(self.whiten(weighted_sum(design.columns, weights * slope))))


def _times(vectors: Array, matrices: Array) -> Array:
    """Multiply each vector by its matrix. XLA is slow with a batch of one."""
    return dot(vectors, matrices[0]) if len(matrices) == 1 else jax.vmap(dot)(vectors, matrices)


@jax.custom_jvp
def _as_zero(values: Array) -> Array:
    return jnp.zeros_like(values)


_as_zero.defjvp(lambda primals, tangents: (_as_zero(*primals), tangents[0]))


def _anchor(
    link: str,
    coef: Any,
    index: Any,
    response: Any,
    weights: Any,
    roots: Any,
    least: float,
    of_score: bool,
) -> Anchor:
    slope, curvature = LINKS[link].derivatives(index, response)
    curvature = np.trace(curvature) if curvature.ndim == 3 else curvature
    squares, total = (
        a.reshape(len(roots), -1).sum(1) for a in ((weights * slope) ** 2, weights * curvature)
    )
    unit = np.maximum(np.sqrt(squares / total.clip(1e-300)), least)[:, None]
    k, count, width = (
        coef.shape[-1],
        len(roots),
        padding.padded_width(coef.shape[-1], index.shape[-1], of_score),
    )
    by_class = roots.reshape(count, -1, k, roots.shape[-1] // k, k)
    root = pad_front(pad_front(by_class, width, 2), width).reshape(
        count, by_class.shape[1] * width, -1
    )
    return Anchor(pad_front(coef, width), index, response, root, unit)


def score_anchor(equation: Equation, data: Data, solved: Solved) -> Anchor:
    assert data.x is not None
    response, hessian = equation.linearize(data.x, data, solved.coef)
    roots = inverse_root(hessian)[None]
    return _anchor(equation.link, *solved[:2], response, data.weights, roots, _LEAST_SPREAD, True)


@dataclass
class Recording(AllRows):
    """All rows in NumPy, keeping each total and the outcome model."""

    totals: dict[str, list[Array]] = field(default_factory=dict)
    model: tuple[DesignName, str, Array, Regression, LeastSquares] | None = None

    def total(self, name: str, terms: Callable[[Any], Terms]) -> list[Array]:
        self.totals[name] = super().total(name, terms)
        return self.totals[name]

    def regress(
        self, name: DesignName, link: str, weighted: Callable[[Any], tuple[Data, Array]]
    ) -> Regression:
        data, weights = weighted(self.block)
        fit, linear = self._regress(name, link, data, weights)
        self.model = name, link, weights, fit, linear
        return fit

    def outcome_anchor(self) -> Anchor | None:
        if self.model is None:
            return None
        (name, link, weights, fit, linear), data = self.model, self.block.data
        design, roots = getattr(data, name), []
        for i in np.ndindex(weights.shape[:-1]):
            own = LeastSquares(*(part[i] for part in linear))
            hessian = own.gram
            if link != "identity":
                hessian = derivatives(LINKS[link], design, data.y, weights[i], fit.coef[i])[1]
            # An aliased coefficient stays zero, whichever way a refit moves.
            root = inverse_root(hessian)
            roots.append(zero_aliased(design, own, root) if name == "z" else root)
        least = _LEAST_SPREAD * (np.abs(data.y).max() or 1)
        return _anchor(
            link, fit.coef, fit.predictor(data), data.y, weights, np.stack(roots), least, False
        )


@dataclass
class Linearized(AllRows):
    """All rows in JAX, with the outcome model known but for its derivative."""

    outcome: Anchor | None

    def regress(
        self, name: DesignName, link: str, weighted: Callable[[Any], tuple[Data, Array]]
    ) -> Regression:
        anchor, (data, weights) = self.outcome, weighted(self.block)
        assert anchor is not None
        design = getattr(data, name)
        move = anchor.derivative(link, design, data.y, weights)
        return moved(anchor, move, lambda _: anchor.predictor + dot(move, design.columns))


def moved(anchor: Anchor, move: Array, index: Callable[[Data], Array]) -> Regression:
    """Return the outcome model at a move from the whole sample's, which has been checked."""
    return Regression(anchor.coef + move, jnp.zeros(move.shape, bool), jnp.bool(True), index)
