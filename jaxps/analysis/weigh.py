"""`weigh`: the design of a study, made before anyone sees its outcomes."""

from typing import Unpack, overload

from jaxps.analysis.contrast import analyse_arms
from jaxps.analysis.driver import analyse
from jaxps.analysis.keywords import OfWeigh
from jaxps.choices import EstimandName, FitName, LinkName, MissingName, Precision
from jaxps.data.building import build
from jaxps.data.roles import Request
from jaxps.estimators.estimator import Estimator, MethodChoice, ShrinkChoice, TrimChoice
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
    id: str | None = None,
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
        estimand: The target population: `"ate"` (everyone), `"att"` (the treated), `"atc"` (the
            controls), `"ato"` (overlap weights) or `"atm"` (matching weights). By default the ATE;
            for `"pairs"`, the ATT.
        link: The link of the propensity score, `"logit"` or `"probit"`.
        fit: How the score is fitted: `"mle"` (maximum likelihood) or `"firth"` (penalised); or
            `"entropy"` (entropy balancing), `"cbps"` (the covariate balancing propensity score) or
            `"tilting"` (inverse probability tilting), which balance the covariates' means exactly.
        shrink: Replaces the score p by (1 − λ) p + λ mean(d). It is a λ from 0 to 1, `"fixed"` for
            1/√n, `"mse"` for the score's least mean squared error, `"cv"` for cross-validation, a
            `FixedShrink` or an `MseShrink`.
        trim: Keeps the rows whose score, after shrinking, lies in a range: `"crump"` for 0.1 to
            0.9, `"minmax"` or a `MinMaxTrim` for the common support, or a pair `(low, high)`.
        cap: The largest propensity weight allowed. Larger ones are truncated to it.
        stabilize: Whether to multiply each weight by its arm's share of the sample, before the cap.
            Stabilised weights are for the ATE only.
        treated: The label of the treated, if the treatment is not 0/1, boolean or yes/no. With
            `reference`, the label of the arm whose population `estimand="att"` is about.
        score: A column of known propensity scores, which are held fixed.
        weights: A column of sampling weights, whose unit does not matter.
        missing: What to do with rows that lack a value: `"drop"` them, with a warning; `"raise"` an
            error; or keep those that lack a covariate, with an `"indicator"` of the gap.
        dtype: The precision, `"float64"` or `"float32"`.
        reference: The label of a reference arm, for a treatment with 2 to 20 arms. The weights are
            then those of `contrast`, which refuses matching, strata, a probit, `shrink`, `trim`,
            `score` and the fits `"cbps"` and `"firth"`.
        id: A column that names the rows in `matches()` and `ids`. It has no part in the weights.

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
    if reference is not None:
        request = Request(
            treatment, None, weights=weights, missing=missing, reference=reference, id=id
        )
        (record,) = analyse_arms(build(data, request), estimator, treated, None, dtype, None)
        return ArmsWeighing(record, data)
    request = Request(treatment, None, treated, score, weights, missing=missing, id=id)
    problem = build(data, request.matched_by([estimator.method]))
    return Weighing(analyse(problem, [estimator], [None], dtype, None)[0])
