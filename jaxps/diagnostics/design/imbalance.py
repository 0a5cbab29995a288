"""The imbalance that an adjustment leaves, and the bias that this implies for a linear outcome."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxps.kernels.linalg import safe_divide

# The usual goal for a standardised difference.
_BALANCED = 0.1
# The bias that shrinking or capping adds is systematic, and counts from this many standard errors.
_ADDED = 0.55
# Slopes and spreads need no more rows of an arm than this.
_MOST_ROWS = 50_000
# Beyond both this many columns and one for so many rows, their slopes would fit the noise.
_MANY_COLUMNS, _ROWS_PER_COLUMN = 100, 10


class Tolerance(NamedTuple):
    """How large a bias must be to count.

    Attributes:
        harmful: in standard errors of the effect. At 0.65, a 95% interval covers 90% of the time.
        beyond_chance: in deviations of the bias that chance imbalance gives, which the standard
            error already allows for.
        false_alarms: how often chance may make some covariate's difference look clear.
    """

    harmful: float
    beyond_chance: float
    false_alarms: float = 0.01

    def among(self, looks: int) -> "Tolerance":
        """Apply Bonferroni's correction for so many subgroups."""
        beyond = -NormalDist().inv_cdf(NormalDist().cdf(-self.beyond_chance) / looks)
        return Tolerance(self.harmful, beyond, self.false_alarms / looks)


# Strata and matches leave some bias by design. Weights from a correct score leave none, so for
# them it takes more to rule chance out.
COARSE, CONSISTENT = Tolerance(0.65, 2.5), Tolerance(1.0, 3.2)


class Imbalance(NamedTuple):
    """The covariate that is most to blame, its standardised difference, and the whole bias.

    `drift` is how far the two arms' means lie, on average, from the target's, in pooled deviations.
    """

    column: int
    difference: float
    bias: float | None = None
    drift: float = 0.0


class ScoreMatching(NamedTuple):
    """The (n,) scores that rows were matched on, and the weights that the matches stand in for.

    Those are None in a subgroup, whose chance imbalance the whole sample's score does not remove.
    """

    score: np.ndarray
    weights: np.ndarray | None


class _Arm(NamedTuple):
    """An arm's size, the means of (covariates, outcome), and their covariances."""

    size: int
    mean: np.ndarray
    spread: np.ndarray


