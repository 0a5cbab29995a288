"""What the summary and the report say of the errors and intervals that were found."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxps import references as by
from jaxps.data.captions import variable_caption
from jaxps.estimators.method import OwnVariance
from jaxps.inference import defaults
from jaxps.inference.draws.jackknife import MOST_DELETIONS
from jaxps.inference.options import Bootstrap
from jaxps.references import Sentence, say
from jaxps.render.numbers import significant
from jaxps.results import joint, uncertainty
from jaxps.results.describing import learners, periods, surveys
from jaxps.results.record import Record

# By the name of the inference.
_ERRORS = {
    "none": say("No standard errors were computed"),
    "analytic": say(
        "Standard errors are sandwich errors that allow for every fitted model",
        by.LUNCEFORD_DAVIDIAN,
    ),
    "cluster jackknife": say(
        "Standard errors come from leaving out {units} in turn and refitting",
        by.MACKINNON,
    ),
    "ordinary bootstrap": say(
        "Standard errors come from {draws} bootstrap draws, each of which repeats every fit",
        by.EFRON_1979,
    ),
    "bayesian bootstrap": say(
        "Standard errors come from {draws} draws of the Bayesian bootstrap, each of which repeats "
        "every fit",
        by.RUBIN,
    ),
    "generalized bootstrap": say(
        "Standard errors come from {draws} draws of the generalized bootstrap, which samples "
        "participants in proportion to their propensity weights",
        by.LI_LAWSON,
    ),
}

_INTERVALS = {
    "percentile": say("Intervals are percentiles of the draws"),
    "basic": say("Intervals are basic bootstrap intervals"),
    "bca": say("Intervals are bias-corrected and accelerated", by.EFRON_1987),
}


def described(record: Record) -> str:
    """How the errors and intervals were found, in a phrase."""
    inference, cluster = record.source.inference, record.problem.request.cluster
    strata, fitted = record.problem.request.strata, "weights" if record.problem.periods else "score"
    if inference is None:
        return "none"
    if record.lone_arm is not None:
        return "none is possible"
    words = uncertainty.inference_name(inference) + learners.phrase(record)
    freedom = record.uncertainty.degrees_of_freedom("effect")
    shape = "normal" if math.isinf(freedom) else f"t({significant(float(freedom))})"
    if record.uncertainty.by_score:
        shape = "score" if math.isinf(freedom) else f"{shape} score"
    if isinstance(inference, Bootstrap):
        kind = shape if inference.interval == "normal" else inference.interval
        failed = f" ({record.n_failed_draws:,} failed)" if record.n_failed_draws else ""
        words += f", {inference.draws:,} draws{failed}, seed {inference.seed}, {kind} interval, "
        within = "stratified by arm" if uncertainty.within_arms(record) else "unstratified"
        words += within if strata is None else "rescaled as by Rao and Wu"
    else:
        corrected = uncertainty.is_corrected(record)
        if isinstance(method := record.estimator.method, OwnVariance):
            phrase, _ = method.describe_errors(record.fitted.fitted_score, corrected)
            words += f", {phrase}"
        elif inference == "analytic":
            words += f", allowing for the estimated {fitted}" * record.estimates_score
            words += ", corrected for leverage (HC3)" * corrected
        words += f", {shape} interval" * (shape != "normal")
    words += f", clustered by {cluster}" if cluster else ""
    return words + (f", in strata of {strata}" if strata else "")


def corrections(record: Record) -> list[str]:
    """List what the default inference did beyond the one that it is named after."""
    if record.covariance is None:
        return []
    own = isinstance(record.estimator.method, OwnVariance)
    made = {
        "variance floor" if own else "HC3": uncertainty.is_corrected(record),
        "t quantiles": math.isfinite(record.uncertainty.degrees_of_freedom("effect")),
        "score intervals": record.uncertainty.by_score,
    }
    return [name for name, applied in made.items() if applied]


def notes(record: Record) -> list[str]:
    """What a reader must know to interpret the inference."""
    inference, estimator = record.source.inference, record.estimator
    if not record.problem.outcome:
        return []
    summaries = [one.problem.summary for one in record.outcomes or [record]]
    found = list(dict.fromkeys(note for summary in summaries for note in summary.notes))
    found = [periods.note(record)] if record.problem.periods else found
    if any(not np.array_equal(one.after, record.after) for one in record.outcomes):
        found.append(
            "The weights differ between the outcomes. The sizes and the balance shown are those of "
            f"{record.outcomes[0].problem.outcome}; each outcome's result has its own."
        )
    if isinstance(inference, Bootstrap) and inference.scheme == "generalized":
        found.append(
            "The generalized bootstrap centres on the unweighted regression, which is the "
            "effect shown: all adjustment for confounding comes from the outcome covariates."
        )
    elif defaults.estimates_kept_rows(estimator, record.problem.score is None):
        if inference == "analytic":
            found.append("Analytic errors take the kept rows as given.")
        elif record.draws is not None:
            found.append("The kept rows are estimated too, so each draw is trimmed anew.")
    if record.fitted.shrinkage or estimator.cap is not None:
        found.append(
            "Shrinking and capping trade bias for variance; the interval does not allow for bias."
        )
    if further := _in_subgroups(record):
        found.append(f"Subgroups with a small arm or few events also get {further}.")
    return found


def _in_subgroups(record: Record) -> str:
    made = dict.fromkeys(name for part in record.subgroups.values() for name in corrections(part))
    return ", ".join(name for name in made if name not in corrections(record))


def sentences(contrasts: Sequence[Record]) -> Iterator[Sentence]:
    """Of several contrasts, what holds for only some of them is said of small arms."""
    problem, plan = contrasts[0].problem, contrasts[0].source.inference
    if not problem.outcome:
        return
    inferred = [pair for pair in contrasts if pair.lone_arm is None]
    if plan is None or not inferred:
        yield _ERRORS["none"]
        return
    yield from _errors(inferred)
    if problem.request.cluster is not None and not problem.request.is_survey:
        yield say(
            f"Participants were clustered by {variable_caption(problem, problem.request.cluster)}"
        )
    if problem.periods is not None:
        yield say("The participant, with all of their periods, was the unit")
    yield from _intervals(inferred)
    if further := next(filter(None, map(_in_subgroups, inferred)), ""):
        yield say(f"Subgroups with a small arm or few events also get {further}")
    if any(line.term.endswith("_ratio") for pair in inferred for line in joint.lines(pair)):
        yield say("Intervals and p-values of ratios are formed on the log scale")


def _errors(contrasts: Sequence[Record]) -> Iterator[Sentence]:
    record, corrected = contrasts[0], any(map(uncertainty.is_corrected, contrasts))
    plan, method, cluster = record.source.inference, record.estimator.method, record.problem.cluster
    if isinstance(method, OwnVariance):
        yield from method.describe_errors(record.fitted.fitted_score, corrected)[1]
        if cluster is not None:
            yield say("The clustering is two-way, by set and by cluster")
        return
    many = cluster is not None and cluster.max() >= MOST_DELETIONS
    units = f"each of {MOST_DELETIONS} groups of clusters" if many else "each cluster"
    draws = f"{plan.draws:,}" if isinstance(plan, Bootstrap) else ""
    if record.problem.request.is_survey:
        yield from surveys.errors(record, draws)
        yield from [say("The learners' predictions were held fixed")] * bool(record.learned)
    else:
        sentence = _ERRORS[uncertainty.inference_name(plan)]
        sentence = sentence if record.learned is None else learners.errors(record)
        yield sentence._replace(text=sentence.text.format(units=units, draws=draws))
    if corrected:
        yield say("In a small arm they are corrected for leverage, as HC3", by.MACKINNON_WHITE)
    if plan == "analytic" and record.n_trimmed:
        yield say("They take those kept by trimming as given")
    if uncertainty.within_arms(record):
        yield say("The draws keep each arm's size fixed")
    if failed := record.n_failed_draws or record.n_failed_deletions:
        yield say(f"Refits that gave no estimate ({failed:,}) were left out")


def _intervals(contrasts: Sequence[Record]) -> Iterator[Sentence]:
    plan = contrasts[0].source.inference
    if isinstance(plan, Bootstrap) and plan.interval != "normal":
        yield _INTERVALS[plan.interval]
        return
    lines = [line for pair in contrasts for line in joint.lines(pair)]
    by_score = any(line.record.uncertainty.by_score for line in lines)
    if by_score:
        where = "For risks" if contrasts[0].problem.periods else "Where events are few"
        yield say(
            f"{where}, intervals and p-values combine each arm's score interval on its effective "
            "size",
            by.NEWCOMBE,
        )
    freedom = [pair.uncertainty.degrees_of_freedom("effect") for pair in contrasts]
    if (len(freedom) == 1 or contrasts[0].problem.request.is_survey) and math.isfinite(freedom[0]):
        df = significant(float(freedom[0]))
        yield say(f"Intervals use the t distribution, with {df} degrees of freedom")
    elif any(map(math.isfinite, freedom)):
        yield say("Where an arm has few participants or clusters, intervals use the t distribution")
    elif isinstance(plan, Bootstrap) and not by_score:
        yield say("Intervals are symmetric about the estimate")
