"""The comparison of the arms as they are, with no adjustment but for any sampling weights."""

import dataclasses

import numpy as np

from jaxps.data.formula.matrices import Matrix
from jaxps.data.problem import Covariates
from jaxps.data.whitening import Basis
from jaxps.estimators.estimator import Estimator
from jaxps.estimators.sample import Arms
from jaxps.inference.options import Bootstrap
from jaxps.results.inferring import recorded
from jaxps.results.record import Record


def crude(record: Record) -> Record:
    """Return it for one outcome, on the rows that have it, before any trimming or matching."""
    return record.remembered(("crude", record.problem.outcome), _crude, record)


def _crude(record: Record) -> Record:
    source, problem = record.source, record.problem
    ones = Matrix(np.ones((len(problem.d), 1)), ["Intercept"], {}, {}, [], {}, {}, {})
    plain = dataclasses.replace(
        problem,
        weights=record.before * problem.has_outcome,
        whole_weights=problem.weights if problem.whole_weights is None else problem.whole_weights,
        x=Covariates(ones, Basis([0], np.eye(1)), []),
        z=None,
        score=None,
        observed=None,
        learned=None,
        periods=problem.periods and dataclasses.replace(problem.periods, designs={}),
    )
    # The draws were for the sake of the adjustment.
    if (
        isinstance(source.inference, Bootstrap)
        and problem.summary.smooth
        and (problem.request.cluster is None or problem.strata is not None)
    ):
        source = source._replace(inference="analytic", automatic=True)
    # With an intercept alone, every stabilised weight is 1.
    estimator, arms = Estimator(stabilize=True), Arms(source.arms.size)
    estimator = Estimator(record.estimator.method) if problem.periods else estimator
    found = recorded(source._replace(problem=plain, estimator=estimator, terms=[], arms=arms))
    return found.contrasts[1] if record.is_contrast else found
