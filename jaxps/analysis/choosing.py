"""Which inference a request gets."""

from collections.abc import Sequence
from typing import Literal

from jaxps.choices import InferenceName
from jaxps.data.problem import Problem
from jaxps.errors import check_choice
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.validation import check_analytic
from jaxps.inference import clusters, defaults
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.replicates import Replicates

InferenceChoice = InferenceName | Bootstrap | Replicates | None
# A request that has been checked. What it leaves open is decided once the data are known.
Wanted = Literal["auto", "analytic"] | Bootstrap | Replicates | None


def choose_inference(estimator: Estimator, wanted: InferenceChoice) -> Wanted:
    if wanted is None or isinstance(wanted, Bootstrap | Replicates):
        return wanted
    check_choice("inference", wanted, ("auto", "analytic", "bootstrap"))
    if wanted == "analytic":
        check_analytic(pipeline_of(estimator))
    return Bootstrap() if wanted == "bootstrap" else wanted


def replicates_in(wanted: InferenceChoice) -> Replicates | None:
    return wanted if isinstance(wanted, Replicates) else None


def is_automatic(wanted: Wanted) -> bool:
    """Tell whether the intervals are ours to choose. Replicates only say how a survey was drawn."""
    return wanted == "auto" or isinstance(wanted, Replicates)


def decide(
    problem: Problem, estimators: Sequence[Estimator], requests: Sequence[Wanted]
) -> list[tuple[Inference, bool]]:
    """Each estimator's inference, and whether the user left the choice open.

    The estimators that are bootstrapped share their draws, so these must be valid for them all.
    """
    kinds = [
        _automatic(problem, estimator) if wanted == "auto" else wanted
        for estimator, wanted in zip(estimators, requests, strict=True)
    ]
    drawn = [e for e, kind in zip(estimators, kinds, strict=True) if isinstance(kind, Bootstrap)]
    return [
        (defaults.settled(kind, drawn, problem.cluster is not None), kind.stratify is None)
        if isinstance(kind, Bootstrap)
        else (kind, is_automatic(wanted))
        for kind, wanted in zip(kinds, requests, strict=True)
    ]


def _automatic(problem: Problem, estimator: Estimator) -> Inference:
    summaries, data = [one.summary for one in problem.listed or [problem]], problem.arrays
    found = defaults.automatic(
        estimator,
        summaries,
        problem.score is None,
        data.cluster is not None,
        data.strata is not None,
    )
    if found != "jackknife" or data.cluster is None:
        return found
    few = clusters.needs_jackknife(data.cluster, data.d, data.weights, len(problem.arms))
    return found if few else "analytic"
