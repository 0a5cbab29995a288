"""The words that the public functions accept, as types that an editor and mypy can check."""

from typing import Literal

MethodName = Literal[
    "ipw",
    "ipw1",
    "ipw2",
    "ipw3",
    "wls",
    "ra",
    "ipwra",
    "aipw",
    "tmle",
    "stratify",
    "nearest",
    "pairs",
    "radius",
    "kernel",
    "local_linear",
    "ridge",
    "average",
]
EstimandName = Literal["ate", "att", "atc", "ato", "atm"]
LinkName = Literal["logit", "probit"]
FitName = Literal["mle", "entropy", "cbps", "tilting", "firth", "lasso"]
OutcomeLinkName = Literal["identity", "logit"]
ShrinkName = Literal["fixed", "mse", "cv"]
TrimName = Literal["crump", "minmax"]
InferenceName = Literal["auto", "analytic", "bootstrap"]
SchemeName = Literal["ordinary", "bayesian", "generalized"]
IntervalName = Literal["normal", "percentile", "basic", "bca"]
MissingName = Literal["drop", "raise", "indicator"]
MissingOutcomeName = Literal["drop", "weight"]
Precision = Literal["float64", "float32"]
PlotName = Literal[
    "love", "overlap", "weights", "draws", "bandwidth", "survival", "forest", "balance"
]
EffectName = Literal["per_protocol", "intention_to_treat", "as_treated"]
TableName = Literal["baseline", "effects", "subgroups"]
