"""`Trained`: a user's differentiable score, trained with Optax."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxps.backends.data import Block, Data
from jaxps.engine.devices import run_compiled
from jaxps.errors import InputError, check_count
from jaxps.estimators.nuisances.fits import STANDARD, TRAINED, Equation, Regularized
from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.fitting.descent import check_optimizer, descend
from jaxps.kernels.fitting.design import DesignMatrix, standardize
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.references import Sentence, say


@dataclass(frozen=True)
class Unsolved(Equation):
    """What stands for a score that has no estimating equation. Stages read it as a column."""

    design: str = field(default=STANDARD, kw_only=True)

    is_solved = False
    is_plain = False


@dataclass(frozen=True)
class Trained(Regularized):
    """`Trained` fits a score of your own, such as a small network, with an Optax optimiser.

    Every step lowers the weighted cross-entropy of all the rows. Each draw trains afresh, from the
    same first parameters and for the same steps, so the bootstrap allows for the training. It is
    the default inference, and there are no analytic errors.

    Args:
        init: A function from a JAX key and the number of columns k to the first parameters, as any
            pytree of arrays.
        log_odds: A function from the parameters and the (n, k) design to the (n,) log odds of
            treatment. The design is standardised, and keeps its intercept. Each row's answer must
            depend on that row alone.
        optimizer: An Optax optimiser, such as `optax.adam(0.01)`.
        steps: The number of steps. Fewer steps, like weight decay, guard against overfitting.
        seed: The seed of the key that `init` gets.

    Raises:
        InputError: An argument cannot be used.

    Examples:
        >>> import optax
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> linear = ps.Trained(lambda key, k: jnp.zeros(k), lambda b, x: x @ b, optax.lbfgs())
        >>> result = ps.estimate(data, model, "re78", estimand="att", fit=linear, inference=None)
        >>> round(result.effect)
        127
    """

    init: Callable[[Array, int], Any]
    log_odds: Callable[[Any, Array], Array]
    optimizer: Any
    steps: int = 200
    _: KW_ONLY
    seed: int = 0

    name = "trained"
    _static = ("init", "log_odds", "optimizer", "steps", "seed")

    def __post_init__(self) -> None:
        for name, form in (("init", "(key, k)"), ("log_odds", "(parameters, x)")):
            if not callable(given := getattr(self, name)):
                raise InputError(f"{name} must be a function of {form}, not {given!r}.")
        check_optimizer(self.optimizer)
        self._set("steps", check_count("steps", self.steps, 1))
        self._set("seed", check_count("seed", self.seed, 0))

    def __repr__(self) -> str:
        return "Trained(...)"

    @property
    def equation(self) -> Equation:
        return Unsolved("logit", 2)

    @property
    def words(self) -> tuple[str, Sentence]:
        text = "The propensity score is a model of the analyst's own, trained on the cross-entropy"
        return f"trained for {self.steps:,} steps", say(f"{text} for {self.steps:,} steps")

    def design(self, x: Array, data: Data) -> DesignMatrix:
        return standardize(x, data.weights)[0]

    def with_scores(self, rows: Block) -> Data:
        data = rows.data
        if TRAINED in data.columns:
            return data
        given = data.designs[STANDARD].columns, data.d, rows.weights
        index = run_compiled(_train, data.cells * self.steps, self, *given).astype(data.d.dtype)
        xp = namespace(index)
        diverged = flag(~xp.isfinite(index).all(), Status.NOT_CONVERGED)
        data = data._replace(status=first_failure(data.status, diverged))
        return data.with_columns(**{TRAINED: xp.stack(LINKS["logit"].scores(index))})


def _train(model: Trained, columns: Array, d: Array, weights: Array) -> Array:
    x, d, shares = stop_gradient((columns.T, d, weights / weights.sum()))

    def index(parameters: Any) -> Array:
        found = model.log_odds(parameters, x)
        if (shape := getattr(found, "shape", type(found).__name__)) not in (d.shape, (len(d), 1)):
            raise InputError(
                f"log_odds must return one number a row, but for x of the shape {x.shape} it "
                f"returned {shape}."
            )
        return found.ravel().astype(d.dtype)

    def loss(parameters: Any) -> Array:
        return dot(shares, _cross_entropy(index(parameters), d))

    start = jax.tree.map(jnp.asarray, model.init(jax.random.key(model.seed), x.shape[1]))
    found = index(descend(loss, start, model.optimizer, model.steps)[0])
    return _without_derivative(found, columns, weights)


@jax.custom_jvp
def _cross_entropy(index: Array, d: Array) -> Array:
    return jnp.logaddexp(0, (1 - 2 * d) * index)


# Its slope needs one exponential and no logarithm, and most optimisers never read its value.
_cross_entropy.defjvp(
    lambda primals, tangents: (
        _cross_entropy(*primals),
        -LINKS["logit"].derivatives(*primals)[0] * tangents[0],
    )
)


@jax.custom_jvp
def _without_derivative(index: Array, columns: Array, weights: Array) -> Array:
    """Training has reached no minimum, so a derivative in the data is NaN, and not zero."""
    return index


_without_derivative.defjvp(
    lambda primals, tangents: (primals[0], jnp.nan * (tangents[1].sum(0) + tangents[2]))
)
