"""Which estimators take `learners=`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxps.errors import InputError
from jaxps.estimators.estimator import Estimator, MethodChoice
from jaxps.estimators.methods import METHODS
from jaxps.estimators.nuisances.learners import CrossFit
from jaxps.kernels.weights import ESTIMANDS

# The options of the models that learners replace, with their defaults.
_REPLACED = {"link": "logit", "fit": "mle", "shrink": None, "outcome_link": "identity"}
_Methods = Sequence[MethodChoice | Estimator] | Mapping[str, MethodChoice | Estimator]


def with_learners(estimator: Estimator, learners: CrossFit | None) -> Estimator:
    """Return the estimator that reads the learners' predictions, if there are learners."""
    if learners is None:
        return estimator
    if not isinstance(learners, CrossFit):
        raise InputError(
            f"learners must be a jaxps.CrossFit, not {type(learners).__name__}. Write "
            "learners=CrossFit(score=classifier, outcome=regressor)."
        )
    if (method := estimator.method.with_learners()) is None:
        raise InputError(
            f"learners= needs method='aipw' or 'tmle', not method={estimator.method.name!r}: only "
            "their errors stay valid when the models are learned."
        )
    if not ESTIMANDS[estimator.estimand].arms:
        raise InputError(
            f"learners= is for estimand='ate', 'att' or 'atc'. The population of "
            f"estimand={estimator.estimand!r} depends on the learned score, which the errors miss."
        )
    for name, default in _REPLACED.items():
        if getattr(estimator, name) != default:
            raise InputError(f"{name}= is for a model that learners= replaces. Leave it out.")
    return dataclasses.replace(estimator, method=method)


def for_comparison(
    methods: _Methods, settings: Mapping[str, Any], learners: CrossFit | None
) -> _Methods:
    """Give the learners to each named method that takes them. Model options are for the rest."""
    if learners is None:
        return methods
    own = {name: value for name, value in settings.items() if name not in _REPLACED}
    given = list(methods.values() if isinstance(methods, Mapping) else methods)
    takes = [isinstance(m, str) and m in METHODS and METHODS[m]().with_learners() for m in given]
    if not any(takes):
        raise InputError(
            "learners= serves the methods named 'aipw' and 'tmle', and neither is here."
        )
    found = [
        with_learners(Estimator(one, **own), learners) if learns and isinstance(one, str) else one
        for one, learns in zip(given, takes, strict=True)
    ]
    return dict(zip(methods, found, strict=True)) if isinstance(methods, Mapping) else found
