"""From a treatment column to numbered arms."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.data.reading.frames import Column, listing, plain, truth
from jaxps.data.reading.labels import Words, answer, described, meaning
from jaxps.errors import InputError

MAX_ARMS = 20
_IS_TREATED = {"treated": True, "untreated": False, "control": False, "placebo": False}


class Arms(NamedTuple):
    """Each row's arm, numbered from the control or reference, and the arms' labels and codes."""

    d: np.ndarray
    labels: tuple[object, ...]
    codes: tuple[object, ...]


def find_arms(
    name: str,
    column: Column,
    treated: object,
    reference: object,
    words: Words,
    declared_order: bool,
) -> Arms:
    """Two arms, or up to `MAX_ARMS` with a `reference`.

    Args:
        declared_order: the categories were put in their order by the user.
    """
    if treated is not None and reference is not None:
        raise InputError("Give reference= (--reference) or treated= (--treated), not both.")
    codes, values = _distinct(column, declared_order)
    shown = [words.get(value, value) for value in values]
    if len(set(shown)) < len(values):
        shown = values
    _check_count(name, shown, reference)
    if reference is not None:
        first = arm_number("reference", reference, name, values, words)
    elif treated is not None:
        first = 1 - arm_number("treated", treated, name, values, words)
    else:
        first = _control(name, values, words)
    order = [first, *(i for i in range(len(values)) if i != first)]
    labels, held = (tuple(some[i] for i in order) for some in (shown, values))
    return Arms(np.argsort(order).astype(float)[codes], labels, held)


def arm_number(
    option: str, wanted: object, name: str, values: Sequence[object], words: Words
) -> int:
    """The position among a treatment's values of the one that an option names."""
    if (found := meaning(wanted, name, values, words)) is None:
        raise InputError(
            f"{option}={wanted!r} is not a value of {name!r}, which has {described(values, words)}."
        )
    return values.index(found)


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


def _control(name: str, values: list[object], words: Words) -> int:
    coded = [truth(value) for value in values]
    texts = [words.get(value, "") for value in values]
    labelled = [_IS_TREATED.get(text.casefold(), answer(text)) for text in texts]
    if set(coded) == {False, True}:
        if any(said not in (None, code) for said, code in zip(labelled, coded, strict=True)):
            raise InputError(
                f"The labels of the treatment {name!r} contradict its codes: "
                f"{described(values, words)}. Say which is the treated one with treated= "
                "(--treated)."
            )
        return coded.index(False)
    if set(labelled) == {False, True}:
        return labelled.index(False)
    raise InputError(
        f"The treatment {name!r} has the values {described(values, words)}. Say which is the "
        "treated one with treated= (--treated)."
    )
