"""`weigh`: the design of a study, made before anyone sees its outcomes."""

import dataclasses
from typing import Unpack, overload

from jaxps.analysis.contrast import analyse_arms
from jaxps.analysis.driver import analyse
from jaxps.analysis.keywords import OfWeigh
from jaxps.choices import EstimandName, LinkName, MissingName, Precision
from jaxps.data.building import build
from jaxps.data.roles import Request
from jaxps.estimators.estimator import (
    CapChoice,
    Estimator,
    FitChoice,
    MethodChoice,
    ShrinkChoice,
    TrimChoice,
)
from jaxps.estimators.validation import check_several_arms, check_without_outcome
from jaxps.results.objects.contrasts import ArmsWeighing
from jaxps.results.objects.weighing import Weighing


@overload
def weigh(
    data: object, treatment: str, *, reference: None = None, **options: Unpack[OfWeigh]
) -> Weighing: ...
@overload
def weigh(
    data: object, treatment: str, *, reference: str | float, **options: Unpack[OfWeigh]
) -> ArmsWeighing: ...


def weigh(
    data: object,
    treatment: str,
    *,
    method: MethodChoice = "ipw",
    estimand: EstimandName | None = None,
    link: LinkName = "logit",
    fit: FitChoice = "mle",
    shrink: ShrinkChoice = None,
    trim: TrimChoice = None,
    cap: CapChoice = None,
    stabilize: bool = False,
    treated: object = None,
    score: str | None = None,
    weights: str | None = None,
    missing: MissingName = "drop",
    dtype: Precision = "float64",
    reference: str | float | None = None,
    id: str | None = None,
    subset: str | None = None,
) -> Weighing | ArmsWeighing:
    """Find the weights or matches that `estimate` would use, and their balance, with no outcome.

    This lets you settle the design of a study before anyone sees its outcomes. Methods in which the
    outcome has a say are refused: those with an outcome model, model averaging, and matching that
    is tuned by cross-validation.

    Args:
        data: A pandas, Polars or Arrow data frame, or a dict of columns.
        treatment: The formula of the propensity score, as in `"treat ~ age + educ"`, or the
            treatment's column alone if no score is to be fitted. A formula is evaluated as code, so
            never take one from a source that you do not trust.
        method: `"ipw"` for inverse probability of treatment weighting (IPTW); `"pairs"` or
            `"nearest"` for matching; `"stratify"`; or an object such as `Pairs(k=2)` or
            `Kernel(bandwidth=0.05)`.
        estimand: The target population: `"ate"`, `"att"`, `"atc"`, `"ato"` or `"atm"`. By default
            the ATE; for `"pairs"`, the ATT.
        link: The link of the propensity score, `"logit"` or `"probit"`.
        fit: How the score is fitted: `"mle"`, `"firth"`, `"entropy"`, `"cbps"`, `"tilting"`,
            `"lasso"`, an `ElasticNet` or a `Trained`, as in `estimate`.
        shrink: How far to pull the score towards the treated share, as in `estimate`.
        trim: The range of scores whose rows are kept, as in `estimate`.
        cap: The largest propensity weight allowed. Larger ones are truncated to it. `Percentiles`
            truncate both ends.
        stabilize: Whether to multiply each weight by its arm's share, for the ATE only.
        treated: The label of the treated, if the treatment is not 0/1, boolean or yes/no. With
            `reference`, the label of the arm whose population `estimand="att"` is about.
        score: A column of known propensity scores, which are held fixed.
        weights: A column of sampling weights, whose unit does not matter.
        missing: `"drop"`, `"raise"` or `"indicator"`, for rows that lack a value, as in `estimate`.
        dtype: The precision, `"float64"` or `"float32"`.
        reference: The label of a reference arm, for a treatment with 2 to 20 arms. The weights are
            then those of `contrast`, which refuses matching, strata, a probit, `shrink`, `trim`,
            `score` and the fits `"cbps"` and `"firth"`.
        id: A column that names the rows in `matches()` and `ids`. It has no part in the weights.
        subset: A condition such as `"age >= 65"`, or a column of yes and no, for the rows to use.

    Returns:
        A `Weighing`, or with `reference`, an `ArmsWeighing`.

    Raises:
        InputError: The data or an option cannot be used, or the method needs an outcome.
        EstimationError: The score cannot be fitted, or no row is left to compare.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> design = ps.weigh(data, model, estimand="att")
        >>> round(float(design.balance().smd_after.abs().max()), 2)
        0.03
        >>> data["weight"] = design.weights
    """
    if reference is not None:
        check_several_arms(method, fit, "", link=link, shrink=shrink, trim=trim, score=score)
    estimator = Estimator(method, estimand, link, shrink, trim, cap, stabilize, fit=fit)
    check_without_outcome(estimator.method, reference is None)
    request = Request(
        treatment, None, weights=weights, missing=missing, reference=reference, id=id, subset=subset
    )
    if reference is not None:
        (record,) = analyse_arms(build(data, request), estimator, treated, None, dtype, None)
        return ArmsWeighing(record, data)
    request = dataclasses.replace(request, treated=treated, score=score)
    problem = build(data, request.serving([estimator]))
    return Weighing(analyse(problem, [estimator], [None], dtype, None)[0])
