"""Putting into words why an analysis of several arms cannot start, or gave no estimate."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxps.analysis.checks import separating
from jaxps.choices import EstimandName, OutcomeLinkName
from jaxps.data.frames import listing
from jaxps.data.problem import Problem
from jaxps.data.treatments import arm_number
from jaxps.errors import EstimationError, InputError, check_choice
from jaxps.estimators.arms import Study
from jaxps.estimators.estimator import METHODS, Estimator, MethodChoice
from jaxps.estimators.method import Method
from jaxps.inference.arms import ArmsFit
from jaxps.kernels.fitting.multinomial import apart
from jaxps.kernels.status import Status
from jaxps.results.arms.record import with_pair_first
from jaxps.results.record import Source

# The options of `estimate` that need two arms: each one's default, and what to do instead.
_BINARY_ONLY = {
    "link": ("logit", "The score is a multinomial logit."),
    "fit": ("mle", "The score is fitted by maximum likelihood."),
    "shrink": (None, "Against extreme weights, use estimand='ato' or cap=."),
    "trim": (None, "For the rows that have counterparts in every arm, use estimand='ato'."),
    "score": (None, "Give the score's covariates in the treatment formula."),
    "by": (None, "Analyse each subgroup's rows on their own."),
}


def refuse_binary_options(**options: object) -> None:
    for name, value in options.items():
        if name not in _BINARY_ONLY:
            raise InputError(f"There is no option {name}=; help(jaxps.contrast) lists them.")
        default, advice = _BINARY_ONLY[name]
        if value is not default and not (isinstance(value, str) and value == default):
            raise InputError(
                f"{name}={value!r} is for a binary treatment only, and cannot be used with "
                f"reference=. {advice}"
            )


def arms_estimator(
    method: MethodChoice,
    estimand: EstimandName | None,
    cap: float | None,
    stabilize: bool,
    outcome_link: OutcomeLinkName = "identity",
) -> Estimator:
    able = dict.fromkeys(kind.name for kind in METHODS.values() if kind.any_arms)
    if not isinstance(method, Method) and str(method) not in METHODS:
        check_choice("method", method, able)
    kind = method if isinstance(method, Method) else METHODS[method]
    if not kind.any_arms:
        raise InputError(
            f"method={kind.name!r} is for a binary treatment only, and cannot be used with "
            f"reference=. Choose from: {', '.join(able)}."
        )
    return Estimator(method, estimand, cap=cap, stabilize=stabilize, outcome_link=outcome_link)


def with_focal_arm(
    estimator: Estimator, problem: Problem, treated: object
) -> tuple[Estimator, int | None]:
    """The arm whose population is the target, if one is. For the reference, that is the ATC."""
    if treated is not None and estimator.estimand != "att":
        raise InputError(
            f"With reference=, treated={treated!r} names the arm whose population is the target, "
            "so it needs estimand='att'. Leave it out for any other estimand."
        )
    if estimator.estimand != "att":
        return estimator, 0 if estimator.estimand == "atc" else None
    if treated is None and len(problem.arms) > 2:
        raise InputError(
            "estimand='att' is about one arm's population. Say which with treated= (--treated): "
            f"{listing(problem.arms, len(problem.arms))}."
        )
    focal = (
        1 if treated is None else arm_number("treated", treated, problem.treatment, problem.arms)
    )
    return (estimator if focal else dataclasses.replace(estimator, estimand="atc")), focal


def arm_sizes(problem: Problem) -> np.ndarray:
    """Each arm's rows that have any weight."""
    return np.bincount(problem.d[problem.weights > 0].astype(int), minlength=len(problem.arms))


def check_arms(estimator: Estimator, problem: Problem) -> None:
    if lone := [arm for arm, n in zip(problem.arms, arm_sizes(problem), strict=True) if n < 2]:
        raise InputError(
            f"The treatment {problem.treatment!r} has only one row of {listing(lone)}, which is "
            "too few for an arm. Correct a mistyped value, merge it into another arm, or drop it."
        )
    if estimator.uses_score and problem.x is None:
        raise InputError(
            f"Give the score's covariates, as in treatment='{problem.treatment} ~ age + educ'."
        )


def raise_on_failure(source: Source, study: Study, fitted: ArmsFit) -> None:
    status = Status(int(fitted.answer.status))
    if status is Status.SEPARATED:
        raise EstimationError(_separation(source, study, fitted))
    if status is not Status.CONVERGED:
        name = source.estimator.method.name
        raise EstimationError(f"method={name!r} gave no estimate: {status.message}.")


def _separation(source: Source, study: Study, fitted: ArmsFit) -> str:
    data, problem = study.data, source.problem
    assert data.x is not None
    assert fitted.coef is not None
    pairs = np.argwhere(apart(jnp.asarray(fitted.coef), data.x.columns, data.d, data.weights))
    sizes = arm_sizes(problem)
    # The smallest arm is the likeliest cause.
    pair = min(pairs.tolist(), key=lambda pair: tuple(sizes[pair]))
    culprits = separating(with_pair_first(source, *pair).problem, strictly=True)
    cause = listing(culprits) if culprits else "a combination of the covariates"
    first, second = (f"{problem.arms[arm]!r} ({sizes[arm]:,} rows)" for arm in pair)
    return (
        f"Complete separation: {cause} tells the arms {first} and {second} of "
        f"{problem.treatment!r} apart perfectly, so they do not overlap. Remove or coarsen it, or "
        "merge a small arm into another."
    )
