"""Draws in blocks inside traced code, where a long sample makes them the quicker route.

The programs are those of a data frame's first attempt, and so is the guard. What it does not pass
is left to the safeguarded draws of `bootstrap`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.backends import padding
from jaxps.backends.blocked import Shared, solves_directly
from jaxps.backends.blocks import Effort
from jaxps.backends.linearized import anchored
from jaxps.backends.models import ExactSolution
from jaxps.engine.batching import batch_size
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.method import Weighted
from jaxps.estimators.pipeline import Pipeline, SharedSolutions
from jaxps.estimators.sample import Sample
from jaxps.inference.draws import accuracy, staging
from jaxps.inference.draws.accuracy import USUAL, Guard
from jaxps.inference.draws.schemes import equal_plan
from jaxps.kernels.linalg import float_type

# Below these, a table of column products makes the safeguarded draws as quick.
_LEAST_ROWS, _LEAST_CELLS, _LEAST_DRAWS = 768, 8000, 32
# With fewer rows for each column the guard would pass few draws: for any fit, and for an outcome
# model that needs a search.
_ROWS_PER_COLUMN, _FOR_A_SEARCH = 40, 400
_PASSES = 7


def suits_blocks(pipelines: Sequence[Pipeline], sample: Sample, scheme: str, draws: int) -> bool:
    """Tell whether to try this route. Only the sample's shapes are read."""
    rows, widths = np.size(sample.d), [1]
    for one in pipelines:
        plain = all(e.is_plain for e in one.settings.equations)
        if one.jumps or not (one.runs_in_blocks and plain):
            return False
        if one.settings.equations and sample.score is None and sample.x is not None:
            widths.append(sample.x.shape[-1])
        if one.method.has_outcome_model and sample.z is not None:
            widths.append(sample.z.shape[-1] + 1)
            direct = solves_directly(one.settings.outcome_link, widths[-1])
            if not direct and rows < _FOR_A_SEARCH * widths[-1]:
                return False
    long = rows >= max(_LEAST_ROWS, _LEAST_CELLS / max(widths), _ROWS_PER_COLUMN * max(widths))
    return long and draws >= _LEAST_DRAWS and scheme != "generalized" and float_type() == np.float64


class _Whole(NamedTuple):
    """A pipeline on the whole sample, as the guard reads it."""

    pipeline: Pipeline
    weighted: Weighted
    estimates: Estimates
    solutions: dict[str, ExactSolution]


def attempt(
    bundle: Bundle,
    fits: SharedSolutions,
    scheme: str,
    stratify: Array | bool,
    words: Array,
    draws: int,
) -> tuple[Estimates, Array]:
    """Return (draws, pipelines, ...) estimates, and the mask of the draws that fall short."""
    data, arms = fits.data, bundle.groups[0].settings.arms.size
    plan = equal_plan(data.d, data.weights, data.cluster, stratify, arms, data.strata)
    rows, as_bytes = len(data.d), plan.has_small_counts(scheme)
    doubtful = accuracy.has_outliers(data)
    # Clusters are often too few to rule separation out, so each of their draws is checked for it.
    separating = [e for e in fits.solved if e.separates]
    checked, ruled_out = ([], separating) if data.cluster is None else (separating, [])
    for equation in ruled_out:
        doubtful |= accuracy.may_separate(data, fits.solved[equation].index)
    # A sample that is in doubt has no block.
    last_row = jnp.where(doubtful, -rows, (lax.iota(jnp.int32, rows) * (data.weights > 0)).max())
    effort = Effort(last_row, np.float64(USUAL), np.int32(_PASSES))  # type: ignore[arg-type]
    equations = {
        e: staging.alone(data, e, one, data.designs[e.design], np.float32, effort)
        for e, one in fits.solved.items()
    }

    def batch(numbers: Array) -> tuple[Estimates, Array, Guard, Array]:
        kind = "uint8" if as_bytes else "float32"
        counts = staging.counts_of(scheme, kind, (plan, words), numbers)
        refits = {e: staging.refit_equation(e.link, own, counts) for e, own in equations.items()}
        refits |= {e: staging.doubt_separated(equations[e], counts, refits[e]) for e in checked}

        def of(pipeline: Pipeline) -> tuple[Estimates, Array, Guard, Array]:
            whole = fits.rows(pipeline)
            found = fits.stages(pipeline).evaluate(whole, fits.status(pipeline))
            solutions = whole.backend.exact_solutions
            fit = _Whole(pipeline, found.weighted, found.estimates, solutions)
            own, anchors = anchored(data.with_columns(cluster=None).with_strata(None), solutions)
            own = padding.cast(own, np.float32)
            shared = Shared(own, anchors, whole.backend.totals, effort, np.float64(0))
            moves = [refits[e] for e in pipeline.equations(data)]
            job = pipeline.typed_like(own.y), shared
            unsound = (found.estimates.failure != 0) | accuracy.may_lose_rank(fit)
            return *staging.estimate_in_blocks(job, counts, *moves), Guard.of(fit), unsound

        return bundle.map(of)

    batches = -(-draws // batch_size(rows, 1 if as_bytes else 4, 0))
    size = -(-draws // batches)
    numbers = jnp.minimum(lax.iota(jnp.int32, batches * size), draws - 1).reshape(batches, size)
    *drawn, guards, unsound = lax.map(batch, numbers)
    found, errors = jax.tree.map(
        lambda a: a.swapaxes(1, 2).reshape(-1, a.shape[1], *a.shape[3:])[:draws], drawn
    )

    def passing(guard: Guard, found: Estimates, errors: Array) -> Array:
        errors = jnp.where(found.failure == 0, errors, jnp.inf)
        return errors <= guard.tolerance(accuracy.spread_of(found.values, errors), np.float32)

    passes = jax.vmap(passing, (0, 1, 1))(jax.tree.map(lambda a: a[0], guards), found, errors)
    return found, doubtful | unsound.any() | ~passes.all(0)
