"""The variance of matching without replacement: a sandwich, clustered on the matched sets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.backends.rows import Rows
from jaxps.engine.batching import jacobian
from jaxps.estimators.method import Adjustment, Evaluation, weighted_as
from jaxps.estimators.methods.regression import pooled_means
from jaxps.estimators.nuisances.fits import scores_of
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.kernels.fitting.design import gram, weighted_sum
from jaxps.kernels.fitting.likelihood import inverse_within
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import by_cluster, dot, safe_divide, weighted_mean


def given_matches(evaluation: Evaluation, contrasts: Array) -> Array:
    """Return the regression's sandwich, with the small-sample factors of Stata and R.

    With clusters as well there are three candidates: two-way clustering (Cameron, Gelbach and
    Miller, 2011), and each way alone, below which it is never taken to be.
    """
    leader = evaluation.details.own.leader
    found = _sandwiches(evaluation, _influences(evaluation, contrasts), leader, leader >= 0)
    return jnp.diagonal(found, axis1=1, axis2=2)


def of_summary(evaluation: Evaluation, summarize: Callable[[Adjustment], Array]) -> Array:
    """Return the same candidates for the covariance of any summary of the matched rows."""
    leader, matched = evaluation.details.own.leader, evaluation.weighted
    assert matched.weights is not None

    def values(weights: Array) -> tuple[Array, None]:
        return summarize(Adjustment(Rows.of(matched._replace(weights=weights)))), None

    moves = jnp.where(leader >= 0, matched.weights * jacobian(values, matched.weights)[0], 0)
    return _sandwiches(evaluation, moves, leader, leader >= 0)


def with_estimated_score(evaluation: Evaluation, contrasts: Array) -> Array:
    """Return the same with every row's influence through the score, which decides the matches.

    An estimated score balances the covariates better than chance. So a regression that misses how
    the effect varies has errors that cancel less within the sets than they seem to.
    """
    nuisances, leader = evaluation.nuisances, evaluation.details.own.leader
    moves = _influences(evaluation, contrasts)
    moves += _through_score(nuisances, evaluation.weighted.weights, moves)
    sets = jnp.where(leader >= 0, leader, lax.iota(jnp.int32, len(leader)))
    return _sandwiches(evaluation, moves, sets, nuisances.fit_weights > 0).max(0).diagonal()


def _influences(evaluation: Evaluation, contrasts: Array) -> Array:
    nuisances, weights = evaluation.nuisances, evaluation.weighted.weights

    def means(weights: Array) -> Array:
        target = weights * (nuisances.data.d == nuisances.settings.seekers[0])
        return pooled_means(weighted_as(nuisances, target, weights))[0]

    return weights * jax.vmap(jax.vjp(means, weights)[1])(contrasts)[0]


def _through_score(nuisances: Nuisances, weights: Array | None, moves: Array) -> Array:
    """The donors stand in for weights equal to the odds, among rows with the same score."""
    data, (equation,), (index,) = nuisances.data, nuisances.settings.equations, nuisances.indices
    (seeker,) = nuisances.settings.seekers
    assert weights is not None

    def log_odds(index: Array) -> Array:
        scores = scores_of([equation], [index])
        return jnp.log(scores[seeker]) - jnp.log(scores[1 - seeker])

    donors = jnp.where(data.d == seeker, 0, weights)
    centred = index - weighted_mean(index, donors)
    own = jnp.where(donors > 0, moves * jax.jvp(log_odds, (index,), (jnp.ones_like(index),))[1], 0)
    for trend in (jnp.ones_like(index), centred):
        own -= safe_divide(dot(own, trend), dot(donors, trend * trend))[:, None] * donors * trend
    slope, curvature = LINKS[equation.link].derivatives(index, equation.response(data.d))
    inverse = inverse_within(gram(data.x, nuisances.fit_weights * curvature), None)
    steps = dot(weighted_sum(data.x.columns, own), inverse)
    return nuisances.fit_weights * slope * dot(steps, data.x.columns)


def _sandwiches(evaluation: Evaluation, moves: Array, sets: Array, members: Array) -> Array:
    data, matched = evaluation.nuisances.data, evaluation.details.own.leader >= 0
    found = [_clustered(moves, sets, members)]
    if data.cluster is not None:
        found.append(_clustered(moves, data.cluster, members))
        both = _clustered(moves, _combinations(sets, data.cluster), members)
        found.insert(0, found[0] + found[1] - both)
    rows = matched.sum(dtype=moves.dtype)
    left = rows - data.designs["pooled"].rank.astype(moves.dtype)
    return jnp.where(left > 0, jnp.stack(found) * (rows - 1) / left, jnp.nan)


def _clustered(moves: Array, cluster: Array, members: Array) -> Array:
    """The covariance from (c, n) influences that are dependent within clusters; NaN from one."""
    totals = by_cluster(jnp.concatenate([moves, members[None]]), cluster)
    count = (totals[-1] > 0).sum(dtype=totals.dtype)
    return jnp.where(count > 1, dot(totals[:-1], totals[:-1].T) * count / (count - 1), jnp.nan)


def _combinations(a: Array, b: Array) -> Array:
    """(n,) numbers below n that are equal where both a and b are."""
    a, b, order = lax.sort((a, b, lax.iota(jnp.int32, len(a))), num_keys=2)
    fresh = ((a != jnp.roll(a, 1)) | (b != jnp.roll(b, 1))).at[0].set(False)
    return jnp.zeros_like(order).at[order].set(jnp.cumsum(fresh, dtype=order.dtype))
