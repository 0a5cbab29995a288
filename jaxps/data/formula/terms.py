"""What a formula is, once it is read."""

from dataclasses import dataclass, field
from typing import NamedTuple

from jaxps.data.formula.expressions import Factor
from jaxps.data.reading.columns import Use, merged
from jaxps.findings import Finding

# The most columns of a model, and of a regularised score.
MAX_COLUMNS, MAX_REGULARIZED = 2_000, 10_000

# The intercept has no factors.
Term = tuple[Factor, ...]
TermKey = frozenset[str]


class Doubt(NamedTuple):
    """A spelling that is harmless for factors and dummies, but not for measurements."""

    factors: Term
    message: str
    fatal: bool


@dataclass
class Formula:
    """`removed` holds the columns of the terms that were subtracted, which must exist too."""

    terms: list[Term] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    has_dot: bool = False

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def uses(self) -> dict[str, Use]:
        return merged(*(factor.uses for factor in self.factors))


def key(term: Term) -> TermKey:
    return frozenset(factor.label for factor in term)


def label(term: Term) -> str:
    return ":".join(factor.shown for factor in term) or "Intercept"
