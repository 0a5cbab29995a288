"""`estimate` and `compare`: effects with inference from a data frame."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack, overload

from jaxps.analysis.choosing import InferenceChoice, choose_inference, replicates_in
from jaxps.analysis.driver import analyse
from jaxps.analysis.keywords import OfEstimate
from jaxps.analysis.learning import for_comparison, with_learners
from jaxps.choices import (
    EstimandName,
    LinkName,
    MissingName,
    MissingOutcomeName,
    OutcomeLinkName,
    Precision,
)
from jaxps.data.building import build
from jaxps.data.outcomes import Outcome
from jaxps.data.roles import Request, is_list
from jaxps.engine.executors import Executor
from jaxps.errors import InputError, check_choice
from jaxps.estimators.estimator import (
    FOR_ARRAYS,
    CapChoice,
    Estimator,
    FitChoice,
    MethodChoice,
    ShrinkChoice,
    TrimChoice,
)
from jaxps.estimators.method import OwnVariance
from jaxps.estimators.nuisances.learners import CrossFit
from jaxps.inference.options import Bootstrap
from jaxps.results.objects.comparison import Comparison
from jaxps.results.objects.outcomes import Outcomes
from jaxps.results.objects.result import Result


@overload
def estimate(  # type: ignore[overload-overlap]
    data: object, treatment: str, outcome: Outcome, **options: Unpack[OfEstimate]
) -> Result: ...
@overload
def estimate(
    data: object, treatment: str, outcome: Sequence[Outcome], **options: Unpack[OfEstimate]
) -> Outcomes[Result]: ...


def estimate(
    data: object,
    treatment: str,
    outcome: Outcome | Sequence[Outcome],
    *,
    method: MethodChoice = "ipw",
    estimand: EstimandName | None = None,
    link: LinkName = "logit",
    shrink: ShrinkChoice = None,
    trim: TrimChoice = None,
    cap: CapChoice = None,
    stabilize: bool = False,
    outcome_link: OutcomeLinkName = "identity",
    treated: object = None,
    score: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | Sequence[str] | None = None,
    inference: InferenceChoice = "auto",
    missing: MissingName = "drop",
    dtype: Precision = "float64",
    executor: Executor | None = None,
    fit: FitChoice = "mle",
    id: str | None = None,
    missing_outcome: MissingOutcomeName = "drop",
    learners: CrossFit | None = None,
    separate_scores: bool = False,
    strata: str | None = None,
    subset: str | None = None,
) -> Result | Outcomes[Result]:
    """Estimate the effect of a binary treatment on an outcome.

    The propensity score p, a row's chance of treatment given its covariates, is fitted, shrunk and
    trimmed, and the method then compares the arms. The default is inverse probability of treatment
    weighting (IPTW): treated rows weigh h/p and controls h/(1 − p), where h is 1, p, 1 − p,
    p(1 − p) or min(p, 1 − p) for the ATE, ATT, ATC, ATO or ATM.

    The effect is causal under unconfoundedness (the covariates hold all that drives both the
    treatment and the outcome) and positivity (each row of the target population could be in either
    arm).

    Args:
        data: A pandas, Polars or Arrow data frame, or a dict of columns.
        treatment: The formula of the propensity score, as in `"treat ~ age + educ"`, or the
            treatment's column alone if no score is to be fitted. A formula is evaluated as code, so
            never take one from a source that you do not trust.
        outcome: A column, or a formula such as `"y ~ age + educ"` for a method with an outcome
            model; `"Surv(days, died)"` or a `Survival`, for a time to an event; `Quantiles`; a
            `Statistic`; or a list of these.
        method: `"ipw"` (or `"ipw2"`) for Hájek's weighted means, `"ipw1"` for Horvitz-Thompson's
            weighted sums, or `"ipw3"` for their least-variance blend; `"wls"` for one weighted
            regression; `"ra"` for regression adjustment; `"ipwra"`, `"aipw"` or `"tmle"`, which are
            doubly robust; `"nearest"`, `"pairs"`, `"radius"`, `"kernel"`, `"local_linear"` or
            `"ridge"` for matching; `"stratify"`; `"average"` for model averaging; or an object with
            the method's settings, such as `Nearest(k=4)`.
        estimand: The target population: `"ate"` (everyone), `"att"` (the treated), `"atc"` (the
            controls), `"ato"` (overlap weights) or `"atm"` (matching weights). By default the ATE;
            for `"pairs"` and `"average"`, the ATT.
        link: The link of the propensity score, `"logit"` or `"probit"`.
        shrink: Replaces the score p by (1 − λ) p + λ mean(d). It is a λ from 0 to 1, `"fixed"` for
            1/√n, `"mse"` for the score's least mean squared error, `"cv"` for cross-validation, a
            `FixedShrink` or an `MseShrink`.
        trim: Keeps the rows whose score, after shrinking, lies in a range: `"crump"` for 0.1 to
            0.9, `"minmax"` or a `MinMaxTrim` for the common support, a pair `(low, high)`, or
            `Percentiles` for Stürmer's rule.
        cap: The largest propensity weight allowed. Larger ones are truncated to it. `Percentiles`
            truncate both ends.
        stabilize: Whether to multiply each weight by its arm's share of the sample, before the cap.
            Stabilised weights are for the ATE only.
        outcome_link: The link of the outcome model: `"identity"`, or `"logit"` for `"ra"`,
            `"ipwra"`, `"aipw"` and `"tmle"`.
        treated: The label of the treated, if the treatment is not 0/1, boolean or yes/no.
        score: A column of known propensity scores, which are held fixed.
        weights: A column of sampling weights, whose unit does not matter.
        cluster: A column of labels. Rows that share one may be dependent.
        by: A column of subgroups within which to estimate as well, or a list of columns, each of
            which is taken alone.
        inference: `"analytic"`, `"bootstrap"`, a `Bootstrap`, a survey's `Replicates`, None for the
            estimate alone, or `"auto"` for what is valid here. That is the bootstrap after
            trimming or a cap at `Percentiles`, for `Quantiles` and a `Statistic`, or if the method
            has no analytic errors; without `strata`, the jackknife for few or
            uneven clusters; and otherwise, or if the method refuses the bootstrap, analytic errors.
            `"auto"` also corrects for a small arm or few events.
        missing: What to do with rows that lack a value: `"drop"` them, with a warning; `"raise"` an
            error; or keep those that lack a covariate, with an `"indicator"` of the gap.
        dtype: The precision, `"float64"` or `"float32"`.
        executor: A Dask client or a `concurrent.futures` executor that runs the draws. By default
            they run in this process.
        fit: How the score is fitted: `"mle"` (maximum likelihood) or `"firth"` (penalised); or
            `"entropy"` (entropy balancing), `"cbps"` (the covariate balancing propensity score) or
            `"tilting"` (inverse probability tilting), which balance the covariates' means exactly.
            For many columns, `"lasso"` or an `ElasticNet`; for a model of your own, a `Trained`.
        id: A column that names the rows in `matches()` and `ids`. It has no part in the estimate.
        missing_outcome: `"weight"` keeps the rows that lack the outcome, and divides the others'
            weights by a fitted chance of being observed. `"drop"` leaves them to `missing`.
        learners: For `"aipw"` or `"tmle"`, a `CrossFit` whose learners replace both models.
        separate_scores: Whether to fit the score anew within each subgroup. By default they share
            the fit on all rows.
        strata: A column of a survey's strata, within which the clusters or the rows were sampled.
            Errors and degrees of freedom are then those of the design.
        subset: A condition such as `"age >= 65"`, or a column of yes and no. Only those rows are
            analysed, but every cluster of a survey still counts.

    Returns:
        A `Result`, or `Outcomes` for a list of outcomes.

    Raises:
        InputError: The data or an option cannot be used.
        EstimationError: The data do not identify the effect.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> result = ps.estimate(data, model, "re78", estimand="att")
        >>> print(f"{result.effect:.0f} ({result.std_error:.0f})")
        127 (604)

        A doubly robust estimate needs a model of the outcome too.

        >>> outcome = "re78 ~ age + educ + re75"
        >>> round(ps.estimate(data, model, outcome, method="aipw", estimand="att").effect)
        124
    """
    estimator = Estimator(
        method, estimand, link, shrink, trim, cap, stabilize, outcome_link, fit=fit
    )
    estimator = with_learners(estimator, learners)
    plan = choose_inference(estimator, inference)
    request = Request(treatment, outcome, treated, score, weights, cluster, by, missing, id=id)
    request = dataclasses.replace(
        request,
        missing_outcome=missing_outcome,
        learners=learners,
        separate_scores=separate_scores,
        strata=strata,
        subset=subset,
        replicates=replicates_in(inference),
    )
    problem = build(data, request.serving([estimator]))
    records = analyse(problem, [estimator], [plan], dtype, executor)
    return Outcomes(records, Result) if problem.listed else Result(records[0])


def compare(
    data: object,
    treatment: str,
    outcome: Outcome,
    methods: Sequence[MethodChoice | Estimator] | Mapping[str, MethodChoice | Estimator] = (
        "ipw",
        "wls",
        "ipwra",
        "aipw",
    ),
    *,
    inference: InferenceChoice = "auto",
    dtype: Precision = "float64",
    executor: Executor | None = None,
    **options: Any,
) -> Comparison:
    """Estimate one effect with several methods, on the same rows and the same bootstrap draws.

    Args:
        data: A pandas, Polars or Arrow data frame, or a dict of columns.
        treatment: The formula of the propensity score, as in `"treat ~ age + educ"`, or the
            treatment's column alone if no score is to be fitted. A formula is evaluated as code, so
            never take one from a source that you do not trust.
        outcome: One outcome: a column, a formula such as `"y ~ age + educ"` for the methods with an
            outcome model, `"Surv(days, died)"`, a `Survival`, `Quantiles` or a `Statistic`.
        methods: A list of methods' names, objects such as `Nearest(k=4)`, or whole `Estimator`s; or
            a dict from labels to these.
        inference: `"analytic"`, `"bootstrap"`, a `Bootstrap`, `Replicates`, None for the estimates
            alone, or `"auto"` for what is valid for each method. A method for which the bootstrap
            is invalid gets its analytic errors instead, and the table says which each has.
        dtype: The precision, `"float64"` or `"float32"`.
        executor: A Dask client or a `concurrent.futures` executor that runs the draws. By default
            they run in this process.
        **options: Settings that the methods share: `estimand` (by default `"ate"`, whatever the
            methods), `link`, `fit`, `shrink`, `trim`, `cap`, `stabilize` and `outcome_link`, in
            place of which an `Estimator` keeps its own; the columns `score`, `weights`, `cluster`,
            `by` and `id`; the label `treated`; the rules `missing` and `missing_outcome`;
            `separate_scores`, `strata` and `subset`; and `learners`, which serve `"aipw"` and
            `"tmle"` while the others fit their own models.

    Returns:
        A `Comparison`, with a `Result` for each method.

    Raises:
        InputError: The data or an option cannot be used.
        EstimationError: The data do not identify the effect.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> methods = {"Hájek": "ipw", "Horvitz-Thompson": "ipw1"}
        >>> comparison = ps.compare(data, model, "re78", methods, estimand="att")
        >>> comparison.tidy()[["method", "estimate", "std_error"]].round()
                     method  estimate  std_error
        0             Hájek     127.0      604.0
        1  Horvitz-Thompson     103.0      605.0
    """
    shared = {f.name for f in dataclasses.fields(Estimator)} - {"method", *FOR_ARRAYS}
    columns = {"treated", "score", "weights", "cluster", "by", "missing", "id"}
    columns |= {"missing_outcome", "learners", "separate_scores", "strata", "subset"}
    for name in options:
        check_choice("option", name, sorted(shared | columns))
    settings: dict[str, Any] = {"estimand": "ate"} | {
        k: v for k, v in options.items() if k in shared and v is not None
    }
    if is_list(outcome):
        raise InputError("compare takes one outcome. For a list of them, use estimate.")
    if isinstance(methods, str) or not methods:
        raise InputError("methods must be a list or a dict of methods, and not empty.")
    estimators: dict[str, Estimator] = {}
    methods = for_comparison(methods, settings, options.get("learners"))
    for label, method in (
        methods.items() if isinstance(methods, Mapping) else ((None, m) for m in methods)
    ):
        estimator = method if isinstance(method, Estimator) else _with_settings(method, settings)
        for name in FOR_ARRAYS:
            if getattr(estimator, name) != getattr(Estimator, name):
                raise InputError(
                    f"An Estimator's {name}= is for arrays. In compare, the formulas say that."
                )
        if label is None:
            label = method if isinstance(method, str) else estimator.method.name
            label += f" #{len(estimators) + 1}" if label in estimators else ""
        estimators[label] = estimator
    resampled = isinstance(inference, Bootstrap) or inference == "bootstrap"
    plans = [
        choose_inference(
            e, "analytic" if resampled and isinstance(e.method, OwnVariance) else inference
        )
        for e in estimators.values()
    ]
    named = {name: options[name] for name in options.keys() & columns}
    request = Request(treatment, outcome, replicates=replicates_in(inference), **named)
    problem = build(data, request.serving(list(estimators.values())))
    records = analyse(problem, list(estimators.values()), plans, dtype, executor)
    return Comparison(dict(zip(estimators, map(Result, records), strict=True)))


def _with_settings(method: MethodChoice, settings: dict[str, Any]) -> Estimator:
    """A fit that the methods share passes over those that use no score."""
    unfitted = Estimator(method, **{k: v for k, v in settings.items() if k != "fit"})
    return Estimator(method, **settings) if unfitted.uses_score else unfitted
