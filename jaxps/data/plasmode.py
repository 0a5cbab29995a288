"""A simulation design that is built on the user's own data."""

import copy
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxps.errors import EstimationError, InputError, check_choice, warn
from jaxps.estimators.options import Options, check_number
from jaxps.estimators.sample import Sample
from jaxps.inference.quantities import QUANTITIES, RATIOS
from jaxps.kernels.arrays import as_array
from jaxps.kernels.fitting.design import DesignMatrix, with_columns
from jaxps.kernels.fitting.least_squares import regress
from jaxps.kernels.fitting.likelihood import maximize, score_status
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.status import Status
from jaxps.kernels.weights import ESTIMANDS

if TYPE_CHECKING:
    from jaxps.data.problem import Problem

_SETTINGS = ("effect", "odds_ratio", "treated_share", "control_mean")
# Log odds beyond this are certainty.
_FAR = 80.0
# Log odds that only separation gives.
_SEPARATED = 16


class _Fitted(NamedTuple):
    """The frame's rows, with the models' linear predictors. A binary outcome has no residuals."""

    x: np.ndarray
    z: np.ndarray
    treatment: np.ndarray
    untreated: np.ndarray
    effect: float
    residuals: np.ndarray | None


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Plasmode(Options):
    """Draw samples that resemble your own data, but have a known effect (Franklin et al., 2014).

    A sample takes the frame's rows of covariates with replacement. Its treatment comes from the
    logit that was fitted to the frame. Its outcome comes from a regression on the covariates and
    the treatment, whose coefficient is then replaced: a logit if the outcome is 0 or 1, and
    otherwise a linear model with resampled residuals. The first four attributes are arguments too,
    which a grid may vary.

    Args:
        data: A pandas, Polars or Arrow data frame, or a dict of columns.
        treatment: The formula of the true propensity score, as in `"treat ~ age + educ"`.
        outcome: The formula of the true outcome model, without the treatment.
        treated: The label of the treated, if the treatment is not 0/1, boolean or yes/no.

    Attributes:
        effect: The ATE: a difference in means or, for a binary outcome, in risks. By default the
            fitted coefficient is kept.
        odds_ratio: For a binary outcome, the odds ratio given the covariates, in place of `effect`.
        treated_share: The expected share of treated rows; by default the frame's.
        control_mean: The mean outcome, or the risk, if nobody is treated; by default the model's.
        score_terms: The names of the columns of a sample's `x`, in order.
        outcome_terms: The same for its `z`.

    Raises:
        InputError: The data or an option cannot be used, or no odds ratio gives that effect.
        EstimationError: A model cannot be fitted.

    Examples:
        >>> data, terms = ps.datasets.lalonde(), "age + educ + re75"
        >>> design = ps.designs.Plasmode(data, f"treat ~ {terms}", f"re78 ~ {terms}", effect=1000)
        >>> design.score_terms, round(design.true_effect("att"))
        (('Intercept', 'age', 'educ', 're75'), 1000)
    """

    effect: float | None
    odds_ratio: float | None
    treated_share: float | None
    control_mean: float | None
    score_terms: tuple[str, ...] = field(init=False)
    outcome_terms: tuple[str, ...] = field(init=False)
    _fitted: _Fitted = field(init=False, repr=False)
    # Each row's chance of treatment, and its (2, n) mean outcomes.
    _score: np.ndarray = field(init=False, repr=False)
    _means: np.ndarray = field(init=False, repr=False)

    _static = ("score_terms", "outcome_terms")

    def __init__(
        self,
        data: object,
        treatment: str,
        outcome: str,
        effect: float | None = None,
        *,
        odds_ratio: float | None = None,
        treated_share: float | None = None,
        control_mean: float | None = None,
        treated: object = None,
    ) -> None:
        # Imported here, since the other designs need no pandas.
        from jaxps.data.building import build
        from jaxps.data.roles import Request

        problem = build(data, Request(treatment, outcome, treated))
        if problem.x is None:
            raise InputError(f"Give the score's covariates, as in '{problem.treatment} ~ age'.")
        if not problem.of_one_mean:
            raise InputError("A Plasmode needs one continuous or binary outcome, as in 'y ~ age'.")
        for finding in problem.findings:
            # What follows would be advice on the options of `estimate`.
            warn(finding.message.partition(". ")[0] + "." if finding.remedies else finding)
        if not problem.binary and len(np.unique(problem.y)) == 2:
            warn(
                f"{problem.outcome!r} has two values, but is drawn as continuous. Code it 0 and 1."
            )
        self._set("score_terms", tuple(problem.x.names))
        self._set("outcome_terms", tuple(problem.z.names) if problem.z else ("Intercept",))
        with np.errstate(all="ignore"):
            self._set("_fitted", _fit(problem))
        if certain := int((abs(self._fitted.treatment) > _SEPARATED).sum()):
            warn(
                f"Partial separation: in {certain:,} rows the treatment is all but certain, as in "
                "a category that one arm lacks, so no sample will have their counterparts."
            )
        self._calibrate(effect, odds_ratio, treated_share, control_mean)

    def __replace__(self, **changes: Any) -> Self:
        settings = {name: getattr(self, name) for name in _SETTINGS}
        if changes.keys() & {"effect", "odds_ratio"}:
            settings |= {"effect": None, "odds_ratio": None}
        other = copy.copy(self)
        other._calibrate(**settings | changes)
        return other

    def __repr__(self) -> str:
        given = [f"{k}={value!r}" for k in _SETTINGS if (value := getattr(self, k)) is not None]
        return f"Plasmode({', '.join([f'{len(self._score):,} rows', *given])})"

    def _calibrate(
        self, effect: Any, odds_ratio: Any, treated_share: Any, control_mean: Any
    ) -> None:
        """Move the models' intercepts and the treatment's coefficient to the stated values."""
        fit, binary = self._fitted, self._fitted.residuals is None
        if odds_ratio is not None and (effect is not None or not binary):
            raise InputError("odds_ratio= is for a binary outcome, and takes the place of effect=.")
        finite, share = ("a finite number", math.isfinite), ("between 0 and 1", lambda a: 0 < a < 1)
        rules = finite, ("positive", lambda a: 0 < a < math.inf), share, share if binary else finite
        given = effect, odds_ratio, treated_share, control_mean
        for name, value, rule in zip(_SETTINGS, given, rules, strict=True):
            self._set(name, None if value is None else float(check_number(name, value, *rule)))
        self._set("_score", scipy.special.expit(_with_mean(fit.treatment, self.treated_share)))
        if not binary:
            level = 0 if self.control_mean is None else self.control_mean - fit.untreated.mean()
            shift = fit.effect if self.effect is None else self.effect
            self._set("_means", fit.untreated + level + np.array([[0], [shift]]))
            return
        untreated = _with_mean(fit.untreated, self.control_mean)
        treated = untreated + (fit.effect if odds_ratio is None else math.log(odds_ratio))
        if self.effect is not None:
            risk = scipy.special.expit(untreated).mean()
            if not 0 < risk + self.effect < 1:
                raise InputError(
                    f"effect={self.effect:g} is a difference in risks, and the risk without "
                    f"treatment is {risk:.3g}, so it must lie between {-risk:.3g} and "
                    f"{1 - risk:.3g}. For an odds ratio, give odds_ratio=."
                )
            treated = _with_mean(untreated, risk + self.effect) if self.effect else untreated
        self._set("_means", scipy.special.expit(np.array([untreated, treated])))

    def __call__(self, key: Array, n: int) -> Sample:
        """Draw a sample, as a pure function that is safe under `jit` and `vmap`.

        Args:
            key: A JAX random key.
            n: The number of rows, which need not be the frame's.

        Returns:
            A `Sample` whose `x` and `z` are the two formulas' columns, with its `true_score`.

        Examples:
            >>> design = ps.designs.Plasmode(ps.datasets.lalonde(), "treat ~ age", "re78 ~ age")
            >>> design(jax.random.key(0), 200).x.shape
            (200, 2)
        """
        fit, keys, size = self._fitted, jax.random.split(key, 3), len(self._score)
        rows = jax.random.randint(keys[0], (n,), 0, size, jnp.int32)
        x, z, score, control, treated = (
            jnp.asarray(values)[rows] for values in (fit.x, fit.z, self._score, *self._means)
        )
        d = jax.random.uniform(keys[1], (n,)) < score
        mean = jnp.where(d, treated, control)
        if fit.residuals is None:
            y = (jax.random.uniform(keys[2], (n,)) < mean).astype(mean.dtype)
        else:
            others = jax.random.randint(keys[2], (n,), 0, size, jnp.int32)
            y = mean + jnp.asarray(fit.residuals)[others]
        return Sample(x, d.astype(y.dtype), y, z, true_score=score)

    def true_effect(self, estimand: str = "ate", term: str = "effect") -> float:
        """Compute a true value exactly, with the frame's rows as the population.

        Args:
            estimand: `"ate"`, `"att"`, `"atc"`, `"ato"` or `"atm"`.
            term: `"effect"`, `"mean1"`, `"mean0"`, `"risk_ratio"` or `"odds_ratio"`.

        Returns:
            Its value in that target population, or NaN for any other term.

        Examples:
            >>> data = ps.datasets.lalonde()
            >>> design = ps.designs.Plasmode(data, "treat ~ age", "I(re78 > 0) ~ age", effect=0.05)
            >>> round(design.true_effect(), 2), round(design.true_effect(term="risk_ratio"), 2)
            (0.05, 1.06)
        """
        check_choice("estimand", estimand, ESTIMANDS)
        if term.removeprefix("log_") in RATIOS and term not in RATIOS:
            return math.log(self.true_effect(estimand, term.removeprefix("log_")))
        term = "effect" if term == estimand else term
        if term not in QUANTITIES:
            return math.nan
        score, (control, treated) = as_array(self._score), np.asarray(self._means)
        weights = ESTIMANDS[estimand].tilt((1 - score, score), 1)
        means = (np.average(a, weights=weights) for a in (control, treated, treated - control))
        value = float(QUANTITIES[term].value(*means))
        return math.exp(value) if term in RATIOS else value


