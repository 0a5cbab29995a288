"""When an arm is too small for the asymptotic errors, and what is used in their place."""

from typing import Any

import numpy as np

from jaxps.estimators.method import OwnVariance
from jaxps.estimators.nuisances.fits import Balance
from jaxps.inference import influence
from jaxps.inference.whole_sample import SampleFit
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.weights import by_arm

# Below either of these, the sandwich's 95% interval covers under about 93% of the time.
_LEAST_ROWS, _LEAST_ROWS_PER_COLUMN = 100, 15
# A row that is fitted all but exactly has no residual to scale up, only its other influence.
_MOST_LEVERAGE = 0.8
# In large arms a method's own variance stands, unless the correction is this many times as large.
_CLEARLY_LARGER = 1.15


def small_arms(fit: SampleFit) -> np.ndarray:
    """Return the mask of the arms that have too few rows for the widest of their models."""
    _, *columns = fit.model_sizes
    return fit.arm_sizes.round() < max(_LEAST_ROWS, _LEAST_ROWS_PER_COLUMN * max(columns))


def corrected_covariance(fit: SampleFit) -> np.ndarray | None:
    """Return what should stand beside the analytic covariance; None if that needs no correction."""
    small = small_arms(fit)
    if isinstance(fit.pipeline.method, OwnVariance):
        floor, usual = fit.own_floor, max(one[-1, -1] for one in fit.covariances)
        if floor is None or not np.isfinite(floor).all():
            return None
        return floor if small.any() or floor[-1, -1] > _CLEARLY_LARGER * usual else None
    if not small.any():
        return None
    data = fit.sample.data
    leverage = small[np.asarray(data.d, int)] * leverages(fit).clip(0, _MOST_LEVERAGE)
    return np.asarray(influence.sandwich(fit.influences / (1 - leverage), data.cluster))


def leverages(fit: SampleFit) -> np.ndarray:
    """Return each row's leverage in the regression that its arm's estimate amounts to.

    That is the outcome model, the regression that a balancing fit implies, or else the weighted
    mean. An influence over one less the leverage is about the change from leaving the row out,
    which gives the HC3 errors of MacKinnon and White (1985).
    """
    data, settings = fit.sample.data, fit.pipeline.settings
    weights = np.abs(by_arm(fit.weights, data.d, settings.arms.size))
    found = [(weights / weights.sum(1, keepdims=True).clip(1e-300)).sum(0)]
    anchors = fit.sample.anchors(fit.pipeline)
    for equation, anchor in zip(settings.equations, anchors, strict=False):
        if isinstance(equation, Balance):
            curvature = LINKS[equation.link].derivatives(anchor.predictor, anchor.response)[1]
            found.append(_hat(anchor.root[0], data.x, data.weights * curvature))
    if fit.recording.model is not None and (outcome := fit.outcome_anchor) is not None:
        name, link, fitted_with = fit.recording.model[:3]
        curvatures = LINKS[link].derivatives(outcome.predictor, data.y)[1]
        # The target arm's mean is that of its own outcomes, whatever its model says.
        unused = settings.arms.population(str(settings.estimand)) if name == "z" else None
        for arm, own in enumerate(np.atleast_2d(fitted_with * curvatures)):
            if arm != unused:
                found.append(_hat(outcome.root[arm], getattr(data, name), own))
    return np.max(found, 0)


def _hat(root: Any, design: Any, weights: Any) -> np.ndarray:
    """Return w x'H⁻¹x, where root' root is H⁻¹ for the padded columns."""
    whitened = root[:, -design.width :] @ design.columns
    return weights * np.einsum("kn,kn->n", whitened, whitened)
