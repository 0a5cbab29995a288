"""Finished work on disk.

Format 1 is a folder. `manifest.json` holds {"format": 1, "settings": {...}}, and may hold
"numbers", "installation" and "code". Each `part-*.npz` holds `numbers`, the items that it covers,
and one array for each named result with a row for each item. Files appear by rename, so a reader
sees them whole or not at all. Nothing is pickled.
"""

import contextlib
import json
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, NoReturn

import numpy as np

from jaxps.engine.resuming.identity import (
    Identity,
    changed_items,
    changed_numbers,
    changed_settings,
)
from jaxps.engine.resuming.locking import locked
from jaxps.errors import InputError, warn

FORMAT = 1
_MANIFEST = "manifest.json"
# Other software or hardware may tip this share of the items over a threshold, or into failing.
_TIPPED_SHARE = 0.01

Columns = dict[str, np.ndarray]


class Checkpoint:
    """A folder of results, created if need be, locked until closed, and refused to another run.

    A disk that is full or read-only costs a warning, and the run goes on without it.

    Attributes:
        edited: the user's functions trace to something else than when the results were stored.
    """

    def __init__(self, folder: Path, identity: Identity) -> None:
        self.folder, self._identity, self.edited = folder, identity, False
        self._held = contextlib.ExitStack()
        self._locked = self._warned = False
        # The manifest as it should be on disk, and whether it is.
        self._manifest: dict[str, object] = {
            "format": FORMAT,
            "settings": json.loads(json.dumps(identity.settings)),
            "numbers": identity.numbers,
            "installation": identity.installation,
            "code": identity.code,
        }
        self._recorded = False
        try:
            self._lock()
            self._compare_manifest()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._held.close()

    def _lock(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not (self.folder / _MANIFEST).exists() and self._has_other_files():
                raise InputError(f"{self.folder} is not a checkpoint, and is not empty.")
            self._held.enter_context(locked(self.folder))
            self._locked = True
        except (FileExistsError, NotADirectoryError) as error:
            raise InputError(f"Cannot use {self.folder} as a checkpoint folder: {error}") from error
        except OSError as error:
            self._cannot_write(error)

    def _has_other_files(self) -> bool:
        names = [entry.name for entry in self.folder.iterdir()]
        # A run that has just begun may have written its manifest since we looked.
        return _MANIFEST not in names and any(not name.startswith(".") for name in names)

    def _compare_manifest(self) -> None:
        path = self.folder / _MANIFEST
        if not os.path.exists(path):
            return
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            version, settings = stored["format"], stored["settings"]
        except OSError as error:
            raise InputError(f"Cannot use {self.folder} as a checkpoint folder: {error}") from error
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not the manifest of a checkpoint.") from error
        if version != FORMAT:
            raise InputError(
                f"The checkpoint {self.folder} has format {version}; this jaxps reads {FORMAT}."
            )
        defaults = json.loads(json.dumps(self._identity.defaults))
        changes = list(changed_settings(settings, self._manifest["settings"], defaults))
        if not changes and self._parts():
            if stored.get("installation") != self._identity.installation:
                self._manifest["installation"] = None
            try:
                numbers = stored.get("numbers", {})
                changes += changed_numbers(numbers, self._identity.numbers, self._one_installation)
                was, now = stored.get("code"), self._identity.code
                self.edited = bool(was and now and was[0] == now[0] and was != now)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise InputError(f"{path} is not the manifest of a checkpoint.") from error
            # What was recorded stands, so that small steps cannot add up to another run.
            self._manifest["settings"] = settings
            self._manifest["numbers"] = {**self._identity.numbers, **numbers}
            if self.edited:
                self._manifest["code"] = was
        if changes:
            self._refuse("; ".join(changes[:5]))
        self._recorded = stored == self._manifest

    @property
    def _one_installation(self) -> bool:
        return self._manifest["installation"] is not None

    def _refuse(self, difference: str) -> NoReturn:
        raise InputError(
            f"The checkpoint {self.folder} was made with other settings: {difference}. "
            "Restore them, or use another folder."
        )

    def compare_results(self, stored: Columns, fresh: Columns) -> None:
        """Refuse the checkpoint if the items that were computed again differ from those stored."""
        exact = self._one_installation and not self._identity.approximate
        changed = changed_items(stored, fresh, exact)
        count = f"{changed.sum()} of {len(changed)} replayed replications"
        if changed.mean() > (0 if self._one_installation or self.edited else _TIPPED_SHARE):
            self._refuse(f"the design or an estimator now gives other results, in {count}")
        if changed.any():
            warn(
                f"In the checkpoint {self.folder}, {count} now give other results, as other "
                "versions or hardware can cause. If you edited a function, use another folder."
            )

    def adopt_edit(self) -> None:
        """Take the edited functions as the run's own, once they have given every stored result."""
        self._manifest["code"], self._recorded = self._identity.code, False

    def accept(self) -> None:
        """Write the manifest, once nothing stored has been found to come from another run."""
        if not self._recorded:
            text = json.dumps(self._manifest, indent=1).encode()
            self._recorded = self._write(_MANIFEST, lambda file: file.write(text))

    def _parts(self) -> list[Path]:
        return sorted(self.folder.glob("part-*.npz"))

    def load(self) -> Iterator[tuple[np.ndarray, Columns]]:
        """Each part's item numbers and results."""
        first = None
        for path in self._parts() if os.path.exists(self.folder / _MANIFEST) else ():
            part = _read_part(path)
            if part is None:
                with contextlib.suppress(OSError):
                    path.replace(path.with_name(f"damaged-{path.name}"))
                warn(f"{path} is damaged and is set aside; its replications are computed again.")
                continue
            layout = {name: column.shape[1:] for name, column in part[1].items()}
            if layout != (first := first or layout):
                self._refuse(f"{path.name} holds other results than the parts before it")
            yield part

    def save(self, numbers: np.ndarray, results: Columns) -> bool:
        """Whether the disk took them."""
        self.accept()
        name = f"part-{numbers.min():010d}-{len(numbers)}.npz"
        arrays: Mapping[str, object] = {"numbers": numbers, **results}
        return self._recorded and self._write(name, lambda file: np.savez(file, **arrays))  # type: ignore[arg-type]

    def _write(self, name: str, write: Callable[[IO[bytes]], object]) -> bool:
        if not self._locked:
            return False
        partial = self.folder / f".{uuid.uuid4().hex}"
        try:
            with partial.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.folder / name)
        except OSError as error:
            self._cannot_write(error)
            return False
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
        return True

    def _cannot_write(self, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"Cannot write to the checkpoint {self.folder}: "
                f"{getattr(error, 'strerror', None) or error}. The run goes on and returns its "
                "results, but what is not saved is lost if it stops."
            )


def _read_part(path: Path) -> tuple[np.ndarray, Columns] | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            columns = dict(archive)
        numbers = columns.pop("numbers")
        whole = numbers.ndim == 1 and numbers.dtype.kind in "iu" and numbers.min() >= 0
        lengths = {len(column) for column in columns.values()}
    except MemoryError:
        raise
    except Exception:  # A torn archive fails in zipfile, zlib or NumPy, each in several ways.
        return None
    return (numbers, columns) if whole and lengths == {len(numbers)} else None


def checkpoint_folder(given: object) -> Path:
    if not isinstance(given, str | os.PathLike) or given == "":
        raise InputError(f"checkpoint must be the path of a folder, not {given!r}.")
    path = Path(given)
    # A run that has begun in a folder named "~" goes on there.
    return path if os.path.exists(path) else Path(os.path.expanduser(path))


def recorded_settings(folder: Path) -> dict[str, object]:
    """The settings of the checkpoint in a folder; empty if it holds none that can be read."""
    try:
        return dict(json.loads((folder / _MANIFEST).read_text("utf-8"))["settings"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
