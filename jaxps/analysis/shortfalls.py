"""The warnings of an inference: where its errors are known to be too small, or cannot be had."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxps.errors import EstimationError
from jaxps.inference import defaults
from jaxps.inference.options import Bootstrap
from jaxps.kernels.status import Status
from jaxps.results import uncertainty
from jaxps.results.record import Record

# The degrees of freedom below which clustered intervals start to miss: with normal quantiles,
# and with t quantiles after a bootstrap or the jackknife.
_FEW_FOR_NORMAL = 35
_FEW_FOR_BOOTSTRAP = 8
_FEW_FOR_JACKKNIFE = 4
# Bounds that cut off less of the sample than this lie where moving them changes little.
_LITTLE_TRIMMED = 0.01


def about(record: Record) -> Iterator[str]:
    if record.source.inference is None:
        return
    if record.lone_arm is not None:
        unit = "row" if record.problem.cluster is None else "cluster"
        yield (
            f"There is no standard error: the {record.arm_name(record.lone_arm)} arm has only one "
            f"{unit} in use, from which the spread of its outcomes cannot be estimated."
        )
        return
    if record.fitted.details.sets is not None and np.isnan(uncertainty.std_error(record, "effect")):
        yield "There is no standard error: the matched sets are too few to estimate a spread from."
        return
    if record.draws is not None and (failures := failed_draws(np.asarray(record.draws.status))):
        yield failures
    if record.n_failed_deletions:
        yield (
            f"Leaving out a cluster gave no estimate in {record.n_failed_deletions} of the "
            "jackknife's refits. The result hinges on single clusters, and its errors, which omit "
            "those refits, are likely too small."
        )
    yield from _fixed_arms(record)
    yield from _fixed_trimming(record)
    yield from _few_clusters(record)


def _fixed_arms(record: Record) -> Iterator[str]:
    inference = record.source.inference
    if not isinstance(inference, Bootstrap) or inference.scheme == "generalized":
        return
    if uncertainty.within_arms(record) and defaults.depends_on_arm_sizes(record.estimator):
        yield (
            "stratify=True fixes the arms' sizes, on which this target population depends, so the "
            "errors are too small if the effect varies. stratify=False allows for that."
        )


def _fixed_trimming(record: Record) -> Iterator[str]:
    estimator, problem = record.estimator, record.problem
    if record.source.inference != "analytic":
        return
    if not defaults.estimates_kept_rows(estimator, problem.score is None):
        return
    if 1 - record.fitted.kept.sum() / record.before.sum() > _LITTLE_TRIMMED:
        yield (
            "Analytic errors take the rows kept by trimming as given. As errors for the trimmed "
            f"population they are too small if the effect varies. {_remedy(record)}"
        )


def _few_clusters(record: Record) -> Iterator[str]:
    problem, sizes = record.problem, record.cluster_sizes
    if sizes is None or problem.cluster is None:
        return
    corrected = np.isfinite(uncertainty.degrees_of_freedom(record, "effect"))
    if isinstance(record.source.inference, Bootstrap):
        corrected &= record.source.inference.interval == "normal"
    least = _FEW_FOR_JACKKNIFE if record.draws is None else _FEW_FOR_BOOTSTRAP
    if sizes.degrees_of_freedom((1, -1)) >= (least if corrected else _FEW_FOR_NORMAL):
        return
    count = np.count_nonzero(np.bincount(problem.cluster, record.after != 0))
    worth = " and ".join(f"{sizes.by_arm[arm]:.0f} {record.arm_name(arm)}" for arm in (1, 0))
    advice = "" if record.source.chosen else f" {_remedy(record)}"
    yield (
        f"{problem.request.cluster!r} has only {count} clusters, worth about {worth} ones of "
        f"equal weight; the errors are likely too small.{advice}"
    )


def _remedy(record: Record) -> str:
    if record.estimator.method.refuse_bootstrap():
        return "A method that can be bootstrapped, such as method='ipw', allows for that."
    return "inference='auto' allows for that."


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
