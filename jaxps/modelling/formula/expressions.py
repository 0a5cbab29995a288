"""One factor of a formula: a column, or Python code with R's operators allowed."""

import ast
import copy
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxps.errors import InputError, JaxpsError
from jaxps.modelling import dates, frames
from jaxps.modelling.columns import Columns, Use, merged
from jaxps.modelling.formula import functions
from jaxps.modelling.formula.spelling import QUOTED

# Python's words bind as loosely as R's symbols do, so `a > 0 & b > 0` needs no brackets.
_FROM_R = {
    r"\^": "**",
    r"&&?": " and ",
    r"\|\|?": " or ",
    r"!(?!=)": " not ",
    r"%in%": " in ",
    r"%/%": "//",
    r"%%": "%",
    r"\bas\.(?=\w+\s*\()": "as_",
    r"\s+": " ",
}
_LOGICAL = {ast.BitAnd: "bitwise_and", ast.BitOr: "bitwise_or", ast.BitXor: "bitwise_xor"}
_NAMESPACES = ("np", "contr")


@dataclass(frozen=True)
class Factor:
    """`code` is None for a column by itself. In it, a column's name stands in backticks."""

    label: str
    uses: Mapping[str, Use] = field(compare=False)
    code: ast.expr | None = field(default=None, compare=False)


def column(name: str) -> Factor:
    return Factor(name, {name: Use.TERM})


def expression(text: str, names: Collection[str]) -> Factor:
    """Raises SyntaxError if the text is no expression."""
    hidden: dict[str, str] = {}
    pieces = re.split(f"({QUOTED})", text)
    for i, piece in enumerate(pieces):
        if piece.startswith("`") and i % 2:
            hidden[f"_column{i}_"], pieces[i] = piece[1:-1], f" _column{i}_ "
        elif not i % 2:
            for theirs, ours in _FROM_R.items():
                pieces[i] = re.sub(theirs, ours, pieces[i])
    with _not_too_deep(text):
        tree = _Operators().visit(ast.parse("".join(pieces).strip(), mode="eval").body)
        label = ast.unparse(tree)
        marker = _Columns(names, hidden, tree)
        code = marker.visit(tree)
    label = re.sub(r"_column\d+_", lambda m: frames.quoted(hidden.get(m[0], m[0])), label)
    if isinstance(code, ast.Name) and marker.uses:
        return column(*marker.uses)
    return Factor(label, marker.uses, code)


@contextmanager
def _not_too_deep(text: str) -> Iterator[None]:
    try:
        yield
    except (RecursionError, MemoryError):  # Python's parser raises the second.
        raise InputError(
            f"The expression {text[:40]!r}... is too long or too deeply nested. Compute it as a "
            "column of the data."
        ) from None


