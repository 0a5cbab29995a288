"""Every term of some pipelines, with its error and interval, as one traced function."""

from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.engine.batching import jacobian
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates, Measure, pair_positions
from jaxps.estimators.method import Evaluation, OwnVariance
from jaxps.estimators.pipeline import Pipeline, SharedSolutions, evaluate
from jaxps.inference import clusters, influence
from jaxps.inference.draws import bootstrap, jackknife
from jaxps.inference.influence import OwnErrors
from jaxps.inference.options import Bootstrap
from jaxps.inference.quantities import QUANTITIES, RATIOS, Term, is_ratio, terms_of
from jaxps.inference.small_samples import Analytic, leverages_in
from jaxps.inference.uncertainty import Flag, Rules, Uncertainty
from jaxps.kernels.status import Status, first_failure, flag

# "value" and "status" and, with inference, "std_error", "low" and "high".
Row = dict[str, Array]


class Level(NamedTuple):
    """A confidence level and, where t quantiles may be needed, its `student_series`."""

    value: Array | float
    series: Array | None = None


def terms_in(pipeline: Pipeline, effects_only: bool = False) -> list[Term]:
    arms = pipeline.settings.arms.size
    terms = terms_of(pipeline.summary.measures, arms, arms > 2)
    return [term for term in terms if term.is_headline or not effects_only]


class TracedEvaluation(Analytic):
    """One pipeline on a sample inside traced code. Each part is traced when first asked for."""

    def __init__(self, fits: SharedSolutions, pipeline: Pipeline, rules: Rules) -> None:
        self.fits, self.pipeline, self.data, self.rules = fits, pipeline, fits.data, rules
        analytic = rules.inference in ("analytic", "jackknife")
        if analytic and not isinstance(pipeline.method, OwnVariance):
            self.evaluation = self._differentiated[1][0]
        else:
            self.evaluation = fits.evaluate(pipeline)
        self.nuisances = self.evaluation.nuisances

    @cached_property
    def _differentiated(self) -> tuple[Array, tuple[Evaluation, list[Array]]]:
        def values(counts: Array) -> tuple[Array, tuple[Evaluation, list[Array]]]:
            fits = SharedSolutions([pipeline], self.data, counts, self.fits.starts)
            rows = fits.rows(pipeline)
            found = fits.stages(pipeline).evaluate(rows, fits.status(pipeline))
            solutions = rows.backend.exact_solutions.values() if self.rules.automatic else ()
            return found.estimates.values, (found, leverages_in(solutions, pipeline.settings))

        pipeline = self.fits.stages(self.pipeline)
        return jacobian(values, jnp.ones_like(self.data.weights))

    @property
    def influences(self) -> Array:
        return self._differentiated[0]

    @property
    def leverages(self) -> list[Array]:
        return self._differentiated[1][1]

    @cached_property
    def own_errors(self) -> OwnErrors:
        floored = self.rules.automatic and self.has_floor is not False
        return OwnErrors.of(self.fits.stages(self.pipeline), self.evaluation, floored)

    @cached_property
    def weights(self) -> Array:
        _, kept, target, weights = self.evaluation.weighted
        if weights is not None:
            return weights
        if not self.rules.automatic and self.data.cluster is None:
            # Then all that is read of them is which rows have any.
            return kept

        def all_means(y: Array) -> Array:
            stages, data = self.fits.stages(self.pipeline), self.data._replace(y=y)
            found = evaluate(stages, data, None, self.fits.starts)
            return found.estimates.values[: stages.settings.arms.size].sum()

        return jax.grad(all_means)(self.data.y) * target.sum()


class _Refits(NamedTuple):
    """A pipeline's (draws, m) values, or its jackknife's covariance and whether that is wanted."""

    draws: Array | None = None
    jackknife: Array | None = None
    wanted: Array | None = None


def infer(
    bundle: Bundle,
    data: Data,
    rules: Rules,
    level: Level,
    key: Array | int,
    effects_only: bool = False,
) -> Row:
    """Return the (pipelines, terms) rows that an analysis of the sample would tabulate.

    Under the rule "jackknife", a sample with enough clusters gets the sandwich.
    """
    fits, inference, refits = SharedSolutions(bundle.groups, data), rules.inference, _Refits()
    generalized = isinstance(inference, Bootstrap) and inference.scheme == "generalized"
    if isinstance(inference, Bootstrap) and not generalized:
        job = bootstrap.resampler(bundle, fits, inference.scheme, bool(inference.stratify))
        refits = _Refits(bootstrap.traced_draws(job, key, inference.draws).values.swapaxes(0, 1))
    elif inference == "jackknife":
        arms = bundle.groups[0].settings.arms.size
        few = clusters.needs_jackknife(data.columns["cluster"], data.d, data.weights, arms)
        covariances = jackknife.traced_covariances(bundle, fits, few)
        refits = _Refits(None, covariances, jnp.full(len(covariances), few))

    def one(pipeline: Pipeline, refits: _Refits) -> Row:
        fit = TracedEvaluation(fits, pipeline, rules)
        *_, weighted, _, estimates = fit.evaluation
        # The values stay, since a risk's interval reads the other arm's too.
        estimates = estimates._replace(status=pipeline.observed(weighted, estimates).status)
        if isinstance(inference, Bootstrap) and generalized:
            job = bootstrap.resampler(Bundle.of([pipeline]), fits, inference.scheme, True)
            estimates = jax.tree.map(lambda a: a[0], job.bundle.estimates(job.data))
            refits = _Refits(bootstrap.traced_draws(job, key, inference.draws).values[:, 0])
        return _tabulate(fit, estimates, refits, level, terms_in(pipeline, effects_only))

    return bundle.map(one, refits)


