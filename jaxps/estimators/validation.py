"""Which options go together: with each other, several arms, the data and the inference."""

from collections.abc import Container

from jaxps.errors import InputError, check_choice
from jaxps.estimators.method import (
    AnyArms,
    Method,
    OwnVariance,
    Reweights,
    SmoothMethod,
    Study,
    Uses,
)
from jaxps.estimators.methods import METHODS
from jaxps.estimators.nuisances.fits import FIT_NAMES, FITS, Balance, Regularized
from jaxps.estimators.nuisances.shrinkage import RefittingShrink
from jaxps.estimators.pipeline import Pipeline
from jaxps.estimators.summaries.means import Means
from jaxps.kernels.fitting.links import BINARY_LINKS
from jaxps.kernels.weights import ESTIMANDS, check_stabilize

# The options that need two arms: each one's default, and what to do instead.
_BINARY_ONLY = {
    "link": ("logit", "The score is a multinomial logit."),
    "shrink": (None, "Against extreme weights, use estimand='ato' or cap=."),
    "trim": (None, "For the rows that have counterparts in every arm, use estimand='ato'."),
    "score": (None, "Give the score's covariates in the treatment formula."),
}
_WEIGHTIT_FITS = {"ebal": "entropy", "ipt": "tilting", "glm": "mle"}


def _refuse(refusal: str | None) -> None:
    if refusal:
        raise InputError(refusal)


def refuse_misplaced(option: str, value: object) -> None:
    """Name the right option for a word that belongs to another, as "cbps" does to `fit`."""
    tables: dict[str, Container[str]] = {
        "method": METHODS,
        "fit": FIT_NAMES,
        "link": BINARY_LINKS,
        "estimand": ESTIMANDS,
    }
    if not isinstance(value, str) or option not in tables or value in tables[option]:
        return
    if option == "fit" and value.casefold() == "ridge":
        raise InputError(
            "fit='ridge' is not known. A ridge penalty on the score is an elastic net with "
            "l1_ratio=0. For ridge matching, write method='ridge'."
        )
    word = _WEIGHTIT_FITS.get(value.casefold(), value.casefold())
    for other, table in tables.items():
        if other != option and word in table:
            raise InputError(f"{option}={value!r} is not known. Write {other}={word!r} instead.")


def check_options(pipeline: Pipeline, link: str) -> None:
    method, settings, estimand = pipeline.method, pipeline.settings, str(pipeline.settings.estimand)
    name = f"method={method.name!r}"
    if estimand not in method.estimands:
        others = "method='nearest' or 'ipw'" if estimand == "ate" else "method='ipw'"
        raise InputError(
            f"{name} is defined for {', '.join(method.estimands)}, not estimand={estimand!r}. "
            f"Use estimand={method.estimands[0]!r}, or {others}."
        )
    if settings.outcome_link not in method.outcome_links:
        raise InputError(f"{name} has no logit outcome model; use 'ra', 'ipwra', 'aipw' or 'tmle'.")
    if (settings.cap is not None or settings.stabilize) and Uses.WEIGHTS not in method.uses:
        raise InputError(f"{name} has no propensity weights to cap or stabilise.")
    check_stabilize(settings.stabilize, estimand)
    if pipeline.fit != "mle":
        _refuse(_against_fit(pipeline, link))


def _against_fit(pipeline: Pipeline, link: str) -> str | None:
    settings = pipeline.settings
    name, method = f"fit={pipeline.fit!r}", f"method={pipeline.method.name!r}"
    if not settings.equations:
        return f"{method} uses no score, so {name} does not apply to it."
    if not pipeline.method.any_fit:
        return f"{method} compares likelihoods, so it cannot be used with {name}."
    if link != "logit":
        return f"{name} is defined for link='logit', not link={link!r}."
    if isinstance(pipeline.fit, Regularized):
        if isinstance(rule := settings.shrink, RefittingShrink):
            return f"shrink={rule.name!r} cannot refit {name}. Use 'fixed' or a number."
        return None
    if settings.estimand not in FITS[pipeline.fit].estimands:
        exactly = "exactly" if settings.estimand == "ato" else "closely"
        return (
            f"{name} is not defined for estimand={settings.estimand!r}, whose weights balance the "
            f"covariates {exactly} with fit='mle'."
        )
    readers = {
        method: Uses.WEIGHTS not in pipeline.method.uses,
        "trim=": settings.trim is not None,
        "shrink=": settings.shrink is not None,
    }
    for option, reads_score in readers.items():
        if reads_score and len(settings.equations) > 1:
            return (
                f"For the ATE, {name} weights each arm by a model of its own, so there is no "
                f"single score for {option} to use. fit='cbps' gives one."
            )
    return None