class _Operators(ast.NodeTransformer):
    """Logic by rows, with the symbols that Python has for it."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _chained(operator, [self.visit(value) for value in node.values])

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        pairs = zip(copy.deepcopy(sides), node.ops, sides[1:], strict=False)
        return _chained(ast.BitAnd(), [ast.Compare(a, [op], [b]) for a, op, b in pairs])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        conditions = isinstance(left, ast.Compare) and isinstance(right, ast.Compare)
        exclusive = conditions and isinstance(node.op, ast.Pow)
        return ast.BinOp(left, ast.BitXor() if exclusive else node.op, right)


def _chained(operator: ast.operator, values: list[ast.expr]) -> ast.expr:
    total, *rest = values
    for value in rest:
        total = ast.BinOp(total, operator, value)
    return total


class _Columns(ast.NodeTransformer):
    """Finds the columns, and renames them so that none hides a function of the same name."""

    def __init__(self, names: Collection[str], hidden: dict[str, str], tree: ast.expr) -> None:
        self.names, self.hidden, self.uses = names, hidden, dict[str, Use]()
        self.local = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)} | {
            n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def _mark(self, node: ast.expr, use: Use) -> ast.expr:
        if not isinstance(node, ast.Name):
            return self.visit(node)
        known = node.id in self.hidden or node.id in self.names
        if not known and node.id in ("TRUE", "FALSE"):
            return ast.Constant(node.id == "TRUE")
        if node.id in self.local or (not known and functions.find(node.id) is not None):
            return node
        return self._column(self.hidden.get(node.id, node.id), use)

    def _column(self, name: str, use: Use) -> ast.expr:
        self.uses = merged(self.uses, {name: use})
        return ast.Name(f"`{name}`", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._mark(node, Use.VALUE)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if getattr(node.value, "id", None) not in _NAMESPACES:
            node.value = self._mark(node.value, Use.LABEL if node.attr == "str" else Use.VALUE)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        called = getattr(node.func, "id", None)
        if called == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value), Use.VALUE)
        node.func = node.func if called else self.visit(node.func)
        first = Use.LABEL if called in functions.OF_LABELS else Use.VALUE
        node.args = [self._mark(arg, Use.VALUE if i else first) for i, arg in enumerate(node.args)]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(f"_{function}", ast.Load()), list(arguments), [])


def _numpy(function: str) -> ast.expr:
    return ast.Attribute(ast.Name("np", ast.Load()), function, ast.Load())


def _column_name(node: ast.AST) -> str | None:
    return node.id[1:-1] if isinstance(node, ast.Name) and node.id.startswith("`") else None


class _Meaning(ast.NodeTransformer):
    """Gives operators and constants the meaning that they have for these columns."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if type(node.op) in _LOGICAL:
            return _call("logical", _numpy(_LOGICAL[type(node.op)]), left, right)
        sides = [s if isinstance(s, ast.BinOp) else _call("number", s) for s in (left, right)]
        return ast.BinOp(sides[0], node.op, sides[1])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert):
            return _call("logical", _numpy("invert"), operand)
        return ast.UnaryOp(node.op, _call("number", operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        left, right = node.left, node.comparators[0]
        self._match(left, right)
        self._match(right, left)
        if not isinstance(node.ops[0], ast.In | ast.NotIn):
            return ast.Compare(self.visit(left), node.ops, [self.visit(right)])
        inside = _call("in", self.visit(left), self.visit(right))
        return inside if isinstance(node.ops[0], ast.In) else ast.UnaryOp(ast.Invert(), inside)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Attribute) and node.func.attr in ("isin", "between"):
            self._match(node.func.value, ast.List(node.args))
        elif getattr(node.func, "id", None) in ("C", "factor") and node.args:
            for contrast in node.args[1:]:
                if "treatment" in ast.unparse(contrast).casefold():
                    self._match(node.args[0], contrast)
        return self.generic_visit(node)

    def _match(self, subject: ast.expr, other: ast.AST) -> None:
        """Rewrite the constants that a column is compared with, as the column holds them."""
        if (name := _column_name(subject)) is None:
            return
        if isinstance(other, ast.Constant) and isinstance(other.value, str | int | float):
            other.value = self._as_held(name, other.value)
        elif isinstance(other, ast.List | ast.Tuple | ast.keyword) or (
            isinstance(other, ast.Call) and not any(map(_column_name, ast.walk(other)))
        ):
            for child in ast.iter_child_nodes(other):
                self._match(subject, child)

    def _as_held(self, name: str, value: str | float) -> str | float:
        frame, values = self.columns.frame, self.columns.values[name]
        if isinstance(values, pd.Categorical):
            if isinstance(value, str) or name not in frame.text:
                return value
            said = frames.truth(value)
            for level in values.categories:
                if level == frames.label(value) or (
                    said is not None and frames.truth(level) is said
                ):
                    return level
            raise ValueError(f"{name} holds text, such as {values[0]!r}, and never {value}")
        if not isinstance(value, str):
            return value
        for code, word in frame.value_labels.get(name, {}).items():
            if word == value and isinstance(code, int | float):
                return code
        number = dates.day_number(value) if name in frame.dates else pd.to_numeric(value, "coerce")
        if np.isnan(number):
            held = "dates, written like '2020-12-31'" if name in frame.dates else "numbers"
            raise ValueError(f"{name} holds {held}, and never {value!r}")
        return float(number)


def evaluate(factor: Factor, columns: Columns) -> object:
    """A vector, a matrix, or one of formulaic's marked values."""
    if factor.code is None:
        return columns.values[next(iter(factor.uses))]
    scope: dict[str, object] = {
        f"`{name}`": pd.Series(columns.values[name], name=name, copy=False) for name in factor.uses
    }
    scope |= {"_logical": functions.logical, "_number": functions.as_number, "np": np}
    scope["_in"] = functions.is_in
    for node in ast.walk(factor.code):
        if isinstance(node, ast.Name) and node.id not in scope:
            if (found := functions.find(node.id)) is not None:
                scope[node.id] = found
            elif instead := functions.INSTEAD.get(node.id):
                raise InputError(
                    f"Cannot evaluate {factor.label!r}. Write, for example, {instead}."
                )
    with _not_too_deep(factor.label):
        try:
            code = _Meaning(columns).visit(copy.deepcopy(factor.code))
            compiled = compile(ast.fix_missing_locations(ast.Expression(code)), "formula", "eval")
            with np.errstate(all="ignore"):
                return eval(compiled, scope)
        except (JaxpsError, RecursionError):
            raise
        except Exception as error:  # The expression is the user's code, and may raise anything.
            for name in factor.uses.keys() & columns.frame.text:
                frames.refuse_numbers_as_text(name, columns.values[name], columns.rows)
            raise InputError(f"Cannot evaluate {factor.label!r}: {error}") from error
