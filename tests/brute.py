"""The definitions, written out slowly in NumPy and statsmodels."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize

BANDWIDTHS = [*(0.01 * 1.2**g for g in range(29)), np.inf]
NEIGHBORS = [*range(1, 22), *range(25, 54, 4), np.inf]


def binary_fit(x, d, w=None, link="logit"):
    links = {"logit": sm.families.links.Logit(), "probit": sm.families.links.Probit()}
    model = sm.GLM(d, x, sm.families.Binomial(links[link]), freq_weights=w)
    return model.fit(tol=1e-14, maxiter=200)


def scores(x, d, w=None, link="logit"):
    return binary_fit(x, d, w, link).predict(x)


def least_squares(x, y, w):
    return np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]


def weighting(method, estimand, p, d, y, z, w, cap=np.inf, stabilize=False):
    """(mean1, mean0) of the methods that use propensity weights or an outcome model."""
    tilt = {"ate": 1 + 0 * p, "att": p, "atc": 1 - p, "ato": p * (1 - p)}[estimand]
    target = w * {"att": d, "atc": 1 - d}.get(estimand, tilt)
    share = np.where(d == 1, w @ d, w @ (1 - d)) / w.sum() if stabilize else 1
    u = np.minimum(share * tilt / np.where(d == 1, p, 1 - p), cap)
    if method == "wls":
        coef = least_squares(np.column_stack([z, d]), y, w * u)
        base = np.average(z @ coef[:-1], weights=target)
        return base + coef[-1], base
    means = []
    for arm, chance in ((d, p), (1 - d, 1 - p)):
        if method == "ipw":
            means.append(np.average(y, weights=w * u * arm))
        elif method == "ipw1":
            means.append((w * u / share * arm) @ y / target.sum())
        elif method == "ipw3":
            a = arm / chance * (1 - chance) - (1 - arm)
            c = np.average(a, weights=w) / np.average(a**2, weights=w) / chance
            means.append(np.average(y, weights=w * arm / chance * (1 - c)))
        else:
            fitted = z @ least_squares(z, y, w * arm * (u if method == "ipwra" else 1))
            residual = (w * u / share * arm) @ (y - fitted) if method == "aipw" else 0
            means.append((target @ fitted + residual) / target.sum())
    return tuple(means)


def local(fit, kernel, h):
    """A smoother (x, y, w, at) -> the fit at one point, NaN if there is none."""

    def smoother(x, y, w, at):
        u = (x - at) / h
        if kernel == "gaussian":
            k, r, near = np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi), 8**-0.5, np.abs(u) <= 6
        else:
            near = np.abs(u) < 1 - 1e-9
            k, r = 0.75 * (1 - u**2) * near, 5 / 16
        if not near.any():
            return np.nan
        k = k * w
        mean, centre = k @ y / k.sum(), k @ x / k.sum()
        if fit == "constant":
            return mean
        if np.ptp(x[k > 0]) == 0:
            return mean if fit == "ridge" or x[k > 0][0] == at else np.nan
        ridge = r * h * abs(at - centre) if fit == "ridge" and np.isfinite(h) else 0
        slope = k @ ((y - mean) * (x - centre)) / (k @ (x - centre) ** 2 + ridge)
        return mean + slope * (at - centre)

    return smoother


def radius(r):
    def smoother(x, y, w, at):
        near = np.abs(x - at) <= r
        return np.average(y[near], weights=w[near]) if near.any() else np.nan

    return smoother


def nearest(k, kernel="uniform", caliper=np.inf, fit="constant", span=False):
    def smoother(x, y, w, at):
        distance = np.abs(x - at)
        wanted = k * w.sum() if span else k
        reach = min(
            (r for r in distance if w[distance <= r].sum() >= wanted - 1e-9), default=np.inf
        )
        if kernel == "uniform":
            return radius(min(reach, caliper))(x, y, w, at)
        beyond = distance[distance > reach].min(initial=np.inf)
        return local(fit, kernel, min(beyond, caliper))(x, y, w, at)

    return smoother


def smooth(smoother, x, y, w, at):
    return np.array([smoother(x[w > 0], y[w > 0], w[w > 0], point) for point in at])


def cross_validated(family, grid):
    """A smoother's family -> (x, y, w) -> its member with the least leave-one-out error."""

    def choose(x, y, w):
        x, y, w = x[w > 0], y[w > 0], w[w > 0]
        others = ~np.eye(len(x), dtype=bool)
        errors = [
            w
            @ (y - [family(v)(x[o], y[o], w[o], at) for at, o in zip(x, others, strict=True)]) ** 2
            for v in grid
        ]
        return family(grid[np.nanargmin(errors)])

    return choose


