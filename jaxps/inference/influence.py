"""Covariances. The gradient of an estimate in the row counts is its influence function."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.engine.batching import jacobian
from jaxps.estimators.method import Evaluation, OwnVariance
from jaxps.estimators.pipeline import Pipeline
from jaxps.estimators.summaries.means import Means, Summary
from jaxps.estimators.summaries.survival import RiskCurves
from jaxps.kernels.arrays import for_each, namespace
from jaxps.kernels.linalg import by_cluster, dot, own_sums
from jaxps.kernels.sampling.strata import Strata, deviations

_Extra = TypeVar("_Extra")
# The control mean, the treated mean and the effect, as contrasts of the two means.
_CONTRASTS = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])


def sandwich(influences: Array, cluster: Array | None, strata: Strata | None = None) -> Array:
    """Return the covariance Σ ψ ψ', over rows or over the clusters' sums, within any strata."""
    if strata is None or cluster is None:
        sums = by_cluster(influences, cluster)
    else:
        sums = deviations(influences, cluster, strata)
    return own_sums(sums, sums)


def of_summary(
    function: Callable[[Array], tuple[Array, _Extra]], data: Data, summary: Summary, arms: int
) -> tuple[Array, _Extra]:
    """Return the (m, n) derivatives of a summary in counts of 1, and the function's second result.

    An effect has the difference of its arms' derivatives, which spares a third of the passes.
    """
    at = jnp.ones_like(data.weights)
    if not isinstance(summary, Means | RiskCurves):
        return jacobian(function, at)

    def of_arms(counts: Array) -> tuple[Array, _Extra]:
        values, extra = function(counts)
        return values.reshape(-1, 2 * arms - 1)[:, :arms].ravel(), extra

    found, extra = jacobian(of_arms, at, data.length)
    found = found.reshape(-1, arms, len(at))
    both = namespace(found).concatenate([found, found[:, 1:] - found[:, :1]], 1)
    return both.reshape(-1, len(at)), extra


def acceleration(slope: Array, influences: Array, cluster: Array | None) -> Array:
    """Return BCa's Σ ψ³ / 6 (Σ ψ²)^1.5, for the influences on slope · estimates."""
    xp, own = namespace(slope, influences), by_cluster(dot(slope, influences), cluster)
    return xp.nan_to_num(((own / xp.linalg.norm(own)) ** 3).sum() / 6)


def cross_products(moves: Array) -> tuple[Array, Array]:
    """Return Σ m m' over the rows of (refits, m) moves, and how many rows have each pair."""
    xp = namespace(moves)
    known = ~xp.isnan(moves)
    moves, known = xp.where(known, moves, 0), known.astype(moves.dtype)
    return dot(moves.T, moves), dot(known.T, known)


def of_draws(values: Array) -> Array:
    """Return the covariance of (draws, m) values. A draw counts for each estimate that it has."""
    xp = namespace(values)
    means = xp.nansum(values, 0) / xp.maximum((~xp.isnan(values)).sum(0, dtype=values.dtype), 1)
    products, counts = cross_products(values - means)
    return products / xp.where(counts > 1, counts - 1, xp.nan)


class OwnErrors(NamedTuple):
    """The (candidates, m, m) covariances that a method gives itself, and any (m, m) floor."""

    covariances: Array
    floor: Array | None = None

    @classmethod
    def of(cls, pipeline: Pipeline, evaluation: Evaluation, floored: bool) -> "OwnErrors":
        method, summary, target = pipeline.method, pipeline.summary, evaluation.weighted.target
        assert isinstance(method, OwnVariance)
        if not isinstance(summary, Means):
            return cls(method.covariances(evaluation, lambda found: summary.summarize(found, 2)))
        contrasts = namespace(target).asarray(_CONTRASTS, target.dtype)
        floor = _from_variances(method.variance_floor(evaluation, contrasts)) if floored else None
        return cls(for_each(_from_variances, method.variances(evaluation, contrasts)), floor)


def _from_variances(variances: Array) -> Array:
    """Return the covariance of two means and their difference, given the variances of the three."""
    control, treated, effect = variances
    both = (control + treated - effect) / 2
    last = [both - control, treated - both, effect]
    return namespace(variances).array([[control, both, last[0]], [both, treated, last[1]], last])
