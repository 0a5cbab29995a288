"""A result as text, as HTML and as plain values."""

import html
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxps.analysis.frames import label
from jaxps.estimators.options import describe
from jaxps.inference.schemes import Bootstrap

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


def inference_name(inference: Any) -> str:
    return (
        f"{inference.scheme} bootstrap" if isinstance(inference, Bootstrap) else inference or "none"
    )


def _settings(option: Any) -> str:
    fields = describe(option)
    kind = fields.pop("kind")
    listed = ", ".join(
        f"{k}={label(v)}" for k, v in fields.items() if v is not None and not isinstance(v, list)
    )
    return f"{kind} ({listed})" if listed else kind


def _inference(result: Any) -> str:
    source = result._source
    inference, cluster = source.inference, source.problem.request.cluster
    words = inference_name(inference)
    if isinstance(inference, Bootstrap):
        words += (
            f", {inference.draws:,} draws, seed {inference.seed}, {inference.interval} interval"
        )
    elif inference and result.candidates is not None:
        words += ", two-step interval for the effect"
    elif inference and result._fitted.coef is not None:
        words += ", allowing for the estimated score"
    return words + (f", clustered by {cluster}" if cluster and inference else "")


def _facts(result: Any) -> Iterator[tuple[str, str]]:
    problem, estimator, _, inference, *_ = result._source
    request = problem.request
    yield "Method", _settings(estimator.method)
    if request.score is not None and result.scores is not None:
        yield (
            "Score",
            f"supplied in {request.score} and held fixed: errors ignore how it was estimated",
        )
    elif result.scores is not None:
        yield "Score", f"{estimator.link}, {request.treatment}"
    if estimator.method.uses_outcome_model:
        model = request.outcome if problem.z else "intercept only"
        yield (
            "Outcome model",
            f"{'logit' if estimator.outcome_link == 'logit' else 'linear'}, {model}",
        )
    if result.shrinkage is not None:
        yield "Shrinkage", f"{estimator.shrink.name}, lambda = {result.shrinkage:.3g}"
    if estimator.trim is not None:
        yield "Trimming", f"{_settings(estimator.trim)}; the effect is for the rows kept"
    adjusted = [
        *([f"sampling weights from {request.weights}"] if request.weights else []),
        *(["stabilised"] if estimator.stabilize else []),
        *([f"capped at {estimator.cap:g}"] if estimator.cap else []),
    ]
    if adjusted:
        yield "Weights", ", ".join(adjusted)
    if result.tuning:
        chosen = ", ".join(f"{value:.3g} in the {arm} arm" for arm, value in result.tuning.items())
        yield "Matching", f"{estimator.method.tuning_name} = {chosen}"
    arms = result.diagnostics()
    left = (("trimmed", result.n_trimmed), ("unmatched", result.n_unmatched))
    counts = [f"{size:,} {arm}" for arm, size in arms["rows"].items()]
    yield (
        "Rows",
        f"{result.n:,}: " + ", ".join([*counts, *(f"{n:,} {word}" for word, n in left if n)]),
    )
    yield (
        "Effective size",
        ", ".join(f"{n:,.1f} {arm}" for arm, n in arms["effective_size"].items()),
    )
    yield "Inference", _inference(result)
    if inference == "analytic" and estimator.trim is not None:
        yield (
            "Note",
            "Analytic errors take the kept rows as given; the bootstrap trims each draw.",
        )
    if isinstance(inference, Bootstrap) and inference.scheme == "generalized":
        yield (
            "Note",
            (
                "The generalized bootstrap centres on the unweighted regression, which is the "
                "effect shown: all adjustment for confounding comes from the outcome covariates."
            ),
        )
    for warning in result.warnings:
        yield "Warning", warning


def _title(result: Any) -> str:
    problem = result._source.problem
    return f"{result.estimand.upper()} of {problem.treatment} on {problem.outcome}"


def shown(table: pd.DataFrame, level: float) -> pd.DataFrame:
    ends = {"conf_low": f"{100 * level:g}% low", "conf_high": f"{100 * level:g}% high"}
    return table.rename(columns=ends)


def _tables(result: Any, level: float) -> Iterator[pd.DataFrame]:
    table = result.tidy(level)
    if "subgroup" in table:
        table = table[(table.index < len(result._quantities)) | (table.term == "effect")]
        table = table[["subgroup", *table.columns[:-1]]]
    if result._source.problem.binary:
        table = table.replace({"term": {"effect": "risk_difference"}})
    yield shown(table, level)
    if result.candidates is not None:
        candidates = result.candidates.assign(
            terms=[" + ".join(t) or "(none)" for t in result.candidates.terms]
        )
        heading = "optional terms"
        if len(candidates) > _MOST_CANDIDATES:
            heading += f" (heaviest {_MOST_CANDIDATES} of {len(candidates)})"
            candidates = candidates.nlargest(_MOST_CANDIDATES, "weight")
        yield candidates.rename(columns={"terms": heading})


def text(result: Any, level: float) -> str:
    facts = "\n".join(f"{name + ':':<16}{fact}" for name, fact in _facts(result))
    return printable("\n\n".join([_title(result), *map(table_text, _tables(result, level)), facts]))


def balance_text(result: Any) -> str:
    balance = result.balance().round(3).reset_index()
    return printable(f"\n\nBalance\n\n{table_text(balance)}") if len(balance) else ""


def page(result: Any) -> str:
    facts = "".join(f"<li><b>{name}:</b> {html.escape(fact)}</li>" for name, fact in _facts(result))
    tables = "".join(map(table_html, _tables(result, 0.95)))
    return literal_html(f"<h4>{html.escape(_title(result))}</h4>{tables}<ul>{facts}</ul>")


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


def plain(result: Any, level: float) -> dict[str, Any]:
    inference, table = result._source.inference, result.tidy(level)
    table = table.head(len(result._quantities)).drop(columns="subgroup", errors="ignore")
    names = ["method", "estimand", "effect", "std_error", "mean1", "mean0", "n", "n_trimmed"]
    names += ["n_unmatched", "n_failed_draws", "shrinkage", "tuning", "candidates", "warnings"]
    return _json_value(
        {
            "format": FORMAT,
            **{name: getattr(result, name) for name in names},
            **{end: table[end][0] if inference else None for end in ("conf_low", "conf_high")},
            "level": level,
            "inference": inference_name(inference),
            "estimates": table,
            "balance": result.balance().reset_index(),
            "diagnostics": result.diagnostics().reset_index(),
            "subgroups": {group: part.to_dict(level) for group, part in result.subgroups.items()},
        }
    )