def matching(choose, estimand, p, d, y, w, density_trim=None):
    """The effect, with choose(x, y, w) giving the smoother for an arm of donors."""
    differences, target = np.zeros(len(y)), np.zeros(len(y))
    for arm in {"ate": (0, 1), "att": (1,), "atc": (0,)}[estimand]:
        mine, donors = (d == arm) & (w > 0), (p[d != arm], y[d != arm], w[d != arm])
        fitted = smooth(choose(*donors), *donors, p[mine])
        if density_trim:
            h = (
                2.34
                * np.sqrt(np.cov(donors[0], aweights=donors[2], ddof=0))
                * donors[2].sum() ** -0.2
            )
            density = (np.maximum(1 - ((p[mine, None] - donors[0]) / h) ** 2, 0) * donors[2]).sum(1)
            cut = np.quantile(density, density_trim, weights=w[mine], method="inverted_cdf")
            fitted[density <= cut] = np.nan
        differences[mine] = np.nan_to_num((2 * arm - 1) * (y[mine] - fitted))
        target[mine] = w[mine] * ~np.isnan(fitted)
    return np.average(differences, weights=target)


def incidence(time, kind, w, at, cause=1, entry=-1):
    """The Aalen-Johansen estimate, with a step at each distinct time."""
    steps = np.unique(time[(kind > 0) & (w > 0)])[:, None]
    at_risk, ending = ((time >= steps) & (entry < steps)) @ w, time == steps
    alive = np.cumprod([1, *(1 - (ending & (kind > 0)) @ w / at_risk)])[:-1]
    return (steps[:, 0] <= np.asarray(at)[..., None]) @ (
        alive * ((ending & (kind == cause)) @ w) / at_risk
    )


def restricted_mean(time, kind, w, horizon, cause=1, entry=-1):
    edges = np.unique([0, *time[time < horizon], horizon])
    return np.diff(edges) @ (1 - incidence(time, kind, w, edges[:-1], cause, entry))


def median(time, kind, w, cause=1, entry=-1):
    steps = np.unique(time)
    reached = incidence(time, kind, w, steps, cause, entry) >= 0.5 - 1e-9
    return steps[reached.argmax()] if reached.any() else np.nan


def cox(time, event, d, w, ties="efron", entry=-1):
    """The log hazard ratios of the arms 1, 2, ..., from the root of the partial score."""
    x, event = 1.0 * (d[:, None] == np.arange(1, d.max() + 1)), event & (w > 0)
    terms, exposures = [], []
    for t in np.unique(time[event]):
        tied = event & (time == t)
        for share in np.arange(tied.sum()) / tied.sum() * (ties == "efron"):
            terms.append(w[tied].mean())
            exposures.append(w * (((time >= t) & (entry < t)) - share * tied))

    def score(coef):
        risks = np.array(exposures) * np.exp(x @ coef)
        return w[event] @ x[event] - (terms / risks.sum(1)) @ risks @ x

    return optimize.root(score, np.zeros(x.shape[1]), tol=1e-13).x


def quantile(y, w, level):
    return min(value for value in y[w > 0] if w[y <= value].sum() >= (level - 1e-9) * w.sum())
