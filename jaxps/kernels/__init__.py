"""Pure weighted kernels: arrays in, arrays out, safe under `jit`, `vmap` and `grad`."""

from jaxps.kernels.fitting.array_interface import fit_logit, fit_multinomial, fit_probit, wls
from jaxps.kernels.fitting.descent import minimize
from jaxps.kernels.fitting.regression import Fit
from jaxps.kernels.outcomes.array_interface import (
    cumulative_incidence,
    kaplan_meier,
    log_hazard_ratio,
    restricted_mean,
    weighted_quantile,
)
from jaxps.kernels.periods.array_interface import (
    period_log_hazard_ratio,
    period_risks,
    period_weights,
)
from jaxps.kernels.smoothing.array_interface import (
    kernel_smooth,
    local_linear_smooth,
    nearest_smooth,
    ridge_smooth,
)
from jaxps.kernels.status import Status
from jaxps.kernels.weights import propensity_weights, shrink

__all__ = [
    "Fit",
    "Status",
    "cumulative_incidence",
    "fit_logit",
    "fit_multinomial",
    "fit_probit",
    "kaplan_meier",
    "kernel_smooth",
    "local_linear_smooth",
    "log_hazard_ratio",
    "minimize",
    "nearest_smooth",
    "period_log_hazard_ratio",
    "period_risks",
    "period_weights",
    "propensity_weights",
    "restricted_mean",
    "ridge_smooth",
    "shrink",
    "weighted_quantile",
    "wls",
]
