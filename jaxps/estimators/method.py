"""The third stage: the kinds of method, and what each hands to the summary."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.backends.rows import Rows
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.nuisances.scores import Nuisances, Settings
from jaxps.estimators.options import Options
from jaxps.findings import Part
from jaxps.kernels.outcomes.timeline import Varying
from jaxps.kernels.weights import ESTIMANDS
from jaxps.references import Sentence


class Uses(enum.Flag):
    """What a method reads."""

    SCORE = enum.auto()
    # Propensity weights, so that `cap` and `stabilize` mean something.
    WEIGHTS = enum.auto()
    # The score's covariates themselves, with or without a score.
    COVARIATES = enum.auto()
    # The outcome model's covariates: alone, or with the treatment as a last column.
    Z = enum.auto()
    POOLED = enum.auto()
    # The outcome has a say in the weights, so that they cannot be had without it.
    OUTCOME = enum.auto()
    # The score only settles ties, so that its fit may fail.
    SCORE_FOR_TIES = enum.auto()
    # Cross-fitted scores and predictions, in place of any fit of its own.
    LEARNERS = enum.auto()


LEARNED = Uses.SCORE | Uses.WEIGHTS | Uses.LEARNERS | Uses.OUTCOME


class Tuning(NamedTuple):
    """A bandwidth, radius, span or k and, if it was cross-validated, the criterion on the grid."""

    value: Array
    criterion: Array | None = None


class Candidates(NamedTuple):
    """The estimates that are averaged, with one entry for each."""

    effect: Array
    std_error: Array
    bias: Array
    weight: Array


class Details(NamedTuple):
    """What a method chose on the way to its weights. A field is None unless the method has it.

    Attributes:
        tuning: by the name of the arm that gave the matches.
        aliased: (arms, m) the outcome model's columns that each arm cannot estimate.
        own: arrays that only the method itself reads.
        varying: the weights over time, which replace the rows' own in every risk set.
    """

    tuning: dict[str, Tuning] | None = None
    aliased: Array | None = None
    candidates: Candidates | None = None
    own: Any = None
    varying: Varying | None = None


class Weighted(NamedTuple):
    """The rows at hand, as a method has weighted them.

    Attributes:
        kept: (n,) row weights before the method, after trimming.
        target: (n,) those of the population that the estimates are for.
        weights: (n,) each row's in its own arm; None if they are only implied by predictions.
    """

    data: Data
    kept: Array
    target: Array
    weights: Array | None


class Adjustment(NamedTuple):
    """A method's answer. An arm's mean is its prediction plus Σ w y over its divisor.

    Attributes:
        predicted: (arms,) what an outcome model or a smoother adds; None for nothing.
        divisor: (arms,) or one for all. If it is None, it is the arm's own Σ w where nothing is
            predicted, and otherwise the outcomes count through the prediction alone.
    """

    rows: Rows[Weighted]
    predicted: Array | None = None
    divisor: Array | None = None
    status: Array | int = 0
    details: Details = Details()


class Evaluation(NamedTuple):
    """What each stage gave for a whole sample."""

    nuisances: Nuisances
    weighted: Weighted
    details: Details
    estimates: Estimates


class Study(NamedTuple):
    """What the checks of a method may ask about the data.

    Attributes:
        treatment, outcome: their names.
        has: which of "x", "z", "score", "weights" and "cluster" were given; "risks" if the outcome
            lies from 0 to 1; "intercept" if a balancing fit has one; "missing_outcome" if those
            are to be weighted for; "survey" with strata or replicate weights.
        sizes: (exact groups, 2) the numbers of controls and of other rows.
    """

    treatment: str
    outcome: str
    has: set[str]
    sizes: np.ndarray


@dataclass(frozen=True)
class Method(Options, ABC):
    """A way from the nuisances to each arm's weights and predictions.

    A subclass replaces a property by a plain attribute, unless it depends on the fields.

    Attributes:
        sentence: what the report says of it.
        field_sentences: more of these, by a field and the word that it holds; None stands for any
            number, list or True. The field "outcome_model" holds whether one was given.
        scales_outcome: it maps the outcome to 0 to 1 itself, so a logit serves any bounded one.
        counts_only: it reads a weight as a number of rows, so it cannot honour sampling weights.
    """

    name: ClassVar[str]
    sentence: ClassVar[Sentence]
    field_sentences: ClassVar[dict[tuple[str, str | None], Sentence]] = {}
    estimands: ClassVar[tuple[str, ...]] = tuple(ESTIMANDS)
    any_fit: ClassVar[bool] = True
    outcome_links: ClassVar[tuple[str, ...]] = ("identity",)
    scales_outcome: ClassVar[bool] = False
    counts_only: ClassVar[bool] = False

    @property
    def uses(self) -> Uses:
        return Uses.SCORE | Uses.WEIGHTS

    @property
    def has_outcome_model(self) -> bool:
        return bool(self.uses & (Uses.Z | Uses.POOLED | Uses.LEARNERS))

    @property
    def workload(self) -> int:
        """About how many numbers a row keeps in memory, from which batches are sized."""
        return 1

    @property
    def exact_columns(self) -> tuple[str, ...]:
        """The columns whose combinations the column "exact" must number."""
        return ()

    @property
    def caliper_columns(self) -> tuple[str, ...]:
        """The columns that the data must hold as "caliper <name>"."""
        return ()

    @abstractmethod
    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment: ...

    def columns(self, data: Data, settings: Settings) -> dict[str, Array]:
        """Return any columns that it derives from the whole sample, and draws hold fixed."""
        return {}

    def with_learners(self) -> "Method | None":
        """Return the method that reads cross-fitted predictions in place of its models, if any."""
        return None

    def refusal(self, study: Study, estimand: str) -> str | None:
        """Say why the method cannot be applied to such data, if it cannot."""
        return None

    def too_few(self, sizes: np.ndarray, estimand: str) -> str | None:
        """Say why arms of these sizes, after any trimming, are too small, if they are."""
        return None

    def sentence_fields(self, details: Details) -> dict[str, object]:
        """Return what its sentences say beyond its options, from what a fit has found."""
        return {}

    def facts(self, details: Details, d: np.ndarray) -> Iterator[tuple[str, str]]:
        """Yield lines of its own for the summary."""
        return iter(())

    def why_unmatched(self, details: Details) -> str:
        return "left without a match"

    def balance_remedies(self, clustered: bool, outcome: bool) -> list[list[Part]]:
        """List the changes of its own options that would balance the covariates better.

        Args:
            clustered: whether the analysis has clusters.
            outcome: whether it has an outcome.
        """
        return [["closer matches"]]


@dataclass(frozen=True)
class SmoothMethod(Method):
    """A method made of sums over rows and of named fits, in NumPy as in JAX.

    Its gradient in the row weights is its influence function, and its draws run in blocks.

    Attributes:
        centred: adding a constant to the outcome leaves the effect as it is.
    """

    centred: ClassVar[bool] = True


class AnyArms:
    """The mark of a method that serves three or more arms as it does two."""


class Reweights:
    """The mark of a method whose weights make each arm a sample of the target population.

    They are not negative and the outcome has no say in them, so they serve any summary of it.
    """


@dataclass(frozen=True)
class SampleMethod(Method):
    """A method that looks at all rows at once, as by sorting them, and so jumps with the score.

    Attributes:
        implies_weights: it gives predictions alone, whose derivatives in y are then its weights.
    """

    implies_weights: ClassVar[bool] = False

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        return self.adjust_sample(rows.whole)

    @abstractmethod
    def adjust_sample(self, nuisances: Nuisances) -> Adjustment: ...

    def runs_in_numpy(self, data: Data) -> bool:
        """Tell whether one fit to these data is best done without compiling."""
        return False


class ModelSizes(NamedTuple):
    """The rows of the smallest arm, and the columns of the score and of the outcome model."""

    rows: Array
    score: Array | int
    outcome: Array | int


class OwnVariance(ABC):
    """The part of a method for which the bootstrap is invalid, and which has errors of its own.

    Attributes:
        against_bootstrap: why, and what to use instead.
        normal: the estimate is about normal. If not, `error_bounds` gives the effect's interval.
    """

    against_bootstrap: ClassVar[str]
    normal: ClassVar[bool] = True

    @abstractmethod
    def variances(self, evaluation: Evaluation, contrasts: Array) -> Array:
        """Return (candidates, c) variances of (c, 2) contrasts of the control and treated means.

        Any contrast's variance is the largest of its candidates.
        """

    def covariances(
        self, evaluation: Evaluation, summarize: Callable[[Adjustment], Array]
    ) -> Array:
        """Return (candidates, m, m) covariances of any other summary, if the method `Reweights`."""
        raise NotImplementedError

    def has_floor(self, sizes: ModelSizes) -> Array | bool:
        """Tell whether those variances, with a fitted score, may be too small for such data."""
        return False

    def variance_floor(self, evaluation: Evaluation, contrasts: Array) -> Array:
        """Return the (c,) further candidate that the default inference then takes."""
        raise NotImplementedError

    @abstractmethod
    def describe_errors(self, fitted_score: bool, floored: bool) -> tuple[str, list[Sentence]]:
        """Return a phrase for the summary and sentences for the report.

        Args:
            floored: the effect's variance is that of `variance_floor`.
        """

    def error_bounds(self, details: Details, level: Array | float) -> tuple[Array, Array]:
        """Return the range of the effect's error at this level."""
        raise NotImplementedError


class ListsMatches(ABC):
    """The part of a method that can say who was matched with whom."""

    @abstractmethod
    def matches(
        self, details: Details, d: np.ndarray, kept: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the row that sought each match, the row that it got, and their distance."""


def weighted_as(nuisances: Nuisances, target: Array, weights: Array | None) -> Rows[Weighted]:
    return Rows.of(Weighted(nuisances.data, nuisances.weights, target, weights))
