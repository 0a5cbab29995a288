"""`contrast`: the effects of a treatment with any number of arms."""

from jaxps.analysis.arms.checks import arms_estimator, refuse_binary_options
from jaxps.analysis.arms.running import analyse_arms
from jaxps.analysis.choosing import InferenceChoice, choose_inference
from jaxps.choices import EstimandName, MissingName, OutcomeLinkName, Precision
from jaxps.data.problem import Request, build
from jaxps.engine.executors import Executor
from jaxps.errors import InputError
from jaxps.estimators.estimator import MethodChoice
from jaxps.results.arms.contrasts import Contrasts


def contrast(
    data: object,
    treatment: str,
    outcome: str,
    *,
    reference: object = None,
    method: MethodChoice = "ipw",
    estimand: EstimandName | None = None,
    treated: object = None,
    cap: float | None = None,
    stabilize: bool = False,
    outcome_link: OutcomeLinkName = "identity",
    weights: str | None = None,
    cluster: str | None = None,
    inference: InferenceChoice = "auto",
    missing: MissingName = "drop",
    dtype: Precision = "float64",
    executor: Executor | None = None,
    **binary_only: object,
) -> Contrasts:
    """Estimate each arm's mean outcome, and its contrast with a reference arm.

    Args:
        data, outcome, cap, stabilize, outcome_link, weights, cluster, inference, missing, dtype,
            executor: as in `estimate`.
        treatment: "dose ~ age + sex", a multinomial logit for a column with 2 to 20 values.
        reference: the label of the arm that the others are compared with. It must be given.
        method: "ipw", "ipw1", "ra", "ipwra" or "aipw".
        estimand: the population that every mean is for: "ate" for all rows (the default), "att"
            for the arm named by `treated`, "atc" for the reference arm, or "ato" for the overlap.
        treated: the label of the arm whose population `estimand="att"` is about.
        **binary_only: the other options of `estimate`, each refused unless it has its default.

    Raises:
        InputError: the data or an option cannot be used.
        EstimationError: the data do not identify the effects.
    """
    if reference is None:
        raise InputError("Name the arm that the others are compared with, as in reference='none'.")
    refuse_binary_options(**binary_only)
    estimator = arms_estimator(method, estimand, cap, stabilize, outcome_link)
    wanted = choose_inference(estimator, inference)
    request = Request(
        treatment, outcome, weights=weights, cluster=cluster, missing=missing, reference=reference
    )
    problem = build(data, request)
    return Contrasts(analyse_arms(problem, estimator, treated, wanted, dtype, executor), data)
