"""Cutting a formula into names, code and operators."""

import re
from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

from jaxps.data.formula.spelling import NUMBER, QUOTED, STATA_PREFIX, from_stata
from jaxps.errors import InputError

_TOKEN = re.compile(r"`[^`]+`|[\w.]+|\*\*|%in%|\S")
_BRACKET = re.compile(rf"{QUOTED}|([(\[{{])|([)\]}}])")
_TRAILER = re.compile(r"(\.\w+)*[(\[]")
_OPERATORS = {"+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")", "[", "]", "."}


class Token(NamedTuple):
    kind: Literal["name", "number", "code", "operator", "end"]
    text: str
    start: int
    end: int


def unreadable(text: str, reason: str) -> InputError:
    shown = text if len(text) < 200 else text[:200] + "..."
    return InputError(f"Cannot read the formula {shown!r}: {reason}")


def tokens(text: str, names: Collection[str]) -> Iterator[Token]:
    end = 0
    while match := _TOKEN.search(text, end):
        word, (start, end) = match[0], match.span()
        if text.startswith("::", end):
            raise unreadable(text, f"leave out {word}::, since a formula has no packages.")
        is_word = bool(re.match(r"[\w.]", word))
        if word == "#" or (word not in names and _is_stata(text, start, end, names)):
            raise unreadable(text, f"that is Stata's notation. Write {from_stata(text)}")
        if word in _OPERATORS:
            yield Token("operator", word, start, end)
        elif word.startswith("`") and len(word) > 1:
            yield Token("name", word[1:-1], start, end)
        elif NUMBER.fullmatch(word):
            yield Token("number", word, start, end)
        elif word == "{":
            end = _closing(text, start)
            yield Token("code", text[start + 1 : end - 1], start, end)
        elif is_word and re.match(r"[(\[]" if word in names else r"\s*[(\[]", text[end:]):
            end = _closing(text, end)
            while _TRAILER.match(text, end):
                end = _closing(text, end)
            yield Token("code", text[start:end], start, end)
        elif is_word:
            yield Token("name", word, start, end)
        elif word in ",;":
            raise unreadable(text, f"join terms with +, not with {word!r}.")
        elif word in "|~":
            raise unreadable(text, "it must be one list of terms, without '|' or '~'.")
        else:
            raise unreadable(
                text,
                f"{word!r} is no operator between terms. Put a condition inside I(), as in "
                "I(age > 40), and unusual column names in `backticks`.",
            )
    yield Token("end", "", len(text), len(text))


def _is_stata(text: str, start: int, end: int, names: Collection[str]) -> bool:
    prefix = STATA_PREFIX.match(text, start)
    # With a column named c, c.abs() is a call of its method.
    return prefix is not None and not (prefix[1] in names and text.startswith("(", end))


def _closing(text: str, start: int) -> int:
    """The position after the bracket that closes the first one from `start`."""
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += bool(match[1]) - bool(match[2])
        if not depth:
            return match.end()
    raise unreadable(text, "a bracket is not closed.")
