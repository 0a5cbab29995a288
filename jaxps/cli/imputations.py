"""`--imputation`: the analysis of each copy in a stacked file, pooled."""

import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxps.analysis.pool import pool
from jaxps.cli import exports, flags
from jaxps.cli.messages import as_flag
from jaxps.data.reading.copies import Stack, is_standard
from jaxps.errors import InputError, JaxpsError, warn
from jaxps.render import text
from jaxps.results.objects import pooled
from jaxps.results.objects.pooled import Pooled

# Stata, SPSS and R's mice stack the data before imputation under this number.
_ORIGINAL = "0"


def check_targets(output: flags.Output, extras: flags.Extras, outcomes: int) -> None:
    given = vars(output) | vars(extras)
    for name in ("save_rows", "save_matches", "save_draws", "gamma"):
        if given[name]:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is for one analysis, and --imputation pools several.")
    if outcomes > 1:
        raise InputError("--imputation pools one --outcome at a time.")


def analyse(table: object, column: str, analysis: Callable[[object], Any]) -> Pooled:
    stack = Stack(table, column)

    def one(name: str) -> Any:
        try:
            return analysis(stack.copy(name))
        except JaxpsError as error:
            raise type(error)(f"For {column} = {name}: {error}") from error

    imputed = [name for name in stack.rows if name != _ORIGINAL]
    is_original = _ORIGINAL in stack.rows and _is_original(stack, column, imputed[0])
    with warnings.catch_warnings(record=True) as caught:
        results = list(map(one, imputed))
        if _ORIGINAL in stack.rows and not is_original:
            results.insert(0, one(_ORIGINAL))
        found = pool(results)
    # The pooled result says once what the copies would each repeat.
    others = (w.message for w in caught if not getattr(w.message, "_finding", None))
    for message in dict.fromkeys(map(str, others)):
        warn(message)
    if is_original:
        warn(f"The rows with {column} = 0 are the data before imputation, and were left out.")
    for finding in found.findings:
        warn(finding)
    return found


def _is_original(stack: Stack, column: str, first: str) -> bool:
    """Tell whether copy 0 is the data before imputation, though the columns in use are complete."""
    original, imputed = stack.incomplete(_ORIGINAL), stack.incomplete(first)
    # Copies may also be shorter because rows were chosen by an imputed column.
    if len(original) > len(imputed) and not 0 < np.count_nonzero(original) < len(imputed):
        raise InputError(
            f"{column} = 0 has {len(original):,} rows and {column} = {first} only "
            f"{len(imputed):,}, so the copies hold just the imputed rows. Each must hold all rows; "
            "in Stata, run 'mi convert flong' first."
        )
    return is_standard(column) or original.sum() > imputed.sum() or len(original) != len(imputed)


def deliver(result: Pooled, output: flags.Output, extras: flags.Extras, level: float) -> None:
    whole = pooled.whole(result, level, exports.described(output), as_flag)
    try:
        exports.save_report(whole, output)
        if extras.save_curves:
            exports.save_curves(result.curves(level), extras.save_curves)
    finally:
        if output.as_json:
            print(json.dumps(pooled.plain(result, level, as_flag), indent=1, allow_nan=False))
        else:
            print(text.report(whole, whole.confounding if extras.e_value else ()))
