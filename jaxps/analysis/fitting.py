"""The compiled programs behind `estimate` and `compare`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxps.engine.devices import run_once
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.pipeline import with_row_weights
from jaxps.estimators.sample import Data, Effect
from jaxps.inference import bootstrap
from jaxps.inference.bootstrap import Resampler
from jaxps.inference.influence import with_variances
from jaxps.inference.schemes import Bootstrap


class Fitted(NamedTuple):
    """One estimator on the whole sample, as NumPy arrays with the padding still on.

    Attributes:
        kept: row weights after trimming.
        sought, target: the target population before and after unmatched rows are left out.
        variances: of the effect and the two means, if they were asked for.
    """

    effect: Effect
    scores: Any
    weights: Any
    kept: Any
    sought: Any
    target: Any
    coef: Any
    shrinkage: Any
    details: dict[str, Any]
    variances: Any


def _whole(estimator: Estimator, data: Data, analytic: bool) -> Fitted:
    outcome, variances = (
        with_variances(estimator, data) if analytic else (with_row_weights(estimator, data), None)
    )
    effect, stage, means = outcome
    return Fitted(
        effect,
        stage.score.p if estimator._uses_score else None,
        means.weights,
        stage.weights,
        stage.target,
        means.target,
        stage.coef,
        stage.shrinkage,
        means.details or {},
        variances,
    )


_with_errors, _without_errors = (partial(_whole, analytic=flag) for flag in (True, False))


def fit(estimator: Estimator, data: Data, analytic: bool) -> Fitted:
    program = _with_errors if analytic else _without_errors
    return jax.device_get(run_once(program, _cost(estimator, data), estimator, data))


def _cost(estimator: Estimator, data: Data) -> int:
    width = max(design.width if design else 1 for design in (data.x, data.z))
    return len(data.d) * width * Bundle.of([estimator]).workload


def _bare(job: Resampler) -> Resampler:
    """The job without its columns, which would otherwise be copied on the way out."""
    x, z = (design and design._replace(columns=None) for design in (job.data.x, job.data.z))  # type: ignore[arg-type]
    return dataclasses.replace(job, data=job.data._replace(x=x, z=z))


def _refitting(data: Data, coefs: Any, stratify: Any) -> Resampler:
    return _bare(bootstrap.refitting(Bundle((), ()), data, coefs, "ordinary", stratify))


def _generalized(data: Data, kept: Any, weights: Any) -> Resampler:
    return _bare(bootstrap.generalized(data, kept, weights / kept, data.status))


def _set_up(program: Callable[..., Resampler], data: Data, *args: Any) -> Resampler:
    job = run_once(program, _cost(Estimator(), data), data, *args)
    x, z = (
        new and old and new._replace(columns=old.columns)
        for new, old in ((job.data.x, data.x), (job.data.z, data.z))
    )
    return dataclasses.replace(job, data=job.data._replace(x=x, z=z))


def refitted_draws(
    estimators: Sequence[Estimator],
    fits: Sequence[Fitted],
    data: Data,
    options: Bootstrap,
    executor: Any,
) -> Effect:
    """(draws, estimators) effects, all from the same counts."""
    coefs = {e.link: f.coef for e, f in zip(estimators, fits, strict=True) if f.coef is not None}
    job = _set_up(_refitting, data, coefs, np.bool(options.stratify))
    job = dataclasses.replace(job, bundle=Bundle.of(estimators), scheme=options.scheme)
    return bootstrap.run_draws(job, options.seed, options.draws, executor)


def generalized_draws(
    fitted: Fitted, data: Data, options: Bootstrap, executor: Any
) -> tuple[Fitted, Effect]:
    """The unweighted regression that the draws centre on, and the (draws, 1) effects."""
    job = _set_up(_generalized, data, fitted.kept, fitted.weights)
    centre = fit(job.bundle.groups[0], job.data, analytic=False)
    draws = bootstrap.run_draws(job, options.seed, options.draws, executor)
    return fitted._replace(effect=centre.effect, weights=fitted.kept), draws
