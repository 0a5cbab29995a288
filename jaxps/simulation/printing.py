"""A study's table as finished text: each measure with its Monte Carlo error in brackets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxps.errors import check_choice
from jaxps.render.numbers import decimals, fixed, largest
from jaxps.simulation.tables import Table

HEADINGS = {
    "sd": "Empirical SE",
    "mse": "MSE",
    "relative_mse": "Relative MSE",
    "mean_std_error": "Mean SE",
    "underestimated": "SE too small",
    "rmse": "RMSE",
    "model_se": "Model SE",
    "model_se_error": "Model SE error (%)",
    "bias_eliminated_coverage": "Bias-eliminated coverage",
    "n": "n",
}
_USUAL = ("bias", "sd", "rmse", "model_se", "coverage", "power")
_ESCAPES = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


def heading(name: str) -> str:
    return HEADINGS.get(name, name.replace("_", " ").capitalize())


def cell(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:g}"
    return str(value)


def finished(table: Table, measures: Sequence[str] | None) -> pd.DataFrame:
    """Return the labels that vary, any failures, and the measures."""
    frame = table.frame
    if measures is None:
        measures = [name for name in _USUAL if name in frame and frame[name].notna().any()]
        measures = measures if "bias" in measures else ["mean", *measures]
    measures = [measures] if isinstance(measures, str) else list(measures)
    for name in measures:
        check_choice("measure", name, table.measures)
    found = frame[table.factors + table.labels].map(cell)
    found = found[[a for a in found if a == "estimator" or found[a].nunique() > 1]]
    if frame.failed.any():
        found["failed"] = frame.failed.map(str)
    # Terms may have different units.
    terms = frame.get("term", pd.Series("", frame.index)).str.partition("[")[0]
    for name in measures:
        parts = [_with_errors(own[name], own[f"{name}_se"]) for _, own in frame.groupby(terms)]
        found[name] = pd.concat(parts)
    return found


def _with_errors(values: pd.Series, errors: pd.Series) -> pd.Series:
    """Round to two digits of a typical Monte Carlo error, since more would be noise."""
    known = errors[errors > 1e-12 * largest(values)]
    places = decimals(2.5 * known.median(), 2) if len(known) else decimals(largest(values), 4)
    cells = [
        fixed(value, places) + f" ({fixed(error, places)})" * bool(np.isfinite(value + error))
        for value, error in zip(values, errors, strict=True)
    ]
    return pd.Series(cells, values.index)


def footnotes(table: Table) -> list[str]:
    frame = table.frame
    constant = [a for a in table.factors + table.labels[1:] if frame[a].map(cell).nunique() == 1]
    facts = [f"{name}={cell(frame[name].iloc[0])}" for name in constant]
    facts.append(f"{frame.reps.iloc[0] + frame.failed.iloc[0]:,} replications")
    found = [f"{', '.join(facts)}.", "Monte Carlo standard errors are in brackets."]
    causes = frame.drop(columns=table.factors).filter(regex="^failed_").sum()
    if len(causes):
        counts = (f"{name[7:].replace('_', ' ')}, {count:,}" for name, count in causes.items())
        found.append(f"Failures, which are left out: {'; '.join(counts)}.")
    return found


def latex(table: Table, measures: Sequence[str] | None) -> str:
    cells = finished(table, measures)
    labels = [name for name in cells if name in table.factors + table.labels]
    headings = [name if name in table.factors else heading(name) for name in cells]
    lines = [_row(headings), r"\midrule"]
    scenarios, before = sum(name in table.factors for name in labels), list[str]()
    for row in cells.to_numpy().tolist():
        # A label is printed where it changes, or where one to its left does.
        same = next((i for i in range(len(labels)) if before[: i + 1] != row[: i + 1]), 0)
        if before and same < scenarios - (
            len(cells) == len(cells[labels[:scenarios]].drop_duplicates())
        ):
            lines.append(r"\addlinespace")
        lines.append(_row([""] * same + row[same:]))
        before = row
    lines.append(r"\bottomrule")
    for note in footnotes(table):
        lines.append(rf"\multicolumn{{{cells.shape[1]}}}{{l}}{{\footnotesize {_tex(note)}}} \\")
    columns = "l" * len(labels) + "r" * (cells.shape[1] - len(labels))
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *lines, "\\end{tabular}\n"])


def _tex(text: str) -> str:
    text = text.translate(_ESCAPES)
    return f"$-${text[1:]}" if text[:1] == "-" and text[1:2].isdigit() else text


def _row(cells: Sequence[str]) -> str:
    return " & ".join(map(_tex, cells)) + r" \\"
