"""Fitted chances without the extremes that the noise of their fit would explain.

With few clusters, or at a far value of a skewed covariate, a fitted score can be near 0 or 1 even
in a randomised trial. That is no sign of poor overlap, and the errors allow for it.
"""

import numpy as np

from jaxps.results.record import Record

# A row's log odds count as its arm's average until they are this many standard errors from it.
_CHANCE = 2.5


def credible_chances(record: Record, at_fit: bool) -> tuple[np.ndarray, ...]:
    """Return each arm's chances, with their log odds shrunk as by a non-negative garrote.

    Args:
        at_fit: take the standard errors at the fit, and not under random assignment. They are
            then infinite for the rows of a category that one arm lacks.
    """
    problem, scores = record.problem, record.fitted.unshrunk
    assert problem.x is not None
    assert scores is not None
    columns = problem.x.matrix.values[:, problem.x.basis.kept] @ problem.x.basis.transform.T
    columns -= columns.mean(0)
    weights, found = problem.weights, []
    # Of two arms, one settles the other.
    for arm, score in enumerate(scores if len(scores) > 2 else scores[:1]):
        chance, share = score.clip(1e-12, 1 - 1e-12), np.average(problem.d == arm, weights=weights)
        curvature = weights * (chance * (1 - chance) if at_fit else share * (1 - share))
        inverse = np.linalg.pinv((columns.T * curvature) @ columns, 1e-14, hermitian=True)
        variance = np.einsum("nk,nk->n", columns @ inverse, columns)
        variance *= _design_effect(weights * ((problem.d == arm) - chance), problem.cluster)
        average = np.log(share / (1 - share))
        gap = np.log(chance / (1 - chance)) - average
        kept = np.maximum(1 - _CHANCE**2 * variance / np.maximum(gap**2, 1e-300), 0)
        found.append(1 / (1 + np.exp(-average - kept * gap)))
    return tuple(one / sum(found) for one in found) if found[1:] else (found[0], 1 - found[0])


def _design_effect(residuals: np.ndarray, cluster: np.ndarray | None) -> float:
    if cluster is None:
        return 1.0
    return max((np.bincount(cluster, residuals) ** 2).sum() / (residuals**2).sum(), 1.0)
