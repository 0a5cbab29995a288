"""Formulas: which columns they need, how large they would be, and their design matrices."""

import ast
import builtins
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from jaxps.errors import InputError
from jaxps.modelling.frames import Column, is_categorical, quoted

MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000

TermKey = frozenset[str]
# The values, their names, and the columns of each term.
_Columns = tuple[np.ndarray, list[str], dict[Any, list[int]]]
_QUOTED = re.compile(r"(`[^`]*`|\"[^\"]*\"|'[^']*')")


@dataclass(frozen=True)
class Matrix:
    """A design matrix: its (n, k) values, their names, and each term's columns.

    Attributes:
        factors: the values of each categorical factor, before it is coded.
    """

    values: np.ndarray
    names: list[str]
    terms: dict[TermKey, list[int]]
    labels: dict[TermKey, str]
    factors: dict[str, Column]

    def levels(self, factor: str) -> dict[str, np.ndarray]:
        """The indicator of every level, the omitted one too, named like the factor's columns."""
        codes, levels = pd.factorize(self.factors[factor], sort=True)
        in_full = all(f"{factor}[{level}]" in self.names for level in levels)
        prefix = "" if in_full else "T."
        return {f"{factor}[{prefix}{level}]": 1.0 * (codes == i) for i, level in enumerate(levels)}


def split(role: str, text: Any, names: list[str]) -> tuple[str, str | None]:
    """The two sides of "response ~ terms"; the right is None for a response alone."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{role} must be a column name or a formula, not {text!r}.")
    masked = re.sub(r"`[^`]*`", lambda match: " " * len(match[0]), text)
    if text in names or "~" not in masked:
        return text if text in names else text.strip(), None
    left, right = text[: masked.index("~")].strip(), text[masked.index("~") + 1 :].strip()
    if not left or not right:
        raise InputError(f"The {role} formula {text!r} needs something on both sides of '~'.")
    return left, right


def parse(text: str, names: list[str]) -> SimpleFormula:
    """The terms of a right-hand side."""
    text = _quote_spaced_names(text, names)
    _refuse_explosion(text)
    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"Cannot read the formula {text!r}: {reason} Put unusual column names in `backticks`."
        ) from None
    if not isinstance(formula, SimpleFormula):
        raise InputError(f"The formula {text!r} must be one list of terms, without '|' or '~'.")
    return formula


def response(text: str, names: list[str]) -> Factor:
    """A left-hand side: a column, whatever its name, or one expression."""
    if text in names or not re.search(r"[`({+*]", text):
        return Factor(text, eval_method="lookup")
    factors = _factors(parse(text, names))
    if len(factors) != 1:
        raise InputError(f"{text!r} must be one column or one expression, such as I(a - b).")
    return factors[0]


def key(term: Any) -> TermKey:
    return frozenset(factor.expr for factor in term.factors)


def _factors(formula: SimpleFormula) -> list[Factor]:
    found = {f.expr: f for term in formula for f in term.factors}
    return [f for f in found.values() if f.eval_method is not Factor.EvalMethod.LITERAL]


def _quote_spaced_names(text: str, names: list[str]) -> str:
    """Words with a space between them can only be a name, so they need no backticks."""
    spaced = [name for name in names if " " in name and re.fullmatch(r"\w+( \w+)+", name)]
    if not spaced:
        return text
    longest_first = "|".join(sorted(spaced, key=len, reverse=True))
    pattern = re.compile(rf"(?<!\w)({longest_first})(?!\w)")
    parts = _QUOTED.split(text)
    return "".join(part if i % 2 else pattern.sub(r"`\1`", part) for i, part in enumerate(parts))


def _refuse_explosion(text: str) -> None:
    """Refuse products and powers whose expansion alone would take minutes."""
    # Calls and quoted names are single factors, so blank their insides.
    flat = _QUOTED.sub("x", text)
    while (simpler := re.sub(r"[\w.]+\([^()]*\)|\{[^{}]*\}", "x", flat)) != flat:
        flat = simpler

    def size(group: str) -> float:
        def factor(piece: str) -> float:
            base, _, power = piece.strip().partition("^")
            count = float(base[1:]) if base.startswith("#") else 1.0
            exponent = int(power) if power.strip().isdigit() else 1
            return count ** min(exponent, 30) if count < 1e6 else count

        return sum(
            math.prod(1 + math.prod(map(factor, part.split(":"))) for part in term.split("*")) - 1
            for term in re.split(r"[+\-/|~%]", group)
        )

    flat = flat.replace("**", "^").replace("#", "")
    try:
        while (simpler := re.sub(r"\(([^()]*)\)", lambda m: f"#{size(m[1]):.0f}", flat)) != flat:
            flat = simpler
        too_many = size(flat) > 10 * MAX_COLUMNS
    except ValueError:
        return  # Not well formed; the parser says why.
    except OverflowError:
        too_many = True
    if too_many:
        raise InputError(
            f"The formula {text!r} expands to too many terms; the limit is {MAX_COLUMNS} columns."
        )


def variables(item: SimpleFormula | Factor, names: list[str]) -> dict[str, bool]:
    """The columns that are needed, and for each whether it stands as a term by itself."""
    found: dict[str, bool] = {}
    for factor in [item] if isinstance(item, Factor) else _factors(item):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            found[factor.expr] = True
        else:
            found |= {name: found.get(name, False) for name in _names_in(factor.expr, names)}
    return found


def _names_in(code: str, names: list[str]) -> list[str]:
    found = re.findall(r"`([^`]*)`", code)
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "(None)", code).strip())))
    except SyntaxError:
        raise InputError(f"{code!r} is not a valid expression.") from None
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    for call in calls:
        if getattr(call.func, "id", None) == "Q" and call.args:
            found.append(str(getattr(call.args[0], "value", "")))
    for node in nodes:
        if isinstance(node, ast.Name) and node not in called:
            provided = node.id in TRANSFORMS or hasattr(builtins, node.id)
            if node.id in names or not provided:
                found.append(node.id)
    return found


def _table(columns: dict[str, Column]) -> pd.DataFrame:
    return pd.DataFrame(columns, copy=False)


def _evaluate(factor: Factor, columns: dict[str, Column]) -> Any:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return columns[factor.expr]
    data = LayeredMapping(_table(columns), name="data")
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(factor.expr, LayeredMapping(data, TRANSFORMS), None, {}, None)
    except Exception as error:  # The expression is the user's code, and may raise anything.
        raise InputError(f"Cannot evaluate {factor.expr!r}: {error}") from error


def evaluate_response(factor: Factor, columns: dict[str, Column]) -> Any:
    value = _evaluate(factor, columns)
    return getattr(value, "__wrapped__", value)


def _levels(value: Any) -> int | None:
    """How many columns a factor's value can make; None for a plain vector of numbers."""
    declared = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return len(value)
    if np.ndim(value) == 2:
        return np.shape(value)[1]
    if is_categorical(value):
        return len(value.categories)
    categorical = declared is not None and declared.kind is Factor.Kind.CATEGORICAL
    numeric = getattr(getattr(value, "dtype", None), "kind", "f") in "biuf"
    return len(pd.unique(pd.Series(value))) if categorical or not numeric else None


