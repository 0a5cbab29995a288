"""One factor of a formula: a column, or Python code with R's operators allowed."""

import ast
import copy
import functools
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from jaxps.data.formula import functions
from jaxps.data.formula.spelling import QUOTED
from jaxps.data.reading import frames
from jaxps.data.reading.columns import Use, merged
from jaxps.errors import InputError

# Python's words bind as loosely as R's symbols do, so `a > 0 & b > 0` needs no brackets.
_FROM_R: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"\^": "**",
    r"&&?": " and ",
    r"\|\|?": " or ",
    r"!(?!=)": " not ",
    r"%in%\s*(\d+):(\d+)": r" in range(\1, \2 + 1)",
    r"(?<=[=,])\s*(\d{1,3}):(\d{1,3})(?=\s*[,)])": lambda ends: _sequence(*map(int, ends.groups())),
    r"%in%": " in ",
    r"\b(\d+)L\b": r"\1",
    r",\s*na\.rm\s*=\s*T(RUE)?\b": ", na_rm=True",
    r"\bis\.(?=\w+\s*\()": "is_",
    r"\bBoundary\.knots\b": "boundary_knots",
    r"%/%": "//",
    r"%%": "%",
    r"\bas\.(?=\w+\s*\()": "as_",
}
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)
_GIVES_CONDITION = re.compile(
    r"is(in|na|null|nan|finite|close)|not(na|null)|between|contains|(start|end)swith|(full)?match"
    r"|eq|ne|[lg][te]|logical_\w+|duplicated"
)
_NAMES_VALUES = {"isin", "eq", "ne", "replace", "map"}
_NAMESPACES = ("np", "contr")
_CONSTANTS = {"TRUE": True, "FALSE": False, "NA": math.nan}
_Scope = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp

_PICKING = ("coalesce", "fillna", "combine_first", "pmin", "pmax", "fmin", "fmax")
CHOOSING = ("ifelse", "where", "mask")


@dataclass(frozen=True)
class Factor:
    """A column or an expression, known by its `label`.

    Attributes:
        code: None for a column by itself. In it, a column's name stands in backticks.
        written: with the user's own backticks or Q(), which make no other factor of it.
    """

    label: str
    uses: Mapping[str, Use] = field(compare=False)
    code: ast.expr | None = field(default=None, compare=False)
    written: str = field(default="", compare=False)

    @property
    def shown(self) -> str:
        return self.written or self.label

    @property
    def in_formula(self) -> str:
        return frames.quoted(self.label) if self.code is None else self.shown

    @property
    def named_values(self) -> Iterator[tuple[str, object]]:
        """Each constant that a column is compared with or recoded by, after the column's name."""
        for node in ast.walk(self.code) if self.code else ():
            if isinstance(node, ast.Compare) or _method(node) in _NAMES_VALUES:
                parts = list(ast.walk(node))
                unary = [part for part in parts if isinstance(part, ast.UnaryOp)]
                negated = [part.operand for part in unary if isinstance(part.op, ast.USub)]
                for name in filter(None, map(column_name, parts)):
                    for part in parts:
                        if isinstance(part, ast.Constant):
                            yield name, f"-{part.value!s}" if part in negated else part.value


def column_name(node: ast.AST) -> str | None:
    """The column that a node of a factor's code stands for, if it is one."""
    return node.id[1:-1] if isinstance(node, ast.Name) and node.id.startswith("`") else None


def called(node: ast.AST) -> str:
    """The name of the function or the method that a node calls, if it is a call."""
    return getattr(node.func, "id", "") or _method(node) if isinstance(node, ast.Call) else ""


def subject_of(call: ast.Call) -> ast.expr | None:
    """The value whose method is called; None for a function, even one of NumPy's."""
    subject = getattr(call.func, "value", None)
    return None if getattr(subject, "id", None) == "np" else subject


def alternatives(node: ast.AST) -> list[ast.expr]:
    """The operands of a call whose value in each row is one of theirs."""
    if not isinstance(node, ast.Call) or called(node) not in (*_PICKING, *CHOOSING):
        return []
    return [*filter(None, [subject_of(node)]), *node.args[called(node) in CHOOSING :]]


def column(name: str) -> Factor:
    return Factor(name, {name: Use.TERM})


def expression(text: str, names: Collection[str], is_response: bool = False) -> Factor:
    """Raises SyntaxError if the text is no expression."""
    hidden: dict[str, str] = {}
    pieces = re.split(f"({QUOTED})", text)
    from_r = pieces.copy()
    for i, piece in enumerate(pieces):
        if piece.startswith("`") and i % 2:
            hidden[f"_column{i}_"] = piece[1:-1]
            pieces[i] = from_r[i] = f" _column{i}_ "
        elif not i % 2:
            pieces[i] = from_r[i] = re.sub(r"\s+", " ", piece)
            for theirs, ours in _FROM_R.items():
                from_r[i] = re.sub(theirs, ours, from_r[i])
    with not_too_deep(text):
        python = _as_python("".join(pieces))
        tree = _Operators(python is not None).visit(python or _parsed("".join(from_r)))
        label = ast.unparse(tree)
        marker = _Columns(names, hidden)
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare):
                node.left, *node.comparators = map(_unfactored, (node.left, *node.comparators))
            elif isinstance(node, ast.Attribute) and node.attr in _NAMES_VALUES:
                node.value = _unfactored(node.value)
        code = marker.visit(_unfactored(tree) if is_response else tree)
    written = re.sub(
        r"_column\d+_", lambda m: f"`{hidden[m[0]]}`" if m[0] in hidden else m[0], label
    )
    if isinstance(code, ast.Name) and marker.uses:
        return replace(column(*marker.uses), written=written)
    label = re.sub(r"_column\d+_", lambda m: frames.quoted(hidden.get(m[0], m[0])), label)
    return Factor(label, marker.uses, code, written)


