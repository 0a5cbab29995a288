"""The variance of nearest-neighbour matching (Abadie and Imbens, 2006, 2011 and 2016).

Each function gives those of some contrasts of the (control, treated) means. The contrast enters
last, so that they share the searches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxps.estimators.method import Evaluation
from jaxps.estimators.nuisances.fits import scores_of
from jaxps.kernels.arrays import for_each, namespace, on_host
from jaxps.kernels.fitting.likelihood import inverse_within
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot, safe_divide, weighted_mean
from jaxps.kernels.matching import mahalanobis, tree
from jaxps.kernels.matching.on_score import Adjacent, adjacent
from jaxps.kernels.weights import pick


class Neighbors(NamedTuple):
    """Matches with replacement: a row's are those of the other arm within its reach.

    Attributes:
        position: (k, n) coordinates, between which the distance is Euclidean.
        reach, imputed: (n,) for a target row, that distance and the outcome that it is given.
        shares, squares: (n,) the sum of a row's shares in such outcomes, and of their squares.
    """

    position: Array
    reach: Array
    imputed: Array
    shares: Array
    squares: Array


def search(position: Array) -> Callable[..., mahalanobis.Found]:
    return tree.search if on_host(position) else mahalanobis.search


def variances_on_covariates(evaluation: Evaluation, contrasts: Array) -> Array:
    """A row's noise is the sample variance over it and its nearest rows in its own arm."""
    data, weights = evaluation.nuisances.data, evaluation.nuisances.weights
    xp, (position, *_, shares, _) = namespace(data), evaluation.details.own
    y = data.y - weighted_mean(data.y, weights)
    powers = xp.stack([y, y * y])
    near = search(position)(position, data.d, weights, shares, powers, 1, xp.inf, own_arm=True)
    mean, square = near.means
    noise = (y - mean) ** 2 / (1 + near.mass) + xp.maximum(square - mean**2, 0)
    noise = xp.where(near.mass > 0, noise, 0)
    return for_each(lambda contrast: _given_matches(evaluation, contrast, noise), contrasts)


def variances_on_score(evaluation: Evaluation, contrasts: Array) -> Array:
    """A row's noise comes from its distance to the mean of its nearest rows in its own arm."""
    nuisances = evaluation.nuisances
    data, weights = nuisances.data, nuisances.weights
    near = adjacent(nuisances.scores[1], data.d, weights)
    values = jnp.stack([jnp.ones_like(weights), data.y, weights])
    mass, total, squared_weights = near.in_own_arm(values)
    residual = data.y - safe_divide(total, mass)
    # Times the same residual of any variable, this is unbiased for its covariance with y.
    partner = jnp.where(mass > 0, residual / (1 + safe_divide(squared_weights, mass**2)), 0)

    def variance(contrast: Array) -> Array:
        known = _given_matches(evaluation, contrast, residual * partner)
        if not nuisances.indices:
            return known
        # The correction is itself an estimate, and in a small sample it can exceed the variance.
        corrected = known + _score_correction(evaluation, contrast, near, values, mass, partner)
        return jnp.where(corrected > 0, corrected, known)

    return jax.vmap(variance)(contrasts)


def least_variances(evaluation: Evaluation, contrasts: Array) -> Array:
    """Return the noise that is left if estimating the score removes all that it can.

    The correction is a difference of two noisy terms, and can take nearly the whole variance. Its
    true value is at most what a regression of the rows' weighted noise on their terms in the
    score's equation explains. Both are taken relative to the nearest rows of the row's own arm.
    """
    nuisances, (data, _, target, weights) = evaluation.nuisances, evaluation.weighted
    (equation,), (index,), kept = nuisances.settings.equations, nuisances.indices, nuisances.weights
    assert weights is not None
    near = adjacent(nuisances.scores[1], data.d, kept)
    values = jnp.vstack([data.y, data.x.columns])
    totals = near.in_own_arm(jnp.vstack([jnp.ones_like(kept), kept, values]))
    mass, squares = totals[:2]
    scale = (mass > 0) * (kept > 0) / jnp.sqrt(1 + safe_divide(squares, mass**2))
    gaps = scale * (values - safe_divide(totals[2:], mass))
    terms = gaps[1:] * LINKS[equation.link].derivatives(index, equation.response(data.d))[0]
    noise = jnp.where(data.d == 1, contrasts[:, 1:], contrasts[:, :1]) * weights * gaps[0]
    solved = dot(inverse_within(dot(terms, terms.T), None), terms)
    leverage = (solved * terms).sum(0).clip(0, 0.8)
    residuals = (noise - dot(dot(noise, terms.T), solved)) / (1 - leverage)
    return (residuals**2).sum(1) / target.sum() ** 2


