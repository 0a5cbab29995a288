"""`weigh`: the design of a study, made before anyone sees its outcomes."""

from typing import TypedDict, Unpack, overload

from jaxps.analysis.arms.checks import arms_estimator, refuse_binary_options
from jaxps.analysis.arms.running import analyse_arms
from jaxps.analysis.running import analyse
from jaxps.choices import EstimandName, FitName, LinkName, MissingName, Precision
from jaxps.data.problem import Request, build
from jaxps.errors import InputError
from jaxps.estimators.estimator import Estimator, MethodChoice, ShrinkChoice, TrimChoice
from jaxps.results.arms.weighing import ArmsWeighing
from jaxps.results.weighing import Weighing


class _Options(TypedDict, total=False):
    method: MethodChoice
    estimand: EstimandName | None
    link: LinkName
    fit: FitName
    shrink: ShrinkChoice
    trim: TrimChoice
    cap: float | None
    stabilize: bool
    treated: object
    score: str | None
    weights: str | None
    missing: MissingName
    dtype: Precision


@overload
def weigh(
    data: object, treatment: str, *, reference: None = None, **options: Unpack[_Options]
) -> Weighing: ...
@overload
def weigh(
    data: object, treatment: str, *, reference: str | float, **options: Unpack[_Options]
) -> ArmsWeighing: ...


def weigh(
    data: object,
    treatment: str,
    *,
    method: MethodChoice = "ipw",
    estimand: EstimandName | None = None,
    link: LinkName = "logit",
    fit: FitName = "mle",
    shrink: ShrinkChoice = None,
    trim: TrimChoice = None,
    cap: float | None = None,
    stabilize: bool = False,
    treated: object = None,
    score: str | None = None,
    weights: str | None = None,
    missing: MissingName = "drop",
    dtype: Precision = "float64",
    reference: str | float | None = None,
) -> Weighing | ArmsWeighing:
    """Find the weights or matches that `estimate` would use, and their balance, with no outcome.

    The arguments are those of `estimate`. Methods in which the outcome has a say are refused.
    With a `reference`, they are those of `contrast`, and the treatment may have more arms.
    """
    if reference is None:
        estimator = Estimator(method, estimand, link, shrink, trim, cap, stabilize, fit=fit)
    else:
        refuse_binary_options(link=link, fit=fit, shrink=shrink, trim=trim, score=score)
        estimator = arms_estimator(method, estimand, cap, stabilize)
    if estimator.method.needs_outcome:
        others = (
            ", 'pairs', 'stratify' or 'nearest' with bias_adjust=False, or give a matching method "
            "a number as its bandwidth, radius or k"
        )
        raise InputError(
            f"method={estimator.method.name!r} needs an outcome, for its model or to tune itself. "
            f"Without one, use 'ipw'{others if reference is None else ''}."
        )
    if reference is not None:
        request = Request(treatment, None, weights=weights, missing=missing, reference=reference)
        problem = build(data, request)
        return ArmsWeighing(analyse_arms(problem, estimator, treated, None, dtype, None), data)
    exact = estimator.method.exact_columns
    request = Request(treatment, None, treated, score, weights, missing=missing, exact=exact)
    return Weighing(analyse(build(data, request), [estimator], [None], dtype, None)[0])
