"""NumPy with the tricks that suit it: counts, whitening, warm starts, batches, work in place."""

import numpy as np
from scipy.special import expit, ndtr

from bench.peers_statsmodels import pohlmeier_samples

TOLERANCE = 3e-5
BANDWIDTHS = np.append(0.01 * 1.2 ** np.arange(29), np.inf)


class Bootstrap:
    """The rows are in the order of their arm, controls first."""

    def __init__(self, x, d, y, regression):
        self.d, self.y, self.regression = d, y, regression
        self.columns = np.ascontiguousarray(np.linalg.qr(x)[0].T) * np.sqrt(len(d))
        self.coef = np.zeros(x.shape[1])
        self.p = np.full(len(d), 0.5)
        self.coef = self.fit(np.ones(len(d)))
        self.p = expit(self.coef @ self.columns)
        self.regressors = np.vstack([self.columns, d, y])

    def fit(self, counts):
        coef, p = self.coef, self.p
        while True:
            weighted = counts * p
            hessian = (self.columns * (weighted - weighted * p)) @ self.columns.T
            step = np.linalg.solve(hessian, self.columns @ (counts * self.d - weighted))
            coef = coef + step
            if step @ step < TOLERANCE**2:
                return coef
            p = 1 / (1 + np.exp(-coef @ self.columns))

    def effect(self, counts):
        odds = np.exp(self.fit(counts) @ self.columns)
        if self.regression:
            weights = counts * (1 + np.where(self.d == 1, 1 / odds, odds))
            moments = (self.regressors[:-1] * weights) @ self.regressors.T
            return np.linalg.solve(moments[:, :-1], moments[:, -1])[-1]
        treated = counts * self.d
        controls = (counts - treated) * odds
        return treated @ self.y / treated.sum() - controls @ self.y / controls.sum()

    def run(self, draws):
        rng, n, controls = np.random.default_rng(0), len(self.d), int((self.d == 0).sum())
        effects = np.empty(draws)
        for draw in range(draws):
            picks = np.append(
                rng.integers(controls, size=controls), rng.integers(controls, n, n - controls)
            )
            effects[draw] = self.effect(np.bincount(picks, minlength=n).astype(float))
        return effects


def logit_ipw(x, d, y):
    """The weighting estimate of the ATE, by Newton's method from zero."""
    coef, p = np.zeros(x.shape[1]), np.full(len(d), 0.5)
    while True:
        step = np.linalg.solve((x.T * (p - p * p)) @ x, (d - p) @ x)
        coef += step
        p = expit(x @ coef)
        if step @ step < TOLERANCE**2:
            treated, controls = d / p, (1 - d) / (1 - p)
            return treated @ y / treated.sum() - controls @ y / controls.sum()


def probit_ipw(covariate, d, y):
    """For (replications, n) arrays."""
    sign = 2 * d - 1
    signed, square = sign * covariate, covariate * covariate
    a, b = np.zeros((2, len(d), 1))
    while True:
        margin = a * sign + b * signed
        mills = np.exp(-0.5 * margin * margin) / (np.sqrt(2 * np.pi) * ndtr(margin))
        curvature = mills * (mills + margin)
        g0, g1, h00 = np.vecdot(mills, sign), np.vecdot(mills, signed), curvature.sum(1)
        h01, h11 = np.vecdot(curvature, covariate), np.vecdot(curvature, square)
        step = np.array([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0]) / (h00 * h11 - h01 * h01)
        a, b = a + step[0, :, None], b + step[1, :, None]
        if np.abs(step).max() < TOLERANCE:
            break
    weights = 1 / ndtr(a * sign + b * signed)
    treated, controls = weights * d, weights * (1 - d)
    return np.vecdot(treated, y) / treated.sum(1) - np.vecdot(controls, y) / controls.sum(1)


def replications(n, reps):
    rng = np.random.default_rng(0)
    return [probit_ipw(*pohlmeier_samples(rng, (100, n))) for _ in range(reps // 100)]


def _ridge(sums, at, h):
    s0, s1, s2, t0, t1 = np.moveaxis(sums, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        centre = s1 / s0
        gap, ridge = at - centre, np.where(np.isinf(h), 0, h * (5 / 16) / 0.75)
        return t0 / s0 + (t1 - t0 * centre) * gap / (s2 - s1 * centre + ridge * np.abs(gap))


def ridge_att(p, d, y):
    """Dense ridge matching with the cross-validation over 30 bandwidths."""
    x, y0 = p[d == 0], y[d == 0]
    terms = np.column_stack([np.ones_like(x), x, x * x, y0, x * y0])
    squares = (x[:, None] - x) ** 2
    np.fill_diagonal(squares, 1e300)
    # max(h² - t², 0) is h² times the kernel, and takes two passes in a block that fits the cache.
    limits = np.minimum(BANDWIDTHS, 1e8)[:, None, None] ** 2
    rows = max(1, 2**16 // (len(x) * len(limits)))
    sums = np.empty((len(limits), len(x), 5))
    for first in range(0, len(x), rows):
        kernel = limits - squares[first : first + rows]
        np.maximum(kernel, 0, out=kernel)
        sums[:, first : first + rows] = (kernel.reshape(-1, len(x)) @ terms).reshape(
            len(limits), -1, 5
        )
    errors = ((y0 - _ridge(sums / limits, x, BANDWIDTHS[:, None])) ** 2).sum(1)
    h, at = BANDWIDTHS[np.nanargmin(errors)], p[d == 1]
    return np.nanmean(
        y[d == 1] - _ridge(np.maximum(1 - ((at[:, None] - x) / h) ** 2, 0) @ terms, at, h)
    )


def ridge_replications(n, reps):
    rng = np.random.default_rng(0)
    effects = []
    for _ in range(reps):
        p = expit(np.sqrt(2) * rng.standard_normal(n))
        d = 1.0 * (rng.random(n) < p)
        effects.append(
            ridge_att(p, d, (1 - d) * (0.15 + 0.7 * p + 0.12**0.5 * (rng.random(n) - 0.5)))
        )
    return effects
