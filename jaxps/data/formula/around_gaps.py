"""The parts of an expression that have a value although a column of theirs lacks one.

Each becomes a column of its own, so that a row is then missing just if the expression's value is.
"""

import ast
import copy
import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from jaxps.data.formula.evaluation import evaluate, read_alike
from jaxps.data.formula.expressions import (
    CHOOSING,
    Factor,
    alternatives,
    called,
    column_name,
    not_too_deep,
    subject_of,
)
from jaxps.data.formula.kinds import is_date
from jaxps.data.reading.columns import Columns, Use, complete_rows, merged
from jaxps.data.reading.frames import Frame, quoted
from jaxps.data.reading.gaps import Gaps
from jaxps.findings import Finding

# These ask where values are missing, or fill them in.
_ASKING = {"is_na", "coalesce", "isna", "isnull", "isnan", "notna", "notnull", "isfinite", "fillna"}
_ASKING |= {"combine_first", "fmin", "fmax", "nan_to_num"}
_MISSING = ast.Constant(math.nan)


def asks_for_gaps(node: ast.AST) -> bool:
    skips = any(keyword.arg == "na_rm" for keyword in getattr(node, "keywords", ()))
    return called(node) in _ASKING or skips


def _choice(node: ast.AST) -> list[ast.expr] | None:
    """Return the condition of a call that chooses, and the values if it holds and if not."""
    if not isinstance(node, ast.Call) or called(node) not in CHOOSING:
        return None
    given = [*node.args, *(one.value for one in node.keywords if one.arg == "other")]
    if (subject := subject_of(node)) is None:
        return given if len(given) == 3 else None
    if not given:
        return None
    other = given[1] if given[1:] else _MISSING
    return [given[0], subject, other] if called(node) == "where" else [given[0], other, subject]


def _joins(node: ast.AST) -> bool:
    """Tell `&` and `|` between conditions, one of which may settle the answer."""
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.BitAnd | ast.BitOr):
        return False
    return not isinstance(node.left, ast.Constant) and not isinstance(node.right, ast.Constant)


def _names(node: ast.AST) -> list[str]:
    return list(dict.fromkeys(filter(None, map(column_name, ast.walk(node)))))


def _is_blank(node: ast.AST) -> bool:
    return ast.unparse(node) in ("np.nan", "None", ast.unparse(_MISSING))


def _makes_gaps(node: ast.AST) -> bool:
    return any(map(_is_blank, _choice(node) or ()))


