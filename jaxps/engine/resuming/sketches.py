"""A few numbers that stand for an array, and tell a change in it from rounding."""

from typing import TypedDict

import numpy as np

_SUMS = 32
_GOLDEN = 0.6180339887498949


class Sketch(TypedDict):
    """Plain JSON values. A small array's `sums` are its elements.

    Attributes:
        sums: weighted sums over interleaved parts of the array.
        sizes: the same for its absolute values.
        rounding: the share of its size by which a sum may move without a change.
    """

    shape: list[int]
    sums: list[float]
    sizes: list[float]
    rounding: float


def sketch(values: np.ndarray) -> Sketch:
    """Not a hash, because another JAX or processor computes an array with other last digits."""
    flat = values.ravel()
    if np.iscomplexobj(flat):
        flat = np.concatenate([flat.real, flat.imag])
    rounding = 0.0 if flat.dtype.kind in "biu" else 1e-11 if flat.itemsize >= 8 else 1e-5
    terms = np.nan_to_num(flat.astype(float), nan=_GOLDEN, posinf=np.e, neginf=-np.pi)
    position = np.arange(flat.size)
    # Weights that differ make the order of the elements count.
    terms = terms.clip(-1e290, 1e290) * (1 + (position // _SUMS * _GOLDEN) % 1)
    sums, sizes = (np.bincount(position % _SUMS, part).tolist() for part in (terms, np.abs(terms)))
    return Sketch(shape=list(values.shape), sums=sums, sizes=sizes, rounding=rounding)


def alike(one: Sketch, other: Sketch, rounding: float = 0) -> bool:
    """Whether they differ only by their own rounding, or by the one given if that is larger."""
    if one["shape"] != other["shape"] or len(one["sums"]) != len(other["sums"]):
        return False
    allowed = max(one["rounding"], other["rounding"], rounding) * np.array(one["sizes"])
    return bool((np.abs(np.subtract(one["sums"], other["sums"])) <= allowed).all())
