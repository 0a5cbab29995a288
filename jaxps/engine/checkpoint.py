"""Finished work on disk.

Format 1 is a folder. `manifest.json` holds {"format": 1, "settings": {...}}, and may hold
"numbers", "installation" and "code". Each `part-*.npz` holds `numbers`, the items that it covers,
and one array for each named result with a row for each item. Files appear by rename, so a reader
sees them whole or not at all. Nothing is pickled.

Format 2, which only a grid needs, adds a list of "scenarios" to the manifest, and takes "n" out of
its settings. A part's `scenario` has each item's place in that list, which is otherwise 0.
"""

import contextlib
import json
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np

from jaxps.engine import environment
from jaxps.engine.resuming.identity import (
    Identity,
    changed_numbers,
    changed_settings,
)
from jaxps.engine.resuming.locking import locked
from jaxps.errors import InputError, warn

_FORMATS = (1, 2)
_MANIFEST = "manifest.json"

Columns = dict[str, np.ndarray]


class Checkpoint:
    """A folder of results, created if need be, locked until closed, and refused to another run.

    A disk that is full or read-only costs a warning, and the run goes on without it.

    Attributes:
        places: for each scenario of this run, its place in the folder's list.
        code: by that place, a digest of what the user's functions traced to on this installation.
    """

    def __init__(self, folder: Path, identity: Identity) -> None:
        self.folder, self.identity = folder, identity
        self.code: dict[int, str | None] = {}
        self._held = contextlib.ExitStack()
        self._locked = self._warned = False
        self._is_grid, self._installation = identity.is_grid, identity.installation
        self._settings, self._numbers = _as_json(identity.settings), dict(identity.numbers)
        self._scenarios: list[dict[str, object]] = []
        self._on_disk: object = None
        self._accepted = False
        # The scenarios in each part that has been read.
        self._contents: dict[Path, np.ndarray] = {}
        try:
            self._lock()
            self._compare_manifest()
        except BaseException:
            self.close()
            raise
        known = {_name(one): place for place, one in enumerate(self._scenarios)}
        for scenario in _as_json(identity.scenarios):
            if known.setdefault(_name(scenario), len(known)) == len(self._scenarios):
                self._scenarios.append(scenario)
        self.places = [known[_name(one)] for one in _as_json(identity.scenarios)]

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
        if version not in _FORMATS:
            raise InputError(
                f"The checkpoint {self.folder} has format {version}; this jaxps reads 1 and 2."
            )
        self._on_disk, self._is_grid = stored, self._is_grid or version == 2
        try:
            changes = self._take_over(stored, dict(settings))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is not the manifest of a checkpoint.") from error
        if changes:
            self.refuse("; ".join(changes[:5]))

    def _take_over(self, stored: dict[str, Any], settings: dict[str, object]) -> list[str]:
        """Keep what the manifest recorded, and list how this run differs from it."""
        identity = self.identity
        scenarios = stored["scenarios"] if stored["format"] == 2 else [{"n": settings.pop("n")}]
        defaults = _as_json(identity.defaults)
        changes = list(changed_settings(settings, self._settings, defaults))
        if not self._is_grid:
            changes += changed_settings(scenarios[0], identity.scenarios[0], {})
        if changes or not self._parts():
            return changes
        if stored.get("installation") != self._installation:
            self._installation = None
        numbers, (installation, *code) = stored.get("numbers", {}), stored.get("code") or [None]
        if installation == environment.installation():
            self.code = dict(enumerate(code))
        # What was recorded stands, so that small steps cannot add up to another run.
        self._settings, self._numbers = settings, self._numbers | numbers
        self._scenarios = list(map(dict, scenarios))
        return list(changed_numbers(numbers, identity.numbers, self.one_installation))

    @property
    def one_installation(self) -> bool:
        return self._installation is not None

    def refuse(self, difference: str) -> NoReturn:
        raise InputError(
            f"The checkpoint {self.folder} was made with other settings: {difference}. "
            "Restore them, or use another folder."
        )

    def accept(self) -> None:
        """Write the manifest, once nothing stored has been found to come from another run."""
        if self._accepted:
            return
        own = {"format": 2, "settings": self._settings, "scenarios": self._scenarios}
        if not self._is_grid:
            own = {"format": 1, "settings": self._settings | self._scenarios[0]}
        code = [self.code.get(place) for place in range(len(self._scenarios))]
        manifest = own | {
            "numbers": self._numbers,
            "installation": self._installation,
            "code": [environment.installation(), *code] if any(code) else None,
        }
        text = json.dumps(manifest, indent=1).encode()
        self._accepted = manifest == self._on_disk or self._write(
            _MANIFEST, lambda f: f.write(text)
        )

    def _parts(self) -> list[Path]:
        return sorted(self.folder.glob("part-*.npz"))

    def load(self, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Columns]]:
        """Yield each part's places, replications and results for some scenarios."""
        first = None
        for path in self._parts() if os.path.exists(self.folder / _MANIFEST) else ():
            if not np.isin(self._contents.get(path, places), places).any():
                continue
            part = _read_part(path)
            if part is None:
                self._contents[path] = places[:0]
                with contextlib.suppress(OSError):
                    path.replace(path.with_name(f"damaged-{path.name}"))
                warn(f"{path} is damaged and is set aside; its replications are computed again.")
                continue
            scenario, reps, results = part
            self._contents[path], own = np.unique(scenario), np.isin(scenario, places)
            if own.any():
                layout = {name: column.shape[1:] for name, column in results.items()}
                if layout != (first := first or layout):
                    self.refuse(f"{path.name} holds other results than the parts before it")
                yield scenario[own], reps[own], {name: a[own] for name, a in results.items()}

    def save(self, places: np.ndarray, reps: np.ndarray, results: Columns) -> bool:
        """Return whether the disk took them."""
        self.accept()
        name, arrays = f"part-{reps.min():010d}-{len(reps)}", {"numbers": reps, **results}
        if self._is_grid:
            name, arrays = f"{name}-{places[reps.argmin()]}", arrays | {"scenario": places}
        return self._accepted and self._write(f"{name}.npz", lambda f: np.savez(f, **arrays))  # type: ignore[arg-type]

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


def _as_json(values: object) -> Any:
    return json.loads(json.dumps(values))


def _name(scenario: dict[str, object]) -> str:
    """Return what is equal for a scenario with its names in any order, or 1 written as 1.0."""
    return json.dumps(json.loads(json.dumps(scenario), parse_int=_whole), sort_keys=True)


def _whole(digits: str) -> float | int:
    return float(digits) if float(digits) == int(digits) else int(digits)


def _read_part(path: Path) -> tuple[np.ndarray, np.ndarray, Columns] | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            columns = dict(archive)
        numbers = columns.pop("numbers")
        whole = numbers.ndim == 1 and numbers.dtype.kind in "iu" and numbers.min() >= 0
        lengths = {len(column) for column in columns.values()}
        scenario = columns.pop("scenario", np.zeros_like(numbers))
    except MemoryError:
        raise
    except Exception:  # A torn archive fails in zipfile, zlib or NumPy, each in several ways.
        return None
    return (scenario, numbers, columns) if whole and lengths == {len(numbers)} else None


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
