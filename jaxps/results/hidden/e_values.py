"""E-values (VanderWeele and Ding, 2017): how strong a confounder must be to undo an effect."""

import contextlib
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.data.follow_up import usual_horizon
from jaxps.errors import EstimationError, InputError, JaxpsError, check_choice
from jaxps.inference.quantities import RATIOS
from jaxps.kernels.arrays import as_array
from jaxps.kernels.outcomes import survival
from jaxps.results import joint, tables, uncertainty
from jaxps.results.record import Record

DIFFERENCE = "standardised_difference"
_RARE = 0.15
# The published limits are exp(0.91 d ± 1.78 se), for a 95% interval of d ± 1.96 se.
_PER_DEVIATION, _PER_MARGIN = 0.91, 1.78 / NormalDist().inv_cdf(0.975)


class EValue(NamedTuple):
    """An `EValue` says how strong an unmeasured confounder must be to explain an effect away.

    An E-value is the least risk ratio that the confounder needs with both the treatment and the
    outcome, beyond the covariates. The `e_value` method of a result returns this named tuple.

    Attributes:
        estimate: The E-value that moves the estimate to no effect.
        interval: The E-value that moves the interval's nearer end there. It is 1 if the interval
            covers no effect, None without inference, and NaN where the result's interval is.
        scale: The scale of the effect that was converted: `"risk_ratio"`, `"odds_ratio"`,
            `"hazard_ratio"` or `"standardised_difference"`.
        risk_ratio: The risk ratio that the estimate was converted to.
        conversion: How it was converted, in words.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> found = ps.estimate(data, model, "re78", estimand="att").e_value()
        >>> round(found.estimate, 2), found.interval, found.scale
        (1.12, 1.0, 'standardised_difference')
    """

    estimate: float
    interval: float | None
    scale: str
    risk_ratio: float
    conversion: str


class _Conversion(NamedTuple):
    """A way from the estimate, followed by any limits, to risk ratios."""

    words: str
    apply: Callable[[np.ndarray], np.ndarray]


# In the order in which a result's terms are preferred.
_CONVERSIONS = {
    "hazard_ratio": _Conversion(
        "RR = (1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1/HR)), from the hazard ratio of a common outcome",
        lambda ratios: (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios)),
    ),
    "risk_ratio": _Conversion("none, since the effect is a risk ratio", np.asarray),
    "odds_ratio": _Conversion("RR = sqrt(OR), from the odds ratio of a common outcome", np.sqrt),
    DIFFERENCE: _Conversion(
        "RR = exp(0.91 d), where d is the effect in standard deviations of the outcome",
        lambda d: np.exp(_PER_DEVIATION * d[0] + _PER_MARGIN * (d - d[0])),
    ),
}


def convert(
    scale: str,
    estimate: float,
    low: float | None = None,
    high: float | None = None,
    rare: bool = False,
) -> EValue:
    """Return the E-values of an estimate and its interval, given on one of the scales.

    Args:
        rare: the outcome is rare, so that an odds or hazard ratio is as good as a risk ratio.
    """
    conversion, null = _CONVERSIONS[scale], 0 if scale == DIFFERENCE else 1
    if rare and scale == DIFFERENCE:
        raise InputError("rare=True is for odds and hazard ratios, and this outcome is continuous.")
    if rare and scale != "risk_ratio":
        words = f"the {scale.replace('_', ' ')} of a rare outcome is taken as the risk ratio"
        conversion = _Conversion(words, np.asarray)
    with np.errstate(divide="ignore", over="ignore"):
        ratios = conversion.apply(np.array([estimate, low, high], float))
        strengths = np.maximum(ratios, 1 / ratios)
        found = strengths + np.sqrt(strengths) * np.sqrt(strengths - 1)
    interval = None
    if low is not None and high is not None:
        interval = 1.0 if low <= null <= high else float(found[1:].min())
    return EValue(float(found[0]), interval, scale, float(ratios[0]), conversion.words)


def e_value(
    record: Record,
    level: float,
    scale: str | None = None,
    rare: bool | None = None,
    pooled: pd.DataFrame | None = None,
) -> EValue:
    """Convert the record's effect on this scale; by default, on the one that suits its outcome.

    Args:
        pooled: a table like `tidy()` of the whole analysis, to take the effect from instead.
    """
    if not isinstance(rare, bool | np.bool_ | None):
        raise InputError(f"rare must be True or False, or None, not {rare!r}.")
    table = tables.estimates(record, level) if pooled is None else pooled
    for column, own in (("arm", record.problem.arms[1]), ("subgroup", "all")):
        table = table[[cell == own for cell in table[column]]] if column in table else table
    table = table.set_index("term")
    scale = _chosen(record, scale, list(table.index))
    term, unit = ("effect", _deviation(record)) if scale == DIFFERENCE else (scale, 1)
    row = table.loc[term]
    if np.isnan(row.estimate):
        raise EstimationError(f"There is no {scale.replace('_', ' ')} to give an E-value for.")
    low, high = (row[end] / unit if end in row else None for end in ("conf_low", "conf_high"))
    if rare is None:
        rare = scale != DIFFERENCE and _largest_risk(record) < _RARE
    return convert(scale, row.estimate / unit, low, high, rare)


def _largest_risk(record: Record) -> float:
    """Return the larger arm's; of an event in time, while a tenth of each arm is still followed."""
    if record.problem.events is None:
        return float(record.values[:2].max())
    timeline = record.problem.arrays.in_order()
    rises = survival.incidence_steps(timeline, record.weights.risk_sets(timeline))
    late = usual_horizon(record.problem.by_arm(record.problem.y, record.after)[:2])
    return float(survival.risks_at(timeline, rises, as_array(np.array([late]))).max())


def plain(record: Record, level: float, pooled: pd.DataFrame | None = None) -> object:
    """Return the default E-values by name; a list of those, for several arms or outcomes."""
    found = []
    for line in joint.effects(record):
        with contextlib.suppress(JaxpsError):
            found.append(line.labels | e_value(line.record, level, pooled=pooled)._asdict())
    return found if record.outcomes or record.has_contrasts else next(iter(found), None)


def _chosen(record: Record, scale: str | None, terms: list[str]) -> str:
    if "effect" not in terms:
        scales = [name for name in _CONVERSIONS if name in terms]
    else:
        scales = list(RATIOS) if record.problem.binary else [DIFFERENCE]
    if not scales:
        raise InputError(
            "An E-value needs a difference in means, or a risk, odds or hazard ratio, and this "
            "result has none of them."
        )
    scale = scales[0] if scale is None else scale
    check_choice("scale", scale, _CONVERSIONS)
    if scale not in scales:
        others = " or ".join(map(repr, scales))
        raise InputError(f"scale={scale!r} does not suit this outcome. Use {others}.")
    if scale != DIFFERENCE and scale not in terms:
        cause = "a mean is not strictly between 0 and 1"
        if absent := uncertainty.lacking(record, scale):
            arm, value = absent
            cause = f"no {record.arm_name(arm)} row has {record.problem.outcome} = {value}"
        raise EstimationError(
            f"There is no {scale.replace('_', ' ')} to give an E-value for: {cause}. With "
            "method='ipw', sensitivity() bounds the risk difference."
        )
    return scale


def _deviation(record: Record) -> float:
    """Return the outcome's standard deviation before any adjustment, over all arms."""
    rows = (record.before > 0) & record.problem.has_outcome
    y = record.problem.y[rows]
    if np.ptp(y) == 0:
        raise EstimationError(f"There is no E-value: {record.problem.outcome} never varies.")
    return float(np.sqrt(np.cov(y, aweights=record.before[rows])))
