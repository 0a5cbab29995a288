"""What surrounds every command: messages, exit codes, the compilation cache, a cluster."""

import contextlib
import io
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

import typer

from jaxps.errors import InputError, JaxpsError, JaxpsWarning, require

_CACHE_BYTES = 2**30


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    print(f"{kind}: " + "".join(c if c.isprintable() else "?" for c in line), file=sys.stderr)


def _fail(message: object, code: int = 1) -> NoReturn:
    _say("error", message)
    sys.exit(code)


def main() -> None:
    from jaxps.cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxpsWarning)
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            code = app(sys.argv[1:] or ["--help"], "jaxps", standalone_mode=False)
            sys.stdout.flush()
    except BrokenPipeError:
        os._exit(1)
    except (JaxpsError, OSError) as error:
        _fail(error)
    except MemoryError:
        _fail("Out of memory; use fewer rows or columns.")
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except Exception as error:
        # Typer does not export the class of its usage errors.
        if not hasattr(error, "format_message"):
            raise
        _fail(f"{error.format_message().rstrip('.')}. See --help.", 2)
    if code == 130:
        _say("interrupted", "work saved in a checkpoint is kept.")
        # A normal exit would wait for the threads that are still compiling or computing.
        os._exit(130)
    sys.exit(code or 0)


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
