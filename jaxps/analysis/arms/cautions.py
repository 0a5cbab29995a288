"""The warnings of an analysis of several arms, each naming its arm or its contrast."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jaxps.analysis import cautions, shortfalls
from jaxps.analysis.arms.checks import arm_sizes
from jaxps.analysis.checks import separating
from jaxps.analysis.overlap import poor_overlap
from jaxps.data.frames import listing
from jaxps.data.problem import Problem
from jaxps.errors import EstimationError
from jaxps.estimators.arms import Answer
from jaxps.results.arms.record import ArmsRecord

_TINY_ARM = 10


def add_warnings(record: ArmsRecord) -> None:
    """Give each contrast its own warnings, and the whole record all of them, once each."""
    problem = record.problem
    shared = [*problem.warnings, *_lost_arms(problem, record.draws)]
    culprits = {arm: _separating(record, arm) for arm in record.pairs}
    found, arms_of = list(shared), defaultdict[str, list[int]](list)
    for arm, pair in record.pairs.items():
        doubts = [*_tiny_arms(problem, (0, arm)), *_poor_overlap(record, arm)]
        named = [*doubts, *cautions.aliasing_warnings(pair)]
        unnamed = [*cautions.about_weights(pair, bool(doubts)), *shortfalls.about(pair)]
        unnamed += cautions.ratio_warnings(pair) if problem.binary else []
        pair.warnings = [*shared, *named, *_separation(problem, {arm: culprits[arm]}), *unnamed]
        found += named
        for message in unnamed:
            arms_of[message].append(arm)
    found += _separation(problem, culprits)
    for message, arms in arms_of.items():
        place = f"For {_labels(problem, arms)} against {problem.arms[0]!r}: "
        found.append(message if len(arms) == len(record.pairs) else place + message)
    record.warnings = list(dict.fromkeys(found))


def _labels(problem: Problem, arms: list[int]) -> str:
    return listing([problem.arms[arm] for arm in arms], len(arms))


def raise_if_most_failed(problem: Problem, draws: Answer) -> None:
    try:
        shortfalls.failed_draws(np.asarray(draws.status))
    except EstimationError as error:
        raise EstimationError(" ".join([str(error), *_lost_arms(problem, draws)])) from None


def _lost_arms(problem: Problem, draws: Answer | None) -> Iterator[str]:
    if draws is None:
        return
    for label, size, lost in zip(problem.arms, arm_sizes(problem), draws.empty.sum(0), strict=True):
        if lost:
            yield (
                f"The {label!r} arm, of {size:,} rows, was lost in {lost:,} of the draws. "
                "Bootstrap(scheme='bayesian') keeps every arm in every draw."
            )


def _tiny_arms(problem: Problem, arms: tuple[int, int]) -> Iterator[str]:
    sizes = arm_sizes(problem)
    for arm in arms:
        if sizes[arm] < _TINY_ARM:
            yield (
                f"The {problem.arms[arm]!r} arm has only {sizes[arm]} rows, too few for its mean "
                "and errors to be trusted. Correct a mistyped value, or merge it into another arm."
            )


def _poor_overlap(record: ArmsRecord, arm: int) -> Iterator[str]:
    """A contrast is judged as a binary treatment would be; then the arm at fault is looked for."""
    problem, fitted, after = record.problem, record.fitted, record.after
    target, tilt = record.unpadded(fitted.target), record.unpadded(fitted.tilt)
    chances = {}
    if fitted.scores is not None:
        chances = {i: record.unpadded(fitted.scores[i]) for i in (0, arm)}

    def sign(*arms: int) -> str | None:
        return poor_overlap(problem.d, problem.weights, target, tilt, chances, after, arms)

    if (together := sign(0, arm)) is None:
        return
    signs = {f"{problem.arms[i]!r} arm": own for i in (0, arm) if (own := sign(i))}
    both = f"{problem.arms[0]!r} and {problem.arms[arm]!r} arms"
    advice = "Merge a small arm into another"
    if record.source.estimator.estimand != "ato":
        advice += ", or ask about the rows that have counterparts in every arm, with estimand='ato'"
    for place, words in (signs or {both: together}).items():
        yield f"Poor overlap in the {place}: {words}. {advice}."


def _separating(record: ArmsRecord, arm: int) -> str:
    """The columns that tell some rows of the arm or of the reference from all of the other's."""
    scores = record.fitted.scores
    if scores is None or record.unpadded(scores[[0, arm]]).min() >= 1e-4:
        return ""
    return listing(separating(record.pairs[arm].problem, strictly=False))


def _separation(problem: Problem, culprits: dict[int, str]) -> Iterator[str]:
    for names in dict.fromkeys(filter(None, culprits.values())):
        others = _labels(problem, [arm for arm, own in culprits.items() if own == names])
        yield (
            f"Partial separation: {names} tells the arm {problem.arms[0]!r} from {others} "
            "perfectly in some rows, which have no counterparts in the other arm. Consider "
            "merging categories."
        )
