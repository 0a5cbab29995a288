"""Which estimators take `learners=`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxps.errors import InputError
from jaxps.estimators.estimator import Estimator, MethodChoice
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
            f"learners= needs method='aipw', not method={estimator.method.name!r}: only its errors "
            "stay valid when the models are learned."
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
    """Give the learners to each method named "aipw". The models' options are for the others."""
    if learners is None:
        return methods
    if "aipw" not in (methods.values() if isinstance(methods, Mapping) else methods):
        raise InputError("learners= serves the method named 'aipw', which is not among these.")
    own = {name: value for name, value in settings.items() if name not in _REPLACED}
    learning = with_learners(Estimator("aipw", **own), learners)
    if isinstance(methods, Mapping):
        return {label: learning if one == "aipw" else one for label, one in methods.items()}
    return [learning if one == "aipw" else one for one in methods]
