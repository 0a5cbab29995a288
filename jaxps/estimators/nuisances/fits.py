"""How the score is fitted: by likelihood, or so that the weights balance the covariates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from jax import Array

from jaxps import references as by
from jaxps.backends.data import Block, Data
from jaxps.backends.models import ExactSolution, Model, ModelRows
from jaxps.estimators.options import Options
from jaxps.estimators.sample import Arms
from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.fitting import firth
from jaxps.kernels.fitting.design import DesignMatrix, combine
from jaxps.kernels.fitting.expansion import Start, start_from
from jaxps.kernels.fitting.likelihood import maximize, score_status
from jaxps.kernels.fitting.links import LINKS, bounded_exp
from jaxps.kernels.fitting.newton import Optimum, derivatives
from jaxps.kernels.linalg import by_precision, dot, inverse_root, weighted_mean
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import ESTIMANDS, Scores, indicators
from jaxps.references import Sentence, say

# The names of a regularised fit's design, and of the column of a trained score's chances.
STANDARD, TRAINED = "standard", "trained scores"


@dataclass(frozen=True)
class Equation(Model[Block]):
    """A model that depends on no other fit, so that pipelines share it. This one is a likelihood.

    Attributes:
        separates: it fails if the covariates tell two arms wholly apart.
        is_plain: it is its link's equation on a whitened design, with no penalty.
        is_solved: a backend solves it, as it does all but a trained score's.
    """

    link: str
    arms: int
    design: str = field(default="x", kw_only=True)

    has_leverage = False
    separates: ClassVar[bool] = True
    is_plain: ClassVar[bool] = True
    is_solved: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "score"

    def response(self, d: Array) -> Array:
        return indicators(d, self.arms)[1:] if self.link == "multinomial" else d

    def own_rows(self, data: Data) -> Data:
        """Return the rows that it is fitted on. If they are others, `cluster` is each one's row."""
        return data

    def arrays(self, rows: Block) -> ModelRows:
        return ModelRows(rows.data.designs[self.design], self.response(rows.data.d), rows.weights)

    def optimize(self, rows: Block, start: Start | Optimum | None, solver: str = "auto") -> Optimum:
        return maximize(LINKS[self.link], solver, *self.arrays(rows)[:3], start, None)

    def start(self, rows: Block, solution: ExactSolution[Block]) -> Start:
        """Return what traced refits of these rows can reuse of the solution."""
        return start_from(LINKS[self.link], *self.arrays(rows)[:3], solution.coef)

    def status(self, optimum: Optimum, index: Array, rows: Block) -> Array:
        return score_status(optimum, index, rows.data.d, rows.weights)

    def solve(
        self, rows: Block, start: Start | Optimum | None = None, keep_ties: bool = False
    ) -> ExactSolution[Block]:
        optimum, arrays = self.optimize(rows, start), self.arrays(rows)
        index = (combine if keep_ties else dot)(optimum.coef, arrays.design.columns)
        status = self.status(optimum, index, rows)
        return ExactSolution(
            optimum.coef, lambda _: index, status, model=self, arrays=arrays, index=index
        )

    def inverse_roots(self, solution: ExactSolution[Block]) -> Array:
        hessian = derivatives(LINKS[self.link], *solution.arrays[:3], solution.coef)[1]
        return inverse_root(hessian)[None]


@dataclass(frozen=True)
class Penalized(Equation):
    """The logit with its first-order bias removed. It is finite under separation (Firth, 1993)."""

    is_plain = False

    def optimize(self, rows: Block, start: Start | Optimum | None, solver: str = "auto") -> Optimum:
        data, informing = rows.data, rows.data.weights * stop_gradient(rows.counts)
        near = start.coef if isinstance(start, Start) else start
        return firth.maximize_penalized(data.x, data.d, rows.weights, informing, near)

    def status(self, optimum: Optimum, index: Array, rows: Block) -> Array:
        return flag(~optimum.converged, Status.NOT_CONVERGED)

    def inverse_roots(self, solution: ExactSolution[Block]) -> Array:
        design, _, weights, *_ = solution.arrays
        return inverse_root(firth.penalized_hessian(design, weights, solution.coef))[None]

    def working_response(self, solution: ExactSolution[Block]) -> Array:
        return firth.adjusted_response(*solution.arrays[:3], solution.coef)


@dataclass(frozen=True)
class Balance(Equation):
    """An equation that makes weighted means equal, and has no solution if they cannot be."""

    has_leverage = True
    separates = False

    def optimize(self, rows: Block, start: Start | Optimum | None, solver: str = "auto") -> Optimum:
        optimum = super().optimize(rows, start, solver)
        if start is not None:
            return optimum
        # Without an intercept the columns' sums are balanced, but not their means.
        # The columns are orthonormal, so their means are the constant's coordinates.
        means = weighted_mean(rows.data.x.columns, rows.data.weights)
        usable = (means * means).sum() > 1 - by_precision(means.dtype, 1e-6, 1e-2)
        coef = namespace(usable).where(usable, optimum.coef, float("nan"))
        return optimum._replace(coef=coef, converged=optimum.converged | ~usable)

    def status(self, optimum: Optimum, index: Array, rows: Block) -> Array:
        return first_failure(
            flag(~optimum.converged, Status.INFEASIBLE),
            flag(~namespace(index).isfinite(optimum.coef).all(), Status.INVALID),
        )


