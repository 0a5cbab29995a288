"""What a method chose on the way to its means. Draws do not compute what they do not return."""

from typing import NamedTuple

from jax import Array


class Tuning(NamedTuple):
    """A bandwidth, radius, span or k and, if it was cross-validated, the criterion on the grid."""

    value: Array
    criterion: Array | None = None


class Candidates(NamedTuple):
    """One entry for each specification that is averaged."""

    effect: Array
    std_error: Array
    bias: Array
    weight: Array


class Limit(NamedTuple):
    """The limit experiment of model averaging, for the (treated, control) means together."""

    delta: Array
    loadings: Array
    with_delta: Array
    covariance: Array
    dimension: Array


class Details(NamedTuple):
    """Each field is None unless the method has it.

    Attributes:
        tuning: by the name of the arm that gave the matches.
        aliased: (arms, m) the outcome model's columns that each arm cannot estimate.
        one_arm_strata: how many strata hold one arm only.
    """

    tuning: dict[str, Tuning] | None = None
    aliased: Array | None = None
    one_arm_strata: Array | None = None
    candidates: Candidates | None = None
    limit: Limit | None = None
