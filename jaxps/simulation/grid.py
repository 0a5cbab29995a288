"""The scenarios of a study, and the families of them that share a program."""

import dataclasses
import inspect
import itertools
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxps.errors import InputError, check_count, suggest
from jaxps.estimators.options import describe
from jaxps.estimators.sample import Sample

DesignFunction = Callable[..., Sample]
# "n", and then the design's settings by name.
Scenario = dict[str, Any]
# Beyond this, float32 does not hold every whole number.
_WHOLE = 2**24


def scenarios_of(n: object, grid: object, design: object) -> list[Scenario]:
    """List each size with each row of the grid. The last name changes fastest."""
    rows = _rows(grid)
    _check_names([name for name in rows[0] if name != "n"], design)
    if "n" in rows[0]:
        if n is not None:
            raise InputError("The grid has its own n, so give n=None.")
        found = [{"n": None} | row for row in rows]
    else:
        found = [{"n": size} | row for size in _listed("n", n) for row in rows]
    seen = set()
    for scenario in found:
        scenario["n"] = check_count("n", scenario["n"], 2)
        for name, value in scenario.items():
            if isinstance(value, float) and np.isnan(value):
                raise InputError(f"{name} is missing in the scenario {in_words(scenario)}.")
        if (key := tuple(map(_key, scenario.values()))) in seen:
            raise InputError(f"The scenario {in_words(scenario)} is listed twice.")
        seen.add(key)
    return found


def is_list(values: object) -> bool:
    if isinstance(values, str | bytes | Mapping) or getattr(values, "ndim", 1) == 0:
        return False
    return isinstance(values, Iterable)


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, Set):
        raise InputError(f"The values of {name} are a set, which has no order. Give a list.")
    found = [_plain(value) for value in (values if is_list(values) else [values])]
    if not found:
        raise InputError(f"{name} has no values, so there is no scenario.")
    return found


def _plain(value: Any) -> Any:
    scalar = isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0
    return value.item() if scalar else value


def _rows(grid: Any) -> list[Scenario]:
    if grid is None:
        return [{}]
    if isinstance(grid, Mapping):
        lists = [_listed(name, values) for name, values in grid.items()]
        return [dict(zip(grid, row, strict=True)) for row in itertools.product(*lists)]
    if hasattr(grid, "columns"):
        import narwhals

        grid = narwhals.from_native(grid, eager_only=True).rows(named=True)
    rows = _listed("grid", grid)
    if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
        raise InputError(
            "grid must be a dict from names to lists of values, or a data frame or a list of dicts "
            "with a row for each scenario and the same names in each."
        )
    return [{name: _plain(row[name]) for name in rows[0]} for row in rows]


def _fields(design: Any) -> list[str]:
    fields = dataclasses.fields(design) if dataclasses.is_dataclass(design) else ()
    return [one.name for one in fields if one.init and one.name != "n"]


def _check_fields(names: list[Any], design: Any) -> None:
    """A scenario builds the design anew, which must lose nothing that it holds now."""
    if not set(names) & set(_fields(design)):
        return
    if isinstance(design, type):
        raise InputError(f"design must be an instance, such as {design.__name__}(), not a class.")
    fresh = _rebuilt(design, {})
    for name, value in getattr(design, "__dict__", {}).items():
        plain = isinstance(value, numbers.Number | str | np.ndarray | jax.Array)
        if plain and value is not (own := getattr(fresh, name, value)) and _key(own) != _key(value):
            raise InputError(
                f"A grid builds the design anew from its fields, which gives its {name!r} another "
                "value than it has now. Make that a field which the constructor takes."
            )


