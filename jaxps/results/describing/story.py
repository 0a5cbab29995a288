"""What an analysis did, in sentences that could start a methods section."""

from collections.abc import Iterator, Mapping

from jaxps.data.frames import label
from jaxps.estimators.options import describe
from jaxps.inference.options import Bootstrap
from jaxps.render.numbers import significant
from jaxps.results import uncertainty
from jaxps.results.describing import facts, references, wording
from jaxps.results.describing.wording import Sentence
from jaxps.results.record import Record


def tell(record: Record, every_arm: bool = False) -> tuple[list[str], list[str]]:
    """The paragraphs, and the references that they cite; of one contrast, or of `every_arm`."""
    adjustment = [*_score(record), *_method(record)]
    parts = [[*_aim(record, every_arm)], adjustment, [*_inference(record)]]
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
        if value == "inf":
            return "infinite"
        return significant(value, 4) if isinstance(value, int | float) else str(value)

    return sentence._replace(text=sentence.text.format(**{k: words(v) for k, v in fields.items()}))


def _chosen(table: Mapping[str, Sentence], option: object, **more: object) -> Sentence:
    """A user's own subclass has no sentence, and is only named."""
    fields = describe(option)
    return _filled(
        table.get(fields["kind"], Sentence("The rule {kind} was applied")), fields | more
    )


def _aim(record: Record, every_arm: bool) -> Iterator[Sentence]:
    problem, request = record.problem, record.problem.request
    arms = [f"{problem.treatment} = {label(arm)}" for arm in problem.arms]
    focal = 1 if record.source.focal is None else record.source.focal
    population = _filled(
        wording.POPULATIONS[record.estimator.estimand], {"treated": arms[focal], "control": arms[0]}
    )
    contrast = f"each other arm of {problem.treatment}" if every_arm and arms[2:] else arms[1]
    aim = f"the average effect of {contrast}, against {arms[0]},"
    if problem.outcome:
        aim = f"The analysis estimates {aim} on {problem.outcome},"
    else:
        aim = f"No outcome was looked at. The weights are for estimating {aim}"
    yield population._replace(text=f"{aim} {population.text}")
    yield Sentence(
        "A causal reading assumes that the covariates include all that affects both the treatment "
        "and the outcome, and that the arms overlap",
        (references.ROSENBAUM_RUBIN_1983,),
    )
    if missing := problem.input_rows - len(problem.d):
        yield Sentence(f"Rows with missing values ({missing:,}) were dropped")
    if request.weights:
        yield Sentence(f"Rows have the sampling weights in {request.weights}")


def _score(record: Record) -> Iterator[Sentence]:
    problem, estimator = record.problem, record.estimator
    if not estimator.uses_score:
        return
    if problem.request.score is not None:
        yield Sentence(f"The propensity score was taken as known, from {problem.request.score}")
    elif len(problem.arms) > 2:
        text = "Each arm's probability comes from a multinomial logit"
        yield Sentence(text, (references.IMBENS_2000,))
    else:
        yield _filled(wording.FITS[estimator.fit].sentence, {"link": estimator.link})
    if estimator.shrink is not None and record.fitted.shrinkage is not None:
        amount = significant(float(record.fitted.shrinkage))
        yield _chosen(wording.SHRINKS, estimator.shrink, amount=amount)
    if estimator.trim is not None:
        yield _chosen(wording.TRIMS, estimator.trim)
        yield Sentence("The score was not refitted, and the effect is for the rows kept")


def _method(record: Record) -> Iterator[Sentence]:
    estimator, by = record.estimator, record.problem.request.by
    fields = describe(estimator.method)
    yield _chosen(wording.METHODS, estimator.method)
    for name, value in fields.items():
        word = value if isinstance(value, str) and value != "inf" else None
        if value and (name, word) in wording.SETTINGS:
            yield _filled(wording.SETTINGS[name, word], fields)
    if record.problem.z is not None and fields["kind"] in wording.IF_OUTCOME_MODEL:
        yield wording.IF_OUTCOME_MODEL[fields["kind"]]
    if chosen := facts.tuned(record):
        yield Sentence(f"Leave-one-out cross-validation chose {chosen}")
    if estimator.method.uses_outcome_model and estimator.outcome_link == "logit":
        yield Sentence("The outcome model is a logit")
    if estimator.stabilize:
        yield Sentence("The weights were stabilised by each arm's share of the sample")
    if estimator.cap is not None:
        yield Sentence(f"The weights were capped at {significant(estimator.cap, 4)}")
    if by is not None:
        yield Sentence(f"The method was also applied within levels of {by}, without a new score")


def _inference(record: Record) -> Iterator[Sentence]:
    plan, problem, method = record.source.inference, record.problem, record.estimator.method.name
    if not problem.outcome:
        return
    name = uncertainty.inference_name(plan)
    if plan == "analytic" and method in wording.OWN_ERRORS:
        yield wording.OWN_ERRORS[method]
        estimated = record.fitted.coef is not None and record.estimator.method.uses_score
        if estimated and method in wording.ESTIMATED_SCORE:
            yield wording.ESTIMATED_SCORE[method]
    elif isinstance(plan, Bootstrap):
        yield _filled(wording.INFERENCES[name], {"draws": f"{plan.draws:,}"})
        yield wording.INTERVALS[plan.interval]
    else:
        yield wording.INFERENCES[name]
    if plan is not None and problem.request.cluster is not None:
        yield Sentence(f"Rows that share a value of {problem.request.cluster} form one cluster")
    if plan is not None and problem.binary:
        yield Sentence("Intervals and p-values of ratios are formed on the log scale")