def _check_size(formula: SimpleFormula, widths: dict[str, int], rows: int) -> None:
    sizes = {str(t): math.prod(widths.get(f.expr, 1) for f in t.factors) for t in formula}
    total, widest = sum(sizes.values()), max(sizes, key=lambda term: sizes[term])
    if total > MAX_COLUMNS or total * rows > MAX_CELLS:
        raise InputError(
            f"The formula would make {total:,} columns of {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. The widest term is {widest!r}, with "
            f"{sizes[widest]:,}: is it an identifier used as a factor?"
        )
    if sizes[widest] > max(20, rows // 2):
        raise InputError(
            f"The term {widest!r} would make {sizes[widest]:,} columns for {rows:,} rows: is it an "
            "identifier used as a factor?"
        )


def _label(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _products(formula: SimpleFormula, factors: dict[str, Any], rows: int) -> _Columns:
    """Terms of plain numbers, built in place: formulaic would hold two more copies of them."""
    values = np.ones((len(formula), rows))
    for column, term in zip(values, formula, strict=True):
        for factor in term.factors:
            column *= np.asarray(factors.get(factor.expr, 1.0), float)
    names = [_label(term) if key(term) <= factors.keys() else "Intercept" for term in formula]
    return values.T, names, {term: [i] for i, term in enumerate(formula)}


def _encoded(formula: SimpleFormula, columns: dict[str, Column], rows: int) -> _Columns:
    table = _table(columns) if columns else pd.DataFrame(index=range(rows))
    matrix = formula.get_model_matrix(table, context={}, output="numpy", na_action="ignore")
    spec = matrix.model_spec
    return np.asarray(matrix.__wrapped__, float), list(spec.column_names), spec.term_indices


def design_matrix(formula: SimpleFormula, columns: dict[str, Column], rows: np.ndarray) -> Matrix:
    """Evaluate the terms on complete rows.

    Args:
        rows: the position in the input of each row.
    """
    if not len(formula):
        raise InputError("A formula needs at least an intercept.")
    factors = {factor.expr: _evaluate(factor, columns) for factor in _factors(formula)}
    widths = {name: n for name, value in factors.items() if (n := _levels(value)) is not None}
    _check_size(formula, widths, len(rows))
    simple = not widths and all(key(term) <= factors.keys() or str(term) == "1" for term in formula)
    try:
        with np.errstate(all="ignore"):
            if simple:
                values, names, terms = _products(formula, factors, len(rows))
            else:
                values, names, terms = _encoded(formula, columns, len(rows))
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"Cannot evaluate the formula: {str(error).splitlines()[0]}") from error
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"The term {names[column]!r} is {values[row, column]} in data row {rows[row] + 1}. "
            "Change the term, or drop such rows."
        )
    labels = {key(term): _label(term) for term in terms}
    members = {key(term): list(i) for term, i in terms.items()}
    raw = {name: getattr(factors[name], "__wrapped__", factors[name]) for name in widths}
    coded = {name: v for name, v in raw.items() if not isinstance(v, dict) and np.ndim(v) == 1}
    return Matrix(values, names, members, labels, coded)


def term_key(text: str, names: list[str]) -> TermKey:
    """The key of one term, however it is spaced or ordered."""
    terms = list(parse(f"{quoted(text) if text in names else text} - 1", names))
    if len(terms) != 1:
        raise InputError(f"{text!r} must be a single term of the treatment formula.")
    return key(terms[0])
