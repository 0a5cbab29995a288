"""The one protocol that every method implements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.estimators.details import Details
from jaxps.estimators.options import Options
from jaxps.estimators.sample import Data
from jaxps.kernels.fitting.links import Score
from jaxps.kernels.weights import ESTIMANDS, arm_shares, balancing_weights

if TYPE_CHECKING:
    from jaxps.estimators.estimator import Estimator


class Weighted(Protocol):
    """What a method that serves any number of arms sees. `Stage` says what each member means."""

    @property
    def estimator(self) -> "Estimator": ...
    @property
    def data(self) -> Data: ...
    @property
    def arms(self) -> int: ...
    @property
    def weights(self) -> Array: ...
    @property
    def target(self) -> Array: ...
    @property
    def balancing(self) -> Array: ...
    @property
    def inflating(self) -> Array: ...


class Stage(NamedTuple):
    """What a method sees once the score of a binary treatment is fitted, shrunk and trimmed.

    Attributes:
        estimator: for its estimand, links and cap.
        weights: (n,) row weights, zero for trimmed rows.
        fit_weights: (n,) the row weights that the score was fitted with.
        coefs: on the whitened design, for each equation that the score solves.
        shrinkage: λ, or None.
        unshrunk: the score before shrinkage.
    """

    estimator: "Estimator"
    data: Data
    score: Score
    weights: Array
    fit_weights: Array
    coefs: dict[str, Array]
    shrinkage: Array | None
    unshrunk: Score

    @property
    def coef(self) -> Array | None:
        """The score's coefficients; None if it was not fitted."""
        return next(iter(self.coefs.values()), None)

    @property
    def arms(self) -> int:
        """How many there are; `data.d` numbers them from 0."""
        return 2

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
        by_arm: (arms,) the potential-outcome means, the controls' first.
        target: (n,) row weights of the rows that the means are averaged over in the end.
        weights: (n,) to check balance with; None for the weights implied for the outcomes.
    """

    by_arm: Array
    target: Array
    weights: Array | None = None
    status: Array | int = 0
    details: Details = Details()

    @property
    def treated(self) -> Array:
        return self.by_arm[1]

    @property
    def control(self) -> Array:
        return self.by_arm[0]


@dataclass(frozen=True)
class Method(Options, ABC):
    """A way from a `Stage` to the potential-outcome means.

    A subclass replaces a property by a plain attribute, unless it depends on the fields.
    """

    name: ClassVar[str]
    estimands: ClassVar[tuple[str, ...]] = tuple(ESTIMANDS)
    outcome_links: ClassVar[tuple[str, ...]] = ("identity",)
    # Whether propensity weights enter, so that `cap` and `stabilize` mean something.
    uses_weights: ClassVar[bool] = True
    # Whether its `Means` hold weights all the same, which then need not be derived.
    gives_weights: ClassVar[bool] = False
    # Whether the outcome model is all the adjustment that there is, and so must be given.
    needs_outcome_model: ClassVar[bool] = False
    # Whether it is defined for a score fitted by maximum likelihood only.
    needs_likelihood: ClassVar[bool] = False
    # Whether the result jumps when equal scores differ in their last bit.
    needs_ties: ClassVar[bool] = False
    # Whether the gradient in the row weights is a valid influence function.
    smooth: ClassVar[bool] = True
    # Whether `estimate` asks only for what `Weighted` has, and so serves three or more arms.
    any_arms: ClassVar[bool] = False
    # Whether adding a constant to the outcome leaves the effect as it is.
    shift_invariant: ClassVar[bool] = True
    # Whether `matches()` can list who was matched with whom.
    lists_matches: ClassVar[bool] = False

    @property
    def workload(self) -> int:
        """About how many numbers a row keeps in memory, from which batches are sized."""
        return 1

    @property
    def uses_score(self) -> bool:
        return True

    @property
    def uses_covariates(self) -> bool:
        """Whether it reads the score's covariates themselves, with or without a score."""
        return False

    @property
    def uses_outcome_model(self) -> bool:
        return False

    @property
    def needs_outcome(self) -> bool:
        """Whether the outcome has a say in the weights, so that they cannot be had without it."""
        return self.uses_outcome_model

    @property
    def exact_columns(self) -> tuple[str, ...]:
        """The columns whose combinations `Data.exact` must number."""
        return ()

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

    def refuse_sampling_weights(self) -> str | None:
        """Why the method cannot honour sampling weights, if it cannot."""
        return None

    def refuse_sizes(self, sizes: np.ndarray, estimand: str) -> str | None:
        """Why the sample is too large, if it is, from the (exact groups, arms) numbers of rows."""
        return None

    def variance(self, stage: Stage, means: Means, contrast: Array) -> Array:
        """The variance of contrast · (treated, control), for a method that is not smooth."""
        raise NotImplementedError

    def error_bounds(self, details: Details, level: Array) -> tuple[Array, Array] | None:
        """The range of the estimate's error at this level, if it is not the normal one."""
        return None


def by_arm(weights: Array, d: Array, arms: int = 2) -> Array:
    """(arms, n) the weights of each arm, the controls' first, and zero in the other arms."""
    return jnp.where(d == jnp.arange(arms, dtype=d.dtype)[:, None], weights, 0)
