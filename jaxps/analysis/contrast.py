"""`contrast`: the effects of a treatment with any number of arms."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Unpack, overload

from jaxps.analysis.choosing import InferenceChoice, Wanted, choose_inference, replicates_in
from jaxps.analysis.driver import analyse
from jaxps.analysis.keywords import OfEstimate
from jaxps.analysis.learning import with_learners
from jaxps.choices import (
    EstimandName,
    MissingName,
    MissingOutcomeName,
    OutcomeLinkName,
    Precision,
)
from jaxps.data.building import build
from jaxps.data.outcomes import Outcome
from jaxps.data.problem import Problem
from jaxps.data.reading.frames import listing
from jaxps.data.roles import Request
from jaxps.engine.executors import Executor
from jaxps.errors import InputError
from jaxps.estimators.estimator import CapChoice, Estimator, FitChoice, MethodChoice
from jaxps.estimators.nuisances.learners import CrossFit
from jaxps.estimators.sample import Arms
from jaxps.estimators.validation import check_several_arms
from jaxps.results.objects.contrasts import Contrasts
from jaxps.results.objects.outcomes import Outcomes
from jaxps.results.record import Record


@overload
def contrast(  # type: ignore[overload-overlap]
    data: object,
    treatment: str,
    outcome: Outcome,
    *,
    reference: object = None,
    **options: Unpack[OfEstimate],
) -> Contrasts: ...
@overload
def contrast(
    data: object,
    treatment: str,
    outcome: Sequence[Outcome],
    *,
    reference: object = None,
    **options: Unpack[OfEstimate],
) -> Outcomes[Contrasts]: ...


def contrast(
    data: object,
    treatment: str,
    outcome: Outcome | Sequence[Outcome],
    *,
    reference: object = None,
    method: MethodChoice = "ipw",
    estimand: EstimandName | None = None,
    treated: object = None,
    cap: CapChoice = None,
    stabilize: bool = False,
    outcome_link: OutcomeLinkName = "identity",
    weights: str | None = None,
    cluster: str | None = None,
    inference: InferenceChoice = "auto",
    missing: MissingName = "drop",
    dtype: Precision = "float64",
    executor: Executor | None = None,
    fit: FitChoice = "mle",
    by: str | Sequence[str] | None = None,
    id: str | None = None,
    missing_outcome: MissingOutcomeName = "drop",
    learners: CrossFit | None = None,
    separate_scores: bool = False,
    strata: str | None = None,
    subset: str | None = None,
    **binary_only: object,
) -> Contrasts | Outcomes[Contrasts]:
    """Estimate the effects of a treatment with several arms, each against a reference arm.

    The generalised propensity score is a multinomial logit. A row weighs h over its chance of its
    own arm, where h picks the target population. Every arm's mean is for that one population, so
    any two arms can be compared.

    Args:
        data: A pandas, Polars or Arrow data frame, or a dict of columns.
        treatment: The formula of the score, as in `"dose ~ age + sex"`, for a column with 2 to 20
            values. A formula is evaluated as code, so never take one from a source that you do not
            trust.
        outcome: A column, or a formula such as `"y ~ age + sex"` for a method with an outcome
            model; with `"ipw"`, also `"Surv(days, died)"`, a `Survival`, `Quantiles` or a
            `Statistic`; or a list of these.
        reference: The label of the arm that the others are compared with. It must be given.
        method: `"ipw"` (Hájek) or `"ipw1"` (Horvitz-Thompson) for weighting, `"ra"` for regression
            adjustment, or `"ipwra"`, `"aipw"` or `"tmle"`, which are doubly robust.
        estimand: The target population: `"ate"` for all rows (the default), `"att"` for the arm
            named by `treated`, `"atc"` for the reference arm, `"ato"` for overlap weights, or
            `"atm"` for matching weights.
        treated: The label of the arm whose population `estimand="att"` is about.
        cap: The largest propensity weight allowed. Larger ones are truncated to it. `Percentiles`
            truncate both ends.
        stabilize: Whether to multiply each weight by its arm's share, for the ATE only.
        outcome_link: The link of the outcome model, `"identity"` or `"logit"`.
        weights: A column of sampling weights, whose unit does not matter.
        cluster: A column of labels. Rows that share one may be dependent.
        by: A column of subgroups within which to estimate as well, or a list of columns.
        inference: As in `estimate`. A `Bootstrap` must be ordinary or Bayesian.
        missing: `"drop"`, `"raise"` or `"indicator"`, for rows that lack a value, as in `estimate`.
        dtype: The precision, `"float64"` or `"float32"`.
        executor: A Dask client or a `concurrent.futures` executor that runs the draws.
        fit: How the score is fitted: `"mle"` (maximum likelihood); or `"entropy"` or `"tilting"`,
            which give each arm the target's covariate means.
        id: A column that names the rows in `ids`. It has no part in the estimates.
        missing_outcome: `"drop"` or `"weight"`, for rows that lack the outcome, as in `estimate`.
        learners: For `"aipw"` or `"tmle"`, a `CrossFit` whose learners replace both models.
        separate_scores: Whether to fit the score anew within each subgroup.
        strata: A column of a survey's strata, within which the clusters or the rows were sampled.
            Errors and degrees of freedom are then those of the design.
        subset: A condition such as `"age >= 65"`, or a column of yes and no. Only those rows are
            analysed, but every cluster of a survey still counts.
        **binary_only: `link`, `shrink`, `trim` and `score`, which need a binary treatment. Each is
            refused unless it has its default: `"logit"` for `link`, and None for the others.

    Returns:
        `Contrasts`, or for a list of outcomes, `Outcomes` that hold the `Contrasts` of each.

    Raises:
        InputError: The data or an option cannot be used.
        EstimationError: The data do not identify the effects.

    Examples:
        >>> data = ps.datasets.lalonde()
        >>> data["school"] = pd.cut(data.educ, [-1, 11, 12, 18], labels=["low", "mid", "high"])
        >>> contrasts = ps.contrast(data, "school ~ age + black", "re78", reference="low")
        >>> {arm: round(result.effect) for arm, result in contrasts.items()}
        {'mid': 3148, 'high': 3745}
    """
    if reference is None:
        raise InputError("Name the arm that the others are compared with, as in reference='none'.")
    check_several_arms(method, fit, getattr(inference, "scheme", ""), **binary_only)
    estimator = Estimator(
        method, estimand, "logit", None, None, cap, stabilize, outcome_link, fit=fit
    )
    estimator = with_learners(estimator, learners)
    wanted = choose_inference(estimator, inference)
    request = Request(
        treatment, outcome, None, None, weights, cluster, by, missing, (), reference, id=id
    )
    request = dataclasses.replace(
        request,
        missing_outcome=missing_outcome,
        learners=learners,
        separate_scores=separate_scores,
        strata=strata,
        subset=subset,
        replicates=replicates_in(inference),
    )
    problem = build(data, request)
    records = analyse_arms(problem, estimator, treated, wanted, dtype, executor)
    contrasts = partial(Contrasts, data=data)
    return Outcomes(records, contrasts) if problem.listed else contrasts(records[0])


def analyse_arms(
    problem: Problem,
    estimator: Estimator,
    treated: object,
    wanted: Wanted,
    dtype: Precision,
    executor: Executor | None,
) -> list[Record]:
    """Find the arm that an ATT is about, and run the analysis."""
    labels, focal = problem.arms, 1
    if treated is not None and estimator.estimand != "att":
        raise InputError(
            f"With reference=, treated={treated!r} names the arm whose population is the target, "
            "so it needs estimand='att'. Leave it out for any other estimand."
        )
    if treated is not None:
        focal = problem.arm_number("treated", treated)
    elif estimator.estimand == "att" and len(labels) > 2:
        raise InputError(
            "estimand='att' is about one arm's population. Say which with treated= (--treated): "
            f"{listing(labels, len(labels))}."
        )
    if lone := [arm for arm, n in zip(labels, problem.arm_sizes(), strict=True) if n < 2]:
        raise InputError(
            f"The treatment {problem.treatment!r} has only one row of {listing(lone)}, which is "
            "too few for an arm. Correct a mistyped value, merge it into another arm, or drop it."
        )
    if not focal:
        estimator = dataclasses.replace(estimator, estimand="atc")
    arms = Arms(len(labels), focal or 1)
    return analyse(problem, [estimator], [wanted], dtype, executor, arms)
