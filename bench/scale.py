"""How time and memory grow. Each size runs in its own process, whose peak includes the data."""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxps as ps
from bench import data
from bench.harness import in_new_process, peak_gb, seconds

WORKLOADS = ["many_draws", "many_rows", "wide", "ridge_rows", "many_replications", "interrupt"]


def measure(n, k, draws, method="ipw", estimand="ate"):
    """(compile seconds, warm seconds, peak GB)."""
    columns, formula = data.synthetic(n, k)

    def run(draws):
        inference = ps.Bootstrap(draws) if draws else None
        return ps.estimate(
            columns, formula, "y", method=method, estimand=estimand, inference=inference
        )

    compiling = seconds(lambda: run(min(draws, 2))) - seconds(lambda: run(min(draws, 2)))
    times = [seconds(lambda: run(draws))]
    while sum(times) < 5:
        times.append(seconds(lambda: run(draws)))
    return max(compiling, 0), sorted(times)[len(times) // 2], peak_gb()


def _report(sizes, *settings):
    previous = None
    for n in sizes:
        compiling, warm, peak = in_new_process(measure, n, *settings)
        growth = f", {warm / previous:.1f}x the last" if previous else ""
        print(
            f"  n = {n:>10,}: {warm:7.2f} s{growth}; "
            f"compiling {compiling:.1f} s; peak {peak:.2f} GB",
            flush=True,
        )
        previous = warm


def many_draws():
    print("10,000 draws of logit + ipw, k = 10")
    _report([100_000], 10, 10_000)


def many_rows():
    print("100 draws of logit + ipw, k = 10")
    _report([100_000, 1_000_000, 10_000_000], 10, 100)


def wide():
    print("100 draws of logit + ipw, k = 500")
    _report([50_000], 500, 100)


def ridge_rows():
    print("Ridge matching for the ATT with cross-validation, k = 4, no inference")
    _report([100_000, 1_000_000], 4, 0, "ridge", "att")


def simulation_peak(reps):
    ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator(link="probit")}, 200, reps)
    return [peak_gb()]


def many_replications():
    print("Replications of probit + ipw (n = 200); each stores 9 bytes")
    for reps in (20_000, 2_000_000):
        print(f"  {reps:>9,}: peak {in_new_process(simulation_peak, reps)[0]:.3f} GB", flush=True)


def interrupt():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxps", "replicate", "li-lawson", "--table", "2"]
        # A shell's background job ignores SIGINT, and the study would inherit that.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with subprocess.Popen([*command, "--checkpoint", folder]) as process:
            while process.poll() is None and not list(Path(folder).rglob("part-*")):
                time.sleep(0.1)
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            taken = seconds(process.wait)
        parts = len(list(Path(folder).rglob("part-*")))
        print(f"  Ctrl-C stopped a study in {taken:.2f} s and left {parts} parts")
