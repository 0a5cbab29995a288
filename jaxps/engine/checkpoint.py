"""Finished work on disk.

Format 1 is a folder. `manifest.json` holds {"format": 1, "settings": {...}}. Each `part-*.npz`
holds `numbers`, the items that it covers, and one array for each named result with a row for each
item. Files appear by rename, so a reader sees them whole or not at all. Nothing is pickled.
"""

import json
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxps.errors import InputError, warn

FORMAT = 1

Part = tuple[np.ndarray, dict[str, np.ndarray]]


class Checkpoint:
    """A folder of results, created if need be, and refused if made with other settings."""

    def __init__(self, folder: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self.folder = Path(folder)
        manifest = self.folder / "manifest.json"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if manifest.exists():
                self._compare(manifest, json.loads(json.dumps(settings)))
                return
            if any(not entry.name.startswith(".") for entry in self.folder.iterdir()):
                raise InputError(f"{self.folder} is not a checkpoint, and is not empty.")
            text = json.dumps({"format": FORMAT, "settings": settings}, indent=1)
            self._write(manifest.name, lambda file: file.write(text.encode()))
        except OSError as error:
            raise InputError(f"Cannot use {self.folder} as a checkpoint folder: {error}") from error

    def _compare(self, manifest: Path, settings: dict[str, Any]) -> None:
        try:
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            version, before = stored["format"], stored["settings"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{manifest} is not the manifest of a checkpoint.") from error
        if version != FORMAT:
            raise InputError(
                f"The checkpoint {self.folder} has format {version}; this jaxps reads {FORMAT}."
            )
        differences = _differences("", before, settings)
        if differences:
            self.refuse("; ".join(differences[:5]))

    def refuse(self, difference: str) -> None:
        raise InputError(
            f"The checkpoint {self.folder} was made with other settings: {difference}. "
            "Restore them, or use another folder."
        )

    def load(self) -> list[Part]:
        parts = []
        for path in sorted(self.folder.glob("part-*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
                parts.append((arrays.pop("numbers"), arrays))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                warn(f"{path} is damaged; its replications are computed again.")
        return parts

    def save(self, numbers: np.ndarray, results: dict[str, Any]) -> None:
        name = f"part-{numbers.min():010d}-{len(numbers)}.npz"
        self._write(name, lambda file: np.savez(file, numbers=numbers, **results))

    def _write(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        partial = self.folder / f".{uuid.uuid4().hex}"
        try:
            with partial.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.folder / name)
        finally:
            partial.unlink(missing_ok=True)


def recorded_settings(folder: str | os.PathLike[str]) -> dict[str, object]:
    """The settings of the checkpoint in a folder; empty if it holds none that can be read."""
    try:
        return dict(json.loads((Path(folder) / "manifest.json").read_text("utf-8"))["settings"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _differences(path: str, before: Any, now: Any) -> list[str]:
    # Only stored keys are compared, so that options added later do not orphan old checkpoints.
    if isinstance(before, dict) and isinstance(now, dict):
        return [
            difference
            for key, value in before.items()
            for difference in _differences(f"{path}.{key}".lstrip("."), value, now.get(key))
        ]
    return [] if before == now else [f"{path} was {before!r} and is now {now!r}"]
