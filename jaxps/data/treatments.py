"""From a treatment column to numbered arms."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.data.frames import Column, label, listing, plain, truth
from jaxps.errors import InputError

MAX_ARMS = 20
_IS_TREATED = {"treated": True, "untreated": False, "control": False, "placebo": False}


class Arms(NamedTuple):
    """Each row's arm, numbered from the control or reference, and the arms' own labels."""

    d: np.ndarray
    labels: tuple[object, ...]


def find_arms(
    name: str,
    column: Column,
    treated: object,
    reference: object,
    value_labels: Mapping[object, str],
    declared_order: bool,
) -> Arms:
    """Two arms, or up to `MAX_ARMS` with a `reference`.

    Args:
        value_labels: the words that a statistics package attached to the column's codes.
        declared_order: the categories were put in their order by the user.
    """
    if treated is not None and reference is not None:
        raise InputError("Give reference= (--reference) or treated= (--treated), not both.")
    codes, values = _distinct(column, declared_order)
    shown = [value_labels.get(value, value) for value in values]
    if len(set(shown)) < len(values):
        shown = values
    _check_count(name, shown, reference)
    if reference is not None:
        first = _position("reference", reference, name, values, shown)
    elif treated is not None:
        first = 1 - _position("treated", treated, name, values, shown)
    else:
        first = _control(name, values, shown)
    order = [first, *(i for i in range(len(values)) if i != first)]
    return Arms(np.argsort(order).astype(float)[codes], tuple(shown[i] for i in order))


def arm_number(option: str, wanted: object, name: str, labels: Sequence[object]) -> int:
    """The position of a label among a problem's arms."""
    return _position(option, wanted, name, list(labels), list(labels))


def _distinct(column: Column, declared_order: bool) -> tuple[np.ndarray, list[object]]:
    """The values in their natural order; the spellings of yes, and of no, count as one each."""
    codes, levels = pd.factorize(column, sort=True)
    values = [plain(value) for value in levels.tolist()]
    if not isinstance(column, pd.Categorical):
        return codes, values
    answers = [truth(value) for value in values]
    if None not in answers:
        firsts = [answers.index(answer) for answer in answers]
        kept = sorted(set(firsts), key=lambda i: bool(answers[i]))
        return np.array([kept.index(i) for i in firsts])[codes], [values[i] for i in kept]
    if declared_order or len(values) > MAX_ARMS:
        return codes, values
    order = sorted(range(len(values)), key=lambda i: _natural(str(values[i])))
    return np.argsort(order)[codes], [values[i] for i in order]


def _natural(text: str) -> list[object]:
    """A key that puts "5 mg" before "10 mg"."""
    parts = re.split(r"(\d+(?:\.\d+)?)", text.casefold())
    return [float(part) if i % 2 else part for i, part in enumerate(parts)]


def _check_count(name: str, shown: list[object], reference: object) -> None:
    if len(shown) < 2:
        raise InputError(
            f"The treatment {name!r} has the single value {listing(shown)} in the rows used, so "
            "one arm is empty. Both treated and control rows are needed."
        )
    found = f"The treatment {name!r} has {len(shown)} values ({listing(shown)})"
    if len(shown) > MAX_ARMS:
        raise InputError(
            f"{found}, but must have two, or at most {MAX_ARMS} with contrast(..., reference=) or "
            "--reference. Group the values of a dose or a measurement into a few arms."
        )
    if len(shown) > 2 and reference is None:
        raise InputError(
            f"{found}, but must have two. Recode it, keep two of its groups, or compare each with "
            "one of them: contrast(..., reference=) or --reference; weigh takes reference= too."
        )


def _control(name: str, values: list[object], shown: list[object]) -> int:
    answers = [truth(value) for value in values]
    labelled = [_IS_TREATED.get(str(word).casefold(), truth(word)) for word in shown]
    if set(answers) != {False, True}:
        raise InputError(
            f"The treatment {name!r} has the values {_described(values, shown)}. Say which is the "
            "treated one with treated= (--treated)."
        )
    if any(said not in (None, coded) for said, coded in zip(labelled, answers, strict=True)):
        raise InputError(
            f"The labels of the treatment {name!r} contradict its codes: "
            f"{_described(values, shown)}. Say which is the treated one with treated= (--treated)."
        )
    return answers.index(False)


def _position(
    option: str, wanted: object, name: str, values: list[object], shown: list[object]
) -> int:
    """Which value is meant. The command line gives text, whatever the column holds."""
    word = label(wanted).strip()
    as_number = pd.to_numeric(word, errors="coerce")
    # A word means a label before it means a code: "Yes" may be coded 0.
    for words in (values, shown) if pd.notna(as_number) else (shown, values):
        texts = [label(value).strip() for value in words]
        for matches in (
            [text == word for text in texts],
            [text.casefold() == word.casefold() for text in texts],
            [not isinstance(value, str) and value == as_number for value in words],
        ):
            if any(matches):
                return matches.index(True)
    for words in (shown, values):
        answers = [truth(value) for value in words]
        if any(answer is not None for answer in answers):
            if len(words) == 2 and set(answers) == {False, True} and truth(word) is not None:
                return answers.index(truth(word))
            break
    raise InputError(
        f"{option}={wanted!r} is not a value of {name!r}, which has {_described(values, shown)}."
    )


def _described(values: list[object], shown: list[object]) -> str:
    if values == shown:
        return listing(values, MAX_ARMS)
    return ", ".join(f"{label(v)} = {s!r}" for v, s in zip(values, shown, strict=True))
