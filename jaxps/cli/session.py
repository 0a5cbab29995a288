"""What surrounds every command: the compilation cache and a cluster."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from typing import Any

from jaxps.errors import InputError, require

_CACHE_BYTES = 2**30


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been told otherwise."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = platformdirs.user_cache_path("jaxps", appauthor=False)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        files = sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime)
        total = 0
        for path in files:
            total += path.stat().st_size
            if total > _CACHE_BYTES:
                path.unlink()
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A Dask client for the scheduler, or None without one."""
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
