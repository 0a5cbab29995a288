"""The warnings of a fit: what changes its meaning, or may keep its interval from covering."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxps.analysis.checks import separating
from jaxps.errors import EstimationError
from jaxps.estimators.estimator import Estimator
from jaxps.kernels.status import Status
from jaxps.kernels.weights import ESTIMANDS
from jaxps.modelling.frames import listing
from jaxps.modelling.problem import Problem
from jaxps.results import uncertainty
from jaxps.results.record import Fitted, Record

_ARMS = ("control", "treated")
_REMEDIES = "trim='crump', shrink='fixed', cap=, estimand='ato', or an estimand for the smaller arm"


def about(record: Record) -> Iterator[str]:
    estimator, problem, fitted = record.estimator, record.problem, record.fitted
    if unmatched := record.n_unmatched:
        strata = fitted.details.one_arm_strata
        cause = (
            f"lie in strata with one arm only ({strata})" if strata else "are left without a match"
        )
        yield f"{unmatched} rows {cause}. They are left out, so the effect is for the other rows."
    if fitted.scores is not None:
        yield from _overlap_warnings(estimator, problem, fitted)
    yield from _aliasing_warnings(estimator, problem, fitted)
    if record.draws is not None and (failures := failed_draws(np.asarray(record.draws.status))):
        yield failures
    if problem.binary:
        yield from _ratio_warnings(record)


def _aliasing_warnings(estimator: Estimator, problem: Problem, fitted: Fitted) -> Iterator[str]:
    if fitted.details.aliased is None or problem.z is None:
        return
    control, treated = fitted.details.aliased
    seekers = ESTIMANDS[estimator.estimand].arms or (0, 1)
    for arm, aliased in enumerate((control & ~treated, treated & ~control)):
        if 1 - arm in seekers and aliased.any():
            names = [name for name, gone in zip(problem.z.names, aliased, strict=True) if gone]
            yield (
                f"In the {_ARMS[arm]} arm, {listing(names)} is constant or collinear, so that "
                "arm's outcome model takes its coefficient as zero."
            )


def _ratio_warnings(record: Record) -> Iterator[str]:
    for name in uncertainty.RATIOS:
        words = name.replace("_", " ")
        if name not in uncertainty.quantities(record):
            yield f"There is no {words}: a mean is not strictly between 0 and 1."
        elif record.draws is not None:
            lost = np.isnan(uncertainty.drawn(record, name)).sum() - record.n_failed_draws
            if lost:
                yield f"The {words} is undefined in {lost} draws, which its interval omits."


def _overlap_warnings(estimator: Estimator, problem: Problem, fitted: Fitted) -> Iterator[str]:
    assert fitted.scores is not None
    n = len(problem.d)
    p, target, weights = fitted.scores[:n], fitted.target[:n], np.abs(fitted.weights[:n])
    suspect = fitted.shrinkage is not None or min(p.min(), 1 - p.max()) < 1e-4
    if fitted.coef is not None and suspect and (culprits := separating(problem, strictly=False)):
        yield (
            f"Partial separation: {listing(culprits)} predicts the treatment perfectly in some "
            "rows, which have no counterparts in the other arm. Consider merging categories."
        )
    share = np.average(problem.d, weights=problem.weights)
    lonely = np.zeros(n, bool)
    for arm in ESTIMANDS[estimator.estimand].arms:
        other, usual = (1 - p, 1 - share) if arm else (p, share)
        lonely |= other < min(0.01, usual / 10)
    arms = [weights[problem.d == arm] for arm in (0, 1)]
    heaviest = max(w.max() / w.sum() if np.count_nonzero(w) >= 30 else 0 for w in arms)
    if (exposed := target[lonely].sum() / target.sum()) > 0.02:
        sign = f"{exposed:.0%} of the target population has almost no chance of one of the arms"
    elif heaviest > 0.25:
        sign = f"one row carries {heaviest:.0%} of its arm's weight"
    else:
        return
    yield f"Poor overlap: {sign}. Remedies: {_REMEDIES}."


def failed_draws(status: np.ndarray) -> str | None:
    """A warning about the draws that failed; an error if most of them did."""
    failed = Counter(Status(int(code)).message.partition(";")[0] for code in status[status != 0])
    if not failed:
        return None
    causes = "; ".join(f"{count} for {cause}" for cause, count in failed.most_common())
    found = f"{failed.total()} of {len(status)} bootstrap draws failed ({causes})"
    if 2 * failed.total() > len(status) or len(status) - failed.total() < 2:
        raise EstimationError(f"{found}. Simplify the model, or use Bootstrap(scheme='bayesian').")
    return f"{found} and are left out of the errors and intervals."