def _fit(problem: "Problem") -> _Fitted:
    d, y, ones = (as_array(1.0 * a) for a in (problem.d, problem.y, np.ones(len(problem.d))))
    values, designs = [], []
    for model in (problem.x, problem.z):
        columns = (
            np.ones((len(d), 1)) if model is None else model.matrix.values[:, model.basis.kept]
        )
        transform = as_array(np.eye(1) if model is None else model.basis.transform)
        values.append(np.array(columns, float))
        designs.append(DesignMatrix(transform @ values[-1].T, transform))
    x, pooled = designs[0], with_columns(designs[1], d[None])

    def logit(design: DesignMatrix, response: Array, role: str) -> Array:
        found = maximize(LINKS["logit"], "newton", design, response, ones, None, None)
        if status := score_status(found, design.predictor(found.coef), response, ones):
            raise EstimationError(
                f"The {role} model cannot be fitted: {Status(int(status)).message}."
            )
        return found.coef

    treatment = x.predictor(logit(x, d, "treatment"))
    coef = logit(pooled, y, "outcome") if problem.binary else regress(pooled, y, ones).coef
    residuals = None
    if not problem.binary:
        # Fitting has shrunk them, which matters where the columns are many.
        residuals = np.asarray(y - pooled.predictor(coef))
        residuals = (residuals - residuals.mean()) * np.sqrt(len(d) / max(len(d) - len(coef), 1))
    predictors = np.asarray(treatment), np.asarray(designs[1].predictor(coef[:-1]))
    return _Fitted(values[0], values[1], *predictors, float(coef[-1]), residuals)


def _with_mean(log_odds: np.ndarray, mean: float | None) -> np.ndarray:
    """Add the constant that gives the chances this mean."""
    if mean is None:
        return log_odds
    reach = _FAR + abs(log_odds).max()
    return log_odds + scipy.optimize.brentq(
        lambda shift: scipy.special.expit(log_odds + shift).mean() - mean, -reach, reach, xtol=1e-14
    )
