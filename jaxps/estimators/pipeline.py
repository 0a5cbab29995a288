"""The path from a sample to an effect: whiten, fit the score, shrink, trim, apply the method."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.errors import InputError
from jaxps.estimators.fits import FITS, Equation, Solved
from jaxps.estimators.method import Means, Stage
from jaxps.estimators.sample import Data, Effect, Sample
from jaxps.estimators.shrinkage import Scored, Shrink
from jaxps.kernels.fitting.binary import arm_status
from jaxps.kernels.fitting.design import combine, whiten
from jaxps.kernels.fitting.links import Score
from jaxps.kernels.inputs import valid_rows
from jaxps.kernels.linalg import dot, stored, weighted_mean
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import shrink_score

if TYPE_CHECKING:
    from jaxps.estimators.estimator import Estimator

Estimators = Sequence["Estimator"]


class Outcome(NamedTuple):
    effect: Effect
    stage: Stage
    means: Means


def needs_x(estimators: Estimators, known_score: bool) -> bool:
    return any(e.method.uses_covariates or (e.uses_score and not known_score) for e in estimators)


def prepare(estimators: Estimators, sample: Sample) -> Data:
    """Whiten the designs that the estimators need. The sample comes from `as_arrays`."""
    d, y, weights, score = sample.d, sample.y, sample.weights, sample.score
    x = z = None
    valid = valid_rows(weights, y) & ((d == 0) | (d == 1)).all()
    if score is not None:
        valid &= ((score >= 0) & (score <= 1) & (jnp.where(d > 0, score, 1 - score) > 0)).all()
    if needs_x(estimators, score is not None):
        if sample.x is None:
            raise InputError("The Sample needs covariates x to fit the score, or a known score.")
        valid &= jnp.isfinite(sample.x).all()
        x = whiten(sample.x, weights, keep_ties=any(e.needs_ties for e in estimators))
    if any(e.method.exact_columns for e in estimators):
        raise InputError("Exact matching names columns, so it needs `estimate` and a data frame.")
    if any(e.method.uses_outcome_model for e in estimators):
        if sample.z is None and any(e.method.needs_outcome_model for e in estimators):
            raise InputError("Regression adjustment needs the outcome model's covariates, z.")
        covariates = jnp.ones_like(y)[:, None] if sample.z is None else sample.z
        valid &= jnp.isfinite(covariates).all()
        z = whiten(covariates, weights)
    if any(e.outcome_link != "identity" for e in estimators):
        valid &= ((y >= 0) & (y <= 1)).all()
    return Data(x, z, d, y, weights, score, flag(~valid, Status.INVALID))


class Shared:
    """The fits and the costly λs of one sample or draw, each computed once for all estimators."""

    def __init__(self, estimators: Estimators, data: Data, counts: Array | None = None) -> None:
        counts = jnp.ones_like(data.weights) if counts is None else counts
        self._data, self._counts = data, counts
        self._keep_ties = any(e.needs_ties for e in estimators)
        self._solved: dict[str, Solved] = {}
        self._amounts: dict[tuple[tuple[str, ...], Shrink], Array] = {}
        for e in estimators:
            if data.score is not None:
                _refuse_refits(e)
                continue
            for name in e.equations:
                if name not in self._solved:
                    self._solved[name] = self._solve(Equation(FITS[e.fit], name))
            if e.uses_score and e.shrink is not None and e.shrink.refits:
                key = (e.equations, e.shrink)
                if key not in self._amounts:
                    self._amounts[key] = e.shrink.amount(_frozen(self.scored(e)))

    @property
    def coefs(self) -> dict[str, Array]:
        """The fitted coefficients, by equation."""
        return {name: solved.coef for name, solved in self._solved.items()}

    def _solve(self, equation: Equation) -> Solved:
        data, (fit, name) = self._data, equation
        assert data.x is not None
        solution = fit.solve(name, data.x, data, self._counts, (data.starts or {}).get(name))
        index = (combine if self._keep_ties else dot)(solution.coef, data.x.columns)
        status = fit.status(solution, index, data.d, data.weights * self._counts)
        return Solved(solution.coef, equation.link.score(index), status)

    def scored(self, estimator: "Estimator") -> Scored:
        data, names = self._data, estimator.equations
        if not names or data.score is not None:
            p = jnp.full_like(data.d, 0.5) if data.score is None else data.score
            return Scored(None, data, self._counts, Score(p, 1 - p), None, jnp.int32(0))
        parts = [self._solved[name] for name in names]
        score = Score(parts[0].score.p, parts[-1].score.q)
        status = first_failure(*(part.status for part in parts))
        equation = Equation(FITS[estimator.fit], names[0])
        return Scored(equation, data, self._counts, score, parts[0].coef, status)

    def finish(self, estimator: "Estimator") -> Outcome:
        scored, names = self.scored(estimator), estimator.equations
        data, score, weights, amount = scored.data, scored.score, scored.weights, None
        estimator = jax.tree.map(lambda number: jnp.asarray(number, weights.dtype), estimator)
        if estimator.shrink is not None and estimator.uses_score:
            rule = estimator.shrink
            amount = self._amounts[names, rule] if rule.refits else rule.amount(_frozen(scored))
            score = shrink_score(score, weighted_mean(data.d, weights), amount)
        kept = weights if data.subset is None else weights * data.subset
        if estimator.needs_ties:
            score = score._replace(p=stored(score.p))
        if estimator.trim is not None:
            kept = jnp.where(estimator.trim.keeps(score.p, data.d, weights), kept, 0)
        coefs = {name: coef for name, coef in self.coefs.items() if name in names}
        stage = Stage(estimator, data, score, kept, weights, coefs, amount, scored.score)
        means = estimator.method.estimate(stage)
        value = means.treated - means.control
        status = first_failure(
            data.status,
            arm_status(data.d, weights),
            scored.status,
            arm_status(data.d, kept),
            means.status,
            flag(~jnp.isfinite(value), Status.INVALID),
        )
        usable = jnp.where(status == 0, 1, jnp.nan).astype(value.dtype)
        effect = Effect(value * usable, means.treated * usable, means.control * usable, status)
        return Outcome(effect, stage, means)


def evaluate(estimator: "Estimator", data: Data, counts: Array | None = None) -> Outcome:
    """Run the whole pipeline with each row taken `counts` times."""
    return Shared([estimator], data, counts).finish(estimator)


def with_row_weights(estimator: "Estimator", data: Data) -> Outcome:
    """The outcome, with weights even if the method has none: each y's part in its arm's mean."""
    if estimator.method.uses_weights or estimator.method.gives_weights:
        return evaluate(estimator, data)

    def both_means(y: Array) -> tuple[Array, Outcome]:
        outcome = evaluate(estimator, data._replace(y=y))
        return outcome.means.treated + outcome.means.control, outcome

    shares, outcome = jax.grad(both_means, has_aux=True)(data.y)
    return outcome._replace(
        means=outcome.means._replace(weights=shares * outcome.means.target.sum())
    )


def workload(estimators: Estimators) -> int:
    """About how many numbers one row keeps in memory."""
    refits = any(e.shrink is not None and e.shrink.refits for e in estimators)
    return sum(e.method.workload for e in estimators) + (512 if refits else 0)


def _refuse_refits(estimator: "Estimator") -> None:
    """A supplied score is held fixed."""
    if estimator.fit != "mle":
        raise InputError(f"fit={estimator.fit!r} fits the score, so it cannot use a supplied one.")
    if estimator.uses_score and estimator.shrink is not None and estimator.shrink.refits:
        raise InputError(
            f"shrink={estimator.shrink.name!r} refits the score, so it cannot be used with a "
            "supplied one. Use 'fixed' or a number."
        )


def _frozen(scored: Scored) -> Scored:
    """λ is a tuning value: no derivative flows through its choice."""
    return lax.stop_gradient(scored._replace(equation=None))._replace(equation=scored.equation)
