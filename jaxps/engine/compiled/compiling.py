"""The parts of compiling that lie outside JAX's stable interface. Each one is optional."""

import contextlib
import copyreg
import pickle
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import jaxlib
from jax.stages import Compiled, Lowered

Options = Mapping[str, bool | int | str]

# Host threads already keep the cores busy; XLA splitting each small loop only adds waiting.
_FOR_MANY_ITEMS: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
}
# On little data compiling is most of the time. Level 0 halves that of level 1, and runs 3 to 6
# times as slowly.
LITTLE_DATA, _MUCH_DATA = 2**20, 2**24

# The options that this jaxlib has refused so far.
_unknown: set[str] = set()


def options_for(cells: int | None) -> Options:
    """For a program that runs once on about `cells` numbers; None for one that runs many times."""
    if jax.local_devices()[0].platform != "cpu":
        return {}
    if cells is None:
        return _FOR_MANY_ITEMS
    if cells > _MUCH_DATA:
        return {}
    level = 0 if cells <= LITTLE_DATA else 1
    return {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}


def for_users_code(options: Options) -> Options:
    """JAX 0.10.2 gets some sums of products wrong beyond 16,384 rows (jax#39103), on a CPU.

    Our own kernels avoid that form. For any others, the fusion that is at fault is turned off.
    """
    faulty = jaxlib.__version__ == "0.10.2" and jax.local_devices()[0].platform == "cpu"
    return {**options, "xla_cpu_experimental_ynn_fusion_type": ""} if faulty else options


def compile_with(lowered: Lowered, options: Options) -> Compiled:
    """Compile with those of the options that this jaxlib takes. A refusal comes at once."""
    while known := {name: value for name, value in options.items() if name not in _unknown}:
        try:
            return lowered.compile(known)
        except Exception as error:
            refused = {name for name in known if name in str(error)}
        if not refused:
            # An error that names no option may still be due to one.
            break
        _unknown.update(refused)
    return lowered.compile()


def keep_precision_in_callbacks(lowered: Lowered, x64: bool) -> None:
    """XLA may call back on a thread of its own, where JAX would round float64 to float32."""
    with contextlib.suppress(AttributeError, KeyError, TypeError):
        arguments = lowered._lowering.compile_args
        arguments["host_callbacks"] = [_under(x64, call) for call in arguments["host_callbacks"]]


def _under(x64: bool, callback: Callable[..., object]) -> Callable[..., object]:
    def call(*args: object) -> object:
        with jax.enable_x64(x64):
            return callback(*args)

    return call


def to_bytes(compiled: Compiled, shapes: object) -> bytes | None:
    """The program and the shapes of its results; None if this JAX cannot save them."""
    try:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize

        _keep_the_default_layout()
        saved = serialize(compiled)
        if jax.config.values["jax_compilation_cache_dir"]:
            # A program that was itself loaded, as from JAX's cache, is saved without its machine
            # code and fails when run. So a whole one shrinks if it is loaded and saved again.
            again = serialize(deserialize_and_load(*saved))
            if len(again[0]) > 0.95 * len(saved[0]):
                return None
        return pickle.dumps((saved, shapes))
    except Exception:
        return None


def _keep_the_default_layout() -> None:
    """JAX 0.12 knows it by identity, so a pickled copy gives results a type that loops refuse."""
    kind = type(_default_layout())
    if kind.__name__ == "AutoLayoutSingleton":
        copyreg.pickle(kind, lambda _: (_default_layout, ()))


def _default_layout() -> object:
    return getattr(jax.typeof(0), "layout", None)


def from_bytes(content: bytes) -> tuple[Compiled, object] | None:
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        saved, shapes = pickle.loads(content)
        if b"lapack_" in content:
            # JAX binds LAPACK only when it lowers a call to it. Unbound, a loaded program crashes.
            jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
        return deserialize_and_load(*saved), shapes
    except Exception:
        return None


def working_bytes(compiled: Compiled) -> int:
    """What one call needs beyond its arguments; 0 if this JAX does not say."""
    try:
        needs = compiled.memory_analysis()
        return int(needs.temp_size_in_bytes + needs.output_size_in_bytes)  # type: ignore[union-attr]
    except Exception:
        return 0
