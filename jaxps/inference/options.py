"""`Bootstrap`: what the user asks of the draws."""

from dataclasses import dataclass
from typing import Literal

from jaxps.choices import IntervalName, SchemeName
from jaxps.errors import InputError, check_choice, check_count
from jaxps.inference.replicates import Replicates

SCHEMES = ("ordinary", "bayesian", "generalized")
INTERVALS = ("normal", "percentile", "basic", "bca")


@dataclass(frozen=True)
class Bootstrap:
    """Ask for bootstrap inference, when given as `inference=`.

    Every draw refits the propensity score, the shrinkage, the trimming and the method. A draw that
    fails is counted, and left out of errors and intervals. With a survey's `strata`, the draws are
    those of Rao and Wu (1988).

    Attributes:
        draws: The number of draws, by default 1,000.
        scheme: `"ordinary"` (the default) resamples rows or clusters with replacement, and
            `"bayesian"` draws Dirichlet weights. `"generalized"` is the procedure of Li and Lawson,
            which does not refit the score and serves only the ATE by `"wls"` with an outcome model.
        seed: The seed, by default 0. The same seed gives the same draws on any hardware.
        stratify: Whether to keep each arm's size fixed. Clusters are stratified if each lies in one
            arm. The default, None, does so only where that is valid: for an untrimmed ATT or ATC on
            independent rows, and in the generalized scheme.
        interval: The kind that `confint` and `tidy` give unless told otherwise: `"normal"` (the
            default), `"percentile"`, `"basic"` or `"bca"`.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> bootstrap = ps.Bootstrap(draws=100, seed=1, interval="percentile")
        >>> result = ps.estimate(data, model, "re78", estimand="att", inference=bootstrap)
        >>> result.draws.shape, round(result.std_error, -2)
        ((100,), 600.0)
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


# The inference that is run, once "auto" has been decided.
Inference = Literal["analytic", "jackknife"] | Bootstrap | Replicates | None


def check_interval(interval: str, scheme: str) -> None:
    check_choice("interval", interval, INTERVALS)
    if interval == "bca" and scheme == "generalized":
        raise InputError("A BCa interval assumes equal chances, unlike the generalized bootstrap.")


def check_seed(seed: int) -> int:
    return check_count("seed", seed, 0, 2**64 - 1)