def check_several_arms(
    method: object,
    fit: str | Regularized,
    scheme: str,
    cause: str = "reference=",
    /,
    **options: object,
) -> None:
    """Refuse what cannot be used with a reference arm, which the option `cause` asks for."""

    def refuse(name: str, value: object, advice: str) -> None:
        raise InputError(
            f"{name}={value!r} is for a binary treatment only, and cannot be used with "
            f"{cause}. {advice}"
        )

    for name, value in options.items():
        if name not in _BINARY_ONLY:
            raise InputError(f"There is no option {name}=; help(jaxps.contrast) lists them.")
        default, advice = _BINARY_ONLY[name]
        if value is not default and not (isinstance(value, str) and value == default):
            refuse(name, value, advice)
    if scheme == "generalized":
        raise InputError(
            "scheme='generalized' is for a binary treatment only. Use 'ordinary' or 'bayesian'."
        )
    refuse_misplaced("method", method)
    refuse_misplaced("fit", fit)
    if not isinstance(fit, Regularized):
        check_choice("fit", fit, FIT_NAMES)
    if not (isinstance(fit, str) and fit in FITS and FITS[fit].any_arms):
        refuse("fit", fit, f"Choose from: {', '.join(n for n in FITS if FITS[n].any_arms)}.")
    able = dict.fromkeys(kind.name for kind in METHODS.values() if issubclass(kind, AnyArms))
    if not isinstance(method, Method) and str(method) not in METHODS:
        check_choice("method", method, able)
    kind = type(method) if isinstance(method, Method) else METHODS[str(method)]
    if not issubclass(kind, AnyArms):
        refuse("method", kind.name, f"Choose from: {', '.join(able)}.")


def check_without_outcome(method: Method, binary: bool) -> None:
    if Uses.OUTCOME in method.uses:
        others = (
            ", 'pairs', 'stratify' or 'nearest' with bias_adjust=False, or give a matching method "
            "a number as its bandwidth, radius or k"
        )
        raise InputError(
            f"method={method.name!r} needs an outcome, for its model or to tune itself. "
            f"Without one, use 'ipw'{others if binary else ''}."
        )


def check_summary(pipeline: Pipeline, outcome: str, binary: bool) -> None:
    method = pipeline.method
    if not isinstance(pipeline.summary, Means) and not isinstance(method, Reweights):
        able = [k for k in METHODS.values() if issubclass(k, Reweights)]
        able = [k for k in dict.fromkeys(able) if binary or issubclass(k, AnyArms)]
        names = " or ".join(f"method={kind.name!r}" for kind in able)
        raise InputError(
            f"method={method.name!r} estimates means only, and not {outcome}. Use {names}, "
            "whose weights stand for a whole distribution. With fit='entropy' the covariates' "
            "means are balanced exactly."
        )


