"""The conditions of a trace, and calls of our own kernels that can be found again in one."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

PREFIX = "jaxps_"
# JAX reuses a trace only under the same value of this context.
trace_scope = jax.make_user_context()
tracing_for_cpu = ContextVar("tracing_for_cpu", default=False)

_Answer = TypeVar("_Answer")


def for_cpu() -> bool:
    return tracing_for_cpu.get() or jax.default_backend() == "cpu"


@contextlib.contextmanager
def as_on_cpu() -> Iterator[None]:
    """Trace afresh and as for a CPU, so that machines with other devices can compare traces."""
    token = tracing_for_cpu.set(True)
    try:
        with trace_scope(None):
            yield
    finally:
        tracing_for_cpu.reset(token)


def marked(function: Callable[..., _Answer], name: str, **options: Any) -> Callable[..., _Answer]:
    """Jit a function whose derivatives are known to be right, under a name that says so."""

    def call(*args: object) -> _Answer:
        return function(*args)

    call.__name__ = call.__qualname__ = PREFIX + name
    return jax.jit(call, **options)


def traced_once(function: Callable[..., _Answer]) -> Callable[..., _Answer]:
    """Let a jitted function with none of the user's code in it keep its trace in every scope."""

    @functools.wraps(function)
    def call(*args: object) -> _Answer:
        with trace_scope(None):
            return function(*args)

    return call
