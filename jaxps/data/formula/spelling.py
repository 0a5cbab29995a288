"""Column names that look like formula syntax, and Stata's notation."""

import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Collection

QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
STATA_PREFIX = re.compile(r"(c|i|i?b(?:\d+|n))\.(?=[^\W\d]|[(`])")
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "None", "True", "False"}
_WORD = re.compile(r"(?<![\w.])[^\W\d][\w.]*+(\()?")


def quote_names(text: str, names: Collection[str]) -> tuple[str, list[str]]:
    """Put in backticks each unusual name that can be nothing else.

    Returns:
        The text, and the names in it that also read as syntax, which are left as they are.
    """
    unusual = sorted((n for n in names if n in text and _is_unusual(n)), key=len, reverse=True)
    if not unusual:
        return text, []
    two_ways = [name for name in unusual if _reads_as_syntax(name, names)]
    one_way = "|".join(re.escape(name) for name in unusual if name not in two_ways) or "(?!)"
    pattern = re.compile(rf"(?<![\w.])(?!lambda \w[\w, ]*:)({one_way})(?![\w.(])|{QUOTED}")
    return pattern.sub(lambda match: f"`{match[1]}`" if match[1] else match[0], text), two_ways


def _is_unusual(name: str) -> bool:
    if keyword.iskeyword(name):
        return name not in _OPERATOR_WORDS
    # Python rewrites some letters in a name, such as the micro sign.
    stable = unicodedata.is_normalized("NFKC", name) and re.fullmatch(r"\w+", name)
    simple = stable and name.isidentifier()
    usable = "`" not in name and re.search(r"\w", name) and not NUMBER.fullmatch(name)
    return bool(usable) and not simple


def _reads_as_syntax(name: str, names: Collection[str]) -> bool:
    words = list(_WORD.finditer(name))
    return (
        any(not word[1] for word in words)
        and all(bool(word[1]) != (word[0].rstrip("(") in names) for word in words)
        and not re.fullmatch(r"[\w.]+", name)
        and not re.search(r"[\w)]\s+[\w(]|[^\w\s.+\-*/:^()<>=]", name)
    )


def from_stata(text: str) -> str:
    """A list of Stata's factor variables, as a formula."""
    text = re.sub(
        STATA_PREFIX.pattern + r"\(([^()]*)\)",
        lambda match: "(" + " ".join(f"{match[1]}.{word}" for word in match[2].split()) + ")",
        text,
    )
    operand = r"(?:[\w.]|`[^`]*`)+"
    pieces = re.sub(r"\s*(#+)\s*", r"\1", text)
    pieces = re.sub(rf"{operand}(?:##?{operand})*", lambda match: _stata_term(match[0]), pieces)
    pieces = re.sub(r"(?<=[\w)`])\s+(?=[\w(`])", " + ", pieces)
    return pieces.replace("##", " * ").replace("#", ":")


def _stata_term(term: str) -> str:
    operands = re.split("#+", term)

    def ours(operand: str) -> str:
        prefix = STATA_PREFIX.match(operand)
        name = operand[prefix.end() :] if prefix else operand
        # Within an interaction, Stata takes a bare name for a factor.
        is_factor = prefix[1] != "c" if prefix else len(operands) > 1
        return f"C({name})" if is_factor else name

    def powers(name: str, count: int) -> str:
        each = [name, *(f"I({name}**{power})" for power in range(2, count + 1))]
        if count == 1 or name.startswith("C("):
            return name
        return f"({' + '.join(each)})" if "##" in term else each[-1]

    parts = [powers(name, count) for name, count in Counter(map(ours, operands)).items()]
    if len(parts) == 1 and parts[0].startswith("("):
        return parts[0][1:-1]
    return (" * " if "##" in term else ":").join(parts)
