"""What an analysis found. Tables, text and plots are all made from this."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxps.backends import padding
from jaxps.backends.models import in_own_arm
from jaxps.choices import Precision
from jaxps.data.problem import Group, Problem
from jaxps.data.reading.frames import listing
from jaxps.estimators.estimates import Estimates, Label, Measure, labels_of
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.method import Details, SmoothMethod, Uses
from jaxps.estimators.nuisances.fits import STANDARD, Regularized
from jaxps.estimators.nuisances.learners import Predictions
from jaxps.estimators.pipeline import Pipeline
from jaxps.estimators.sample import BINARY, Arms
from jaxps.findings import Finding
from jaxps.inference import clusters, influence
from jaxps.inference.clusters import PairWeights
from jaxps.inference.draws import jackknife
from jaxps.inference.options import Inference
from jaxps.inference.uncertainty import Rules, Uncertainty
from jaxps.inference.whole_sample import HostEvaluation
from jaxps.kernels.arrays import as_array

_Value = TypeVar("_Value")


class Source(NamedTuple):
    """What a result was computed from.

    Attributes:
        terms: for model averaging, the optional terms of each candidate.
        chosen: whether the user left the inference, or the bootstrap's strata, for us to choose.
        automatic: whether the user left all of the inference, and so its intervals too.
        group: the subgroup, if it is of one.
        number: that of a record's measure, among those of the summary.
        order: for a contrast, the number that each of its arms has in the whole analysis.
    """

    problem: Problem
    estimator: Estimator
    terms: list[tuple[str, ...]]
    inference: Inference
    dtype: Precision
    arms: Arms = BINARY
    chosen: bool = False
    automatic: bool = False
    group: Group | None = None
    number: int = 0
    order: tuple[int, ...] = ()

    @property
    def pipeline(self) -> Pipeline:
        return pipeline_of(self.estimator, self.arms, self.problem.summary)

    @property
    def subset(self) -> np.ndarray | None:
        """The mask of a subgroup's rows."""
        return None if self.group is None else self.problem.groups[self.group]

    @property
    def members(self) -> np.ndarray:
        return np.ones(len(self.problem.d), bool) if self.subset is None else self.subset

    @property
    def focal(self) -> int | None:
        """With a reference arm, the arm whose rows are the target population, if one's are."""
        binary = self.problem.request.reference is None
        return None if binary else self.arms.population(self.estimator.estimand)


class PointEstimate(NamedTuple):
    """One estimator on the whole sample, as NumPy arrays with an entry for each row.

    Attributes:
        scores, unshrunk: each arm's chances after and before shrinkage; None if the method uses
            none, or if each arm has a model of its own.
        fitted_score: whether a score was fitted with no penalty, and not supplied.
        kept: row weights after trimming.
        sought, target: the target population before and after unmatched rows are left out.
        small: for each arm, whether it has too few rows for asymptotic errors.
        residuals: of a smooth method's outcome model; None without one.
        score_status: of the score's fit, which a method that needs no score survives.
        observation: the log odds of having an outcome, if some rows have none.
        penalty: an elastic net's λ.
    """

    estimates: Estimates
    scores: tuple[np.ndarray, ...] | None
    unshrunk: tuple[np.ndarray, ...] | None
    fitted_score: bool
    weights: np.ndarray
    kept: np.ndarray
    sought: np.ndarray
    target: np.ndarray
    shrinkage: float | None
    details: Details
    small: Array
    residuals: np.ndarray | None
    score_status: int = 0
    observation: np.ndarray | None = None
    penalty: float | None = None

    @classmethod
    def of(cls, fit: HostEvaluation, n: int) -> "PointEstimate":
        def rows(*arrays: Array) -> tuple[np.ndarray, ...]:
            return tuple(np.asarray(a[:n], float) for a in arrays)

        found, settings = fit.nuisances, fit.pipeline.settings
        solved = fit.sample.scores.of(fit.pipeline).values()
        failed = max((int(one.status) for one in solved), default=0)
        single = 0 < len(settings.equations) < settings.arms.size and not failed
        scores, unshrunk = (rows(*p) if single else None for p in (found.scores, found.unshrunk))
        weights, kept = rows(fit.weights, found.weights)
        sought, target = rows(found.target, fit.weighted.target)
        amount = None if found.shrinkage is None else float(found.shrinkage)
        residuals, model = None, fit.solutions.get("outcome")
        if model is not None and isinstance(fit.pipeline.method, SmoothMethod):
            (residuals,) = rows(in_own_arm(model.derivatives()[0], fit.data.d))
        own = fit.estimates, scores, unshrunk, bool(found.indices), weights, kept, sought, target
        observation = None if found.observation is None else rows(found.observation)[0]
        penalty = getattr(fit.pipeline.fit, "penalty", None)
        design = fit.data.designs.get(STANDARD)
        if penalty is None and design is not None and design.penalty is not None:
            penalty = float(design.penalty.sum(0).max())
        others = fit.details, fit.small_arms, residuals, failed, observation
        return cls(*own, amount, *others, penalty)


