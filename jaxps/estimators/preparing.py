"""From a sample's arrays to the `Data` that some pipelines need."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.errors import InputError
from jaxps.estimators.method import Uses
from jaxps.estimators.nuisances.fits import STANDARD
from jaxps.estimators.pipeline import Pipeline, check_known_score, regularized_fit
from jaxps.estimators.sample import Sample
from jaxps.estimators.summaries.distributions import ArmStatistics
from jaxps.estimators.summaries.means import Summary
from jaxps.estimators.summaries.outcomes import check_statistic
from jaxps.estimators.validation import check_survey
from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.fitting.design import DesignMatrix, whiten, with_columns
from jaxps.kernels.inputs import valid_rows
from jaxps.kernels.linalg import safe_divide
from jaxps.kernels.outcomes.timeline import CENSORED, COMPETING, EVENT, censored_at
from jaxps.kernels.status import Status, flag


class Selection(NamedTuple):
    """What an estimator reads of a sample. Those that read the same share their fits.

    Attributes:
        of_mean: the outcome's mean is compared. No other summary has an outcome model.
        timed: the outcome is a time, which `event` ends.
        cause, censored: with competing risks, the values of `event` that mean these.
        censor_at: the time at which the follow-up is cut.
    """

    score_columns: tuple[int, ...] | None = None
    outcome_columns: tuple[int, ...] | None = None
    of_mean: bool = True
    timed: bool = False
    cause: object = None
    censored: tuple[object, ...] = ()
    censor_at: float | None = None

    def of(self, sample: Sample) -> Sample:
        """Return the sample with those columns, and with `event` as a `Timeline` has it."""
        x = _columns("score_columns", self.score_columns, "x", sample.x)
        z = _columns("outcome_columns", self.outcome_columns, "z", sample.z)
        y, event, entry = sample.y, self._kinds(sample.event), sample.entry if self.timed else None
        if event is not None and entry is not None:
            valid = ((entry >= 0) & (entry < y)) | (sample.weights == 0)
            entry = namespace(entry).where(sample.weights == 0, y, entry)
            event = namespace(event).where(valid, event, np.nan)
        if event is not None and self.censor_at is not None:
            y, event, entry = censored_at(self.censor_at, y, event, entry)
        return sample._replace(x=x, y=y, z=z if self.of_mean else None, event=event, entry=entry)

    def _kinds(self, event: Array | None) -> Array | None:
        if not self.timed:
            return None
        if event is None:
            raise InputError("Survival needs the Sample's event=: 1 for the event, 0 if censored.")
        xp = namespace(event)
        if self.cause is None:
            return xp.where(event == COMPETING, xp.nan, event)
        others = xp.where(xp.isin(event, xp.asarray(self.censored or (0,))), CENSORED, COMPETING)
        return xp.where(xp.isnan(event), event, xp.where(event == self.cause, EVENT, others))


def _columns(
    option: str, chosen: tuple[int, ...] | None, name: str, matrix: Array | None
) -> Array | None:
    if chosen is None:
        return matrix
    if matrix is None or max(chosen) >= matrix.shape[1]:
        has = f"no {name}" if matrix is None else f"only {matrix.shape[1]} columns in {name}"
        raise InputError(f"{option} has {max(chosen)}, from 0, but the Sample has {has}.")
    return matrix[:, np.array(chosen)]


def needs_x(pipelines: Sequence[Pipeline], known_score: bool) -> bool:
    """Tell whether they read the score's covariates whitened."""
    fitted = any(e.design == "x" for one in pipelines for e in one.settings.equations)
    reads = any(Uses.COVARIATES in one.method.uses for one in pipelines)
    return reads or (fitted and not known_score)


