"""A function's errors and intervals, from its derivatives or its draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.engine.batching import jacobian
from jaxps.errors import InputError
from jaxps.estimators.sample import Sample, units_of
from jaxps.inference import influence
from jaxps.inference.draws.schemes import key_words
from jaxps.inference.functions.answers import ERRORS, read_answer
from jaxps.inference.functions.outlines import Function, as_pytree
from jaxps.inference.functions.reweighting import Path, Reweighted, plan_for, traced_draws
from jaxps.inference.intervals import Level, bootstrap_interval
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.traced import Row
from jaxps.kernels.arrays import for_each, namespace
from jaxps.kernels.linalg import by_cluster, by_precision, dot
from jaxps.kernels.sampling.strata import degrees_of_freedom, deviations

# Derivatives are checked in so many directions, by changing each count by this much.
_DIRECTIONS, _CHANGE = 4, 0.5
# The gap that leaves an error standing, in errors. A few rows that cross a bound leave a wide one.
_GAPS = {Path.JUMP: 1.5, Path.LOOP: 0.25}


class Evidence(NamedTuple):
    """A function's answer, and what its errors come from.

    Attributes:
        moves: (m, n) the influences of the rows or of the clusters; NaN if they mislead.
        draws: (draws, m), with NaN for a failure.
        rough: (m,) whether the influences miss a part of the changes that were tried.
    """

    row: Row
    moves: Array | None = None
    draws: Array | None = None
    rough: Array | None = None

    @property
    def covariance(self) -> Array | None:
        if self.draws is not None:
            return influence.of_draws(self.draws)
        return None if self.moves is None else influence.sandwich(self.moves, None)


def _row_of(function: Function, level: Level, sample: Sample) -> Row:
    return read_answer(function(sample), level)[1]


def as_row(function: Function, level: Level) -> Function:
    return jax.tree_util.Partial(_row_of, as_pytree(function), level)


def needs_moves(inference: Inference) -> bool:
    return inference == "analytic" or getattr(inference, "interval", "") == "bca"


def flat_draws(rows: Row) -> Array:
    xp, values = namespace(rows), rows["value"].reshape(len(rows["value"]), -1)
    values = values.astype(values.dtype if values.dtype.kind == "f" else float)
    return xp.where(xp.isfinite(values), values, xp.nan)


def differentiated(checked: bool, function: Reweighted, sample: Sample) -> Evidence:
    """Return the answer with its influences.

    Args:
        checked: where a loop or a jump may spoil them, compare them with real changes.
    """

    def values(counts: Array) -> tuple[Array, Row]:
        row = function.plain(counts)
        return row["value"].ravel().astype(float), row

    try:
        slopes, row = jacobian(values, function.ones)
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            "Analytic errors and BCa intervals need derivatives, and JAX cannot differentiate this "
            f"function: {error} Use a percentile bootstrap or, for an optimiser's loop, "
            "jaxps.kernels.minimize."
        ) from error
    rough = None
    if checked and function.steps.path in _GAPS:
        shape, dtype = (_DIRECTIONS, len(function.ones)), slopes.dtype
        signs = jax.random.rademacher(jax.random.key(0), shape, dtype)
        ends = lax.map(lambda c: values(c)[0], 1 + _CHANGE * jnp.vstack([signs, -signs]))
        changes = (ends[:_DIRECTIONS] - ends[_DIRECTIONS:]) / (2 * _CHANGE)
        gaps = jnp.sqrt(((changes - dot(signs, slopes.T)) ** 2).mean(0))
        rounding = by_precision(dtype, 1e-9, 1e-5) * abs(ends).max(0)
        spread = jnp.linalg.norm(slopes, axis=1)
        rough = gaps > _GAPS[Path.LOOP] * spread + rounding
        misleads = gaps > _GAPS[function.steps.path] * spread + rounding
        slopes = jnp.where(misleads[:, None], jnp.nan, slopes)
    cluster, strata = units_of(sample)
    if cluster is not None and strata is not None:
        moves = deviations(slopes, cluster, strata)
        return Evidence(row, jnp.where(strata.clusters.min() > 1, moves, jnp.nan), None, rough)
    # A sample has a fixed number of units. That matters if the answer grows with the weights.
    moves = by_cluster(slopes, cluster)
    present = by_cluster(1.0 * (sample.weights > 0), cluster) > 0
    units = present.sum(dtype=moves.dtype)
    moves -= present * moves.sum(1, keepdims=True) / units
    return Evidence(row, jnp.where(units > 1, moves, jnp.nan), None, rough)


def traced_evidence(
    function: Reweighted, sample: Sample, inference: Inference, key: Array, checked: bool
) -> Evidence:
    """Gather it inside traced code. Any errors of the function's own leave none to gather."""
    if inference is None or "low" in function.steps.shapes:
        return Evidence(function.plain(function.ones))
    if not isinstance(inference, Bootstrap):
        return differentiated(checked, function, sample)
    plan = plan_for(sample, bool(inference.stratify))
    row, rows = traced_draws(function, plan, inference.scheme, key_words(key), inference.draws)
    moves = differentiated(False, function, sample).moves if needs_moves(inference) else None
    return Evidence(row, moves, flat_draws(rows))


def with_errors(evidence: Evidence, sample: Sample, inference: Inference, level: Level) -> Row:
    """Add errors and intervals to the answer. A level that has t quantiles gives clusters those."""
    (row, moves, draws, _), xp = evidence, namespace(evidence)
    freedom: Array | float = np.inf
    if moves is None and draws is None:
        return row
    value = row["value"].ravel()
    std_error = xp.linalg.norm(moves, axis=1) if draws is None else xp.nanstd(draws, 0, ddof=1)
    cluster, strata = units_of(sample)
    if cluster is not None and strata is not None:
        freedom = degrees_of_freedom(cluster, strata, sample.weights.astype(std_error.dtype))
    elif cluster is not None and level.has_student:
        sizes = by_cluster(sample.weights, cluster)
        freedom = xp.maximum((sizes > 0).sum(dtype=std_error.dtype) - 1, 1)
    half = level.critical_value(freedom) * std_error
    low, high = value - half, value + half
    if draws is not None and (kind := getattr(inference, "interval", "")) != "normal":
        skews = xp.zeros(value.size)
        if moves is not None:
            skews = for_each(lambda own: influence.acceleration(xp.ones(1), own[None], None), moves)

        def interval(own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            return bootstrap_interval(kind, own[0], own[1], level.value, own[2])

        low, high = for_each(interval, (value, draws.T, skews))
    errors = zip(ERRORS.values(), (std_error, low, high), strict=True)
    return row | {field: values.reshape(row["value"].shape) for field, values in errors}
