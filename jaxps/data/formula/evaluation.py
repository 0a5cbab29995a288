"""The value of a factor, once the columns and their types are known."""

import ast
import copy
import re

import numpy as np
import pandas as pd

from jaxps.data.formula import functions
from jaxps.data.formula.constants import Need, absent_code, as_held
from jaxps.data.formula.expressions import Factor, alternatives, column_name, not_too_deep
from jaxps.data.formula.kinds import is_date
from jaxps.data.reading import dates, frames, labels
from jaxps.data.reading.columns import Columns
from jaxps.data.reading.library_warnings import as_findings
from jaxps.errors import InputError, JaxpsError
from jaxps.findings import Finding

_LOGICAL = {ast.BitAnd: "bitwise_and", ast.BitOr: "bitwise_or", ast.BitXor: "bitwise_xor"}
_COMPARING = dict.fromkeys(["isin", "eq", "ne"], Need.LEVEL)
_COMPARING |= dict.fromkeys(["between", "clip", "lt", "le", "gt", "ge"], Need.BOUND)
_BY_LABELS = {"ifelse": "answers", "as_numeric": "spelled", "as_integer": "spelled"}
_OF_TEXT = {"str", "cat", "map", "apply", "replace"}


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(f"_{function}", ast.Load()), list(arguments), [])


def _numpy(function: str) -> ast.expr:
    return ast.Attribute(ast.Name("np", ast.Load()), function, ast.Load())


