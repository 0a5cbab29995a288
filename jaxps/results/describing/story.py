"""What an analysis did, in sentences that could start a methods section."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from jaxps import references
from jaxps.data.captions import transformation, variable_caption
from jaxps.data.problem import Problem
from jaxps.data.reading.frames import label
from jaxps.estimators.method import Method, Uses
from jaxps.estimators.nuisances.fits import Balance, words_of
from jaxps.estimators.nuisances.shrinkage import Shrink
from jaxps.estimators.nuisances.trimming import Percentiles, Trim
from jaxps.estimators.options import describe
from jaxps.estimators.summaries.outcomes import Survival
from jaxps.inference.options import Bootstrap
from jaxps.kernels.weights import ESTIMANDS
from jaxps.references import Sentence
from jaxps.render.numbers import significant
from jaxps.results import heterogeneity, tables
from jaxps.results.describing import facts, inference, learners, names, periods, surveys
from jaxps.results.describing.missing import sentences as of_gaps
from jaxps.results.record import Record

_MOST_NAMED = 40


def tell(whole: Record, more: Sequence[Sentence] = ()) -> tuple[list[str], list[str]]:
    """The paragraphs, and the references that they cite, for one contrast or several."""
    contrasts, record = whole.pairs, whole.pairs[0]
    gaps = dict.fromkeys(s for one in whole.outcomes or [record] for s in of_gaps(one))
    varies = record.problem.periods is not None
    aim = list(periods.aim(record) if varies else _aim(whole, record, len(contrasts) > 1))
    score = periods.fits(record) if varies else _score(record)
    adjustment = [*score, *_method(record), *_summaries(whole), *gaps]
    adjustment += _subgroups(whole)
    parts = [aim, adjustment, list(inference.sentences(contrasts)), more]
    papers = {paper for part in parts for sentence in part for paper in sentence.papers}
    paragraphs = [" ".join(map(_cited, part)) for part in parts if part]
    return paragraphs, sorted(paper.entry for paper in papers)


def _cited(sentence: Sentence) -> str:
    sources = "; ".join(paper.citation for paper in sentence.papers)
    return f"{sentence.text} ({sources})." if sources else f"{sentence.text}."


def _filled(sentence: Sentence, fields: Mapping[str, object]) -> Sentence:
    def words(value: object) -> str:
        if isinstance(value, list):
            return ", ".join(map(str, value))
        if isinstance(value, dict):
            return ", ".join(f"{words(amount)} in {name}" for name, amount in value.items())
        if value == "inf":
            return "infinite"
        return significant(value, 4) if isinstance(value, int | float) else str(value)

    return sentence._replace(text=sentence.text.format(**{k: words(v) for k, v in fields.items()}))


def _chosen(option: Method | Shrink | Trim, **more: object) -> Sentence:
    return _filled(option.sentence, describe(option) | more)


def _aim(whole: Record, record: Record, every_arm: bool) -> Iterator[Sentence]:
    problem, request = record.problem, record.problem.request
    treatment = names.treatment(problem)
    arms = [f"{treatment} = {label(arm)}" for arm in problem.arms]
    contrast = f"each other arm of {treatment}" if every_arm else arms[1]
    contrast += f", against {arms[0]},"
    if names.is_yes_or_no(problem):
        contrast, arms = treatment, [f"no {treatment}", treatment]
    aim = f"the {'average ' * problem.of_mean}effect of {contrast}"
    if problem.outcome:
        aim = f"The analysis estimates {aim} on {names.outcomes(whole)},"
    else:
        aim = f"No outcome was looked at. The weights are for estimating {aim.rstrip(',')},"
    population, *losses = _population(record, arms)
    yield population._replace(text=f"{aim} {population.text}")
    yield from losses
    yield from _covariates(problem)
    yield Sentence(
        "A causal reading assumes that the covariates include all that affects both the treatment "
        "and the outcome, and that the arms overlap",
        (references.ROSENBAUM_RUBIN_1983,),
    )
    yield from surveys.domain(record)
    if missing := problem.input_rows - len(problem.d):
        yield Sentence(f"Participants with missing values ({missing:,}) were excluded")
    if request.weights:
        yield Sentence(f"Sampling weights ({variable_caption(problem, request.weights)}) were used")


def _covariates(problem: Problem) -> Iterator[Sentence]:
    curved = {
        name: f" ({kind})"
        for matrix in problem.matrices
        for factor in matrix.made_of
        if (kind := transformation(factor))
        for name in factor.uses
    }
    words = [variable_caption(problem, name) + curved.get(name, "") for name in problem.covariates]
    if len(words) > _MOST_NAMED:
        yield Sentence(f"There were {len(words):,} covariates")
    elif words:
        yield Sentence(f"The covariate{'s were' if words[1:] else ' was'} {names.listed(words)}")
    if any(len(term) > 1 for matrix in problem.matrices for term in matrix.terms):
        yield Sentence("The models included interactions among them")


def _population(record: Record, arms: list[str]) -> Iterator[Sentence]:
    """Yield the words for those whom the effect is for, and then for any whom it is not for."""
    problem, source, fitted = record.problem, record.source, record.fitted
    name, focal = record.estimator.estimand.upper(), 1 if source.focal is None else source.focal
    estimand = ESTIMANDS[record.estimator.estimand]
    whole = _filled(estimand.population, {"treated": arms[focal], "control": arms[0]})
    asked = np.isin(problem.d, tables.target_arms(record)) & (record.before > 0)
    trimmed, unmatched = int((asked & (fitted.kept == 0)).sum()), record.n_unmatched
    everyone = len(estimand.arms) == 2
    limits = [] if everyone else [whole.text]
    if source.group is not None:
        limits.insert(0, f"in the subgroup with {names.subgroup(problem, source.group)}")
    if not trimmed and not unmatched:
        yield whole._replace(text=f"{', '.join(limits) or whole.text} (the {name})")
        return
    stayed = " and ".join(
        ["were not trimmed"] * bool(trimmed) + ["found a match"] * bool(unmatched)
    )
    limits.append(f"for the {asked.sum() - trimmed - unmatched:,} participants who {stayed}")
    yield whole._replace(text=", ".join(limits))
    causes = {"trimming": trimmed, "the lack of a match": unmatched}
    lost = " and ".join(f"{cause} left out {count:,}" for cause, count in causes.items() if count)
    yield Sentence(
        f"Of {asked.sum():,} in the target population, {lost}, so this is not the {name} of all"
    )


def _is_balanced(record: Record) -> bool:
    """Whether the final weights still give the arms equal means of the score's columns."""
    assert record.problem.x is not None
    values, d = record.problem.x.matrix.values, record.problem.d
    shares = np.stack([np.where(d == arm, record.after, 0) for arm in (0, 1)])
    control, treated = shares @ values / shares.sum(1, keepdims=True)
    return bool((np.abs(treated - control) <= 1e-4 * values.std(0) + 1e-6 * abs(control)).all())


