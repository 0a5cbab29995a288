"""A result as text, as HTML and as plain values."""

import html
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxps.estimators.methods.matching import Matching
from jaxps.estimators.options import Options, describe
from jaxps.modelling.frames import label
from jaxps.results import tables, uncertainty
from jaxps.results.record import Record

# The version of the layout that `plain` gives.
FORMAT = 1
_MOST_CANDIDATES = 16


def number(value: float) -> str:
    """Four significant digits, and no exponent at everyday sizes."""
    if math.isfinite(value) and 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.4g}"


def printable(text: str) -> str:
    """Text from the data cannot move the cursor or recolour a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def table_text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format=number, na_rep="")


def table_html(table: pd.DataFrame) -> str:
    return table.to_html(index=False, float_format=number, na_rep="", border=0)


def _settings(option: Options) -> str:
    fields = describe(option)
    kind = fields.pop("kind")
    listed = ", ".join(
        f"{k}={label(v)}" for k, v in fields.items() if v is not None and not isinstance(v, list)
    )
    return f"{kind} ({listed})" if listed else kind


def _facts(record: Record) -> Iterator[tuple[str, str]]:
    problem, estimator, fitted = record.problem, record.estimator, record.fitted
    request = problem.request
    yield "Method", _settings(estimator.method)
    if request.score is not None and fitted.scores is not None:
        yield (
            "Score",
            f"supplied in {request.score} and held fixed: errors ignore how it was estimated",
        )
    elif fitted.scores is not None:
        yield "Score", f"{estimator.link}, {request.treatment}"
    if estimator.method.uses_outcome_model:
        model = request.outcome if problem.z else "intercept only"
        yield (
            "Outcome model",
            f"{'logit' if estimator.outcome_link == 'logit' else 'linear'}, {model}",
        )
    if estimator.shrink is not None and fitted.shrinkage is not None:
        yield "Shrinkage", f"{estimator.shrink.name}, lambda = {fitted.shrinkage:.3g}"
    if estimator.trim is not None:
        yield "Trimming", f"{_settings(estimator.trim)}; the effect is for the rows kept"
    adjusted = [
        *([f"sampling weights from {request.weights}"] if request.weights else []),
        *(["stabilised"] if estimator.stabilize else []),
        *([f"capped at {estimator.cap:g}"] if estimator.cap else []),
    ]
    if adjusted:
        yield "Weights", ", ".join(adjusted)
    if record.tuning and isinstance(estimator.method, Matching):
        chosen = ", ".join(f"{value:.3g} in the {arm} arm" for arm, value in record.tuning.items())
        yield "Matching", f"{estimator.method.tuning_name} = {chosen}"
    arms = tables.arms(record)
    left = (("trimmed", record.n_trimmed), ("unmatched", record.n_unmatched))
    counts = [f"{size:,} {arm}" for arm, size in arms["rows"].items()]
    yield (
        "Rows",
        f"{record.n:,}: " + ", ".join([*counts, *(f"{n:,} {word}" for word, n in left if n)]),
    )
    yield (
        "Effective size",
        ", ".join(f"{n:,.1f} {arm}" for arm, n in arms["effective_size"].items()),
    )
    yield "Inference", uncertainty.described(record)
    for note in uncertainty.notes(record):
        yield "Note", note
    for warning in record.warnings:
        yield "Warning", warning


def _title(record: Record) -> str:
    problem = record.problem
    return f"{record.estimator.estimand.upper()} of {problem.treatment} on {problem.outcome}"


def shown(table: pd.DataFrame, level: float) -> pd.DataFrame:
    ends = {"conf_low": f"{100 * level:g}% low", "conf_high": f"{100 * level:g}% high"}
    return table.rename(columns=ends)


def _tables(record: Record, level: float) -> Iterator[pd.DataFrame]:
    table = tables.tidy(record, level)
    if "subgroup" in table:
        table = table[
            (table.index < len(uncertainty.quantities(record))) | (table.term == "effect")
        ]
        table = table[["subgroup", *table.columns[:-1]]]
    if record.problem.binary:
        table = table.replace({"term": {"effect": "risk_difference"}})
    yield shown(table, level)
    if (candidates := tables.candidates(record)) is not None:
        candidates = candidates.assign(terms=[" + ".join(t) or "(none)" for t in candidates.terms])
        heading = "optional terms"
        if len(candidates) > _MOST_CANDIDATES:
            heading += f" (heaviest {_MOST_CANDIDATES} of {len(candidates)})"
            candidates = candidates.nlargest(_MOST_CANDIDATES, "weight")
        yield candidates.rename(columns={"terms": heading})


def text(record: Record, level: float) -> str:
    facts = "\n".join(f"{name + ':':<16}{fact}" for name, fact in _facts(record))
    return printable("\n\n".join([_title(record), *map(table_text, _tables(record, level)), facts]))


def balance_text(record: Record) -> str:
    balance = tables.balance(record).round(3).reset_index()
    return printable(f"\n\nBalance\n\n{table_text(balance)}") if len(balance) else ""


def page(record: Record) -> str:
    facts = "".join(f"<li><b>{name}:</b> {html.escape(fact)}</li>" for name, fact in _facts(record))
    shown_tables = "".join(map(table_html, _tables(record, 0.95)))
    return literal_html(f"<h4>{html.escape(_title(record))}</h4>{shown_tables}<ul>{facts}</ul>")


def literal_html(body: str) -> str:
    """These classes keep a notebook from typesetting dollar signs in the data."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _json_value(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def plain(record: Record, level: float) -> dict[str, Any]:
    inference, table = record.source.inference, tables.estimates(record, level)
    effect, shrinkage = record.fitted.effect, record.fitted.shrinkage
    return _json_value(
        {
            "format": FORMAT,
            "method": record.estimator.method.name,
            "estimand": record.estimator.estimand,
            "effect": float(effect.value),
            "std_error": table.std_error[0] if inference else None,
            "mean1": float(effect.mean1),
            "mean0": float(effect.mean0),
            "n": record.n,
            "n_trimmed": record.n_trimmed,
            "n_unmatched": record.n_unmatched,
            "n_failed_draws": record.n_failed_draws,
            "shrinkage": None if shrinkage is None else float(shrinkage),
            "tuning": record.tuning,
            "candidates": tables.candidates(record),
            "warnings": record.warnings,
            **{end: table[end][0] if inference else None for end in ("conf_low", "conf_high")},
            "level": level,
            "inference": uncertainty.inference_name(inference),
            "estimates": table,
            "balance": tables.balance(record).reset_index(),
            "diagnostics": tables.arms(record).reset_index(),
            "subgroups": {group: plain(part, level) for group, part in record.subgroups.items()},
        }
    )
