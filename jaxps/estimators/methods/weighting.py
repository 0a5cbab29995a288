"""Inverse-probability weighting: equations 4 to 12 of Pohlmeier, Seiberlich and Uysal (2013)."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from jaxps import references as by
from jaxps.backends.rows import Rows, Terms
from jaxps.estimators.method import Adjustment, AnyArms, Reweights, SmoothMethod, Weighted
from jaxps.estimators.nuisances.scores import Nuisances, Settings
from jaxps.kernels.linalg import safe_divide
from jaxps.kernels.weights import pick
from jaxps.references import say


def weigh(rows: Rows[Nuisances], factor: Callable[[Nuisances], Array]) -> Rows[Weighted]:
    """Multiply each row's weight by a factor."""
    return rows.map(lambda r: Weighted(r.data, r.weights, r.target, r.weights * factor(r)))


@dataclass(frozen=True)
class Hajek(SmoothMethod, AnyArms, Reweights):
    """Each arm's weighted mean, Σ w y / Σ w."""

    name = "ipw"
    sentence = say(
        "Participants were given propensity weights, normalised within each arm",
        by.LUNCEFORD_DAVIDIAN,
    )

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        return Adjustment(weigh(rows, lambda r: r.balancing))


@dataclass(frozen=True)
class HorvitzThompson(SmoothMethod, AnyArms):
    """Each arm's weighted sum, Σ w y, over the size of the target population."""

    name = "ipw1"
    sentence = say(
        "Participants were given propensity weights, not normalised", by.HORVITZ_THOMPSON
    )
    centred = False

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        (sizes,) = rows.total("target", lambda r: [(r.target, r.members)])
        return Adjustment(weigh(rows, lambda r: r.inflating), divisor=sizes.sum())


@dataclass(frozen=True)
class LuncefordDavidian(SmoothMethod):
    """The blend of the other two with the least variance for a known score.

    A weight w becomes w (1 − c w), where c = Σ e / Σ e² over all rows, and e is the row's weight
    in that arm less 1.
    """

    name = "ipw3"
    sentence = say(
        "Participants were given propensity weights, rescaled for the least variance",
        by.LUNCEFORD_DAVIDIAN,
    )
    estimands = ("ate",)

    def adjust(self, rows: Rows[Nuisances], settings: Settings) -> Adjustment:
        def moments(r: Nuisances) -> Terms:
            return [(r.weights * r.inflating**power, r.members) for power in range(3)]

        sizes, first, second = rows.total("moments", moments)
        constants = safe_divide(first - sizes.sum(), second - 2 * first + sizes.sum())

        def blended(r: Nuisances) -> Array:
            return r.inflating * (1 - r.inflating * pick(list(r.typed(constants)), r.data.d))

        return Adjustment(weigh(rows, blended))
