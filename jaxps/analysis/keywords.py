"""The keywords of the entry points, for the overloads that tell what each call returns."""

from collections.abc import Sequence
from typing import TypedDict

from jaxps.analysis.choosing import InferenceChoice
from jaxps.choices import (
    EstimandName,
    LinkName,
    MissingName,
    MissingOutcomeName,
    OutcomeLinkName,
    Precision,
)
from jaxps.engine.executors import Executor
from jaxps.estimators.estimator import CapChoice, FitChoice, MethodChoice, ShrinkChoice, TrimChoice
from jaxps.estimators.nuisances.learners import CrossFit


class OfWeigh(TypedDict, total=False):
    method: MethodChoice
    estimand: EstimandName | None
    link: LinkName
    fit: FitChoice
    shrink: ShrinkChoice
    trim: TrimChoice
    cap: CapChoice
    stabilize: bool
    treated: object
    score: str | None
    weights: str | None
    missing: MissingName
    dtype: Precision
    id: str | None
    subset: str | None


class OfEstimate(OfWeigh, total=False):
    outcome_link: OutcomeLinkName
    cluster: str | None
    strata: str | None
    by: str | Sequence[str] | None
    separate_scores: bool
    inference: InferenceChoice
    executor: Executor | None
    missing_outcome: MissingOutcomeName
    learners: CrossFit | None
