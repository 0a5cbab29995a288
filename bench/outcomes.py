"""Survival beside R, its growth with the rows, and the cost of many outcomes."""

import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd

import jaxps as ps
from bench import data
from bench.harness import agree, first_run, in_new_process, peak_gb, race, seconds, warm_time

DRAWS = 1000
ROTTERDAM = "age + meno + C(size) + grade + np.log1p(nodes) + np.log1p(pgr) + np.log1p(er) + chemo"

WORKLOADS = ["survival_draws", "survival_rows", "many_outcomes"]


def _followed(n, k):
    columns, formula = data.synthetic(n, k)
    rng = np.random.default_rng(1)
    ends = rng.exponential(3000 * np.exp(-columns["y"] / 5)), rng.uniform(0, 7000, n)
    return columns | {"dtime": np.minimum(*ends), "death": 1 * np.less(*ends)}, formula


def _patients():
    """The Rotterdam tumour bank if the reference data are at hand, or else data of its shape."""
    path = Path(os.environ.get("JAXPS_REFERENCE_DIR", "."), "rotterdam.csv")
    if path.exists():
        return "rotterdam", pd.read_csv(path).rename(columns={"hormon": "d"}), f"d ~ {ROTTERDAM}"
    columns, formula = _followed(2982, 10)
    return "synthetic", pd.DataFrame(columns), formula


def survival_draws():
    warnings.simplefilter("ignore", ps.JaxpsWarning)
    name, frame, formula = _patients()
    outcome = ps.Survival("dtime", "death", times=1826, horizon=3652)

    def ours():
        return ps.estimate(frame, formula, outcome, inference=ps.Bootstrap(DRAWS))

    first, peers = first_run(ours), {}
    with tempfile.TemporaryDirectory() as folder:
        file, design = Path(folder, "rows.csv"), formulaic.model_matrix(formula, frame).rhs
        pd.concat([frame[["d", "dtime", "death"]], design], axis=1).to_csv(file, index=False)

        def in_r(mode, draws=100):
            script = Path(__file__).with_name("survival.R")
            command = ["Rscript", script, file, str(draws), "1826", "3652", mode]
            return list(map(float, subprocess.check_output(command).split()))

        if shutil.which("Rscript"):
            effects = ours().tidy().query("not term.str[-1].str.isdigit()").estimate[:3]
            for mode, calls in (("usual", "coxph, survfit"), ("lean", "coxph.fit, survfitKM")):
                agree("R", in_r(mode, 1)[1:], effects)
                peers[f"R {calls}"] = lambda mode=mode: in_r(mode)[0] * DRAWS / 100
        race(f"{name}: hazard ratio, risk and RMST, {DRAWS:,} draws", ours, first, peers)


def measure(n):
    """(warm seconds, those of 100 draws, those of the curves, peak GB)."""
    columns, formula = _followed(n, 10)

    def run(inference):
        return ps.estimate(columns, formula, "Surv(dtime, death)", inference=inference)

    times = warm_time(lambda: run("analytic")), warm_time(lambda: run(ps.Bootstrap(100)), 1)
    return *times, seconds(run("analytic").curves), peak_gb()


def survival_rows():
    print("Survival with k = 10: analytic errors, 100 draws, and the curves with their compiling")
    for n in (10_000, 100_000, 1_000_000):
        analytic, draws, curves, peak = in_new_process(measure, n)
        print(f"  n = {n:>9,}: {analytic:.2f} s, {draws:.2f} s, {curves:.1f} s; peak {peak:.2f} GB")


def many_outcomes():
    print("Fifty outcomes against one, warm, with k = 10")
    for n in (5000, 100_000):
        columns, formula = data.synthetic(n, 10)
        noise = np.random.default_rng(1).normal(size=(50, n))
        added = {f"y{i}": columns["y"] + own for i, own in enumerate(noise)}
        for inference in (ps.Bootstrap(DRAWS), "analytic"):

            def run(outcome, rows=columns | added, formula=formula, inference=inference):
                return warm_time(
                    lambda: ps.estimate(rows, formula, outcome, inference=inference), 5
                )

            one, fifty = run("y0"), run(list(added))
            name = inference if inference == "analytic" else f"{DRAWS:,} draws"
            print(f"  n = {n:>7,}, {name:<12}{one:.3f} s and {fifty:.3f} s: {fifty / one:.1f}x")
