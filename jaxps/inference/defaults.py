"""What is valid for an estimand, a trimming rule and clusters, where the user has not chosen."""

import dataclasses
from collections.abc import Iterable, Sequence

from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.method import OwnVariance, Uses
from jaxps.estimators.nuisances.trimming import Between, Percentiles
from jaxps.estimators.sample import Sample, is_clustered
from jaxps.estimators.summaries.distributions import ArmQuantiles
from jaxps.estimators.summaries.means import Summary
from jaxps.estimators.validation import against_analytic
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.uncertainty import Rules
from jaxps.kernels.weights import ESTIMANDS


def depends_on_arm_sizes(estimator: object) -> bool:
    """Whether the target population changes with the arms' shares of the sample.

    If it does, draws that fix those shares miss part of the variance of an effect that varies.
    Only a whole arm is safe. A user's own function may have any target.
    """
    if not isinstance(estimator, Estimator):
        return True
    return len(ESTIMANDS[estimator.estimand].arms) != 1 or estimator.trim is not None


def stratifies(estimators: Iterable[object], clustered: bool = False) -> bool:
    """Whether draws that these estimators share should keep each arm's size fixed.

    Clusters are often few, and then drawing within arms understates the variance further.
    """
    return not clustered and not any(map(depends_on_arm_sizes, estimators))


def settled(options: Bootstrap, estimators: Iterable[object], clustered: bool = False) -> Bootstrap:
    """The options with `stratify` decided, if it was left open."""
    if options.stratify is not None:
        return options
    within = options.scheme == "generalized" or stratifies(estimators, clustered)
    return dataclasses.replace(options, stratify=within)


def estimates_kept_rows(estimator: Estimator, fitted_score: bool) -> bool:
    """Whether the population left by trimming varies between samples, unseen by any derivative."""
    # Learners are held fixed, like a supplied score.
    fitted_score &= Uses.LEARNERS not in estimator.method.uses
    return estimator.trim is not None and (fitted_score or not isinstance(estimator.trim, Between))


def automatic(
    estimator: Estimator,
    summaries: Sequence[Summary],
    fitted_score: bool,
    clustered: bool,
    stratified: bool,
) -> Inference:
    """Return what "auto" means. "jackknife" gives way to the sandwich if the clusters are many."""
    method = estimator.method
    if isinstance(method, OwnVariance):
        return "analytic"
    if not all(summary.smooth for summary in summaries):
        # Percentiles keep to the values that a quantile can take. Clusters need t quantiles more.
        ranked = not clustered and all(isinstance(one, ArmQuantiles) for one in summaries)
        return Bootstrap(interval="percentile" if ranked else "normal")
    unseen = estimates_kept_rows(estimator, fitted_score) or isinstance(estimator.cap, Percentiles)
    if unseen or against_analytic(pipeline_of(estimator)):
        return Bootstrap()
    return "jackknife" if clustered and not stratified else "analytic"


def automatic_rules(estimator: Estimator, sample: Sample) -> Rules:
    """Return what "auto" means on arrays. Only the sample's structure is read."""
    clustered, summary = is_clustered(sample), pipeline_of(estimator).summary
    found = automatic(
        estimator, [summary], sample.score is None, clustered, sample.strata is not None
    )
    if isinstance(found, Bootstrap):
        found = settled(found, [estimator], clustered)
    return Rules(found, chosen=True, automatic=True)
