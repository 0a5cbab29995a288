"""The main workloads, warm and through the public interface, beside their peers."""

import itertools
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxps as ps
from bench import data
from bench.harness import agree, first_run, race, scaled
from jaxps import datasets

DRAWS = 1000
NELS = {"treatment": "catholic ~ math8 * faminc8", "outcome": "math12 ~ math8 * faminc8"}

WORKLOADS = ["nels", "lalonde", "replications", "ridge", "averaging", "nearest"]


def _r_peer(package, mode, x, d, y, expected, tolerance=1e-6):
    """R's timing, without its start-up; nothing if R or the package is not installed."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print(f"(R's {package} is not installed)")
        return {}
    part = DRAWS if mode == "match" else 100

    def run():
        with tempfile.TemporaryDirectory() as folder:
            path, table = Path(folder) / "data.csv", np.column_stack([d, y, x])
            np.savetxt(path, table, delimiter=",", header=",".join("c" * table.shape[1]))
            command = ["Rscript", Path(__file__).with_name("peers.R"), mode, path, str(part)]
            taken, estimate = map(float, subprocess.check_output(command).split())
        agree("R", estimate, expected, tolerance)
        return taken * DRAWS / part

    return {f"R {package}": run}


def race_bootstrap(title, frame, arrays, regression, count=DRAWS, **options):
    # The peers draw within arms whatever the estimand.
    warnings.filterwarnings("ignore", "stratify=True")

    def ours():
        return ps.estimate(frame, **options, inference=ps.Bootstrap(count, stratify=True))

    first = first_run(ours)
    from bench import peers_numba, peers_numpy, peers_statsmodels

    order = np.argsort(arrays[1], kind="stable")
    x, d, y = (a[order] for a in arrays)
    counts = np.random.default_rng(0).poisson(1.0, len(d)).astype(np.int32)
    weighted = frame.iloc[order].assign(counts=counts)
    expected, result = (
        ps.estimate(weighted, **options, weights="counts", inference=None).effect,
        ours(),
    )

    rows = np.repeat(np.arange(len(d)), counts)
    agree("statsmodels", peers_statsmodels.effect(x[rows], d[rows], y[rows], regression), expected)
    tuned = peers_numpy.Bootstrap(x, d, y, regression)
    agree("NumPy", tuned.effect(1.0 * counts), expected)
    # The peers do a part of the draws: about a second's worth of a large job.
    few = max(2, 2 * (3 * 10**6 // x.size))
    peers = {
        "statsmodels loop": scaled(
            partial(peers_statsmodels.bootstrap, x, d, y, regression), min(20, few), count
        ),
        "tuned NumPy": scaled(tuned.run, min(100, few), count),
    }
    table = np.vstack([tuned.columns, d, y, tuned.p])
    for name, exp in (("", peers_numba.library_exp), (", own exp", peers_numba.polynomial_exp)):
        effect, draws = peers_numba.compile_bootstrap(x.shape[1], regression, exp)
        run = partial(draws, table, tuned.coef, int((d == 0).sum()))
        agree("Numba", effect(table, tuned.coef, counts), expected)
        if count == DRAWS:
            agree("Numba's error", run(DRAWS).std(), result.std_error, 0.15)
        run(2)
        peers[f"parallel Numba{name}"] = scaled(run, min(count, 4 * few), count)
    if count == DRAWS:
        peers |= _r_peer("boot", "wls" if regression else "att", x, d, y, result.effect)
    race(title, ours, first, peers, 5 if count == DRAWS else 3)


def nels():
    name, frame = data.nels()
    title = f"1,000 draws of logit + wls on {name} (n = 5,671, k = 4)"
    race_bootstrap(title, frame, data.nels_arrays(frame), True, **NELS, method="wls")


def lalonde():
    frame, options = datasets.lalonde(), {"treatment": "treat ~ " + " + ".join(data.LALONDE)}
    title = "1,000 draws of logit + ipw ATT on LaLonde CPS (n = 16,177, k = 10)"
    race_bootstrap(
        title, frame, data.lalonde_arrays(frame), False, **options, outcome="re78", estimand="att"
    )


def _first_sample(design, n):
    with jax.enable_x64(True):
        return jax.device_get(design(jax.random.fold_in(jax.random.key(0), 0), n))


def replications():
    design, reps = ps.designs.Pohlmeier(), 50_000
    ours = partial(ps.simulate, design, {"ipw": ps.Estimator(link="probit")}, 200, reps)
    first = first_run(ours)
    from bench import peers_numpy, peers_statsmodels

    (x, d, y, *_), expected = _first_sample(design, 200), ours().estimates["ipw"][0]
    agree("statsmodels", peers_statsmodels.probit_ipw(x[:, 1], d, y), expected)
    agree("NumPy", peers_numpy.probit_ipw(x[None, :, 1], d[None], y[None]), expected)
    peers = {
        "statsmodels loop": scaled(partial(peers_statsmodels.replications, 200), 500, reps),
        "batched NumPy": scaled(partial(peers_numpy.replications, 200), 10_000, reps),
    }
    race(f"{reps:,} replications of probit + ipw (n = 200)", ours, first, peers)


def ridge():
    design, estimators = ps.designs.Frolich(), {"ridge": ps.Estimator("ridge", "att")}
    runs = {
        (n, reps): partial(ps.simulate, design, estimators, n, reps)
        for n, reps in ((100, 5000), (1600, 500))
    }
    firsts = {size: first_run(ours) for size, ours in runs.items()}
    from bench import peers_numpy

    for (n, reps), ours in runs.items():
        sample = _first_sample(design, n)
        agree(
            "NumPy",
            peers_numpy.ridge_att(sample.score, sample.d, sample.y),
            ours().estimates["ridge"][0],
        )
        peers = {
            "dense NumPy": scaled(partial(peers_numpy.ridge_replications, n), reps // 10, reps)
        }
        title = f"{reps:,} replications of ridge matching with cross-validation (n = {n:,})"
        race(title, ours, firsts[n, reps], peers)


def averaging():
    frame, method = datasets.lalonde(), ps.Average(data.LALONDE[1:])
    ours = partial(ps.estimate, frame, "treat ~ " + " + ".join(data.LALONDE), "re78", method=method)
    first = first_run(ours)
    from bench import peers_statsmodels

    x, d, y = data.lalonde_arrays(frame)
    subsets = [(0, 1, *s) for size in range(9) for s in itertools.combinations(range(2, 10), size)]

    def loop(count):
        return [peers_statsmodels.effect(x[:, s], d, y, False) for s in subsets[:: 256 // count]]

    agree("statsmodels", loop(64), ours().candidates.effect[::4])
    peers = {"statsmodels loop, no errors": scaled(loop, 64, 256)}
    race("256 candidates with their errors, averaged, on LaLonde CPS", ours, first, peers, 5)


def nearest():
    frame, formula = datasets.lalonde(), "treat ~ " + " + ".join(data.LALONDE)
    ours = partial(ps.estimate, frame, formula, "re78", method="nearest", estimand="att")
    first = first_run(ours)
    # Even at zero tolerance, Matching merges scores that nearly tie, which moves it by 4%.
    peers = _r_peer("Matching", "match", *data.lalonde_arrays(frame), ours().effect, 0.05)
    race("Pair matching with Abadie-Imbens errors on LaLonde CPS", ours, first, peers, 5)
