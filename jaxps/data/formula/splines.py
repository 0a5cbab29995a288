"""The natural cubic splines of R's `ns`."""

import numpy as np
from numpy.typing import ArrayLike


def natural_spline(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> dict[int, np.ndarray]:
    """Return a basis of the cubic splines that are linear beyond the boundary knots.

    Args:
        df: the number of columns, for which knots are put at evenly spaced quantiles.
        knots: the interior knots, which override `df`.
        intercept: whether the columns span the constant.
        boundary_knots: by default the least and the greatest value.
    """
    # Imported here, since it would add to the start of every other analysis.
    from scipy.interpolate import BSpline

    values = np.asarray(x, float)
    if not np.isfinite(values).all():
        raise ValueError("a spline needs finite values")
    bounds = (values.min(), values.max()) if boundary_knots is None else boundary_knots
    ends = np.sort(np.ravel(bounds))
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError("a spline needs two different boundary knots, or values that vary")
    nearest = values.clip(*ends)
    if knots is None:
        df = 1 + intercept if df is None else df
        inner = _quantile_knots(values[nearest == values], df, intercept, ends)
    else:
        inner = np.sort(np.ravel(knots))
    if ((inner <= ends[0]) | (inner >= ends[1])).any():
        raise ValueError(f"the knots must lie between {ends[0]:g} and {ends[1]:g}")
    every = np.concatenate([np.repeat(ends[0], 4), inner, np.repeat(ends[1], 4)])
    cubic = BSpline(every, np.eye(len(inner) + 4)[:, 0 if intercept else 1 :], 3)
    # The combinations of B-splines that have no curvature at either end.
    straight = np.linalg.qr(cubic(ends, 2).T, mode="complete")[0][:, 2:]
    basis = (cubic(nearest) + (values - nearest)[:, None] * cubic(nearest, 1)) @ straight
    return dict(enumerate(basis.T, 1))


def _quantile_knots(values: np.ndarray, df: float, intercept: bool, ends: np.ndarray) -> np.ndarray:
    if not isinstance(df, int | float) or df % 1 or not 1 + intercept <= df <= len(values):
        raise ValueError(f"df must be a whole number from {1 + intercept} to the number of rows")
    knots = np.quantile(values, np.linspace(0, 1, int(df) - intercept + 1)[1:-1])
    for end in ends:
        # As in R, knots that ties put on a boundary move an eighth of the way to the next.
        if (tied := knots == end).any():
            if tied.all():
                raise ValueError(f"so many values are {end:g} that every knot is; give knots=")
            gaps = knots[~tied] - end
            knots[tied] += gaps[np.abs(gaps).argmin()] / 8
    return knots
