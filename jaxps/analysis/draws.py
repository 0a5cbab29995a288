"""The bootstrap of a fitted sample."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxps.analysis import fitting
from jaxps.engine.devices import prepare_once, run_once
from jaxps.engine.executors import Executor
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.sample import Data, Effect
from jaxps.inference import bootstrap
from jaxps.inference.accuracy import Sensitivity
from jaxps.inference.options import Bootstrap
from jaxps.results.record import Fitted


def _job(
    run: Callable[..., bootstrap.Footing],
    estimators: Sequence[Estimator],
    fits: Sequence[Fitted],
    data: Data,
    options: Bootstrap,
) -> bootstrap.Resampler:
    coefs = {name: coef for fitted in fits for name, coef in (fitted.coefs or {}).items()}
    stratify, sensitivity = np.bool(options.stratify), Sensitivity.of(estimators)
    cells = fitting.cost(Estimator(), data, resampled=True)
    bundle = Bundle.of(estimators)
    program = partial(bootstrap.footing, bootstrap.regressions(bundle))
    footing = run(program, cells, data, coefs, stratify, sensitivity)
    return bootstrap.refitting(bundle, data, footing, options.scheme)


def prepare(
    estimators: Sequence[Estimator], fits: Sequence[Fitted], data: Data, options: Bootstrap
) -> None:
    """Start compiling for `refitted`, given the shapes of the fits."""
    bootstrap.prepare_draws(_job(prepare_once, estimators, fits, data, options), options.draws)


def refitted(
    estimators: Sequence[Estimator],
    fits: Sequence[Fitted],
    data: Data,
    options: Bootstrap,
    executor: Executor | None,
) -> list[Effect]:
    """Each estimator's draws, all from the same counts."""
    job = _job(run_once, estimators, fits, data, options)
    effects = bootstrap.run_draws(job, options.seed, options.draws, executor)
    return [_column(effects, i) for i in range(len(estimators))]


def _generalized(data: Data, kept: Array, weights: Array) -> bootstrap.Resampler:
    return bootstrap.generalized(data, kept, weights / kept, data.status)


def generalized(
    fitted: Fitted, data: Data, options: Bootstrap, executor: Executor | None
) -> tuple[Fitted, Effect]:
    """The unweighted regression that the draws centre on, and the draws."""
    job = run_once(_generalized, fitting.cost(Estimator(), data), data, fitted.kept, fitted.weights)
    centre = fitting.fit(job.bundle.groups[0], job.data, analytic=False)
    effects = bootstrap.run_draws(job, options.seed, options.draws, executor)
    return fitted._replace(effect=centre.effect, weights=fitted.kept), _column(effects, 0)


def _column(effects: Effect, column: int) -> Effect:
    return jax.tree.map(lambda values: np.asarray(values[:, column], float), effects)