def _covariances(fit: TracedEvaluation, refits: _Refits) -> list[Array]:
    if fit.rules.inference is None:
        return []
    if refits.draws is not None:
        return [influence.of_draws(refits.draws)]
    corrected = fit.corrected_covariance() if fit.rules.automatic else None
    found = fit.covariances if corrected is None else [corrected, *fit.covariances]
    if refits.wanted is not None and refits.jackknife is not None:
        found = [jnp.where(refits.wanted, refits.jackknife, one) for one in found]
    return found if fit.pipeline.settings.arms.size == 2 else found[:1]


def _tabulate(
    fit: TracedEvaluation, estimates: Estimates, refits: _Refits, level: Level, terms: list[Term]
) -> Row:
    data, rules, settings = fit.data, fit.rules, fit.pipeline.settings
    arms, method = settings.arms.size, fit.fits.stages(fit.pipeline).method
    covariances, binary = _covariances(fit, refits), ((data.y == 0) | (data.y == 1)).all()
    pairs = pair_positions(len(fit.pipeline.summary.measures), arms)
    # What the terms share is traced here, and not first under their `vmap`.
    influences = fit.influences if rules.interval == "bca" else None
    weights, kept, by_logit = fit.weights, fit.kept, settings.outcome_link == "logit"
    small = fit.small_arms if rules.automatic else None
    refitted: Flag = np.bool(refits.draws is not None) if refits.wanted is None else refits.wanted

    def row(measure: Measure, name: Array, arm: Array | int, own: Array, place: Array) -> Row:
        d = (
            data.d
            if arms == 2
            else jnp.where(data.d == arm, 1, 2 * (data.d > 0)).astype(data.d.dtype)
        )
        status, pair = (
            estimates.status[place],
            clusters.PairWeights(d, weights, kept, data.cluster, by_logit),
        )
        found = Uncertainty(
            estimates.values[own],
            [one[own[:, None], own] for one in covariances],
            None if refits.draws is None else refits.draws[:, own],
            *(measure, data, pair, method, rules, binary),
            small=np.False_ if small is None else small[0] | small[arm],
            void=clusters.lone_arms(data.cluster, d, kept, 2).any()
            if rules.automatic
            else np.False_,
            refitted=refitted,
        )
        numbers = {"value": found.estimate(name)}
        if measure.name == "mean":
            undefined = found.lacks_events(name) | jnp.isnan(numbers["value"])
            no_ratio = first_failure(
                flag(~binary, Status.INVALID), flag(undefined, Status.NO_EVENTS)
            )
            status = first_failure(status, no_ratio * (name >= len(QUANTITIES) - len(RATIOS)))
        if covariances:

            def skew(slope: Array) -> Array:
                assert influences is not None
                return influence.acceleration(slope, influences[own], data.cluster)

            low, high = found.interval(name, level.value, skew, series=level.series)
            numbers |= {"std_error": found.std_error(name), "low": low, "high": high}
        lost = (status != 0) & ~estimates.failed
        return {k: jnp.where(lost, jnp.nan, v) for k, v in numbers.items()} | {"status": status}

    parts = []
    for kind, group in groupby(terms, lambda term: term.measure.name):
        some = list(group)
        own = np.array([pairs[term.number, term.arm - 1] for term in some])
        place = own[range(len(some)), [{"mean0": 0, "mean1": 1}.get(t.quantity, 2) for t in some]]
        names = np.array([list(QUANTITIES).index(term.quantity) for term in some])
        at = (
            None
            if some[0].measure.at is None
            else jnp.array([t.measure.at for t in some], data.y.dtype)
        )
        arm = 1 if arms == 2 else np.array([term.arm for term in some])
        each = jax.vmap(
            lambda at, *rest, kind=kind: row(Measure(kind, at), *rest),
            (0, 0, None if arms == 2 else 0, 0, 0),
        )
        parts.append(each(at, names, arm, own, place))
    found = jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)
    if covariances and isinstance(method, OwnVariance) and not method.normal:
        least, most = method.error_bounds(fit.evaluation.details, level.value)
        found["low"], found["high"] = (
            found[end].at[0].set(found["value"][0] - error)
            for end, error in (("low", most), ("high", least))
        )
    return _as_shown(found, np.array([is_ratio(term.measure, term.quantity) for term in terms]))


def _as_shown(found: Row, ratios: np.ndarray) -> Row:
    """Undo the logarithms of the ratios."""
    shown = {
        k: jnp.where(ratios, jnp.exp(v), v)
        for k, v in found.items()
        if k in ("value", "low", "high")
    }
    if "std_error" in found:
        shown["std_error"] = found["std_error"] * jnp.where(ratios, shown["value"], 1)
    return shown | {"status": found["status"].astype(jnp.int8)}
