"""How often each method's default 95% interval covers a known effect, or comes with a warning.

    python -m bench coverage
    python -m bench.coverage [FILE] [--only METHOD ...] [--reps N] [--draws N]

Every sample goes through `estimate`, and is recorded in FILE, from which a later run resumes. The
default file is named after the package's source, so changed code starts afresh.
"""

import argparse
import hashlib
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxps as ps
from bench.coverage_designs import DESIGNS

WORKLOADS = ["coverage"]

LEAST = 0.92
ANALYTIC = {
    **{name: {"method": name} for name in ("ipw", "ipw1", "ipw3", "wls", "ra", "ipwra", "aipw")},
    **{f"ipw, {fit}": {"fit": fit} for fit in ("entropy", "cbps", "tilting", "firth")},
    "nearest": {"method": "nearest"},
    "nearest, mahalanobis": {"method": ps.Nearest(distance="mahalanobis", bias_adjust=True)},
    "pairs": {"method": "pairs"},
    "average": {"method": "average"},
    "ipw, shrink": {"shrink": "fixed"},
    "ipw, cap": {"cap": 10},
}
BOOTSTRAPPED = {
    "ipw, trim": {"trim": "crump"},
    "stratify": {"method": "stratify"},
}
# Each of their draws searches for a bandwidth.
TUNED = {name: {"method": name} for name in ("radius", "kernel", "local_linear", "ridge")}
METHODS = ANALYTIC | BOOTSTRAPPED | TUNED


def replicate(method, design, rep, draws):
    """Whether the interval covered, and the start of each warning. Methods share the samples."""
    options = {"method": "ipw", **METHODS[method], **design.options}
    if method not in ANALYTIC:
        # What "auto" picks, with fewer draws.
        options["inference"] = ps.Bootstrap(draws // 2 if method in TUNED else draws, seed=rep)
    modelled = ps.Estimator(options["method"]).method.has_outcome_model
    try:
        result = ps.estimate(
            design.sample(rep), "d ~ a + b", "y ~ a + b" if modelled else "y", **options
        )
    except ps.EstimationError as error:
        return False, [f"Error: {error}"[:24]]
    low, high = result.confint()
    covered = low <= design.truth(trimmed="trim" in options) <= high
    return bool(covered), [message[:24] for message in result.warnings]


def run_cell(file, done, method, design, reps, draws):
    """Extend the cell to `reps` samples. It stays empty if the method refuses the design."""
    rows = done.setdefault((method, design.name), [])
    try:
        for rep in range(len(rows), reps):
            rows.append(replicate(method, design, rep, draws))
            print(json.dumps([method, design.name, *rows[-1]]), file=file, flush=True)
    except ps.InputError:
        if rows:
            raise
    return rows


def measures(rows):
    covered, warned = np.array([(hit, bool(messages)) for hit, messages in rows]).T
    return {
        "samples": len(rows),
        "covers": covered.mean(),
        "warns": warned.mean(),
        "if silent": covered[~warned].mean() if (~warned).sum() >= 30 else np.nan,
        "either": (covered | warned).mean(),
    }


def report(done):
    cells = pd.DataFrame({key: measures(rows) for key, rows in done.items() if rows}).T
    shown = {"float_format": lambda share: f"{100 * share:.1f}", "na_rep": "-"}
    for measure in ("covers", "warns", "if silent", "either"):
        table = cells[measure].unstack(sort=False)
        print(f"\n{measure}, in percent\n{table.to_string(**shown)}")
    for overlap in ("good", "fair", "poor"):
        names = {design.name for design in DESIGNS if design.overlap == overlap}
        pooled = {}
        for (method, name), rows in done.items():
            if name in names and rows:
                pooled.setdefault(method, []).extend(rows)
        table = pd.DataFrame.from_dict({m: measures(rows) for m, rows in pooled.items()}, "index")
        print(f"\n{overlap} overlap\n{table.to_string(**shown)}")
    short = cells[cells.either < LEAST]
    print(f"\n{len(short)} of {len(cells)} cells are below {LEAST:.0%}")
    for key, cell in short.iterrows():
        error = np.sqrt(cell.either * (1 - cell.either) / cell.samples)
        print(f"{key}: {cell.either:.1%} ± {error:.1%} of {cell.samples:.0f} samples")


def load(path):
    done = {}
    text = path.read_text() if path.exists() else ""
    # An interrupted run may have left half a line.
    text = text[: text.rfind("\n") + 1]
    path.write_text(text)
    for method, name, covered, messages in map(json.loads, text.splitlines()):
        done.setdefault((method, name), []).append((covered, messages))
    return done


def default_path(draws):
    sources = [*Path(ps.__file__).parent.rglob("*.py"), *Path(__file__).parent.glob("coverage*.py")]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()
    return Path(tempfile.gettempdir()) / f"jaxps-coverage-{digest[:12]}-{draws}.jsonl"


def coverage(path=None, only=None, reps=200, draws=64):
    """`reps` samples in a cell, fewer for the costly methods, and three times as many if weak."""
    path = path or default_path(draws)
    done = load(path)
    print(f"Recording in {path}", flush=True)
    with path.open("a") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.JaxpsWarning)
        for method in METHODS if only is None else only:
            count = reps // (4 if method in TUNED else 2 if method in BOOTSTRAPPED else 1)
            for design in DESIGNS:
                rows = run_cell(file, done, method, design, count, draws)
                if rows and measures(rows[:count])["either"] <= LEAST + 0.005:
                    run_cell(file, done, method, design, 3 * count, draws)
            print(f"{method} is done", flush=True)
    report(done)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path", nargs="?", type=Path, metavar="FILE")
    parser.add_argument("--only", nargs="*", choices=METHODS, metavar="METHOD")
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--draws", type=int, default=64)
    coverage(**vars(parser.parse_args()))
