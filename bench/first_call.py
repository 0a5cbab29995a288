"""Whole scripts, as a ratio to importing what any such script needs."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.data import nels
from bench.harness import seconds

WORKLOADS = ["whole_scripts"]

IMPORTS = "import formulaic, jax, pandas; jax.numpy.zeros(1).block_until_ready()"
ANALYSES = {
    "ipw": {"outcome": "math12"},
    "aipw": {"outcome": "math12 ~ math8", "method": "aipw"},
    "wls, 1,000 draws": {
        "outcome": "math12 ~ math8 * faminc8",
        "method": "wls",
        "inference": "bootstrap",
    },
    "nearest": {"outcome": "math12", "method": "nearest", "estimand": "att"},
    "ridge, no draws": {
        "outcome": "math12",
        "method": "ridge",
        "estimand": "att",
        "inference": None,
    },
}


def script(path, options):
    call = (
        f"jaxps.estimate(pandas.read_csv({str(path)!r}), 'catholic ~ math8 * faminc8', **options)"
    )
    return f"import jaxps, pandas; options = {options!r}; {call}.summary()"


def process_seconds(code, cache):
    command, variables = [sys.executable, "-c", code], os.environ | {"JAXPS_CACHE_DIR": cache}
    variables.pop("JAX_COMPILATION_CACHE_DIR", None)
    return seconds(lambda: subprocess.run(command, env=variables, check=True, capture_output=True))


def whole_scripts(rounds=3, names=tuple(ANALYSES)):
    """With an empty cache, and then in a later process on 100 rows fewer."""
    source, frame = nels()
    print(f"{source}: {'imports':>19}{'cold':>8}{'later':>8}")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{skipped}.csv") for skipped in (0, 100)]
        for path in paths:
            frame.iloc[int(path.stem) :].to_csv(path, index=False)
        for name in names:
            scripts, times = [IMPORTS, *(script(path, ANALYSES[name]) for path in paths)], []
            for _ in range(rounds):
                cache = tempfile.mkdtemp(dir=folder)
                times.append([process_seconds(code, cache) for code in scripts])
            floor, cold, later = map(statistics.median, zip(*times, strict=True))
            print(
                f"  {name:<18}{floor:6.2f} s{cold / floor:7.2f}x{later / floor:7.2f}x", flush=True
            )
