"""An analysis's data, as checked arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxps.backends.data import Data
from jaxps.data.formula.matrices import Matrix
from jaxps.data.periods.periods import Periods
from jaxps.data.reading import labels
from jaxps.data.reading.frames import Column
from jaxps.data.reading.sources import Origin
from jaxps.data.roles import Request
from jaxps.data.surveys import ReplicateWeights
from jaxps.data.treatments import arm_number
from jaxps.data.whitening import Basis
from jaxps.estimators.nuisances.learners import Predictions
from jaxps.estimators.summaries.means import MEANS, Summary
from jaxps.findings import Finding
from jaxps.kernels.arrays import as_array
from jaxps.kernels.periods.histories import EFFECTS
from jaxps.kernels.sampling.strata import Strata

_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Covariates:
    """A design matrix, its independent columns, and the positions of rows that dominate one."""

    matrix: Matrix
    basis: Basis
    dominant: list[int]

    @property
    def names(self) -> list[str]:
        """Of the columns that are fitted."""
        return [self.matrix.names[i] for i in self.basis.kept]


class Group(NamedTuple):
    """A subgroup: one level of one of the columns of `by`."""

    by: str
    level: object

    def __str__(self) -> str:
        return f"{self.by} = {self.level}"


@dataclass
class Problem:
    """The complete rows of the data, as arrays.

    Attributes:
        rows: their positions in the input, which has `input_rows` and, if it is a file, perhaps
            `skipped_rows` between them that hold no data.
        outcome, y: "" and zeros if the request has no outcome.
        measured: the columns that the outcome is made of.
        events: if y is a time, what ended it in each row, as a `Timeline` has it.
        entry: with delayed entry, when each row came to be at risk.
        causes: how the values of competing events were read, in words.
        listed: with a list of outcomes, the problem of each, on the same rows.
        d: each row's arm, numbered from 0, the control or reference.
        arms, codes: the arms' own labels and values, in that order.
        variable_labels, value_labels: by column, the words that a file gives it and its codes.
        ids: the identifier of each row of the input, if a column was named.
        weights: sampling weights, scaled to average 1 where positive.
        exact: a number for each combination of the columns that matches must agree on.
        calipers: by name, the columns on which matches must be close.
        groups: for each subgroup, a mask of its rows.
        whole_weights: if `weights` are zero outside a subgroup, those of all the rows.
        covariates: by name, the columns that are adjusted for, as they were measured.
        dates: those among them that hold dates.
        caption: of the outcome's values or, for a time, of its event.
        time_unit: a word such as "day", if the time's name or label tells it.
        strata: of a survey. Its clusters are then numbered within them, or else are the rows.
        survey_size: its clusters and its strata, with those that have no row here.
        outside: how many of the skipped rows lie outside the `subset`.
        findings: what was done to the data that the user should know.
        observed: the mask of the rows with an outcome, if some have none. Their `y` is a stand-in.
        fold: each row's number among the folds that a column gives.
        learned: what the request's learners predict, once they have been fitted.
        periods: if the treatment varies. A row is then a person in an arm, with the covariates of
            its first period, and a person who is in both arms is a cluster.
    """

    request: Request
    columns: list[str]
    input_rows: int
    rows: np.ndarray
    treatment: str
    outcome: str
    d: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    score: np.ndarray | None = None
    cluster: np.ndarray | None = None
    exact: np.ndarray | None = None
    calipers: dict[str, np.ndarray] = field(default_factory=dict)
    x: Covariates | None = None
    z: Covariates | None = None
    groups: dict[Group, np.ndarray] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    arms: tuple[object, ...] = (0, 1)
    codes: tuple[object, ...] = (0, 1)
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, labels.Words] = field(default_factory=dict)
    skipped_rows: int = 0
    ids: np.ndarray | None = None
    summary: Summary = MEANS
    measured: list[str] = field(default_factory=list)
    events: np.ndarray | None = None
    entry: np.ndarray | None = None
    causes: str = ""
    listed: list["Problem"] = field(default_factory=list)
    observed: np.ndarray | None = None
    fold: np.ndarray | None = None
    learned: Predictions | None = None
    whole_weights: np.ndarray | None = None
    covariates: dict[str, Column] = field(default_factory=dict)
    strata: Strata | None = None
    replicates: ReplicateWeights | None = None
    survey_size: tuple[int, int] = (0, 0)
    outside: int = 0
    subset_caption: str = ""
    dates: frozenset[str] = frozenset()
    origin: Origin = field(default_factory=Origin)
    time_unit: str = ""
    caption: str = ""
    periods: Periods | None = None

    @property
    def arrays(self) -> Data:
        """The rows without any design, as array functions take them."""
        d, y, weights = map(as_array, (self.d, self.y, self.weights))
        given = {"event": self.events, "entry": self.entry, "cluster": self.cluster}
        return Data(
            d,
            y,
            weights,
            as_array(np.int32(0)),
            {},
            {k: as_array(a) for k, a in given.items() if a is not None},
        ).with_strata(self.strata)

    @property
    def of_mean(self) -> bool:
        """Whether there is an outcome, and its mean is what is compared."""
        return bool(self.outcome) and self.request.summarized is None

    @property
    def has_curves(self) -> bool:
        """Whether the outcome is a time, in arms that nobody joins late by switching."""
        switching = (
            self.periods is not None and not EFFECTS[self.periods.protocol.effect].has_curves
        )
        return self.events is not None and not switching

    @property
    def of_one_mean(self) -> bool:
        return self.of_mean and not self.request.in_list

    @cached_property
    def binary(self) -> bool:
        return self.of_mean and bool(((self.y == 0) | (self.y == 1)).all())

    @property
    def has_outcome_covariates(self) -> bool:
        return self.z is not None and len(self.z.names) > 1

    @property
    def has_outcome(self) -> np.ndarray:
        return np.ones(len(self.d), bool) if self.observed is None else self.observed

    @property
    def matrices(self) -> list[Matrix]:
        """Those of the score and of the outcome model, as far as there are any."""
        return [model.matrix for model in (self.x, self.z) if model is not None]

    def by_key(self, parts: Mapping[Group, _Part]) -> dict[Any, _Part]:
        """Key subgroups as users do: by their levels or, if `by` is a list, by columns as well."""
        alone = isinstance(self.request.by, str)
        return {group.level if alone else group[:]: part for group, part in parts.items()}

    def arm_sizes(self, subset: np.ndarray | None = None) -> np.ndarray:
        """Count each arm's rows that have any weight."""
        present = self.weights > 0 if subset is None else subset & (self.weights > 0)
        return np.bincount(self.d[present].astype(int), minlength=len(self.arms))

    def arm_name(self, arm: int) -> str:
        binary = self.request.reference is None
        return ("control", "treated")[arm] if binary else repr(self.arms[arm])

    def by_arm(
        self, values: np.ndarray | Array, weights: np.ndarray | Array | None = None
    ) -> list[np.ndarray]:
        """Return the values of each arm's rows that have an outcome and any weight."""
        present = ((self.weights if weights is None else weights) > 0) & self.has_outcome
        return [np.asarray(values)[present & (self.d == arm)] for arm in range(len(self.arms))]

    def arm_number(self, option: str, wanted: object) -> int:
        """Find the arm that an option names, by its code or its label."""
        words = self.value_labels.get(self.treatment, {})
        return arm_number(option, wanted, self.treatment, self.codes, words)

    def with_arms(self, order: list[int]) -> "Problem":
        """Renumber the arms, so that they come in this order."""
        arms, codes = (tuple(some[arm] for arm in order) for some in (self.arms, self.codes))
        d = np.argsort(order).astype(float)[self.d.astype(int)]
        learned = self.learned and self.learned.with_arms(order)
        return replace(self, d=d, arms=arms, codes=codes, learned=learned)

    def levels(self) -> dict[str, dict[str, np.ndarray]]:
        """For each factor of the models, the indicator of each level, the omitted one too."""
        homes = {factor: matrix for matrix in self.matrices[::-1] for factor in matrix.factors}
        return {factor: matrix.levels(factor) for factor, matrix in homes.items()}

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values for the rows used, lined up with the input; NaN where a row was dropped."""
        full = np.full(self.input_rows + self.skipped_rows, np.nan)
        full[self.rows] = values[: len(self.rows)]
        return full


def arm_names(problem: Problem) -> list[tuple[int, str]]:
    arms = (1, 0) if problem.request.reference is None else range(len(problem.arms))
    return [(arm, problem.arm_name(arm)) for arm in arms]
