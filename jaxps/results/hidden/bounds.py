"""A record's bounds under hidden confounding: when it has them, and their draws."""

import dataclasses
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxps.engine.executors import Executor
from jaxps.errors import EstimationError, InputError
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.method import Weighted
from jaxps.estimators.methods.weighting import Hajek
from jaxps.estimators.sensitivity import InverseProbabilities, SensitivityBounds
from jaxps.estimators.summaries.means import Means
from jaxps.estimators.validation import check_bootstrap, check_survey_draws
from jaxps.findings import Finding
from jaxps.inference import defaults
from jaxps.inference.draws import refits
from jaxps.inference.options import Bootstrap
from jaxps.kernels.arrays import as_array
from jaxps.kernels.status import Status
from jaxps.kernels.weights import ESTIMANDS
from jaxps.results import uncertainty
from jaxps.results.inferring import draws_of, fitted_again
from jaxps.results.record import Record
from jaxps.results.uncertainty import FEW_FOR_NORMAL, TOO_FEW_EVENTS

DrawsChoice = Literal["auto", "bootstrap"] | Bootstrap | None

# Every draw is also bounded at these, from 1 to 10,000 and closest near 1. They bracket the
# tipping point and fill in the plot, whichever gammas were asked for.
GRID = np.exp(np.log(1e4) * np.expm1(np.linspace(0, 3, 40)) / np.expm1(3))
# A pipeline's numbers have the type of its data, and float32 cannot number more rows than this.
_ROWS_IN_FLOAT32 = 2**24


class Bounds(NamedTuple):
    """The least and the greatest effect at the gammas of `GRID`, and then at those asked for.

    Attributes:
        values: (2, gammas) in the whole sample.
        draws: their values are (draws, 2, gammas); None without any.
        bootstrap: how they were drawn.
    """

    gammas: np.ndarray
    values: np.ndarray
    draws: Estimates | None
    bootstrap: Bootstrap | None
    findings: list[Finding]

    @property
    def usable(self) -> np.ndarray:
        """The bounds in the draws that did not fail."""
        assert self.draws is not None
        return np.asarray(self.draws.values[self.draws.failure == 0])


def find(
    record: Record, gamma: object, inference: DrawsChoice, executor: Executor | None
) -> Bounds:
    """Bound the record's effect, in its sample and in draws that repeat all of its fits."""
    gammas = np.concatenate([GRID, _checked(gamma)])
    _check_served(record)
    options = _bootstrap(record, inference)
    findings = [] if options is None else list(_shortfalls(record))
    options = options if record.lone_arm is None else None
    values, draws = evaluate(record, gammas, options, executor)
    findings += [] if draws is None else _failures(draws)
    return Bounds(gammas, values, draws, options, findings)


def evaluate(
    record: Record,
    gammas: np.ndarray,
    options: Bootstrap | None = None,
    executor: Executor | None = None,
    numbers: np.ndarray | None = None,
) -> tuple[np.ndarray, Estimates | None]:
    """Return the `values` and the `draws` of `Bounds`; with `numbers`, of those draws alone."""
    source, problem = record.source, record.problem
    summary = SensitivityBounds.of(gammas, problem.d, problem.y, record.before > 0)
    pipeline = dataclasses.replace(source.pipeline, method=InverseProbabilities(), summary=summary)

    def ends(values: Array) -> Array:
        return as_array(np.stack(np.split(values.astype(float), 2, -1), -2)[..., : len(gammas)])

    wide = source._replace(dtype="float64") if len(problem.d) > _ROWS_IN_FLOAT32 else source
    with fitted_again(wide, pipeline) as fit:
        fit.start_compiling()
        plan = options and draws_of(source, fit, options, executor)
        if plan and numbers is not None:
            plan = plan._replace(size=len(numbers), numbers=numbers)
        if plan:
            refits.start_compiling(fit, plan)
        if fit.estimates.failure:
            cause = Status(int(fit.estimates.failure)).message
            raise EstimationError(f"The bounds could not be found: {cause}.")
        _check_weights(record, fit.weighted)
        draws = refits.refit([fit], plan)[0] if plan else None
    values = np.asarray(ends(fit.estimates.values))
    return values, draws and draws._replace(values=ends(draws.values))


def _checked(gamma: Any) -> list[float]:
    gamma = gamma.tolist() if isinstance(gamma, np.ndarray | jax.Array) else gamma
    listed = isinstance(gamma, Iterable) and not isinstance(gamma, str | bytes)
    values = list(gamma) if listed else [gamma]
    if not values:
        raise InputError("gamma is empty. Give one or more numbers, such as [1.5, 2].")
    for value in values:
        number = isinstance(value, Real) and not isinstance(value, bool)
        if not number or not 1 <= value < np.inf:
            inverse = number and 0 < value < 1
            raise InputError(
                f"gamma must hold finite numbers of at least 1, not {value!r}. It is an odds "
                "ratio that bounds the confounding both ways, and 1 means none"
                + (f"; for {value:g}, give {1 / value:g}." if inverse else ".")
            )
    return list(map(float, values))


