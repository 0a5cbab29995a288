"""Model averaging over specifications of the score (Kitagawa and Muris, 2015)."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps import references as by
from jaxps.engine.batching import chunk_size, traced_map
from jaxps.errors import InputError, check_choice
from jaxps.estimators.method import (
    Adjustment,
    Candidates,
    Details,
    Evaluation,
    OwnVariance,
    SampleMethod,
    Study,
    Uses,
    weighted_as,
)
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.estimators.summaries.means import Means
from jaxps.kernels.averaging import RULES, LimitExperiment, simulate_errors, two_step_errors
from jaxps.kernels.fitting.design import tabulate
from jaxps.kernels.fitting.expansion import Start, recentred
from jaxps.kernels.fitting.likelihood import inverse_within, maximize
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.newton import Optimum, derivatives
from jaxps.kernels.linalg import by_cluster, dot, orthonormalizer, weighted_mean
from jaxps.kernels.status import Status, flag
from jaxps.kernels.weights import arm_shares, shrink_scores
from jaxps.references import Sentence, say

MAX_CANDIDATES = 4096
_NEEDS_FIT = "Averaging compares fitted scores, so it cannot use a supplied one."

Term = str | int | Sequence[int]


class Limit(NamedTuple):
    """The limit experiment of model averaging, for the (control, treated) means together."""

    delta: Array
    loadings: Array
    with_delta: Array
    covariance: Array
    dimension: Array


class _Refit(NamedTuple):
    effect: Array
    std_error: Array
    loadings: Array
    coef: Array
    converged: Array


@dataclass(frozen=True)
class Average(SampleMethod, OwnVariance):
    """Average the weighting estimates of the ATT over specifications of the propensity score.

    This is the model averaging of Kitagawa and Muris (2015), in which the treatment formula is the
    largest model. The interval is their conservative two-step one, and the bootstrap is refused.

    A term is its name in the treatment formula or, with arrays, a column number of `x` or a tuple
    of numbers that go in and out together.

    Attributes:
        optional: The terms that a candidate may leave out. By default those of a list of
            `candidates`, or else all but the intercept.
        candidates: `"all"` subsets of them (the default); `"nested"`, which adds them one by one;
            or a list that gives, for each candidate, the optional terms that it has.
        weighting: `"bayes"` (the default) for the weights of least posterior risk (BayesLE),
            `"select"` for the one candidate of least posterior risk, or `"hjort_claeskens"` for the
            least unbiased estimate of risk.
        prior: The variance of a normal prior on the optional coefficients, centred on zero, as a
            multiple of their sampling variance. The default, infinity, is the flat prior.
        regularization: How far `"bayes"` is pulled towards equal weights, from 0; by default 0.3.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> result = ps.estimate(data, model, "re78", method=ps.Average(["educ"]), inference=None)
        >>> result.candidates.weight.round(2).tolist()
        [0.38, 0.62]
    """

    optional: Sequence[Term] | None = None
    candidates: Literal["all", "nested"] | Sequence[Sequence[Term]] = "all"
    weighting: Literal["bayes", "select", "hjort_claeskens"] = "bayes"
    prior: float = math.inf
    regularization: float = 0.3

    name = "average"
    sentence = say(
        "Weighting estimates from several specifications of the score were combined",
        by.KITAGAWA_MURIS,
    )
    field_sentences: ClassVar = {
        ("weighting", "bayes"): say("Their weights minimise the posterior mean squared error"),
        ("weighting", "select"): say("The one with the least posterior risk has all the weight"),
        ("weighting", "hjort_claeskens"): say(
            "Their weights minimise the estimated mean squared error", by.HJORT_CLAESKENS
        ),
    }
    against_bootstrap = (
        "The bootstrap is invalid after model averaging, whose weights stay random in large "
        "samples. Use inference='analytic' for the two-step interval."
    )
    uses = Uses.SCORE | Uses.WEIGHTS | Uses.COVARIATES | Uses.OUTCOME
    normal = False
    any_fit = False
    estimands = ("att",)
    workload = 16
    _static = ("optional", "candidates")

    def __post_init__(self) -> None:
        check_choice("weighting", self.weighting, RULES)
        self._positive("prior")
        self._number("regularization", "a finite number from 0", lambda a: 0 <= a < math.inf)
        if isinstance(self.candidates, str):
            check_choice("candidates", self.candidates, ("all", "nested"))
        else:
            self._set("candidates", tuple(_terms(terms) for terms in self.candidates))
            if self.optional is None:
                self._set("optional", _terms(itertools.chain(*self.candidates)))
        if self.optional is not None:
            self._set("optional", _terms(self.optional))
            self.specifications(self.optional)

    def specifications(self, optional: Sequence[Term]) -> list[tuple[Term, ...]]:
        """For each candidate, which of the optional terms it has."""
        if not optional:
            raise InputError("Averaging needs at least one optional term.")
        sizes = range(len(optional) + 1)
        count = {"all": 2 ** len(optional), "nested": len(sizes)}.get(
            str(self.candidates), len(self.candidates)
        )
        if not 1 <= count <= MAX_CANDIDATES:
            raise InputError(
                f"Averaging takes from 1 to {MAX_CANDIDATES} candidates, and this makes {count}. "
                "Name fewer optional terms, or use candidates='nested'."
            )
        if self.candidates == "all":
            return [terms for size in sizes for terms in itertools.combinations(optional, size)]
        if self.candidates == "nested":
            return [tuple(optional[:size]) for size in sizes]
        for term in itertools.chain(*self.candidates):
            if term not in optional:
                raise InputError(f"A candidate has the term {term!r}, which is not optional.")
        return [tuple(terms) for terms in self.candidates]

    def _masks(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The (models, k) columns of each candidate, and the numbers of the optional columns."""
        optional = tuple(range(1, width)) if self.optional is None else self.optional
        columns = _columns(optional)
        for column in columns:
            if not 0 <= column < width:
                raise InputError(f"An optional term must be a column of x, not {column!r}.")
        specifications = self.specifications(optional)
        masks = np.ones((len(specifications), width), bool)
        masks[:, columns] = False
        for mask, terms in zip(masks, specifications, strict=True):
            mask[_columns(terms)] = True
        return masks, np.unique(columns)

    def adjust_sample(self, nuisances: Nuisances) -> Adjustment:
        if (coef := nuisances.coef) is None:
            raise InputError(_NEEDS_FIT)
        masks, optional = self._masks(nuisances.data.x.width)
        design = tabulate(nuisances.data.x)
        link = LINKS[nuisances.settings.equations[0].link]
        hessian = derivatives(link, design, nuisances.data.d, nuisances.fit_weights, coef)[1]
        transform = lax.stop_gradient(design.transform)
        present = jnp.diagonal(transform) != 0
        # Row j is original column j in whitened coordinates.
        original = present[:, None] * jax.scipy.linalg.solve_triangular(
            transform + jnp.diag(~present), jnp.eye(design.width, dtype=transform.dtype), lower=True
        )
        ones = jnp.ones_like(nuisances.weights)
        slopes, direct = jax.jacrev(partial(_means_at, nuisances), (0, 1))(coef, ones)

        def candidate(number: Array) -> _Refit:
            columns = original * jnp.asarray(masks)[number][:, None]
            basis = dot(orthonormalizer(columns), columns)
            projection = dot(inverse_within(hessian, basis), hessian)
            near = recentred(
                link, design, nuisances.data.d, nuisances.fit_weights, dot(projection, coef), basis
            )
            start = Start(lax.stop_gradient(near))

            def refit(counts: Array) -> tuple[Array, Optimum]:
                weights = nuisances.fit_weights * counts
                solution = maximize(link, "newton", design, nuisances.data.d, weights, start, basis)
                control, treated = _means_at(nuisances, solution.coef, counts)
                return treated - control, solution

            (effect, solution), influence = jax.value_and_grad(refit, has_aux=True)(ones)
            slope = slopes[1] - slopes[0]
            return _Refit(
                effect=effect,
                std_error=jnp.linalg.norm(by_cluster(influence[None], nuisances.data.cluster)),
                loadings=dot(original[optional], dot(slope, projection) - slope),
                coef=solution.coef,
                converged=solution.converged,
            )

        chunk = chunk_size(len(ones), least=32)
        candidates = traced_map(candidate, len(masks), chunk)

        residuals = (
            nuisances.fit_weights * link.derivatives(dot(coef, design.columns), nuisances.data.d)[0]
        )
        moves = dot(inverse_within(hessian, None), design.columns * residuals)
        largest = by_cluster(direct + dot(slopes, moves), nuisances.data.cluster)
        extra = by_cluster(dot(transform.T[optional], moves), nuisances.data.cluster)
        standardize = orthonormalizer(extra)
        standard = dot(standardize, extra)
        limit = Limit(
            delta=dot(standardize, dot(coef, transform)[optional]),
            loadings=dot(candidates.loadings, dot(extra, standard.T)),
            with_delta=dot(largest, standard.T),
            covariance=dot(largest, largest.T),
            dimension=(jnp.diagonal(standardize) != 0).sum().astype(ones.dtype),
        )
        experiment = limit_experiment(limit)
        shares = self._weigh(experiment)
        table = Candidates(
            effect=candidates.effect,
            std_error=candidates.std_error,
            bias=dot(experiment.loadings, experiment.delta),
            weight=shares,
        )
        treated = weighted_mean(nuisances.data.y, nuisances.target)
        return Adjustment(
            weighted_as(
                nuisances, nuisances.target, _combined_weights(nuisances, candidates.coef, shares)
            ),
            jnp.stack([treated - dot(shares, candidates.effect), treated]),
            status=flag(~candidates.converged.all(), Status.NOT_CONVERGED),
            details=Details(candidates=table, own=limit),
        )

    def _weigh(self, experiment: LimitExperiment) -> Array:
        prior, ridge = (
            jnp.asarray(a, experiment.delta.dtype) for a in (self.prior, self.regularization)
        )
        return RULES[self.weighting](experiment, prior, ridge)

    def refusal(self, study: Study, estimand: str) -> str | None:
        return _NEEDS_FIT if "score" in study.has else None

    def variances(self, evaluation: Evaluation, contrasts: Array) -> Array:
        limit = evaluation.details.own
        effect = limit_experiment(limit)

        def variance(contrast: Array) -> Array:
            return simulate_errors(
                limit_experiment(limit, contrast),
                lambda drawn: self._weigh(effect._replace(delta=drawn.delta)),
                effect.delta,
            ).var()

        return jax.vmap(variance)(contrasts)[None]

    def describe_errors(self, fitted_score: bool, floored: bool) -> tuple[str, list[Sentence]]:
        sentence = say("The interval is the conservative two-step one", by.KITAGAWA_MURIS)
        return "two-step interval for the effect", [sentence]

    def error_bounds(self, details: Details, level: Array | float) -> tuple[Array, Array]:
        return two_step_errors(limit_experiment(details.own), self._weigh, jnp.asarray(level))


