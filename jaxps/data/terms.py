"""Naming the optional terms of model averaging as in the formula."""

import dataclasses

from jaxps.data.formula.parsing import term_key
from jaxps.data.problem import Problem
from jaxps.errors import InputError, suggest
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.methods.averaging import Average


def with_columns(estimator: Estimator, problem: Problem) -> tuple[Estimator, list[tuple[str, ...]]]:
    """The estimator with terms turned into columns, and each candidate's optional terms by name."""
    method, model = estimator.method, problem.x
    if not isinstance(method, Average) or model is None:
        return estimator, []
    labels = model.matrix.labels
    position = {column: i for i, column in enumerate(model.basis.kept)}
    columns = {
        key: tuple(position[c] for c in members if c in position)
        for key, members in model.matrix.terms.items()
        if key
    }

    def resolve(term: object) -> tuple[int, ...]:
        key = term_key(str(term), problem.columns)
        if key not in columns:
            hint = suggest(term, labels.values())
            raise InputError(f"{term!r} is not a term of the treatment formula.{hint}")
        if not columns[key]:
            raise InputError(f"The optional term {term!r} is collinear with earlier terms.")
        return columns[key]

    if method.optional:
        optional = list(map(resolve, method.optional))
    else:
        optional = list(filter(None, columns.values()))
    candidates = method.candidates
    if not isinstance(candidates, str):
        candidates = [list(map(resolve, terms)) for terms in candidates]
    method = dataclasses.replace(method, optional=optional, candidates=candidates)
    named: dict[object, str] = {members: labels[key] for key, members in columns.items()}
    specifications = method.specifications(method.optional or ())
    names = [tuple(named[t] for t in terms) for terms in specifications]
    return dataclasses.replace(estimator, method=method), names
