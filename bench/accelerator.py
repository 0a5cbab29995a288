"""A device beside the CPU: whether each kind of program agrees, and how fast the main jobs are."""

import json
import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxps as ps
from bench.backend import hajek
from bench.harness import seconds
from bench.studies import IPW, design

WORKLOADS = ["accelerator"]

# A draw is promised to within 1e-4 standard errors on each side. In float32 nothing is.
ALLOWED, ALLOWED_IN_FLOAT32 = 2e-4, 2e-2
DRAWS = ps.Bootstrap(32)


def _frame(n):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 10))
    d = 1.0 * (rng.logistic(size=n) < x[:, :4].sum(1) / 3 - 0.5)
    y = d + x[:, :6].sum(1) + rng.standard_normal(n)
    columns = {f"x{j}": x[:, j].copy() for j in range(10)}
    others = {
        "arm": d + (rng.random(n) < 0.3),
        "site": np.arange(n) % 20,
        "died": rng.random(n) < 0.7,
    }
    frame = columns | others | {"d": d, "y": y, "time": np.exp(y / 3)}
    return frame, " + ".join(columns), ps.Sample(np.c_[np.ones(n), x], d, y)


def _kinds():
    """By name, functions that return some numbers and their standard error."""
    frame, terms, sample = _frame(2000)

    def analysis(outcome="y", inference=DRAWS, **options):
        def run():
            found = ps.estimate(frame, f"d ~ {terms}", outcome, inference=inference, **options)
            drawn = found.draws if isinstance(inference, ps.Bootstrap) else []
            return [found.effect, found.std_error, *drawn], found.std_error

        return run

    def arms():
        found = ps.contrast(frame, f"arm ~ {terms}", "y", reference=0, inference=DRAWS)[1]
        return found.draws, found.std_error

    def own(function):
        def run():
            found = ps.infer(function, sample, DRAWS)
            return [*found.draws, ps.infer(function, sample, "analytic").std_error], found.std_error

        return run

    def minimized(s):
        return ps.kernels.minimize(lambda b: (s.y - s.x @ b) ** 2, jnp.zeros(11), s.weights).coef[1]

    def study(**options):
        def run():
            found = ps.simulate(design, IPW, 1000, 8, **options)
            errors = found.std_errors["ipw"]
            return [*found.estimates["ipw"].ravel(), *errors.ravel()], errors.min()

        return run

    linear = ps.Trained(lambda key, k: jnp.zeros(k), lambda b, x: x @ b, optax.sgd(2.0), 50)
    return {
        "sandwich": analysis(f"y ~ {terms}", "analytic", method="aipw"),
        "draws in blocks": analysis(f"y ~ {terms}", method="aipw"),
        "draws in float32": analysis(dtype="float32"),
        "Bayesian draws, probit": analysis(inference=ps.Bootstrap(32, "bayesian"), link="probit"),
        "generalized draws": analysis("y ~ x0", ps.Bootstrap(32, "generalized"), method="wls"),
        "cluster jackknife": analysis(inference="auto", cluster="site"),
        "balancing fit": analysis(fit="entropy"),
        "safeguarded draws (Firth)": analysis(fit="firth", inference=ps.Bootstrap(100)),
        "lasso": analysis(fit=ps.ElasticNet(0.01)),
        "trained score": analysis(fit=linear),
        "trimming and strata": analysis(method="stratify", trim="crump"),
        "cross-validated shrinkage": analysis(inference="analytic", shrink="cv"),
        "ridge matching": analysis(method=ps.Ridge(bandwidth=0.1), estimand="att"),
        "nearest neighbours": analysis(inference="analytic", method="nearest"),
        "greedy pairs": analysis(inference="analytic", method="pairs"),
        "model averaging": analysis(inference="auto", method=ps.Average(optional=["x8", "x9"])),
        "survival": analysis(ps.Survival("time", "died", times=[1])),
        "quantiles": analysis(ps.Quantiles("y", [0.5])),
        "three arms": arms,
        "a user's function": own(hajek),
        "minimize": own(minimized),
        "a grid of replications": study(grid={"effect": [0, 1]}, inference="analytic"),
        "nested draws": study(inference=DRAWS),
    }


def _jobs():
    frame, terms, _ = _frame(100_000)
    return {
        "1,000 draws, 100,000 rows": lambda: ps.estimate(
            frame, f"d ~ {terms}", "y", inference="bootstrap"
        ),
        "10,000 replications, 1,000 rows": lambda: ps.simulate(design, IPW, 1000, 10_000),
    }


def measure():
    """Print, as JSON, what this process's device gives. The timings come first, from cold."""
    warnings.simplefilter("ignore")
    times = {name: [seconds(run) for _ in range(4)] for name, run in _jobs().items()}
    jax.config.update("jax_enable_x64", True)
    found = {}
    for name, run in _kinds().items():
        try:
            values, error = run()
            found[name] = np.asarray(values, float).tolist(), float(error)
        except Exception as error:
            found[name] = f"{type(error).__name__}: {error}"
    print(json.dumps([jax.local_devices()[0].device_kind, times, found]))


def _on(settings):
    command = [sys.executable, "-c", "from bench.accelerator import measure; measure()"]
    environment = os.environ | {"JAXPS_CACHE_DIR": "off"} | settings
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def accelerator():
    # Without an accelerator, two CPU devices at least take the sharded route.
    split = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    has_one = jax.default_backend() != "cpu"
    device, times, found = _on({} if has_one else {"XLA_FLAGS": split})
    _, host_times, expected = _on({"JAX_PLATFORMS": "cpu"})
    device = device if has_one else "two CPU devices"
    print(f"\n| Program | {device} against the CPU: largest gap, in errors |\n| --- | --- |")
    wrong = []
    for name, ours in found.items():
        failure = next((one for one in (ours, expected[name]) if isinstance(one, str)), None)
        gap = (
            np.inf if failure else np.max(np.abs(np.subtract(ours[0], expected[name][0]))) / ours[1]
        )
        if not gap <= (ALLOWED_IN_FLOAT32 if "float32" in name else ALLOWED):
            wrong.append(name)
        print(f"| {name} | {failure or f'{gap:.0e}'} |")
    print(f"\n| Job | {device} | Compiling | CPU | Compiling | Times as fast |\n{'| --- ' * 6}|")
    for name in times:
        both = [(min(own[name][1:]), own[name][0]) for own in (times, host_times)]
        cells = " | ".join(f"{warm:.3g} s | {first - warm:.1f} s" for warm, first in both)
        print(f"| {name} | {cells} | {both[1][0] / both[0][0]:.1f} |")
    if wrong:
        sys.exit(f"These disagree: {', '.join(wrong)}.")
