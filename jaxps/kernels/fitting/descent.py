"""Minimising a user's loss with an Optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxps.errors import InputError, check_count
from jaxps.kernels.fitting.implicit import implicit, inverse_times
from jaxps.kernels.fitting.regression import Fit
from jaxps.kernels.inputs import row_vectors, valid_rows
from jaxps.kernels.linalg import by_precision, dot, float_type, safe_divide
from jaxps.kernels.marking import marked
from jaxps.kernels.status import Status, first_failure, flag

# An optimiser has stopped after so many steps without a move. A schedule may begin with a few.
_IDLE_STEPS = 10
_NEWTON_STEPS = 10
# With more parameters, no Hessian is formed.
_DENSE = 1024


class _Descent(NamedTuple):
    parameters: Any
    memory: Any
    steps: Array
    idle: Array


def check_optimizer(optimizer: object) -> None:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(
            f"optimizer must be an Optax optimiser, such as optax.adam(0.01), not {optimizer!r}."
        )


def descend(
    objective: Callable[[Any], Array],
    start: Any,
    optimizer: Any,
    steps: int | Array,
    settled: Callable[[Any, Any], Array] | None = None,
) -> tuple[Any, Array]:
    """Return the parameters after so many steps, and the number taken.

    Args:
        settled: (parameters, gradient) -> whether to stop early. With it, a stall stops too.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def advance(state: _Descent) -> _Descent:
        value, gradient = jax.value_and_grad(objective)(old := state.parameters)
        updates, memory = optimizer.update(
            gradient, state.memory, old, value=value, grad=gradient, value_fn=objective
        )
        new, idle = optax.apply_updates(old, updates), state.idle
        if settled is not None:
            done, before, after = settled(old, gradient), ravel_pytree(old)[0], ravel_pytree(new)[0]
            moved = (abs(after - before) > 4 * jnp.finfo(before.dtype).eps * abs(before)).any()
            idle = jnp.where(done, _IDLE_STEPS, jnp.where(moved, 0, idle + 1))
            new = jax.tree.map(lambda a, b: jnp.where(done, a, b), old, new)
        # Some optimisers' states widen when they meet the first gradient.
        memory = jax.tree.map(_typed_like, memory, state.memory)
        return _Descent(new, memory, state.steps + 1, idle)

    def going(state: _Descent) -> Array:
        return (state.steps < steps) & (state.idle < _IDLE_STEPS)

    first = _Descent(start, optimizer.init(start), jnp.int32(0), jnp.int32(0))
    last = lax.while_loop(going, advance, first)
    return last.parameters, last.steps


def _typed_like(new: Array, old: Array) -> Array:
    return new if jnp.result_type(new) == jnp.result_type(old) else new.astype(old.dtype)


class _Finish(NamedTuple):
    """A point, Newton's step from it, and about how many standard errors that step is long."""

    position: Array
    step: Array
    distance: Array
    definite: Array
    steps: Array


class _Problem(NamedTuple):
    """A weighted mean of losses, as a function of flat parameters."""

    losses: Callable[[Array], Array]
    shares: Array

    def objective(self, position: Array) -> Array:
        return dot(self.shares, self.losses(position))

    def distance(self, position: Array, direction: Array) -> Array:
        """Return the t statistic of the slope in a direction, which has no units."""
        slopes = self.shares * jax.jvp(self.losses, (position,), (direction,))[1]
        slopes = safe_divide(slopes, abs(slopes).max())
        return safe_divide(abs(slopes.sum()), jnp.linalg.norm(slopes))

    def levels_off(self, position: Array, step: Array) -> Array:
        """Tell a loss that only tends to its least value: a step takes most of its curvature."""
        # Rounding in the other parameters could hide the one that runs away.
        way = jnp.where(abs(step) >= 0.1 * abs(step).max(), step, 0)

        def curvature(at: Array) -> Array:
            return dot(way, jax.jvp(jax.grad(self.objective), (at,), (way,))[1])

        here, there = lax.map(curvature, jnp.stack([position, position - way]))
        return there < 0.5 * here

    def finish(self, position: Array, reach: float) -> tuple[_Finish, Array]:
        """Take Newton's steps from within `reach` standard errors. Tell whether they converged."""
        dtype = position.dtype
        tolerance, rounding = by_precision(dtype, 1e-7, 3e-3), by_precision(dtype, 1e-13, 1e-6)

        def advance(state: _Finish) -> _Finish:
            at = state.position - state.step
            gradient, hessian = jax.linearize(jax.grad(self.objective), at)
            step, definite = inverse_times(hessian, gradient, len(at) <= _DENSE)
            # Where the loss can vanish, only rounding is left to measure a slope against.
            negligible = abs(step).max() <= rounding * abs(at).max()
            distance = jnp.where(negligible, 0, self.distance(at, step))
            return _Finish(at, step, distance, definite & jnp.isfinite(step).all(), state.steps + 1)

        def going(state: _Finish) -> Array:
            near = state.definite & (state.distance > tolerance) & (state.distance < reach)
            return (state.steps == 0) | (near & (state.steps < _NEWTON_STEPS))

        zeros = jnp.zeros_like(position)
        first = _Finish(position, zeros, jnp.zeros((), dtype), jnp.bool(True), jnp.int32(0))
        last = lax.while_loop(going, advance, first)
        return last, last.distance <= tolerance


