"""The coverage, the width and the warnings of each method's default 95% interval.

    python -m bench coverage
    python -m bench.coverage [FILE] [--only METHOD ...] [--reps N] [--draws N]

Every sample goes through `estimate`, and is recorded in FILE, from which a later run resumes. The
default file is named after the package's source, so changed code starts afresh.
"""

import argparse
import dataclasses
import hashlib
import json
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import jaxps as ps
from bench.coverage_designs import DESIGNS
from jaxps.analysis import choosing

WORKLOADS = ["coverage"]

LEAST = 0.92
ANALYTIC = {
    **{name: {"method": name} for name in ("ipw", "ipw1", "ipw3", "wls", "ra", "ipwra", "aipw")},
    **{f"ipw, {fit}": {"fit": fit} for fit in ("entropy", "cbps", "tilting", "firth")},
    "nearest": {"method": "nearest"},
    "nearest, mahalanobis": {"method": ps.Nearest(distance="mahalanobis", bias_adjust=True)},
    "pairs": {"method": "pairs"},
    "pairs, adjusted": {"method": "pairs"},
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


def with_fewer_draws(draws, seed):
    """Let "auto" choose as ever, but draw fewer times where it chooses the bootstrap."""
    choose = choosing._automatic

    def fewer(*args):
        found = choose(*args)
        drawn = isinstance(found, ps.Bootstrap)
        return dataclasses.replace(found, draws=draws, seed=seed) if drawn else found

    return mock.patch.object(choosing, "_automatic", fewer)


def replicate(method, design, rep, draws):
    """Whether the interval covered, the warnings' codes, the estimate and the interval's width.

    Methods share the samples.
    """
    options = {"method": "ipw", **METHODS[method], **design.options}
    modelled = ps.Estimator(options["method"]).method.has_outcome_model and method != "pairs"
    outcome = f"y ~ {design.terms}" if modelled else "y"
    # Ten optional terms would make 1,024 candidates.
    terms = "a + b" if method == "average" else design.terms
    try:
        with with_fewer_draws(draws // 2 if method in TUNED else draws, rep):
            result = ps.estimate(design.sample(rep), f"d ~ {terms}", outcome, **options)
    except ps.EstimationError:
        return False, ["refused"], np.nan, np.nan
    low, high = result.confint()
    covered = low <= design.truth(trimmed="trim" in options) <= high
    return bool(covered), result.warning_codes, result.effect, high - low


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
    """The width is the mean one, over that of a normal interval with the estimates' true spread."""
    covered, warned = np.array([(hit, bool(codes)) for hit, codes, *_ in rows]).T
    effects, widths = np.array([row[2:] for row in rows], float).T
    return {
        "samples": len(rows),
        "covers": covered.mean(),
        "warns": warned.mean(),
        "if silent": covered[~warned].mean() if (~warned).sum() >= 30 else np.nan,
        "covers or warns": (covered | warned).mean(),
        "width": np.nanmean(widths) / (3.92 * np.nanstd(effects, ddof=1)),
    }


def report(done):
    cells = pd.DataFrame({key: measures(rows) for key, rows in done.items() if rows}).T
    shown = {"float_format": lambda share: f"{100 * share:.0f}", "na_rep": "-"}
    for measure in ("covers", "warns", "if silent", "width"):
        table = cells[measure].unstack(sort=False)
        print(f"\n{measure}, in percent\n{table.to_string(**shown)}")
    # Two Monte Carlo errors below 95%, and never stricter than LEAST.
    short = cells.covers < np.minimum(LEAST, 0.95 - 2 * np.sqrt(0.95 * 0.05 / cells.samples))
    print(f"\n{(~short).sum()} of {len(cells)} cells cover")
    print(f"The cells that fall short\n{cells[short].drop(columns='samples').to_string(**shown)}")


def load(path):
    done = {}
    text = path.read_text() if path.exists() else ""
    # An interrupted run may have left half a line.
    text = text[: text.rfind("\n") + 1]
    path.write_text(text)
    for method, name, *row in map(json.loads, text.splitlines()):
        done.setdefault((method, name), []).append(row)
    return done


def default_path(draws):
    sources = [*Path(ps.__file__).parent.rglob("*.py"), *Path(__file__).parent.glob("coverage*.py")]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()
    return Path(tempfile.gettempdir()) / f"jaxps-coverage-{digest[:12]}-{draws}.jsonl"


def coverage(path=None, only=None, reps=300, draws=64):
    """`reps` samples in a cell, and a third or a sixth as many for the costly methods."""
    path = path or default_path(draws)
    done = load(path)
    print(f"Recording in {path}", flush=True)
    with path.open("a") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.JaxpsWarning)
        for method in METHODS if only is None else only:
            count = reps // (6 if method in TUNED else 3 if method in BOOTSTRAPPED else 1)
            for design in DESIGNS:
                run_cell(file, done, method, design, count, draws)
            print(f"{method} is done", flush=True)
    report(done)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path", nargs="?", type=Path, metavar="FILE")
    parser.add_argument("--only", nargs="*", choices=METHODS, metavar="METHOD")
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--draws", type=int, default=64)
    coverage(**vars(parser.parse_args()))
