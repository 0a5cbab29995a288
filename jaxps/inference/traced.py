"""Every term of some pipelines, with its error and interval, as one traced function."""

from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates, Measure, pair_positions
from jaxps.estimators.method import Evaluation, OwnVariance, SmoothMethod
from jaxps.estimators.pipeline import Pipeline, SharedSolutions, Starts, evaluate
from jaxps.estimators.summaries.means import Means
from jaxps.inference import clusters, influence
from jaxps.inference.draws import bootstrap, jackknife
from jaxps.inference.influence import OwnErrors
from jaxps.inference.intervals import Level
from jaxps.inference.options import Bootstrap
from jaxps.inference.quantities import QUANTITIES, Term, for_quantity, is_ratio, terms_of
from jaxps.inference.small_samples import Analytic, leverages_in
from jaxps.inference.uncertainty import Rules, Uncertainty
from jaxps.kernels.inputs import are_uneven
from jaxps.kernels.status import Status, first_failure, flag

# "value" and "status" and, with inference, "std_error", "low" and "high". A failed term may still
# have numbers here, as it has in released checkpoints, whose replay must agree.
Row = dict[str, Array]


def terms_in(pipeline: Pipeline, effects_only: bool = False) -> list[Term]:
    arms = pipeline.settings.arms.size
    terms = terms_of(pipeline.summary.measures, arms, arms > 2)
    return [term for term in terms if term.is_headline or not effects_only]


class TracedEvaluation(Analytic):
    """One pipeline on a sample inside traced code. Each part is traced when first asked for."""

    def __init__(
        self, fits: SharedSolutions, optima: Starts, pipeline: Pipeline, rules: Rules
    ) -> None:
        self.fits, self.pipeline, self.data, self.rules = fits, pipeline, fits.data, rules
        self.stages, self.optima = fits.stages(pipeline), optima
        analytic = rules.inference in ("analytic", "jackknife")
        sandwich = analytic and not isinstance(pipeline.method, OwnVariance)
        self.evaluation = self._differentiated[1][0] if sandwich else fits.evaluate(pipeline)
        self.nuisances = self.evaluation.nuisances

    @cached_property
    def _differentiated(self) -> tuple[Array, tuple[Evaluation, list[Array]]]:
        def values(counts: Array) -> tuple[Array, tuple[Evaluation, list[Array]]]:
            fits = SharedSolutions([self.stages], self.data, counts, self.optima)
            rows = fits.rows(self.stages)
            found = self.stages.evaluate(rows, fits.status(self.stages))
            solutions = rows.backend.exact_solutions.values() if self.rules.automatic else ()
            leverages = leverages_in(solutions, self.stages.settings)
            return found.estimates.values, (found, leverages)

        arms = self.stages.settings.arms.size
        return influence.of_summary(values, self.data, self.stages.summary, arms)

    @property
    def influences(self) -> Array:
        return self._differentiated[0]

    @property
    def leverages(self) -> list[Array]:
        return self._differentiated[1][1]

    @cached_property
    def own_errors(self) -> OwnErrors:
        floored = self.rules.automatic and self.has_floor is not False
        return OwnErrors.of(self.stages, self.evaluation, floored)

    @cached_property
    def weights(self) -> Array:
        _, kept, target, weights = self.evaluation.weighted
        # Then all that is read of them is which rows have any, and estimands can share that.
        plain = not self.rules.automatic and self.data.cluster is None
        smooth = isinstance(self.stages.method, SmoothMethod)
        if plain and (weights is None or (smooth and isinstance(self.stages.summary, Means))):
            return kept
        if weights is not None:
            return weights

        def all_means(y: Array) -> Array:
            found = evaluate(self.stages, self.data._replace(y=y), None, self.optima)
            return found.estimates.values[: self.stages.settings.arms.size].sum()

        return jax.grad(all_means)(self.data.y) * target.sum()


class _Refits(NamedTuple):
    """A pipeline's (draws, m) values, or its jackknife's covariance and whether that is wanted."""

    draws: Array | None = None
    jackknife: Array | None = None
    wanted: Array | None = None


def infer(
    bundle: Bundle,
    data: Data,
    optima: Starts,
    rules: Rules,
    level: Level,
    draws: Estimates | Array | int,
    effects_only: bool,
    with_covariance: bool = False,
) -> Row:
    """Return the (pipelines, terms) rows that an analysis of the sample would tabulate.

    Under the rule "jackknife", a sample with enough clusters gets the sandwich.

    Args:
        optima: the solutions of those of the pipelines' equations that are solved already.
        draws: a bootstrap's (draws, pipelines, ...) estimates; for the generalized one, its key.
        with_covariance: add that of each pipeline's `Estimates`, if there is any inference.
    """
    fits = SharedSolutions(bundle.groups, data, starts=optima)
    inference, refits = rules.inference, _Refits()
    if isinstance(draws, Estimates):
        refits = _Refits(draws.values.swapaxes(0, 1))
    elif inference == "jackknife":
        arms = bundle.groups[0].settings.arms.size
        few = clusters.needs_jackknife(data.columns["cluster"], data.d, data.weights, arms)
        covariances = jackknife.traced_covariances(bundle, fits, few)
        refits = _Refits(None, covariances, jnp.full(len(covariances), few))

    def one(pipeline: Pipeline, refits: _Refits) -> Row:
        fit = TracedEvaluation(fits, optima, pipeline, rules)
        _, weighted, _, estimates = fit.evaluation
        status = pipeline.observed(weighted, estimates).status
        if rules.automatic and pipeline.method.counts_only:
            status = first_failure(flag(are_uneven(data.weights), Status.INVALID), status)
        # The values stay, since a risk's interval reads the other arm's too.
        estimates = estimates._replace(status=status)
        if isinstance(inference, Bootstrap) and inference.scheme == "generalized":
            job = bootstrap.resampler(Bundle.of([pipeline]), fits, inference.scheme, True)
            estimates = jax.tree.map(lambda a: a[0], job.bundle.estimates(job.data))
            refits = _Refits(
                bootstrap.traced_draws(job, cast(Array, draws), inference.draws).values[:, 0]
            )
        table = _Table(fit, estimates, refits, level)
        row = table.of(terms_in(pipeline, effects_only))
        return row | {"covariance": table.covariances[0]} if with_covariance and inference else row

    return bundle.map(one, refits)


