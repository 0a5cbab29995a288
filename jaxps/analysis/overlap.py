"""Signs that the arms overlap too little for an interval to be trusted, for any number of arms."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxps.kernels.weights import ESTIMANDS

# Overlap is poor if the variance rests on fewer rows than this, and on less than this share of
# the rows that it would rest on had the treatment been assigned at random.
_FEW_ROWS = 40
_FEW_SHARE = 0.05


def tilt_towards(estimand: str, p: np.ndarray) -> np.ndarray:
    """The tilt h of a binary treatment's target population: 1, p, 1 - p or their product."""
    arms = ESTIMANDS[estimand].arms
    if len(arms) == 1:
        return p if arms[0] else 1 - p
    return np.ones_like(p) if arms else p * (1 - p)


def poor_overlap(
    d: np.ndarray,
    kept: np.ndarray,
    target: np.ndarray,
    tilt: np.ndarray,
    chances: Mapping[int, np.ndarray],
    final: np.ndarray,
    arms: Sequence[int] = (0, 1),
) -> str | None:
    """The clearest sign in words, if there is one. Every array has an entry for each row.

    Args:
        kept, target: the row weights after trimming, and those of the target population.
        tilt: h, where a row's propensity weight is h over its chance of its own arm.
        chances: of each arm, before any shrinkage; empty if there is no score.
        final: the weights that the outcomes got.
    """
    members = [(d == arm) & (kept > 0) for arm in arms]
    plain = [kept[rows] for rows in members]
    if chances:
        lonely = np.zeros(len(d), bool)
        for arm, own in zip(arms, plain, strict=True):
            rare = chances[arm] < min(0.01, own.sum() / kept.sum() / 10)
            lonely |= rare & (chances[arm] < tilt)
        if (exposed := target[lonely].sum() / target.sum()) > 0.02:
            which = "one of the arms" if len(arms) > 1 else "that arm"
            return f"{exposed:.0%} of the target population has almost no chance of {which}"
    weights = [np.abs(final[rows]) for rows in members]
    heaviest = max(w.max() / w.sum() if np.count_nonzero(w) >= 30 else 0 for w in weights)
    if heaviest > 0.25:
        return f"one row carries {heaviest:.0%} of its arm's weight"
    if chances:
        rows = _carriers(_expected_moments(kept, tilt, chances[arm]) for arm in arms)
    else:
        rows = _carriers(map(_moments, weights))
    if rows < _FEW_ROWS and rows < _FEW_SHARE * _carriers(map(_moments, plain)):
        return (
            "some rows are so rare in one arm that the standard error rests on the equivalent "
            f"of {max(rows, 1):.0f} of the {sum(map(len, plain)):,} rows"
        )
    return None


def _moments(weights: np.ndarray) -> tuple[float, float]:
    """The sums of the squares and of the cubes of an arm's weights, scaled to add up to 1."""
    shares = weights / weights.sum()
    squares = shares * shares
    return squares.sum(), np.einsum("i,i", squares, shares)


def _expected_moments(
    kept: np.ndarray, tilt: np.ndarray, chance: np.ndarray
) -> tuple[float, float]:
    """`_moments` on average over the assignments of the treatment.

    An interval misses when the heavy rows happen to be absent, so the weights that were observed
    look best just when they are not. The other arm's rows show what is absent.
    """
    mass = kept * tilt
    mass /= mass.sum()
    weight = mass / np.maximum(chance, 1e-30)
    return np.einsum("i,i", mass, weight), np.einsum("i,i,i", mass, weight, weight)


def _carriers(moments: Iterable[tuple[float, float]]) -> float:
    """How many rows of equal weight give the same Berry-Esseen bound on the error of normality."""
    squares, cubes = np.sum(list(moments), 0)
    return squares**3 / cubes**2