def _is_unaware(node: ast.AST) -> bool:
    """Tell a comparison or a function, to which a gap would be false or spoil all rows."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", 0), ast.Invert)
    return bool(called(node)) and not asks_for_gaps(node) and subject_of(node) is None


def _has_own_names(node: ast.AST) -> bool:
    return isinstance(node, ast.Lambda | ast.comprehension) or hasattr(node, "generators")


class _Deriver(ast.NodeTransformer):
    def __init__(
        self, frame: Frame, factor: Factor, answered: Mapping[str, Collection[object]]
    ) -> None:
        self.frame, self.factor, self.answered = frame, factor, answered
        self.findings, self._asked = list[Finding](), False

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if _has_own_names(node):
            return node
        inside, self._asked = self._asked, self._asked or asks_for_gaps(node)
        node, self._asked = super().generic_visit(node), inside
        parts = _choice(node)
        if not (asks_for_gaps(node) or parts or _joins(node) or (inside and _is_unaware(node))):
            return node
        if not _names(node):
            return node
        assert isinstance(node, ast.expr)
        columns = self._read(node)
        if asks_for_gaps(node):
            return self._as_column(node, self._evaluated(node, columns.unfilled()))
        if not columns.gaps and not _makes_gaps(node):
            return node
        if parts:
            read_alike(parts[1:], columns)
            values, gap = self._chosen(parts, columns)
        else:
            values, gap = (self._joined if _joins(node) else self._operand)(node, columns)
        if values.ndim != 1:
            return node if values.ndim else ast.Constant(values.item())
        if not inside and np.array_equal(gap, columns.were_missing(_names(node))):
            return node
        values = 1.0 * values if inside and values.dtype == bool else values
        return self._as_column(node, pd.Series(values).mask(gap))

    def uses(self, node: ast.AST) -> dict[str, Use]:
        return {name: self.factor.uses.get(name, Use.VALUE) for name in _names(node)}

    def _read(self, node: ast.AST) -> Columns:
        uses = self.uses(node)
        answered = {name: self.answered[name] for name in uses if name in self.answered}
        return complete_rows(self.frame, uses, answered, Gaps(False, set(uses), {}), self.findings)

    def _evaluated(self, node: ast.expr, columns: Columns) -> np.ndarray:
        part = dataclasses.replace(self.factor, uses=self.uses(node), code=node)
        return np.asarray(evaluate(part, columns, self.findings))

    def _operand(self, node: ast.expr, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate it on the rows that have its columns. Return it for all rows, with its gaps."""
        names, count = _names(node), len(columns.kept)
        if _is_blank(node):
            return np.zeros(count), np.ones(count, bool)
        if (gap := columns.lacking(names)) is None:
            return self._evaluated(node, columns), np.zeros(count, bool)
        observed, positions = columns.observed(names)
        found = self._evaluated(node, observed)
        return (found[positions], gap) if found.ndim else (found, np.zeros(count, bool))

    def _condition(self, node: ast.expr, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        answers: list[ast.expr] = [node, ast.Constant(True), ast.Constant(False)]
        return self._operand(ast.Call(ast.Name("ifelse", ast.Load()), answers, []), columns)

    def _chosen(self, parts: list[ast.expr], columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        holds, unknown = self._condition(parts[0], columns)
        (yes, no_yes), (no, no_no) = (self._operand(part, columns) for part in parts[1:])
        if {yes.dtype.kind, no.dtype.kind} & set("OUS"):
            yes, no = yes.astype(object), no.astype(object)
        gap = unknown | np.where(holds, no_yes, no_no)
        return np.broadcast_to(np.where(holds, yes, no), gap.shape), gap

    def _joined(self, node: ast.expr, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """As in R, false and anything is false, and true or anything is true."""
        assert isinstance(node, ast.BinOp)
        (a, no_a), (b, no_b) = (self._condition(side, columns) for side in (node.left, node.right))
        decisive = isinstance(node.op, ast.BitOr)
        settled = ((a == decisive) & ~no_a) | ((b == decisive) & ~no_b)
        return 1.0 * (settled == decisive), (no_a | no_b) & ~settled

    def _as_column(self, node: ast.expr, values: np.ndarray | pd.Series) -> ast.expr:
        if np.ndim(values) != 1:
            return node
        written = copy.deepcopy(node)
        for part in ast.walk(written):
            if isinstance(part, ast.Name) and (name := column_name(part)):
                part.id = name if self.frame.is_derived(name) else quoted(name)
        name = ast.unparse(written).replace(ast.unparse(_MISSING), "NA")
        self.frame.derive(name, pd.Series(values), is_date(node, self.frame))
        varied = [column_name(one) for one in alternatives(node) if _names(one)]
        words = [self.frame.value_labels.get(one or "") for one in varied]
        if words and words[0] and all(one == words[0] for one in words):
            self.frame.value_labels[name] = words[0]
        return ast.Name(f"`{name}`", ast.Load())


def around_gaps(
    factor: Factor,
    frame: Frame,
    answered: Mapping[str, Collection[object]],
    findings: list[Finding],
    if_asked: bool = False,
) -> Factor:
    """Return the factor with such parts as columns of the frame.

    Args:
        if_asked: leave it alone unless it asks for gaps or makes them, as when they get indicators.
    """
    if factor.code is None:
        return factor
    if if_asked and not any(
        asks_for_gaps(one) or _makes_gaps(one) for one in ast.walk(factor.code)
    ):
        return factor
    deriver = _Deriver(frame, factor, answered)
    with not_too_deep(factor.label):
        if not any(asks_for_gaps(a) or _choice(a) or _joins(a) for a in ast.walk(factor.code)):
            return factor
        code = deriver.visit(copy.deepcopy(factor.code))
    if not any(map(frame.is_derived, _names(code))):
        return factor
    findings += deriver.findings
    if words := frame.value_labels.get(column_name(code) or ""):
        frame.value_labels[factor.label] = words
    return dataclasses.replace(factor, uses=merged(deriver.uses(code)), code=code)