def _given_matches(evaluation: Evaluation, contrast: Array, noise: Array) -> Array:
    """Add the spread of the rows' own effects and the noise that using a row again brings."""
    neighbors, (data, _, target, _) = evaluation.details.own, evaluation.weighted
    own, other = pick(list(contrast), data.d), pick(list(contrast), 1 - data.d)
    effects = own * data.y + other * neighbors.imputed
    deviations = target * (effects - dot(contrast, evaluation.estimates.values[:2]))
    reuse = neighbors.shares * (neighbors.shares + 2 * target) - neighbors.squares
    return (deviations**2 + reuse * own**2 * noise).sum() / target.sum() ** 2


def _score_correction(
    evaluation: Evaluation,
    contrast: Array,
    near: Adjacent,
    values: Array,
    own_mass: Array,
    partner: Array,
) -> Array:
    """Return what estimating the score adds to the variance: b'Vb − 2 b'A⁻¹c.

    The coefficients, of variance V, solve Σ x γ (d − p) = 0, whose slope is −A. The estimate moves
    with them by −b, and c is its covariance with that sum. For maximum likelihood, where V = A⁻¹,
    this is the formula of Abadie and Imbens (2016).
    """
    nuisances, target = evaluation.nuisances, evaluation.weighted.target
    design, (q, p), (index,) = nuisances.data.x, nuisances.scores, nuisances.indices
    (equation,), ones = nuisances.settings.equations, jnp.ones_like(index)
    fitted, (_, density) = jax.jvp(lambda index: scores_of([equation], [index]), (index,), (ones,))
    of_control, of_treated = (
        LINKS[equation.link].derivatives(index, equation.response(arm * ones))[0] for arm in (0, 1)
    )
    gamma = of_treated - of_control
    chance = gamma * fitted[0] * fitted[1]
    # The target's tilt is h = 1, p or q, and its slope in p is 0, 1 or -1.
    seekers = nuisances.settings.seekers
    tilt, slope = sum((q, p)[arm] for arm in seekers), sum(2 * arm - 1 for arm in seekers)
    share = jnp.where(nuisances.target > 0, target, nuisances.weights) / target.sum()
    mass, total = near.in_each_arm(values[:2])

    def moments(column: Array) -> Array:
        local = partner * (column - safe_divide(near.in_own_arm(column), own_mass))
        control, treated = safe_divide(near.in_each_arm(local), mass)
        within = tilt * (treated / p - control / q)
        return dot(
            jnp.stack([density * (within - slope * (treated + control)), chance * within]), share
        )

    # The moments are linear in the column, so one pass backwards serves every column.
    loadings = jax.jacrev(moments)(0 * ones) * pick(list(contrast), nuisances.data.d)
    gaps = dot(contrast, safe_divide(total, mass) - evaluation.estimates.values[:2, None])
    b, c = dot(loadings.at[1].add(slope * share * chance * gaps), design.columns.T)
    weights = nuisances.fit_weights * gamma * jnp.stack([density, chance])
    slopes, spread = dot(design.columns * weights[:, None], design.columns.T)
    step = dot(inverse_within(slopes, None), b)
    unevenness = dot(nuisances.fit_weights, nuisances.fit_weights) / nuisances.fit_weights.sum()
    return unevenness * dot(step, dot(spread, step) - 2 * c)
