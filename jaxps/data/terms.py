"""Naming terms as in the formula: the optional ones of model averaging, and those of no penalty."""

import dataclasses

from jaxps.data.formula.parsing import term_key
from jaxps.data.formula.terms import TermKey
from jaxps.data.problem import Problem
from jaxps.errors import InputError, suggest
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.methods.averaging import Average
from jaxps.estimators.nuisances.elastic_net import ElasticNet
from jaxps.estimators.nuisances.fits import Regularized


def _key(term: object, problem: Problem) -> TermKey:
    assert problem.x is not None
    key, labels = term_key(str(term), problem.columns), problem.x.matrix.labels
    if not key or key not in labels:
        hint = suggest(term, labels.values())
        raise InputError(f"{term!r} is not a term of the treatment formula.{hint}")
    return key


def with_exempt_columns(fit: Regularized, problem: Problem) -> Regularized:
    if not isinstance(fit, ElasticNet) or problem.x is None:
        return fit
    terms = problem.x.matrix.terms
    exempt = [int(column) for term in fit.exempt for column in terms[_key(term, problem)]]
    return dataclasses.replace(fit, exempt=exempt)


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
        if not columns[key := _key(term, problem)]:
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
