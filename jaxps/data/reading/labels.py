"""What a value means in a column, above all in one whose codes have labels.

One rule serves every option and formula: a value names the code that it equals, or the code whose
label it is. If those are different codes, it is refused.
"""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxps.data.reading.frames import label, listing, plain, quoted, truth
from jaxps.errors import InputError

# The words that a statistics package attached to a column's codes.
Words = Mapping[object, str]

_MOST_SHOWN = 20
# As Stata's numlabel writes it, in "1. Yes".
_OWN_CODE = re.compile(r"^[\[(]?-?\d+[\]).:=\s-]+(?=[^\W\d]|[(\[])")
_NO_ANSWER = re.compile(
    r"\W*((system |user )?missing( values?| data)?|(refus(ed|al)|declined)( to (answer|say|state))?"
    r"|(do not|don.?t|does not|doesn.?t) know|unknown|dk|rf|n\.?/?a|iap|niu|inapplicable|skipped"
    r"|(valid|legitimate|logical) skip|item non-?response|(cannot|can.?t) (choose|say|recall)|blank"
    r"|no (answer|response|reply|data|information)|non-?response|prefer not to (say|answer)"
    r"|not (applicable|answered|asked|stated|ascertained|reported|recorded|available|known"
    r"|specified|measured|in universe))\s*($|[/,;:.()\]]|- |or )",
    re.IGNORECASE,
)


def meaning(wanted: object, name: str, values: Sequence[object], words: Words) -> object | None:
    """Return the one of a column's values that the user means, or None.

    The command line gives text, whatever the column holds. "code:1" and "label:1" choose a reading.
    """
    text, labelled = label(wanted).strip(), [value for value in values if value in words]
    readings = {
        "code": {value: label(value) for value in values},
        "label": {value: words[value] for value in labelled},
    }
    found = {kind: _alike(text, texts) for kind, texts in readings.items()}
    kind, _, rest = text.partition(":")
    if not any(found.values()) and kind in readings:
        found = {kind: _alike(rest.strip(), readings[kind])}
    codes = list(dict.fromkeys(code for some in found.values() for code in some))
    if not codes and (said := truth(text)) is not None:
        # A word means a label before it means a code: "Yes" may be coded 0.
        answers = {value: answer(words[value]) for value in labelled}
        if all(one is None for one in answers.values()):
            answers = {value: truth(value) for value in values}
        # Among other numbers, 1 is no word for yes.
        if None not in answers.values() or all(isinstance(words.get(v, v), str) for v in answers):
            codes = [value for value, one in answers.items() if one is said]
    if len(codes) > 1:
        raise InputError(_ambiguity(text, name, codes, words))
    return codes[0] if codes else None


def _alike(text: str, texts: Mapping[object, str]) -> list[object]:
    """The keys whose text is the same; failing that, but for case; failing that, as a number."""
    for form in (str.strip, lambda word: word.strip().casefold(), number):
        wanted = form(text)
        if found := [key for key, word in texts.items() if form(word) == wanted]:
            return found
    return []


def number(text: object) -> float:
    """Read a label as a number, or as NaN."""
    try:
        return float(str(text))
    except ValueError:
        return np.nan


def _ambiguity(text: str, name: str, codes: list[object], words: Words) -> str:
    if not any(code in words for code in codes):
        return f"In {name!r}, {text!r} could mean any of {listing(codes)}. Write one exactly."
    readings = [
        f"the code {label(code)}" + (f", labelled {words[code]!r}" if code in words else "")
        for code in codes
    ]
    choices = " or ".join(f"'code:{label(code)}'" for code in codes)
    return f"In {name!r}, {text!r} could mean {', or '.join(readings)}. Write {choices}."


def described(values: Sequence[object], words: Words) -> str:
    """List values with their labels."""
    shown = [
        listing([value]) + (f" = {words[value]!r}" if value in words else "")
        for value in values[:_MOST_SHOWN]
    ]
    return ", ".join(shown) + (", ..." if len(values) > _MOST_SHOWN else "")


def without_code(word: str) -> str:
    return _OWN_CODE.sub("", word)


