"""Result codes. Traced code cannot raise, so it returns one of these beside a NaN."""

import enum

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxps.kernels.arrays import namespace


class Status(enum.IntEnum):
    """A `Status` says why a fit or an effect is NaN, since traced code cannot raise an error.

    Attributes:
        CONVERGED: Code 0. Nothing failed.
        SEPARATED: Code 1. The covariates predict the response perfectly.
        SINGULAR: Code 2. A column is a combination of the others.
        NOT_CONVERGED: Code 3. The fit did not converge.
        EMPTY_ARM: Code 4. An arm has no rows left.
        NO_MATCH: Code 5. No row found a match.
        INVALID: Code 6. A value cannot be used, such as a NaN or a negative weight.
        INFEASIBLE: Code 7. No weights balance the covariates' means exactly.
        NO_EVENTS: Code 8. An arm lacks the events for a finite hazard ratio.
        BEYOND_FOLLOW_UP: Code 9. An arm is not followed to the time of a risk or a restricted
            mean, or to its median.
        message: The cause and its remedy, in words.

    Examples:
        >>> status = ps.Status(4)
        >>> status.name
        'EMPTY_ARM'
        >>> status.message
        'empty arm: an arm has no rows left; trim less, or check the treatment'
    """

    CONVERGED = 0
    SEPARATED = 1
    SINGULAR = 2
    NOT_CONVERGED = 3
    EMPTY_ARM = 4
    NO_MATCH = 5
    INVALID = 6
    INFEASIBLE = 7
    NO_EVENTS = 8
    BEYOND_FOLLOW_UP = 9

    @property
    def message(self) -> str:
        """Return the cause and its remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.SEPARATED: (
        "separation: the covariates predict the response perfectly, so the likelihood has no "
        "maximum; remove or coarsen the covariate that does it"
    ),
    Status.SINGULAR: (
        "singular design: a column is a combination of the others; remove it from the model"
    ),
    Status.NOT_CONVERGED: (
        "the fit did not converge; look for extreme values or near-duplicate covariates"
    ),
    Status.EMPTY_ARM: ("empty arm: an arm has no rows left; trim less, or check the treatment"),
    Status.NO_MATCH: (
        "no row found a match; widen the caliper, radius or bandwidth, or match exactly on fewer "
        "or coarser columns"
    ),
    Status.INVALID: (
        "invalid values: the data must be finite, the treatment 0 or 1 (or below `arms`), the "
        "events 0 or 1 (or a cause's number), times and weights non-negative, entries before "
        "their times, every stratum of two or more clusters "
        "(and weights for 'pairs' or 'nearest' equal or zero), float32 cluster labels below 2**24, "
        "and a supplied score strictly between 0 and 1; a balancing fit needs an intercept"
    ),
    Status.INFEASIBLE: (
        "infeasible balance: no weights make the covariates' means equal; choose another estimand, "
        "or fewer or coarser covariates"
    ),
    Status.NO_EVENTS: (
        "no finite hazard ratio: an arm has no event while another is still at risk; compare the "
        "risks or the restricted means instead"
    ),
    Status.BEYOND_FOLLOW_UP: (
        "beyond the follow-up: an arm's last row is censored before that time, or before the "
        "median; choose an earlier time"
    ),
}


def flag(condition: ArrayLike, status: Status | np.ndarray) -> Array:
    """Return `status` where the condition holds, and otherwise `CONVERGED`."""
    return namespace(condition).where(
        condition, np.asarray(status, np.int32), np.int32(Status.CONVERGED)
    )


def first_failure(*statuses: ArrayLike) -> Array:
    """Return the first status that is not `CONVERGED`: the cause rather than its consequences."""
    xp = namespace(statuses)
    result = xp.asarray(statuses[-1], np.int32)
    for status in reversed(statuses[:-1]):
        result = xp.where(status != 0, status, result)
    return result
