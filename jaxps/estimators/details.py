"""What a method chose on the way to its weights. Draws do not compute what they do not return."""

from typing import Any, NamedTuple

from jax import Array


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
    """Each field is None unless the method has it.

    Attributes:
        tuning: by the name of the arm that gave the matches.
        aliased: (arms, m) the outcome model's columns that each arm cannot estimate.
        own: arrays that only the method itself reads.
    """

    tuning: dict[str, Tuning] | None = None
    aliased: Array | None = None
    candidates: Candidates | None = None
    own: Any = None
