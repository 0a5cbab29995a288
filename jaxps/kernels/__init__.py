"""Pure weighted kernels: arrays in, arrays out, safe under `jit`, `vmap` and `grad`."""

from jaxps.kernels.fitting.array_interface import Fit, fit_logit, fit_multinomial, fit_probit, wls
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
    "fit_logit",
    "fit_multinomial",
    "fit_probit",
    "kernel_smooth",
    "local_linear_smooth",
    "nearest_smooth",
    "propensity_weights",
    "ridge_smooth",
    "shrink",
    "wls",
]
