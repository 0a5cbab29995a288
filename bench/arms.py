"""The bootstrap of a treatment with three arms, beside a statsmodels loop."""

from functools import partial

import numpy as np

import jaxps as ps
from bench import data
from bench.harness import agree, first_run, race, scaled

DRAWS = 1000

WORKLOADS = ["three_arms"]


def _effects(x, d, y):
    import statsmodels.api as sm

    chances = sm.MNLogit(d, x).fit(disp=0).predict(x)
    means = np.array([np.average(y, weights=(d == arm) / chances[:, arm]) for arm in range(3)])
    return means[1:] - means[0]


def _loop(x, d, y, draws):
    picks = np.random.default_rng(0).integers(len(d), size=(draws, len(d)))
    return np.array([_effects(x[rows], d[rows], y[rows]) for rows in picks])


def three_arms():
    name, frame = data.nels()
    frame = frame.assign(income=np.digitize(frame.faminc8, [9, 11]))

    def ours():
        model, inference = "income ~ math8 + catholic", ps.Bootstrap(DRAWS)
        return ps.contrast(frame, model, "math12", reference=0, inference=inference)

    first = first_run(ours)
    x = np.column_stack([np.ones(len(frame)), frame.math8, frame.catholic])
    arrays = x, frame.income.to_numpy(), frame.math12.to_numpy()
    agree("statsmodels", _effects(*arrays), ours().tidy().estimate)
    peers = {"statsmodels loop": scaled(partial(_loop, *arrays), 100, DRAWS)}
    race(f"{name}: ipw with three arms, {DRAWS:,} draws", ours, first, peers)
