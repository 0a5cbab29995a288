"""Signs that a learned score is not the chance of treatment."""

from collections.abc import Iterator

import numpy as np
import scipy

from jaxps.diagnostics.design.imbalance import CONSISTENT, find_imbalance, screened
from jaxps.findings import Finding
from jaxps.results import tables
from jaxps.results.record import Record

# A learner is never exact, and the outcome learner mends small errors. These are not small: a gap
# in log odds between an arm's mean score and its share, and a standardised difference.
_LOG_ODDS, _DIFFERENCE = 0.4, 0.3
_BEYOND_CHANCE = 4


def findings(record: Record, poor_overlap: bool) -> Iterator[Finding]:
    if record.learned is None or record.source.subset is not None:
        return
    if sign := _miscalibrated(record) or (not poor_overlap and _unbalanced(record)):
        yield Finding(
            "doubtful_score",
            f"The learned score is not the chance of treatment: {sign} The estimate then rests on "
            "the outcome learner alone, and the interval does not allow for its bias.",
        )


def _miscalibrated(record: Record) -> str | None:
    assert record.learned is not None
    problem, chances = record.problem, record.learned.unclipped[1]
    shares = problem.weights / problem.weights.sum()
    gaps = shares * ((problem.d == 1) - chances)
    gaps = gaps if problem.cluster is None else np.bincount(problem.cluster, gaps)
    mean, share = shares @ chances, shares @ (problem.d == 1)
    clear = abs(share - mean) > _BEYOND_CHANCE * np.linalg.norm(gaps)
    if not clear or abs(scipy.special.logit(mean) - scipy.special.logit(share)) < _LOG_ODDS:
        return None
    return (
        f"it averages {mean:.1%} for the {record.arm_name(1)} arm, which has {share:.1%} of the "
        "rows. Leave out class_weight, scale_pos_weight and any resampling of the arms."
    )


def _unbalanced(record: Record) -> str | None:
    problem, weights = record.problem, record.after
    assert problem.x is not None
    values, names = problem.x.matrix.values, problem.x.matrix.names
    # A cap leaves imbalance whatever the score.
    if record.estimator.cap is not None:
        return None
    chosen = screened(values, record.members, weights, None, 0)
    alarms = CONSISTENT._replace(false_alarms=1e-3 * len(np.array(names)[chosen]) / len(names))
    arms, target = tuple(tables.target_arms(record)), record.fitted.target
    found = find_imbalance(
        values[:, chosen],
        record.members,
        weights,
        target,
        arms if max(arms) < 2 else (0, 1),
        alarms,
        cluster=problem.cluster,
    )
    if found is None or abs(found.difference) < _DIFFERENCE:
        return None
    return (
        f"its weights leave {np.array(names)[chosen][found.column]} with a standardised difference "
        f"of {found.difference:.2g}. Check that the learner reads that column, or make it more "
        "flexible."
    )
