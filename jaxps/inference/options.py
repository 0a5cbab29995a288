"""`Bootstrap`: what the user asks of the draws."""

from dataclasses import dataclass

from jaxps.choices import IntervalName, SchemeName
from jaxps.errors import InputError, check_choice, check_count

SCHEMES = ("ordinary", "bayesian", "generalized")
INTERVALS = ("normal", "percentile", "basic", "bca")


@dataclass(frozen=True)
class Bootstrap:
    """Bootstrap inference, with the whole pipeline refitted in every draw.

    Args:
        draws: how many.
        scheme: "ordinary" resamples with replacement; "bayesian" draws Dirichlet weights;
            "generalized" is the procedure of Li and Lawson, for `method="wls"` only.
        seed: the same seed gives the same draws on any hardware.
        stratify: keep each arm's size fixed. Clusters are stratified if each lies in one arm.
            By default only where that is valid: for an untrimmed ATT or ATC on independent rows.
        interval: the default for `confint`: "normal", "percentile", "basic" or "bca".
    """

    draws: int = 1000
    scheme: SchemeName = "ordinary"
    seed: int = 0
    stratify: bool | None = None
    interval: IntervalName = "normal"

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", check_count("draws", self.draws, 2))
        object.__setattr__(self, "seed", check_seed(self.seed))
        check_choice("scheme", self.scheme, SCHEMES)
        check_interval(self.interval, self.scheme)
        if self.stratify not in (True, False, None):
            raise InputError(f"stratify must be True, False or None, not {self.stratify!r}.")
        if self.stratify is not None:
            object.__setattr__(self, "stratify", bool(self.stratify))


def check_interval(interval: str, scheme: str) -> None:
    check_choice("interval", interval, INTERVALS)
    if interval == "bca" and scheme == "generalized":
        raise InputError("A BCa interval assumes equal chances, unlike the generalized bootstrap.")


def check_seed(seed: int) -> int:
    return check_count("seed", seed, 0, 2**64 - 1)
