"""Pipelines on one whole sample: NumPy for what it can do, and a small program for the rest."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxps.backends import padding
from jaxps.backends.anchors import Anchor
from jaxps.backends.data import Block, Data
from jaxps.backends.linearized import Linearized, anchored
from jaxps.backends.models import ExactSolution
from jaxps.backends.rows import Backend, Rows
from jaxps.engine.batching import chunk_size, traced_map
from jaxps.engine.compiled.compiling import LITTLE_DATA
from jaxps.engine.devices import prepare_once, run_once
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.method import (
    Details,
    Evaluation,
    OwnVariance,
    SampleMethod,
    SmoothMethod,
    Uses,
    Weighted,
)
from jaxps.estimators.nuisances.fits import OBSERVATION
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.estimators.nuisances.shrinkage import GivenShrink
from jaxps.estimators.pipeline import Pipeline, SharedSolutions, Starts
from jaxps.estimators.summaries.means import Means
from jaxps.inference.influence import OwnErrors, of_summary
from jaxps.inference.small_samples import Analytic, leverages_in
from jaxps.kernels.fitting.design import DesignMatrix
from jaxps.kernels.linalg import float_type


class WholeSample:
    """A sample in NumPy, padded to its capacity, with the scores that some pipelines need."""

    def __init__(
        self,
        pipelines: Sequence[Pipeline],
        data: Data,
        counts: Array | None = None,
        starts: Starts | None = None,
    ) -> None:
        with np.errstate(all="ignore"):
            self.scores = SharedSolutions(pipelines, data, counts, starts)
        self._designs: dict[object, DesignMatrix] = {}

    @property
    def data(self) -> Data:
        return self.scores.data

    def with_data(self, data: Data) -> "WholeSample":
        """Return a subgroup or another outcome of the same rows, which keeps the scores."""
        part = copy.copy(self)
        part.scores = copy.copy(self.scores)
        part.scores.block = block = self.scores.block._replace(data=data)
        observed = data.columns.get("observed")
        if observed is not None and observed is not self.data.columns.get("observed"):
            with np.errstate(all="ignore"):
                part.scores.solved = self.scores.solved | {OBSERVATION: OBSERVATION.solve(block)}
        return part

    def on_device(self, name: str, dtype: DTypeLike, padded: bool = True) -> DesignMatrix:
        """Return a design as programs take it. Each is sent to the device once."""
        design, rows = self.data.designs[name], self.data.length
        width = padding.padded_width(design.width, rows, name) if padded else design.width
        key = id(design), np.dtype(dtype), width
        if key not in self._designs:
            self._designs[key] = padding.on_device(design, dtype, width)
        return self._designs[key]

    def for_program(self, pipeline: Pipeline, dtype: DTypeLike, padded: bool = True) -> Data:
        """Return the data with the designs that a pipeline reads."""
        uses, data = pipeline.method.uses, self.data
        reads = {
            "x": bool(pipeline.settings.equations) or Uses.COVARIATES in uses,
            "z": Uses.Z in uses,
            "pooled": Uses.POOLED in uses,
        }
        names = [name for name in data.designs if reads.get(name, True)]
        designs = {name: self.on_device(name, dtype, padded) for name in names}
        return padding.cast(data._replace(designs=designs), dtype)


def in_common(pipeline: Pipeline) -> Pipeline:
    """Turn the estimand and the cap of a smooth method into values, so that all share a program."""
    settings = pipeline.settings
    if isinstance(pipeline.method, SampleMethod):
        return pipeline
    cap = np.inf if settings.cap is None else settings.cap
    return dataclasses.replace(pipeline.with_traced_estimand().replace(cap=cap), fit="")


class _Answer(NamedTuple):
    target: Array
    weights: Array | None
    details: Details
    estimates: Estimates
    own_errors: OwnErrors | None


class HostEvaluation(Analytic):
    """One pipeline on the whole sample. Each part is computed when it is first asked for.

    Args:
        analytic: a method with errors of its own will be asked for them.
    """

    def __init__(self, sample: WholeSample, pipeline: Pipeline, analytic: bool = False) -> None:
        self.sample, self.pipeline, self.data = sample, pipeline, sample.data
        self._wants_errors = analytic and isinstance(pipeline.method, OwnVariance)
        self._stages = sample.scores.stages(pipeline)
        with np.errstate(all="ignore"):
            self._rows = sample.scores.rows(pipeline)
        self.nuisances = self._rows.whole
        self.score_status = sample.scores.status(pipeline)

    @property
    def _errors(self) -> tuple[bool, bool]:
        """Whether the method's own errors are wanted, and whether their floor is."""
        return self._wants_errors, self._wants_errors and bool(self.has_floor)

    @property
    def _in_numpy(self) -> bool:
        method, data = self.pipeline.method, self.data
        plain = not isinstance(method, SampleMethod) or method.runs_in_numpy(data)
        return plain and self.pipeline.summary.in_numpy

    def _program(self) -> tuple[Any, ...]:
        """Return the arguments of `run_once` for the method and the summary."""
        stages = dataclasses.replace(self._stages.replace(shrink=None, trim=None), fit="")
        padded = Uses.COVARIATES not in stages.method.uses
        data = self.sample.for_program(stages, float_type(), padded).with_columns(subset=None)
        coef = None if padded else self.nuisances.coef
        nuisances = self.nuisances._replace(settings=stages.settings, data=data, coef=coef)
        cells = len(data.d) * stages.workload * (1 if padded else data.cells // len(data.d))
        return partial(_apply, *self._errors), cells, stages, nuisances, self.score_status

    def start_compiling(self) -> None:
        if not self._in_numpy:
            prepare_once(*self._program())

    @cached_property
    def _answer(self) -> _Answer:
        if not self._in_numpy:
            return jax.device_get(run_once(*self._program()))
        with np.errstate(all="ignore"):
            evaluation = self._stages.evaluate(self._rows, self.score_status)
            return _answer_of(*self._errors, self._stages, evaluation)

    @property
    def estimates(self) -> Estimates:
        return self._answer.estimates

    @property
    def details(self) -> Details:
        return self._answer.details

    @property
    def weighted(self) -> Weighted:
        return Weighted(self.data, self.nuisances.weights, *self._answer[:2])

    @cached_property
    def weights(self) -> Array:
        if self._answer.weights is not None:
            return self._answer.weights
        return self._differentiate(_implied_weights) * self._answer.target.sum()

    @cached_property
    def _backend(self) -> Backend:
        """The backend, once a smooth method has left its fits and totals there."""
        if self._in_numpy:
            self._answer  # noqa: B018
        elif isinstance(self._stages.method, SmoothMethod):
            self._stages.method.adjust(self._rows, self._stages.settings)
        return self._rows.backend

    @property
    def solutions(self) -> dict[str, ExactSolution]:
        return self._backend.exact_solutions

    @property
    def totals(self) -> dict[str, list[Array]]:
        return self._backend.totals

    @property
    def leverages(self) -> list[Array]:
        return leverages_in(self.solutions.values(), self.pipeline.settings)

    @cached_property
    def influences(self) -> Array:
        return self._differentiate(_influences)

    @property
    def own_errors(self) -> OwnErrors:
        assert self._answer.own_errors is not None
        return padding.cast(self._answer.own_errors, float)

    def _differentiate(
        self, program: Callable[[Pipeline, Data, dict[str, Anchor]], Array]
    ) -> Array:
        # λ, the kept rows and percentiles have no derivative, so their rules need not be compiled.
        amount, cap = self.nuisances.shrinkage, self.nuisances.limits or self._stages.settings.cap
        stages = self._stages.replace(
            shrink=None if amount is None else GivenShrink(amount), trim=None, cap=cap
        )
        data, anchors = anchored(self.sample.for_program(stages, float_type()), self.solutions)
        data = data.with_columns(subset=1.0 * (self.nuisances.weights > 0), cluster=None)
        data = data.with_strata(None)
        stages = in_common(stages).typed_like(self.data.y)
        # A smooth method's program is so small that it is always worth optimising.
        least = 0 if isinstance(stages.method, SampleMethod) else LITTLE_DATA + 1
        cells = max(self.data.cells * stages.workload, least)
        return padding.cast(jax.device_get(run_once(program, cells, stages, data, anchors)), float)


def _answer_of(errors: bool, floor: bool, pipeline: Pipeline, evaluation: Evaluation) -> _Answer:
    _, (*_, target, weights), details, estimates = evaluation
    own = OwnErrors.of(pipeline, evaluation, floor) if errors else None
    return _Answer(target, weights, details, estimates, own)


def _apply(
    errors: bool, floor: bool, pipeline: Pipeline, nuisances: Nuisances, status: Array
) -> _Answer:
    def both_means(y: Array) -> tuple[Array, Evaluation]:
        rows = Rows.of(nuisances._replace(data=nuisances.data._replace(y=y)))
        evaluation = pipeline.evaluate(rows, status)
        return evaluation.estimates.values[: pipeline.settings.arms.size].sum(), evaluation

    if not isinstance(pipeline.method, SampleMethod) or not pipeline.method.implies_weights:
        return _answer_of(errors, floor, pipeline, both_means(nuisances.data.y)[1])
    shares, evaluation = jax.grad(both_means, has_aux=True)(nuisances.data.y)
    answer = _answer_of(errors, floor, pipeline, evaluation)
    return answer._replace(weights=shares * answer.target.sum())


def _linearized(pipeline: Pipeline, data: Data, anchors: dict[str, Anchor], counts: Array) -> Array:
    """Return the estimates at counts of 1, as a function with the right first derivatives."""
    rows = Rows.on(Linearized(Block(data, counts), anchors))
    adjustment = pipeline.method.adjust(pipeline.nuisances(rows), pipeline.settings)
    return pipeline.summary.summarize(adjustment, pipeline.settings.arms.size)


def _influences(pipeline: Pipeline, data: Data, anchors: dict[str, Anchor]) -> Array:
    if (outcomes := data.columns.get("outcomes")) is not None:
        # Together, each derivative would read every outcome.
        alone = dataclasses.replace(pipeline, summary=Means())
        rest, rows = data.with_columns(outcomes=None), len(data.d)

        def of_one(i: Array) -> Array:
            return _influences(alone, rest._replace(y=outcomes[i]), anchors)

        return traced_map(of_one, len(outcomes) - 1, chunk_size(rows, 4)).reshape(-1, rows)

    def estimates(counts: Array) -> tuple[Array, None]:
        return _linearized(pipeline, data, anchors, counts), None

    arms = pipeline.settings.arms.size
    return of_summary(estimates, data, pipeline.summary, arms)[0]


def _implied_weights(pipeline: Pipeline, data: Data, anchors: dict[str, Anchor]) -> Array:
    def all_means(y: Array) -> Array:
        stages = dataclasses.replace(pipeline, summary=Means())
        values = _linearized(stages, data._replace(y=y), anchors, jnp.ones_like(y))
        return values[: pipeline.settings.arms.size].sum()

    return jax.grad(all_means)(data.y)
