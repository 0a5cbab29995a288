"""From fits of the whole sample to records that have their covariances."""

import contextlib
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import scipy
from jax import Array

from jaxps.backends.data import Data
from jaxps.backends.padding import pad_rows
from jaxps.data.arrays import whole_sample, within
from jaxps.engine.environment import own_settings, without_callers_mesh
from jaxps.engine.executors import Executor
from jaxps.estimators.estimates import pair_positions
from jaxps.estimators.method import OwnVariance
from jaxps.estimators.pipeline import Pipeline
from jaxps.inference import influence
from jaxps.inference.draws import refits, resampling
from jaxps.inference.options import Bootstrap
from jaxps.inference.whole_sample import HostEvaluation
from jaxps.kernels.arrays import as_array
from jaxps.results.record import Joint, Record, Source


@contextlib.contextmanager
def fitted_again(source: Source, pipeline: Pipeline | None = None) -> Iterator[HostEvaluation]:
    """Fit a result's sample once more, since a record keeps nothing that is on a device."""
    with own_settings(), jax.enable_x64(source.dtype == "float64"), without_callers_mesh():
        pipeline = pipeline or source.pipeline
        sample = whole_sample(source.problem, [pipeline])
        sample = sample if source.subset is None else within(sample, source.subset)
        yield HostEvaluation(sample, pipeline, source.inference == "analytic")


def recorded(source: Source) -> Record:
    """Fit a variant of an analysis, with its inference, and return its first measure's record."""
    with fitted_again(source) as fit:
        whole = Record.of([source], fit)
        if source.inference is not None and whole.can_have_errors:
            infer([whole], [fit], None)
    return whole.by_measure(source)


def _drawn_from(source: Source, fit: HostEvaluation) -> Data:
    """Return the rows of the whole analysis, whose draws each contrast and subgroup shares."""
    data, problem = fit.data, source.problem
    if source.order:
        d = np.array(source.order, float)[problem.d.astype(int)]
        data = data._replace(d=pad_rows(d, len(data.d)))
    if problem.whole_weights is not None:
        data = data._replace(weights=pad_rows(problem.whole_weights, len(data.d)))
    return data


def draws_of(
    source: Source, fit: HostEvaluation, options: Bootstrap, executor: Executor | None
) -> refits.Draws:
    data = _drawn_from(source, fit)
    return resampling.draws_for(data, source.arms.size, options, options.seed, executor)


def influences_on(records: Sequence[Record]) -> list[Array]:
    """Return the (3, n) influences on each of some records of two arms, all from one fit."""
    with fitted_again(records[0].source) as fit:
        sources = (record.source for record in records)
        return [fit.influences[pair_positions(s.number + 1, s.arms.size)[-1, 0]] for s in sources]


def infer(
    records: Sequence[Record], fits: Sequence[HostEvaluation], executor: Executor | None
) -> None:
    """Give covariances to records that have one inference. If refitted, they share the draws."""
    source, inference = records[0].source, records[0].source.inference
    if inference == "jackknife" or source.problem.replicates:
        data = _drawn_from(source, fits[0])
        if replicates := source.problem.replicates:
            plan = resampling.replicates_for(as_array(replicates.counts(len(data.d))), executor)
        else:
            plan = resampling.deletions_for(data, source.arms.size, executor)
        for record, found in zip(records, refits.refit(fits, plan), strict=True):
            record.add_deletions(found)
    elif not isinstance(inference, Bootstrap):
        for record, fit in zip(records, fits, strict=True):
            record.add_analytic(fit.covariances, fit.corrected_covariance())
    elif inference.scheme == "generalized":
        for record, fit in zip(records, fits, strict=True):
            centre, draws = resampling.generalized_draws(fit, inference, inference.seed, executor)
            kept = record.fitted.kept
            record.fitted = record.fitted._replace(estimates=centre.estimates, weights=kept)
            record.memo.clear()  # It was of the weights that are now replaced.
            record.add_draws(draws)
    else:
        plan = draws_of(source, fits[0], inference, executor)
        for record, draws in zip(records, refits.refit(fits, plan), strict=True):
            record.add_draws(draws)


def across(records: Sequence[Record], fits: Sequence[HostEvaluation]) -> Joint:
    """Return the covariance of all the estimates of several outcomes."""
    known = [i for i, record in enumerate(records) if record.covariance is not None]
    records, fits = [records[i] for i in known], [fits[i] for i in known]
    labels = [label for record in records for label in record.labels]
    return Joint.of(labels, _covariance(records, fits) if known else None)


def _covariance(records: Sequence[Record], fits: Sequence[HostEvaluation]) -> Array | None:
    first = records[0]
    if len(records) == 1:
        return first.covariance
    if first.draws is not None:
        drawn = np.hstack([record.draws.values for record in records if record.draws])
        return influence.of_draws(as_array(drawn))
    if first.deletions is not None:
        deleted = np.hstack([record.deletions.values for record in records if record.deletions])
        values = np.hstack([record.values for record in records])
        return first.of_deletions(as_array(deleted), as_array(values))
    if isinstance(first.estimator.method, OwnVariance):
        # Taking them as independent errs on the safe side (Šidák, 1967).
        return scipy.linalg.block_diag(*(record.covariance for record in records))
    influences = np.vstack([fit.influences for fit in fits])
    return influence.sandwich(as_array(influences), fits[0].data.cluster, fits[0].data.strata)
