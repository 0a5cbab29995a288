"""What the report says of each kind of inference. A method or a rule has its own sentences."""

from jaxps import references as by
from jaxps.references import say

# By the name of the inference.
INFERENCES = {
    "none": say("No standard errors were computed"),
    "analytic": say(
        "Standard errors are sandwich errors that allow for every fitted model",
        by.LUNCEFORD_DAVIDIAN,
    ),
    "cluster jackknife": say(
        "Standard errors come from leaving out each cluster in turn and refitting, and intervals "
        "use the t distribution",
        by.MACKINNON,
    ),
    "ordinary bootstrap": say(
        "Standard errors come from {draws} bootstrap draws, each of which repeats the whole "
        "analysis",
        by.EFRON_1979,
    ),
    "bayesian bootstrap": say(
        "Standard errors come from {draws} draws of the Bayesian bootstrap, each of which repeats "
        "the whole analysis",
        by.RUBIN,
    ),
    "generalized bootstrap": say(
        "Standard errors come from {draws} draws of the generalized bootstrap, which samples rows "
        "in proportion to their propensity weights",
        by.LI_LAWSON,
    ),
}

INTERVALS = {
    "normal": say("Intervals are symmetric about the estimate"),
    "percentile": say("Intervals are percentiles of the draws"),
    "basic": say("Intervals are basic bootstrap intervals"),
    "bca": say("Intervals are bias-corrected and accelerated", by.EFRON_1987),
}
