"""The design matrix of a formula, and how large it may be."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxps.data.formula.evaluation import evaluate
from jaxps.data.formula.expressions import Factor
from jaxps.data.formula.terms import (
    MAX_COLUMNS,
    MAX_REGULARIZED,
    Formula,
    Term,
    TermKey,
    key,
    label,
)
from jaxps.data.reading.columns import Columns
from jaxps.data.reading.gaps import indicator_name, with_missing_level
from jaxps.data.reading.library_warnings import as_findings
from jaxps.errors import InputError
from jaxps.findings import Finding

MAX_CELLS = 500_000_000


@dataclass(frozen=True)
class Matrix:
    """A design matrix: its (n, k) values, their names, and each term's columns.

    Attributes:
        made_of: every factor of its terms.
        factors: the values of each categorical factor, before it is coded.
        filled: by name, for the columns that have any, the mask of the rows that were filled in.
        gaps: how many values each column of the data lacks, if it lacks any.
    """

    values: np.ndarray
    names: list[str]
    terms: dict[TermKey, list[int]]
    labels: dict[TermKey, str]
    made_of: list[Factor]
    factors: dict[str, pd.Categorical]
    filled: dict[str, np.ndarray]
    gaps: dict[str, int]

    def levels(self, factor: str) -> dict[str, np.ndarray]:
        """The indicator of every level, the omitted one too, named like the factor's columns."""
        codes, levels = pd.factorize(self.factors[factor], sort=True)
        in_full = all(f"{factor}[{level}]" in self.names for level in levels)
        prefix = "" if in_full else "T."
        return {f"{factor}[{prefix}{level}]": 1.0 * (codes == i) for i, level in enumerate(levels)}


class _Value(NamedTuple):
    """A factor's value as formulaic takes it, with its levels or its one column if it has them."""

    raw: object
    width: int
    categories: pd.Categorical | None = None
    vector: np.ndarray | None = None


def design_matrix(
    formula: Formula, columns: Columns, findings: list[Finding], regularized: bool = False
) -> Matrix:
    if not formula.terms:
        raise InputError("A formula needs at least an intercept.")
    rows = columns.rows
    values = {factor: _value(factor, columns, findings) for factor in formula.factors}
    for doubt in formula.doubts:
        if all(_is_measurement(values.get(factor)) for factor in doubt.factors):
            if doubt.fatal:
                raise InputError(doubt.message)
            findings.append(Finding("doubtful_term", doubt.message))
    indicators = _indicators(formula, values, columns)
    terms, values = [*formula.terms, *((one,) for one in indicators)], values | indicators
    _check_size(terms, values, len(rows), regularized)
    plain = all(value.vector is not None for value in values.values())
    with np.errstate(all="ignore"):
        if plain:
            matrix, names, members = _products(terms, values, len(rows))
        else:
            with as_findings(findings, "the formula's factors"):
                matrix, names, members = _encoded(terms, values, len(rows))
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"The term {names[column]!r} is {matrix[row, column]} in data row {rows[row] + 1}. "
            "Change the term, or drop such rows."
        )
    labels = {key(term): label(term) for term in terms}
    coded = {f.shown: v.categories for f, v in values.items() if v.categories is not None}
    filled: dict[str, np.ndarray] = {}
    for term, own in zip(terms, members, strict=True):
        with_fill = [f for f in term if not _has_level(f, values[f])]
        used = [name for factor in with_fill for name in factor.uses]
        if (gap := columns.lacking(used)) is not None:
            filled |= {names[i]: gap for i in own}
    gaps = {name: int(gap.sum()) for name, gap in columns.gaps.items() if name in formula.uses}
    by_term = dict(zip(labels, members, strict=True))
    return Matrix(matrix, names, by_term, labels, list(values), coded, filled, gaps)


def _has_level(factor: Factor, value: _Value) -> bool:
    """Tell whether any gaps of the factor's column are a level of it."""
    return value.categories is not None and len(factor.uses) == 1


def _indicators(
    formula: Formula, values: dict[Factor, _Value], columns: Columns
) -> dict[Factor, _Value]:
    """Make a dummy for each column with gaps, unless a main effect has them as a level."""
    mains = [term[0] for term in formula.terms if len(term) == 1]
    levelled = {name for f in mains if _has_level(f, values[f]) for name in f.uses}
    filled = {name for f in values for name in f.uses} - levelled
    dummies = {n: 1.0 * columns.gaps[n] for n in formula.uses if n in columns.gaps.keys() & filled}
    return {
        Factor(indicator_name(name), {}): _Value(pd.Series(dummy), 1, vector=dummy)
        for name, dummy in dummies.items()
    }


def _around_gaps(factor: Factor, columns: Columns, findings: list[Finding]) -> _Value:
    """Evaluate a function of one column on its observed values, which alone place any knots."""
    (name,), (observed, positions) = factor.uses, columns.observed(factor.uses)
    value = _value(factor, observed, findings)
    if value.categories is not None:
        levels = with_missing_level(value.categories[positions], columns.gaps[name])
        return _Value(pd.Series(levels), len(levels.categories), levels)
    if value.vector is not None:
        return _Value(pd.Series(value.vector[positions]), 1, vector=value.vector[positions])
    from formulaic.materializers import FactorValues

    def spread(part: object) -> np.ndarray:
        return np.asarray(part)[positions]

    raw = getattr(value.raw, "__wrapped__", value.raw)
    raw = {k: spread(part) for k, part in raw.items()} if isinstance(raw, dict) else spread(raw)
    marks = getattr(value.raw, "__formulaic_metadata__", None)
    return value._replace(raw=raw if marks is None else FactorValues(raw, metadata=marks))


