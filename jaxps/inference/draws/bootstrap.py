"""Draws as one traced function, with safeguarded fits: for simulations, and for hard draws."""

from dataclasses import dataclass, field
from functools import partial

import jax
from jax import Array, lax

from jaxps.backends.data import Data
from jaxps.engine.batching import ChunkRule, chunk_size, redone, traced_map
from jaxps.engine.devices import run_compiled
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.estimators.pipeline import SharedSolutions, Starts
from jaxps.inference.draws import schemes
from jaxps.inference.draws.schemes import Plan, draw_counts, key_words
from jaxps.kernels.arrays import namespace
from jaxps.kernels.fitting.design import tabulate

# What a draw of the generalized bootstrap computes.
UNWEIGHTED = pipeline_of(Estimator("wls"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Resampler:
    """Everything that the draws of one sample share."""

    bundle: Bundle
    data: Data
    starts: Starts
    plan: Plan
    scheme: str = field(metadata={"static": True})

    @property
    def chunk(self) -> ChunkRule:
        load, width = self.bundle.workload, self.data.x.width if "x" in self.data.designs else 1
        # Each chunk reads the whole table of products, so a wide one needs more draws to pay.
        shared = 32 if width > 12 else 16
        return partial(chunk_size, self.data.length * load, shared if load <= 8 else 1)


def generalized(nuisances: Nuisances, status: Array) -> tuple[Data, Plan]:
    """Set up Li and Lawson's draws: the weights only set the chances; a draw is `UNWEIGHTED`."""
    data, kept, xp = nuisances.data, nuisances.weights, namespace(nuisances)
    chances = xp.where(kept > 0, nuisances.balancing, 0)
    flat = Data(
        data.d,
        data.y,
        kept,
        status,
        {"pooled": data.designs["pooled"]},
        {"score": xp.full_like(kept, 0.5)},
    )
    return flat, run_compiled(schemes.generalized_plan, len(kept), data.d, chances)


def resampler(
    bundle: Bundle, fits: SharedSolutions, scheme: str, stratify: Array | bool
) -> Resampler:
    """Set up the draws, given the whole sample's fits."""
    if scheme == "generalized":
        whole = fits.evaluate(*bundle.groups)
        flat, plan = generalized(whole.nuisances, whole.estimates.failure)
        return Resampler(Bundle.of([UNWEIGHTED]), flat.map_designs(tabulate), {}, plan, scheme)
    data = fits.for_draws.map_designs(tabulate)
    rows = fits.block._replace(data=data)
    starts = {repr(e): e.start(rows, solution) for e, solution in fits.solved.items()}
    arms = bundle.groups[0].settings.arms.size
    plan = schemes.equal_plan(data.d, data.weights, data.cluster, stratify, arms, data.strata)
    return Resampler(bundle, data, starts, plan, scheme)


def one_draw(args: tuple[Resampler, Array], number: Array) -> Estimates:
    """Return the estimates of all the pipelines in draw `number`."""
    job, words = args
    counts = draw_counts(job.plan, job.scheme, words, number, job.data.y.dtype)
    return job.bundle.estimates(job.data, counts, job.starts)


def traced_draws(job: Resampler, key: Array | int, draws: int) -> Estimates:
    """Return (draws, pipelines, ...) estimates, inside traced code."""
    return traced_map(partial(one_draw, (job, key_words(key))), draws, job.chunk())


def mended(job: Resampler, key: Array | int, found: Estimates, hard: Array) -> Estimates:
    """Replace the hard ones of some draws."""
    numbers = lax.iota("int32", len(hard))
    return redone(partial(one_draw, (job, key_words(key))), numbers, hard, found, job.chunk())