class _Table:
    """One pipeline's terms. What they share is traced here, and not first under their `vmap`."""

    def __init__(
        self, fit: TracedEvaluation, found: Estimates, refits: _Refits, level: Level
    ) -> None:
        self.fit, self.estimates, self.refits, self.level = fit, found, refits, level
        self.arms, self.method = fit.pipeline.settings.arms.size, fit.stages.method
        self.weights, self.covariances = fit.weights, self._covariances()
        self.design_df = clusters.design_df(fit.data, fit.kept)
        self.small = fit.small_arms if fit.rules.automatic else jnp.zeros(self.arms, bool)
        self.influences = fit.influences if fit.rules.interval == "bca" else jnp.zeros(0)

    def _covariances(self) -> list[Array]:
        fit, (draws, deleted, wanted) = self.fit, self.refits
        if fit.rules.inference is None or draws is not None:
            return [] if draws is None else [influence.of_draws(draws)]
        corrected = fit.corrected_covariance() if fit.rules.automatic else None
        found = fit.covariances if corrected is None else [corrected, *fit.covariances]
        if wanted is not None and deleted is not None:
            found = [jnp.where(wanted, deleted, one) for one in found]
        return found if self.arms == 2 else found[:1]

    def of(self, terms: list[Term]) -> Row:
        order = np.argsort([term.number for term in terms], kind="stable")
        alike = groupby([terms[i] for i in order], lambda term: term.measure.name)
        kinds = [self._of_kind(list(some)) for _, some in alike]
        found = jax.tree.map(lambda *columns: jnp.concatenate(columns), *kinds)
        if (np.diff(order) < 0).any():
            found = {name: values[np.argsort(order)] for name, values in found.items()}
        if self.covariances and isinstance(self.method, OwnVariance) and not self.method.normal:
            least, most = self.method.error_bounds(self.fit.evaluation.details, self.level.value)
            found["low"] = found["low"].at[0].set(found["value"][0] - most)
            found["high"] = found["high"].at[0].set(found["value"][0] - least)
        ratios = np.array([is_ratio(term.measure, term.quantity) for term in terms])
        for field in ("value", "low", "high") if self.covariances else ("value",):
            found[field] = jnp.where(ratios, jnp.exp(found[field]), found[field])
        if self.covariances:
            found["std_error"] *= jnp.where(ratios, found["value"], 1)
        return found

    def _of_kind(self, terms: list[Term]) -> Row:
        """Trace once for all the terms whose measures differ only in their time or level."""
        kind, at = terms[0].measure
        pairs = pair_positions(len(self.fit.pipeline.summary.measures), self.arms)
        own = jnp.array([pairs[term.number, term.arm - 1] for term in terms])
        names = jnp.array([list(QUANTITIES).index(term.quantity) for term in terms])
        at = None if at is None else jnp.array([t.measure.at for t in terms], self.weights.dtype)
        arm = None if self.arms == 2 else jnp.array([term.arm for term in terms])
        return jax.vmap(partial(self._row, kind))(at, names, arm, own)

    def _row(self, kind: str, at: Array | None, name: Array, arm: Array | None, own: Array) -> Row:
        found = self._uncertainty(Measure(kind, at), arm, own)
        status = self.estimates.status[for_quantity(name, lambda one: own[one.place])]
        numbers = {"value": found.estimate(name)}
        if kind in ("mean", "risk", "rate"):
            undefined = flag(
                found.lacks_events(name) | jnp.isnan(numbers["value"]), Status.NO_EVENTS
            )
            no_ratio = first_failure(
                flag(~found.binary & (kind == "mean"), Status.INVALID), undefined
            )
            status = first_failure(status, for_quantity(name, lambda q: no_ratio * bool(q.needs)))

        def skew(slope: Array) -> Array:
            return influence.acceleration(slope, self.influences[own], self.fit.data.cluster)

        if self.covariances:
            low, high = found.interval(name, self.level, skew)
            numbers |= {"std_error": found.std_error(name), "low": low, "high": high}
        return numbers | {"status": status.astype(jnp.int8)}

    def _uncertainty(self, measure: Measure, arm: Array | None, own: Array) -> Uncertainty:
        fit, data, (draws, _, deleted) = self.fit, self.fit.data, self.refits
        d = data.d if arm is None else jnp.where(data.d == arm, 1, 2 * data.d)
        by_logit = fit.pipeline.settings.outcome_link == "logit"
        checked = fit.rules.automatic or data.cluster is not None
        return Uncertainty(
            self.estimates.values[own],
            [one[own[:, None], own] for one in self.covariances],
            None if draws is None else draws[:, own],
            measure,
            data,
            clusters.PairWeights(d, self.weights, fit.kept, data.cluster, by_logit, self.design_df),
            self.method,
            fit.rules,
            binary=((data.y == 0) | (data.y == 1)).all(),
            small=self.small[0] | self.small[1 if arm is None else arm],
            void=clusters.lone_arms(data.cluster, d, fit.kept, 2).any() if checked else np.False_,
            refitted=np.bool(draws is not None) if deleted is None else deleted,
        )
