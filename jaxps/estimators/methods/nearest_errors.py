"""The variance of nearest-neighbour matching (Abadie and Imbens, 2006, 2011 and 2016).

Each function gives that of contrast · (treated, control). The contrast enters last, so that several
of them share the searches.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxps.estimators.method import Means, Stage
from jaxps.kernels.fitting.binary import inverse_within
from jaxps.kernels.fitting.equations import EQUATIONS
from jaxps.kernels.linalg import dot, safe_divide, weighted_mean
from jaxps.kernels.matching import mahalanobis
from jaxps.kernels.matching.on_score import Adjacent, adjacent
from jaxps.kernels.weights import ESTIMANDS


def on_covariates(stage: Stage, means: Means, contrast: Array) -> Array:
    """A row's noise is the sample variance over it and its nearest rows in its own arm."""
    neighbors, data, weights = means.details.neighbors, stage.data, stage.weights
    assert neighbors is not None
    y = data.y - weighted_mean(data.y, weights)
    powers = jnp.stack([y, y * y])
    near = mahalanobis.search(
        neighbors.position, data.d, weights, neighbors.shares, powers, 1, jnp.inf, own_arm=True
    )
    mean, square = near.means
    noise = (y - mean) ** 2 / (1 + near.mass) + jnp.maximum(square - mean**2, 0)
    return _given_matches(stage, means, contrast, jnp.where(near.mass > 0, noise, 0))


def on_score(stage: Stage, means: Means, contrast: Array) -> Array:
    """A row's noise comes from its distance to the mean of its nearest rows in its own arm."""
    data, weights = stage.data, stage.weights
    near = adjacent(stage.score.p, data.d, weights)
    values = jnp.stack([jnp.ones_like(weights), data.y, weights])
    mass, total, squared_weights = near.in_own_arm(values)
    residual = data.y - safe_divide(total, mass)
    # Times the same residual of any variable, this is unbiased for its covariance with y.
    partner = jnp.where(mass > 0, residual / (1 + safe_divide(squared_weights, mass**2)), 0)
    known = _given_matches(stage, means, contrast, residual * partner)
    if stage.coef is None:
        return known
    # The correction is itself an estimate, and in a small sample it can exceed the variance.
    corrected = known + _score_correction(stage, means, contrast, near, values, mass, partner)
    return jnp.where(corrected > 0, corrected, known)


def _signs(d: Array, contrast: Array) -> Array:
    """(n,) the contrast's coefficient for each row's arm."""
    return jnp.where(d > 0, contrast[0], contrast[1])


def _given_matches(stage: Stage, means: Means, contrast: Array, noise: Array) -> Array:
    """The spread of the rows' own effects, and the noise that using a row again adds to it."""
    neighbors, target, d = means.details.neighbors, means.target, stage.data.d
    assert neighbors is not None
    own, other = _signs(d, contrast), _signs(1 - d, contrast)
    effects = own * stage.data.y + other * neighbors.imputed
    deviations = target * (effects - dot(contrast, means.by_arm[::-1]))
    reuse = neighbors.shares * (neighbors.shares + 2 * target) - neighbors.squares
    return (deviations**2 + reuse * own**2 * noise).sum() / target.sum() ** 2


def _score_correction(
    stage: Stage,
    means: Means,
    contrast: Array,
    near: Adjacent,
    values: Array,
    own_mass: Array,
    partner: Array,
) -> Array:
    """What estimating the score adds to the variance: b'Vb − 2 b'A⁻¹c.

    The coefficients, of variance V, solve Σ x γ (d − p) = 0, whose slope is −A. The estimate moves
    with them by −b, and c is its covariance with that sum. For maximum likelihood, where V = A⁻¹,
    this is the formula of Abadie and Imbens (2016).
    """
    design, (p, q) = stage.data.x, stage.score
    assert design is not None
    assert stage.coef is not None
    link, index = EQUATIONS[stage.estimator.equations[0]], dot(stage.coef, design.columns)
    ones = jnp.ones_like(index)
    fitted, (density, _) = jax.jvp(link.score, (index,), (ones,))
    gamma = link.derivatives(index, ones)[0] - link.derivatives(index, 0 * ones)[0]
    chance = gamma * fitted.p * fitted.q
    # The target's tilt is h = 1, p or q, and its slope in p is 0, 1 or -1.
    seekers = ESTIMANDS[stage.estimator.estimand].arms
    tilt, slope = sum((q, p)[arm] for arm in seekers), sum(2 * arm - 1 for arm in seekers)
    share = jnp.where(stage.target > 0, means.target, stage.weights) / means.target.sum()
    mass, total = near.in_each_arm(values[:2])

    def moments(column: Array) -> Array:
        local = partner * (column - safe_divide(near.in_own_arm(column), own_mass))
        control, treated = safe_divide(near.in_each_arm(local), mass)
        within = tilt * (treated / p - control / q)
        return dot(
            jnp.stack([density * (within - slope * (treated + control)), chance * within]), share
        )

    # The moments are linear in the column, so one pass backwards serves every column.
    loadings = jax.jacrev(moments)(0 * ones) * _signs(stage.data.d, contrast)
    gaps = dot(contrast[::-1], safe_divide(total, mass) - means.by_arm[:, None])
    b, c = dot(loadings.at[1].add(slope * share * chance * gaps), design.columns.T)
    weights = stage.fit_weights * gamma * jnp.stack([density, chance])
    slopes, spread = dot(design.columns * weights[:, None], design.columns.T)
    step = dot(inverse_within(slopes, None), b)
    unevenness = dot(stage.fit_weights, stage.fit_weights) / stage.fit_weights.sum()
    return unevenness * dot(step, dot(spread, step) - 2 * c)
