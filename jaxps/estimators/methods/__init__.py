"""The methods by name, with one file for each family."""

from jaxps.estimators.method import Method
from jaxps.estimators.methods import regression, weighting
from jaxps.estimators.methods.averaging import Average
from jaxps.estimators.methods.matching import Kernel, LocalLinear, Radius, Ridge
from jaxps.estimators.methods.nearest import Nearest
from jaxps.estimators.methods.pairs import Pairs
from jaxps.estimators.methods.stratification import Stratify
from jaxps.estimators.methods.targeting import Targeted

METHODS: dict[str, type[Method]] = {
    "ipw1": weighting.HorvitzThompson,
    "ipw": weighting.Hajek,
    "ipw2": weighting.Hajek,
    "ipw3": weighting.LuncefordDavidian,
    "wls": regression.WeightedRegression,
    "ra": regression.RegressionAdjustment,
    "ipwra": regression.WeightedAdjustment,
    "aipw": regression.AugmentedWeighting,
    "tmle": Targeted,
    "stratify": Stratify,
    "nearest": Nearest,
    "pairs": Pairs,
    "radius": Radius,
    "kernel": Kernel,
    "local_linear": LocalLinear,
    "ridge": Ridge,
    "average": Average,
}
