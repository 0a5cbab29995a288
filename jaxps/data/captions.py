"""A model's columns as a reader would name them: "education: 3" for `C(education)[T.3.0]`."""

import ast
import copy
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from jaxps.data.formula.expressions import Factor, column_name
from jaxps.data.formula.spelling import QUOTED
from jaxps.data.problem import Problem
from jaxps.data.reading.frames import label, truth
from jaxps.data.reading.gaps import MISSING_LEVEL, indicator_name

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_WHOLE_POWER = re.compile(r" \*\* ([0-9]+)(?![\w.]| \*\*)")
_SIGNS = {"==": "=", "!=": "≠", ">=": "≥", "<=": "≤", "*": "×", "**": "^", "&": "and", "|": "or"}
# A longer term is no easier to read in other signs, and may be too deep to walk.
_LONGEST = 300
_WRAPPERS = {"I", "C", "factor", "as_factor"}
_BASES = dict.fromkeys(["ns", "bs", "cr", "cs", "cc"], "spline") | {"poly": "polynomial"}


def captions(problem: Problem, names: Iterable[str]) -> list[str]:
    """Caption columns or whole terms. Those that would read alike keep their own names."""
    names = list(names)
    found = dict(zip(names, map(_Captions(problem), names), strict=True))
    counts = Counter(found.values())
    return [found[name] if counts[found[name]] == 1 else name for name in names]


def captioned(problem: Problem, message: str) -> str:
    """Caption the coded columns that a message quotes. The data's own columns keep their names."""
    names = [name for matrix in problem.matrices for name in matrix.names]
    # The omitted levels are no columns of a model, and are costly to list.
    if any(f"{factor}[" in message for matrix in problem.matrices for factor in matrix.factors):
        names += [name for levels in problem.levels().values() for name in levels]
    quoted = [n for n in dict.fromkeys(names) if repr(n) in message and n not in problem.columns]
    for name, caption in zip(quoted, captions(problem, quoted), strict=True):
        message = message.replace(repr(name), repr(caption))
    return message


def variable_caption(problem: Problem, column: str | None) -> str:
    """Name a column by its variable label, if it has one."""
    return problem.variable_labels.get(column or "", column or "")


def level_caption(problem: Problem, column: str | None, level: object) -> str:
    """Name a value by its value label, if it has one."""
    return problem.value_labels.get(column or "", {}).get(level, label(level))


def expression_caption(problem: Problem, factor: Factor) -> str:
    column = bare_column(factor)
    if column is not None or len(factor.label) > _LONGEST:
        return variable_caption(problem, column or factor.label)
    return _Captions(problem)._expression(_unwrapped(factor))


def _unwrapped(factor: Factor) -> ast.expr | None:
    code = factor.code
    while _called(code) in _WRAPPERS:
        code = _subject(code)
    return code


def bare_column(factor: Factor) -> str | None:
    """Return the column that a factor is, perhaps inside `C()` or `I()`."""
    code = _unwrapped(factor)
    return next(iter(factor.uses)) if code is None else column_name(code)


def transformation(factor: Factor) -> str | None:
    """Say how a factor changes its columns, if it does."""
    if bare_column(factor) is not None:
        return None
    code = _unwrapped(factor)
    if basis := _BASES.get(_called(code)):
        return f"as a {basis}"
    return (
        "on the log scale"
        if "log" in ast.unparse(getattr(code, "func", ast.Pass()))
        else "with a transformation"
    )


