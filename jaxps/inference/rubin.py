"""Rubin's (1987) rules, which combine the estimates from imputed copies of a sample."""

from typing import NamedTuple

import numpy as np
import scipy


class Combined(NamedTuple):
    """A pooled estimate, with the degrees of freedom of its t distribution."""

    estimate: np.ndarray
    std_error: np.ndarray
    df: np.ndarray


def combine(estimates: np.ndarray, std_errors: np.ndarray, complete_df: np.ndarray) -> Combined:
    """Pool (m, k) estimates: the variance is W + (1 + 1/m) B, from within and between the copies.

    Args:
        complete_df: (k,) those of one copy's interval. Where they are finite, they bound the
            pooled ones as in Barnard and Rubin (1999).
    """
    m = len(estimates)
    # About the first copy, so that equal estimates have no variance at all.
    between = (1 + 1 / m) * np.var(estimates - estimates[0], 0, ddof=1)
    total = np.mean(std_errors**2, 0) + between
    share = between / np.where(total == 0, 1, total)
    with np.errstate(divide="ignore"):
        observed_df = complete_df * (1 - 2 / (complete_df + 3)) * (1 - share).clip(1e-12)
        df = 1 / (share**2 / (m - 1) + 1 / observed_df)
    return Combined(estimates.mean(0), np.sqrt(total), df)


def joint_test(estimates: np.ndarray, covariances: np.ndarray) -> tuple[float, float]:
    """Return Wald's statistic that (m, k) estimates are zero, and the F test's denominator df.

    This is the test D1 of Li, Raghunathan and Rubin (1991), whose F is the statistic over k.
    """
    (m, k), within, mean = estimates.shape, covariances.mean(0), estimates.mean(0)
    between = np.atleast_2d(np.cov(estimates - estimates[0], rowvar=False))
    increase = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
    statistic, t = mean @ np.linalg.solve(within, mean) / (1 + increase), k * (m - 1)
    if increase < 1e-12:
        return statistic, np.inf
    if t > 4:
        return statistic, 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return statistic, t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2


class Copies(NamedTuple):
    """The (m, k) numbers of each copy's own table, with ratios on the log scale."""

    estimates: np.ndarray
    std_errors: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    p_values: np.ndarray
    df: np.ndarray


def limits(copies: Copies, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ends of the pooled intervals, and their p-values.

    Each side is pooled by itself, with the errors that the copies' own limits imply (Zou and
    Donner, 2008). So a score or percentile interval keeps its shape, and a t interval is Rubin's.
    """
    estimates, errors, lows, highs, p_values, df = copies

    def implied(reach: np.ndarray, quantile: np.ndarray) -> np.ndarray:
        # An end of a t interval gives the error back, but for rounding.
        plain = abs(reach - quantile * errors) <= 1e-9 * reach + 1e-12 * abs(estimates)
        return np.where(plain, errors, reach / quantile)

    quantile, ends = scipy.special.stdtrit(df, (1 + level) / 2), []
    sides = [implied(abs(estimates - end), quantile) for end in (lows, highs)]
    for sign, own in zip((-1, 1), sides, strict=True):
        centre, error, freedom = combine(estimates, own, df.min(0))
        half = scipy.special.stdtrit(freedom, (1 + level) / 2) * error
        ends.append(centre + sign * np.where(np.isinf(own).any(0), np.inf, half))
    # A copy's p-value implies the error on the side of no effect, if that is the pooled one's side.
    statistics = -scipy.special.stdtrit(df, p_values.clip(1e-100) / 2)
    usable = (estimates * centre > 0) & (statistics > 1e-3)
    inner = np.where(usable, implied(abs(estimates), statistics), np.where(centre > 0, *sides))
    _, error, freedom = combine(estimates, inner, df.min(0))
    # Where the first copy has no p-value, its error is only rounding.
    statistic = abs(centre) / np.where((error > 0) & ~np.isnan(p_values[0]), error, np.nan)
    return ends[0], ends[1], 2 * scipy.special.stdtr(freedom, -statistic)
