"""`Estimator`: the choices that define an estimate, as one callable pytree."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar, cast

import jax

from jaxps.choices import (
    EstimandName,
    FitName,
    LinkName,
    MethodName,
    OutcomeLinkName,
    ShrinkName,
    TrimName,
)
from jaxps.errors import InputError, check_choice
from jaxps.estimators.fits import FITS
from jaxps.estimators.method import Method
from jaxps.estimators.methods import regression, weighting
from jaxps.estimators.methods.averaging import Average
from jaxps.estimators.methods.matching import Kernel, LocalLinear, Radius, Ridge
from jaxps.estimators.methods.nearest import Nearest
from jaxps.estimators.methods.pairs import Pairs
from jaxps.estimators.methods.stratification import Stratify
from jaxps.estimators.options import Options, check_number
from jaxps.estimators.pipeline import evaluate, prepare
from jaxps.estimators.sample import Effect, Sample, as_arrays
from jaxps.estimators.shrinkage import SHRINKS, GivenShrink, Shrink
from jaxps.estimators.trimming import TRIMS, Between, Trim
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.weights import ESTIMANDS, check_stabilize

MethodChoice = MethodName | Method
ShrinkChoice = ShrinkName | float | jax.Array | Shrink | None
TrimChoice = TrimName | tuple[float | jax.Array, float | jax.Array] | list[float] | Trim | None
_Option = TypeVar("_Option")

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
    "pairs": Pairs,
    "radius": Radius,
    "kernel": Kernel,
    "local_linear": LocalLinear,
    "ridge": Ridge,
    "average": Average,
}


@dataclass(frozen=True, init=False)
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
        fit: of the score: "mle", "firth", or "entropy", "cbps" or "tilting", which balance the
            covariates' means exactly.
    """

    method: Method
    estimand: EstimandName
    link: LinkName
    shrink: Shrink | None
    trim: Trim | None
    cap: float | None
    stabilize: bool
    outcome_link: OutcomeLinkName
    fit: FitName

    _static = ("stabilize",)

    def __init__(
        self,
        method: MethodChoice = "ipw",
        estimand: EstimandName | None = None,
        link: LinkName = "logit",
        shrink: ShrinkChoice = None,
        trim: TrimChoice = None,
        cap: float | None = None,
        stabilize: bool = False,
        outcome_link: OutcomeLinkName = "identity",
        *,
        fit: FitName = "mle",
    ) -> None:
        self._set("method", _resolve("method", method, Method, METHODS))
        self._set("estimand", self.method.estimands[0] if estimand is None else estimand)
        check_choice("estimand", self.estimand, ESTIMANDS)
        check_choice("fit", fit, FITS)
        check_choice("link", link, LINKS)
        check_choice("outcome_link", outcome_link, ("identity", "logit"))
        self.__dict__.update(link=link, shrink=_shrink_rule(shrink), trim=_trim_rule(trim))
        self.__dict__.update(cap=cap, stabilize=stabilize, outcome_link=outcome_link, fit=fit)
        if cap is not None:
            self._positive("cap")
        self._check_combination()

    def _check_combination(self) -> None:
        name = f"method={self.method.name!r}"
        if self.estimand not in self.method.estimands:
            defined = ", ".join(self.method.estimands)
            others = "method='nearest' or 'ipw'" if self.estimand == "ate" else "method='ipw'"
            raise InputError(
                f"{name} is defined for {defined}, not estimand={self.estimand!r}. "
                f"Use estimand={self.method.estimands[0]!r}, or {others}."
            )
        if self.outcome_link not in self.method.outcome_links:
            raise InputError(f"{name} has no logit outcome model; use 'ra', 'ipwra' or 'aipw'.")
        if (self.cap is not None or self.stabilize) and not self.method.uses_weights:
            raise InputError(f"{name} has no propensity weights to cap or stabilise.")
        check_stabilize(self.stabilize, self.estimand)
        if self.fit != "mle":
            self._check_fit()

    def _check_fit(self) -> None:
        fit, name, method = FITS[self.fit], f"fit={self.fit!r}", f"method={self.method.name!r}"
        if not self.uses_score:
            raise InputError(f"{method} uses no score, so {name} does not apply to it.")
        if self.method.needs_likelihood:
            raise InputError(f"{method} compares likelihoods, so it cannot be used with {name}.")
        if self.link not in fit.links:
            raise InputError(f"{name} is defined for link='logit', not link={self.link!r}.")
        if self.estimand not in fit.estimands:
            raise InputError(
                f"{name} is not defined for estimand={self.estimand!r}, whose weights balance the "
                "covariates exactly with fit='mle'."
            )
        readers = {
            method: not self.method.uses_weights,
            "trim=": self.trim is not None,
            "shrink=": self.shrink is not None,
        }
        for option, reads_score in readers.items():
            if reads_score and len(self.equations) > 1:
                raise InputError(
                    f"For the ATE, {name} weights each arm by a model of its own, so there is no "
                    f"single score for {option} to use. fit='cbps' gives one."
                )

    @property
    def equations(self) -> tuple[str, ...]:
        """The names of those that the score solves; none if no score is used."""
        return FITS[self.fit].equations(self.link, self.estimand) if self.uses_score else ()

    @property
    def uses_score(self) -> bool:
        return self.method.uses_score or self.trim is not None or self.estimand == "ato"

    @property
    def needs_ties(self) -> bool:
        return self.method.needs_ties or (self.trim is not None and self.trim.needs_ties)

    def __call__(self, sample: Sample) -> Effect:
        return _call(self, as_arrays(sample))


@jax.jit
def _call(estimator: Estimator, sample: Sample) -> Effect:
    return evaluate(estimator, prepare([estimator], sample)).effect


def _shrink_rule(shrink: ShrinkChoice) -> Shrink | None:
    if shrink is None:
        return None
    if isinstance(shrink, str | Shrink):
        return _resolve("shrink", shrink, Shrink, SHRINKS)
    expected = "'fixed', 'mse', 'cv' or a number from 0 to 1"
    return GivenShrink(check_number("shrink", shrink, expected, lambda a: 0 <= a <= 1))


def _trim_rule(trim: TrimChoice) -> Trim | None:
    if isinstance(trim, tuple | list) and len(trim) == 2:
        return Between(*trim)
    return None if trim is None else _resolve("trim", trim, Trim, TRIMS)


def _resolve(option: str, value: object, kind: type, table: Mapping[str, type[_Option]]) -> _Option:
    if isinstance(value, kind):
        return cast(_Option, value)
    check_choice(option, value, table)
    return table[str(value)]()
