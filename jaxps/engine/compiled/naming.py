"""Names for functions and static arguments that mean the same in every process."""

import contextlib
import dataclasses
import enum
import functools
import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax.tree_util import PyTreeDef

_PLAIN = (type(None), bool, int, float, str, range)
_CONTAINERS = (type(None), tuple, list, dict)


class Name(NamedTuple):
    """A description of something that a program is made from.

    Attributes:
        complete: whether the text and jaxps's source say what the thing does. They never do for a
            user's function or class, which may be edited, or read a variable that changes.
    """

    text: str
    complete: bool


# Walking a tree takes a millisecond, which a warm analysis would notice.
_our_trees: dict[PyTreeDef, Name] = {}


def name_of(thing: object) -> Name:
    """Describe plain values, tree structures, and jaxps's own functions, classes and options."""
    kind = type(thing)
    if kind in _PLAIN or isinstance(thing, np.number | np.bool | np.dtype):
        return Name(repr(thing), True)
    if isinstance(thing, PyTreeDef):
        return _name_of_tree(thing)
    if _is_ours(thing) or any(thing is container for container in _CONTAINERS):
        return Name(f"{thing.__module__}.{getattr(thing, '__qualname__', '')}", True)
    if isinstance(thing, tuple | list):
        return _joined("items", [kind, *thing])
    if isinstance(thing, dict):
        return _joined("items", [kind, *thing.items()])
    if isinstance(thing, functools.partial):
        return _joined("partial", [thing.func, thing.args, thing.keywords])
    if isinstance(thing, enum.Enum):
        return _joined("member", [kind, thing.name])
    if dataclasses.is_dataclass(thing) and _is_ours(kind):
        return _joined("object", [kind, sorted(vars(thing).items())])
    return Name("?", False)


def _name_of_tree(tree: PyTreeDef) -> Name:
    with contextlib.suppress(KeyError, ValueError):  # A user's static array cannot be compared.
        return _our_trees[tree]
    name = _joined("tree", [tree.node_data(), *tree.children()])
    if name.complete:
        _our_trees[tree] = name
    return name


def _joined(label: str, parts: Iterable[object]) -> Name:
    names = [name_of(part) for part in parts]
    text = ",".join(name.text for name in names)
    return Name(f"{label}({text})", all(name.complete for name in names))


def _is_ours(thing: object) -> bool:
    """Whether it stands at the top of one of our modules: no closure, and no wrapper around it."""
    module = getattr(thing, "__module__", None)
    if not isinstance(module, str) or not module.startswith("jaxps."):
        return False
    return getattr(sys.modules.get(module), getattr(thing, "__qualname__", ""), None) is thing