class Joint(NamedTuple):
    """The covariance of all that was estimated together, and where in it each label is."""

    positions: dict[Label, int]
    covariance: Array | None

    @classmethod
    def of(cls, labels: Iterable[Label], covariance: Array | None) -> "Joint":
        return cls({label: position for position, label in enumerate(labels)}, covariance)


def _of_weights(compute: Callable[["Record"], _Value]) -> Callable[["Record"], _Value]:
    """Share a property of the weights among the records of one fit."""
    return wraps(compute)(lambda record: record.remembered(compute.__name__, compute, record))


@dataclass
class Record:
    """A fit with its inference and findings and, with `by=`, a record for each level.

    Once its inference is done, a fit is split into a record for each measure of each outcome.

    Attributes:
        labels: of its estimates, with the arms numbered as in the whole analysis.
        covariance: of the estimates, however it was found; None without inference.
        deletions: the estimates of the jackknife, or under a survey's replicate weights.
        floors: other covariances. A quantity's variance is the largest that any of them gives.
        corrected: the one that the default inference adds to the analytic ones, if it adds any.
        is_contrast: it is one arm against the reference, which are numbered 1 and 0 here.
        others: of an outcome's first measure, the records of its other ones.
        outcomes: of a record that stands for a list of outcomes, the record of each.
        memo: what the records of one fit and contrast have in common, and so compute once.
    """

    source: Source
    fitted: PointEstimate
    labels: list[Label]
    covariance: Array | None = None
    draws: Estimates | None = None
    deletions: Estimates | None = None
    is_contrast: bool = False
    corrected: Array | None = None
    floors: list[Array] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    subgroups: dict[Group, "Record"] = field(default_factory=dict)
    others: list["Record"] = field(default_factory=list)
    outcomes: list["Record"] = field(default_factory=list)
    joint: Joint | None = None
    memo: dict[object, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, sources: Sequence[Source], fit: HostEvaluation) -> "Record":
        """Return the record of a fit, which may have given the means of several outcomes."""
        first, labels = sources[0], []
        for source in sources:
            measures = range(len(source.problem.summary.measures))
            labels += labels_of(measures, range(first.arms.size), source.problem.outcome)
        return cls(first, PointEstimate.of(fit, len(first.problem.d)), labels)

    def remembered(self, key: object, compute: Callable[..., _Value], *args: object) -> _Value:
        if key not in self.memo:
            self.memo[key] = compute(*args)
        return self.memo[key]

    def add_deletions(self, deletions: Estimates) -> None:
        self.deletions = deletions
        self.covariance = self.of_deletions(deletions.values, self.values)

    def of_deletions(self, values: Array, centre: Array) -> Array:
        """Return a covariance from the jackknife's refits, or from a survey's replicates."""
        replicates = self.problem.replicates
        return jackknife.covariance(values, centre, replicates and as_array(replicates.scales))

    def add_analytic(self, covariances: list[Array], corrected: Array | None) -> None:
        applied = [corrected] if corrected is not None and self.source.automatic else []
        self.covariance, *self.floors = applied + covariances
        self.corrected = corrected

    def add_draws(self, draws: Estimates) -> None:
        self.draws = padding.cast(draws, float)
        self.covariance = influence.of_draws(self.draws.values)

    @property
    def problem(self) -> Problem:
        return self.source.problem

    @property
    def estimator(self) -> Estimator:
        return self.source.estimator

    @property
    def learned(self) -> Predictions | None:
        return self.problem.learned if Uses.LEARNERS in self.estimator.method.uses else None

    @property
    def estimates_score(self) -> bool:
        """Whether the score is fitted in any way that the draws repeat."""
        otherwise = isinstance(self.estimator.fit, Regularized) or self.problem.periods is not None
        return self.fitted.fitted_score or otherwise

    @property
    def values(self) -> Array:
        """Each arm's value, and then each effect against the reference."""
        return self.fitted.estimates.values.astype(float)

    @property
    def lacks_effect(self) -> bool:
        """Whether the effect is undefined, as a hazard ratio is when an arm has no events."""
        return math.isnan(self.values[-1])

    @cached_property
    def measure(self) -> Measure:
        return self.problem.summary.measures[self.source.number]

    @property
    def measures(self) -> list["Record"]:
        return [self, *self.others]

    def of_kind(self, name: str) -> "Record | None":
        """Return the record of its first measure of this name, if it has one."""
        return next((one for one in self.measures if one.measure.name == name), None)

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @property
    def has_contrasts(self) -> bool:
        return self.problem.request.reference is not None and not self.is_contrast

    @cached_property
    def contrasts(self) -> dict[int, "Record"]:
        """Each other arm against the reference. It is first asked for once inference is done."""
        return {arm: self._contrast(arm) for arm in range(1, len(self.problem.arms))}

    @property
    def with_contrasts(self) -> list["Record"]:
        return [self, *(self.contrasts.values() if self.has_contrasts else ())]

    @property
    def pairs(self) -> list["Record"]:
        """Its records of two arms: the contrasts, or itself."""
        return list(self.contrasts.values()) if self.has_contrasts else [self]

    def by_measure(self, source: Source) -> "Record":
        """Return the record of an outcome's first measure, which holds those of the others."""
        outcome, arms = source.problem.outcome, range(source.arms.size)
        first, *others = (
            self._part(source._replace(number=i), labels_of([i], arms, outcome), slice(None))
            for i in range(len(source.problem.summary.measures))
        )
        first.others = others
        return first

    @cached_property
    def _own(self) -> Joint:
        return Joint.of(self.labels, self.covariance)

    def _part(self, source: Source, labels: list[Label], arms: list[int] | slice) -> "Record":
        chosen = np.array([self._own.positions[label] for label in labels])

        def own(found: Estimates) -> Estimates:
            return found.take(chosen)._replace(empty=found.empty[..., arms])

        def square(whole: Array) -> Array:
            return whole[chosen[:, None], chosen]

        return Record(
            source,
            self.fitted._replace(estimates=own(self.fitted.estimates)),
            labels,
            None if self.covariance is None else square(self.covariance),
            self.draws and own(self.draws),
            self.deletions and own(self.deletions),
            corrected=None if self.corrected is None else square(self.corrected),
            floors=list(map(square, self.floors)),
            joint=self.joint or self._own,
            memo=self.memo,
        )

    def _contrast(self, arm: int) -> "Record":
        fitted, (size, treated) = self.fitted, self.source.arms
        order = [0, arm, *(other for other in range(1, size) if other != arm)]
        source = self.source._replace(
            problem=self.problem.with_arms(order),
            arms=Arms(size, order.index(treated)),
            order=tuple(order),
        )
        labels = labels_of([source.number], [0, arm], self.labels[0].outcome)
        pair = self._part(source, labels, order)
        scores = fitted.scores and tuple(fitted.scores[a] for a in order)
        aliased = fitted.details.aliased
        pair.fitted = pair.fitted._replace(
            scores=scores,
            unshrunk=scores,
            small=fitted.small[np.array(order)],
            weights=np.where(source.problem.d < 2, fitted.weights, 0),
            details=Details(aliased=None if aliased is None else aliased[np.array(order)]),
        )
        pair.is_contrast, pair.floors, pair.memo = True, [], self.remembered(arm, dict)
        pair.others = [other.contrasts[arm] for other in self.others]
        return pair

    @property
    def before(self) -> np.ndarray:
        """The weights of the problem's rows before any adjustment."""
        subset = self.source.subset
        return self.problem.weights if subset is None else self.problem.weights * subset

    def known(self, scores: np.ndarray) -> np.ndarray:
        """Blank the scores of the rows outside a subgroup that has a fit of its own."""
        shared = self.problem.whole_weights is None
        return scores if shared else np.where(self.source.members, scores, np.nan)

    @property
    def after(self) -> np.ndarray:
        return self.fitted.weights

    @property
    @_of_weights
    def members(self) -> list[np.ndarray]:
        """The masks of the rows of arms 0 and 1 that were kept, and have an outcome."""
        present = (self.fitted.kept > 0) & self.problem.has_outcome
        return [(self.problem.d == arm) & present for arm in (0, 1)]

    @property
    def arm_sizes(self) -> np.ndarray:
        return self.problem.arm_sizes(self.source.subset)

    @property
    @_of_weights
    def lone_arms(self) -> list[int]:
        """Those with a single row or cluster in use, which leaves no way to find an error."""
        pair = self.weights
        lone = clusters.lone_arms(pair.cluster, pair.d, pair.kept, len(self.problem.arms))
        return np.flatnonzero(lone).tolist()

    @property
    def lone_arm(self) -> int | None:
        return next((arm for arm in (1, 0) if arm in self.lone_arms), None)

    @property
    def can_have_errors(self) -> bool:
        return 0 not in self.lone_arms and len(self.lone_arms) < len(self.problem.arms) - 1

    @property
    @_of_weights
    def weights(self) -> PairWeights:
        data, kept = self.problem.arrays, as_array(self.fitted.kept * self.problem.has_outcome)
        by_logit = self.estimator.outcome_link == "logit"
        cluster, df = data.cluster, clusters.design_df(data, kept)
        if replicates := self.problem.replicates:
            cluster = as_array(replicates.cluster)
            df = as_array(np.float64(replicates.degrees_of_freedom(self.source.subset)))
        varying = self.fitted.details.varying
        return PairWeights(data.d, as_array(self.after), kept, cluster, by_logit, df, varying)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The errors and intervals of two arms in one measure, once inference is done."""
        source, problem = self.source, self.problem
        return Uncertainty(
            self.values,
            [] if self.covariance is None else [self.covariance, *self.floors],
            None if self.draws is None else self.draws.values,
            self.measure,
            problem.arrays,
            self.weights,
            self.estimator.method,
            Rules(source.inference, source.chosen, source.automatic),
            binary=np.bool(problem.binary),
            small=self.fitted.small[:2].any(),
            # One arm may reach its median though the other does not.
            void=np.bool(self.lone_arm is not None or (self.lacks_effect and self.measure.is_log)),
            refitted=np.bool(source.inference != "analytic"),
        )

    @property
    def events(self) -> np.ndarray | None:
        """For a risk, the (2, 2) rows in use of arms 0 and 1 without the event and with it."""
        is_risk = self.problem.binary or self.measure.name == "risk"
        return np.asarray(self.uncertainty.events) if is_risk else None

    def arm_name(self, arm: int) -> str:
        return self.problem.arm_name(arm)

    def listed(self, arms: list[int]) -> str:
        return listing([self.problem.arms[arm] for arm in arms], len(arms))

    @property
    def n(self) -> int:
        periods = self.problem.periods
        return int(self.source.members.sum()) if periods is None else periods.persons

    @property
    @_of_weights
    def n_trimmed(self) -> int:
        return int(((self.before > 0) & (self.fitted.kept == 0)).sum())

    @property
    @_of_weights
    def n_unmatched(self) -> int:
        return int(((self.fitted.sought > 0) & (self.fitted.target == 0)).sum())

    def failures(self, refits: Estimates | None) -> np.ndarray:
        """Return the status of each refit that lacks one of the record's own estimates."""
        if refits is None:
            return np.zeros(0, int)
        status = np.asarray(refits.status)[:, self.fitted.estimates.status == 0].max(1, initial=0)
        return status[status != 0]

    @property
    def n_failed_draws(self) -> int:
        return len(self.failures(self.draws))

    @property
    def n_failed_deletions(self) -> int:
        return len(self.failures(self.deletions))

    @property
    def tuning(self) -> dict[str, float]:
        return {arm: float(t.value) for arm, t in (self.fitted.details.tuning or {}).items()}
