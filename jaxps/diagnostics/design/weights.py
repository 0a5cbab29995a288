"""What the final weights show: rows without a match, extrapolation, and small arms."""

from collections.abc import Iterator

import numpy as np

from jaxps.diagnostics.design.remedies import trimming
from jaxps.estimators.method import ListsMatches, Uses
from jaxps.estimators.nuisances.trimming import Percentiles
from jaxps.findings import Finding, Part, Remedy
from jaxps.kernels.weights import ESTIMANDS
from jaxps.results.record import Record

# With fewer rows of equal weight in an arm, a normal interval covers less than 92% of the time.
_FEW_ROWS = 15
# The default's corrected interval still covers below that, but rests ever more on normal outcomes.
_FEW_ROWS_IF_CORRECTED = 10
# Negative weights that hold this share of an arm's squared weights rival the positive ones.
_NEGATIVE_SHARE = 0.1
_TINY_ARM = 10
_LIKE_A_QUANTILE, _MOSTLY_CAPPED = 0.8, 0.75


def uneven(record: Record, poor_overlap: bool) -> Iterator[Finding]:
    method = record.estimator.method
    smoother = not (Uses.WEIGHTS in method.uses or method.has_outcome_model)
    corrected = record.source.automatic and record.draws is None and not record.source.terms
    for arm, rows in enumerate(record.members):
        weights, name = record.after[rows], record.arm_name(arm)
        squares = weights * weights
        size = weights.sum() ** 2 / squares.sum()
        least = _FEW_ROWS_IF_CORRECTED if corrected and record.fitted.small[arm] else _FEW_ROWS
        if smoother and squares[weights < 0].sum() > _NEGATIVE_SHARE * squares.sum():
            yield Finding(
                "extrapolation",
                f"The estimate extrapolates from a few {name} rows where that arm is sparse, and "
                f"may be wild: one has {weights.min() / weights.sum():.0%} of the arm's weight. ",
                *_against_extrapolation(record),
            )
        elif size < least and not poor_overlap and record.source.inference is not None:
            yield Finding(
                "small_effective_size",
                f"The {name} arm has an effective size of only {size:.1f} rows, so the errors are "
                f"uncertain and the interval {'may be' if corrected else 'is likely'} too narrow.",
            )


def _against_extrapolation(record: Record) -> list[Part]:
    estimator = record.estimator
    ridge: list[Part] = [Remedy("method", "ridge"), ", the stable form of local-linear matching, "]
    trim = trimming(record) or Remedy("trim", "minmax")
    stable = [] if estimator.method.name == "ridge" else ridge
    return ["Use ", *stable, "a wider bandwidth or ", trim, "."]


def flattened(record: Record) -> Iterator[Finding]:
    cap, kept = record.estimator.cap, record.fitted.kept
    if not isinstance(cap, float) or Uses.WEIGHTS not in record.estimator.method.uses:
        return
    used = np.any(record.members, 0)
    yield from flattening(cap, np.mean(record.after[used] >= cap * kept[used] * (1 - 1e-6)))


def flattening(cap: float, share: float) -> Iterator[Finding]:
    """Tell of a cap that binds and looks like a quantile, or that binds for most rows."""
    # The target arm's weights are all 1, and a cap of 1 leaves them so.
    if (_LIKE_A_QUANTILE <= cap < 1 and share) or (cap != 1 and share > _MOSTLY_CAPPED):
        yield Finding(
            "flattened_weights",
            f"A cap of {cap:g} lowers {share:.0%} of the weights, which undoes their adjustment. "
            "It is a weight, and not a quantile. For the 99th percentile, use ",
            Remedy("cap", Percentiles(0, 99)),
            ".",
        )


def tiny_arms(record: Record) -> Iterator[Finding]:
    for arm, size in enumerate(record.arm_sizes[:2]):
        if size < _TINY_ARM:
            yield Finding(
                "tiny_arm",
                f"The {record.arm_name(arm)} arm has only {size} rows, too few for its mean and "
                "errors to be trusted. Correct a mistyped value, or merge it into another arm.",
            )


def unmatched(record: Record) -> Iterator[Finding]:
    fitted, estimator = record.fitted, record.estimator
    if record.n_unmatched <= _harmless_losses(record):
        return
    seekers = ESTIMANDS[estimator.estimand].arms
    rows = f"{record.arm_name(seekers[0])} rows" if len(seekers) == 1 else "rows"
    lost = "1 row is" if record.n_unmatched == 1 else f"{record.n_unmatched} rows are"
    yield Finding(
        "unmatched_rows",
        f"{lost} {estimator.method.why_unmatched(fitted.details)}. So the effect is for the other "
        f"{np.count_nonzero(fitted.target)} {rows}, and is not the {estimator.estimand.upper()} "
        "of all.",
    )


def _harmless_losses(record: Record) -> float:
    """Return how many unmatched rows the summary may count without a warning.

    A cross-validated window usually misses a few rows in the tails. So few move the estimate by
    under half its error, even if their effects lie two and a half deviations from the others'.
    """
    tunings = (record.fitted.details.tuning or {}).values()
    by_caliper = isinstance(record.estimator.method, ListsMatches)
    if by_caliper or not any(tuning.criterion is not None for tuning in tunings):
        return 0
    return 0.2 * np.sqrt(np.count_nonzero(record.fitted.target))