def _value(factor: Factor, columns: Columns, findings: list[Finding]) -> _Value:
    if len(factor.uses) == 1 and columns.lacking(factor.uses) is not None:
        return _around_gaps(factor, columns, findings)
    raw, rows = evaluate(factor, columns, findings), columns.rows
    marks, value = getattr(raw, "__formulaic_metadata__", None), getattr(raw, "__wrapped__", raw)
    if isinstance(value, dict):
        return _Value(raw, len(value))
    if isinstance(value, int | float | np.number):
        value = np.full(len(rows), value)
    shape = np.shape(cast(ArrayLike, value))
    if len(shape) not in (1, 2) or shape[0] != len(rows):
        raise InputError(f"{factor.label!r} does not give a value for every row.")
    if len(shape) == 2:
        return _Value(raw, shape[1])
    series = pd.Series(value, copy=False)
    declared = marks is not None and marks.kind.value == "categorical"
    if series.dtype.kind in "biuf" and not declared:
        return _Value(series, 1, vector=series.to_numpy(float, na_value=np.nan))
    if (gaps := series.isna().to_numpy()).any():
        raise InputError(f"{factor.label!r} has no value in data row {rows[gaps.argmax()] + 1}.")
    categories = pd.Categorical(series)
    raw = raw if declared else pd.Series(categories)
    return _Value(raw, len(categories.categories), categories)


def _is_measurement(value: _Value | None) -> bool:
    if value is None or value.categories is not None:
        return False
    return value.vector is None or len(pd.unique(value.vector)) > 2


def _check_size(
    terms: list[Term], values: dict[Factor, _Value], rows: int, regularized: bool
) -> None:
    sizes, most = _sizes(terms, values), MAX_REGULARIZED if regularized else MAX_COLUMNS
    total, widest = sum(sizes.values()), max(sizes, key=lambda term: sizes[term])
    cause = f"The term {label(widest)!r} would make {sizes[widest]:,} columns"
    factors = [factor for factor, value in values.items() if value.categories is not None]
    largest = max(factors, key=lambda factor: values[factor].width, default=None)
    identifier = largest is not None and values[largest].width > min(max(21, rows // 2), most)
    if largest and identifier:
        cause = (
            f"{largest.label!r} has {values[largest].width:,} levels in {rows:,} rows: is it an "
            "identifier used as a factor?"
        )
    elif 2 * sizes[widest] < total and sizes[widest] <= max(20, rows // 2):
        cause = f"It has {len(terms):,} terms: leave some out, such as the highest interactions."
    else:
        cause += f" for {rows:,} rows: leave it out, or merge levels."
    if total > most or total * rows > MAX_CELLS:
        raise InputError(
            f"The formula would make {total:,} columns of {rows:,} rows; the limits are "
            f"{most:,} columns and {MAX_CELLS:,} cells. {cause}"
        )
    if sizes[widest] > max(20, rows // 2) and (identifier or not regularized):
        raise InputError(cause)


def _sizes(terms: list[Term], values: dict[Factor, _Value]) -> dict[Term, int]:
    """The columns that each term adds: the contrasts of each subset of its factors, if new."""
    spanned, sizes = set[frozenset[Factor]](), {}
    for term in terms:
        numeric = [factor for factor in term if values[factor].categories is None]
        coded = [factor for factor in term if factor not in numeric and values[factor].width > 1]
        if 2 ** len(coded) > MAX_COLUMNS:
            sizes[term] = math.prod(values[factor].width for factor in term)
            continue
        subsets = (itertools.combinations(coded, size) for size in range(len(coded) + 1))
        new = {frozenset([*numeric, *subset]) for subset in itertools.chain(*subsets)} - spanned
        sizes[term] = sum(math.prod(values[f].width - (f in coded) for f in s) for s in new)
        spanned |= new
    return sizes


# The values, their names, and the columns of each term.
_Built = tuple[np.ndarray, list[str], list[list[int]]]


def _products(terms: list[Term], values: dict[Factor, _Value], rows: int) -> _Built:
    """Terms of plain numbers, built in place: formulaic would hold two more copies of them."""
    matrix = np.ones((len(terms), rows))
    for column, term in zip(matrix, terms, strict=True):
        for factor in term:
            column *= np.asarray(values[factor].vector)
    return matrix.T, list(map(label, terms)), [[i] for i in range(len(terms))]


def _encoded(terms: list[Term], values: dict[Factor, _Value], rows: int) -> _Built:
    """formulaic codes the factors, and leaves out the columns that earlier terms span."""
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import types

    # To formulaic, the name 1 is the intercept.
    names = {factor: "`1`" if factor.label == "1" else factor.shown for factor in values}
    one = [types.Factor("1", eval_method="literal")]
    theirs = [
        types.Term([types.Factor(names[f], eval_method="lookup") for f in term] or one)
        for term in terms
    ]
    context = {names[factor]: value.raw for factor, value in values.items()}
    try:
        matrix = SimpleFormula(theirs, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(rows)), context=context, output="numpy", na_action="ignore"
        )
    except (FormulaicError, ValueError, TypeError, LookupError) as error:
        raise InputError(f"Cannot evaluate the formula: {str(error).splitlines()[0]}") from error
    spec = matrix.model_spec
    members = [list(spec.term_indices[term]) for term in theirs]
    return np.asarray(matrix.__wrapped__, float, order="F"), list(spec.column_names), members
