"""Shapes that stay the same when a few rows or a covariate come or go, so that programs do too."""

import math
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxps.engine.batching import Capacities
from jaxps.kernels.arrays import as_array, is_traced
from jaxps.kernels.fitting.design import DesignMatrix

# XLA takes over a NumPy array without a copy if it starts at a multiple of this many bytes.
_ALIGNMENT = 64

_Tree = TypeVar("_Tree")

capacity = Capacities()


def padded_width(width: int, rows: int, name: str) -> int:
    """Round a design's width up. An intercept alone stays as it is, like a regularised score's.

    Padding costs in proportion to the rows, and more in an outcome model, whose refit is quadratic.
    """
    if name == "standard":
        return width
    of_score = name in ("x", "observation")
    narrow = 4 if of_score else 5
    step = 16 if rows <= 2**15 and of_score else 8 if rows <= 2**21 else 4
    step = narrow if width <= narrow and rows > 2**12 else step
    return width if width == 1 else -(-width // step) * step


def pad_rows(values: Array | np.ndarray, size: int, fill: float = 0) -> Array:
    """Lengthen the last axis. The array stays on the host."""
    padded = np.full((*values.shape[:-1], size), fill, values.dtype)
    padded[..., : values.shape[-1]] = values
    return as_array(padded)


def _aligned(shape: list[int], dtype: np.dtype) -> np.ndarray:
    """Return uninitialised memory that a program can use as it is."""
    length = math.prod(shape) * dtype.itemsize
    memory = np.empty(length + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def pad_front(values: Array, size: int, axis: int = -1, dtype: DTypeLike | None = None) -> Array:
    """Put zeros before the entries along an axis."""
    shape, added = list(values.shape), size - values.shape[axis]
    shape[axis] = size
    padded = _aligned(shape, np.dtype(dtype or values.dtype))
    padded.swapaxes(0, axis)[:added] = 0
    padded.swapaxes(0, axis)[added:] = values.swapaxes(0, axis)
    return as_array(padded)


def design_with_room(transform: np.ndarray, rows: int) -> DesignMatrix:
    """Return a design to be filled in, whose padded width then needs no copy."""
    padded = _aligned([padded_width(len(transform), rows, "x"), rows], np.dtype(float))
    padded[: -len(transform)] = 0
    return DesignMatrix(
        as_array(padded[-len(transform) :]), as_array(transform), room=as_array(padded)
    )


def rows_with_room(count: int, rows: int) -> np.ndarray:
    """Return (count, capacity) numbers to be filled in up to `rows`, which then need no copy."""
    padded = _aligned([count, capacity(rows)], np.dtype(float))
    padded[:, rows:] = 0
    return padded


def cast(tree: _Tree, dtype: DTypeLike) -> _Tree:
    """Convert the floating-point arrays of a tree."""

    def one(values: np.ndarray) -> np.ndarray:
        if values.dtype.kind != "f" or values.dtype == dtype:
            return values
        if is_traced(values):
            return values.astype(dtype)
        converted = _aligned(list(values.shape), np.dtype(dtype))
        converted[...] = values
        return converted

    return jax.tree.map(one, tree)


def on_device(design: DesignMatrix, dtype: DTypeLike, width: int) -> DesignMatrix:
    if not design.is_whitened:
        return jax.device_put(cast(design, dtype))
    transform = pad_front(pad_front(design.transform, width), width, 0, dtype)
    if design.room is not None and design.room.dtype == dtype and len(design.room) >= width:
        return jax.device_put(DesignMatrix(design.room[-width:], transform))
    return jax.device_put(DesignMatrix(pad_front(design.columns, width, 0, dtype), transform))