def _check_served(record: Record) -> None:
    method, estimand = record.estimator.method, record.estimator.estimand
    if record.problem.periods is not None:
        raise InputError("sensitivity() is not for a treatment that varies. Use e_value().")
    if not isinstance(record.source.pipeline.summary, Means):
        raise InputError(
            f"sensitivity() bounds a difference in means, and not {record.problem.outcome}. Use "
            "e_value() for a hazard ratio. If no row is censored before some time, the event by "
            "then is a binary outcome, which can be bounded."
        )
    if not isinstance(method, Hajek):
        raise InputError(
            f"sensitivity() is for normalised weights alone, not for method={method.name!r}. "
            "Estimate with method='ipw', or use e_value()."
        )
    if not ESTIMANDS[estimand].arms:
        raise InputError(
            f"sensitivity() cannot bound estimand={estimand!r}, whose population would itself "
            "change with a hidden confounder. Estimate the 'ate', 'att' or 'atc', or use e_value()."
        )


def _check_weights(record: Record, rows: Weighted) -> None:
    """Refuse weights that no uncertain treatment could give, since they have no odds to shift."""
    assert rows.weights is not None
    # Where one arm is the population, its weights are all alike and the others' are odds.
    if record.source.arms.population(record.estimator.estimand) is not None:
        return
    below = np.count_nonzero(rows.weights < rows.target * (1 - 1e-6))
    if below or not (rows.weights > rows.target * (1 + 1e-6)).any():
        fault = f"{below:,} rows have a weight below 1" if below else "no weight is above 1"
        cap, remedy = record.estimator.cap, "scores strictly between 0 and 1"
        if isinstance(cap, float) and cap <= 1:
            remedy = "a cap above 1"
        elif record.estimator.fit == "entropy":
            remedy = "fit='tilting', which also balances the means"
        raise InputError(
            f"sensitivity() needs weights that are inverse probabilities, but {fault}. "
            f"Estimate with {remedy}, or use e_value()."
        )


def _bootstrap(record: Record, inference: DrawsChoice) -> Bootstrap | None:
    if inference is None:
        return None
    if record.problem.replicates is not None:
        raise InputError(
            "The bounds' intervals are percentiles of a bootstrap, which replicate weights do not "
            "give. Estimate with strata= and cluster=, or with the weights alone and "
            "inference=None for bounds without intervals."
        )
    if isinstance(inference, str) and inference in ("auto", "bootstrap"):
        own = record.source.inference
        inference = own if isinstance(own, Bootstrap) else Bootstrap()
    if not isinstance(inference, Bootstrap):
        raise InputError(
            "The bounds' intervals come from draws, so inference must be 'auto', a Bootstrap or "
            f"None, not {inference!r}."
        )
    problem, clustered = record.problem, record.problem.cluster is not None
    modelled = problem.has_outcome_covariates
    if problem.strata is not None:
        check_survey_draws(inference.scheme, inference.stratify)
    check_bootstrap(record.source.pipeline, inference.scheme, modelled, clustered)
    return defaults.settled(inference, [record.estimator], clustered)


def _shortfalls(record: Record) -> Iterator[Finding]:
    """Yield the reasons for which percentiles of the draws would be no interval, or a poor one."""
    sizes, events = record.weights.cluster_sizes, record.events
    cluster = record.problem.request.cluster or record.problem.request.strata
    if record.lone_arm is not None:
        yield Finding(
            "no_standard_error",
            f"The bounds have no intervals: the {record.arm_name(record.lone_arm)} arm has only "
            f"one {'row' if cluster is None else 'cluster'} in use.",
        )
        return
    effect = "so the bounds' intervals are likely too short, and the tipping point too high."
    if sizes is not None and sizes.degrees_of_freedom((1, -1)) < FEW_FOR_NORMAL:
        yield Finding("few_clusters", f"{cluster!r} has few clusters for percentiles, {effect}")
    if events is not None and events.min() < TOO_FEW_EVENTS:
        arm, value = divmod(int(events.argmin()), 2)
        yield Finding(
            "few_events",
            f"The {record.arm_name(arm)} arm has fewer than {TOO_FEW_EVENTS} rows with "
            f"{record.problem.outcome} = {value}, {effect}",
        )


def _failures(draws: Estimates) -> list[Finding]:
    status = np.asarray(draws.failure)
    failed = int(np.count_nonzero(status))
    words = uncertainty.failed_draws(status[status != 0], len(status))
    if len(status) - failed < max(failed, 2):
        raise EstimationError(f"{words}. Simplify the model, or use Bootstrap(scheme='bayesian').")
    left_out = " and are left out of the bounds' intervals."
    return [Finding("failed_draws", words, left_out)] if failed else []
