"""What a method chose on the way to its means. Draws do not compute what they do not return."""

from typing import NamedTuple

from jax import Array


class Tuning(NamedTuple):
    """A bandwidth, radius, span or k and, if it was cross-validated, the criterion on the grid."""

    value: Array
    criterion: Array | None = None


class Sets(NamedTuple):
    """Matches without replacement.

    Attributes:
        leader: (n,) the row that sought the set that each row is in; -1 for an unmatched row.
        distance: (n,) from that row.
    """

    leader: Array
    distance: Array


class Neighbors(NamedTuple):
    """Matches with replacement: a row's are those of the other arm within its reach.

    Attributes:
        position: (k, n) coordinates, between which the distance is Euclidean.
        reach, imputed: (n,) for a target row, that distance and the outcome that it is given.
        shares, squares: (n,) the sum of a row's shares in such outcomes, and of their squares.
    """

    position: Array
    reach: Array
    imputed: Array
    shares: Array
    squares: Array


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
    sets: Sets | None = None
    neighbors: Neighbors | None = None
