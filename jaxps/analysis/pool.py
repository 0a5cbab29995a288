"""`pool`: one answer from the analyses of several imputed copies of the data."""

from collections.abc import Iterable

from jaxps.data.problem import Covariates
from jaxps.errors import InputError, warn
from jaxps.estimators.nuisances.learner_contract import learner_name
from jaxps.estimators.nuisances.pooled_logits import LOGITS
from jaxps.estimators.options import describe
from jaxps.estimators.summaries.outcomes import Statistic
from jaxps.results.objects.comparison import Comparison
from jaxps.results.objects.contrasts import Contrasts
from jaxps.results.objects.interface import record_of
from jaxps.results.objects.outcomes import Outcomes
from jaxps.results.objects.pooled import Pooled
from jaxps.results.objects.result import Result
from jaxps.results.record import Record

_COLUMNS = (
    "score",
    "weights",
    "cluster",
    "missing",
    "missing_outcome",
    "separate_scores",
    "strata",
    "subset",
)


def pool(results: Iterable[Result] | Iterable[Contrasts]) -> Pooled:
    """Combine the analyses of multiply imputed copies of the data by Rubin's rules.

    The pooled estimate is the mean over the m copies, and its variance is W + (1 + 1/m) B, where W
    is their mean squared standard error and B the variance of their estimates. Intervals use
    Student's t, and ratios are pooled on the log scale. Score and percentile intervals keep their
    shape, since each side is pooled by itself.

    Args:
        results: What `estimate` or `contrast` gave for each copy, with the same arguments. Their
            kinds of inference and their seeds may differ.

    Returns:
        The combined estimates, as a `Pooled`.

    Raises:
        InputError: There are fewer than two results, they lack standard errors, they come from
            model averaging, or they are not of one analysis.

    Examples:
        Two altered copies stand in here for those of an imputation model.

        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> copies = [data.assign(educ=data.educ.mask(data.age > 50, x)) for x in (8, 12)]
        >>> pooled = ps.pool([ps.estimate(one, model, "re78", estimand="att") for one in copies])
        >>> print(f"{pooled.effect:.0f} ({pooled.std_error:.0f})")
        134 (605)
    """
    if isinstance(results, Contrasts | Comparison | Outcomes) or not isinstance(results, Iterable):
        raise InputError("pool needs a list of results, one for each imputed copy of the data.")
    copies = list(map(_checked, results))
    if len(copies) < 2:
        raise InputError(
            f"pool needs the results of two or more imputed copies, not {len(copies)}."
        )
    first, *others = (_analysis(record_of(one)) for one in copies)
    for number, other in enumerate(others, 2):
        for name, value in first.items():
            if other[name] != value:
                hint = (
                    " Leave out any copy that was not imputed. If rows were chosen by an imputed "
                    "column, keep them all, and give that choice as by=."
                ) * ("rows" in name)
                raise InputError(
                    f"Results 1 and {number} are not of the same analysis of imputed copies: they "
                    f"differ in {name} ({value!r} and {other[name]!r}).{hint}"
                )
    pooled = Pooled(copies)
    for finding in pooled.findings:
        # The copies have issued their own.
        if finding.code == "not_pooled":
            warn(finding)
    return pooled


def _checked(result: object) -> Result | Contrasts:
    if isinstance(result, Comparison):
        raise InputError("Pool one method at a time, as in pool([one['ipw'] for one in results]).")
    if isinstance(result, Outcomes):
        first = next(iter(result))
        raise InputError(
            f"Pool one outcome at a time, as in pool([one[{first!r}] for one in results])."
        )
    if not isinstance(result, Result | Contrasts):
        raise InputError(
            f"pool takes results of estimate or contrast, not {type(result).__name__}."
        )
    source = record_of(result).source
    if source.inference is None:
        raise InputError("Rubin's rules need standard errors; estimate with inference='auto'.")
    if source.terms:
        raise InputError(
            "Rubin's rules need estimates that are about normal, which those of method='average' "
            "are not. Use method='ipw'."
        )
    return result


def _analysis(record: Record) -> dict[str, object]:
    """List what defines an analysis. How the formulas are spaced or ordered does not."""
    problem, request = record.problem, record.problem.request
    learners = request.learners if record.learned else None

    def terms(model: Covariates | None) -> list[str]:
        return sorted(":".join(sorted(key)) or "1" for key in model.matrix.terms) if model else []

    options = describe(record.estimator)
    formulas = problem.periods.protocol.formulas if problem.periods else {}
    return {
        "the function that made them": "contrast" if record.has_contrasts else "estimate",
        "the treatment": problem.treatment,
        "the arms": problem.arms,
        "the outcome": problem.outcome,
        # A function that is defined anew for each copy is still the same statistic.
        "what is compared": None
        if isinstance(request.summarized, Statistic)
        else request.summarized,
        "method": record.estimator.method.name,
        **{name: value for name, value in options.items() if name != "method"},
        "the method's settings": options["method"],
        "the target arm": record.source.focal,
        "the treatment formula": terms(problem.x),
        **{
            f"the {name} formula": "".join(formulas.get(name, "").split()) or None
            for name in list(LOGITS)[1:]
        },
        "the outcome formula": terms(problem.z),
        **{name: getattr(request, name) for name in _COLUMNS},
        "by": request.by_columns,
        "the learners": learners and tuple(map(learner_name, (learners.score, learners.outcome))),
        "clip": learners and learners.clip,
        "the subgroup": record.source.group,
        "the number of rows used": record.n if problem.periods else len(problem.d),
    }
