"""What an analysis did, in sentences that could start a methods section."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxps import references
from jaxps.data.captions import level_caption
from jaxps.data.reading.frames import label
from jaxps.estimators.method import Method, Uses
from jaxps.estimators.nuisances.fits import Balance, words_of
from jaxps.estimators.nuisances.shrinkage import Shrink
from jaxps.estimators.nuisances.trimming import Trim
from jaxps.estimators.options import describe
from jaxps.inference.options import Bootstrap
from jaxps.kernels.weights import ESTIMANDS
from jaxps.references import Sentence
from jaxps.render.numbers import significant
from jaxps.results import tables
from jaxps.results.describing import facts, inference, learners
from jaxps.results.describing.missing import sentences as of_gaps
from jaxps.results.record import Record


def tell(whole: Record, more: Sequence[Sentence] = ()) -> tuple[list[str], list[str]]:
    """The paragraphs, and the references that they cite, for one contrast or several."""
    contrasts, record = whole.pairs, whole.pairs[0]
    gaps = dict.fromkeys(s for one in whole.outcomes or [record] for s in of_gaps(one))
    aim = list(_aim(record, len(contrasts) > 1))
    adjustment = [*_score(record), *_method(record), *_summaries(whole), *gaps]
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


def _aim(record: Record, every_arm: bool) -> Iterator[Sentence]:
    problem, request = record.problem, record.problem.request
    arms = [f"{problem.treatment} = {label(arm)}" for arm in problem.arms]
    contrast = f"each other arm of {problem.treatment}" if every_arm else arms[1]
    aim = f"the {'average ' * problem.of_mean}effect of {contrast}, against {arms[0]},"
    if problem.outcome:
        aim = f"The analysis estimates {aim} on {problem.outcome},"
    else:
        aim = f"No outcome was looked at. The weights are for estimating {aim}"
    population, *losses = _population(record, arms)
    yield population._replace(text=f"{aim} {population.text}")
    yield from losses
    yield Sentence(
        "A causal reading assumes that the covariates include all that affects both the treatment "
        "and the outcome, and that the arms overlap",
        (references.ROSENBAUM_RUBIN_1983,),
    )
    if missing := problem.input_rows - len(problem.d):
        yield Sentence(f"Rows with missing values ({missing:,}) were dropped")
    if request.weights:
        yield Sentence(f"Rows have the sampling weights in {request.weights}")


def _population(record: Record, arms: list[str]) -> Iterator[Sentence]:
    """Yield the words for the rows that the effect is for, and then any that it is not for."""
    problem, source, fitted = record.problem, record.source, record.fitted
    name, focal = record.estimator.estimand.upper(), 1 if source.focal is None else source.focal
    estimand = ESTIMANDS[record.estimator.estimand]
    whole = _filled(estimand.population, {"treated": arms[focal], "control": arms[0]})
    asked = np.isin(problem.d, tables.target_arms(record)) & (record.before > 0)
    trimmed, unmatched = int((asked & (fitted.kept == 0)).sum()), record.n_unmatched
    everyone = len(estimand.arms) == 2
    limits = [] if everyone else [whole.text]
    if source.subset is not None:
        level = level_caption(problem, problem.request.by, source.level)
        limits.insert(0, f"in the subgroup with {problem.request.by} = {level}")
    if not trimmed and not unmatched:
        yield whole._replace(text=f"{', '.join(limits) or whole.text} (the {name})")
        return
    stayed = ["were not trimmed"] * bool(trimmed) + ["found a match"] * bool(unmatched)
    limits.append(f"for the {asked.sum() - trimmed - unmatched:,} rows that {' and '.join(stayed)}")
    yield whole._replace(text=", ".join(limits))
    causes = {"trimming": trimmed, "the lack of a match": unmatched}
    lost = " and ".join(f"{cause} left out {count:,}" for cause, count in causes.items() if count)
    yield Sentence(f"Of {asked.sum():,} target rows, {lost}, so this is not the {name} of all")


def _is_balanced(record: Record) -> bool:
    """Whether the final weights still give the arms equal means of the score's columns."""
    assert record.problem.x is not None
    values, d = record.problem.x.matrix.values, record.problem.d
    shares = np.stack([np.where(d == arm, record.after, 0) for arm in (0, 1)])
    control, treated = shares @ values / shares.sum(1, keepdims=True)
    return bool((np.abs(treated - control) <= 1e-4 * values.std(0) + 1e-6 * abs(control)).all())


def _summaries(record: Record) -> Iterator[Sentence]:
    summaries = [one.problem.summary for one in record.outcomes or [record]]
    yield from dict.fromkeys(sentence for one in summaries for sentence in one.sentences())
    if record.outcomes:
        yield Sentence("All the outcomes share one fit of the score, on the same rows")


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
        yield _filled(sentence, {"link": estimator.link, "penalty": record.fitted.penalty or 0.0})
    if estimator.shrink is not None and record.fitted.shrinkage is not None:
        amount = significant(float(record.fitted.shrinkage))
        yield _chosen(estimator.shrink, amount=amount)
    if estimator.trim is not None:
        yield _chosen(estimator.trim)
        rows = {0: "no row", 1: "1 row"}.get(record.n_trimmed, f"{record.n_trimmed:,} rows")
        refit = record.n_trimmed and record.estimates_score
        after = ", and the score was not refitted" if refit else ""
        yield Sentence(f"Over both arms, that left out {rows}{after}")


def _method(record: Record) -> Iterator[Sentence]:
    estimator, by = record.estimator, record.problem.request.by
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
    if estimator.cap is not None:
        yield Sentence(f"Any weight above {significant(estimator.cap, 4)} was lowered to that")
    shared = ", with the fit of the whole sample" if record.estimates_score else ""
    if record.source.subset is not None:
        yield Sentence(f"The method was applied to the subgroup's rows alone{shared}")
    elif record.subgroups:
        yield Sentence(f"The method was also applied within levels of {by}{shared}")
        if any(isinstance(one, Balance) for one in record.source.pipeline.settings.equations):
            yield Sentence("The balance within a level is therefore not exact")
