"""`Estimator`: the choices that define an estimate, as one callable pytree."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeGuard, TypeVar, cast

import jax
import numpy as np

from jaxps.choices import (
    EstimandName,
    FitName,
    LinkName,
    MethodName,
    OutcomeLinkName,
    ShrinkName,
    TrimName,
)
from jaxps.engine.environment import own_settings
from jaxps.errors import InputError, check_choice, check_count
from jaxps.estimators.method import Method, Uses
from jaxps.estimators.methods import METHODS
from jaxps.estimators.nuisances.elastic_net import ElasticNet
from jaxps.estimators.nuisances.fits import FIT_NAMES, FITS, Regularized
from jaxps.estimators.nuisances.scores import Settings
from jaxps.estimators.nuisances.shrinkage import SHRINKS, GivenShrink, Shrink
from jaxps.estimators.nuisances.trained import Trained
from jaxps.estimators.nuisances.trimming import TRIMS, Between, Percentiles, Trim
from jaxps.estimators.options import Options, check_number
from jaxps.estimators.pipeline import Pipeline, evaluate
from jaxps.estimators.preparing import Selection, prepare
from jaxps.estimators.sample import Arms, Effect, Sample, as_arrays
from jaxps.estimators.summaries.means import Summary
from jaxps.estimators.summaries.outcomes import Summarized, Survival, summary_of
from jaxps.estimators.validation import (
    check_options,
    check_several_arms,
    check_summary,
    refuse_misplaced,
)
from jaxps.kernels.fitting.links import BINARY_LINKS
from jaxps.kernels.marking import marked
from jaxps.kernels.weights import ESTIMANDS

MethodChoice = MethodName | Method
FitChoice = FitName | ElasticNet | Trained
ShrinkChoice = ShrinkName | float | jax.Array | Shrink | None
TrimChoice = TrimName | tuple[float | jax.Array, float | jax.Array] | list[float] | Trim | None
CapChoice = float | Percentiles | None
_Option = TypeVar("_Option")
# The options that say what a sample holds. For a data frame, the formulas say that.
FOR_ARRAYS = ("outcome", "arms", "treated", "score_columns", "outcome_columns")


@dataclass(frozen=True, init=False)
class Estimator(Options):
    """An `Estimator` holds the choices that define an estimate, and is called on a `Sample`.

    It composes with `jit`, `vmap` and `grad`, and is itself a pytree whose numbers are traced. Each
    argument is kept as the field of the same name, with `method`, `shrink` and `trim` as objects.

    Args:
        method: The method, by its name or as an object with its settings, as in `estimate`.
        estimand: The target population: `"ate"`, `"att"`, `"atc"`, `"ato"` or `"atm"`. By default
            the ATE; for `"pairs"` and `"average"`, the ATT.
        link: The link of the propensity score, `"logit"` or `"probit"`.
        shrink: How far to pull the score towards the treated share, as in `estimate`.
        trim: The range of scores whose rows are kept, as in `estimate`.
        cap: The largest propensity weight allowed. Larger ones are truncated to it. `Percentiles`
            truncate both ends.
        stabilize: Whether to multiply each weight by its arm's share, for the ATE only.
        outcome_link: The link of the outcome model, `"identity"` or `"logit"`.
        fit: How the score is fitted: `"mle"`, `"firth"`, `"entropy"`, `"cbps"`, `"tilting"`,
            `"lasso"`, an `ElasticNet` or a `Trained`, as in `estimate`.
        outcome: `Survival`, `Quantiles` or a `Statistic`, to compare that in place of the mean.
        arms: The number of arms, which the sample's `d` numbers from 0, the reference. More than
            two allow what `contrast` does.
        treated: With more than two arms, the one whose population `estimand="att"` is about.
        score_columns: The positions of the columns of `x` that the score uses, the intercept's
            among them; by default all.
        outcome_columns: The same for `z` and the outcome model.

    Raises:
        InputError: An option is not known, or does not go with the others.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> sample = ps.Sample(x, d, y=2 * d + x[:, 1])
        >>> estimator = ps.Estimator("ipw", link="logit")
        >>> estimator.estimand, round(float(estimator(sample).value), 2)
        ('ate', 2.0)
    """

    method: Method
    estimand: EstimandName
    link: LinkName
    shrink: Shrink | None
    trim: Trim | None
    cap: CapChoice
    stabilize: bool
    outcome_link: OutcomeLinkName
    fit: FitChoice
    outcome: Summarized | None = None
    arms: int = 2
    treated: int | None = None
    score_columns: tuple[int, ...] | None = None
    outcome_columns: tuple[int, ...] | None = None

    _static = ("stabilize", *FOR_ARRAYS)

    def __init__(
        self,
        method: MethodChoice = "ipw",
        estimand: EstimandName | None = None,
        link: LinkName = "logit",
        shrink: ShrinkChoice = None,
        trim: TrimChoice = None,
        cap: CapChoice = None,
        stabilize: bool = False,
        outcome_link: OutcomeLinkName = "identity",
        *,
        fit: FitChoice = "mle",
        outcome: Summarized | None = None,
        arms: int = 2,
        treated: int | None = None,
        score_columns: Sequence[int] | None = None,
        outcome_columns: Sequence[int] | None = None,
    ) -> None:
        for option, value in (("method", method), ("fit", fit), ("link", link)):
            refuse_misplaced(option, value)
        self._set("method", _resolve("method", method, Method, METHODS))
        self._set("estimand", self.method.estimands[0] if estimand is None else estimand)
        check_choice("estimand", self.estimand, ESTIMANDS)
        if not isinstance(fit, Regularized):
            check_choice("fit", fit, FIT_NAMES)
            fit = ElasticNet() if fit == "lasso" else fit
        check_choice("link", link, BINARY_LINKS)
        check_choice("outcome_link", outcome_link, ("identity", "logit"))
        self.__dict__.update(link=link, shrink=_shrink_rule(shrink), trim=_trim_rule(trim))
        self.__dict__.update(cap=cap, stabilize=stabilize, outcome_link=outcome_link, fit=fit)
        if not isinstance(cap, Percentiles | None):
            self._positive("cap", "a positive number or Percentiles")
        self._set("score_columns", _positions("score_columns", score_columns))
        self._set("outcome_columns", _positions("outcome_columns", outcome_columns))
        self._set("outcome", _checked_outcome(outcome))
        self._set("arms", check_count("arms", arms, 2, 20))
        if self.arms > 2:
            cause = f"arms={arms}"
            check_several_arms(self.method, fit, "", cause, link=link, shrink=shrink, trim=trim)
        self._set("treated", _checked_treated(treated, self.arms, self.estimand))
        if outcome_columns is not None and (outcome or not self.method.has_outcome_model):
            raise InputError("This estimator has no outcome model to give outcome_columns to.")
        check_options(pipeline_of(self), link)
        check_summary(pipeline_of(self), type(outcome).__name__, self.arms == 2)

    @property
    def uses_score(self) -> bool:
        by_estimand = not ESTIMANDS[self.estimand].arms
        return Uses.SCORE in self.method.uses or self.trim is not None or by_estimand

    def __call__(self, sample: Sample) -> Effect:
        """Estimate the effect in a sample.

        Args:
            sample: The arrays, whose floating-point type sets the precision.

        Returns:
            An `Effect`. A failure raises no error, but gives NaN and a `status` that says why.

        Raises:
            InputError: The sample lacks an array that is needed, or one has the wrong shape.

        Examples:
            >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
            >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
            >>> sample = ps.Sample(x, d, y=2 * d + x[:, 1])
            >>> round(float(ps.Estimator("ipw")(sample).value), 2)
            2.0
        """
        with own_settings():
            effect = _call(pipeline_of(self), selection_of(self), as_arrays(sample))
        if (calls := _calls.get()) is not None:
            calls.append(Call(self, sample, effect))
        return effect


class Call(NamedTuple):
    estimator: Estimator
    sample: Sample
    effect: Effect


_calls = ContextVar[list[Call] | None]("calls", default=None)


@contextlib.contextmanager
def recorded_calls() -> Iterator[list[Call]]:
    """List the `Estimator`s that a user's function calls, whose errors may be no derivatives."""
    calls = list[Call]()
    token = _calls.set(calls)
    try:
        yield calls
    finally:
        _calls.reset(token)


