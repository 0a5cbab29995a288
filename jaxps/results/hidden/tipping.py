"""The gamma at which the bounds, or their interval, reach zero.

The grid of gammas brackets it. Within the bracket a spline tells which draws lie near the
percentile, and only those are bounded again, on a fine grid.
"""

from collections.abc import Callable

import numpy as np
import scipy

from jaxps.results.hidden.bounds import GRID, Bounds, evaluate
from jaxps.results.record import Record

# How many draws near the percentile are bounded again: one batch.
_NEAR = 64


def percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    """Return the (2, gammas) low percentile of the lower bounds and high one of the upper."""
    tails = (1 - level) / 2, (1 + level) / 2
    ends = [np.quantile(draws[:, end], tail, axis=0) for end, tail in enumerate(tails)]
    return np.array(ends)


def of_bounds(record: Record, bounds: Bounds) -> float:
    def again(gammas: np.ndarray, _: np.ndarray) -> np.ndarray:
        return evaluate(record, gammas)[0][None]

    return _reaching_zero(bounds.values[None], 0, again)


def of_interval(record: Record, bounds: Bounds, level: float) -> float | None:
    if bounds.draws is None:
        return None
    usable = np.flatnonzero(bounds.draws.failure == 0)

    def again(gammas: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        draws = evaluate(record, gammas, bounds.bootstrap, numbers=usable[chosen])[1]
        assert draws is not None
        return np.asarray(draws.values)

    return _reaching_zero(bounds.usable, level, again)


def _reaching_zero(
    draws: np.ndarray, level: float, again: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> float:
    """Return the least Γ at which the interval holds zero; infinity if none on the grid does.

    Args:
        again: (gammas, positions) -> the bounds of those draws.
    """
    low, high = percentiles(draws[..., : len(GRID)], level)
    covers = (low <= 0) & (high >= 0)
    if covers[0] or not covers.any():
        return 1.0 if covers[0] else np.inf
    first, tail = int(covers.argmax()), (1 + level) / 2
    # The bound that faces zero, with the sign that makes it rise.
    end, sign = (0, -1) if low[0] > 0 else (1, 1)
    # As many gammas as in the first pass, so that its compiled programs are reused.
    fine = np.geomspace(GRID[first - 1], GRID[first], draws.shape[-1])
    knots = slice(max(first - 3, 0), min(first + 3, len(GRID)))
    spline = scipy.interpolate.CubicSpline(np.log(GRID[knots]), draws[:, end, knots], axis=1)
    curves = sign * spline(np.log(fine))

    def root() -> float:
        return float(np.interp(0, np.maximum.accumulate(np.quantile(curves, tail, axis=0)), fine))

    ranked = np.argsort(curves[:, np.abs(fine - root()).argmin()])
    start = max(int(tail * len(draws)) - _NEAR // 2, 0)
    near = np.sort(ranked[start : start + _NEAR])
    exact = sign * again(fine, near)[:, end]
    # A barely converging draw may fail in another batch; it then keeps its interpolated bounds.
    curves[near] = np.where(np.isnan(exact), curves[near], exact)
    return root()
