"""Which jaxps this process runs.

Modules are imported as they are needed, so after an upgrade or an edit on disk a process may run
some of each version. The package imports this module first, to note the files before any is read.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Iterator

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def _files(folder: str) -> Iterator[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                yield entry
            elif entry.is_dir() and entry.name != "__pycache__":
                yield from _files(entry.path)


def _stamps() -> dict[str, tuple[int, ...]]:
    """The time of the last change cannot be set back, so it also shows a file that was restored."""
    try:
        found = {file.path: file.stat() for file in _files(_PACKAGE)}
    except OSError:
        return {}
    return {path: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in found.items()}


_AT_IMPORT = _stamps()


def is_as_imported() -> bool:
    """Return False after an upgrade or an edit under this process, and without source files."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


@functools.cache
def digest() -> str:
    """Return a digest of the source; one that no other process has if it changed before this."""
    content = hashlib.sha256()
    with contextlib.suppress(OSError):
        for name in sorted(os.path.relpath(p, _PACKAGE).replace(os.sep, "/") for p in _AT_IMPORT):
            with open(os.path.join(_PACKAGE, name), "rb") as file:
                # Git on Windows changes the ends of lines.
                content.update(name.encode() + file.read().replace(b"\r\n", b"\n"))
    return content.hexdigest() if _stamps() == _AT_IMPORT else os.urandom(32).hex()