def _summaries(record: Record) -> Iterator[Sentence]:
    problems = [one.problem for one in record.outcomes or [record]]
    yield from dict.fromkeys(sentence for one in problems for sentence in _summary(one))
    if record.outcomes:
        yield Sentence("All the outcomes share one fit of the score, on the same participants")


def _summary(problem: Problem) -> Iterator[Sentence]:
    if isinstance(wanted := problem.request.summarized, Survival):
        if wanted.entry is not None:
            yield Sentence(
                "Participants were at risk from their time of entry, which is assumed to be "
                "independent of the event; the curves are for those without it at the first entry"
            )
        if wanted.censor_at is not None:
            yield Sentence(f"Follow-up was censored at {names.moment(problem, wanted.censor_at)}")
    horizon = names.moment(problem, getattr(problem.summary, "horizon", None) or 0)
    for sentence in problem.summary.sentences():
        yield _filled(sentence, {"horizon": horizon})
    if isinstance(wanted, Survival):
        other = "Any other censoring" if problem.periods else "Censoring"
        yield Sentence(f"{other} is assumed to be independent of the event within each arm")


def _score(record: Record) -> Iterator[Sentence]:
    problem, estimator = record.problem, record.estimator
    if not estimator.uses_score or record.fitted.score_status:
        return
    (short, sentence), equations = (
        words_of(estimator.fit),
        record.source.pipeline.settings.equations,
    )
    if record.learned is not None:
        yield from learners.sentences(record)
    elif problem.request.score is not None:
        yield Sentence(f"The propensity score was taken as known, from {problem.request.score}")
    elif len(problem.arms) > 2 and estimator.fit == "mle":
        text = "Each arm's probability comes from a multinomial logit"
        yield Sentence(text, (references.IMBENS_2000,))
    elif isinstance(equations[0], Balance) and not _is_balanced(record):
        yield Sentence(f"The score was fitted for balance: {short}", sentence.papers)
        yield Sentence("After the steps that follow, the arms' covariate means are no longer equal")
    else:
        yield _filled(
            sentence,
            {
                "link": estimator.link.replace("logit", "logistic"),
                "penalty": record.fitted.penalty or 0.0,
            },
        )
    if estimator.shrink is not None and record.fitted.shrinkage is not None:
        amount = significant(float(record.fitted.shrinkage))
        yield _chosen(estimator.shrink, amount=amount)
    if estimator.trim is not None:
        yield _chosen(estimator.trim)
        lost = {0: "nobody", 1: "1 participant"}
        rows = lost.get(record.n_trimmed, f"{record.n_trimmed:,} participants")
        refit = record.n_trimmed and record.estimates_score
        after = ", and the score was not refitted" if refit else ""
        yield Sentence(f"Over both arms, that left out {rows}{after}")


