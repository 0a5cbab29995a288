"""Where one algorithm overtakes another. The constants in `jaxps.kernels` come from here."""

from functools import partial
from unittest import mock

import jax
import numpy as np

import jaxps as ps
from bench import data
from bench.harness import warm_time
from jaxps import datasets
from jaxps.kernels.fitting import design
from jaxps.kernels.smoothing import smoothers, window_sums

WORKLOADS = ["solvers", "dense_forms"]


def _time_with(run, module, **constants):
    jax.clear_caches()
    with mock.patch.multiple(module, **constants):
        return warm_time(run)


def _fit(x, d, solver):
    return ps.kernels.fit_logit(x, d, solver=solver).coef.block_until_ready()


def _solvers_on(label, x, d, y):
    with jax.enable_x64(True):
        fits = [warm_time(partial(_fit, x, d, solver)) for solver in ("newton", "lbfgs")]
        traced = jax.jit(partial(ps.resample, ps.Estimator(), key=jax.random.key(0), draws=128))

        def draws():
            return traced(ps.Sample(x, d, y)).value.block_until_ready()

        refits = [_time_with(draws, design, NEWTON_WIDTH=w, _TABLE_ENTRIES=2**30) for w in (999, 0)]
    print(
        f"  {label}: one fit {fits[0] / fits[1]:.2f}, draws {refits[0] / refits[1]:.2f}", flush=True
    )


def solvers():
    print("Newton's time over that of BFGS")
    _solvers_on("LaLonde CPS, k = 10", *data.lalonde_arrays(datasets.lalonde()))
    for k in (8, 16, 32, 48, 100):
        columns, _ = data.synthetic(10_000, k)
        d, y = columns.pop("d"), columns.pop("y")
        x = np.column_stack([np.ones(len(d)), *columns.values()])
        _solvers_on(f"normal covariates, n = 10,000, k = {k}", x, d, y)


def dense_forms():
    print("The dense form's time over the sorted one's, for ridge matching in simulation")
    for kernel, sizes in (("epanechnikov", (50, 400)), ("gaussian", (100, 150, 200, 400))):
        for n in sizes:
            estimators = {"ridge": ps.Estimator(ps.Ridge(kernel), "att")}
            run = partial(ps.simulate, ps.designs.Frolich(), estimators, n, 50_000 // n)
            dense = _time_with(
                run, smoothers, DENSE_ROWS=10**6, choose_route=lambda *a: window_sums.dense(*a[:3])
            )
            print(
                f"  {kernel}, n = {n:4}: {dense / _time_with(run, smoothers, DENSE_ROWS=0):.2f}",
                flush=True,
            )