def is_built_in(estimator: object) -> TypeGuard[Estimator]:
    """A subclass with a call of its own counts as a user's function."""
    return isinstance(estimator, Estimator) and type(estimator).__call__ is Estimator.__call__


def pipeline_of(
    estimator: Estimator, arms: Arms | None = None, summary: Summary | None = None
) -> Pipeline:
    """Return the stages of an estimator, which are no part of the public interface."""
    arms = arms or Arms(estimator.arms, estimator.treated or 1)
    if isinstance(fit := estimator.fit, str):
        equations = FITS[fit].equations(estimator.link, estimator.estimand, arms)
    else:
        equations = (fit.equation,)
    equations, shrink = (equations, estimator.shrink) if estimator.uses_score else ((), None)
    weighting = estimator.trim, estimator.cap, estimator.stabilize, estimator.outcome_link
    settings = Settings(arms, estimator.estimand, equations, shrink, *weighting)
    summary = summary or summary_of(estimator.outcome)
    return Pipeline(settings, estimator.method, estimator.fit, summary)


def selection_of(estimator: Estimator) -> Selection:
    columns, outcome = (estimator.score_columns, estimator.outcome_columns), estimator.outcome
    if not isinstance(outcome, Survival):
        return Selection(*columns, of_mean=outcome is None)
    return Selection(*columns, False, True, outcome.cause, outcome.censoring, outcome.censor_at)


@partial(marked, name="estimator", static_argnums=1)
def _call(pipeline: Pipeline, selection: Selection, sample: Sample) -> Effect:
    found = evaluate(pipeline, prepare([pipeline], selection.of(sample)))
    return pipeline.effect(pipeline.observed(found.weighted, found.estimates))


def _positions(option: str, columns: Sequence[int] | None) -> tuple[int, ...] | None:
    if columns is None:
        return None
    given = np.asarray(columns)
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iu" or given.min() < 0:
        raise InputError(f"{option} must list positions from 0, such as [0, 1], not {columns!r}.")
    return tuple(given.tolist())


def _checked_outcome(outcome: Summarized | None) -> Summarized | None:
    if not isinstance(outcome, Summarized | None):
        raise InputError(f"outcome must be a Survival, Quantiles or a Statistic, not {outcome!r}.")
    if isinstance(outcome, Survival) and outcome.cause is not None:
        for code in (outcome.cause, *outcome.censoring):
            check_number("On arrays, a cause or a censored value", code, "a number", math.isfinite)
        if outcome.cause in (outcome.censoring or (0,)):
            raise InputError(
                f"cause={outcome.cause!r} counts as censored. Name that with censored=."
            )
    return outcome


def _checked_treated(treated: int | None, arms: int, estimand: str) -> int | None:
    if treated is None and estimand == "att" and arms > 2:
        raise InputError("estimand='att' is about one arm's population. Say which with treated=.")
    if treated is not None and estimand != "att":
        raise InputError("treated= names the arm that is the target, so it needs estimand='att'.")
    return None if treated is None else check_count("treated", treated, 1, arms - 1)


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
