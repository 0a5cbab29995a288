"""`weigh`: the design of a study, made before anyone sees its outcomes."""

from jaxps.analysis.running import analyse
from jaxps.choices import EstimandName, FitName, LinkName, MissingName, Precision
from jaxps.errors import InputError
from jaxps.estimators.estimator import Estimator, MethodChoice, ShrinkChoice, TrimChoice
from jaxps.modelling.problem import Request, build
from jaxps.results.weighing import Weighing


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
) -> Weighing:
    """Find the weights or matches that `estimate` would use, and their balance, with no outcome.

    The arguments are those of `estimate`. Methods in which the outcome has a say are refused.
    """
    estimator = Estimator(method, estimand, link, shrink, trim, cap, stabilize, fit=fit)
    if estimator.method.needs_outcome:
        raise InputError(
            f"method={estimator.method.name!r} needs an outcome, for its model or to tune itself. "
            "Without one, use 'ipw', 'pairs', 'nearest' or 'stratify', or give a matching method "
            "a number as its bandwidth, radius or k."
        )
    exact = estimator.method.exact_columns
    request = Request(treatment, None, treated, score, weights, missing=missing, exact=exact)
    return Weighing(analyse(build(data, request), [estimator], [None], dtype, None)[0])
