"""What the user can ask of an outcome besides its mean."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxps.errors import InputError, check_choice
from jaxps.estimators.options import check_number
from jaxps.estimators.summaries.distributions import ArmQuantiles, ArmStatistics
from jaxps.estimators.summaries.means import MEANS, Summary
from jaxps.estimators.summaries.survival import TimeToEvent
from jaxps.kernels.arrays import as_array
from jaxps.kernels.outcomes.cox import TIES

_MOST_TIMES = 5000


@dataclass(frozen=True)
class Survival:
    """Compare the arms in a time to an event, when given as the `outcome`.

    The effect is the marginal hazard ratio of a weighted Cox model. `tidy()` adds the risks from
    weighted Kaplan-Meier curves, the restricted mean survival times (RMST), the medians that are
    reached, and the rates. Censoring is assumed to be independent of the event within each arm.
    The method must be `"ipw"`, `"stratify"` or `"pairs"`. The texts `"Surv(days, died)"` and
    `"Surv(entry, exit, died)"` are this object with its defaults.

    An `Estimator` needs no columns, since it reads the sample's `y`, `event` and `entry`.
    Given neither `times` nor `horizon`, it estimates the hazard ratio alone.

    Attributes:
        time: The column of times to the event or to censoring, or an expression such as
            `"end - start"`. A difference of dates is in days.
        event: The column that is 1 or yes for the event and 0 or no if censored, or an expression
            such as `"status == 2"`. With `cause`, the column that names each row's cause.
        times: The times at which to compare the risks, in the units of `time`. By default the
            horizon.
        horizon: The time at which the restricted mean ends. By default the last of `times`, or else
            a round time at which a tenth of every arm is still followed.
        ties: `"efron"` (the default) or `"breslow"`, for the hazard ratio.
        cause: For competing risks, the value of `event` that is of interest; by default there is
            one kind of event. The risks are then cumulative incidences, and the hazard ratio is
            cause-specific.
        censored: With `cause`, the value or the list of values that mean no event; by default 0. A
            label such as "censored", "alive" or "lost to follow-up" always does. It and the next
            two are given by keyword.
        entry: For delayed entry, the column or expression of the times at which the rows came to be
            at risk, on the scale of `time`. A row is at risk while entry < t ≤ time.
        censor_at: The time at which all follow-up ends. An event at that time counts.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> data = {"age": rng.normal(size=500), "treat": rng.integers(2, size=500)}
        >>> time = rng.exponential(1 + data["treat"])
        >>> data |= {"years": np.minimum(time, 2), "died": time < 2}
        >>> outcome = ps.Survival("years", "died", times=1)
        >>> result = ps.estimate(data, "treat ~ age", outcome, inference=None)
        >>> result.tidy()[["term", "estimate"]].round(2).head(7)
                      term  estimate
        0     hazard_ratio      0.52
        1  risk_difference     -0.19
        2            risk1      0.40
        3            risk0      0.59
        4  rmst_difference      0.13
        5            rmst1      0.79
        6            rmst0      0.66
    """

    time: str | None = None
    event: str | None = None
    times: float | Sequence[float] | np.ndarray | None = None
    horizon: float | None = None
    ties: Literal["efron", "breslow"] = "efron"
    cause: object = None
    censored: object = field(default=None, kw_only=True)
    entry: str | None = field(default=None, kw_only=True)
    censor_at: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_columns(time=self.time, event=self.event, entry=self.entry)
        check_choice("ties", self.ties, TIES)
        if self.times is not None:
            object.__setattr__(self, "times", check_times(self.times))
        for name in ("horizon", "censor_at"):
            if (time := getattr(self, name)) is not None:
                expected = "a positive number (days, for dates)"
                time = check_number(name, time, expected, lambda t: 0 < t < math.inf)
                object.__setattr__(self, name, time)
        if self.censor_at is not None and max(self.named_times) > self.censor_at:
            raise InputError(
                "times= and horizon= must not lie beyond censor_at=, which ends the follow-up."
            )
        if self.censored is not None and self.cause is None:
            raise InputError("censored= needs cause=, the value that stands for the event.")
        if isinstance(self.censored, list | set | np.ndarray):
            object.__setattr__(self, "censored", tuple(self.censored))

    @property
    def named_times(self) -> list[float]:
        """The times and the horizon, which is 0 if it is left open."""
        return [*np.ravel(() if self.times is None else self.times), self.horizon or 0]

    @property
    def censoring(self) -> tuple[object, ...]:
        """The values that `censored` names."""
        given = () if self.censored is None else self.censored
        return given if isinstance(given, tuple) else (given,)


@dataclass(frozen=True)
class Quantiles:
    """Compare the arms' quantiles in place of their means, when given as the `outcome`.

    A quantile treatment effect is the difference of the arms' weighted quantiles, not a quantile of
    the individual effects. The method must be `"ipw"`, `"stratify"` or `"pairs"`.

    Attributes:
        outcome: A column, or an expression. An `Estimator` needs none.
        levels: One or more numbers strictly between 0 and 1; by default the quartiles, 0.25, 0.5
            and 0.75. The result's `effect` is that at the first.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> median = ps.Quantiles("re78", 0.5)
        >>> result = ps.estimate(data, model, median, estimand="att", inference=None)
        >>> result.tidy().round({"estimate": 0})
                          term   at  estimate
        0  quantile_difference  0.5     331.0
        1            quantile1  0.5    4232.0
        2            quantile0  0.5    3901.0
    """

    outcome: str | None = None
    levels: float | Sequence[float] | np.ndarray = (0.25, 0.5, 0.75)

    def __post_init__(self) -> None:
        _check_columns(outcome=self.outcome)
        expected = "strictly between 0 and 1, as 0.5 is for the median"
        levels = _numbers("levels", self.levels, expected, lambda level: 0 < level < 1)
        object.__setattr__(self, "levels", levels)


@dataclass(frozen=True)
class Statistic:
    """Compare a statistic of your own in place of the mean, when given as the `outcome`.

    The effect is the difference of the arms' statistics. The method must be `"ipw"`, `"stratify"`
    or `"pairs"`, and analytic errors need a function that is smooth in the weights.

    Attributes:
        outcome: A column, or an expression. An `Estimator` needs none.
        function: A function from `(y, weights)` to a number, written with `jax.numpy`. It is called
            for each arm with all rows. The weights add up to 1, and are zero for the rows that do
            not count.

    Examples:
        >>> def deviation(y, weights):
        ...     return jnp.sqrt(weights @ (y - weights @ y) ** 2)
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> spread = ps.Statistic("re78", deviation)
        >>> round(ps.estimate(data, model, spread, estimand="att", inference=None).effect)
        906
    """

    outcome: str | None = None
    function: Callable[[Array, Array], Array] | None = None

    def __post_init__(self) -> None:
        _check_columns(outcome=self.outcome)
        if not callable(self.function):
            raise InputError(f"function must be a function of (y, weights), not {self.function!r}.")


Summarized = Survival | Quantiles | Statistic


def _check_columns(**named: object) -> None:
    for option, value in named.items():
        if value is not None and not (isinstance(value, str) and value.strip()):
            shown = repr(value) if isinstance(value, str) else type(value).__name__
            raise InputError(
                f"{option} must be the name of a column, not {shown}. For an Estimator, leave it "
                "out and give the other arguments by keyword."
            )


def _numbers(
    option: str, values: Any, expected: str, holds: Callable[[float], bool]
) -> tuple[float, ...]:
    listed = list(values) if np.ndim(values) else [values]
    if not listed:
        raise InputError(f"{option} must not be empty.")
    return tuple(dict.fromkeys(check_number(option, one, expected, holds) for one in listed))


def check_times(times: object) -> tuple[float, ...]:
    expected = "numbers from 0, in the units of the time column (days, for dates and durations)"
    if np.size(times) > _MOST_TIMES:  # type: ignore[arg-type]
        raise InputError(
            f"times has {np.size(times):,} values, and the limit is {_MOST_TIMES:,}, since their "  # type: ignore[arg-type]
            "covariances are all found. A curve is flat between events, so fewer lose little."
        )
    return _numbers("times", times, expected, lambda time: 0 <= time < math.inf)


def summary_of(
    outcome: Summarized | None, usual_horizon: Callable[[], float] | None = None
) -> Summary:
    """Return the summary that is asked for. Only data can supply a horizon that was left open."""
    if outcome is None:
        return MEANS
    if isinstance(outcome, Quantiles):
        return ArmQuantiles(as_array(np.array(outcome.levels)))
    if isinstance(outcome, Statistic):
        assert outcome.function is not None
        return ArmStatistics(outcome.function)
    times = np.ravel(() if outcome.times is None else outcome.times)
    horizon = outcome.horizon or max(times, default=0) or (usual_horizon and usual_horizon())
    if not horizon:
        return TimeToEvent(as_array(times[:0]), None, outcome.ties, outcome.cause is not None)
    times = times if len(times) else np.array([horizon], float)
    return TimeToEvent(as_array(times), float(horizon), outcome.ties, outcome.cause is not None)


def check_statistic(name: str, function: Callable[[Array, Array], Array], rows: int) -> None:
    column = jax.ShapeDtypeStruct((rows,), np.float32)
    try:
        program = jax.make_jaxpr(lambda y, weights: function(y, weights))(column, column)
    except Exception as error:  # The function is the user's code, and may raise anything.
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"Cannot compute the {name}: {type(error).__name__}: {cause} The function takes (y, "
            "weights) and must be written with jax.numpy. Where it would branch on a value or "
            "select rows, use jnp.where."
        ) from error
    if [one.size for one in program.out_avals] != [1]:
        shapes = " and ".join(str(one.shape) for one in program.out_avals) or "nothing"
        raise InputError(f"The {name} must be one number, but the function returns {shapes}.")
    weights = program.jaxpr.invars[1]
    if not any(one is weights for step in program.eqns for one in step.invars):
        raise InputError(
            f"The {name} does not use its weights. It is given the rows of all arms, which only "
            "the weights tell apart."
        )
