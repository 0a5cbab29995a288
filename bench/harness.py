"""Timing and memory."""

import resource
import statistics
import subprocess
import sys
import time

import numpy as np


def seconds(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def peak_gb():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def warm_time(run, rounds=3):
    run()
    return statistics.median(seconds(run) for _ in range(rounds))


def first_run(run):
    """Run ours once, before any peer is loaded: (seconds, the process's peak memory)."""
    return seconds(run), peak_gb()


def race(title, ours, first, peers, rounds=7):
    """Print the medians of alternating runs.

    Args:
        first: from `first_run(ours)`.
        peers: name -> a function that does some of the same work and returns the seconds that all
            of it would take. Each has been run once already, to check that it agrees.
    """
    times = {name: [] for name in ("jaxps", *peers)}
    for _ in range(rounds):
        for name, run in {"jaxps": lambda: seconds(ours), **peers}.items():
            time.sleep(0.3)  # BLAS and Numba threads spin for a while after their work.
            times[name].append(run())
    medians = {name: statistics.median(values) for name, values in times.items()}
    own = medians.pop("jaxps")
    print(title)
    print(f"  {'jaxps':<28}{own:9.4f} s   compiling {first[0] - own:.1f} s, peak {first[1]:.2f} GB")
    for name, median in medians.items():
        print(f"  {name:<28}{median:9.4f} s   jaxps is {median / own:.2f}x as fast", flush=True)
    return own


def scaled(run, part, whole):
    """A peer that does `part` items of the `whole`."""
    return lambda: seconds(lambda: run(part)) * whole / part


def agree(name, theirs, ours, tolerance=1e-7):
    np.testing.assert_allclose(theirs, ours, rtol=tolerance, err_msg=f"{name} disagrees")


def in_new_process(function, *args):
    """The numbers that function(*args) returns, in a process with its own peak memory."""
    call = f"from {function.__module__} import {function.__name__} as f; print(*f(*{args!r}))"
    output = subprocess.run([sys.executable, "-c", call], check=True, stdout=subprocess.PIPE).stdout
    return [float(word) for word in output.split()]
