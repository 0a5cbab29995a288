"""The loops that people write today."""

import numpy as np
import statsmodels.api as sm
from scipy.special import ndtr


def effect(x, d, y, regression):
    """The weighted regression's ATE, or else the weighting estimate of the ATT."""
    p = sm.Logit(d, x).fit(disp=0).predict(x)
    if regression:
        return sm.WLS(y, np.column_stack([x, d]), 1 / np.where(d == 1, p, 1 - p)).fit().params[-1]
    return y[d == 1].mean() - np.average(y, weights=(1 - d) * p / (1 - p))


def bootstrap(x, d, y, regression, draws):
    rng, arms = np.random.default_rng(0), [np.flatnonzero(d == arm) for arm in (0, 1)]
    samples = (np.concatenate([rng.choice(arm, len(arm)) for arm in arms]) for _ in range(draws))
    return np.array([effect(x[rows], d[rows], y[rows], regression) for rows in samples])


def pohlmeier_samples(rng, shape):
    covariate = rng.standard_normal(shape)
    p = ndtr(0.95 * covariate)
    d = 1.0 * (rng.random(shape) < p)
    return covariate, d, d + 0.15 + 0.7 * p + rng.standard_normal(shape)


def logit_ipw(x, d, y):
    p = sm.Logit(d, x).fit(disp=0).predict(x)
    return np.average(y, weights=d / p) - np.average(y, weights=(1 - d) / (1 - p))


def probit_ipw(covariate, d, y):
    x = np.column_stack([np.ones(len(d)), covariate])
    p = sm.Probit(d, x).fit(disp=0).predict(x)
    return np.average(y, weights=d / p) - np.average(y, weights=(1 - d) / (1 - p))


def replications(n, reps):
    rng = np.random.default_rng(0)
    return [probit_ipw(*pohlmeier_samples(rng, n)) for _ in range(reps)]
