"""The stages in a row: a draw's counts, the nuisances, the method and the summary."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxps.backends.data import Block, Data
from jaxps.backends.models import ExactSolution, Solution
from jaxps.backends.rows import Exact, Rows
from jaxps.errors import InputError
from jaxps.estimators.estimates import Estimates, effect_of
from jaxps.estimators.method import Adjustment, Evaluation, Method, SampleMethod, Uses, Weighted
from jaxps.estimators.nuisances.fits import OBSERVATION, TRAINED, Equation, Regularized
from jaxps.estimators.nuisances.pooled_logits import LOGITS
from jaxps.estimators.nuisances.scores import Nuisances, Settings, nuisances_of
from jaxps.estimators.nuisances.shrinkage import GivenShrink, RefittingShrink, Scored, Shrink
from jaxps.estimators.nuisances.trimming import MinMaxTrim, Percentiles
from jaxps.estimators.options import Options
from jaxps.estimators.sample import Effect
from jaxps.estimators.summaries.means import MEANS, SmoothSummary, Summary
from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.fitting.design import weighted_sum
from jaxps.kernels.fitting.expansion import Start
from jaxps.kernels.fitting.newton import Optimum
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import ESTIMANDS, indicators

# For each equation of the score, by its repr, a nearby fit or the solution itself.
Starts = Mapping[str, Start | Optimum]


@dataclass(frozen=True)
class Pipeline(Options):
    """An estimator as the stages see it. Its numbers are traced."""

    settings: Settings
    method: Method
    fit: str | Regularized
    summary: Summary = MEANS

    @property
    def refits(self) -> bool:
        """Whether λ is chosen by refitting the score."""
        return isinstance(self.settings.shrink, RefittingShrink)

    @property
    def keeps_ties(self) -> bool:
        """Whether the result jumps when equal scores differ in their last bit."""
        by_rank = isinstance(self.settings.trim, MinMaxTrim | Percentiles)
        return isinstance(self.method, SampleMethod) or by_rank

    @property
    def needs_score(self) -> bool:
        """Whether a failed fit of the score leaves no estimate."""
        return Uses.SCORE_FOR_TIES not in self.method.uses or self.settings.trim is not None

    @property
    def is_guarded(self) -> bool:
        """Whether it is known how far an inexact score moves the estimates."""
        return isinstance(self.summary, SmoothSummary) and not (self.keeps_ties or self.refits)

    @property
    def runs_in_blocks(self) -> bool:
        sorts = isinstance(self.settings.cap, Percentiles)
        return self.is_guarded and not sorts and self.summary.in_blocks  # type: ignore[attr-defined]

    @property
    def jumps(self) -> bool:
        """Whether the least change of a score can move a row over a bound, or to another match."""
        return not self.is_guarded or self.settings.trim is not None

    @property
    def workload(self) -> int:
        """About how many numbers one row keeps in memory."""
        return (self.method.workload + 512 * self.refits) * (self.settings.arms.size - 1) ** 2

    @property
    def is_trained(self) -> bool:
        return not all(equation.is_solved for equation in self.settings.equations)

    def equations(self, data: Data) -> tuple[Equation, ...]:
        """List what it solves on these data: the score, unless that is given, then observation."""
        if data.histories is not None:
            return tuple(logit for name, logit in LOGITS.items() if name in data.designs)
        given = "score" in data.columns or Uses.LEARNERS in self.method.uses
        score = () if given else tuple(e for e in self.settings.equations if e.is_solved)
        return (*score, OBSERVATION) if "observed" in data.columns else score

    def replace(self, **settings: object) -> "Pipeline":
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **settings))  # type: ignore[arg-type]

    def for_rows(self, rows: int) -> "Pipeline":
        return dataclasses.replace(self, summary=self.summary.for_rows(rows))

    def with_traced_estimand(self) -> "Pipeline":
        """Turn a smooth method's estimand into a number, so that all can share a program."""
        if isinstance(self.method, SampleMethod):
            return self
        return self.replace(estimand=list(ESTIMANDS).index(str(self.settings.estimand)))

    def typed_like(self, array: Array) -> "Pipeline":
        return jax.tree.map(lambda number: namespace(array).asarray(number, array.dtype), self)

    def nuisances(self, rows: Rows[Block]) -> Rows[Nuisances]:
        equations = self.equations(rows.backend.data)
        return nuisances_of(self.settings, equations, rows, self.keeps_ties)

    def estimate(
        self, rows: Rows[Nuisances], status: Array, large_arms: bool = False, final: bool = True
    ) -> tuple[Adjustment, Estimates]:
        """Apply the method and the summary, given the status of the data and of the score.

        Args:
            large_arms: no arm can be empty, so the rows need not be counted.
            final: a failure needs its cause. If not, an empty arm may show as a mean of 0/0.
        """
        arms, earlier = self.settings.arms.size, len(rows.backend.solutions)
        adjustment = self.method.adjust(rows, self.settings)
        values = self.summary.summarize(adjustment, arms)
        xp = namespace(values)
        empty = xp.zeros(arms, bool)
        plain = adjustment.predicted is None and adjustment.divisor is None
        if not large_arms and (final or not plain):
            (present,) = rows.total(
                "present", lambda r: [(r.typed(r.for_observed(r.weights) > 0), r.members)]
            )
            empty = present == 0
        fits = [one.status for one in rows.backend.solutions.values()][earlier:]
        status = first_failure(
            status, flag(empty.any(), Status.EMPTY_ARM), adjustment.status, *fits
        )
        finite = xp.isfinite(values)
        # A product, so that the derivatives of a failed fit are NaN too.
        values = xp.where(finite, values, xp.nan) * xp.where(status == 0, 1, xp.nan).astype(
            values.dtype
        )
        status = first_failure(status, flag(~finite, self.summary.failures(arms)))
        return adjustment, Estimates(values, status.astype(np.int8), empty)

    def evaluate(self, rows: Rows[Nuisances], status: Array) -> Evaluation:
        adjustment, estimates = self.estimate(rows, status)
        return Evaluation(rows.whole, adjustment.rows.whole, adjustment.details, estimates)

    def observed(self, rows: Weighted, estimates: Estimates) -> Estimates:
        """Withdraw the estimates that lie beyond an arm's follow-up. A draw's curves stay flat."""
        beyond = self.summary.unobserved(rows, self.settings.arms.size)
        if beyond is False:
            return estimates
        values = namespace(estimates).where(beyond, float("nan"), estimates.values)
        status = first_failure(estimates.status, flag(beyond, Status.BEYOND_FOLLOW_UP))
        return Estimates(values, status, estimates.empty)

    def effect(self, estimates: Estimates) -> Effect:
        return effect_of(estimates, self.summary.measures, self.settings.arms.size)


