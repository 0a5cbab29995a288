"""A study of three doses, and the estimators written out from their definitions."""

import numpy as np
import pandas as pd
from scipy import special

ARMS = ("none", "high", "low")
MODEL = "dose ~ a + b"
EFFECTS = {"high": 2.0, "low": 1.0}


def draw(rng, n):
    a, b = rng.uniform(-1, 1, (2, n))
    d = (np.array([0 * a, 0.8 * a - 0.3, 0.4 * a - 0.7 * b]) + rng.gumbel(size=(3, n))).argmax(0)
    y = a + b + np.array([0, *EFFECTS.values()])[d] * (1 + a / 2) + rng.normal(size=n)
    return a, b, d, y


def study(seed=0, n=240):
    rng = np.random.default_rng(seed)
    a, b, d, y = draw(rng, n)
    extra = {"w": rng.uniform(0.5, 2, n), "site": np.arange(n) % 24, "ill": 1 * (y > 1)}
    return pd.DataFrame({"dose": np.array(ARMS)[d], "y": y, "a": a, "b": b, **extra})


def arrays(frame):
    member = np.array([frame.dose == arm for arm in ARMS], float)
    return np.column_stack([np.ones(len(frame)), frame.a, frame.b]), member, frame.y.to_numpy()


def chances(x, member, w):
    coef = np.zeros((3, 3))
    for _ in range(8):
        p = special.softmax(coef @ x.T, 0)
        spread = w * p[1:, None] * (np.eye(2)[..., None] - p[1:])
        hessian = np.einsum("abn,ni,nj->aibj", spread, x, x).reshape(6, 6)
        coef[1:] += np.linalg.solve(hessian, ((w * (member - p))[1:] @ x).ravel()).reshape(2, 3)
    return special.softmax(coef @ x.T, 0)


def means(x, member, y, w, method="ipw", population="ate"):
    """`population` is "ate", "ato" or an arm's number."""
    p = chances(x, member, w)
    overlap = 1 / (1 / p).sum(0)
    tilt, target = {"ate": (1, w), "ato": (overlap, w * overlap)}.get(population) or (
        p[population],
        w * member[population],
    )
    found = []
    for own, weights in zip(w * member, w * member * tilt / p, strict=True):
        root = np.sqrt(weights if method == "ipwra" else own)
        fitted = x @ np.linalg.lstsq(x * root[:, None], y * root)[0]
        residual = weights @ (y - fitted) if method == "aipw" else 0
        modelled = (target @ fitted + residual) / target.sum()
        found.append(np.average(y, weights=weights) if method == "ipw" else modelled)
    return np.array(found)


def influences(x, member, y, w, groups, **choices):
    """(groups, arms) the means' slopes in each group's weight, by differences."""
    steps = [1e-5 * (groups == group) for group in np.unique(groups)]
    ends = [[means(x, member, y, w * (1 + s * h), **choices) for h in steps] for s in (1, -1)]
    return np.subtract(*ends) / 2e-5