@dataclass(frozen=True)
class Tilt(Balance):
    """Weights exp(x'β) that give the rows of `arm` the covariates' totals of the `goal` arms."""

    arm: int
    goal: tuple[int, ...]

    @property
    def name(self) -> str:
        return f"score of arm {self.arm}"

    def response(self, d: Array) -> Array:
        return sum((d == arm for arm in self.goal), 2 * (d == self.arm)).astype(d.dtype)


@dataclass(frozen=True)
class Observation(Equation):
    """The logit of having an outcome. A row's weight is divided by that chance."""

    name = "observation"
    # Where every outcome is observed, a chance of 1 is right.
    separates = False

    def arrays(self, rows: Block) -> ModelRows:
        data = rows.data
        return ModelRows(data.designs[self.design], data.columns["observed"], rows.weights)

    def status(self, optimum: Optimum, index: Array, rows: Block) -> Array:
        return flag(~optimum.converged, Status.NOT_CONVERGED)


OBSERVATION = Observation("logit", 2, design="observation")


def scores_of(equations: Sequence[Equation], indices: Sequence[Array]) -> Scores:
    """Return each arm's chances. Where each arm has a model of its own, they need not add to 1."""
    first = equations[0]
    if not isinstance(first, Tilt):
        return LINKS[first.link].scores(indices[0])
    if len(equations) < first.arms:
        # An arm's weight is the odds of the target arm against it.
        odds = [bounded_exp(-index) for index in indices]
        odds.insert(first.goal[0], namespace(indices).ones_like(indices[0]))
        scale = 1 / sum(odds)
        return tuple(one * scale for one in odds)
    # A row that is not part of its own goal keeps a weight of 1 besides.
    return tuple(1 / ((first.arm not in first.goal) + bounded_exp(index)) for index in indices)


_Equations = Callable[[str, str, Arms], tuple[Equation, ...]]


def _likelihood(link: str, estimand: str, arms: Arms) -> tuple[Equation, ...]:
    return (Equation(link if arms.size == 2 else "multinomial", arms.size),)


def _balancing(for_everyone: Callable[[range], list[Equation]]) -> _Equations:
    """The balancing fits coincide when the other arms are weighted to look like one."""

    def equations(link: str, estimand: str, arms: Arms) -> tuple[Equation, ...]:
        every, target = range(arms.size), arms.population(estimand)
        if target is None:
            return tuple(for_everyone(every))
        return tuple(Tilt("exponential", arms.size, a, (target,)) for a in every if a != target)

    return equations


def _to_all(arms: range) -> list[Equation]:
    return [Tilt("exponential", len(arms), arm, tuple(arms)) for arm in arms]


def _to_others(arms: range) -> list[Equation]:
    return [Tilt("exponential", len(arms), a, (*arms[:a], *arms[a + 1 :])) for a in arms]


class Criterion(NamedTuple):
    """A way to fit the score.

    Attributes:
        equations: (link, estimand, arms) -> those that it solves.
        short, sentence: what the summary and the report call it.
    """

    equations: _Equations
    short: str
    sentence: Sentence
    estimands: tuple[str, ...] = ("ate", "att", "atc")
    any_arms: bool = True


class Regularized(Options, ABC):
    """A fit with settings of its own, on standardised columns. It is for two arms.

    Methods take its score as given, and its errors come from derivatives or draws alone.
    """

    name: ClassVar[str]

    @property
    @abstractmethod
    def equation(self) -> Equation: ...

    @property
    @abstractmethod
    def words(self) -> tuple[str, Sentence]:
        """What the summary and the report call it."""

    @abstractmethod
    def design(self, x: Array, data: Data) -> DesignMatrix:
        """Return its design, with all that is chosen once for the whole sample."""

    def with_scores(self, rows: Block) -> Data:
        """Add the scores as a column, if no backend solves for them."""
        return rows.data


def words_of(fit: str | Regularized) -> tuple[str, Sentence]:
    return fit.words if isinstance(fit, Regularized) else (FITS[fit].short, FITS[fit].sentence)


FITS = {
    "mle": Criterion(
        _likelihood,
        "{link}",
        say("The propensity score was estimated by {link} regression"),
        tuple(ESTIMANDS),
    ),
    "entropy": Criterion(
        _balancing(_to_all),
        "entropy balancing",
        say(
            "Entropy balancing finds the most even weights that give each arm the covariate means "
            "of the target population",
            by.HAINMUELLER,
        ),
    ),
    "cbps": Criterion(
        _balancing(lambda arms: [Balance("balancing", 2)]),
        "covariate-balancing logit",
        say(
            "The propensity score is a logit, fitted so that its weights balance the covariates "
            "exactly",
            by.IMAI_RATKOVIC,
        ),
        any_arms=False,
    ),
    "tilting": Criterion(
        _balancing(_to_others),
        "inverse probability tilting",
        say(
            "Inverse probability tilting fits logits whose weights give each arm the covariate "
            "means of the target population",
            by.GRAHAM,
        ),
    ),
    "firth": Criterion(
        lambda *_: (Penalized("logit", 2),),
        "Firth's logit",
        say("The propensity score is a logit, fitted by penalised likelihood", by.FIRTH),
        tuple(ESTIMANDS),
        any_arms=False,
    ),
}
# Besides these, "lasso" stands for an `ElasticNet`.
FIT_NAMES = (*FITS, "lasso")