def _terms(terms: Iterable[Term]) -> tuple[Term, ...]:
    terms = [terms] if isinstance(terms, str | int) else terms
    return tuple(dict.fromkeys(tuple(t) if isinstance(t, list) else t for t in terms))


def _columns(terms: Iterable[Term]) -> list[int]:
    return [column for term in terms for column in _column_numbers(term)]


def _column_numbers(term: Term) -> list[int]:
    columns = list(term) if isinstance(term, tuple) else [term]
    for column in columns:
        if not isinstance(column, int | np.integer):
            raise InputError(f"An optional term must be a column of x, not {column!r}.")
    return cast(list[int], columns)


def limit_experiment(limit: Limit, contrast: Array | None = None) -> LimitExperiment:
    """Return the limit experiment of contrast · (control, treated); by default, of the effect."""
    contrast = jnp.array([-1, 1], limit.delta.dtype) if contrast is None else contrast
    return LimitExperiment(
        limit.delta,
        -contrast[0] * limit.loadings,
        dot(contrast, limit.with_delta),
        dot(contrast, dot(limit.covariance, contrast)),
        limit.dimension,
    )


def _weights_at(nuisances: Nuisances, coef: Array, counts: Array) -> Array:
    """Return the weights at other coefficients, on the rows that the largest model keeps."""
    data = nuisances.data
    scores = LINKS[nuisances.settings.equations[0].link].scores(dot(coef, data.x.columns))
    if nuisances.shrinkage is not None:
        shares = arm_shares(data.d, nuisances.fit_weights * counts)
        scores = shrink_scores(scores, shares, nuisances.shrinkage)
    return nuisances.weights * counts * nuisances._replace(scores=scores).balancing


def _means_at(nuisances: Nuisances, coef: Array, counts: Array) -> Array:
    rows = weighted_as(nuisances, counts, _weights_at(nuisances, coef, counts))
    return Means().summarize(Adjustment(rows), 2)[:2]


def _combined_weights(nuisances: Nuisances, coefs: Array, shares: Array) -> Array:
    def add(total: Array, candidate: tuple[Array, Array]) -> tuple[Array, None]:
        weights = _weights_at(nuisances, candidate[0], jnp.ones_like(total))
        controls = weights * (1 - nuisances.data.d)
        return total + candidate[1] * controls / controls.sum(), None

    controls, _ = lax.scan(add, jnp.zeros_like(nuisances.weights), (coefs, shares))
    return nuisances.target + nuisances.target.sum() * controls