class SharedSolutions:
    """The equations and the costly λs of one sample or draw, each solved once for all pipelines.

    Args:
        known: the solutions, if they were found elsewhere.
    """

    def __init__(
        self,
        pipelines: Sequence[Pipeline],
        data: Data,
        counts: Array | None = None,
        starts: Starts | None = None,
        known: Mapping[Equation, Solution[Block]] | None = None,
    ) -> None:
        ones = namespace(data).ones_like(data.weights)
        self.block = Block(data, ones if counts is None else counts)
        ties = any(one.keeps_ties for one in pipelines)
        equations = dict.fromkeys(e for one in pipelines for e in one.equations(data))
        if "score" in data.columns:
            for one in pipelines:
                check_known_score(one)
        if (fit := regularized_fit(pipelines)) is not None:
            self.block = self.block._replace(data=fit.with_scores(self.block))
        self.solved: dict[Equation, Any] = dict(known or {}) or {
            e: e.solve(self.block, (starts or {}).get(repr(e)), ties) for e in equations
        }
        costly = dict.fromkeys(self._key(one) for one in pipelines if one.refits)
        self._shrinks = {key: self._chosen(*key) for key in costly}

    @staticmethod
    def _key(pipeline: Pipeline) -> tuple[Equation, Shrink | None]:
        return pipeline.settings.equations[0], pipeline.settings.shrink

    def _chosen(self, equation: Equation, rule: Shrink | None) -> GivenShrink:
        """Return the λ that a rule chooses by refitting the score. It has no derivative."""
        assert isinstance(rule, RefittingShrink)
        fit = self.solved[equation]
        arrays = stop_gradient((*self.block, fit.coef, fit.predictor(self.block)))
        return GivenShrink(rule.chosen(Scored(equation, *arrays)))

    @property
    def data(self) -> Data:
        return self.block.data

    @property
    def for_draws(self) -> Data:
        """The data without a trained score, which each draw trains afresh."""
        return self.data.with_columns(**{TRAINED: None})

    @property
    def starts(self) -> Starts:
        return {repr(e): Start(stop_gradient(one.coef)) for e, one in self.solved.items()}

    def of(self, pipeline: Pipeline) -> dict[Equation, ExactSolution[Block]]:
        return {e: self.solved[e] for e in pipeline.equations(self.data)}

    def stages(self, pipeline: Pipeline) -> Pipeline:
        """Return the pipeline with its λ chosen, and with its numbers in the data's type."""
        if pipeline.refits:
            pipeline = pipeline.replace(shrink=self._shrinks[self._key(pipeline)])
        return pipeline.typed_like(self.data.y)

    def status(self, pipeline: Pipeline) -> Array:
        """Return that of the data and of the equations, which comes before the method's."""
        sizes = weighted_sum(
            indicators(self.data.d, pipeline.settings.arms.size), self.block.weights
        )
        fits = [one.status for one in self.of(pipeline).values() if pipeline.needs_score]
        return first_failure(self.data.status, flag((sizes <= 0).any(), Status.EMPTY_ARM), *fits)

    def rows(self, pipeline: Pipeline) -> Rows[Nuisances]:
        return self.stages(pipeline).nuisances(Rows.on(Exact(self.block, self.solved)))

    def evaluate(self, pipeline: Pipeline) -> Evaluation:
        return self.stages(pipeline).evaluate(self.rows(pipeline), self.status(pipeline))


def regularized_fit(pipelines: Sequence[Pipeline]) -> Regularized | None:
    """Return the one that pipelines on the same data share. A bundle's numbers are all equal."""
    fit = next((one.fit for one in pipelines if isinstance(one.fit, Regularized)), None)
    return jax.tree.map(lambda a: a[0] if np.ndim(a) else a, fit)


def check_known_score(pipeline: Pipeline) -> None:
    """Refuse what would refit a supplied score, which is held fixed."""
    if pipeline.fit != "mle":
        raise InputError(f"fit={pipeline.fit!r} fits the score, so it cannot use a supplied one.")
    if isinstance(rule := pipeline.settings.shrink, RefittingShrink):
        raise InputError(
            f"shrink={rule.name!r} refits the score, so it cannot be used with a supplied one. "
            "Use 'fixed' or a number."
        )


def evaluate(
    pipeline: Pipeline, data: Data, counts: Array | None = None, starts: Starts | None = None
) -> Evaluation:
    """Run the whole pipeline with each row taken `counts` times."""
    return SharedSolutions([pipeline], data, counts, starts).evaluate(pipeline)
