"""A plain sentence for each choice, and its source. Braces hold the choice's own fields."""

from typing import NamedTuple

from jaxps.results.describing import references as by
from jaxps.results.describing.references import Paper


class Sentence(NamedTuple):
    """It has no full stop, which comes after the citation."""

    text: str
    papers: tuple[Paper, ...] = ()


class Fit(NamedTuple):
    short: str
    sentence: Sentence


def _say(text: str, *papers: Paper) -> Sentence:
    return Sentence(text, papers)


POPULATIONS = {
    "ate": _say("over the whole population (the ATE)"),
    "att": _say("among those with {treated} (the ATT)"),
    "atc": _say("among those with {control} (the ATC)"),
    "ato": _say("among those who could be in any arm (the ATO)", by.LI_MORGAN_ZASLAVSKY),
}

FITS = {
    "mle": Fit("{link}", _say("The propensity score is a {link}, fitted by maximum likelihood")),
    "firth": Fit(
        "Firth's logit",
        _say("The propensity score is a logit, fitted by penalised likelihood", by.FIRTH),
    ),
    "entropy": Fit(
        "entropy balancing",
        _say(
            "Entropy balancing finds the most even weights that give each arm the covariate means "
            "of the target population",
            by.HAINMUELLER,
        ),
    ),
    "cbps": Fit(
        "covariate-balancing logit",
        _say(
            "The propensity score is a logit, fitted so that its weights balance the covariates "
            "exactly",
            by.IMAI_RATKOVIC,
        ),
    ),
    "tilting": Fit(
        "inverse probability tilting",
        _say(
            "Inverse probability tilting fits logits whose weights give each arm the covariate "
            "means of the target population",
            by.GRAHAM,
        ),
    ),
}

_SHRUNK = "The score was shrunk towards the share treated by a factor of {amount}"
SHRINKS = {
    "given": _say(_SHRUNK, by.POHLMEIER),
    "fixed": _say(_SHRUNK + ", which is {c} over n to the power {delta}", by.POHLMEIER),
    "mse": _say(_SHRUNK + ", chosen to minimise its mean squared error", by.POHLMEIER),
    "cv": _say(_SHRUNK + ", chosen by leave-one-out cross-validation", by.POHLMEIER),
}

TRIMS = {
    "between": _say("Rows with a score outside {low} to {high} were trimmed", by.CRUMP),
    "minmax": _say(
        "Rows were trimmed unless their score lay strictly between the treated's lowest and the "
        "controls' highest, counting {k} from each end",
        by.DEHEJIA_WAHBA_1999,
    ),
}

_IMPUTED = "Each target row's missing outcome was imputed from the other arm by "
METHODS = {
    "ipw": _say(
        "Rows were given propensity weights, normalised within each arm", by.LUNCEFORD_DAVIDIAN
    ),
    "ipw1": _say("Rows were given propensity weights, not normalised", by.HORVITZ_THOMPSON),
    "ipw3": _say(
        "Rows were given propensity weights, rescaled for the least variance", by.LUNCEFORD_DAVIDIAN
    ),
    "wls": _say(
        "The effect is the treatment's coefficient in a regression with propensity weights",
        by.HIRANO_IMBENS,
    ),
    "ra": _say(
        "An outcome model was fitted in each arm, and its predictions were averaged over the "
        "target population",
        by.IMBENS_2004,
    ),
    "ipwra": _say(
        "An outcome model was fitted in each arm with propensity weights, and its predictions "
        "were averaged over the target population, which is doubly robust",
        by.HIRANO_IMBENS,
    ),
    "aipw": _say(
        "An outcome model was fitted in each arm, and its average prediction was corrected by the "
        "propensity-weighted residuals, which is doubly robust",
        by.ROBINS,
    ),
    "stratify": _say(
        "The arms were compared within {strata} strata, cut at quantiles of the score",
        by.ROSENBAUM_RUBIN_1984,
    ),
    "nearest": _say(
        "Each target row was matched, with replacement, to its nearest neighbours in the other "
        "arm (k = {k}), and to all that are as near",
        by.ABADIE_IMBENS_2006,
    ),
    "pairs": _say("Rows were matched 1:{k} without replacement", by.ROSENBAUM_RUBIN_1985),
    "radius": _say(_IMPUTED + "the mean within a radius of its score", by.DEHEJIA_WAHBA_2002),
    "kernel": _say(_IMPUTED + "a kernel-weighted mean around its score", by.HECKMAN),
    "local_linear": _say(_IMPUTED + "a local linear regression on the score", by.HECKMAN),
    "ridge": _say(_IMPUTED + "a local linear ridge regression on the score", by.FROLICH),
    "average": _say(
        "Weighting estimates from several specifications of the score were combined",
        by.KITAGAWA_MURIS,
    ),
}

