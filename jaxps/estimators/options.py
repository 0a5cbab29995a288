"""Frozen option objects that are pytrees, so that changing a number never recompiles."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxps.errors import InputError


class Options:
    """Base of frozen dataclasses whose numbers are traced and whose other fields are static."""

    # Fields that hold numbers which decide shapes, and so cannot be traced.
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _fields(self) -> dict[str, object]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = self._fields()
        static = {n: v for n, v in fields.items() if n in self._static or isinstance(v, str)}
        traced = tuple(n for n in fields if n not in static)
        return [fields[n] for n in traced], (traced, tuple(static.items()))

    @classmethod
    def _unflatten(cls, layout: Any, leaves: Any) -> Self:
        # JAX rebuilds pytrees around placeholders, which the constructor's checks would refuse.
        instance = object.__new__(cls)
        instance.__dict__.update(zip(layout[0], leaves, strict=True))
        instance.__dict__.update(layout[1])
        return instance

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _number(self, name: str, expected: str, holds: Callable[[float], bool]) -> None:
        self._set(name, check_number(name, getattr(self, name), expected, holds))

    def _positive(self, name: str, expected: str = "a positive number") -> None:
        self._number(name, expected, lambda value: value > 0)


def check_number(name: str, value: Any, expected: str, holds: Callable[[float], bool]) -> Any:
    """The value as a float if it is allowed. Traced values cannot be checked, and pass."""
    if isinstance(value, jax.core.Tracer):
        return value
    scalar = isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)
    scalar |= isinstance(value, np.ndarray | jax.Array) and value.ndim == 0
    if not scalar or math.isnan(value) or not holds(float(value)):
        raise InputError(f"{name} must be {expected}, not {value!r}.")
    return float(value)


def describe(value: Any) -> Any:
    """Options as plain JSON values."""
    if dataclasses.is_dataclass(value):
        names = [one.name for one in dataclasses.fields(value) if one.repr]
        fields = {name: describe(getattr(value, name)) for name in names}
        return {"kind": getattr(value, "name", type(value).__name__), **fields}
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, dict):
        return {name: describe(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value