def _method(record: Record) -> Iterator[Sentence]:
    estimator = record.estimator
    modelled, plan = record.problem.has_outcome_covariates, record.source.inference
    fields = describe(estimator.method) | {"outcome_model": modelled}
    if isinstance(plan, Bootstrap) and plan.scheme == "generalized":
        yield Sentence(
            "The effect is the treatment's coefficient in an unweighted regression on the outcome "
            "model's covariates, which alone adjust for confounding; the score guides the draws"
        )
    else:
        yield _chosen(estimator.method, **estimator.method.sentence_fields(record.fitted.details))
    if Uses.WEIGHTS | Uses.Z in estimator.method.uses and not modelled:
        yield Sentence("Here that model has only an intercept, so all rests on the score")
    caption = partial(variable_caption, record.problem)
    if exact := estimator.method.exact_columns:
        fields["exact"] = list(map(caption, exact))
    if estimator.method.caliper_columns:
        fields["calipers"] = {caption(name): width for name, width in fields["calipers"].items()}
    for name, value in fields.items():
        word = value if isinstance(value, str) and value != "inf" else None
        if value and (name, word) in estimator.method.field_sentences:
            yield _filled(estimator.method.field_sentences[name, word], fields)
    if chosen := facts.tuned(record):
        yield Sentence(f"Leave-one-out cross-validation chose {chosen}")
    if estimator.method.has_outcome_model and estimator.outcome_link == "logit":
        yield Sentence("The outcome model is a logit")
    if estimator.stabilize:
        yield Sentence("The weights were stabilised by each arm's share of the sample")
    if isinstance(cap := estimator.cap, Percentiles):
        yield Sentence(
            f"The weights were truncated at their percentiles {cap.low:g} and {cap.high:g}"
        )
    elif cap is not None:
        yield Sentence(f"Any weight above {significant(cap, 4)} was lowered to that")


def _subgroups(record: Record) -> Iterator[Sentence]:
    problem, separate = record.problem, record.problem.request.separate_scores
    own = "the score refitted there" if separate else "the score of the whole sample"
    score = f", with {own}" * record.pairs[0].estimates_score
    if record.source.group is not None:
        yield Sentence(f"The method was applied to the subgroup alone{score}")
    elif record.subgroups:
        columns = names.listed(variable_caption(problem, by) for by in problem.request.by_columns)
        yield Sentence(f"The method was also applied within each level of {columns}{score}")
        equations = record.source.pipeline.settings.equations
        if any(isinstance(one, Balance) for one in equations) and not separate:
            yield Sentence("The balance within a level is therefore not exact")
        if heterogeneity.can_test(record):
            yield Sentence("Heterogeneity between the levels was judged by Wald tests")
