"""What is said of cross-fitted learners."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxps.estimators.nuisances.learner_contract import learner_name
from jaxps.inference.options import Bootstrap
from jaxps.references import Sentence, say
from jaxps.render.document import Fact
from jaxps.results.record import Record


def plain(record: Record) -> dict[str, Any]:
    learned, learners = record.learned, record.problem.request.learners
    if learned is None or learners is None:
        return {"learners": None, "n_clipped": 0}
    return {
        "learners": {
            "score": learner_name(learners.score),
            "outcome": learner_name(learners.outcome),
            "folds": learned.folds,
            "clip": learners.clip,
            "seed": learners.seed,
        }
        | ({"repeats": learners.repeats} if learners.repeats > 1 else {}),
        "n_clipped": int(np.count_nonzero(learned.clipped & (record.before > 0))),
    }


def _told(record: Record) -> tuple[dict[str, Any], str, str]:
    """Return the learners' settings, and the words for their folds and for the clipping."""
    values, learners = plain(record), record.problem.request.learners
    assert learners is not None
    settings = values["learners"]
    folds = f"{settings['folds']} random folds"
    folds += f", averaged over {learners.repeats} repeats" * (learners.repeats > 1)
    if isinstance(learners.folds, str):
        folds = f"the {settings['folds']} folds in {learners.folds}"
    count = "1 score was" if values["n_clipped"] == 1 else f"{values['n_clipped']:,} scores were"
    return settings, folds, f"{count} clipped to [{learners.clip:g}, {1 - learners.clip:g}]"


def facts(record: Record) -> Iterator[Fact]:
    (names, folds, clipped), problem = _told(record), record.problem
    outcome = problem.request.outcome if problem.z else "on the score's covariates"
    yield "Score", f"{names['score']}, {problem.request.treatment}"
    yield "Outcome model", f"{names['outcome']}, {outcome}"
    yield "Cross-fitting", f"{folds}; {clipped}"


def sentences(record: Record) -> Iterator[Sentence]:
    names, folds, clipped = _told(record)
    yield say(
        f"The propensity score was learned by {names['score']}, and each arm's outcome by "
        f"{names['outcome']}, cross-fitted over {folds}; {clipped}"
    )


def errors(record: Record) -> Sentence:
    plan, source = record.source.inference, "the orthogonal score"
    if isinstance(plan, Bootstrap):
        source = f"{plan.draws:,} draws of a multiplier bootstrap, which reweights {source}"
    elif plan == "jackknife":
        source = f"a jackknife over clusters of {source}"
    return say(f"Standard errors come from {source}, with the learners' predictions held fixed")


def phrase(record: Record) -> str:
    """Return what follows the name of the inference in the summary."""
    if record.learned is None:
        return ""
    how = "as multipliers of" if isinstance(record.source.inference, Bootstrap) else "from"
    return f", {how} the orthogonal score (learners held fixed)"
