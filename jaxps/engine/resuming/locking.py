"""Keeping a second run out of a checkpoint's folder."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxps.errors import InputError

_WAIT_SECONDS = 2.0


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the system's lock, which ends with the process, or on a disk without one, a file."""
    import filelock

    path, native = folder / ".lock", _has_locks(folder)
    lock = (filelock.FileLock if native else filelock.SoftFileLock)(path, _WAIT_SECONDS)
    try:
        lock.acquire()
    except filelock.Timeout:
        advice = "Wait for that to end, or use another folder."
        if not native:
            advice += (
                " This disk cannot tell a live run from one that was killed: if none is running, "
                f"delete {path}, and the run resumes with its finished work."
            )
        raise InputError(f"The checkpoint {folder} is in use by another run. {advice}") from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Lustre without its flock option, and NFS without its lock service, refuse every lock."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.NamedTemporaryFile(dir=folder, prefix=".") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