def _unfactored(node: ast.expr) -> ast.expr:
    """Take x for factor(x) where no term is being coded, so that x's labels and levels count."""
    if not isinstance(node, ast.Call) or len(node.args) != 1 or node.keywords:
        return node
    return node.args[0] if ast.unparse(node.func) in ("C", "factor", "as_factor") else node


def _sequence(first: int, last: int) -> str:
    step = 1 if first <= last else -1
    return str(list(range(first, last + step, step)))


def _parsed(text: str) -> ast.expr:
    return ast.parse(text.strip(), mode="eval").body


def _as_python(text: str) -> ast.expr | None:
    """Python's reading, if each `&`, `|` and `^` joins conditions in it; None if R's is meant."""
    if re.search(r"\b(TRUE|FALSE)\b", text):
        return None
    try:
        tree = _parsed(text)
    except SyntaxError:
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, _LOGICAL):
            is_mask = _method(node.left) == "astype" and isinstance(node.right, ast.Constant)
            if not (_joins_conditions(node) or (is_mask and isinstance(node.op, ast.BitAnd))):
                return None
    return tree


def _method(node: ast.AST) -> str:
    return getattr(node.func, "attr", "") if isinstance(node, ast.Call) else ""


def _joins_conditions(node: ast.BinOp) -> bool:
    return all(
        isinstance(side, ast.Compare)
        or isinstance(getattr(side, "op", None), (ast.Invert, *_LOGICAL))
        or _GIVES_CONDITION.fullmatch(_method(side))
        for side in (node.left, node.right)
    )


@contextmanager
def not_too_deep(text: str) -> Iterator[None]:
    try:
        yield
    except (RecursionError, MemoryError):  # Python's parser raises the second.
        raise InputError(
            f"The expression {text[:40]!r}... is too long or too deeply nested. Compute it as a "
            "column of the data."
        ) from None


class _Operators(ast.NodeTransformer):
    """Rewrites `and`, `or`, `not` and chained comparisons as elementwise `&`, `|` and `~`."""

    def __init__(self, is_python: bool) -> None:
        self.is_python = is_python

    def generic_visit(self, node: ast.AST) -> ast.AST:
        # A lambda or a comprehension takes one value at a time, and `and` is right for that.
        return node if self.is_python and isinstance(node, _Scope) else super().generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called(node) not in ("pmin", "pmax"):
            # A mean or the like is taken over the rows that have a value anyway.
            node.keywords = [keyword for keyword in node.keywords if keyword.arg != "na_rm"]
        return self.generic_visit(node)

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
        node = ast.BinOp(self.visit(node.left), node.op, self.visit(node.right))
        if not self.is_python and isinstance(node.op, ast.Pow) and _joins_conditions(node):
            node.op = ast.BitXor()
        return node


def _chained(operator: ast.operator, values: list[ast.expr]) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), values)


class _Columns(ast.NodeTransformer):
    """Finds the columns, and renames them so that none hides a function of the same name."""

    def __init__(self, names: Collection[str], hidden: dict[str, str]) -> None:
        self.names, self.hidden, self.uses = names, hidden, dict[str, Use]()
        self.local = set[str]()

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, _Scope):
            return super().generic_visit(node)
        outer = self.local
        if isinstance(node, ast.Lambda):
            self.visit(node.args)
            self.local = outer | {n.arg for n in ast.walk(node.args) if isinstance(n, ast.arg)}
            node.body = self.visit(node.body)
        else:
            for loop in node.generators:
                loop.iter = self.visit(loop.iter)
                bound = {n.id for n in ast.walk(loop.target) if isinstance(n, ast.Name)}
                self.local = self.local | bound
                loop.ifs = list(map(self.visit, loop.ifs))
            for part in ("key", "value") if isinstance(node, ast.DictComp) else ("elt",):
                setattr(node, part, self.visit(getattr(node, part)))
        self.local = outer
        return node

    def _mark(self, node: ast.expr, use: Use) -> ast.expr:
        if not isinstance(node, ast.Name):
            return self.visit(node)
        known = node.id in self.hidden or node.id in self.names
        if not known and node.id in _CONSTANTS:
            return ast.Constant(_CONSTANTS[node.id])
        if node.id in self.local or (not known and functions.find(node.id) is not None):
            return node
        return self._column(self.hidden.get(node.id, node.id), use)

    def _column(self, name: str, use: Use) -> ast.expr:
        self.uses = merged(self.uses, {name: use})
        return ast.Name(f"`{name}`", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._mark(node, Use.VALUE)

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        word = getattr(node.value, "id", None)
        # R's short T and F. Anywhere else they are more likely a column that is absent.
        is_truth = word in ("T", "F") and word not in self.names
        node.value = ast.Constant(word == "T") if is_truth else self.visit(node.value)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if getattr(node.value, "id", None) == "pd" and "pd" not in self.names:
            raise InputError(
                f"A formula cannot call pd.{node.attr}. Compute it as a column of the data."
            )
        if getattr(node.value, "id", None) not in _NAMESPACES:
            node.value = self._mark(node.value, Use.LABEL if node.attr == "str" else Use.VALUE)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None)
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value), Use.VALUE)
        node.func = node.func if name else self.visit(node.func)
        first = Use.LABEL if name in functions.OF_LABELS else Use.VALUE
        node.args = [self._mark(arg, Use.VALUE if i else first) for i, arg in enumerate(node.args)]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node