def check_study(pipeline: Pipeline, study: Study, binary: bool) -> None:
    """Refuse an estimator that lacks a model that it needs, or cannot honour the data."""
    method, example = pipeline.method, f"treatment='{study.treatment} ~ age + educ'"
    check_summary(pipeline, study.outcome, binary)
    if Uses.LEARNERS in method.uses and "score" in study.has:
        raise InputError("score= supplies the score that learners= would learn. Give only one.")
    if pipeline.settings.equations and not study.has & {"x", "score"}:
        known = ", or name a column of known scores with score="
        known = known if binary and Uses.LEARNERS not in method.uses else ""
        raise InputError(f"Give the score's covariates, as in {example}{known}.")
    if "survey" in study.has:
        check_survey(method)
    _refuse(method.refusal(study, str(pipeline.settings.estimand)))
    if Uses.COVARIATES in method.uses and "x" not in study.has:
        raise InputError(f"method={method.name!r} needs covariates, as in {example}.")
    balances = any(isinstance(equation, Balance) for equation in pipeline.settings.equations)
    if balances and "x" in study.has and "intercept" not in study.has:
        raise InputError(
            f"fit={pipeline.fit!r} balances means, so the treatment formula needs its intercept."
        )
    if pipeline.settings.outcome_link == "logit" and not (
        "risks" in study.has or method.scales_outcome
    ):
        raise InputError(f"A logit outcome model needs {study.outcome!r} to lie from 0 to 1.")
    if "missing_outcome" in study.has and not isinstance(method, SmoothMethod):
        raise InputError(
            f"missing_outcome='weight' is for weighting and regression, not "
            f"method={method.name!r}. Use method='ipw' or 'aipw', or impute and pool the results."
        )
    if "missing_outcome" in study.has and not study.has & {"x", "z"}:
        raise InputError(
            f"missing_outcome='weight' needs covariates that explain the gaps, as in {example}."
        )


def against_analytic(pipeline: Pipeline) -> str | None:
    """Name the option that leaves no analytic standard error, if one does."""
    if isinstance(pipeline.method, OwnVariance):
        return None
    if not isinstance(pipeline.method, SmoothMethod):
        return f"method={pipeline.method.name!r}"
    return f"fit={pipeline.fit!r}" if pipeline.is_trained else None


def check_analytic(pipeline: Pipeline) -> None:
    if option := against_analytic(pipeline):
        raise InputError(f"{option} has no analytic standard error; use the bootstrap.")


def check_bootstrap(pipeline: Pipeline, scheme: str, outcome_model: bool, clustered: bool) -> None:
    if isinstance(pipeline.method, OwnVariance):
        raise InputError(pipeline.method.against_bootstrap)
    if scheme != "generalized":
        return
    if Uses.POOLED not in pipeline.method.uses or not outcome_model:
        raise InputError(
            "The generalized bootstrap centres on the unweighted regression, so all its adjustment "
            "comes from the outcome model. It needs method='wls' and outcome covariates."
        )
    if pipeline.settings.estimand != "ate" or clustered:
        raise InputError("The generalized bootstrap is defined for the ATE on independent rows.")


def check_survey(method: Method) -> None:
    if isinstance(method, OwnVariance):
        raise InputError(
            f"method={method.name!r} has errors of its own, which cannot honour a survey's strata "
            "or replicate weights. Use method='ipw', 'aipw' or 'stratify', or to match, 'ridge'."
        )


def lone_strata(labels: list[object], name: str) -> str:
    shown = ", ".join(map(repr, labels[:5])) + ", ..." * (len(labels) > 5)
    subject = f"strata {shown} have" if labels[1:] else f"stratum {shown} has"
    return (
        f"In {name}, the {subject} only one cluster, which shows no variance. If rows were left "
        "out beforehand, give the whole survey and choose them with subset=. Otherwise merge such "
        "a stratum with a similar one (collapse it), or if its cluster was chosen with certainty, "
        "take the units sampled within it as its clusters."
    )


def check_survey_draws(scheme: str, stratify: object) -> None:
    if scheme != "ordinary" or stratify is True:
        option = "stratify=True" if scheme == "ordinary" else f"scheme={scheme!r}"
        raise InputError(
            f"{option} cannot honour strata=. Leave it out: the draws are then those of Rao and "
            "Wu, of clusters within the survey's strata."
        )


def check_missing_outcome(missing_outcome: str, scheme: str) -> None:
    if missing_outcome == "weight" and scheme == "generalized":
        raise InputError(
            "scheme='generalized' refits no weights, so it cannot be used with "
            "missing_outcome='weight'. Use scheme='ordinary' or 'bayesian'."
        )
