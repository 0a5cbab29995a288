"""Running a command: its messages and its exit code."""

import io
import os
import sys
import warnings
from typing import NoReturn

import typer

from jaxps.cli.commands import app
from jaxps.cli.messages import as_flag, in_flags
from jaxps.errors import JaxpsError, JaxpsWarning


def _say(kind: str, message: object) -> None:
    finding = getattr(message, "_finding", None)
    line = " ".join((finding.spelled(as_flag) if finding else in_flags(str(message))).split())
    print(f"{kind}: " + "".join(c if c.isprintable() else "?" for c in line), file=sys.stderr)


def _fail(message: object, code: int = 1) -> NoReturn:
    _say("error", message)
    sys.exit(code)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxpsWarning)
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