def screened(
    values: np.ndarray,
    members: list[np.ndarray],
    weights: np.ndarray,
    y: np.ndarray | None,
    modelled: int,
) -> np.ndarray | slice:
    """Choose the columns to judge, if they are too many (Fan and Lv, 2008).

    They are the modelled ones, and those that go most with the outcome within the arms or, without
    an outcome, that differ most between the arms.
    """
    most = max(_MANY_COLUMNS, sum(map(np.count_nonzero, members)) // _ROWS_PER_COLUMN)
    if values.shape[1] - modelled <= most:
        return slice(None)
    if y is None:
        contrast = np.diff([weights * rows / weights[rows].sum() for rows in members], axis=0)[0]
    else:
        contrast = np.sum([rows * (y - y[rows].mean()) for rows in members], 0)
    strengths = safe_divide(abs(contrast @ values), values.std(0))[modelled:]
    return np.r_[:modelled, modelled + np.sort(np.argsort(-strengths)[:most])]


def find_imbalance(
    values: np.ndarray,
    members: list[np.ndarray],
    weights: np.ndarray,
    target: np.ndarray,
    unit_arms: tuple[int, ...],
    tolerance: Tolerance,
    y: np.ndarray | None = None,
    error: float | None = None,
    cluster: np.ndarray | None = None,
    modelled: int = 0,
    unaltered: np.ndarray | None = None,
    matching: ScoreMatching | None = None,
) -> Imbalance | None:
    """The imbalance between two arms, if it matters.

    Args:
        values: (n, k) covariates.
        members: the masks of the control and of the treated rows.
        weights, target: (n,) of the outcomes, and of the population that the effect is for.
        unit_arms: the arms whose deviation is the unit of a standardised difference.
        y: the outcome. Without it, any clear imbalance matters.
        error: the effect's standard error, if there is one.
        modelled: how many of the first columns an outcome model adjusts for.
        unaltered: what `weights` would be without shrinking and capping, if there was any.
        matching: given for nearest neighbours on the score, and for any score in a subgroup.
    """
    shares = np.stack([*(weights * rows for rows in members), target])
    shares /= shares.sum(1, keepdims=True)
    means = shares @ values
    arms = [_describe(values, y, rows) for rows in members]
    variances = np.stack([np.diag(arm.spread)[:-1] for arm in arms])
    pooled = variances.mean(0) + (arms[1].mean - arms[0].mean)[:-1] ** 2 / 4
    varies = pooled > 1e-24 * means[2] ** 2
    if not varies[modelled:].any():
        return None
    gaps = (means[:2] - means[2]) * varies
    scale = np.sqrt(np.where(varies, pooled, 1))
    unit = np.sqrt(variances[list(unit_arms)].mean(0))
    differences = (gaps[1] - gaps[0]) / np.where(unit > 1e-10 * scale, unit, scale)
    differences[:modelled] = 0

    chance = np.sqrt(_sum_of_squares(shares[1] - shares[0], cluster))
    tail = tolerance.false_alarms / 2 / varies.sum()
    least = np.maximum(_BALANCED, -NormalDist().inv_cdf(tail) * chance)
    clear = (np.abs(gaps[1] - gaps[0]) > least * scale)[modelled:].any()
    if y is None:
        worst = int(np.abs(differences).argmax())
        return Imbalance(worst, differences[worst]) if clear else None

    inverse_scale = np.where(varies, 1 / scale, 0)
    slopes, parts = _slopes(arms, gaps, inverse_scale, modelled)
    bias = parts.sum()
    worst = int((parts * np.sign(bias)).argmax())
    found = Imbalance(worst, differences[worst], bias, gaps[:, worst].mean() / scale[worst])
    # An outcome that is constant, or has no noise, leaves only rounding to compare.
    if abs(bias) <= 1e-6 * np.sqrt(max(arm.spread[-1, -1] for arm in arms)):
        return None
    if not error:
        if not clear:
            return None
        variance = _balanced(values, y, shares, slopes, cluster)
        return found if bias**2 > tolerance.harmful**2 * variance else None
    if unaltered is not None and abs(bias) > _ADDED * error:
        before = np.stack([np.where(rows, unaltered, 0) for rows in members])
        gaps = (before @ values / before.sum(1, keepdims=True) - means[2]) * varies
        added = bias - _slopes(arms, gaps, inverse_scale, modelled)[1].sum()
        if added * np.sign(bias) > _ADDED * error:
            return found
    if abs(bias) <= tolerance.harmful * error:
        return None
    # The variance due to chance imbalance is the total less that under exact balance.
    by_chance = error**2 - _balanced(values, y, shares, slopes, cluster)
    if matching is not None:
        # For matches that difference is noisy, and now and then near zero.
        by_chance = max(by_chance, _luck_of_matches(slopes @ values.T, members, shares, matching))
    return found if clear or bias**2 > tolerance.beyond_chance**2 * by_chance else None


def _balanced(
    values: np.ndarray,
    y: np.ndarray,
    shares: np.ndarray,
    slopes: np.ndarray,
    cluster: np.ndarray | None,
) -> float:
    """The variance that the estimate would have if the covariates were exactly balanced."""
    control, treated = slopes @ values.T
    moves = shares[2] * (treated - control - shares[2] @ (treated - control))
    for sign, share, residuals in ((-1, shares[0], y - control), (1, shares[1], y - treated)):
        moves += sign * share * (residuals - share @ residuals)
    return _sum_of_squares(moves, cluster)


def _luck_of_matches(
    predicted: np.ndarray, members: list[np.ndarray], shares: np.ndarray, matching: ScoreMatching
) -> float:
    """The variance of the bias, from which of the rows with like scores happen to be nearest."""
    score = matching.score.clip(1e-12, 1 - 1e-12)
    index = np.log(score / (1 - score))
    variance = 0.0
    for rows, share, outcome in zip(members, shares[:2], predicted, strict=True):
        line = np.column_stack([np.ones(rows.sum()), index[rows]])
        unmatched = outcome[rows] - line @ np.linalg.lstsq(line, outcome[rows])[0]
        excess = share[rows]
        if matching.weights is not None:
            excess = excess - matching.weights[rows] / matching.weights[rows].sum()
        variance += _sum_of_squares(excess * unmatched, None)
    return variance


def _describe(values: np.ndarray, y: np.ndarray | None, members: np.ndarray) -> _Arm:
    rows = np.flatnonzero(members)
    if len(rows) > _MOST_ROWS:
        # Not every k-th row, which a pattern in the file could be in step with.
        rows = rows[np.sort(np.random.default_rng(0).integers(len(rows), size=_MOST_ROWS))]
    table = np.zeros((values.shape[1] + 1, len(rows)))
    for line, column in zip(table, [*values.T, *(() if y is None else (y,))], strict=False):
        np.take(column, rows, out=line, mode="clip")
    # Subtracting a row first leaves a constant column exactly zero.
    first = table[:, 0].copy()
    table -= first[:, None]
    mean = table.mean(1)
    table -= mean[:, None]
    return _Arm(len(rows), first + mean, table @ table.T / len(rows))


def _slopes(
    arms: list[_Arm], gaps: np.ndarray, inverse_scale: np.ndarray, modelled: int
) -> tuple[np.ndarray, np.ndarray]:
    """(2, k) each arm's slopes, and each covariate's part in the bias."""
    width, factors = len(inverse_scale), np.append(inverse_scale, 1)
    products = [arm.size * arm.spread * np.outer(factors, factors) for arm in arms]
    # One borrowed row for each column keeps the slopes of a small arm near the common ones.
    borrowed = width * (products[0] + products[1]) / (arms[0].size + arms[1].size)
    slopes, parts = np.zeros((2, width)), np.zeros(width)
    for arm, sign in enumerate((-1, 1)):
        both = products[arm] + borrowed
        gram = both[:-1, :-1] + 1e-9 * (arms[arm].size + width) * np.eye(width)
        slope = np.linalg.solve(gram, both[:-1, -1])
        gap = gaps[arm] * inverse_scale
        if modelled:
            # The outcome model removes the part of each gap that its own columns predict.
            own = gram[:, :modelled]
            gap = gap - own @ np.linalg.solve(own[:modelled], gap[:modelled])
        slopes[arm] = slope * inverse_scale
        parts += sign * slope * gap
    return slopes, parts


def _sum_of_squares(moves: np.ndarray, cluster: np.ndarray | None) -> float:
    totals = moves if cluster is None else np.bincount(cluster, moves)
    return float(np.einsum("i,i", totals, totals))
