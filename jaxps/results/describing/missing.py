"""What is said of the missing values in the rows that were kept."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from jaxps import references as by
from jaxps.data.captions import variable_caption
from jaxps.references import Sentence, say
from jaxps.render.document import Fact
from jaxps.results.describing import names
from jaxps.results.record import Record


def _covariates(record: Record) -> dict[str, int]:
    models = filter(None, (record.problem.x, record.problem.z))
    return {name: count for model in models for name, count in model.matrix.gaps.items()}


def _listed(record: Record, caption: Callable[[str], str] = str) -> str:
    return ", ".join(f"{caption(name)} ({count:,})" for name, count in _covariates(record).items())


def _outcomes(record: Record) -> int:
    return int(np.count_nonzero(~record.problem.has_outcome & (record.before > 0)))


def facts(record: Record) -> Iterator[Fact]:
    done = [f"indicators for {listed}"] if (listed := _listed(record)) else []
    for one in record.outcomes or [record]:
        if one.problem.observed is not None:
            what = one.problem.outcome if record.outcomes else "outcomes"
            done.append(f"weighted for {what} ({_outcomes(one):,})")
    if done:
        yield "Missing values", "; ".join(done)


def sentences(record: Record) -> Iterator[Sentence]:
    if listed := _listed(record, partial(variable_caption, record.problem)):
        yield say(
            f"Participants without a value of {listed} were kept, with an indicator or a level "
            "for the gap, which assumes that a value confounds only where it is observed",
            by.ROSENBAUM_RUBIN_1984,
        )
    problem = record.problem
    if problem.observed is not None:
        what = f"values of {names.outcome(problem)}" if problem.request.in_list else "outcomes"
        model = "score" if problem.x else "outcome model"
        yield say(
            f"For the missing {what} ({_outcomes(record):,}), the others' weights were "
            f"divided by their chance of being observed, a logit on the arm and the {model}'s "
            "covariates, which assumes that outcomes are missing at random given these",
            by.SEAMAN_WHITE,
        )


def plain(record: Record) -> dict[str, object]:
    request = record.problem.request
    covariates = _covariates(record)
    values: dict[str, object] = {"missing": request.missing, "missing_covariates": covariates}
    if record.problem.outcome:
        each = {one.problem.outcome: _outcomes(one) for one in record.outcomes}
        values["missing_outcome"] = request.missing_outcome
        values["n_missing_outcomes"] = each or _outcomes(record)
    return values