# By method, where an outcome formula may be left out.
IF_OUTCOME_MODEL = {
    "pairs": _say("The effect comes from a regression within the matched sample", by.ABADIE_SPIESS)
}

# By a method's field and the word that it holds, or None for any number, list or True.
SETTINGS: dict[tuple[str, str | None], Sentence] = {
    ("distance", "score"): _say("Distance is measured on the score"),
    ("distance", "linear"): _say("Distance is measured on the score's linear predictor"),
    ("distance", "mahalanobis"): _say("Distance is Mahalanobis's, on the covariates"),
    ("order", "largest"): _say(
        "Matches were made greedily, first for the rows most likely to be in their own arm"
    ),
    ("order", "optimal"): _say("The matches minimise the total distance", by.ROSENBAUM),
    ("caliper", None): _say("No match is farther than {caliper}"),
    ("caliper_sd", None): _say(
        "No match is farther than {caliper_sd} standard deviations of the linear predictor"
    ),
    ("exact", None): _say("Matches agree exactly on {exact}"),
    ("bias_adjust", None): _say(
        "A regression corrects for the differences that remain", by.ABADIE_IMBENS_2011
    ),
    ("kernel", "epanechnikov"): _say("The kernel is Epanechnikov's"),
    ("kernel", "gaussian"): _say("The kernel is Gaussian"),
    ("radius", None): _say("The radius is {radius}"),
    ("bandwidth", None): _say("The bandwidth is {bandwidth}"),
    ("span", None): _say("Each window holds a share of {span} of the other arm"),
    ("density_trim", None): _say(
        "The share {density_trim} of the target rows where the other arm is sparsest was left out"
    ),
    ("weighting", "bayes"): _say("Their weights minimise the posterior mean squared error"),
    ("weighting", "select"): _say("The one with the least posterior risk has all the weight"),
    ("weighting", "hjort_claeskens"): _say(
        "Their weights minimise the estimated mean squared error", by.HJORT_CLAESKENS
    ),
}

# By the name of the inference.
INFERENCES = {
    "none": _say("No standard errors were computed"),
    "analytic": _say(
        "Standard errors are sandwich errors that allow for every fitted model",
        by.LUNCEFORD_DAVIDIAN,
    ),
    "cluster jackknife": _say(
        "Standard errors come from leaving out each cluster in turn and refitting, and intervals "
        "use the t distribution",
        by.MACKINNON,
    ),
    "ordinary bootstrap": _say(
        "Standard errors come from {draws} bootstrap draws, each of which repeats the whole "
        "analysis",
        by.EFRON_1979,
    ),
    "bayesian bootstrap": _say(
        "Standard errors come from {draws} draws of the Bayesian bootstrap, each of which repeats "
        "the whole analysis",
        by.RUBIN,
    ),
    "generalized bootstrap": _say(
        "Standard errors come from {draws} draws of the generalized bootstrap, which samples rows "
        "in proportion to their propensity weights",
        by.LI_LAWSON,
    ),
}

# By method, where its analytic errors are not the sandwich.
OWN_ERRORS = {
    "nearest": _say("Standard errors allow for the reuse of matches", by.ABADIE_IMBENS_2006),
    "pairs": _say(
        "Standard errors are clustered by matched set, and take the matches as given",
        by.ABADIE_SPIESS,
    ),
    "average": _say("The interval is the conservative two-step one", by.KITAGAWA_MURIS),
}
ESTIMATED_SCORE = {
    "nearest": _say("They are corrected for the estimated score", by.ABADIE_IMBENS_2016)
}

INTERVALS = {
    "normal": _say("Intervals are symmetric about the estimate"),
    "percentile": _say("Intervals are percentiles of the draws"),
    "basic": _say("Intervals are basic bootstrap intervals"),
    "bca": _say("Intervals are bias-corrected and accelerated", by.EFRON_1987),
}
