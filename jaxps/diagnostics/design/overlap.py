"""Signs that the arms overlap too little for an interval to be trusted, for any number of arms."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxps.diagnostics.design.remedies import fine_strata, remedy, trimming
from jaxps.diagnostics.design.score_noise import credible_chances
from jaxps.estimators.nuisances.fits import Balance
from jaxps.findings import Finding, Option, Part, Remedy, joined
from jaxps.kernels.weights import ESTIMANDS, tilt
from jaxps.results.record import Record

# Overlap is poor if the variance rests on fewer rows than this, and on less than this share of
# the rows that it would rest on had the treatment been assigned at random.
_FEW_ROWS = 40
_FEW_SHARE = 0.05

Scores = tuple[np.ndarray, ...]


def findings(record: Record) -> Iterator[Finding]:
    if not (sign := _sign(record, 0, 1)):
        return
    estimator = record.estimator
    balances = any(isinstance(e, Balance) for e in record.source.pipeline.settings.equations)
    needs = (Option("fit", "mle"),) if balances else ()
    narrower: list[list[Part]] = [[trim]] if (trim := trimming(record, *needs)) else []
    has_ato = "ato" in estimator.method.estimands and record.learned is None
    if ESTIMANDS[estimator.estimand].arms and has_ato:
        narrower.append([remedy(record, "estimand", "ato", *needs)])
    if not narrower:
        # Where one arm is rare, its own population is the one that has counterparts.
        rarer = "att" if record.arm_sizes[1] < record.arm_sizes[0] else "atc"
        able = rarer != estimator.estimand and rarer in estimator.method.estimands
        narrower = [
            [remedy(record, "estimand", rarer) if able else Remedy("trim", "minmax", needs=needs)]
        ]
    narrower += fine_strata(record)
    modelled: list[Part] = []
    if record.problem.of_one_mean and not estimator.method.has_outcome_model:
        modelled = [", or add an outcome model, with ", remedy(record, "method", "aipw")]
    yield Finding(
        "poor_overlap",
        f"Poor overlap: {sign}. An interval may miss more often than it says. Ask about the rows "
        "that have counterparts, with ",
        *((*needs, " and ") if needs else ()),
        *joined(" or ", narrower),
        *modelled,
        ". Shrinking and capping trade bias for variance, and cover worse.",
    )


def findings_by_arm(record: Record) -> Iterator[Finding]:
    """Judge a contrast as a binary treatment would be, and then look for the arm at fault."""
    if (together := _sign(record, 0, 1)) is None:
        return
    signs = {f"{record.arm_name(arm)} arm": own for arm in (0, 1) if (own := _sign(record, arm))}
    both = f"{record.arm_name(0)} and {record.arm_name(1)} arms"
    advice: list[Part] = []
    if ESTIMANDS[record.estimator.estimand].arms and record.learned is None:
        needs = () if record.estimator.fit == "mle" else (Option("fit", "mle"),)
        advice = [", or ask about the rows that have counterparts in every arm, with "]
        advice += [*((*needs, " and ") if needs else ()), remedy(record, "estimand", "ato", *needs)]
    for place, words in (signs or {both: together}).items():
        start = f"Poor overlap in the {place}: {words}. Merge a small arm into another"
        yield Finding("poor_overlap", start, *advice, ".")


def inverse_weighted(record: Record, weights: np.ndarray, scores: Scores) -> np.ndarray:
    """Multiply row weights by the estimand's inverse-probability weights at these scores."""
    own = np.where(record.problem.d == 1, scores[1], scores[0])
    return weights * _population_tilt(record, scores) / np.maximum(own, 1e-30)


def _population_tilt(record: Record, scores: Any) -> np.ndarray:
    """Return h at scores before shrinkage, which hides poor overlap without mending it."""
    return np.asarray(tilt(record.estimator.estimand, scores, record.source.arms.treated))


def _sign(record: Record, *arms: int) -> str | None:
    """Return the clearest sign in words, if there is one."""
    fitted, kept = record.fitted, record.fitted.kept
    if record.n_unmatched and fitted.unshrunk is not None:
        kept = np.where((fitted.sought > 0) & (fitted.target == 0), 0, kept)
    members = [(record.problem.d == arm) & (kept > 0) for arm in arms]
    weights = [np.abs(record.after[rows]) for rows in members]
    plain = [kept[rows] for rows in members]

    def beyond_noise(sign: Callable[[Scores], str | None], at_fit: bool) -> str | None:
        """The sign of the fitted scores, if it is still there without their noise."""
        found = fitted.unshrunk and sign(fitted.unshrunk)
        if found and fitted.fitted_score and not sign(credible_chances(record, at_fit)):
            return None
        return found or None

    def lonely(chances: Scores) -> str | None:
        h, found = _population_tilt(record, chances), np.zeros(len(kept), bool)
        for arm, own in zip(arms, plain, strict=True):
            rare = chances[arm] < min(0.01, own.sum() / kept.sum() / 10)
            found |= rare & (chances[arm] < h)
        if (exposed := fitted.target[found].sum() / fitted.target.sum()) <= 0.02:
            return None
        which = "one of the arms" if len(arms) > 1 else "that arm"
        return f"{exposed:.0%} of the target population has almost no chance of {which}"

    def rare(chances: Scores) -> str | None:
        h = _population_tilt(record, chances)
        return _few_carriers([_expected_moments(kept, h, chances[arm]) for arm in arms], plain)

    if found := beyond_noise(lonely, at_fit=record.problem.cluster is not None):
        return found
    heaviest = max(w.max() / w.sum() if np.count_nonzero(w) >= 30 else 0 for w in weights)
    if heaviest > 0.25:
        return f"one row carries {heaviest:.0%} of its arm's weight"
    if fitted.unshrunk is None:
        return _few_carriers(map(weight_moments, weights), plain)
    return beyond_noise(rare, at_fit=True)


def _few_carriers(moments: Iterable[tuple[float, float]], plain: list[np.ndarray]) -> str | None:
    """Given the moments of the arms' weights, and those weights without the score's part."""
    rows = _carriers(moments)
    if not rows < min(_FEW_ROWS, _FEW_SHARE * _carriers(map(weight_moments, plain))):
        return None
    return (
        "some rows are so rare in one arm that the standard error rests on the equivalent "
        f"of {max(rows, 1):.0f} of the {sum(map(len, plain)):,} rows"
    )


def weight_moments(weights: np.ndarray) -> tuple[float, float]:
    """The sums of the squares and of the cubes of an arm's weights, scaled to add up to 1."""
    shares = weights / weights.sum()
    squares = shares * shares
    return squares.sum(), np.einsum("i,i", squares, shares)


def _expected_moments(
    kept: np.ndarray, tilt: np.ndarray, chance: np.ndarray
) -> tuple[float, float]:
    """`weight_moments` on average over the assignments of the treatment.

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
