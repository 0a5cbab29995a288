"""Option objects from the words and numbers of a command line. None means "not given"."""

import dataclasses
from typing import Any

from jaxps.errors import InputError, check_choice
from jaxps.estimators.estimator import METHODS
from jaxps.estimators.shrinkage import SHRINKS
from jaxps.estimators.trimming import TRIMS
from jaxps.inference.options import Bootstrap


def number_or_word(text: Any) -> Any:
    try:
        return float(text) if isinstance(text, str) else text
    except ValueError:
        return text


def _configured(
    option: str, name: Any, table: dict[str, Any], flags: str, given: dict[str, Any]
) -> Any:
    """table[name](**given), or the name as it is if nothing was given."""
    given = {field: number_or_word(value) for field, value in given.items() if value is not None}
    if not given:
        return name
    if isinstance(name, str):
        check_choice(option, name, table)
    accepted = {f.name for f in dataclasses.fields(table[name])} if name in table else set()
    for field in given.keys() - accepted:
        flag = f"--{flags}{field.replace('_', '-')}"
        raise InputError(f"{flag} does not apply to --{option} {name or '(not given)'}.")
    return table[name](**given)


def method(name: str, candidate: list[str] | None, nested: bool, **given: Any) -> Any:
    if candidate and nested:
        raise InputError("Give --candidate or --nested, not both.")
    lists = [[t.strip() for t in text.split(";") if t.strip()] for text in candidate or []]
    given["candidates"] = lists or ("nested" if nested else None)
    return _configured("method", name, METHODS, "", given)


def shrink(text: str | None, **given: Any) -> Any:
    return _configured("shrink", number_or_word(text), SHRINKS, "shrink-", given)


def trim(text: str | None, k: int | None) -> Any:
    pair = tuple(map(number_or_word, text.split(","))) if text and "," in text else None
    return _configured("trim", pair or text, TRIMS, "trim-", {"k": k})


def inference(name: str, keep_draws: bool, **given: Any) -> str | Bootstrap | None:
    check_choice("inference", name, ("auto", "analytic", "bootstrap", "none"))
    given = {field: value for field, value in given.items() if value is not None}
    if name == "bootstrap" or (name == "auto" and (given or keep_draws)):
        return Bootstrap(**given)
    if given or keep_draws:
        raise InputError(f"The bootstrap's options do not apply to --inference {name}.")
    return None if name == "none" else name