def _check_names(names: list[Any], design: Any) -> None:
    _check_fields(names, design)
    try:
        parameters = list(inspect.signature(design).parameters.values())
    except (TypeError, ValueError):
        return
    keywords = [
        p.name for p in parameters[2:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    ]
    known, takes_any = _fields(design) + keywords, any(p.kind == p.VAR_KEYWORD for p in parameters)
    for name in names:
        if name not in known and not (takes_any and isinstance(name, str)):
            raise InputError(
                f"The grid has {name!r}, which is no keyword or field of the design."
                f"{suggest(name, known)} It has: {', '.join(known) or 'none'}."
            )


def _key(value: Any) -> Hashable:
    """Return what is equal for two values only if they are the same setting."""
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    if isinstance(value, list | tuple):
        return type(value), tuple(map(_key, value))
    try:
        hash(value)
    except TypeError:
        return id(value)
    return isinstance(value, bool), value


def label(value: Any) -> Any:
    """Return a setting as a table shows it."""
    if isinstance(value, np.ndarray | jax.Array | list | tuple):
        return tuple(label(_plain(part)) for part in value)
    if isinstance(value, numbers.Number | str | None):
        return value
    named = getattr(value, "__name__", None) or describe(value)
    return named if isinstance(named, str) else str(value)


def in_words(scenario: Scenario) -> str:
    return ", ".join(f"{name}={label(value)!r}" for name, value in scenario.items())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Static:
    """A design that is no pytree, in a form that can be an argument of a compiled program."""

    design: DesignFunction = field(metadata={"static": True})


def with_fields(design: Any, settings: Mapping[str, object]) -> DesignFunction:
    fields = {name: settings[name] for name in _fields(design) if name in settings}
    return _rebuilt(design, fields) if fields else design


def _rebuilt(design: Any, fields: Mapping[str, object]) -> Any:
    """Do what `copy.replace` does from Python 3.13 on."""
    return getattr(type(design), "__replace__", dataclasses.replace)(design, **fields)


def with_settings(design: Any, settings: Mapping[str, object]) -> DesignFunction:
    """Return the design with the settings that are fields replaced, and the others as keywords."""
    design = design.design if isinstance(design, _Static) else design
    keywords = {name: a for name, a in settings.items() if name not in (*_fields(design), "n")}
    design = with_fields(design, settings)
    return partial(design, **keywords) if keywords else design


class Family(NamedTuple):
    """Scenarios that differ only in numbers which can be traced.

    Attributes:
        members: their positions.
        design: a pytree, with the settings that they share.
        numbers: by name, each member's value.
    """

    members: list[int]
    n: int
    design: Any
    numbers: dict[str, np.ndarray]


def families_of(design: DesignFunction, scenarios: list[Scenario]) -> Iterator[Family]:
    """Trace every number that the design does not need to know, as it must the size of an array."""
    numeric = [name for name in scenarios[0] if all(_is_numeric(one[name]) for one in scenarios)]
    numeric = [name for name in numeric if name != "n"]
    for some in _alike(scenarios, range(len(scenarios)), numeric):
        first = scenarios[some[0]]
        traced = numeric
        if numeric and not _traces(design, first, numeric):
            traced = []
            for name in numeric:
                traced += [name] * _traces(design, first, [*traced, name])
        for members in _alike(scenarios, some, traced):
            own = [scenarios[i] for i in members]
            if traced != numeric and not _traces(design, own[0], traced):
                # Another branch of the design has other needs.
                yield from (_family(design, [i], [scenarios[i]], []) for i in members)
            else:
                yield _family(design, members, own, traced)


def _family(design: Any, members: list[int], own: list[Scenario], traced: list[str]) -> Family:
    shared: Any = with_settings(
        design, {name: a for name, a in own[0].items() if name not in traced}
    )
    if jax.tree_util.all_leaves([shared]):
        shared = _Static(shared)
    # As floats, since JAX's integers overflow and take no negative power.
    values = {name: np.array([_as_float(one[name]) for one in own]) for name in traced}
    return Family(members, own[0]["n"], shared, values)


def _is_numeric(value: object) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.dtype.kind == "f"
    return isinstance(value, float) or (type(value) is int and abs(value) < _WHOLE)


def _as_float(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value


def _alike(scenarios: list[Scenario], among: Iterable[int], traced: list[str]) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for i in among:
        key = [np.shape(a) if name in traced else _key(a) for name, a in scenarios[i].items()]
        groups.setdefault(tuple(key), []).append(i)
    return list(groups.values())


def _traces(design: DesignFunction, scenario: Scenario, names: list[str]) -> bool:
    """Tell whether the design computes with each of these numbers if it is traced."""

    def draw(key: Array, numbers: dict[str, Array]) -> Sample:
        return with_settings(design, scenario | numbers)(key, scenario["n"])

    try:
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        steps = jax.make_jaxpr(draw)(key, {name: _as_float(scenario[name]) for name in names}).jaxpr
    except Exception:  # A fault of the design's own is raised when it is given plain values.
        return False
    # A number that it passes over may have failed a test of its type.
    read = {id(atom) for step in steps.eqns for atom in step.invars}
    return all(id(number) in read for number in steps.invars[1:])
