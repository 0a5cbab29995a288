"""Everything outside a function and its arguments that decides what its program is."""

import contextlib
import functools
import hashlib
import importlib
import os
import platform
import re
import sys
from collections.abc import Iterator

import jax

from jaxps.process import source
from jaxps.process.forks import check_not_forked

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy")
_PROCESSOR_LINES = ("model name", "flags", "Features", "CPU implementer", "CPU part")

# Listed once, because libraries add settings of their own as they are imported.
_SETTINGS = sorted(
    name
    for name in jax.config.values
    if not re.search("cache|_log_|logging|traceback|transfer_guard", name)
)
# Read now, while the files are most likely to be those that were imported.
source.digest()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Set aside the caller's strictness and debugging settings, and refuse a forked process."""
    check_not_forked()
    # A GPU would otherwise multiply a user's float32 matrices with ten bits of precision.
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    with (
        jax.default_matmul_precision(precision),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        # A failed draw or replication is a NaN, and a draw in doubt has an infinite error.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def without_callers_mesh() -> contextlib.AbstractContextManager[object]:
    """Draws and replications have a mesh of their own. This cannot be entered inside a trace."""
    mesh = jax.sharding.get_abstract_mesh()
    return contextlib.nullcontext() if mesh.empty else jax.set_mesh(None)


def in_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == "float64"


def settings() -> str:
    """JAX's settings in this thread, without those that cannot change a program."""
    values = jax.config.values
    return repr([values[name] for name in _SETTINGS])


@functools.cache
def installation() -> str:
    """A digest of our source, the libraries' versions, the hardware and the compiler's flags."""
    device = jax.local_devices()[0]
    facts = [
        source.digest(),
        sys.version,
        # Of the modules in memory: those on disk may have been upgraded since.
        [importlib.import_module(library).__version__ for library in _LIBRARIES],
        [device.platform, device.device_kind, device.client.platform_version],
        _processor(),
        os.environ.get("XLA_FLAGS"),
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _processor() -> list[str]:
    """A program uses every instruction that the processor has, and homes are shared by machines."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            first = file.read(2**13).partition("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    lines = [line for line in first.splitlines() if line.startswith(_PROCESSOR_LINES)]
    return [platform.machine(), *(lines or [platform.node()])]
