"""Confidence intervals from draws, the same in NumPy and in traced code."""

from types import ModuleType
from typing import Any


def normal_interval(special: ModuleType, estimate: Any, std_error: Any, level: Any) -> Any:
    half = special.ndtri((1 + level) / 2) * std_error
    return estimate - half, estimate + half


def bootstrap_interval(
    xp: ModuleType,
    special: ModuleType,
    kind: str,
    estimate: Any,
    draws: Any,
    level: Any,
    acceleration: Any = None,
) -> Any:
    """The (low, high) ends of an interval. Failed draws are NaN, and are left out.

    Args:
        xp, special: `numpy` and `scipy.special`, or their JAX counterparts.
        kind: "normal", "percentile", "basic" or "bca" (Efron, 1987).
    """
    if kind == "normal":
        return normal_interval(special, estimate, xp.nanstd(draws, ddof=1), level)
    tails = xp.stack([(1 - level) / 2, (1 + level) / 2])
    if kind == "bca":
        count = (~xp.isnan(draws)).sum()
        below = ((draws < estimate).sum() + (draws <= estimate).sum()) / 2
        bias = special.ndtri(xp.clip(below, 0.5, count - 0.5) / count)
        z = bias + special.ndtri(tails)
        tails = special.ndtr(bias + z / xp.maximum(1 - acceleration * z, 1e-6))
    low, high = xp.nanquantile(draws, tails)
    return (2 * estimate - high, 2 * estimate - low) if kind == "basic" else (low, high)
