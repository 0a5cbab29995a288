"""The findings of an inference: where its errors are known to be too small, or cannot be had."""

import math
from collections.abc import Iterator

import numpy as np

from jaxps.diagnostics.design.remedies import remedy
from jaxps.errors import EstimationError
from jaxps.estimators.method import ListsMatches, OwnVariance
from jaxps.findings import Finding, Option, Part, Remedy
from jaxps.inference import defaults
from jaxps.inference.options import Bootstrap
from jaxps.inference.quantities import RATIOS
from jaxps.results import uncertainty
from jaxps.results.record import Record

# The degrees of freedom below which clustered t intervals start to miss.
_FEW_FOR_BOOTSTRAP = 8
_FEW_FOR_JACKKNIFE = 4
# With this many clusters in each arm, only uneven weights lower them, and t follows those well.
_ENOUGH_CLUSTERS, _FEW_AMONG_ENOUGH = 10, 3
# Bounds that cut off less of the sample than this lie where moving them changes little.
_LITTLE_TRIMMED = 0.01
_FEW_FAILED = 0.05
_JACKKNIFE_SCALE, _FEW_AMONG_JACKKNIVES = 0.45, 10
# With an error that is short by this factor, an interval covers under 90%.
_UNDERSTATED = 1.25


def findings(record: Record) -> Iterator[Finding]:
    yield from _of_errors(record)
    if record.problem.binary:
        yield from _of_ratios(record)


def _of_errors(record: Record) -> Iterator[Finding]:
    if record.source.inference is None:
        return
    if record.lone_arm is not None:
        unit = "row" if record.weights.cluster is None else "cluster"
        yield Finding(
            "no_standard_error",
            f"There is no standard error: the {record.arm_name(record.lone_arm)} arm has only one "
            f"{unit} in use, from which the spread of its outcomes cannot be estimated.",
        )
        return
    matches = isinstance(record.estimator.method, ListsMatches) and not record.uncertainty.void
    if matches and math.isnan(record.uncertainty.std_error("effect")):
        yield Finding(
            "no_standard_error",
            "There is no standard error: the matched sets are too few to estimate a spread from.",
        )
        return
    if record.draws and record.n_failed_draws > _harmless_failures(record):
        own = "hazard ratio's " * (not record.draws.failed.any() and record.measure.is_log)
        words = uncertainty.failed_draws(record.failures(record.draws), len(record.draws.status))
        yield Finding("failed_draws", f"{words} and are left out of the {own}errors and intervals.")
    if record.problem.replicates is not None:
        yield from _of_replicates(record)
    elif record.n_failed_deletions:
        yield Finding(
            "failed_deletions",
            f"Leaving out a cluster gave no estimate in {record.n_failed_deletions} of the "
            "jackknife's refits. The result hinges on single clusters, and its errors, which omit "
            "those refits, are likely too small.",
        )
    yield from _fixed_arms(record)
    yield from _fixed_trimming(record)
    yield from _few_clusters(record)
    yield from _uncorrected(record)


def _of_replicates(record: Record) -> Iterator[Finding]:
    assert record.problem.replicates is not None
    scales, pipeline = record.problem.replicates.scales, record.source.pipeline
    if failed := record.n_failed_deletions:
        yield Finding(
            "failed_deletions",
            f"{failed} of {len(scales)} replicate weights gave no estimate, as when one leaves out "
            "all of an arm. The errors come from the others, and are likely too small.",
        )
    # Only a jackknife magnifies small changes so.
    if pipeline.jumps and scales.mean() > _JACKKNIFE_SCALE and len(scales) > _FEW_AMONG_JACKKNIVES:
        yield Finding(
            "rough_jackknife",
            "A jackknife's replicates change the weights too little for an estimate that jumps "
            "with them, as quantiles, trimming, strata and tuning do, so its errors are erratic. "
            "Prefer half-sample or bootstrap replicates, or the survey's strata and clusters.",
        )


def _harmless_failures(record: Record) -> float:
    """Draws of few clusters are now and then separated. The summary counts those."""
    if record.draws is None or not record.uncertainty.has_cluster_quantiles:
        return 0
    return _FEW_FAILED * len(record.draws.status)


def _fixed_arms(record: Record) -> Iterator[Finding]:
    inference = record.source.inference
    if not isinstance(inference, Bootstrap) or inference.scheme == "generalized":
        return
    if uncertainty.within_arms(record) and defaults.depends_on_arm_sizes(record.estimator):
        yield Finding(
            "fixed_arm_sizes",
            Option("stratify", True),
            " fixes the arms' sizes, on which this target population depends, so the errors are "
            "too small if the effect varies. ",
            Remedy("stratify", False),
            " allows for that.",
        )


def _fixed_trimming(record: Record) -> Iterator[Finding]:
    estimator, problem = record.estimator, record.problem
    if record.source.inference != "analytic":
        return
    if not defaults.estimates_kept_rows(estimator, problem.score is None):
        return
    if 1 - record.fitted.kept.sum() / record.before.sum() > _LITTLE_TRIMMED:
        yield Finding(
            "fixed_trimming",
            "Analytic errors take the rows kept by trimming as given. As errors for the trimmed "
            "population they are too small if the effect varies.",
            *_remedy(record),
        )


