"""What an analysis did, in sentences that could start a methods section."""

from collections.abc import Iterator, Mapping

from jaxps import references
from jaxps.data.frames import label
from jaxps.estimators.method import Method, OwnVariance
from jaxps.estimators.nuisances.fits import FITS
from jaxps.estimators.nuisances.shrinkage import Shrink
from jaxps.estimators.nuisances.trimming import Trim
from jaxps.estimators.options import describe
from jaxps.inference.options import Bootstrap
from jaxps.kernels.weights import ESTIMANDS
from jaxps.references import Sentence
from jaxps.render.numbers import significant
from jaxps.results import uncertainty
from jaxps.results.describing import facts, wording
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
    focal = 1 if record.source.focal is None else record.source.focal
    population = _filled(
        ESTIMANDS[record.estimator.estimand].population,
        {"treated": arms[focal], "control": arms[0]},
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
    elif len(problem.arms) > 2 and estimator.fit == "mle":
        text = "Each arm's probability comes from a multinomial logit"
        yield Sentence(text, (references.IMBENS_2000,))
    else:
        yield _filled(FITS[estimator.fit].sentence, {"link": estimator.link})
    if estimator.shrink is not None and record.fitted.shrinkage is not None:
        amount = significant(float(record.fitted.shrinkage))
        yield _chosen(estimator.shrink, amount=amount)
    if estimator.trim is not None:
        yield _chosen(estimator.trim)
        yield Sentence("The score was not refitted, and the effect is for the rows kept")


def _method(record: Record) -> Iterator[Sentence]:
    estimator, by = record.estimator, record.problem.request.by
    fields = describe(estimator.method) | {"outcome_model": record.problem.z is not None}
    yield _chosen(estimator.method)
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
        yield Sentence(f"The weights were capped at {significant(estimator.cap, 4)}")
    if by is not None:
        yield Sentence(f"The method was also applied within levels of {by}, without a new score")


def _inference(record: Record) -> Iterator[Sentence]:
    plan, problem, method = record.source.inference, record.problem, record.estimator.method
    if not problem.outcome:
        return
    name = uncertainty.inference_name(plan)
    if plan == "analytic" and isinstance(method, OwnVariance):
        yield from method.describe_errors(record.fitted.fitted_score)[1]
    elif isinstance(plan, Bootstrap):
        yield _filled(wording.INFERENCES[name], {"draws": f"{plan.draws:,}"})
        yield wording.INTERVALS[plan.interval]
    else:
        yield wording.INFERENCES[name]
    if plan is not None and problem.request.cluster is not None:
        yield Sentence(f"Rows that share a value of {problem.request.cluster} form one cluster")
    if plan is not None and problem.binary:
        yield Sentence("Intervals and p-values of ratios are formed on the log scale")