def _minimize(
    loss: Callable[[Any], Array], start: Any, weights: Array, optimizer: Any, steps: int
) -> Fit:
    import optax

    flat, unravel = ravel_pytree(start)
    problem = _Problem(lambda at: loss(unravel(at)).astype(flat.dtype), weights / weights.sum())

    def settled(parameters: Any, gradient: Any) -> Array:
        distance = problem.distance(ravel_pytree(parameters)[0], ravel_pytree(gradient)[0])
        return ~(distance > by_precision(flat.dtype, 1e-6, 1e-3))

    def search(flat: Array) -> tuple[Array, Array]:
        found, taken = descend(
            lambda parameters: dot(problem.shares, loss(parameters).astype(flat.dtype)),
            unravel(flat),
            optax.lbfgs() if optimizer is None else optimizer,
            steps,
            settled,
        )
        # An optimiser of the user's choice is only rounded off, and not replaced.
        last, converged = problem.finish(ravel_pytree(found)[0], 1 if optimizer else jnp.inf)
        finite = jnp.isfinite(last.position).all()
        if flat.dtype == jnp.float32:
            converged &= ~problem.levels_off(last.position, last.step)
        status = first_failure(
            flag(~valid_rows(problem.shares, problem.losses(flat)), Status.INVALID),
            flag(finite & ~last.definite & (taken < steps), Status.SINGULAR),
            flag(~(last.definite & converged), Status.NOT_CONVERGED),
        )
        return last.position - last.step, jnp.stack([status, taken]).astype(jnp.float32)

    found, others = implicit(jax.grad(problem.objective), flat, search, len(flat) <= _DENSE)
    status, taken = others.astype(jnp.int32)
    # A product, so that the derivatives of a failed fit are NaN too.
    return Fit(unravel(found * jnp.where(status == 0, 1, jnp.nan)), status, taken)


def minimize(
    loss: Callable[[Any], Array],
    start: Any,
    weights: ArrayLike | None = None,
    *,
    optimizer: Any = None,
    steps: int = 1000,
) -> Fit:
    """Minimise a weighted mean of the rows' losses, with any Optax optimiser.

    Newton's steps round off the optimiser's answer, and show whether it is a minimum. Its
    derivatives are those of the minimum, and not of the iterations, so the loss must have two
    derivatives and a single minimum nearby. A network has none: train it with `Trained`.

    Args:
        loss: A function from the parameters to the (n,) losses of the rows.
        start: The first parameters: an array, or any pytree of arrays.
        weights: The (n,) row weights, as in `fit_logit`.
        optimizer: An Optax optimiser, by default `optax.lbfgs()`. It gets all the rows at once.
        steps: The most steps that the optimiser may take.

    Returns:
        A `Fit` whose `coef` has the form of `start`. It is differentiable in `weights` and in all
            that the loss reads. It and its derivatives are NaN if the status is `NOT_CONVERGED`,
            as when the optimiser ends a standard error or more from the minimum, or `SINGULAR`,
            where the loss is flat in some direction.

    Raises:
        InputError: The loss does not return one value a row, or an option cannot be used.

    Examples:
        >>> counts = jax.numpy.array([1.0, 2.0, 3.0, 6.0])
        >>> def poisson(log_rate):
        ...     return jax.numpy.exp(log_rate) - counts * log_rate
        >>> fit = ps.kernels.minimize(poisson, 0.0)
        >>> round(float(np.exp(fit.coef)), 3), ps.Status(int(fit.status)).name
        (3.0, 'CONVERGED')
    """
    steps = check_count("steps", steps, 1)
    if optimizer is not None:
        check_optimizer(optimizer)
    if not (leaves := jax.tree.leaves(start)):
        raise InputError(f"start must hold the first parameters, as arrays, not {start!r}.")
    start = jax.tree.map(lambda a: jnp.asarray(a, float_type(*leaves)), start)
    shape = jax.eval_shape(lambda start: loss(start), start)
    if len(getattr(shape, "shape", ())) != 1:
        raise InputError(
            "The loss must return one value a row, with the shape (n,), and not their sum or mean. "
            f"It returned {getattr(shape, 'shape', type(shape).__name__)}."
        )
    (weights,) = row_vectors(len(shape), weights=weights)
    dtype = float_type(*leaves, shape.dtype)
    run = marked(lambda a, w: _minimize(loss, a, w, optimizer, steps), "minimize")
    return run(jax.tree.map(lambda a: a.astype(dtype), start), weights.astype(dtype))
