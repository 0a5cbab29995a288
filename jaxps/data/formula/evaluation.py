"""The value of a factor, once the columns and their types are known."""

import ast
import copy
import re

import numpy as np
import pandas as pd

from jaxps.data import dates, frames
from jaxps.data.columns import Columns
from jaxps.data.formula import functions
from jaxps.data.formula.expressions import Factor, not_too_deep
from jaxps.errors import InputError, JaxpsError

_LOGICAL = {ast.BitAnd: "bitwise_and", ast.BitOr: "bitwise_or", ast.BitXor: "bitwise_xor"}
_COMPARING = {"isin", "between", "clip", "eq", "ne", "lt", "le", "gt", "ge"}
_OF_TEXT = {"str", "cat", "map", "apply", "replace"}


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
        left, right = self._as_amount(left), self._as_amount(right)
        if isinstance(node.op, ast.Mult):
            return ast.BinOp(left, node.op, right)
        if isinstance(node.op, ast.Pow):
            return ast.BinOp(_call("number", left), node.op, _call("real", right))
        # A sum is a number already, and a call around each would halve the longest expression.
        sides = [
            s if isinstance(getattr(s, "op", None), ast.Add | ast.Sub) else _call("number", s)
            for s in (left, right)
        ]
        return ast.BinOp(sides[0], node.op, sides[1])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert):
            return _call("logical", _numpy("invert"), operand)
        return ast.UnaryOp(node.op, _call("number", operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            return self.generic_visit(node)
        left, right = node.left, node.comparators[0]
        self._match(left, right)
        self._match(right, left)
        if not isinstance(node.ops[0], ast.In | ast.NotIn):
            return ast.Compare(self.visit(left), node.ops, [self.visit(right)])
        inside = _call("in", self.visit(left), self.visit(right))
        is_in = isinstance(node.ops[0], ast.In)
        return inside if is_in else _call("logical", _numpy("invert"), inside)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(method := node.func, ast.Attribute) and node.args:
            of_numpy = getattr(method.value, "id", None) == "np"
            subject, *others = node.args if of_numpy else [method.value, *node.args]
            if method.attr in _COMPARING:
                self._match(subject, ast.List(others[:2]))
            elif method.attr == "astype" and not re.search("int|float", ast.unparse(node.args[0])):
                method.value = self._as_written(method.value)
        elif (called := getattr(node.func, "id", None)) in functions.OF_LABELS and node.args:
            node.args[0] = self._as_written(node.args[0])
            for option in [*node.args[1:], *node.keywords] if called != "hashed" else ():
                if re.search("treatment|^levels=", ast.unparse(option).casefold()):
                    self._match(node.args[0], option)
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr in _OF_TEXT:
            node.value = self._as_written(node.value)
        elif isinstance(node.value, ast.Attribute) and node.value.attr == "dt":
            days = node.value.value
            if any(_column_name(part) in self.columns.frame.dates for part in ast.walk(days)):
                is_length = ast.Constant(node.attr in ("days", "total_seconds"))
                node.value.value = _call("timed", days, is_length)
        return self.generic_visit(node)

    def _as_amount(self, node: ast.expr) -> ast.expr:
        """In arithmetic, a column of TRUE and FALSE, or of yes and no, is 1 and 0."""
        name = _column_name(node)
        is_factor = name and isinstance(self.columns.values[name], pd.Categorical)
        return _call("amount", node) if is_factor else node

    def _as_written(self, node: ast.expr) -> ast.expr:
        """A date that is a number of days elsewhere in the formula is a label here."""
        name = _column_name(node)
        return _call("labels", ast.Constant(name)) if name in self.columns.frame.dates else node

    def _match(self, subject: ast.expr, other: ast.AST) -> None:
        """Rewrite the constants that a column is compared with, as the column holds them."""
        if (name := _column_name(subject)) is None:
            return
        if isinstance(other, ast.Constant) and isinstance(other.value, str | int | float):
            other.value = self._as_held(name, other.value)
        elif isinstance(other, ast.List | ast.Tuple | ast.Set | ast.keyword) or (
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
            if words := frame.value_labels.get(name):
                held = f"numbers labelled {frames.listing(list(words.values()))}"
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
    scope |= {"_in": functions.is_in, "_timed": functions.timed, "_amount": functions.amount}
    scope["_real"] = functions.as_real
    scope["_labels"] = lambda name: pd.Series(columns.labels(name), name=name)
    for node in ast.walk(factor.code):
        if isinstance(node, ast.Name) and node.id not in scope:
            if (found := functions.find(node.id)) is not None:
                scope[node.id] = found
            elif instead := functions.INSTEAD.get(node.id):
                raise InputError(
                    f"Cannot evaluate {factor.label!r}. Write, for example, {instead}."
                )
    with not_too_deep(factor.label):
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
            hint = functions.hint(factor.code, error)
            raise InputError(f"Cannot evaluate {factor.label!r}: {error}{hint}") from error