class _Captions:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.factors: dict[str, Factor] = {}
        self.gaps: dict[str, str] = {}
        self.levels: dict[str, dict[str, object]] = {}
        self.columns: dict[str, np.ndarray] = {}
        for matrix in problem.matrices:
            self.factors |= {factor.shown: factor for factor in matrix.made_of}
            self.gaps |= {indicator_name(name): name for name in matrix.gaps}
            self.columns.update(zip(matrix.names, matrix.values.T, strict=True))
            for name, values in matrix.factors.items():
                self.levels[name] = {str(level): level for level in values.categories.tolist()}
        # Names and levels may hold colons and brackets, so only a factor's name ends a part.
        known = "|".join(map(re.escape, sorted(self.factors, key=len, reverse=True)))
        self.part = re.compile(rf"({known})(?:\[(.*?)\])?(?:\Z|:(?={known}))", re.S)

    def __call__(self, name: str) -> str:
        parts = list(self.part.finditer(name))
        if not self.factors or len(name) > _LONGEST or "".join(part[0] for part in parts) != name:
            return name
        texts = [self._part(self.factors[part[1]], part[2]) for part in parts]
        if len(texts) == 1:
            return texts[0]
        return " × ".join(f"({t})" if re.search(r"[:,] | [^\w(]+ ", t) else t for t in texts)

    def _part(self, factor: Factor, suffix: str | None) -> str:
        if factor.shown in self.gaps:
            return f"{self._variable(self.gaps[factor.shown])}: {MISSING_LEVEL}"
        code = _unwrapped(factor)
        if suffix is not None and (basis := _BASES.get(_called(code))):
            return f"{self._expression(_subject(code))}, {basis} {suffix}"
        column = bare_column(factor)
        text = self._expression(code) if column is None else self._variable(column)
        if suffix is None:
            return text + self._two_codes(column, factor.shown)
        levels = self.levels.get(factor.shown, {})
        for spelling in (suffix.removeprefix("T."), suffix):
            if spelling in levels:
                return f"{text}: {level_caption(self.problem, column, levels[spelling])}"
        return f"{text}, {'contrast' if levels else 'column'} {suffix}"

    def _variable(self, column: str) -> str:
        return variable_caption(self.problem, column)

    def _two_codes(self, column: str | None, name: str) -> str:
        """Say what the mean of two labelled codes is, which a label such as "Sex" does not."""
        words = self.problem.value_labels.get(column or "")
        codes = np.unique(self.columns[name]).tolist() if words and name in self.columns else []
        if not words or len(codes) != 2 or not all(code in words for code in codes):
            return ""
        if codes == [0, 1]:
            return "" if truth(words[1]) else f": {words[1]}"
        return f" ({', '.join(f'{label(code)} = {words[code]}' for code in codes)})"

    def _expression(self, code: ast.expr | None) -> str:
        """Write code as mathematics. Placeholders protect names while operators are replaced."""
        assert code is not None
        code, held = copy.deepcopy(code), list[str]()

        def hold(text: str) -> str:
            held.append(text)
            return f"\0{len(held) - 1}\0"

        for node in ast.walk(code):
            if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
                column, value = column_name(node.left), node.comparators[0]
                if column and isinstance(value, ast.Constant):
                    text = level_caption(self.problem, column, value.value)
                    node.comparators[0] = ast.Name(hold(text))
            elif isinstance(node, ast.Name) and (column := column_name(node)):
                node.id = hold(self._variable(column))

        def release(found: re.Match[str]) -> str:
            text = held[int(found[1])]
            return f"({text}){found[2]}" if found[2] and " " in text else text + found[2]

        pieces = re.split(f"({QUOTED})", ast.unparse(code))
        pieces[::2] = map(_with_signs, pieces[::2])
        return re.sub("\0([0-9]+)\0([⁰¹²³⁴⁵⁶⁷⁸⁹]?)", release, "".join(pieces))


def _with_signs(text: str) -> str:
    text = _WHOLE_POWER.sub(lambda power: power[1].translate(_SUPERSCRIPTS), text)
    text = re.sub(r"(?<= )[=!<>*&|]{1,2}(?= )", lambda sign: _SIGNS.get(sign[0], sign[0]), text)
    return re.sub(r"\bnp\.|\bc(?=\()", "", text).replace("~", "not ")


def _called(code: ast.expr | None) -> str:
    return getattr(code.func, "id", "") if isinstance(code, ast.Call) and code.args else ""


def _subject(code: ast.expr | None) -> ast.expr:
    assert isinstance(code, ast.Call)
    return code.args[0]
