"""The warnings of a fit: what changes its meaning, or may keep its interval from covering."""

from collections.abc import Iterator

import numpy as np

from jaxps.analysis import rebalancing, shortfalls
from jaxps.analysis.checks import separating
from jaxps.analysis.overlap import poor_overlap, tilt_towards
from jaxps.data.frames import listing
from jaxps.data.problem import Problem
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.fits import FITS
from jaxps.kernels.weights import ESTIMANDS
from jaxps.results import tables, uncertainty
from jaxps.results.record import Record

# With fewer rows of equal weight in an arm, a normal interval covers less than 92% of the time.
_FEW_ROWS = 15
# Negative weights that hold this share of an arm's squared weights rival the positive ones.
_NEGATIVE_SHARE = 0.1


def about(record: Record) -> Iterator[str]:
    if record.n_unmatched > _harmless_losses(record):
        yield _unmatched_warning(record)
    yield from _separation_warnings(record)
    if sign := _overlap_sign(record):
        yield f"Poor overlap: {sign}. {_overlap_advice(record)}"
    yield from about_weights(record, explained=sign is not None)
    yield from aliasing_warnings(record)
    yield from shortfalls.about(record)
    if record.problem.binary:
        yield from ratio_warnings(record)


def unused_outcome_model(estimators: list[Estimator], problem: Problem) -> Iterator[str]:
    given = problem.z is not None and len(problem.z.names) > 1
    if given and not any(estimator.method.uses_outcome_model for estimator in estimators):
        plain = "wls" if problem.request.reference is None else "ra"
        yield (
            f"method={estimators[0].method.name!r} has no outcome model, so the outcome formula's "
            f"covariates are not used. {plain!r}, 'ipwra' and 'aipw' use them."
        )


def about_weights(record: Record, explained: bool = False) -> Iterator[str]:
    """What the final weights show. `explained` says that poor overlap has been reported."""
    if record.lone_arm is not None and record.source.inference is not None:
        return
    after, method = record.after, record.estimator.method
    members = [(record.problem.d == arm) & (record.kept > 0) for arm in (0, 1)]
    for arm, rows in enumerate(members):
        weights, name = after[rows], record.arm_name(arm)
        squares = weights * weights
        size = weights.sum() ** 2 / squares.sum()
        smoother = not (method.uses_weights or method.uses_outcome_model)
        if smoother and squares[weights < 0].sum() > _NEGATIVE_SHARE * squares.sum():
            yield (
                f"The estimate extrapolates from a few {name} rows where that arm is sparse, and "
                f"may be wild: one has {weights.min() / weights.sum():.0%} of the arm's weight. "
                "Use method='ridge', the stable form of local-linear matching, a wider bandwidth "
                "or trim='crump'."
            )
        elif size < _FEW_ROWS and not explained and record.source.inference is not None:
            yield (
                f"The {name} arm has an effective size of only {size:.1f} rows, so the errors are "
                "uncertain and the interval is likely too narrow."
            )
    yield from rebalancing.about(record, members, explained)


def ratio_warnings(record: Record) -> Iterator[str]:
    for name in uncertainty.RATIOS:
        words = name.replace("_", " ")
        if name not in uncertainty.quantities(record):
            yield f"There is no {words}: a mean is not strictly between 0 and 1."
        elif record.draws is not None:
            lost = np.isnan(uncertainty.drawn(record, name)).sum() - record.n_failed_draws
            if lost:
                yield f"The {words} is undefined in {lost} draws, which its interval omits."


def _harmless_losses(record: Record) -> float:
    """How many unmatched rows the summary may count without a warning.

    A cross-validated window usually misses a few rows in the tails. So few move the estimate by
    under half its error, even if their effects lie two and a half deviations from the others'.
    """
    tunings = (record.fitted.details.tuning or {}).values()
    caliper = record.fitted.details.neighbors is not None
    if caliper or not any(tuning.criterion is not None for tuning in tunings):
        return 0
    return 0.2 * np.sqrt(np.count_nonzero(record.fitted.target))


def _unmatched_warning(record: Record) -> str:
    fitted, estimand = record.fitted, record.estimator.estimand
    seekers, strata = ESTIMANDS[estimand].arms, fitted.details.one_arm_strata
    rows = f"{record.arm_name(seekers[0])} rows" if len(seekers) == 1 else "rows"
    cause = f"in strata with one arm only ({strata})" if strata else "left without a match"
    lost = "1 row is" if record.n_unmatched == 1 else f"{record.n_unmatched} rows are"
    return (
        f"{lost} {cause}. So the effect is for the other {np.count_nonzero(fitted.target)} {rows}, "
        f"and is not the {estimand.upper()} of all."
    )


def aliasing_warnings(record: Record) -> Iterator[str]:
    model, aliased = record.problem.z, record.fitted.details.aliased
    if aliased is None or model is None:
        return
    for arm in (0, 1):
        own = aliased[arm] & ~aliased.all(0)
        # The target's own model predicts for no other rows.
        if own.any() and list(tables.target_arms(record)) != [arm]:
            names = [name for name, gone in zip(model.names, own, strict=True) if gone]
            yield (
                f"In the {record.arm_name(arm)} arm, {listing(names)} is constant or collinear, so "
                "that arm's outcome model takes its coefficient as zero."
            )


def _separation_warnings(record: Record) -> Iterator[str]:
    problem, p = record.problem, record.raw_scores
    if p is None or record.fitted.coef is None:
        return
    # Firth's penalty keeps the scores away from 0 and 1, and gives an estimate whatever the data.
    if FITS[record.estimator.fit].always_finite:
        control, treated = (p[(problem.d == arm) & (problem.weights > 0)] for arm in (0, 1))
        if control.max() < treated.min():
            cause = listing(separating(problem, strictly=True)) or "a combination of the covariates"
            yield (
                f"Complete separation: {cause} predicts the treatment perfectly. The arms do not "
                "overlap, so the estimate compares rows that are not alike."
            )
            return
    elif min(p.min(), 1 - p.max()) >= 1e-4:
        return
    if culprits := separating(problem, strictly=False):
        yield (
            f"Partial separation: {listing(culprits)} predicts the treatment perfectly in some "
            "rows, which have no counterparts in the other arm. Consider merging categories."
        )


def _overlap_sign(record: Record) -> str | None:
    d, p, kept = record.problem.d, record.raw_scores, record.kept
    target = np.asarray(record.fitted.target[: len(d)], float)
    if p is None:
        return poor_overlap(d, kept, target, kept, {}, record.after)
    tilt = tilt_towards(record.estimator.estimand, p)
    if record.n_unmatched:
        kept = np.where((record.fitted.sought[: len(d)] > 0) & (target == 0), 0, kept)
    return poor_overlap(d, kept, target, tilt, {0: 1 - p, 1: p}, record.after)


def _overlap_advice(record: Record) -> str:
    estimator = record.estimator
    narrower = ["trim='crump'" if estimator.trim is None else "tighter trimming"]
    if estimator.estimand != "ato" and "ato" in estimator.method.estimands:
        narrower.append("estimand='ato'")
    route = "fit='mle' and " if FITS[estimator.fit].balances else ""
    advice = (
        "An interval may miss more often than it says. Ask about the rows that have counterparts, "
        f"with {route}{' or '.join(narrower)}"
    )
    if not estimator.method.uses_outcome_model:
        advice += ", or add an outcome model, with method='aipw'"
    return f"{advice}. Shrinking and capping trade bias for variance, and cover worse."
