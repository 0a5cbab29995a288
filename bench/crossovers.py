"""Where one algorithm overtakes another. The constants in `jaxps.kernels` come from here."""

from functools import partial
from unittest import mock

import jax
import numpy as np

import jaxps as ps
from bench import data
from bench.harness import warm_time
from jaxps.kernels import kernel_sums, smoothers, start


def _time_with(run, module, **constants):
    jax.clear_caches()
    with mock.patch.multiple(module, **constants):
        return warm_time(run)


def _fit(x, d, solver):
    return ps.kernels.fit_logit(x, d, solver=solver).coef.block_until_ready()


def solvers():
    print("Newton's time over that of L-BFGS, n = 10,000")
    for k in (16, 32, 48, 100, 200):
        columns, _ = data.synthetic(10_000, k)
        d, y = columns.pop("d"), columns.pop("y")
        x = np.column_stack([np.ones(len(d)), *columns.values()])
        with jax.enable_x64(True):
            fits = [warm_time(partial(_fit, x, d, solver)) for solver in ("newton", "lbfgs")]
            draws = partial(ps.resample, ps.Estimator(), ps.Sample(x, d, y), jax.random.key(0), 128)
            refits = [_time_with(draws, start, LBFGS_WIDTH=width) for width in (10**6, 0)]
        print(
            f"  k = {k:3}: one fit {fits[0] / fits[1]:.2f}, draws {refits[0] / refits[1]:.2f}",
            flush=True,
        )


def dense_forms():
    print("The dense form's time over the sorted one's, for ridge matching in simulation")
    for kernel, sizes in (("epanechnikov", (50, 100, 400)), ("gaussian", (100, 400, 800, 1600))):
        for n in sizes:
            estimators = {"ridge": ps.Estimator(ps.Ridge(kernel), "att")}
            run = partial(ps.simulate, ps.designs.Frolich(), estimators, n, 50_000 // n)
            dense = _time_with(
                run, smoothers, DENSE_ROWS=10**6, _route=lambda *a: kernel_sums.dense(*a[:3])
            )
            print(
                f"  {kernel}, n = {n:4}: {dense / _time_with(run, smoothers, DENSE_ROWS=0):.2f}",
                flush=True,
            )
