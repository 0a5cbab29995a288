"""The numbers and arrays that a user's function is given, or reads from around it.

They are read from Python's own objects and not from a trace, which changes with the version of JAX.
"""

import contextlib
import dis
import functools
import numbers
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import numpy as np

from jaxps.engine.compiled.tracing import as_numpy
from jaxps.engine.resuming.sketches import Sketch, sketch

_DEEPEST = 8
_MOST = 200


def variables(function: object, label: str) -> dict[str, Sketch]:
    """Sketches by name, such as "design.effect" or "design.args[0]"."""
    search = _Search()
    search.visit(function, label, 0)
    return search.found


class _Search:
    def __init__(self) -> None:
        self.found: dict[str, Sketch] = {}
        # The names and strings in the code so far. An object of settings may hold `reps` beside
        # the design's numbers, so only the entries that the code mentions count.
        self._words: set[object] = set()
        self._functions: set[FunctionType] = set()
        self._home: str | None = None

    def visit(self, thing: object, path: str, depth: int) -> None:
        if depth > _DEEPEST or len(self.found) >= _MOST:
            return
        if (values := _numeric(thing)) is not None:
            self.found[path] = sketch(values)
            return
        for step, part in self._parts(thing):
            self.visit(part, path + step, depth + 1)

    def _parts(self, thing: object) -> Iterator[tuple[str, object]]:
        """Code comes before data, so that its words are known by then."""
        if isinstance(thing, FunctionType):
            yield from self._read_by(thing)
        elif isinstance(thing, MethodType):
            yield from (("", thing.__func__), ("", thing.__self__))
        elif isinstance(thing, functools.partial):
            yield "", getattr(thing.func, "fun", thing.func)
            yield from ((f".args[{i}]", value) for i, value in enumerate(thing.args))
            yield from ((f".{name}", value) for name, value in thing.keywords.items())
        elif isinstance(thing, Mapping):
            yield from ((f"[{k!r}]", v) for k, v in list(thing.items()) if k in self._words)
        elif isinstance(thing, tuple | list) and not hasattr(thing, "_asdict"):
            yield from ((f"[{i}]", value) for i, value in enumerate(thing[:_MOST]))
        elif not isinstance(thing, ModuleType | type):
            own = thing._asdict() if isinstance(thing, tuple) else getattr(thing, "__dict__", {})  # type: ignore[attr-defined]
            if callable(thing):
                yield "", own.get("__wrapped__", type(thing).__call__)
            yield from ((f".{k}", v) for k, v in list(own.items()) if k in self._words)

    def _read_by(self, function: FunctionType) -> Iterator[tuple[str, object]]:
        module = (function.__module__ or "").partition(".")[0]
        if module in ("jax", "jaxps"):
            yield "", getattr(function, "__wrapped__", None)
            return
        # A library's constants change with its version, so stay in the user's own package.
        self._home = self._home or module
        if module != self._home or function in self._functions:
            return
        self._functions.add(function)
        code = function.__code__
        read: dict[str, object] = {}
        for part in _codes(code):
            self._words.update(part.co_names, (c for c in part.co_consts if isinstance(c, str)))
            names = (i.argval for i in dis.get_instructions(part) if i.opname == "LOAD_GLOBAL")
            read |= {name: function.__globals__.get(name) for name in names}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # A variable that has no value yet.
                read[name] = cell.cell_contents
        positional = code.co_varnames[: code.co_argcount]
        read |= zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False)
        read |= function.__kwdefaults__ or {}
        for name, value in sorted(read.items(), key=lambda item: not callable(item[1])):
            yield f".{name}", value


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _numeric(thing: object) -> np.ndarray | None:
    if isinstance(thing, jax.core.Tracer):
        return None
    listed = isinstance(thing, tuple | list) and all(isinstance(v, numbers.Real) for v in thing)
    if listed or isinstance(thing, numbers.Number | np.ndarray | np.generic | jax.Array):
        values = as_numpy(thing)
        return values if values.dtype.kind in "biufc" else None
    return None
