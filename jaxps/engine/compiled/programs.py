"""Compiled programs: kept in memory and on disk, and otherwise compiled in the background.

A program made only of jaxps's own code is found by name, with no tracing. One with a user's code
in it is found by what that code traces to now, and is never written to disk, because the user's
arrays may be built into it.
"""

import contextlib
import functools
import gc
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import jax
from jax import ShapeDtypeStruct
from jax.stages import Compiled, Lowered

from jaxps.engine import environment, store
from jaxps.engine.compiled import compiling
from jaxps.engine.compiled.naming import name_of
from jaxps.engine.compiled.tracing import Trace, trace
from jaxps.engine.memory import how_many_fit, return_freed_memory, share_of_mappings
from jaxps.process import source
from jaxps.process.threads import Threads

# A program takes about 4 MB, and compiling it leaves as much again in the heap.
_MOST_IN_MEMORY, _BETWEEN_TRIMS = 64, 16
_made = itertools.count(1)
# Each of a program's kernels takes memory mappings, and LLVM aborts the process when none is left.
# Above the first share of the limit only the latest programs stay, and above the second none.
_MANY_MAPPINGS, _TOO_MANY_MAPPINGS, _LATEST = 0.5, 0.8, 8
# The user's arrays that are built into programs may take one in this many bytes of memory.
_SHARE_OF_MEMORY = 16


@dataclass
class Program:
    """A function for arguments of one structure and shape. A call waits until it is compiled.

    Attributes:
        shapes: the result, with a `ShapeDtypeStruct` for each array.
        calls: how often it has run.
        users_code: the trace that it was built from, if any of it is the user's.
    """

    shapes: Any
    compiled: Future[Compiled]
    calls: int = 0
    users_code: Trace | None = None

    @property
    def held_bytes(self) -> int:
        return sum(array.nbytes for array in self.users_code.constants) if self.users_code else 0

    @functools.cached_property
    def working_bytes(self) -> int:
        return compiling.working_bytes(self.compiled.result())

    def __call__(self, *args: object) -> Any:
        with environment.own_settings():
            return self.call(jax.tree.leaves(args))

    def call(self, leaves: list[Any]) -> Any:
        """Run it on its arguments' leaves. The caller has set aside the user's settings."""
        self.calls += 1
        return jax.tree.unflatten(self._structure, self.compiled.result()(*leaves))

    @functools.cached_property
    def _structure(self) -> jax.tree_util.PyTreeDef:
        return jax.tree.structure(self.shapes)


_programs: OrderedDict[str, Program] = OrderedDict()
_programs_lock = threading.Lock()


@environment.own_settings()
def program_for(
    function: Callable[..., object],
    args: tuple[object, ...],
    options: compiling.Options,
    users_code: Trace | None = None,
) -> Program:
    """The program of function(*args), which may still be compiling.

    Args:
        args: of which only the shapes are used, so any array may be a `ShapeDtypeStruct`.
        users_code: a trace of all the user's code in the function and the arguments. It spares
            tracing our own code around it.
    """
    leaves, tree = jax.tree.flatten(args)
    inputs = [shape_of(leaf) for leaf in leaves]
    name = name_of((function, tree))
    if name.complete:
        users_code = None
    elif users_code is None:
        users_code = trace(function, *jax.tree.unflatten(tree, inputs))
    options = options if name.complete else compiling.for_users_code(options)
    digest = users_code and users_code.digest
    layout = [(s.shape, s.dtype, s.weak_type, s.sharding) for s in inputs]
    key = repr((name.text, digest, layout, options, environment.settings()))
    with _programs_lock:
        if found := _programs.get(key):
            _programs.move_to_end(key)
    if found and (found.users_code is None or found.users_code.is_intact()):
        return found
    _make_room()
    storable = name.complete and jax.device_count() == 1 and source.is_as_imported()
    entry = environment.installation() + key if storable else None
    with users_code.scope() if users_code else contextlib.nullcontext():
        program = _loaded(entry) or _started(function, tree, inputs, options, entry)
    program.users_code = users_code
    with _programs_lock:
        _programs[key] = program
    program.compiled.add_done_callback(functools.partial(_forget_if_failed, key))
    return program


def _make_room() -> None:
    """Drop the programs that were used longest ago. One that is running lives until it ends."""
    with _programs_lock:
        while len(_programs) >= _MOST_IN_MEMORY or not how_many_fit(
            _SHARE_OF_MEMORY * sum(program.held_bytes for program in _programs.values()), 1
        ):
            _programs.popitem(last=False)
    if not next(_made) % _BETWEEN_TRIMS:
        return_freed_memory()
    while True:
        share = share_of_mappings()
        with _programs_lock:
            kept = 0 if share > _TOO_MANY_MAPPINGS else _LATEST
            if share <= _MANY_MAPPINGS or len(_programs) <= kept:
                return
            for _ in range(-((kept - len(_programs)) // 4)):
                _programs.popitem(last=False)
        gc.collect()


def shape_of(leaf: object) -> ShapeDtypeStruct:
    """All that a program depends on in one argument."""
    if isinstance(leaf, ShapeDtypeStruct):
        return leaf
    kind = jax.typeof(leaf)
    sharding = None
    if isinstance(leaf, jax.Array) and leaf.committed and jax.device_count() > 1:
        sharding = leaf.sharding
    return ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)


def _loaded(entry: str | None) -> Program | None:
    content = store.read(entry) if entry else None
    found = compiling.from_bytes(content) if content else None
    if found is None:
        return None
    program = Program(found[1], Future())
    program.compiled.set_result(found[0])
    return program


def _started(
    function: Callable[..., object],
    tree: jax.tree_util.PyTreeDef,
    inputs: list[ShapeDtypeStruct],
    options: compiling.Options,
    entry: str | None,
) -> Program:
    shapes = None

    # Flat, so that the program holds no object of the user's; new, so that JAX traces afresh.
    def flat(*leaves: jax.Array) -> list[jax.Array]:
        nonlocal shapes
        results = function(*jax.tree.unflatten(tree, leaves))
        shapes = jax.tree.map(_shape_of_result, results)
        return jax.tree.leaves(results)

    lowered = jax.jit(flat).lower(*inputs)
    x64 = environment.in_float64()
    compiling.keep_precision_in_callbacks(lowered, x64)
    # Tracing may have imported a module, and that may be an upgrade's.
    entry = entry if entry and source.is_as_imported() else None
    # The compiler releases Python's lock, so the caller can trace its next program meanwhile.
    return Program(shapes, Threads(1).submit(_compile, lowered, shapes, options, x64, entry))


def _shape_of_result(leaf: jax.Array) -> ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _compile(
    lowered: Lowered, shapes: object, options: compiling.Options, x64: bool, entry: str | None
) -> Compiled:
    with jax.enable_x64(x64):
        compiled = compiling.compile_with(lowered, options)
        # Before its first call: some programs cannot be saved once they have run.
        if entry and store.folder() and (content := compiling.to_bytes(compiled, shapes)):
            store.write(entry, content)
    return compiled


def _forget_if_failed(key: str, compiled: Future[Compiled]) -> None:
    if compiled.exception() is not None:
        with _programs_lock:
            _programs.pop(key, None)
