"""From the text of a formula to its terms.

The operators and the order of terms are formulaic's. Its parser is not used, because it drops a
term such as age**2 without a trace, and its time grows exponentially with a power.
"""

import re
from collections.abc import Collection, Iterable, Sequence

from jaxps.data.formula import expressions
from jaxps.data.formula.expressions import Factor
from jaxps.data.formula.spelling import NUMBER, QUOTED, quote_names
from jaxps.data.formula.terms import (
    MAX_COLUMNS,
    MAX_REGULARIZED,
    Doubt,
    Formula,
    Term,
    TermKey,
    key,
    label,
)
from jaxps.data.formula.tokens import Token, tokens, unreadable
from jaxps.errors import InputError
from jaxps.findings import Finding

_Terms = dict[TermKey, Term]


def split(role: str, text: object, names: Collection[str]) -> tuple[str, str | None]:
    """The two sides of "response ~ terms"; the right is None for a response alone."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{role} must be a column name or a formula, not {text!r}.")
    masked = re.sub(r"`[^`]*`|(?<=[(&|])\s*~", lambda match: " " * len(match[0]), text)
    if text in names or "~" not in masked:
        return text if text in names else text.strip(), None
    left, right = text[: masked.index("~")].strip(), text[masked.index("~") + 1 :].strip()
    if not left or not right:
        raise InputError(f"The {role} formula {text!r} needs something on both sides of '~'.")
    return left, right


def response(text: str, names: Collection[str], findings: list[Finding]) -> Factor:
    """A left-hand side: a column, whatever its name, or arithmetic, as in R."""
    if text in names or re.fullmatch(r"[\w. ]+", text):
        return expressions.column(text)
    code = quote_names(text[1:-1] if text[0] + text[-1] == "{}" else text, names)[0]
    for word in re.findall(r"[\w.]+", re.sub(rf"{QUOTED}|(\*\*|\^)\s*\d+", " ", code)):
        if NUMBER.fullmatch(word) and word in names:
            message = f"In {text!r}, {word} is a number. Write `{word}` for the column."
            findings.append(Finding("ambiguous_name", message))
    try:
        factor = expressions.expression(code, names, is_response=True)
    except SyntaxError:
        return expressions.column(text)
    if not factor.uses:
        hint = findings[-1].message if findings else ""
        raise InputError(f"{text!r} uses no column. {hint}".strip())
    return factor


def parse(text: str, names: Collection[str], others: Sequence[str] = ()) -> Formula:
    """The terms of a right-hand side; a dot stands for the columns `others`."""
    text, two_ways = quote_names(text, names)
    parser = _Parser(text, names, others)
    for name in two_ways:
        parser.check_reading(name)
    try:
        terms = parser.sum({key(()): ()})
    except RecursionError:
        raise unreadable(text, "its brackets are nested too deeply.") from None
    parser.expect("")
    parser.formula.terms = sorted(terms.values(), key=len)
    return parser.formula


def term_key(text: str, names: Collection[str]) -> TermKey:
    """The key of one term, however it is spaced or ordered."""
    terms = [(expressions.column(text),)] if text in names else parse(f"{text} - 1", names).terms
    if len(terms) != 1:
        raise InputError(f"{text!r} must be a single term of the treatment formula.")
    return key(terms[0])


class _Parser:
    """One method for each level of precedence, from the loosest."""

    def __init__(self, text: str, names: Collection[str], others: Sequence[str]) -> None:
        self.text, self.names, self.others = text, names, others
        self.tokens, self.at, self.formula = list(tokens(text, names)), 0, Formula()

    def check_reading(self, name: str) -> None:
        """`name` is a column, and also reads as terms."""
        starts, ends = ({getattr(t, side) for t in self.tokens} for side in ("start", "end"))
        whole = {self.text[token.start : token.end] for token in self.tokens}
        if name not in whole and any(
            self.text.startswith(name, start) and start + len(name) in ends for start in starts
        ):
            found = f"{name} is a column, but also reads as terms. Write `{name}` for the column"
            if re.search(r"[-^]|\*\*", name):
                raise unreadable(self.text, f"{found}, or I({name}) for the arithmetic.")
            message = f"{found}; it was read as terms."
            self.formula.findings.append(Finding("ambiguous_name", message))

    def take(self, *operators: str) -> str | None:
        token = self.tokens[self.at]
        if token.kind != "operator" or token.text not in operators:
            return None
        self.at += 1
        return token.text

    def expect(self, closer: str) -> None:
        token = self.tokens[self.at]
        if token.kind == "end" and closer:
            raise unreadable(self.text, "a bracket is not closed.")
        if token.kind != "end" and not self.take(closer):
            raise unreadable(
                self.text,
                f"{token.text!r} is not expected there. Join terms with +, and put unusual column "
                "names in `backticks`.",
            )

    def source(self, first: int) -> str:
        return self.text[self.tokens[first].start : self.tokens[self.at - 1].end]

    def sum(self, terms: _Terms) -> _Terms:
        first = self.at
        while self.at == first or self.tokens[self.at][:2] in (("operator", s) for s in "+-"):
            subtracts = False
            while sign := self.take("+", "-"):
                subtracts ^= sign == "-"
            start = self.at
            operand = self.product()
            written = self.source(start)
            if written in ("0", "1") and written in self.names and not subtracts:
                message = (
                    f"{written} was read as a sign for the intercept; the column is `{written}`."
                )
                self.formula.findings.append(Finding("ambiguous_name", message))
            if written == "0":
                operand, subtracts = {key(()): ()}, not subtracts
            self.refuse_numbers(operand.values(), self.source(first if subtracts else start))
            if subtracts:
                self.subtract(terms, operand, written)
            else:
                terms |= {k: term for k, term in operand.items() if k not in terms}
        return terms

    def subtract(self, terms: _Terms, operand: _Terms, written: str) -> None:
        self.formula.removed += [name for t in operand.values() for f in t for name in f.uses]
        found = [terms.pop(k) for k in operand if k in terms]
        if not found and any(operand) and not self.formula.has_dot:
            message = (
                f"'- {written}' does nothing: a minus removes a term, and there is no such term. "
                f"Write a difference as I(a - {written})."
            )
            self.formula.findings.append(Finding("term_not_removed", message))

    def product(self) -> _Terms:
        first, terms = self.at, self.interaction()
        while operator := self.take("*", "/", "%in%"):
            right = self.interaction()
            written, both = self.source(first), [*terms.values(), *right.values()]
            self.refuse_numbers(both, written)
            if operator == "*":
                terms = self.collected(both, self.crossed(terms, right, written).values())
                continue
            if operator == "/" and len(both) == 2:
                message = f"{written} nests one term in another. Write a ratio as I({written})."
                self.formula.doubts.append(Doubt(both[0] + both[1], message, False))
            outer, inner = (terms, right) if operator == "/" else (right, terms)
            common = tuple(factor for term in outer.values() for factor in term)
            terms = self.collected(outer.values(), (common + term for term in inner.values()))
        return terms

    def interaction(self) -> _Terms:
        first, terms = self.at, self.power()
        while self.take(":"):
            terms = self.crossed(terms, self.power(), self.source(first))
        return terms

    def power(self) -> _Terms:
        first, base = self.at, self.atom()
        written = self.source(first)
        if not self.take("**", "^"):
            return base
        start = self.at
        self.take("-")
        if self.take("("):
            while self.tokens[self.at].text not in (")", ""):
                self.at += 1
            self.expect(")")
        else:
            self.atom()
        exponent = self.source(start)
        remedy = f"Write a power as I({written}**{exponent})."
        if not (exponent := exponent.strip("( )")).isdecimal() or not int(exponent):
            raise unreadable(self.text, f"** crosses terms, so it takes a whole number. {remedy}")
        if len(alone := [term for term in base.values() if term]) == 1 and int(exponent) > 1:
            message = f"{self.source(first)} crosses a term with itself, which adds nothing."
            self.formula.doubts += [Doubt((f,), f"{message} {remedy}", True) for f in alone[0]]
        terms = base
        for _ in range(min(int(exponent), len(base)) - 1):
            terms = self.collected(a + b for a in terms.values() for b in base.values())
        return terms

    def atom(self) -> _Terms:
        token = self.tokens[self.at]
        if opener := self.take("(", "["):
            terms = self.sum({})
            self.expect(")" if opener == "(" else "]")
            return terms
        if self.take("."):
            self.formula.has_dot = True
            return self.collected((expressions.column(name),) for name in self.others)
        if token.kind in ("operator", "end"):
            where = f"before {token.text!r}" if token.text else "at the end"
            raise unreadable(self.text, f"a term is missing {where}.")
        self.at += 1
        return self.collected([() if token[:2] == ("number", "1") else (self.factor(token),)])

    def factor(self, token: Token) -> Factor:
        if token.kind == "name" or (token.kind == "number" and token.text in self.names):
            return expressions.column(token.text)
        try:
            factor = expressions.expression(token.text, self.names)
        except SyntaxError as error:
            reason = f"{error.msg} in {token.text[:60]}. Put unusual column names in `backticks`."
            raise unreadable(self.text, reason) from None
        if re.fullmatch(r"I\(\s*\w+\s*=[^=].*", token.text):
            raise unreadable(self.text, f"in {token.text}, a comparison is written with ==.")
        for word in re.findall(r"[\w.]+", token.text) if not factor.uses else ():
            if word in self.names:
                raise unreadable(self.text, f"{token.text} uses no column. Write `{word}`.")
        return factor

    def crossed(self, left: _Terms, right: _Terms, written: str) -> _Terms:
        # Crossing two sums, or one term with every column, is meant to skip the squares.
        if min(len(left), len(right)) == 1 and "." not in re.split(r"[\s*:()]+", written):
            ours, theirs = ({f for term in side.values() for f in term} for side in (left, right))
            for factor in sorted(ours & theirs, key=lambda f: f.label):
                message = (
                    f"{written} crosses {factor.label} with itself, which adds nothing. Write a "
                    f"square as I({factor.label}**2)."
                )
                self.formula.doubts.append(Doubt((factor,), message, "+" not in written))
        return self.collected(a + b for a in left.values() for b in right.values())

    def refuse_numbers(self, terms: Iterable[Term], written: str) -> None:
        for term in terms:
            if term and all(not f.uses and NUMBER.fullmatch(f.label) for f in term):
                example = "2 * age" if NUMBER.fullmatch(written) else written
                reason = f"the number {label(term)} is no term. Write arithmetic as I({example})."
                raise unreadable(self.text, reason)

    def collected(self, *groups: Iterable[Term]) -> _Terms:
        terms: _Terms = {}
        for group in groups:
            for term in group:
                if (name := key(term)) not in terms:
                    terms[name] = tuple(dict.fromkeys(term))
                if len(terms) > MAX_REGULARIZED:
                    reason = (
                        f"it expands to too many terms; the limit is {MAX_COLUMNS:,} columns, or "
                        f"{MAX_REGULARIZED:,} for a penalised score."
                    )
                    raise unreadable(self.text, reason)
        return terms
