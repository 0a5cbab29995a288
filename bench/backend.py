"""Penalised scores beside glmnet and scikit-learn, and a user's own function beside ours."""

import os
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxps as ps
from bench.harness import agree, first_run, race, scaled, seconds

WORKLOADS = ["lasso_draws", "lasso_path", "wide_lasso_path", "own_function"]

DRAWS, PENALTY = 200, 0.003


def many_columns(n, k):
    """Half are normal and half are codes of 2% to 30%. Neighbours correlate, and 30 matter."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, k))
    for j in range(1, k):
        x[:, j] = 0.5 * x[:, j - 1] + 0.75**0.5 * x[:, j]
    x[:, 1::2] = x[:, 1::2] > rng.uniform(0.5, 2, k // 2)
    used = x[:, rng.choice(k, 30, replace=False)]
    index = (used - used.mean(0)) / used.std(0) @ rng.normal(0, 0.2, 30)
    d = 1.0 * (rng.logistic(size=n) < index - 1)
    y = d + index + rng.standard_normal(n)
    return x, d, y, {f"x{j}": x[:, j].copy() for j in range(k)} | {"d": d, "y": y}


def _glmnet(folder, x, d, y):
    """Return a function of the draws, or of 0 to cross-validate; None without R's glmnet."""
    if not shutil.which("Rscript") or subprocess.call(
        ["Rscript", "-e", "library(glmnet)"], stderr=subprocess.DEVNULL
    ):
        return None
    np.c_[x, d, y].T.copy().tofile(file := Path(folder) / "values")
    command = ["Rscript", Path(__file__).with_name("glmnet.R"), file, *x.shape, PENALTY]
    return lambda draws: list(
        map(float, subprocess.check_output([*map(str, command), str(draws)]).split())
    )


def _quietly():
    os.environ["JAXPS_CACHE_DIR"] = "off"
    warnings.simplefilter("ignore")


def lasso_draws():
    _quietly()
    x, d, y, frame = many_columns(20_000, 500)
    fit, draws = ps.ElasticNet(PENALTY), ps.Bootstrap(DRAWS)
    ours = partial(ps.estimate, frame, "d ~ .", "y", fit=fit, inference=draws)
    first, effect, n = first_run(ours), ours().effect, len(d)
    from sklearn.linear_model import LogisticRegression

    standard, rng = (x - x.mean(0)) / x.std(0), np.random.default_rng(0)
    # Its other solver for the lasso, SAGA, is slower here. This one penalises the intercept too,
    # unless that is scaled up.
    model = LogisticRegression(
        C=1 / (n * PENALTY), l1_ratio=1, solver="liblinear", intercept_scaling=30
    )

    def in_sklearn(w):
        used = w > 0
        p = model.fit(standard[used], d[used], w[used]).predict_proba(standard)[:, 1]
        return np.average(y, weights=w * d / p) - np.average(y, weights=w * (1 - d) / (1 - p))

    def loop(draws):
        return [
            in_sklearn(1.0 * np.bincount(rng.integers(n, size=n), minlength=n))
            for _ in range(draws)
        ]

    agree("scikit-learn", in_sklearn(np.ones(n)), effect, 2e-3)
    peers = {"scikit-learn, liblinear": scaled(loop, 5, DRAWS)}
    with tempfile.TemporaryDirectory() as folder:
        if in_r := _glmnet(folder, x, d, y):
            agree("glmnet", in_r(1)[1], effect, 1e-3)
            peers["R glmnet"] = lambda: in_r(10)[0] * DRAWS / 10
        race(f"20,000 x 500, lasso: {DRAWS} draws", ours, first, peers, rounds=3)


def _path(n, k):
    _quietly()
    x, d, y, frame = many_columns(n, k)
    ours = partial(ps.estimate, frame, "d ~ .", "y", fit="lasso", inference=None)
    first, peers = first_run(ours), {}
    with tempfile.TemporaryDirectory() as folder:
        if in_r := _glmnet(folder, x, d, y):
            # The folds differ, and so the choice may by a few steps of the path.
            agree("glmnet", in_r(0)[1], ours().penalty, 0.35)
            peers["R cv.glmnet"] = lambda: in_r(0)[0]
        else:
            from sklearn.linear_model import LogisticRegressionCV

            grid = 1 / (n * ours().penalty * np.geomspace(0.3, 10, 10))
            model = LogisticRegressionCV(
                Cs=grid, cv=10, l1_ratios=[1], solver="liblinear", scoring="neg_log_loss"
            )
            peers["scikit-learn, 10 penalties"] = lambda: seconds(
                lambda: model.fit((x - x.mean(0)) / x.std(0), d)
            )
        race(f"{n:,} x {k:,}, lasso: ten-fold cross-validation", ours, first, peers, rounds=1)


def lasso_path():
    _path(20_000, 500)


def wide_lasso_path():
    _path(1_000, 4_000)


def hajek(s):
    score = jax.nn.sigmoid(s.x @ ps.kernels.fit_logit(s.x, s.d, s.weights).coef)
    treated, controls = s.weights * s.d / score, s.weights * (1 - s.d) / (1 - score)
    return s.y @ (treated / treated.sum() - controls / controls.sum())


def own_function():
    _quietly()
    jax.config.update("jax_enable_x64", True)
    x, d, y, _ = many_columns(50_000, 40)
    sample, key, draws = ps.Sample(np.c_[np.ones(len(d)), x[:, :20]], d, y), jax.random.key(0), 256
    ours = partial(ps.resample, hajek, sample, key, draws)
    first = first_run(ours)

    def built_in():
        return ps.resample(ps.Estimator(), sample, key, draws).value

    @jax.jit
    def by_hand(sample, keys):
        def draw(key):
            picks = jax.random.randint(key, d.shape, 0, len(d))
            return hajek(sample._replace(weights=jax.numpy.zeros(len(d)).at[picks].add(1)))

        return jax.lax.map(draw, keys, batch_size=16)

    def mapped(count):
        return by_hand(sample, jax.random.split(key, count)).block_until_ready()

    agree("The Estimator", built_in(), ours(), 1e-5)
    mapped(32)
    peers = {
        "the function under lax.map": scaled(mapped, 32, draws),
        "the Estimator": lambda: seconds(built_in),
    }
    race(f"50,000 x 21, a function with a logit: {draws} draws", ours, first, peers, rounds=5)
