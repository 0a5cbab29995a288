"""Everything outside a function and its arguments that decides what its program is."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
from pathlib import Path

import jax

_PACKAGE = Path(__file__).parent.parent
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy")
_PROCESSOR_LINES = ("model name", "flags", "Features", "CPU implementer", "CPU part")

# Listed once, because libraries add settings of their own as they are imported.
_SETTINGS = sorted(
    name
    for name in jax.config.values
    if not re.search("cache|_log_|logging|traceback|transfer_guard", name)
)


def _source() -> str:
    digest = hashlib.sha256()
    with contextlib.suppress(OSError):
        for path in sorted(_PACKAGE.rglob("*.py")):
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


_IMPORTED_SOURCE = _source()


def source_is_as_imported() -> bool:
    """False after an upgrade or an edit under a running process, and without source files."""
    return (
        Path(__file__).suffix == ".py"
        and os.path.isfile(__file__)
        and (_source() == _IMPORTED_SOURCE)
    )


def settings() -> str:
    """JAX's settings in this thread, without those that cannot change a program."""
    values = jax.config.values
    return repr([values[name] for name in _SETTINGS])


@functools.cache
def installation() -> str:
    """A digest of our source, the libraries' versions, the hardware and the compiler's flags."""
    device = jax.local_devices()[0]
    facts = [
        _IMPORTED_SOURCE,
        sys.version,
        jax.__version__,
        [_version(library) for library in _LIBRARIES],
        [device.platform, device.device_kind, device.client.platform_version],
        _processor(),
        os.environ.get("XLA_FLAGS"),
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _version(library: str) -> str | None:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return None


def _processor() -> list[str]:
    """A program uses every instruction that the processor has, and homes are shared by machines."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            first = file.read(2**13).partition("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.processor(), platform.node()]
    lines = [line for line in first.splitlines() if line.startswith(_PROCESSOR_LINES)]
    return [platform.machine(), *(lines or [platform.node()])]
