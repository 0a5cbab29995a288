"""Writing a result's rows, draws and plots to files."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxps.errors import InputError, require
from jaxps.presenting import charts
from jaxps.results import plots
from jaxps.results.result import Result
from jaxps.results.weighing import record_of


def check_targets(source: str, files: list[Path], folder: Path | None) -> None:
    """Refuse before the work what could not be written after it."""
    taken = [Path(source).resolve()]
    for path in files:
        if path.resolve() in taken:
            raise InputError(f"Writing {path} would overwrite the data or another output.")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: it must be a file in a folder that exists.")
        taken.append(path.resolve())
    if folder is not None:
        require("matplotlib", "plot")
        folder.mkdir(parents=True, exist_ok=True)


def save_rows(result: Result, path: Path) -> None:
    """One line for each input row. It holds numbers only, so a spreadsheet finds nothing to run."""
    scores = np.nan if result.scores is None else result.scores
    rows = {"row": np.arange(1, len(result.weights) + 1), "score": scores, "weight": result.weights}
    pd.DataFrame(rows).to_csv(path, index=False)


def save_draws(result: Result, path: Path) -> None:
    assert result.draws is not None
    draws = {"draw": np.arange(1, len(result.draws) + 1), "effect": result.draws}
    pd.DataFrame(draws).to_csv(path, index=False)


def save_plots(result: Result, folder: Path) -> None:
    for chart in plots.available(record_of(result)):
        charts.save(chart, folder / f"{chart.name}.png", "png")
