"""A survey's intervals in a stratified two-stage sample, and the speed of replicate weights."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, special

import jaxps as ps
from bench.harness import agree, first_run, race

WORKLOADS = ["survey_coverage", "replicate_weights"]

STRATA, PEOPLE = 15, 80
DESIGN = {"weights": "w", "cluster": "psu", "strata": "stratum"}
ANALYSES = {
    "linearised": DESIGN,
    "linearised, aipw": DESIGN | {"method": "aipw"},
    "linearised, in a domain": DESIGN | {"subset": "inside"},
    "Rao-Wu, 200 draws": DESIGN | {"inference": ps.Bootstrap(200)},
    "Fay's replicates": {"weights": "w", "inference": ps.Replicates("fay*", "fay", rho=0.3)},
}


def sample(rng):
    """Two clusters in each stratum, and then their people by chances that depend on `a`.

    The effect differs between strata, between clusters and with `a`. It averages 1, in the domain
    too, which leaves a tenth of the clusters empty.
    """
    unit = np.repeat(np.arange(2 * STRATA), 2 * PEOPLE)
    stratum, (a, b, noise) = unit // 2, rng.normal(size=(3, len(unit)))
    shares, shift = 1 + np.arange(STRATA) % 3, np.sin(np.arange(STRATA))
    level, gain = 0.4 * rng.normal(size=(2, 2 * STRATA))[:, unit]
    b += level
    d = 1 * (rng.random(len(unit)) < special.expit(-0.5 + 0.5 * a - 0.4 * b))
    effect = 1 + (shift - np.average(shift, weights=shares))[stratum] + gain + a / 2
    chance = np.where(a > 0, 0.7, 0.3)
    inside = (rng.random(len(unit)) < 0.5) & (rng.random(2 * STRATA) < 0.9)[unit]
    rows = pd.DataFrame({"stratum": stratum, "psu": unit % 2, "a": a, "b": b, "d": d})
    rows = rows.assign(
        y=a + b + level + d * effect + noise, w=shares[stratum] / chance, inside=inside
    )
    halves = linalg.hadamard(16)[:, 1 + stratum] * (2 * rows.psu.to_numpy() - 1)
    rows = rows.assign(**{f"fay{i}": rows.w * (1 + 0.7 * half) for i, half in enumerate(halves)})
    return rows[rng.random(len(unit)) < chance]


def coverage(name, reps):
    covered = []
    for rep in range(reps):
        with warnings.catch_warnings(action="ignore", category=ps.JaxpsWarning):
            rows = sample(np.random.default_rng([2, rep]))
            low, high = ps.estimate(rows, "d ~ a + b", "y ~ a + b", **ANALYSES[name]).confint()
        covered.append(low <= 1 <= high)
    return np.mean(covered)


def survey_coverage(reps=2000):
    print(f"Coverage of 95% intervals in {reps:,} samples")
    for name in ANALYSES:
        print(f"  {name:<26}{100 * coverage(name, reps):6.1f}", flush=True)


def replicate_weights(n=100_000, count=80, width=10):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(n, width)), rng.integers(20, 400, n)
    rows = pd.DataFrame(x, columns=[f"x{i}" for i in range(width)])
    formula, index = f"d ~ {' + '.join(rows)}", x.sum(1) / width**0.5
    rows["d"] = 1 * (rng.logistic(size=n) < index / 2 - 1)
    # The factors of successive differences, with whole weights as the ACS publishes them.
    factors = rng.choice([0.293, 1, 1, 1.707], (count, n))
    replicates = {f"rep{i}": (w * own).round() for i, own in enumerate(factors)}
    rows = rows.assign(y=rows.d + index + rng.normal(size=n), w=w, **replicates)

    def ours():
        return ps.estimate(rows, formula, "y", weights="w", inference=ps.Replicates("rep*", "sdr"))

    first, peers = first_run(ours), {}
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(file := Path(folder, "rows.csv"), index=False)

        def in_r():
            command = ["Rscript", Path(__file__).with_name("survey.R"), file]
            return list(map(float, subprocess.check_output(command).split()))

        if shutil.which("Rscript"):
            agree("R", in_r()[1:], [ours().effect, ours().std_error], 1e-5)
            peers["R withReplicates, glm"] = lambda: in_r()[0]
        race(f"{count} replicates of {n:,} rows and {width} covariates", ours, first, peers, 3)
