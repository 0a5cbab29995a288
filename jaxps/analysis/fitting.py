"""The compiled program that fits one estimator to the whole sample."""

from functools import partial
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxps.engine.devices import prepare_once, run_once
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.pipeline import with_row_weights
from jaxps.estimators.sample import Data
from jaxps.inference.influence import with_variances
from jaxps.results.record import Fitted


def _whole(estimator: Estimator, data: Data, analytic: bool) -> Fitted:
    outcome, variances = (
        with_variances(estimator, data) if analytic else (with_row_weights(estimator, data), None)
    )
    effect, stage, means = outcome
    return Fitted(
        effect=effect,
        scores=_host(stage.score.p) if len(estimator.equations) == 1 else None,
        weights=_host(means.weights),
        kept=_host(stage.weights),
        sought=_host(stage.target),
        target=_host(means.target),
        coef=_host(stage.coef),
        shrinkage=_host(stage.shrinkage),
        details=means.details,
        variances=_host(variances),
        coefs={name: _host(coef) for name, coef in stage.coefs.items()},
        raw_scores=None if stage.shrinkage is None else _host(stage.unshrunk.p),
    )


def _host(values: Array | None) -> np.ndarray:
    """Typed as what it becomes when `fit` fetches it from the device."""
    return cast(np.ndarray, values)


_with_errors, _without_errors = (partial(_whole, analytic=flag) for flag in (True, False))


def fit(estimator: Estimator, data: Data, analytic: bool, resampled: bool = False) -> Fitted:
    program = _with_errors if analytic else _without_errors
    return jax.device_get(run_once(program, cost(estimator, data, resampled), estimator, data))


def prepare(estimator: Estimator, data: Data, analytic: bool, resampled: bool = False) -> Fitted:
    """Start compiling for `fit`. The result has shapes in place of arrays."""
    program = _with_errors if analytic else _without_errors
    return prepare_once(program, cost(estimator, data, resampled), estimator, data)


def cost(estimator: Estimator, data: Data, resampled: bool = False) -> int:
    """About how many numbers the fit works on."""
    load = Bundle.of([estimator]).workload
    # Beside light draws a slow fit would show, and it compiles while their program does.
    return data.cells * load * (64 if resampled and load <= 8 else 1)
