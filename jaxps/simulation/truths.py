"""The true effect that each estimator is scored against."""

import inspect
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxps.errors import InputError
from jaxps.estimators.estimator import Estimator
from jaxps.simulation.grid import Scenario, with_fields

_Name = TypeVar("_Name", bound=Hashable)


def truths_of(
    design: object, estimators: Mapping[_Name, object], truth: object, scenario: Scenario
) -> dict[_Name, ArrayLike] | None:
    """Return them by name, for one scenario of a grid; without a grid, that is empty."""
    own = getattr(with_fields(design, scenario), "true_effect", None)
    if truth is None:
        of_means = {
            name: one
            for name, one in estimators.items()
            if not isinstance(one, Estimator) or (one.outcome is None and one.arms == 2)
        }
        if own is None or not of_means:
            return None
        return dict.fromkeys(estimators, np.nan) | _given(of_means, own, scenario)
    found = _given(estimators, truth, scenario)
    for name, one in estimators.items():
        arms, value = one.arms if isinstance(one, Estimator) else 2, found[name]
        own_call = isinstance(one, Estimator) and type(one).__call__ is Estimator.__call__
        unfit = value is None or (own_call and arms == 2 and np.ndim(value) > 0)
        if isinstance(value, str) or (scenario and unfit):
            raise InputError(
                f"truth for {name!r} must be a number, not {value!r}. A function is given the "
                "estimand or, with a grid, any of its names, as in truth=lambda effect: effect."
            )
        if arms > 2 and np.shape(found[name]) not in ((), (1,), (arms - 1,)):
            raise InputError(
                f"truth for {name!r} must have {arms - 1} values: each arm's effect against the "
                "reference."
            )
    return found


def _given(
    estimators: Mapping[_Name, object], truth: object, scenario: Scenario
) -> dict[_Name, ArrayLike]:
    if isinstance(truth, Mapping):
        missing = [name for name in estimators if name not in truth]
        if missing:
            raise InputError(f"truth has no value for {missing[0]!r}.")
        own = {name: truth[name] for name in estimators}
        return {
            name: _given({name: estimators[name]}, a, scenario)[name] if callable(a) else a
            for name, a in own.items()
        }
    if callable(truth):
        estimands = {name: getattr(e, "estimand", "ate") for name, e in estimators.items()}
        of_estimand = _in_scenario(truth, scenario) if scenario else truth
        values = {estimand: of_estimand(estimand) for estimand in set(estimands.values())}
        return {name: values[estimand] for name, estimand in estimands.items()}
    if not isinstance(truth, numbers.Real | np.ndarray | jax.Array | list | tuple):
        raise InputError(f"truth must be a number, a function or a dict of them, not {truth!r}.")
    return dict.fromkeys(estimators, cast(ArrayLike, truth))


def _in_scenario(truth: Callable[..., ArrayLike], scenario: Scenario) -> Callable[[str], ArrayLike]:
    """Give the function the settings that it names, and return what is left of the estimand."""
    parameters = inspect.signature(truth).parameters
    takes_any = any(one.kind == one.VAR_KEYWORD for one in parameters.values())
    given = {name: value for name, value in scenario.items() if takes_any or name in parameters}
    for name, one in parameters.items():
        required = one.default is one.empty and one.kind not in (
            one.VAR_KEYWORD,
            one.VAR_POSITIONAL,
        )
        if required and name not in (*scenario, "estimand"):
            raise InputError(
                f"The truth takes {name!r}, but with scenarios it may take only these: "
                f"{', '.join(['estimand', *scenario])}."
            )
    if "estimand" in parameters and "estimand" not in given:
        return lambda estimand: truth(**given, estimand=estimand)
    return lambda _: truth(**given)