class _Meaning(ast.NodeTransformer):
    """Gives operators and constants the meaning that they have for these columns."""

    def __init__(self, columns: Columns, findings: list[Finding]) -> None:
        self.columns, self.findings = columns, findings

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if type(node.op) in _LOGICAL:
            sides = [self._by_labels(side, "answers") for side in (left, right)]
            return _call("logical", _numpy(_LOGICAL[type(node.op)]), *sides)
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
            return _call("logical", _numpy("invert"), self._by_labels(operand, "answers"))
        if isinstance(node.op, ast.UAdd) and isinstance(operand, ast.Constant):
            return operand
        return ast.UnaryOp(node.op, _call("number", operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            return self.generic_visit(node)
        left, right = node.left, node.comparators[0]
        is_bound = isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        self._match(left, right, Need.BOUND if is_bound else Need.LEVEL)
        self._match(right, left, Need.BOUND if is_bound else Need.LEVEL)
        if not isinstance(node.ops[0], ast.In | ast.NotIn):
            return ast.Compare(self.visit(left), node.ops, [self.visit(right)])
        inside = _call("in", self.visit(left), self.visit(right))
        is_in = isinstance(node.ops[0], ast.In)
        return inside if is_in else _call("logical", _numpy("invert"), inside)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        read_alike(alternatives(node), self.columns)
        if isinstance(method := node.func, ast.Attribute) and node.args:
            of_numpy = getattr(method.value, "id", None) == "np"
            subject, *others = node.args if of_numpy else [method.value, *node.args]
            if method.attr in _COMPARING:
                self._match(subject, ast.List(others[:2]), _COMPARING[method.attr])
            elif method.attr == "astype" and not re.search("int|float", ast.unparse(node.args[0])):
                method.value = self._as_written(method.value)
        elif (called := getattr(node.func, "id", None)) in functions.OF_LABELS and node.args:
            node.args[0] = self._as_written(node.args[0])
            options = [] if called == "hashed" else [*node.args[1:], *node.keywords]
            for i, option in enumerate(options):
                text = ast.unparse(option).casefold()
                lists_levels = i == 0 and called != "C" and text.startswith(("c(", "[", "("))
                if lists_levels or text.startswith("levels="):
                    self._match(node.args[0], option, Need.LISTED)
                elif "treatment" in text and not text.startswith(("labels=", "c(", "[")):
                    self._match(node.args[0], option, Need.LEVEL)
        elif called in _BY_LABELS and node.args:
            node.args[0] = self._by_labels(node.args[0], _BY_LABELS[called])
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr in _OF_TEXT:
            node.value = self._as_written(node.value)
        elif isinstance(node.value, ast.Attribute) and node.value.attr == "dt":
            days = node.value.value
            if any(column_name(part) in self.columns.frame.dates for part in ast.walk(days)):
                is_length = ast.Constant(node.attr in ("days", "total_seconds"))
                node.value.value = _call("timed", days, is_length)
        return self.generic_visit(node)

    def _as_amount(self, node: ast.expr) -> ast.expr:
        """In arithmetic, a column of TRUE and FALSE, or of yes and no, is 1 and 0."""
        name = column_name(node)
        is_factor = name and isinstance(self.columns.values[name], pd.Categorical)
        return _call("amount", node) if is_factor else node

    def _as_written(self, node: ast.expr) -> ast.expr:
        """A date that is a number of days elsewhere in the formula is a label here."""
        name = column_name(node)
        return _call("labels", ast.Constant(name)) if name in self.columns.frame.dates else node

    def _by_labels(self, node: ast.expr, reader: str) -> ast.expr:
        """Where a condition or the text of a level is wanted, a code's label decides."""
        name = column_name(node)
        if not (name and self.columns.words(name)):
            return node
        is_text = isinstance(self.columns.values[name], pd.Categorical)
        return node if is_text else _call(reader, ast.Constant(name))

    def _match(self, subject: ast.expr, other: ast.AST, need: Need) -> None:
        """Rewrite the constants that a column is compared with, as the column holds them."""
        if (name := column_name(subject)) is None:
            return
        if isinstance(other, ast.Constant) and isinstance(other.value, str | int | float):
            other.value = as_held(self.columns, name, other.value, need)
            if need is Need.LEVEL:
                self.findings += absent_code(self.columns, name, other.value)
        elif isinstance(other, ast.UnaryOp) and isinstance(other.op, ast.USub):
            size = other.operand
            if isinstance(size, ast.Constant) and isinstance(size.value, int | float):
                # Without its sign, which may not apply to what the value turns out to mean.
                held = as_held(self.columns, name, -size.value, need)
                other.op, other.operand = ast.UAdd(), ast.Constant(held)
        elif isinstance(other, ast.Call) and getattr(other.func, "id", None) == "range":
            for end in other.args[:2]:
                self._match(subject, getattr(end, "left", end), Need.BOUND)
        elif isinstance(other, ast.List | ast.Tuple | ast.Set | ast.keyword) or (
            isinstance(other, ast.Call) and not any(map(column_name, ast.walk(other)))
        ):
            for child in ast.iter_child_nodes(other):
                self._match(subject, child, need)


def read_alike(operands: list[ast.expr], columns: Columns) -> None:
    """Rewrite the text among a call's alternatives as a date or a code, if the others are such."""
    names = [name for name in map(column_name, operands) if name and columns.words(name)]
    coded = [name for name in names if isinstance(columns.values[name], np.ndarray)]
    for one in operands:
        if not isinstance(one, ast.Constant) or not isinstance(text := one.value, str):
            continue
        if any(is_date(other, columns.frame) for other in operands):
            one.value = dates.day_number(text)
            if np.isnan(one.value):
                raise InputError(f"Beside dates, write {text!r} like '2020-12-31'.")
        elif coded:
            words = columns.words(coded[0])
            code = labels.meaning(
                text, coded[0], [c for c in words if not isinstance(c, str)], words
            )
            one.value = text if code is None else code  # type: ignore[assignment]


def evaluate(factor: Factor, columns: Columns, findings: list[Finding]) -> object:
    """A vector, a matrix, or one of formulaic's marked values."""
    values, words = columns.values, columns.words
    if factor.code is None:
        return values[next(iter(factor.uses))]
    scope: dict[str, object] = {
        f"`{name}`": pd.Series(values[name], name=name, copy=False) for name in factor.uses
    }
    scope |= {"_logical": functions.logical, "_number": functions.as_number, "np": np}
    scope |= {"_in": functions.is_in, "_timed": functions.timed, "_amount": functions.amount}
    scope["_real"] = functions.as_real
    scope["_labels"] = lambda name: pd.Series(columns.labels(name), name=name)
    scope["_answers"] = lambda name: pd.Series(labels.as_answers(name, values[name], words(name)))
    scope["_spelled"] = lambda name: labels.as_labelled_numbers(values[name], words(name))
    for node in ast.walk(factor.code):
        if isinstance(node, ast.Name) and node.id not in scope:
            if (found := functions.find(node.id, columns.rows)) is not None:
                scope[node.id] = found
            elif instead := functions.INSTEAD.get(node.id):
                raise InputError(
                    f"Cannot evaluate {factor.label!r}. Write, for example, {instead}."
                )
    with not_too_deep(factor.label):
        try:
            code = _Meaning(columns, findings).visit(copy.deepcopy(factor.code))
            compiled = compile(ast.fix_missing_locations(ast.Expression(code)), "formula", "eval")
            with np.errstate(all="ignore"), as_findings(findings, repr(factor.label)):
                return eval(compiled, scope)
        except (JaxpsError, RecursionError):
            raise
        except Exception as error:  # The expression is the user's code, and may raise anything.
            for name in factor.uses.keys() & columns.frame.text:
                frames.refuse_numbers_as_text(name, values[name], columns.rows)
            hint = functions.hint(factor.code, error)
            raise InputError(f"Cannot evaluate {factor.label!r}: {error}{hint}") from error
