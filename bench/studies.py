"""A simulation study of the size that is published, written as its author would write it."""

import itertools
import os
import tempfile
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxps as ps
from bench.harness import agree, first_run, in_new_process, race, scaled, seconds

WORKLOADS = ["typical_study", "typical_grid", "power_curve"]

ROWS, CONTINUOUS, CUT = 1000, 5, -0.3
SELECTION = np.log([1.1, 1.2, 1.5, 1.75, 2, 1.25, 1.5, 2, 0.8, 0.5]) / 2
RISK = np.log([2, 1.75, 1.1, 1.5, 1.2, 2, 1.5, 1.1, 1.25, 2])
GRID = {"intercept": [-2.0, -1.5, -1.0, -0.5], "effect": [0.0, 0.5, 1.0]}
IPW = {"ipw": ps.Estimator()}


def design(key, n, intercept=-1.0, effect=1.0):
    """Five normal and five binary covariates confound a continuous outcome."""
    for_x, for_d, for_y = jax.random.split(key, 3)
    x = jax.random.normal(for_x, (n, len(RISK)))
    x = x.at[:, CONTINUOUS:].set(1.0 * (x[:, CONTINUOUS:] < CUT))
    d = jax.random.bernoulli(for_d, jax.nn.sigmoid(intercept + x @ SELECTION))
    y = x @ RISK + effect * d + 3 * jax.random.normal(for_y, (n,))
    return ps.Sample(jnp.c_[jnp.ones(n), x], d, y)


def _loop(estimate, scenarios, reps):
    """Like jaxps, it draws each replication's random numbers once for all the scenarios."""
    rng, found = np.random.default_rng(0), []
    for _ in range(reps):
        x = np.c_[np.ones(ROWS), rng.standard_normal((ROWS, len(RISK)))]
        x[:, 1 + CONTINUOUS :] = x[:, 1 + CONTINUOUS :] < CUT
        margin = x[:, 1:] @ SELECTION - rng.logistic(size=ROWS)
        untreated = x[:, 1:] @ RISK + 3 * rng.standard_normal(ROWS)
        for intercept, effect in scenarios:
            d = 1.0 * (intercept + margin > 0)
            found.append(estimate(x, d, untreated + effect * d))
    return found


def _later_process(reps, grid):
    return [seconds(partial(ps.simulate, design, IPW, ROWS, reps, grid=grid))]


def _race_study(title, reps, grid):
    os.environ["JAXPS_CACHE_DIR"] = "off"
    ours = partial(ps.simulate, design, IPW, ROWS, reps, grid=grid)
    first = first_run(ours)
    from bench import peers_numba, peers_numpy, peers_statsmodels

    scenarios = np.array(list(itertools.product(*grid.values())) if grid else [(-1.0, 1.0)])
    with jax.enable_x64(True):
        sample = design(jax.random.fold_in(jax.random.key(0), 0), ROWS, *scenarios[0])
        x, d, y = (np.array(a, float) for a in sample[:3])
    estimates = ours().estimates["ipw"].reshape(len(scenarios), -1)
    in_numba = partial(peers_numba.study, ROWS, SELECTION, RISK, CONTINUOUS, CUT, scenarios)
    compiling = seconds(partial(in_numba, 2))
    agree("Numba", peers_numba.logit_ipw(x.T.copy(), d, y), estimates[0, 0])
    agree("Numba's spread", in_numba(2000).std(0), estimates.std(1), 0.1)
    peers = {}
    for name, module in (("statsmodels loop", peers_statsmodels), ("NumPy loop", peers_numpy)):
        agree(name, module.logit_ipw(x, d, y), estimates[0, 0])
        peers[name] = scaled(
            partial(_loop, module.logit_ipw, scenarios), 600 // len(scenarios), reps
        )
    peers["parallel Numba"] = scaled(in_numba, reps, reps)
    race(title, ours, first, peers, 5)
    print(f"  jaxps's first call takes {first[0]:.1f} s, and Numba compiles for {compiling:.1f} s")
    with tempfile.TemporaryDirectory() as os.environ["JAXPS_CACHE_DIR"]:
        later = [in_new_process(_later_process, reps, grid)[0] for _ in range(2)][1]
    print(f"  a later process, with the estimator's programs on disk, takes {later:.1f} s")


def typical_study():
    _race_study("10,000 replications of logit + ipw (n = 1,000, k = 11)", 10_000, None)


def typical_grid():
    _race_study("Twelve scenarios of the same, with 1,000 replications each", 1000, GRID)


def power_curve():
    os.environ["JAXPS_CACHE_DIR"] = "off"
    sizes = [200, 300, 450, 700]
    ours = partial(ps.simulate, design, IPW, sizes, 500, inference="analytic")
    first, warm = seconds(ours), seconds(ours)
    print(f"500 replications with analytic errors at each of n = {sizes}")
    print(f"  {'jaxps':<28}{warm:9.4f} s   compiling {first - warm:.1f} s")