def _few_clusters(record: Record) -> Iterator[Finding]:
    problem, sizes = record.problem, record.weights.cluster_sizes
    if (df := record.weights.design_df) is not None and df < _FEW_FOR_JACKKNIFE:
        yield Finding(
            "few_clusters",
            f"The rows in use leave the survey's design under {_FEW_FOR_JACKKNIFE} degrees of "
            "freedom, so the errors are very uncertain.",
        )
        return
    if sizes is None or problem.cluster is None or problem.request.cluster is None:
        return
    corrected = record.uncertainty.has_cluster_quantiles
    if isinstance(record.source.inference, Bootstrap):
        corrected &= record.source.inference.interval == "normal"
    least = _FEW_FOR_JACKKNIFE if record.draws is None else _FEW_FOR_BOOTSTRAP
    arms = (problem.cluster[(problem.d == arm) & (record.before > 0)] for arm in (0, 1))
    if min(len(np.unique(clusters)) for clusters in arms) >= _ENOUGH_CLUSTERS:
        least = _FEW_AMONG_ENOUGH
    if sizes.degrees_of_freedom((1, -1)) >= (least if corrected else uncertainty.FEW_FOR_NORMAL):
        return
    count = np.count_nonzero(np.bincount(problem.cluster, record.after != 0))
    worth = " and ".join(f"{sizes.by_arm[arm]:.0f} {record.arm_name(arm)}" for arm in (1, 0))
    yield Finding(
        "few_clusters",
        f"{problem.request.cluster!r} has only {count} clusters, worth about {worth} ones of "
        "equal weight; the errors are likely too small.",
        *([] if record.source.chosen or df is not None else _remedy(record)),
    )


def _uncorrected(record: Record) -> Iterator[Finding]:
    """The small-sample faults that the default inference would have mended."""
    if record.events is not None and record.events.min() < uncertainty.TOO_FEW_EVENTS:
        if not record.uncertainty.by_score:
            yield _few_events(record, record.events)
    elif record.corrected is not None and not record.source.automatic:
        error, better = record.uncertainty.std_error("effect"), record.corrected[-1, -1] ** 0.5
        if better > _UNDERSTATED * error > 0:
            yield Finding(
                "understated_error",
                f"The analytic standard error, {error:.3g}, is likely too small for these data. ",
                *(Remedy("inference", "auto"), f" corrects it to {better:.3g}."),
            )


def _few_events(record: Record, events: np.ndarray) -> Finding:
    arm, value = divmod(int(events.argmin()), 2)
    rows = {0: "no row", 1: "1 row"}.get(events.min(), f"{events.min()} rows")
    auto = Remedy("inference", "auto")
    if record.source.terms:
        auto = remedy(record, "method", "ipw", Option("inference", "auto"))
    return Finding(
        "few_events",
        f"The {record.arm_name(arm)} arm has {rows} with {record.problem.outcome} = {value}, too "
        "few for this interval and p-value. ",
        *(auto, " gives score intervals, which allow for that."),
    )


def _remedy(record: Record) -> list[Part]:
    if isinstance(record.estimator.method, OwnVariance):
        start = " A method that can be bootstrapped, such as "
        return [start, remedy(record, "method", "ipw"), ", allows for that."]
    return [" ", Remedy("inference", "auto"), " allows for that."]


def _of_ratios(record: Record) -> Iterator[Finding]:
    for name in RATIOS:
        words = name.replace("_", " ")
        if absent := uncertainty.lacking(record, name):
            arm, value = record.arm_name(absent[0]), f"{record.problem.outcome} = {absent[1]}"
            yield Finding("no_ratio", f"There is no {words}: no {arm} row has {value}.")
        elif name not in uncertainty.quantities(record):
            yield Finding(
                "no_ratio", f"There is no {words}: a mean is not strictly between 0 and 1."
            )
        elif record.draws and not record.uncertainty.by_score:
            drawn = np.asarray(record.uncertainty.drawn(name))
            if lost := np.isnan(drawn).sum() - record.n_failed_draws:
                omitted = f"The {words} is undefined in {lost} draws, which its interval omits."
                yield Finding("undefined_ratio_draws", omitted)


def lost_arms(record: Record) -> Iterator[Finding]:
    if record.draws is None or not record.has_contrasts:
        return
    for arm, (size, lost) in enumerate(
        zip(record.arm_sizes, record.draws.empty.sum(0), strict=True)
    ):
        if lost:
            yield Finding(
                "lost_arm",
                f"The {record.arm_name(arm)} arm, of {size:,} rows, was lost in {lost:,} of the "
                "draws. ",
                Remedy("scheme", "bayesian", of="Bootstrap"),
                " keeps every arm in every draw.",
            )


def raise_if_most_failed(record: Record) -> None:
    if record.draws is None:
        return
    failed, size = np.asarray(record.draws.failure)[record.draws.failed], len(record.draws.status)
    if size - len(failed) < max(len(failed), 2):
        failures = uncertainty.failed_draws(failed, size)
        advice = f"{failures}. Simplify the model, or use Bootstrap(scheme='bayesian')."
        raise EstimationError(" ".join([advice, *(one.message for one in lost_arms(record))]))
