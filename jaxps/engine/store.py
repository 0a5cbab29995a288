"""The folder that keeps compiled programs between processes.

What is read from it is run as code, so it is used only if the user alone can write to it. It is
never needed: whatever goes wrong here costs time and nothing else.
"""

import contextlib
import hashlib
import os
import stat
import sys
import uuid
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**29
# The folder may be one that the user chose, so only files with this ending are ever removed.
_SUFFIX = ".jaxps"
_OFF = ("", "0", "off", "false", "no", "none")
_SEAL_BYTES = 32


def folder() -> Path | None:
    """The folder, made if need be; None if it is turned off, out of reach or not private."""
    chosen = os.environ.get("JAXPS_CACHE_DIR")
    if chosen is not None and chosen.strip().lower() in _OFF:
        return None
    try:
        path = Path(chosen or platformdirs.user_cache_dir("jaxps", appauthor=False)).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _private(path, path.stat()) else None
    except (OSError, RuntimeError):  # The second means that there is no home folder.
        return None


def _private(path: Path, status: os.stat_result) -> bool:
    if sys.platform == "win32":
        # Windows has access lists in place of modes; those of a user's profile are private.
        return path.resolve().is_relative_to(Path.home())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _path(key: str) -> Path | None:
    place = folder()
    return place and place / (hashlib.sha256(key.encode()).hexdigest()[:40] + _SUFFIX)


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """What was written under the key; None if nothing was, or if it has been damaged since."""
    path = _path(key)
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            # The open file is checked too, since a folder can be swapped after its check.
            if not _private(path, os.fstat(file.fileno())):
                return None
            seal, content = file.read(_SEAL_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if seal == _seal(key, content) else None


def write(key: str, content: bytes) -> None:
    """Keep the content, and drop the entries used longest ago if the folder is over its size."""
    path = _path(key)
    if path is None:
        return
    partial = path.with_name(f".{uuid.uuid4().hex}{_SUFFIX}")
    with contextlib.suppress(OSError):
        try:
            with open(partial, "xb", opener=lambda name, mode: os.open(name, mode, 0o600)) as file:
                file.write(_seal(key, content) + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _prune(path.parent)


def _prune(place: Path) -> None:
    entries = [(path.stat(), path) for path in place.iterdir() if path.suffix == _SUFFIX]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