def answer(word: str) -> bool | None:
    """What a label says, if it is a spelling of yes or no."""
    return truth(without_code(word))


def codes_in(column: np.ndarray) -> list[object]:
    return [plain(code) for code in np.unique(column[~np.isnan(column)]).tolist()]


def non_answers(column: np.ndarray, words: Words, named: Collection[object]) -> list[object]:
    """List a column's codes whose labels say that there is no value, unless they are `named`."""
    marked = [code for code, word in words.items() if _NO_ANSWER.match(without_code(word))]
    if not marked:
        return []
    codes = codes_in(column)
    found, rest = ([c for c in codes if (c in marked) is side] for side in (True, False))
    # A loan is "Granted" or "Refused": where little else is left, the nearest code is an answer.
    while found and len(rest) < 2:
        nearest = min(found, key=lambda code: abs(number(code) - number((rest or [0])[0])))
        found, rest = [code for code in found if code != nearest], [*rest, nearest]
    if all(code in words for code in rest) and found:
        # "Don't know" between "Agree" and "Disagree" is a point of the scale.
        low, high = min(map(number, rest)), max(map(number, rest))
        found = [code for code in found if not low < number(code) < high]
        # So is "Declined" after "Improved" and "Same", though not after "Yes" and "No".
        if all(answer(words[code]) is None for code in rest):
            beside = [code for code in found if number(code) in (low - 1, high + 1)]
            found = [c for c in found if c not in beside or words[c].casefold() != "declined"]
    texts = {label(one).casefold().removeprefix("code:").removeprefix("label:") for one in named}
    return [code for code in found if not {label(code), words[code].casefold()} & texts]


def as_answers(name: str, column: np.ndarray, words: Words) -> np.ndarray:
    """Return 1 for yes and 0 for no if those are the labels, and otherwise the column."""
    if all(answer(word) is None for word in words.values()) or len(codes := codes_in(column)) > 2:
        return column
    said = {code: answer(words.get(code, "")) for code in codes}
    if set(codes) <= {0, 1}:
        if all(one in (None, code) for code, one in said.items()):
            return column
        raise InputError(
            f"The labels of {name!r} contradict its codes: {described(codes, words)}. Say which "
            f"counts as 1: write {quoted(name)} == 'code:0' or {quoted(name)} == 'code:1'."
        )
    if set(said.values()) != {False, True}:
        return column
    return 1.0 * (column == next(code for code, one in said.items() if one))


def as_labelled_numbers(column: np.ndarray, words: Words) -> np.ndarray:
    """Return the numbers that the labels spell if all do, as an R factor's may; else the column."""
    if np.isnan([number(word) for word in words.values()]).all():
        return column
    codes, position = np.unique(column, return_inverse=True)
    spelled = np.array([number(words.get(code)) for code in codes.tolist()])
    return column if np.isnan(spelled).any() else spelled[position]


def as_amounts(role: str, name: str, column: np.ndarray, words: Words) -> np.ndarray:
    """Return a labelled column that is taken whole as a number, as an outcome is."""
    if (answers := as_answers(name, column, words)) is not column:
        return answers
    if role == "outcome" and {answer(word) for word in words.values()} >= {False, True}:
        _refuse_third_answer(name, codes_in(column), words)
    if (as_labelled_numbers(column, words) != column).any():
        written = quoted(name)
        remedy = f"Write as.numeric({written}) for the labels, or I({written}) for the codes"
        raise InputError(
            f"The {role} {name!r} could mean its codes or its labels: "
            f"{described(codes_in(column)[:5], words)}. "
            f"{remedy if role == 'outcome' else 'Save it as plain numbers'}."
        )
    return column


def _refuse_third_answer(name: str, codes: list[object], words: Words) -> None:
    """A scale may have "Sometimes" between no and yes, but a code beyond them is no amount."""
    said = [answer(words.get(code, "")) for code in codes]
    if set(said) == {False, True, None} and None in (said[0], said[-1]):
        raise InputError(
            f"The outcome {name!r} has more than yes and no: {described(codes, words)}. Leave the "
            f"other rows out, or write {quoted(name)} == 'Yes' to count them as no, or "
            f"I({quoted(name)}) for the codes."
        )
