"""What a user's function returns, as named arrays with any errors of its own."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxps.errors import InputError
from jaxps.estimators.sample import Effect
from jaxps.inference.intervals import Level
from jaxps.inference.traced import Row
from jaxps.kernels.status import Status, flag

ERRORS = {"std_error": "std_error", "conf_low": "low", "conf_high": "high"}
# Beside errors, these keys name no term of their own.
_ESTIMATES = ("estimate", "effect", "value")


class Part(NamedTuple):
    """One array of an answer. Its name is empty if the answer is no dict of terms."""

    name: str
    shape: tuple[int, ...]
    has_errors: bool = False


class Layout(NamedTuple):
    parts: tuple[Part, ...]

    @property
    def is_dict(self) -> bool:
        return len(self.parts) > 1 or bool(self.parts[0].name)

    @property
    def has_errors(self) -> bool:
        return any(part.has_errors for part in self.parts)

    def split(self, values: Any) -> Any:
        """Give (..., m) values the answer's own form: its shape, or a dict with each part's."""
        found, start = {}, 0
        for name, shape, _ in self.parts:
            own = values[..., start : (start := start + math.prod(shape))]
            found[name or "effect"] = own.reshape((*values.shape[:-1], *shape))
        return found if self.is_dict else found["effect"]


def read_answer(answer: object, level: Level) -> tuple[Layout, Row]:
    """Return the fields of a dict's parts end to end, and those of any other answer as they are."""
    rows = list(_rows(answer, "", level))
    layout = Layout(tuple(Part(name, row["value"].shape, "low" in row) for name, row in rows))
    if len({name or "effect" for name, _ in rows}) < len(rows) or not rows:
        raise InputError("A function's dict must have at least one term, and no two of one name.")
    if not layout.is_dict:
        return layout, rows[0][1]

    def joined(field: str) -> Array:
        parts = (jnp.broadcast_to(row.get(field, jnp.nan), row["value"].shape) for _, row in rows)
        found = jnp.concatenate([part.ravel() for part in parts])
        return found if field == "status" else found.astype(float)

    fields = ("value", "status", *(ERRORS.values() if layout.has_errors else ()))
    return layout, {field: joined(field) for field in fields}


def _rows(answer: Any, name: str, level: Level) -> Iterator[tuple[str, Row]]:
    if isinstance(answer, Effect):
        yield name, {"value": answer.value, "status": answer.status.astype(jnp.int8)}
    elif hasattr(answer, "conf_low") and hasattr(answer, "estimate"):
        # An `Inferred`, whose fields all have the form of an answer.
        given = {key: a for key in ("estimate", *ERRORS) if (a := getattr(answer, key)) is not None}
        if isinstance(answer.estimate, Mapping):
            given = {term: {key: a[term] for key, a in given.items()} for term in answer.estimate}
        yield from _rows(given if answer.conf_low is not None else answer.estimate, name, level)
    elif isinstance(answer, Mapping):
        others = [key for key in answer if key not in ERRORS]
        own = _estimate_among(others) if len(others) < len(answer) else None
        for key in others:
            inner = name if key == own and key in _ESTIMATES else f"{name}.{key}".lstrip(".")
            for term, row in _rows(answer[key], inner, level):
                yield term, row | (_errors(answer, row["value"], level) if key == own else {})
    else:
        value = _array(answer, name)
        status = flag(~jnp.isfinite(value), Status.INVALID)
        yield name, {"value": value, "status": status.astype(jnp.int8)}


def _estimate_among(keys: list[object]) -> object:
    named = [key for key in keys if key in _ESTIMATES] or keys
    if len(named) != 1:
        raise InputError(
            f"A function returned errors beside {keys}, so it is not clear whose they are. Return "
            "{'estimate': ..., 'std_error': ...}, or a dict with one of those for each term."
        )
    return named[0]


def _array(answer: Any, name: str) -> Array:
    try:
        return jnp.asarray(answer)
    except (TypeError, ValueError) as error:
        found = "None" if answer is None else f"this {type(answer).__name__}"
        raise InputError(
            "A function must return a number, an array, an Effect or a dict of these, "
            f"not {found}{f' as {name!r}' * bool(name)}."
        ) from error


def _errors(answer: Mapping[str, object], value: Array, level: Level) -> Row:
    found = {field: _array(answer[key], key) for key, field in ERRORS.items() if key in answer}
    if ("low" in found) != ("high" in found):
        raise InputError("A function's own interval needs both 'conf_low' and 'conf_high'.")
    for key, field in ERRORS.items():
        if field in found and found[field].shape not in ((), value.shape):
            raise InputError(
                f"A function's {key!r} has the shape {found[field].shape}, but its estimate has "
                f"{value.shape}."
            )
    error = found.get("std_error", jnp.nan)
    half = level.critical_value() * jnp.where(error >= 0, error, jnp.nan)
    every = {"std_error": error, "low": value - half, "high": value + half} | found
    # An interval whose ends are swapped is none.
    ordered = every["low"] <= every["high"]
    every |= {end: jnp.where(ordered, every[end], jnp.nan) for end in ("low", "high")}
    return {field: jnp.broadcast_to(a, value.shape).astype(float) for field, a in every.items()}
