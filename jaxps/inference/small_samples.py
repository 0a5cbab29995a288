"""When an arm is too small for the asymptotic errors, and what is used in their place."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property

from jax import Array

from jaxps.backends.data import Data
from jaxps.backends.models import ExactSolution
from jaxps.estimators.method import ModelSizes, OwnVariance, Uses
from jaxps.estimators.nuisances.scores import Nuisances, Settings
from jaxps.estimators.pipeline import Pipeline
from jaxps.inference.influence import OwnErrors, sandwich
from jaxps.kernels.arrays import namespace, on_host
from jaxps.kernels.linalg import safe_divide
from jaxps.kernels.weights import by_arm, pick

# Below either of these, the sandwich's 95% interval covers under about 93% of the time.
_LEAST_ROWS, _LEAST_ROWS_PER_COLUMN = 100, 15
# A row that is fitted all but exactly has no residual to scale up, only its other influence.
_MOST_LEVERAGE = 0.8
# In large arms a method's own variance stands, unless the correction is this many times as large.
_CLEARLY_LARGER = 1.15


class Analytic(ABC):
    """A pipeline's analytic errors in one sample. A subclass says how the sample is evaluated."""

    pipeline: Pipeline
    data: Data
    nuisances: Nuisances

    @property
    @abstractmethod
    def weights(self) -> Array:
        """Each row's weight or, if the method has none, its outcome's part in its arm's mean."""

    @property
    @abstractmethod
    def influences(self) -> Array:
        """The (m, n) derivatives of the estimates in the rows' counts."""

    @property
    @abstractmethod
    def leverages(self) -> list[Array]:
        """What `leverages_in` gives for its fits."""

    @property
    @abstractmethod
    def own_errors(self) -> OwnErrors: ...

    @property
    def kept(self) -> Array:
        """The row weights after trimming, with zeros where there is no outcome."""
        return self.nuisances.weights * self.data.columns.get("observed", 1)

    @cached_property
    def arm_sizes(self) -> Array:
        """Each arm's kept rows or, with sampling weights, their effective number."""
        kept = self.nuisances.by_arm(self.kept)
        return safe_divide(kept.sum(1) ** 2, (kept * kept).sum(1))

    @property
    def model_sizes(self) -> ModelSizes:
        designs, uses = self.data.designs, self.pipeline.method.uses
        score = self.data.x.rank if self.nuisances.indices or Uses.COVARIATES in uses else 1
        pooled = designs["pooled"].rank - 1 if Uses.POOLED in uses else 1
        return ModelSizes(
            self.arm_sizes.min(), score, designs["z"].rank if Uses.Z in uses else pooled
        )

    @cached_property
    def small_arms(self) -> Array:
        """The mask of the arms that have too few rows for the widest of their models."""
        xp, (_, *columns) = namespace(self.arm_sizes), self.model_sizes
        least = xp.maximum(_LEAST_ROWS, _LEAST_ROWS_PER_COLUMN * xp.maximum(*columns))
        return self.arm_sizes.round() < least

    @property
    def has_floor(self) -> Array | bool:
        method = self.pipeline.method
        fitted = isinstance(method, OwnVariance) and bool(self.nuisances.indices)
        return fitted and isinstance(method, OwnVariance) and method.has_floor(self.model_sizes)

    @cached_property
    def covariances(self) -> list[Array]:
        """The analytic covariance of the estimates, and any others that bound it from below."""
        if isinstance(self.pipeline.method, OwnVariance):
            return list(self.own_errors.covariances)
        return [sandwich(self.influences, self.data.cluster, self.data.strata)]

    def corrected_covariance(self) -> Array | None:
        """Return what the default inference sets beside the analytic covariance, if anything."""
        xp, small = namespace(self.arm_sizes), self.small_arms
        if not isinstance(self.pipeline.method, OwnVariance):
            return None if on_host(small) and not small.any() else self._hc3()
        if (floor := self.own_errors.floor) is None:
            return None
        larger = floor[-1, -1] > _CLEARLY_LARGER * self.own_errors.covariances[:, -1, -1].max()
        applies = self.has_floor & xp.isfinite(floor).all() & (small.any() | larger)
        if on_host(applies):
            return floor if applies else None
        return xp.where(applies, floor, self.covariances[0])

    def _hc3(self) -> Array:
        """Return the errors of MacKinnon and White (1985) in the small arms.

        An influence over one less the leverage is about the change from leaving the row out. The
        leverage is the largest in any regression that the estimate amounts to, a mean included.
        """
        xp, d = namespace(self.arm_sizes), self.data.d
        weights = xp.abs(by_arm(self.weights, d, len(self.arm_sizes)))
        of_mean = safe_divide(weights, weights.sum(1, keepdims=True))
        leverage = xp.vstack([of_mean, *self.leverages]).max(0).clip(0, _MOST_LEVERAGE)
        scale = 1 - pick(list(self.small_arms), d) * leverage
        return sandwich(self.influences / scale, self.data.cluster, self.data.strata)


def leverages_in(solutions: Iterable[ExactSolution], settings: Settings) -> list[Array]:
    """List each row's leverages in the outcome's regressions, and in those of a balancing fit."""
    # The target arm's mean is that of its own outcomes, whatever its model says.
    return [
        own * ((arm != settings.target_arm) | (one.arrays.weights.ndim == 1))
        for one in solutions
        if one.model.has_leverage
        for arm, own in enumerate(one.leverages())
    ]
