"""The rows of each subgroup, and a subgroup as a problem of its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxps.data.problem import Covariates, Group, Problem, arm_names
from jaxps.data.reading.frames import Column, plain
from jaxps.data.whitening import find_basis
from jaxps.errors import EstimationError, InputError

MAX_SUBGROUPS = 100


def masks(name: str, column: Column) -> dict[Group, np.ndarray]:
    codes, levels = pd.factorize(column, sort=True)
    if len(levels) > MAX_SUBGROUPS:
        raise InputError(f"by={name!r} has {len(levels)} levels; the limit is {MAX_SUBGROUPS}.")
    return {Group(name, plain(level)): codes == i for i, level in enumerate(levels.tolist())}


def apart(problems: Sequence[Problem], mask: np.ndarray) -> list[Problem]:
    """Weigh only a subgroup's rows, and leave out the columns that are redundant among them.

    The other rows stay, so that all subgroups share their programs and their draws.
    """
    first, models = problems[0], dict[int, Covariates | None]({id(None): None})
    weights = first.weights * mask
    for arm, word in arm_names(first):
        if not weights[first.d == arm].any():
            raise EstimationError(f"The {word} arm has no rows there.")
    for model in (model for one in problems for model in (one.x, one.z)):
        if model is not None and id(model) not in models:
            is_penalised = model is first.x and not model.basis.transform.size
            models[id(model)] = model if is_penalised else _within(model, weights)
    return [
        replace(
            one,
            weights=weights,
            whole_weights=one.weights,
            x=models[id(one.x)],
            z=models[id(one.z)],
        )
        for one in problems
    ]


def _within(model: Covariates, weights: np.ndarray) -> Covariates:
    basis, rows = find_basis(model.matrix.values, weights), np.count_nonzero(weights)
    if not 0 < len(basis.kept) < rows:
        raise EstimationError(f"Its {rows:,} rows are too few for a model of its own.")
    return Covariates(model.matrix, basis, [row for row in model.dominant if weights[row]])