def prepare(
    pipelines: Sequence[Pipeline], sample: Sample, whiten: Callable[..., DesignMatrix] = whiten
) -> Data:
    """Check the values, and whiten the designs. The sample comes from `as_arrays`."""
    xp, d, y, weights, score = namespace(sample), sample.d, sample.y, sample.weights, sample.score
    # Ranks, shrinkage and Firth's penalty count weights as rows, which shares of 1 are not.
    unit = stop_gradient(safe_divide(weights.sum(), (weights > 0).sum(dtype=weights.dtype)))
    weights = weights / xp.where((unit > 0) & (unit < 0.5), unit, 1)
    x, z, arms = None, None, pipelines[0].settings.arms.size
    valid = valid_rows(weights, y) & ((d >= 0) & (d < arms) & (d == d.round())).all()
    if score is not None:
        if arms > 2:
            raise InputError("A known score is for two arms only. Give the covariates x instead.")
        valid &= ((score >= 0) & (score <= 1) & (xp.where(d > 0, score, 1 - score) > 0)).all()
        for one in pipelines:
            check_known_score(one)
    fit, whitened = regularized_fit(pipelines), needs_x(pipelines, score is not None)
    if whitened or fit is not None:
        if sample.x is None:
            raise InputError("The Sample needs covariates x to fit the score, or a known score.")
        valid &= xp.isfinite(sample.x.T).all()
    if whitened:
        x = whiten(sample.x, weights, keep_ties=any(one.keeps_ties for one in pipelines))
    if any(one.method.exact_columns for one in pipelines):
        raise InputError("Exact matching names columns, so it needs `estimate` and a data frame.")
    if any(one.method.caliper_columns for one in pipelines):
        raise InputError("calipers= names columns, so it needs `estimate` and a data frame.")
    if any(one.method.has_outcome_model for one in pipelines):
        if sample.z is None and any(one.method.uses == Uses.Z | Uses.OUTCOME for one in pipelines):
            raise InputError("Regression adjustment needs the outcome model's covariates, z.")
        covariates = xp.ones_like(y)[:, None] if sample.z is None else sample.z
        valid &= xp.isfinite(covariates.T).all()
        z = whiten(covariates, weights)
    if any(p.settings.outcome_link == "logit" and not p.method.scales_outcome for p in pipelines):
        valid &= ((y >= 0) & (y <= 1)).all()
    if sample.event is not None:
        valid &= (xp.isin(sample.event, xp.asarray([CENSORED, EVENT, COMPETING])) & (y >= 0)).all()
    if sample.cluster is not None:
        valid &= (sample.cluster >= 0).all()
    if sample.strata is not None:
        valid &= (sample.strata.clusters != 1).all()
        for one in pipelines:
            check_survey(one.method)
    for summary in (one.summary for one in pipelines):
        if isinstance(summary, ArmStatistics):
            check_statistic("statistic", summary.function, len(y))
    cluster = None if sample.cluster is None else sample.cluster.clip(0)
    data = Data(d, y, weights, flag(~valid, Status.INVALID), {}, {}).with_designs(x=x)
    data = data.with_columns(score=score, event=sample.event, entry=sample.entry, cluster=cluster)
    data = data.with_strata(sample.strata)
    if fit is not None:
        data = data.with_designs(**{STANDARD: fit.design(sample.x, data)})
    data = data if z is None else with_outcome_design(pipelines, data, z)
    return with_derived_columns(pipelines, pipelines[0].summary, data)


def with_outcome_design(pipelines: Sequence[Pipeline], data: Data, z: DesignMatrix) -> Data:
    """Add the outcome model's covariates in each form that is read: alone, and with d last."""
    pooled, alone = (any(use in p.method.uses for p in pipelines) for use in (Uses.POOLED, Uses.Z))
    data = data.with_designs(pooled=with_columns(z, data.d[None]) if pooled else None)
    return data.with_designs(z=z if alone else None)


def with_derived_columns(
    pipelines: Sequence[Pipeline],
    summary: Summary,
    data: Data,
    steps: Callable[[int], int] | None = None,
) -> Data:
    """Add what the methods and the summary derive from the outcome.

    Args:
        steps: from the number of events to the length of a timeline; by default that is n.
    """
    for one in pipelines:
        data = data.with_columns(**one.method.columns(data, one.settings))
    if (kinds := summary.event_kinds(data)) is None:
        return data._replace(timeline=None)
    length = None if steps is None else steps(max(int(np.count_nonzero(kinds)), 1))
    return data._replace(timeline=data.in_order(kinds, length))
