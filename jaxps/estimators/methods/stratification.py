"""Stratification on quantiles of the score (Basu, Unuigbo and Masseria, A1)."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxps.errors import check_count
from jaxps.estimators.details import Details
from jaxps.estimators.method import Means, Method, Stage, by_arm
from jaxps.kernels.linalg import by_precision, dot, safe_divide
from jaxps.kernels.smoothing.sorted_rows import ranked
from jaxps.kernels.status import Status, flag


@dataclass(frozen=True)
class Stratify(Method):
    """Compare the arms within quantile groups of the score.

    A stratum that holds one arm only is left out, and reported.

    Args:
        strata: how many groups.
    """

    strata: int = 5

    name = "stratify"
    estimands = ("ate", "att", "atc")
    uses_weights = False
    needs_ties = True
    smooth = False
    workload = 4
    _static = ("strata",)

    def __post_init__(self) -> None:
        self._set("strata", check_count("strata", self.strata, 1, 10_000))

    def estimate(self, stage: Stage) -> Means:
        p, weights, y = stage.score.p, stage.weights, stage.data.y
        # The ranks at which R's and NumPy's default quantiles divide the rows.
        steps = (weights.sum() - 1) * jnp.arange(1, self.strata, dtype=p.dtype) / self.strata
        ranks = jnp.floor(steps * (1 + by_precision(p.dtype, 1e-12, 1e-6))) + 1
        stratum = jnp.searchsorted(ranked(p, weights, ranks), p) if self.strata > 1 else 0 * p
        stratum = stratum.astype(jnp.int32)
        arms = by_arm(weights, stage.data.d)
        columns = jnp.concatenate([arms, arms * y, stage.target[None]])
        totals = jnp.zeros((5, self.strata), p.dtype).at[:, stratum].add(columns)
        sizes, outcomes, population = totals[:2], totals[2:4], totals[4]
        both = (sizes > 0).all(0)
        population = jnp.where(both, population, 0)
        means = dot(safe_divide(outcomes, sizes), population) / population.sum()
        details = Details(one_arm_strata=((sizes > 0).any(0) & ~both).sum())
        status = flag(~both.any(), Status.NO_MATCH)
        return Means(means, stage.target * both[stratum], None, status, details)
