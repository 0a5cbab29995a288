"""What a command prints, and the files that it writes."""

import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxps.cli import flags
from jaxps.cli.messages import as_flag
from jaxps.cli.outcomes import numbers
from jaxps.errors import InputError, require
from jaxps.estimators.estimator import Estimator, MethodChoice
from jaxps.render import charts, files, text
from jaxps.render.document import Report
from jaxps.render.plain import json_ready
from jaxps.results import curves, report
from jaxps.results.hidden.sensitivity import Sensitivity
from jaxps.results.matches import matchers, matches as list_matches
from jaxps.results.objects.contrasts import ArmsWeighing
from jaxps.results.objects.interface import record_of
from jaxps.results.objects.outcomes import Outcomes
from jaxps.results.objects.result import Result
from jaxps.results.objects.weighing import Weighing
from jaxps.results.paper.whole import Described

Analysis = Weighing | ArmsWeighing | Outcomes[Any]
_FORMULA = re.compile(r"\s*(?![+-][\d.]+$)[=+\-@]")


def check_targets(
    source: str, output: flags.Output, extras: flags.Extras, method: MethodChoice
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
    numbers("gamma", extras.gamma or [])
    if output.report:
        files.checked(output.report)
    elif output.variables or output.medians:
        raise InputError("--variables and --medians are for the tables of --report.")
    targets = output.report, output.save_rows, output.save_matches
    for path in filter(None, (*targets, extras.save_draws, extras.save_curves)):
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


def described(output: flags.Output) -> Described:
    return Described(output.variables or None, output.medians or None)


def deliver(
    result: Analysis, output: flags.Output, extras: flags.Extras, level: float = 0.95
) -> None:
    """Save first, in case stdout is a closed pipe, and print even if saving fails."""
    bounds: list[tuple[dict[str, object], Sensitivity]] = []
    record = record_of(result)
    whole = cache(
        lambda: report.whole(
            record, level, [found for _, found in bounds], as_flag, described(output)
        )
    )
    try:
        if gammas := numbers("gamma", extras.gamma or []):
            bounds += [(k, one.sensitivity(gammas, level=level)) for k, one in _effects(result)]
        _save(result, whole, output, extras, level)
    finally:
        if output.as_json:
            values = report.plain(record, level, as_flag)
            if bounds:
                values["sensitivity"] = [json_ready(k) | found.to_dict() for k, found in bounds]
            print(json.dumps(values, indent=1, allow_nan=False))
        else:
            print(text.report(whole(), whole().confounding[0 if extras.e_value else 1 :]))


def _effects(result: object) -> Iterator[tuple[dict[str, object], Result]]:
    """Yield the result of each outcome and arm, with the labels that tell it from the others."""
    if isinstance(result, Result):
        yield {}, result
    elif isinstance(result, Mapping):
        name = "outcome" if isinstance(result, Outcomes) else "arm"
        for key, part in result.items():
            yield from (({name: key} | labels, one) for labels, one in _effects(part))


def _save(
    result: Analysis,
    whole: Callable[[], Report],
    output: flags.Output,
    extras: flags.Extras,
    level: float,
) -> None:
    if output.save_rows:
        rows = pd.DataFrame(_columns("score", result.scores) | {"weight": result.weights})
        if result.ids is not None:
            rows.insert(0, "id", _inert(result.ids))
        _write_numbered(rows, "row", output.save_rows)
    if output.save_matches:
        matches = list_matches(record_of(result))
        # Positions count from 0, but the rows of --save-rows and of every message from 1.
        numbered = {f"{arm}_row": matches[arm] + 1 for arm in ("treated", "control")}
        for name in matches.columns.intersection(["treated_id", "control_id"]):
            matches[name] = _inert(matches[name])
        matches.assign(**numbered).to_csv(output.save_matches, index=False)
    if output.save_plots or output.report:
        save_report(whole(), output)
    if extras.save_curves:
        record = record_of(result)
        timed = [one for one in record.outcomes or [record] if one.problem.events is not None]
        table = pd.concat({one.problem.outcome: curves.table([one], level) for one in timed})
        table = table.rename_axis(["outcome", None]).reset_index(0, drop=not record.outcomes)
        save_curves(table, extras.save_curves)
    if draws := extras.save_draws:
        if (effects := getattr(result, "draws", None)) is None:
            raise InputError("There are no draws to save: an arm has only one row or cluster.")
        _write_numbered(pd.DataFrame(_columns("effect", effects)), "draw", draws)


def save_curves(table: pd.DataFrame, path: Path) -> None:
    table.assign(arm=_inert(table.arm).to_numpy()).to_csv(path, index=False)


def save_report(whole: Report, output: flags.Output) -> None:
    """Write the plots and the page, as far as they were asked for."""
    if output.save_plots:
        seen = Counter[str]()
        for chart in whole.charts:
            seen[chart.name] += 1
            name = chart.name + f"-{seen[chart.name]}" * (seen[chart.name] > 1)
            charts.save(chart, output.save_plots / f"{name}.png", "png")
    if output.report:
        files.write(whole, output.report)


def _inert(ids: Iterable[object]) -> pd.Series:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    safe = [f"'{one}" if isinstance(one, str) and _FORMULA.match(one) else one for one in ids]
    return pd.Series(safe, dtype=object)


def _columns(name: str, values: np.ndarray | pd.DataFrame | None) -> dict[str, object]:
    """One column, or one for each of several arms or outcomes."""
    if isinstance(values, pd.DataFrame):
        keys = [key if isinstance(key, tuple) else (key,) for key in values.columns]
        return {
            "_".join(map(str, (name, *key))): column
            for key, column in zip(keys, values.to_numpy().T, strict=True)
        }
    return {name: np.nan if values is None else values}


def _write_numbered(table: pd.DataFrame, name: str, path: Path) -> None:
    table.set_axis(pd.RangeIndex(1, len(table) + 1, name=name)).to_csv(path)
