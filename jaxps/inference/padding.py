"""Shapes that stay the same when a few rows or a covariate come or go, so that programs do too."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxps.engine.batching import Capacities
from jaxps.estimators.sample import Data
from jaxps.kernels.fitting.design import Design

# XLA takes over a NumPy array without a copy if it starts at a multiple of this many bytes.
_ALIGNMENT = 64

capacity = Capacities()


def padded_width(width: int, rows: int, of_score: bool) -> int:
    """Round a design's width up. An intercept alone stays as it is.

    Padding costs in proportion to the rows, and more in an outcome model, whose refit is quadratic.
    """
    narrow = 4 if of_score else 5
    step = 16 if rows <= 2**15 and of_score else 8 if rows <= 2**21 else 4
    step = narrow if width <= narrow and rows > 2**12 else step
    return width if width == 1 else -(-width // step) * step


def pad_rows(values: Any, size: int, fill: float = 0) -> Array:
    """Lengthen the last axis. The array stays on the host."""
    padded: Any = np.full((*values.shape[:-1], size), fill, values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


def _aligned(shape: list[int], dtype: np.dtype) -> Any:
    """Return uninitialised memory that a program can use as it is."""
    length = math.prod(shape) * dtype.itemsize
    memory = np.empty(length + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def pad_front(values: Any, size: int, axis: int = -1, dtype: DTypeLike | None = None) -> Any:
    """Put zeros before the entries along an axis."""
    shape, added = list(values.shape), size - values.shape[axis]
    shape[axis] = size
    padded = _aligned(shape, np.dtype(dtype or values.dtype))
    padded.swapaxes(0, axis)[:added] = 0
    padded.swapaxes(0, axis)[added:] = values.swapaxes(0, axis)
    return padded


def design_with_room(transform: Any, rows: int) -> Design:
    """Return a design to be filled in, whose padded width then needs no copy."""
    padded = _aligned([padded_width(len(transform), rows, True), rows], np.dtype(float))
    padded[: -len(transform)] = 0
    return Design(padded[-len(transform) :], transform, room=padded)


def with_capacity(data: Data) -> Data:
    """Add weightless rows to the data."""
    size = capacity(len(data.d))
    padded = data.map_rows(lambda values: pad_rows(values, size))
    return padded._replace(score=None if data.score is None else pad_rows(data.score, size, 0.5))


def cast(tree: Any, dtype: DTypeLike) -> Any:
    """Convert the floating-point arrays of a tree."""

    def one(values: Any) -> Any:
        if values.dtype.kind != "f" or values.dtype == dtype:
            return values
        converted = _aligned(list(values.shape), np.dtype(dtype))
        converted[...] = values
        return converted

    return jax.tree.map(one, tree)


def on_device(design: Design, dtype: DTypeLike, width: int) -> Design:
    transform = pad_front(pad_front(design.transform, width), width, 0, dtype)
    if design.room is not None and design.room.dtype == dtype and len(design.room) >= width:
        return jax.device_put(Design(design.room[-width:], transform))
    return jax.device_put(Design(pad_front(design.columns, width, 0, dtype), transform))
