"""Whether stored results come from the run that wants to resume them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxps.engine.resuming.sketches import Sketch, alike

# How far a result may move, in standard deviations of the stored ones: when the same program is
# run again, and when other code, other hardware or an approximate fit has a part in it.
_SAME_PROGRAM, _OTHER_PROGRAM, _OTHER_IN_FLOAT32 = 1e-6, 5e-3, 2e-2
_OTHER_ROUNDING = 1e-4
# Too few results to have a spread are measured by their size.
_FEW = 8


class Identity(NamedTuple):
    """What a run is.

    Attributes:
        settings: JSON values, which must be equal.
        defaults: by its path, as "design.eta", the value of a setting that was not recorded.
        numbers: by name, sketches of what the user's functions read and make.
        installation: a digest of the software and hardware; None if it is not known.
        approximate: whether results may differ by more than rounding between two runs.
        scenarios: JSON values of the settings that are each scenario's own.
        is_grid: more scenarios may join. If not, there is one, and no other may take its place.
    """

    settings: Mapping[str, object]
    defaults: Mapping[str, object]
    numbers: Mapping[str, Sketch]
    installation: str | None
    approximate: bool
    scenarios: list[dict[str, object]]
    is_grid: bool


def changed_settings(
    before: object, now: object, defaults: Mapping[str, object], path: str = ""
) -> Iterator[str]:
    if not isinstance(before, dict) or not isinstance(now, dict):
        if before != now:
            yield f"{path} was {before!r} and is now {now!r}"
        return
    for key in before | now:
        inner = f"{path}.{key}".lstrip(".")
        # An option that is newer than the checkpoint had its default there.
        if key in before or inner in defaults:
            was = before.get(key, defaults.get(inner))
            yield from changed_settings(was, now.get(key), defaults, inner)


def changed_numbers(
    before: Mapping[str, Sketch], now: Mapping[str, Sketch], same_installation: bool
) -> Iterator[str]:
    """Only names in both are compared, so that renaming a variable is no change."""
    for name, new in now.items():
        old = before.get(name)
        if old is None or alike(old, new, 0 if same_installation else _OTHER_ROUNDING):
            continue
        if old["shape"] == new["shape"] == []:
            yield f"{name} was {old['sums'][0]:.12g} and is now {new['sums'][0]:.12g}"
        else:
            yield f"{name} has other values now"


def changed_items(
    stored: Mapping[str, np.ndarray], fresh: Mapping[str, np.ndarray], exact: bool
) -> np.ndarray:
    """For each replayed item, whether any of its results differs."""
    changed = np.zeros(len(next(iter(fresh.values()))), bool)
    if {n: a.shape for n, a in stored.items()} != {n: a.shape for n, a in fresh.items()}:
        return ~changed
    for name, column in stored.items():
        single = column.dtype.kind == "f" and column.itemsize < 8
        slack = _OTHER_IN_FLOAT32 if single else _SAME_PROGRAM if exact else _OTHER_PROGRAM
        old, new = (a.reshape(len(a), -1).astype(complex) for a in (column, fresh[name]))
        finite = np.ma.masked_invalid(old.real)
        # From the median deviation, which a wild estimate does not widen.
        spread = np.ma.median(abs(finite - np.ma.median(finite, 0)), 0).filled(0) / 0.6745
        close = np.isclose(new, old, slack * (1 if len(old) < _FEW else 1e-3), 0, equal_nan=True)
        with np.errstate(invalid="ignore"):
            close |= np.abs(new - old) <= slack * spread + (1e-6 if single else 1e-12)
        changed |= ~close.all(1)
    return changed
