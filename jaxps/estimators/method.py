"""The one protocol that every method implements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxps.estimators.options import Options
from jaxps.estimators.sample import Data
from jaxps.kernels.links import Score
from jaxps.kernels.weights import ESTIMANDS, arm_shares, balancing_weights


class Stage(NamedTuple):
    """What a method sees once the score is fitted, shrunk and trimmed.

    Attributes:
        estimator: the `Estimator`, for its estimand, links and cap.
        weights: (n,) row weights, zero for trimmed rows.
        fit_weights: (n,) the row weights that the score was fitted with.
        coef: the score's coefficients on the whitened design; None if it was not fitted.
        shrinkage: λ, or None.
    """

    estimator: Any
    data: Data
    score: Score
    weights: Array
    fit_weights: Array
    coef: Array | None
    shrinkage: Array | None

    @property
    def target(self) -> Array:
        """Row weights of the population that the effect is averaged over."""
        return self.weights * ESTIMANDS[self.estimator.estimand].target(self.score, self.data.d)

    @property
    def balancing(self) -> Array:
        """Propensity weights, stabilised and capped as asked, without the row weights."""
        e = self.estimator
        return balancing_weights(
            self.score, self.data.d, self.weights, e.estimand, e.cap, e.stabilize
        )

    @property
    def inflating(self) -> Array:
        """`balancing` on the scale where each arm adds up to about the target's size."""
        if self.estimator.stabilize:
            return self.balancing / arm_shares(self.data.d, self.weights)
        return self.balancing


class Means(NamedTuple):
    """A method's answer.

    Attributes:
        target: (n,) row weights of the rows that the means are averaged over in the end.
        weights: (n,) to check balance with; None for the weights implied for the outcomes.
        details: what the method chose on the way. Draws do not compute what they do not return.
    """

    treated: Array
    control: Array
    target: Array
    weights: Array | None = None
    status: Any = 0
    details: dict[str, Any] | None = None


@dataclass(frozen=True)
class Method(Options, ABC):
    """A way from a `Stage` to two potential-outcome means."""

    name: ClassVar[str]
    estimands: ClassVar[tuple[str, ...]] = tuple(ESTIMANDS)
    uses_score: ClassVar[bool] = True
    uses_outcome_model: ClassVar[bool] = False
    outcome_links: ClassVar[tuple[str, ...]] = ("identity",)
    # Whether propensity weights enter, so that `cap` and `stabilize` mean something.
    uses_weights: ClassVar[bool] = True
    # Whether the result jumps when equal scores differ in their last bit.
    needs_ties: ClassVar[bool] = False
    # Whether the gradient in the row weights is a valid influence function.
    smooth: ClassVar[bool] = True
    # About how many numbers a row keeps in memory, from which batches are sized.
    workload: ClassVar[int] = 1

    @abstractmethod
    def estimate(self, stage: Stage) -> Means: ...

    def refuse_analytic(self) -> str | None:
        """Why the method has no analytic error, if it has none."""
        if self.smooth:
            return None
        return f"method={self.name!r} has no analytic standard error; use the bootstrap."

    def refuse_bootstrap(self) -> str | None:
        """Why the bootstrap is invalid for the method, if it is."""
        return None

    def variance(self, stage: Stage, means: Means, contrast: Array) -> Array:
        """The variance of contrast · (treated, control), for a method that is not smooth."""
        raise NotImplementedError

    def error_bounds(self, details: dict[str, Any], level: Array) -> tuple[Array, Array] | None:
        """The range of the estimate's error at this level, if it is not the normal one."""
        return None


def arm_weights(weights: Array, d: Array) -> tuple[Array, Array]:
    """The weights of the treated and of the controls, each zero in the other arm."""
    return jnp.where(d > 0, weights, 0), jnp.where(d > 0, 0, weights)
