"""The jobs that an analyst waits for, with nothing cached: revising a model, and large samples."""

import os

import numpy as np
import pandas as pd

import jaxps as ps
from bench import data
from bench.harness import agree, seconds
from bench.speed import race_bootstrap

WORKLOADS = ["eight_formulas", "long_sample", "wide_sample"]

DRAWS = 500


def _arrays(frame, k):
    x = np.column_stack([np.ones(len(frame)), frame.iloc[:, :k]])
    return x, frame.d.to_numpy(float), frame.y.to_numpy()


def eight_formulas():
    """Each formula has one more covariate and 40 fewer rows. Every time includes compiling."""
    os.environ["JAXPS_CACHE_DIR"] = "off"
    frame = pd.DataFrame(data.synthetic(3000, 13)[0])
    steps = [(frame.iloc[40 * k :].sort_values("d", kind="stable"), k) for k in range(5, 13)]
    estimate, effects = ps.estimate, []

    def ours():
        for rows, k in steps:
            model, inference = "d ~ " + " + ".join(frame.columns[:k]), ps.Bootstrap(DRAWS)
            effects.append(estimate(rows, model, "y", estimand="att", inference=inference).effect)

    first, warm = seconds(ours), seconds(ours)
    from bench import peers_numba, peers_numpy, peers_statsmodels

    samples = [_arrays(*step) for step in steps]
    agree("statsmodels", [peers_statsmodels.effect(*s, False) for s in samples], effects[:8])

    def numba_loop(x, d, y):
        tuned = peers_numpy.Bootstrap(x, d, y, False)
        draws = peers_numba.compile_bootstrap(x.shape[1], False, peers_numba.polynomial_exp)[1]
        draws(np.vstack([tuned.columns, d, y, tuned.p]), tuned.coef, int((d == 0).sum()), DRAWS)

    peers = {
        "statsmodels loop": lambda *s: peers_statsmodels.bootstrap(*s, False, DRAWS),
        "tuned NumPy": lambda *s: peers_numpy.Bootstrap(*s, False).run(DRAWS),
        "parallel Numba, own exp": numba_loop,
    }
    print(f"Eight formulas on 3,000 rows, with {DRAWS} draws each")
    print(f"  {'jaxps':<28}{first:9.2f} s   compiling {first - warm:.1f} s")
    for name, peer in peers.items():
        taken = sum(seconds(lambda peer=peer, sample=sample: peer(*sample)) for sample in samples)
        print(f"  {name:<28}{taken:9.2f} s   jaxps is {taken / first:.2f}x as fast", flush=True)


def _large(n, k, draws):
    os.environ["JAXPS_CACHE_DIR"] = "off"
    columns, model = data.synthetic(n, k)
    frame, title = pd.DataFrame(columns), f"{draws} draws of logit + ipw ATT (n = {n:,}, k = {k})"
    options = {"treatment": model, "outcome": "y", "estimand": "att"}
    race_bootstrap(title, frame, _arrays(frame, k - 1), False, draws, **options)


def long_sample():
    _large(1_000_000, 20, 128)


def wide_sample():
    _large(100_000, 100, 256)
