"""What a command prints, and the files that it writes."""

import json
import os
import re
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from jaxps.cli import flags
from jaxps.cli.messages import as_flag
from jaxps.errors import InputError, require
from jaxps.estimators.estimator import Estimator, MethodChoice
from jaxps.render import charts, pages, text
from jaxps.render.document import Report
from jaxps.results import report
from jaxps.results.contrasts import ArmsWeighing
from jaxps.results.matches import matchers
from jaxps.results.weighing import Weighing, record_of

Analysis = Weighing | ArmsWeighing
_FORMULA = re.compile(r"\s*(?![+-][\d.]+$)[=+\-@]")


def check_targets(
    source: str, output: flags.Output, draws: Path | None, method: MethodChoice
) -> None:
    """Refuse before the work what could not be written after it."""
    if output.save_matches and Estimator(method).method.name not in matchers():
        raise InputError(f"--save-matches needs --method {' or '.join(matchers())}.")
    if output.save_plots is not None:
        require("matplotlib", "plot")
        if output.save_plots.is_file():
            raise InputError(f"--save-plots needs a folder, but {output.save_plots} is a file.")
        output.save_plots.mkdir(parents=True, exist_ok=True)
    taken = [Path(source)]
    for path in filter(None, (output.report, output.save_rows, output.save_matches, draws)):
        if any(_same(path, other) for other in taken):
            raise InputError(f"Writing {path} would overwrite the data or another output.")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: it must be a file in a folder that exists.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"Cannot write {path}: permission is denied.")
        taken.append(path)


def _same(one: Path, other: Path) -> bool:
    both_exist = one.exists() and other.exists()
    return one.samefile(other) if both_exist else one.resolve() == other.resolve()


def deliver(
    result: Analysis, output: flags.Output, draws: Path | None = None, level: float = 0.95
) -> None:
    """A file that cannot be written does not cost the printout, nor a closed pipe the files."""
    whole = cache(lambda: _report(result, level))
    try:
        _save(result, whole, output, draws)
    finally:
        if output.as_json:
            values = report.plain(record_of(result), level, as_flag)
            print(json.dumps(values, indent=1, allow_nan=False))
        else:
            print(text.report(whole()))


def _report(result: Analysis, level: float) -> Report:
    whole = report.whole(record_of(result), level)
    warnings = [finding.spelled(as_flag) for finding in result.findings]
    return whole._replace(summary=whole.summary._replace(warnings=warnings))


def _save(
    result: Analysis, whole: Callable[[], Report], output: flags.Output, draws: Path | None
) -> None:
    if output.save_rows:
        rows = pd.DataFrame(_columns("score", result.scores) | {"weight": result.weights})
        if result.ids is not None:
            rows.insert(0, "id", _inert(result.ids))
        _write_numbered(rows, "row", output.save_rows)
    if output.save_matches:
        assert isinstance(result, Weighing)
        matches = result.matches()
        # Positions count from 0, but the rows of --save-rows and of every message from 1.
        numbered = {f"{arm}_row": matches[arm] + 1 for arm in ("treated", "control")}
        for name in matches.columns.intersection(["treated_id", "control_id"]):
            matches[name] = _inert(matches[name])
        matches.assign(**numbered).to_csv(output.save_matches, index=False)
    if output.save_plots:
        for chart in whole().charts:
            charts.save(chart, output.save_plots / f"{chart.name}.png", "png")
    if output.report:
        pages.write(whole(), output.report)
    if draws:
        if (effects := getattr(result, "draws", None)) is None:
            raise InputError("There are no draws to save: an arm has only one row or cluster.")
        _write_numbered(pd.DataFrame(_columns("effect", effects)), "draw", draws)


def _inert(ids: Iterable[object]) -> pd.Series:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    safe = [f"'{one}" if isinstance(one, str) and _FORMULA.match(one) else one for one in ids]
    return pd.Series(safe, dtype=object)


def _columns(name: str, values: np.ndarray | pd.DataFrame | None) -> dict[str, object]:
    """One column, or one for each of several arms."""
    if isinstance(values, pd.DataFrame):
        return {f"{name}_{arm}": column.to_numpy() for arm, column in values.items()}
    return {name: np.nan if values is None else values}


def _write_numbered(table: pd.DataFrame, name: str, path: Path) -> None:
    table.set_axis(pd.RangeIndex(1, len(table) + 1, name=name)).to_csv(path)
