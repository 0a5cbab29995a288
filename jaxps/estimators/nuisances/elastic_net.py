"""`ElasticNet`: a score on many columns, with lasso and ridge penalties."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from jax import Array

from jaxps import references as by
from jaxps.backends.data import Block, Data
from jaxps.backends.models import ExactSolution
from jaxps.errors import InputError, check_count
from jaxps.estimators.nuisances.fits import STANDARD, Equation, Regularized
from jaxps.estimators.nuisances.folds import dealt_folds
from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.fitting import elastic_net
from jaxps.kernels.fitting.design import DesignMatrix, standardize
from jaxps.kernels.fitting.expansion import Start
from jaxps.kernels.fitting.likelihood import score_status
from jaxps.kernels.fitting.newton import Optimum
from jaxps.kernels.fitting.proximal import hessian_at
from jaxps.kernels.linalg import dot
from jaxps.references import Sentence, say


@dataclass(frozen=True)
class Shrunken(Equation):
    """The logit under the penalty that its design carries."""

    design: str = field(default=STANDARD, kw_only=True)

    # Under a penalty, arms that the columns tell apart still have finite scores.
    separates = False
    is_plain = False

    def optimize(self, rows: Block, start: Start | Optimum | None, solver: str = "auto") -> Optimum:
        return elastic_net.minimum(*self.arrays(rows)[:3], start)

    def start(self, rows: Block, solution: ExactSolution[Block]) -> Start:
        design, d, weights, index = stop_gradient((*solution.arrays[:3], solution.index))
        return Start(stop_gradient(solution.coef), hessian=hessian_at(design, d, weights, index))

    def status(self, optimum: Optimum, index: Array, rows: Block) -> Array:
        design, d, weights, *_ = self.arrays(rows)
        assert design.penalty is not None
        exempt = dot(optimum.coef * (design.penalty.sum(0) == 0), design.columns)
        return score_status(optimum, exempt, d, weights)

    def inverse_roots(self, solution: ExactSolution[Block]) -> Array:
        design, _, weights, *_ = solution.arrays
        curved = weights * solution.derivatives()[1]
        return elastic_net.active_root(design, curved, weights.sum(), solution.coef)[None]


@dataclass(frozen=True)
class ElasticNet(Regularized):
    """`ElasticNet` fits the score as a penalised logit, for hundreds or thousands of columns.

    It minimises the mean negative log-likelihood plus λ Σ (α |β| + (1 − α) β² / 2), over the
    coefficients of standardised columns but for the intercept, as R's glmnet does. There may be
    more columns than rows. `fit="lasso"` stands for `ElasticNet()`.

    Shrinkage leaves some confounding in the weights, which no standard error allows for. Look at
    the balance table, and prefer `method="aipw"` with an outcome model.

    Args:
        penalty: The λ. By default it is the one with the least cross-validated deviance. Draws
            refit the score at that λ, and analytic errors hold it and the chosen columns fixed.
        l1_ratio: The α, from 0 for ridge to 1 for the lasso.
        exempt: The terms of the treatment formula that are not penalised, such as known
            confounders. On arrays, the positions of such columns among the score's.
        folds: The number of folds. Each has its share of both arms, and clusters stay whole.
        seed: The seed of the folds.

    Raises:
        InputError: An option is out of its range.

    Examples:
        >>> data = ps.datasets.lalonde()
        >>> model = "treat ~ (age + educ + black + marr + nodegree + re74 + re75)**2"
        >>> fit = ps.ElasticNet(penalty=0.001, exempt=["re75"])
        >>> design = ps.weigh(data, model, estimand="ato", fit=fit)
        >>> design.penalty
        0.001
    """

    penalty: float | None = None
    l1_ratio: float = 1.0
    _: KW_ONLY
    exempt: Sequence[str | int] = ()
    folds: int = 10
    seed: int = 0

    name = "elastic_net"
    _static = ("exempt", "folds", "seed")

    def __post_init__(self) -> None:
        if self.penalty is not None:
            expected = "zero or more, or None to cross-validate it"
            self._number("penalty", expected, lambda value: 0 <= value < math.inf)
        self._number("l1_ratio", "a number from 0 to 1", lambda value: 0 <= value <= 1)
        given = np.asarray(self.exempt, object)
        exempt = tuple(a.item() if isinstance(a, np.generic) else a for a in given.ravel())
        if given.ndim > 1 or not all(type(a) is str or (type(a) is int and a >= 0) for a in exempt):
            raise InputError(
                f"exempt must list terms of the formula or, on arrays, positions from 0, not "
                f"{self.exempt!r}."
            )
        self._set("exempt", exempt)
        self._set("folds", check_count("folds", self.folds, 2, 100))
        self._set("seed", check_count("seed", self.seed, 0, 2**32 - 1))

    @property
    def equation(self) -> Equation:
        return Shrunken("logit", 2)

    @property
    def words(self) -> tuple[str, Sentence]:
        kind = {1: "lasso", 0: "ridge"}.get(self.l1_ratio, "elastic-net")  # type: ignore[call-overload]
        short = f"{kind} logit, lambda = {{penalty}}"
        text = f"The propensity score is a logit on standardised columns, with the {kind} penalty"
        text += " at λ = {penalty}"
        if 0 < self.l1_ratio < 1:
            short += f", alpha = {self.l1_ratio:g}"
            text += f" and α = {self.l1_ratio:g}"
        if self.penalty is None:
            short += " by cross-validation"
            text += f", chosen by {self.folds}-fold cross-validation and then held fixed"
        if self.exempt:
            names = ", ".join(map(str, self.exempt)).replace("{", "{{").replace("}", "}}")
            short, text = f"{short} (none on {names})", f"{text}, and none on {names}"
        return short, say(text, by.FRIEDMAN)

    def design(self, x: Array, data: Data) -> DesignMatrix:
        if words := [term for term in self.exempt if isinstance(term, str)]:
            raise InputError(f"On arrays, exempt lists the columns' positions, not {words[0]!r}.")
        if (last := max(map(int, self.exempt), default=0)) >= x.shape[1]:
            raise InputError(f"exempt has {last}, from 0, but the score has {x.shape[1]} columns.")
        (design, intercept), xp = standardize(x, data.weights), namespace(x, data, self)
        penalised = ~(intercept | np.isin(np.arange(design.width), self.exempt))
        unit = xp.stack([self.l1_ratio * penalised, (1 - self.l1_ratio) * penalised])
        design = design._replace(penalty=unit.astype(x.dtype))
        amount: Array | float | None = self.penalty
        if amount is None:
            folds = dealt_folds(self.folds, data.d, data.weights, data.cluster, self.seed)
            amount = elastic_net.cross_validate(design, data.d, data.weights, folds, self.folds)
        return design._replace(penalty=(amount * unit).astype(x.dtype))
