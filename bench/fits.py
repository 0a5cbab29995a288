"""The balancing fits: their speed beside the logit and NumPy, and when they help."""

import os
import statistics
import subprocess
import sys
from functools import partial

import numpy as np

import jaxps as ps
from bench import data
from bench.harness import agree, first_run, race, scaled, seconds

WORKLOADS = ["entropy_draws", "entropy_first_call", "kang_schafer"]

DRAWS = 1000
MODEL = "catholic ~ math8 * faminc8"


class NumpyEntropy:
    """Whitened, warm-started Newton on each weighted arm's own rows, with tabulated products."""

    def __init__(self, x, d, y, estimand):
        columns = np.linalg.qr(x)[0].T * np.sqrt(len(d))
        self.columns, self.y = ([a[..., d == arm].copy() for arm in (0, 1)] for a in (columns, y))
        self.products = [(c[:, None] * c).reshape(-1, c.shape[1]) for c in self.columns]
        self.weighted, self.target = ((0,), (1,)) if estimand == "att" else ((0, 1), (0, 1))
        self.starts = [(np.zeros(x.shape[1]), np.ones(len(y))) for y in self.y]
        ones = [np.ones(len(y)) for y in self.y]
        for arm in self.weighted:
            coef = self.fit(arm, ones)
            self.starts[arm] = coef, np.exp(coef @ self.columns[arm])

    def fit(self, arm, counts):
        goal = sum(self.columns[a] @ counts[a] for a in self.target)
        (coef, tilt), columns = self.starts[arm], self.columns[arm]
        while True:
            weights = counts[arm] * tilt
            hessian = (self.products[arm] @ weights).reshape(len(coef), -1)
            step = np.linalg.solve(hessian, goal - columns @ weights)
            coef = coef + step / max(1, np.sqrt(step @ step))
            if step @ step < 1e-6:
                return coef
            tilt = np.exp(coef @ columns)

    def effect(self, counts):
        weights = list(counts)
        for arm in self.weighted:
            weights[arm] = counts[arm] * np.exp(self.fit(arm, counts) @ self.columns[arm])
        control, treated = (w @ y / w.sum() for w, y in zip(weights, self.y, strict=True))
        return treated - control

    def run(self, draws):
        rng, sizes = np.random.default_rng(0), [len(y) for y in self.y]
        return [
            self.effect([1.0 * np.bincount(rng.integers(n, size=n), minlength=n) for n in sizes])
            for _ in range(draws)
        ]


def entropy_draws():
    name, frame = data.nels()
    x, d, y = data.nels_arrays(frame)
    counts = 1.0 * np.random.default_rng(0).poisson(1.0, len(d))
    for estimand in ("att", "ate"):
        call = partial(ps.estimate, frame.assign(w=counts), MODEL, "math12", estimand=estimand)
        ours, logit = (
            partial(call, fit=f, inference=ps.Bootstrap(DRAWS)) for f in ("entropy", "mle")
        )
        first, tuned = first_run(ours), NumpyEntropy(x, d, y, estimand)
        expected = call(fit="entropy", weights="w", inference=None).effect
        agree("NumPy", tuned.effect([counts[d == 0], counts[d == 1]]), expected, 1e-5)
        logit()
        peers = {
            "tuned NumPy": scaled(tuned.run, DRAWS, DRAWS),
            "our logit": partial(seconds, logit),
        }
        race(f"1,000 draws of entropy balancing, {estimand.upper()}, on {name}", ours, first, peers)


def entropy_first_call():
    def process(fit):
        code = (
            "import jaxps as ps; from bench import data; "
            f"ps.estimate(data.nels()[1], {MODEL!r}, 'math12', fit={fit!r})"
        )
        uncached = os.environ | {"JAXPS_CACHE_DIR": "off"}
        return seconds(
            lambda: subprocess.run([sys.executable, "-c", code], env=uncached, check=True)
        )

    fits = ("mle", "entropy", "cbps", "tilting", "firth")
    rounds = [[process(fit) for fit in fits] for _ in range(3)]
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    print("A whole process with nothing cached: the ATE by ipw, with analytic errors")
    for fit, median in zip(fits, medians, strict=True):
        print(f"  {fit:<10}{median:6.2f} s   {median / medians[0]:.2f}x the logit's")


def kang_schafer(n=1000, reps=2000):
    import pandas as pd

    estimators = {
        f"{method}, {fit}": ps.Estimator(method, fit=fit)
        for method in ("ipw", "aipw")
        for fit in ("mle", "firth", "cbps", "tilting", "entropy")
    }
    designs = {
        "both right": ps.designs.KangSchafer(),
        "score wrong": ps.designs.KangSchafer(wrong_score=True),
        "both wrong": ps.designs.KangSchafer(wrong_score=True, wrong_outcome=True),
    }
    tables = {}
    for name, design in designs.items():
        table = ps.simulate(design, estimators, n, reps).table().set_index("estimator")
        tables[name] = table.assign(rmse=np.sqrt(table.mse))[["bias", "rmse", "failed"]]
    print(f"The ATE in the design of Kang and Schafer, n = {n:,}, {reps:,} replications")
    print(pd.concat(tables, axis=1).round(2).to_string())
