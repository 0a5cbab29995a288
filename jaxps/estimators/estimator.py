"""`Estimator`: the choices that define an estimate, as one callable pytree."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax

from jaxps.errors import InputError, check_choice
from jaxps.estimators import regression, weighting
from jaxps.estimators.averaging import Average
from jaxps.estimators.matching import Kernel, LocalLinear, Radius, Ridge
from jaxps.estimators.method import Method
from jaxps.estimators.nearest import Nearest
from jaxps.estimators.options import Options, check_number
from jaxps.estimators.pipeline import evaluate, prepare
from jaxps.estimators.sample import Effect, Sample, as_arrays
from jaxps.estimators.shrinkage import SHRINKS, GivenShrink, Shrink
from jaxps.estimators.stratification import Stratify
from jaxps.estimators.trimming import TRIMS, Between, Trim
from jaxps.kernels.links import LINKS
from jaxps.kernels.weights import ESTIMANDS, check_stabilize

METHODS: dict[str, type[Method]] = {
    "ipw1": weighting.Unnormalized,
    "ipw": weighting.Normalized,
    "ipw2": weighting.Normalized,
    "ipw3": weighting.LuncefordDavidian,
    "wls": regression.WeightedRegression,
    "ra": regression.RegressionAdjustment,
    "ipwra": regression.WeightedAdjustment,
    "aipw": regression.AugmentedWeighting,
    "stratify": Stratify,
    "nearest": Nearest,
    "radius": Radius,
    "kernel": Kernel,
    "local_linear": LocalLinear,
    "ridge": Ridge,
    "average": Average,
}


@dataclass(frozen=True)
class Estimator(Options):
    """A treatment-effect estimator: call it on a `Sample` to get an `Effect`.

    It composes with `jit`, `vmap` and `grad`, and is itself a pytree whose numbers are traced.

    Args:
        method: a name, such as "ipw", "aipw" or "ridge", or an object such as `Nearest(k=4)`.
        estimand: "ate", "att", "atc" or "ato". By default the ATE, or the method's only estimand.
        link: of the score, "logit" or "probit".
        shrink: "fixed", "mse", "cv", a λ from 0 to 1, a `FixedShrink` or an `MseShrink`.
        trim: "crump", "minmax", a (low, high) pair or a `MinMaxTrim`, on the shrunken score.
        cap: the largest propensity weight allowed.
        stabilize: multiply each weight by its arm's share of the sample, before the cap.
        outcome_link: "identity", or "logit" for "ra", "ipwra" and "aipw".
    """

    method: Any = "ipw"
    estimand: Any = None
    link: str = "logit"
    shrink: Any = None
    trim: Any = None
    cap: Any = None
    stabilize: bool = False
    outcome_link: str = "identity"

    _static = ("stabilize",)

    def __post_init__(self) -> None:
        self._set("method", _resolve("method", self.method, Method, METHODS))
        if self.estimand is None:
            self._set("estimand", self.method.estimands[0])
        check_choice("estimand", self.estimand, ESTIMANDS)
        check_choice("link", self.link, LINKS)
        check_choice("outcome_link", self.outcome_link, ("identity", "logit"))
        self._resolve_adjustments()
        self._check_combination()

    def _resolve_adjustments(self) -> None:
        if isinstance(self.shrink, str | Shrink):
            self._set("shrink", _resolve("shrink", self.shrink, Shrink, SHRINKS))
        elif self.shrink is not None:
            expected = "'fixed', 'mse', 'cv' or a number from 0 to 1"
            amount = check_number("shrink", self.shrink, expected, lambda a: 0 <= a <= 1)
            self._set("shrink", GivenShrink(amount))
        if isinstance(self.trim, tuple | list) and len(self.trim) == 2:
            self._set("trim", Between(*self.trim))
        elif self.trim is not None:
            self._set("trim", _resolve("trim", self.trim, Trim, TRIMS))
        if self.cap is not None:
            self._positive("cap")

    def _check_combination(self) -> None:
        name = f"method={self.method.name!r}"
        if self.estimand not in self.method.estimands:
            defined = ", ".join(self.method.estimands)
            raise InputError(f"{name} is defined for {defined}, not estimand={self.estimand!r}.")
        if self.outcome_link not in self.method.outcome_links:
            raise InputError(f"{name} has no logit outcome model; use 'ra', 'ipwra' or 'aipw'.")
        if (self.cap is not None or self.stabilize) and not self.method.uses_weights:
            raise InputError(f"{name} has no propensity weights to cap or stabilise.")
        check_stabilize(self.stabilize, self.estimand)

    @property
    def _uses_score(self) -> bool:
        return self.method.uses_score or self.trim is not None or self.estimand == "ato"

    @property
    def _needs_ties(self) -> bool:
        return self.method.needs_ties or (self.trim is not None and self.trim.needs_ties)

    def __call__(self, sample: Sample) -> Effect:
        return _call(self, as_arrays(sample))


@jax.jit
def _call(estimator: Estimator, sample: Sample) -> Effect:
    return evaluate(estimator, prepare([estimator], sample)).effect


def _resolve(option: str, value: Any, kind: type, table: Mapping[str, type]) -> Any:
    if isinstance(value, kind):
        return value
    check_choice(option, value, table)
    return table[value]()
