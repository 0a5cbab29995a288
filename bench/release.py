"""This checkout beside an earlier git revision, warm, in alternating runs.

The revision is the latest release, unless JAXPS_BENCH_REVISION names another.
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxps as ps
from bench import data
from bench.harness import seconds
from jaxps import datasets
from jaxps.engine import devices

WORKLOADS = ["main_workloads", "other_draws"]

ROOT = Path(__file__).parents[1]
REVISION = os.environ.get("JAXPS_BENCH_REVISION", "fc6aacf")
# Short workloads get more rounds than the least, until they have run for this long.
ROUNDS, SECONDS = 5, 2.5


def _draws(models, stratify=True, **options):
    run = partial(
        ps.estimate, *models(), inference=ps.Bootstrap(1000, stratify=stratify), **options
    )
    return lambda: run().draws


def _nels(outcome="math12 ~ math8 * faminc8"):
    return data.nels()[1], "catholic ~ math8 * faminc8", outcome


def _lalonde():
    return datasets.lalonde(), "treat ~ " + " + ".join(data.LALONDE), "re78"


def _replications():
    design, estimators = ps.designs.Pohlmeier(), {"ipw": ps.Estimator(link="probit")}
    return lambda: ps.simulate(design, estimators, 200, 50_000).estimates["ipw"]


MAIN = {
    "wls, NELS": partial(_draws, _nels, method="wls"),
    "ipw ATT, LaLonde": partial(_draws, _lalonde, estimand="att"),
    "replications of probit + ipw": _replications,
}
OTHER = {
    "wls, NELS, unstratified": partial(_draws, _nels, False, method="wls"),
    "wls, NELS, probit": partial(_draws, _nels, method="wls", link="probit"),
    "aipw, NELS": partial(_draws, _nels, method="aipw"),
    "ipw, NELS, trimmed": partial(_draws, partial(_nels, "math12"), trim="crump"),
}


def _drop_removed_options():
    """The first release asks for a compiler option that later JAX refuses. It is not for draws."""
    options = getattr(devices, "_QUICK_OPTIONS", {})
    for name, value in list(options.items()):
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            del options[name]


def serve():
    """For each workload named on standard input, print its seconds and then its estimates."""
    warnings.simplefilter("ignore")
    _drop_removed_options()
    runs, values = {}, {}
    for name in map(str.strip, sys.stdin):
        if name not in runs:
            runs[name] = (MAIN | OTHER)[name]()
            values[name] = np.asarray(runs[name]())[:1000]
        print(seconds(runs[name]), *values[name], flush=True)


def _server(package_folder):
    paths = [str(package_folder), str(ROOT)]
    script = f"import sys; sys.path[:0] = {paths!r}; from bench.release import serve; serve()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    return subprocess.Popen([sys.executable, "-c", script], **pipes)


def _answer(server):
    taken, *values = map(float, server.stdout.readline().split())
    return taken, np.array(values)


def _ask(server, name):
    print(name, file=server.stdin)
    return _answer(server)[0]


def compare(names):
    archive = subprocess.check_output(["git", "archive", REVISION, "jaxps"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with _server(ROOT) as now, _server(folder) as then:
            for name in names:
                for server in (now, then):
                    print(name, file=server.stdin)
                ours, theirs = (_answer(server)[1] for server in (now, then))
                gap = np.abs(ours - theirs).max() / theirs.std()
                if not gap < 1e-4:
                    raise SystemExit(f"{name} differs from {REVISION} by {gap:.0e} standard errors")
                rounds = []
                while len(rounds) < ROUNDS or np.sum(rounds) < SECONDS:
                    rounds.append((_ask(now, name), _ask(then, name)))
                new, old = map(statistics.median, zip(*rounds, strict=True))
                print(
                    f"  {name:<32}{new:7.3f} s, {old / new:.2f}x as fast as {REVISION}, "
                    f"and within {gap:.0e} standard errors",
                    flush=True,
                )


def main_workloads():
    compare(MAIN)


def other_draws():
    compare(OTHER)
