"""How the score is fitted: by likelihood, or so that the weights balance the covariates."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxps.estimators.sample import Data
from jaxps.kernels.fitting.binary import maximize, score_status
from jaxps.kernels.fitting.design import Design
from jaxps.kernels.fitting.equations import EQUATIONS
from jaxps.kernels.fitting.firth import maximize_penalized
from jaxps.kernels.fitting.links import LINKS, Link, Score
from jaxps.kernels.fitting.newton import Solution
from jaxps.kernels.fitting.start import Start
from jaxps.kernels.linalg import by_precision, weighted_mean
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import ESTIMANDS


class ScoreFit(ABC):
    """A way to fit the score. To add one, subclass this and name it in `FITS`."""

    estimands: ClassVar[tuple[str, ...]] = tuple(ESTIMANDS)
    links: ClassVar[tuple[str, ...]] = ("logit",)
    # Whether the weights make the covariates' means equal.
    balances: ClassVar[bool] = False
    # Whether it gives moderate scores even under separation, which must then be looked for.
    always_finite: ClassVar[bool] = False

    @abstractmethod
    def equations(self, link: str, estimand: str) -> tuple[str, ...]:
        """Names in `EQUATIONS`: one, or two that give the treated's p and the controls' q apart."""

    def solve(
        self, name: str, design: Design, data: Data, counts: Array, start: Start | None
    ) -> Solution:
        return maximize(EQUATIONS[name], "auto", design, data.d, data.weights * counts, start, None)

    def status(self, solution: Solution, index: Array, d: Array, weights: Array) -> Array:
        return score_status(solution, index, d, weights)


class MaximumLikelihood(ScoreFit):
    links = tuple(LINKS)

    def equations(self, link: str, estimand: str) -> tuple[str, ...]:
        return (link,)


class Firth(ScoreFit):
    """The logit with its first-order bias removed. It is finite under separation (Firth, 1993)."""

    always_finite = True

    def equations(self, link: str, estimand: str) -> tuple[str, ...]:
        return ("firth",)

    def solve(
        self, name: str, design: Design, data: Data, counts: Array, start: Start | None
    ) -> Solution:
        weights, informing = data.weights * counts, data.weights * lax.stop_gradient(counts)
        return maximize_penalized(design, data.d, weights, informing, start and start.coef)

    def status(self, solution: Solution, index: Array, d: Array, weights: Array) -> Array:
        return flag(~solution.converged, Status.NOT_CONVERGED)


class _Balancing(ScoreFit):
    """The three fits coincide when one arm is weighted to look like the other."""

    estimands = ("ate", "att", "atc")
    balances = True
    for_everyone: ClassVar[tuple[str, ...]]

    def equations(self, link: str, estimand: str) -> tuple[str, ...]:
        one_way = {"att": ("controls_to_treated",), "atc": ("treated_to_controls",)}
        return one_way.get(estimand, self.for_everyone)

    def solve(
        self, name: str, design: Design, data: Data, counts: Array, start: Start | None
    ) -> Solution:
        solution = super().solve(name, design, data, counts, start)
        if start is not None:
            return solution
        # Without an intercept the columns' sums are balanced, but not their means.
        # The columns are orthonormal, so their means are the constant's coordinates.
        means = weighted_mean(design.columns, data.weights)
        usable = (means * means).sum() > 1 - by_precision(means.dtype, 1e-6, 1e-2)
        return solution._replace(
            coef=solution.coef * jnp.where(usable, 1, jnp.nan),
            converged=solution.converged | ~usable,
        )

    def status(self, solution: Solution, index: Array, d: Array, weights: Array) -> Array:
        return first_failure(
            flag(~solution.converged, Status.INFEASIBLE),
            flag(~jnp.isfinite(solution.coef).all(), Status.INVALID),
        )


class Entropy(_Balancing):
    """The weights nearest to equal that give each arm the target's means (Hainmueller, 2012)."""

    for_everyone = ("treated_to_all", "controls_to_all")


class CovariateBalancing(_Balancing):
    """One logit whose weights make the arms' means equal (Imai and Ratkovic, 2014)."""

    for_everyone = ("arm_to_arm",)


class Tilting(_Balancing):
    """A logit for each arm that gives it the target's means (Graham, Pinto and Egel, 2012)."""

    # A weight 1/p is one plus the odds against, so each arm's excess stands in for the other arm.
    for_everyone = ("treated_to_controls", "controls_to_treated")


FITS: dict[str, ScoreFit] = {
    "mle": MaximumLikelihood(),
    "entropy": Entropy(),
    "cbps": CovariateBalancing(),
    "tilting": Tilting(),
    "firth": Firth(),
}


class Equation(NamedTuple):
    """One of a fit's equations."""

    fit: ScoreFit
    name: str

    @property
    def link(self) -> Link:
        return EQUATIONS[self.name]


class Solved(NamedTuple):
    """One equation's solution, and the score that it gives."""

    coef: Array
    score: Score
    status: Array
