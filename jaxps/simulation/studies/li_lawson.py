"""Tables 1 to 3 and the four appendix tables of Li and Lawson."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import effect_of
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.options import Options
from jaxps.estimators.pipeline import SharedSolutions, evaluate
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, as_arrays
from jaxps.inference.draws.bootstrap import resampler, traced_draws
from jaxps.simulation.studies.li_lawson_design import EFFECT, LiLawson
from jaxps.simulation.studies.study import Figure, Run, group_numbers, jackknife, totals

# Tables A3 and A4 are for the correctly specified score, and the others for the misspecified.
TABLES = ("1", "2", "3", "A1", "A2", "A3", "A4")

_SIZES = (1_000, 5_000, 10_000)
_VARIANCES = {"less": 1.0, "more": 0.3}
_CORRELATIONS = {"unconfounded": 0.0, "confounded": 0.1}
_PROCEDURES = ("GB", "OB", "TB")
_REPS = _DRAWS = 1_000
_CAP = 20.0
_COLUMNS = {
    "2": ("bias", "underestimated", "coverage"),
    "3": ("relative variance", "relative variance of the error"),
    "A1": ("true error",),
    "A2": ("mean error", "spread of the error"),
    "A3": ("bias", "true error", "coverage"),
    "A4": ("mean error", "spread of the error", "underestimated"),
}


@dataclass(frozen=True)
class TwoOutcomes(Options):
    """The unconfounded and the confounded outcome of one sample; y is (2, n)."""

    variance: float
    misspecified: bool

    _static = ("misspecified",)

    def __call__(self, key: Array, n: int) -> Sample:
        designs = (LiLawson(self.variance, r, self.misspecified) for r in _CORRELATIONS.values())
        samples = [design(key, n) for design in designs]
        return samples[0]._replace(y=jnp.stack([sample.y for sample in samples]))


@dataclass(frozen=True)
class ThreeBootstraps(Options):
    """(outcomes, procedures, 2): the mean and the standard deviation of the draws."""

    draws: int

    _static = ("draws",)
    _workload = 512

    def __call__(self, sample: Sample, key: Array) -> Array:
        plain = Bundle.of([pipeline_of(Estimator("wls"))])
        refitted = Bundle.of([pipeline_of(Estimator("wls", cap=cap)) for cap in (None, _CAP)])

        def one_outcome(y: Array) -> Array:
            data = prepare(plain.groups, as_arrays(sample._replace(y=y)))
            fits = SharedSolutions(plain.groups, data)
            jobs = (
                resampler(plain, fits, "generalized", stratify=True),
                resampler(refitted, fits, "ordinary", stratify=True),
            )
            keyed = zip(jobs, jax.random.split(key), strict=True)
            effects = [effect_of(traced_draws(job, k, self.draws)).value for job, k in keyed]
            draws = jnp.hstack(effects)
            return jnp.stack([jnp.nanmean(draws, 0), jnp.nanstd(draws, 0, ddof=1)], 1)

        # The counts and the fits do not depend on y, so vmap computes them once.
        return jax.vmap(one_outcome)(sample.y)


def weight_statistics(sample: Sample) -> Array:
    pipeline = pipeline_of(Estimator("ipw"))
    weights = evaluate(pipeline, prepare([pipeline], as_arrays(sample))).nuisances.balancing
    large = weights > _CAP
    return jnp.stack(
        [weights.mean(), weights.var(ddof=1), large.sum(), weights.mean(where=large), weights.max()]
    )


def _weights(run: Run) -> Iterator[Figure]:
    names = ("mean", "variance", "count above 20", "mean above 20", "maximum")
    reps = run.reps or _REPS
    study = partial(run.simulate, stream=1, function=weight_statistics, n=10_000, reps=reps)
    found: Iterable[np.ndarray]
    if run.checkpoint and (run.checkpoint / "weights-less").exists():
        # Version 0.2 gave each variance a folder.
        found = [study(f"weights-{k}", design=LiLawson(v)) for k, v in _VARIANCES.items()]
    else:
        found = study("weights", design=LiLawson(), grid={"variance": _VARIANCES.values()})
    for label, values in zip(_VARIANCES, found, strict=True):
        for name, column in zip(names, values.T, strict=True):
            # The paper shows a single data set, whose error is the whole spread across ours.
            error = np.nanstd(column, ddof=1) / np.sqrt(reps)
            yield Figure("1", f"{label} oversized, {name}", np.nanmean(column), error, reps)


def _measures(
    estimates: np.ndarray, errors: np.ndarray
) -> Iterator[tuple[tuple[str, str], float, float]]:
    """Each measure by procedure, from (replications, procedures) estimates and errors."""

    def statistic(means: dict[str, np.ndarray]) -> dict[tuple[str, str], float]:
        variance = means["square"] - means["miss"] ** 2
        spread = means["error square"] - means["error"] ** 2
        kept = means["group"][group] > 0
        measures = {
            "bias": means["miss"],
            "coverage": means["covered"],
            "underestimated": (errors[kept] < np.sqrt(variance)).mean(0),
            "true error": np.sqrt(variance),
            "mean error": means["error"],
            "spread of the error": np.sqrt(spread),
            "relative variance": variance / variance[1],
            "relative variance of the error": spread / spread[1],
        }
        return {
            (name, p): row[i] for name, row in measures.items() for i, p in enumerate(_PROCEDURES)
        }

    miss, group = estimates - EFFECT, group_numbers(len(estimates))
    columns = {
        "miss": miss,
        "square": miss**2,
        "error": errors,
        "error square": errors**2,
        "covered": np.where(np.isnan(miss), np.nan, np.abs(miss) <= 1.96 * errors),
        # Tells the statistic which replications a jackknife sample holds.
        "group": np.eye(group[-1] + 1)[group],
    }
    return jackknife(statistic, {name: totals(column) for name, column in columns.items()})


def figures(run: Run) -> Iterator[Figure]:
    if run.wants("1"):
        yield from _weights(run)
    reps = run.reps or _REPS
    for misspecified, tables in ((True, ("2", "3", "A1", "A2")), (False, ("A3", "A4"))):
        if not run.wants(*tables):
            continue
        for n, (i, (weights, variance)) in itertools.product(_SIZES, enumerate(_VARIANCES.items())):
            label = f"n{n}-{weights}-{'misspecified' if misspecified else 'correct'}"
            design = TwoOutcomes(variance, misspecified)
            stream = n // 100 + 2 * i + misspecified
            values = run.simulate(label, stream, design, ThreeBootstraps(_DRAWS), n, reps)
            for j, confounding in enumerate(_CORRELATIONS):
                for (name, procedure), value, error in _measures(*np.moveaxis(values[:, j], -1, 0)):
                    cell = f"n={n}, {confounding}, {weights} oversized, {procedure}, {name}"
                    for table in tables:
                        if name in _COLUMNS[table] and (table, procedure) != ("3", "OB"):
                            yield Figure(table, cell, value, error, reps / _REPS)
