"""The quantities that are reported, as functions of one measure's estimates in two arms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array

from jaxps.estimators.estimates import Measure
from jaxps.kernels.arrays import namespace
from jaxps.kernels.weights import pick

# A quantity's name or, in traced code, its position in `QUANTITIES`.
Name = str | Array


class Quantity(NamedTuple):
    """A function of (mean0, mean1, effect). For a ratio, it is the logarithm.

    Attributes:
        gradient: in those three, given the two means.
        needs: for a ratio, the values of a binary outcome that each arm must have.
        place: that of the one among the three which fails whenever it does.
    """

    value: Callable[[Array, Array, Array], Array]
    gradient: Callable[[Array, Array], tuple[Array | int, ...]]
    needs: tuple[int, ...] = ()
    place: int = 2


def _log(values: Array, upper: float = float("inf")) -> Array:
    xp = namespace(values)
    return xp.log(xp.where((values > 0) & (values < upper), values, xp.nan))


def _log_odds(risk: Array) -> Array:
    return _log(risk, 1) - _log(1 - risk)


QUANTITIES = {
    "effect": Quantity(lambda m0, m1, effect: effect, lambda m0, m1: (0, 0, 1)),
    "mean1": Quantity(lambda m0, m1, effect: m1, lambda m0, m1: (0, 1, 0), place=1),
    "mean0": Quantity(lambda m0, m1, effect: m0, lambda m0, m1: (1, 0, 0), place=0),
    "risk_ratio": Quantity(
        lambda m0, m1, effect: _log(m1) - _log(m0), lambda m0, m1: (-1 / m0, 1 / m1, 0), (1,)
    ),
    "odds_ratio": Quantity(
        lambda m0, m1, effect: _log_odds(m1) - _log_odds(m0),
        lambda m0, m1: (-1 / (m0 * (1 - m0)), 1 / (m1 * (1 - m1)), 0),
        (1, 0),
    ),
}
RATIOS = ("risk_ratio", "odds_ratio")
# The ratio of two rates is formed as that of two risks is.
_RATIOS_OF = {"mean": RATIOS, "risk": RATIOS[:1], "rate": RATIOS[:1]}


def for_quantity(name: Name, function: Callable[[Quantity], Array]) -> Array:
    if isinstance(name, str):
        return function(QUANTITIES[name])
    return pick([function(one) for one in QUANTITIES.values()], name)


def is_ratio(measure: Measure, name: str) -> bool:
    return name in RATIOS or measure.is_log


def names_in(measure: Measure, several_arms: bool) -> list[str]:
    """List the quantities that a table may have: of several arms, the comparisons alone."""
    own = [] if several_arms or measure.is_log else ["mean1", "mean0"]
    return ["effect", *own, *_RATIOS_OF.get(measure.name, ())]


class Term(NamedTuple):
    """A row of a table of estimates: a quantity of a measure, for one arm against the reference.

    Attributes:
        number: that of the measure in its summary.
    """

    measure: Measure
    quantity: str
    number: int = 0
    arm: int = 1

    @property
    def name(self) -> str:
        """What `tidy` calls it: "risk1" is the "mean1" of a risk."""
        if self.measure.name == "mean":
            return self.quantity
        if self.quantity == "effect":
            return f"{self.measure.name}_{'ratio' if self.measure.is_log else 'difference'}"
        return self.measure.name + ("_ratio" if self.quantity in RATIOS else self.quantity[-1])

    @property
    def comes_last(self) -> bool:
        """Whether it follows all other rows, whose positions programs may rely on."""
        kind = self.measure.name
        return kind in ("median", "rate", "rmtl") or (kind == "risk" and self.quantity in RATIOS)

    @property
    def is_headline(self) -> bool:
        """Whether it is the effect of an analysis, which is that of its first measure."""
        return self.quantity == "effect" and not self.number


def terms_of(measures: Sequence[Measure], arms: int, several_arms: bool) -> list[Term]:
    terms = [
        Term(measure, name, number, arm)
        for number, measure in enumerate(measures)
        for name in names_in(measure, several_arms)
        for arm in range(1, arms)
    ]
    return sorted(terms, key=lambda term: term.comes_last)
