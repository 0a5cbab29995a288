"""Matching without replacement and on covariates, against compiled loops and a k-d tree."""

import os
import tempfile
import warnings
from functools import partial

import numpy as np
from scipy import special

import jaxps as ps
from bench import data
from bench.harness import agree, first_run, in_new_process, race, seconds, warm_time

WORKLOADS = ["pairs", "pairs_scaling", "pairs_first_call", "mahalanobis"]
MODEL = "d ~ x1 + x2 + x3 + x4 + x5"

# Matching without a caliper leaves an imbalance, and the warning would bury the timings.
warnings.simplefilter("ignore", ps.JaxpsWarning)


def sample(n, intercept=-1.55, slope=0.35):
    """Five covariates; by default a fifth of the rows are treated."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5, n))
    d = 1.0 * (rng.logistic(size=n) < intercept + slope * x.sum(0))
    columns = {f"x{j + 1}": column for j, column in enumerate(x)}
    return columns | {"d": d, "y": d + x.sum(0) + rng.normal(size=n)}


def covariates(frame):
    return np.column_stack([frame[f"x{j}"] for j in range(1, 6)])


def greedy_sweep(p, d, y):
    """The effect from rows in descending order of p, with a stack of the free controls passed."""
    controls, stack = np.flatnonzero(d == 0), np.empty(len(p), np.int64)
    below = top = pairs = 0
    total = 0.0
    for row in np.flatnonzero(d):
        while below < len(controls) and controls[below] < row:
            stack[top], top, below = controls[below], top + 1, below + 1
        up = p[stack[top - 1]] - p[row] if top else np.inf
        down = p[row] - p[controls[below]] if below < len(controls) else np.inf
        if up < down:
            top -= 1
            total, pairs = total + y[row] - y[stack[top]], pairs + 1
        elif down < np.inf:
            total, pairs, below = total + y[row] - y[controls[below]], pairs + 1, below + 1
    return total / pairs


def pairs():
    frame = sample(100_000)
    ours = partial(ps.estimate, frame, MODEL, "y", method="pairs")
    first = first_run(ours)
    import numba

    sweep = numba.njit(greedy_sweep)

    def by_hand():
        x, coef, step = np.column_stack([np.ones(100_000), covariates(frame)]), np.zeros(6), 1
        while np.abs(step).max() > 1e-9:
            p = special.expit(x @ coef)
            step = np.linalg.solve((x.T * (p * (1 - p))) @ x, (frame["d"] - p) @ x)
            coef += step
        order = np.argsort(-p)
        return sweep(p[order], frame["d"][order], frame["y"][order])

    agree("Numba", by_hand(), ours().effect, 1e-4)
    peers = {"NumPy and Numba, no errors": lambda: seconds(by_hand)}
    race("Greedy pairs with their logit, 100,000 rows", ours, first, peers, 5)


def pairs_scaling():
    for title, options in (("a fifth treated", ()), ("few controls near the treated", (0, 1.0))):
        small, large = (
            warm_time(partial(ps.estimate, sample(n, *options), MODEL, "y", method="pairs"))
            for n in (100_000, 1_000_000)
        )
        print(f"  {title:<32}1e5 rows {small:.3f} s, 1e6 {large:.2f} s: {large / small:.1f} times")


def first_seconds(method):
    frame, estimate = data.nels()[1], ps.estimate
    model = "catholic ~ math8 * faminc8"
    return [seconds(lambda: estimate(frame, model, "math12", method=method, estimand="att"))]


def pairs_first_call():
    for method in ("pairs", "nearest"):
        times = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as os.environ["JAXPS_CACHE_DIR"]:
                times += in_new_process(first_seconds, method)
        print(f"  {method:<10}{np.median(times):.2f} s for the first call, with nothing cached")


def mahalanobis():
    from scipy.spatial import KDTree

    frame, method = sample(20_000), ps.Nearest(distance="mahalanobis")
    ours = partial(ps.estimate, frame, MODEL, "y", method=method, estimand="att", inference=None)
    first = first_run(ours)

    def by_tree():
        x, treated, y = covariates(frame), frame["d"] == 1, frame["y"]
        x = x @ np.linalg.cholesky(np.linalg.inv(np.cov(x.T)))
        return np.mean(y[treated] - y[~treated][KDTree(x[~treated]).query(x[treated])[1]])

    agree("SciPy", by_tree(), ours().effect)
    peers = {"SciPy's k-d tree": lambda: seconds(by_tree)}
    race("Mahalanobis neighbours in five covariates, 20,000 rows", ours, first, peers, 5)
