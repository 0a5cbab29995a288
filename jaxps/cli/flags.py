"""The flags of an analysis, in the groups in which commands take them. None is "not given"."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from jaxps.cli.declaring import Section

common, columns, models = Section.COMMON.flag, Section.COLUMNS.flag, Section.MODELS.flag
overlap, matching, averaging = Section.OVERLAP.flag, Section.MATCHING.flag, Section.AVERAGING.flag
inferring, reading = Section.INFERENCE.flag, Section.READING.flag
summaries, confounding = Section.OUTCOMES.flag, Section.CONFOUNDING.flag
saving, other, surveys = Section.SAVING.flag, Section.OTHER.flag, Section.SURVEYS.flag

Treatment = Annotated[
    str, common("FORMULA", 'The score\'s model, as "treat ~ age + educ". It is evaluated as code.')
]
AsJson = Annotated[bool, common(None, "Print JSON instead of tables.", "--json")]
EValue = Annotated[bool, confounding(None, "Print the E-values.", "--e-value")]
SaveDraws = Annotated[Path | None, saving("FILE.csv", "The bootstrap's draws.")]
SaveCurves = Annotated[Path | None, saving("FILE.csv", "The survival curves and their bands.")]
Cap = Annotated[
    str | None, overlap("NUMBER", "The largest weight allowed; or percentiles, as 1%,99%.")
]
Imputation = Annotated[
    str | None, columns("COLUMN", "Labels of stacked imputed copies, to analyse each and pool.")
]
Scheduler = Annotated[str | None, other("ADDRESS", "Run on this Dask scheduler.")]


@dataclass(frozen=True)
class Source:
    file: Annotated[
        str,
        typer.Argument(
            help="CSV or TSV, plain or compressed, Excel, Parquet, Feather, Stata, SPSS or SAS; "
            "- for standard input.",
            metavar="FILE",
        ),
    ]
    sheet: Annotated[str | None, reading("NAME", "The Excel sheet.")] = None
    encoding: Annotated[str | None, reading("NAME", "Of the file's text, such as cp1251.")] = None
    delimiter: Annotated[str | None, reading("CHAR", "Between the cells of a text file.")] = None
    decimal: Annotated[str | None, reading("CHAR", "The decimal mark: . or ,")] = None


@dataclass(frozen=True)
class Design:
    """What `estimate` and `weigh` take as it is typed."""

    estimand: Annotated[
        str | None,
        common(
            "NAME",
            "Whose effect: ate (everyone's, the default), att (the treated's), atc (the "
            "controls'), ato (where the arms overlap) or atm (matching weights).",
        ),
    ] = None
    treated: Annotated[
        str | None,
        columns(
            "LABEL", "The treated arm, if it is not 1 or yes. With --reference, the ATT's arm."
        ),
    ] = None
    reference: Annotated[
        str | None, columns("LABEL", "For three or more arms: the one to compare the others with.")
    ] = None
    weights: Annotated[str | None, columns("COLUMN", "Sampling weights.")] = None
    subset: Annotated[
        str | None, surveys("CONDITION", 'Analyse only these rows, as "age >= 65".')
    ] = None
    score: Annotated[str | None, columns("COLUMN", "Known scores, in place of a model.")] = None
    id: Annotated[str | None, columns("COLUMN", "Identifiers for the saved rows and matches.")] = (
        None
    )
    missing: Annotated[
        str,
        columns(
            "ACTION",
            "Rows with missing values: drop, raise, or indicator to keep covariates' gaps.",
        ),
    ] = "drop"
    fit: Annotated[
        str,
        models("NAME", "Of the score: mle, firth, lasso, or for balance entropy, cbps or tilting."),
    ] = "mle"
    penalty: Annotated[float | None, models("NUMBER", "lasso: lambda, if not cross-validated.")] = (
        None
    )
    l1_ratio: Annotated[
        float | None, models("NUMBER", "lasso: its share, from 0 for ridge to 1.")
    ] = None
    exempt: Annotated[
        list[str] | None, models("TERM", "lasso: a term with no penalty; repeat it.")
    ] = None
    link: Annotated[str, models("NAME", "Of the score: logit or probit.")] = "logit"
    stabilize: Annotated[
        bool, models(None, "Multiply each weight by its arm's share.", "--stabilize")
    ] = False
    cap: Cap = None
    dtype: Annotated[str, other("NAME", "float64 or float32.")] = "float64"


@dataclass(frozen=True)
class Summaries:
    """The fields of `Survival`, and what asks for `Quantiles` or a `Statistic`."""

    times: Annotated[
        list[str] | None, summaries("NUMBERS", "Surv: compare the risks by these, as 365,730.")
    ] = None
    horizon: Annotated[float | None, summaries("NUMBER", "Surv: of the restricted mean.")] = None
    ties: Annotated[str | None, summaries("NAME", "Surv: efron or breslow.")] = None
    cause: Annotated[
        str | None, summaries("LABEL", "Surv: the event of interest, among competing ones.")
    ] = None
    censored: Annotated[
        list[str] | None, summaries("LABEL", "With --cause: a value for no event; repeat it.")
    ] = None
    entry: Annotated[str | None, summaries("COLUMN", "Surv: the times of delayed entry.")] = None
    censor_at: Annotated[float | None, summaries("NUMBER", "Surv: end all follow-up then.")] = None
    quantiles: Annotated[
        list[str] | None, summaries("LEVELS", "Compare these quantiles, as 0.25,0.5.")
    ] = None
    statistic: Annotated[
        str | None, summaries("FILE.py:NAME", "Compare this function of (y, weights). It is run.")
    ] = None


@dataclass(frozen=True)
class Extras:
    """What `estimate` can add to its output, and `weigh` cannot."""

    e_value: EValue = False
    gamma: Annotated[
        list[str] | None, confounding("NUMBERS", "ipw: bound the effect at these, as 1.5,2.")
    ] = None
    save_draws: SaveDraws = None
    save_curves: SaveCurves = None


@dataclass(frozen=True)
class Protocol:
    """The keywords of `longitudinal`."""

    id: Annotated[str, common("COLUMN", "The person.")]
    period: Annotated[str, common("COLUMN", "The number of the period.")]
    effect: Annotated[str, common("NAME", "per_protocol, intention_to_treat or as_treated.")] = (
        "per_protocol"
    )
    grace: Annotated[int, common("N", "per_protocol: how many periods one may wait to start.")] = 0
    times: Annotated[
        list[str] | None, common("NUMBERS", "Compare the risks after so many periods, as 12,24.")
    ] = None
    censoring: Annotated[str | None, models("FORMULA", 'Of the loss, as "lost ~ a + cd4".')] = None
    numerator: Annotated[
        str | None, models("FORMULA", 'Stabilises the weights, as "a ~ lag(a)".')
    ] = None
    censoring_numerator: Annotated[
        str | None, models("FORMULA", 'The same for the loss, as "lost ~ a".')
    ] = None
    cap: Cap = None
    horizon: Annotated[float | None, summaries("NUMBER", "Of the restricted mean.")] = None
    ties: Annotated[str, summaries("NAME", "efron or breslow.")] = "efron"
    treated: Annotated[str | None, columns("LABEL", "The treated, if it is not 1 or yes.")] = None


@dataclass(frozen=True)
class Overlap:
    trim: Annotated[
        str | None,
        overlap(
            "RULE",
            "Drop rows with extreme scores: crump, minmax, LOW,HIGH or LOW%,HIGH%.",
        ),
    ] = None
    trim_k: Annotated[int | None, overlap("N", "minmax: use the k-th most extreme scores.")] = None
    shrink: Annotated[
        str | None, overlap("RULE", "Shrink the score: fixed, mse, cv or a number from 0 to 1.")
    ] = None
    shrink_c: Annotated[float | None, overlap("NUMBER", "fixed: c in c / n^delta.")] = None
    shrink_delta: Annotated[float | None, overlap("NUMBER", "fixed: delta in c / n^delta.")] = None
    shrink_draws: Annotated[int | None, overlap("N", "mse: how many refits.")] = None
    shrink_seed: Annotated[int | None, overlap("N", "mse: their seed.")] = None


@dataclass(frozen=True)
class Matching:
    """The fields of the methods that match or stratify."""

    k: Annotated[
        str | None, matching("N", "pairs, nearest: matches for each row; nearest: or cv.")
    ] = None
    distance: Annotated[
        str | None, matching("NAME", "pairs, nearest: score or mahalanobis; pairs: or linear.")
    ] = None
    caliper_sd: Annotated[
        float | None,
        matching(
            "NUMBER", "pairs: the largest gap, in standard deviations of the linear predictor."
        ),
    ] = None
    exact: Annotated[
        list[str] | None, matching("COLUMN", "pairs: matches agree on this column; repeat it.")
    ] = None
    order: Annotated[
        str | None, matching("NAME", "pairs: largest (greedy, the default) or optimal.")
    ] = None
    calipers: Annotated[
        list[str] | None,
        matching("COLUMN=WIDTH", "pairs: the largest gap in a column, as age=5; repeat it."),
    ] = None
    caliper: Annotated[float | None, matching("NUMBER", "nearest: the largest distance.")] = None
    bias_adjust: Annotated[
        bool | None,
        matching(None, "nearest, with mahalanobis: regress away the gaps.", "--bias-adjust"),
    ] = None
    radius: Annotated[
        str | None, matching("NUMBER", "radius: the distance on the score, or cv.")
    ] = None
    kernel: Annotated[
        str | None, matching("NAME", "epanechnikov or gaussian; nearest: uniform or epanechnikov.")
    ] = None
    bandwidth: Annotated[
        str | None, matching("NUMBER", "kernel, local_linear, ridge: a number, inf or cv.")
    ] = None
    span: Annotated[
        float | None, matching("SHARE", "local_linear: the share of rows in a window.")
    ] = None
    density_trim: Annotated[
        float | None, matching("SHARE", "Drop this share where the other arm is sparsest.")
    ] = None
    strata: Annotated[
        list[str] | None,
        surveys("COLUMN", "A survey's strata. A number is instead how many strata stratify makes."),
    ] = None
    on: Annotated[
        str | None, matching("NAME", "stratify: whose scores to cut: all, treated or control.")
    ] = None


@dataclass(frozen=True)
class Averaging:
    optional: Annotated[
        list[str] | None, averaging("TERM", "A term that a candidate may leave out; repeat it.")
    ] = None
    nested: Annotated[bool, averaging(None, "Add the terms one by one.", "--nested")] = False
    candidate: Annotated[
        list[str] | None, averaging("TERMS", 'One candidate\'s terms, as "a; b"; repeat it.')
    ] = None
    weighting: Annotated[str | None, averaging("NAME", "bayes, select or hjort_claeskens.")] = None
    prior: Annotated[float | None, averaging("NUMBER", "The normal prior's relative variance.")] = (
        None
    )
    regularization: Annotated[
        float | None, averaging("NUMBER", "The pull towards equal weights.")
    ] = None


@dataclass(frozen=True)
class Draws:
    """The fields of `Bootstrap`."""

    draws: Annotated[int | None, inferring("N", "Bootstrap with this many draws.")] = None
    scheme: Annotated[
        str | None, inferring("NAME", "Bootstrap: ordinary, bayesian or generalized.")
    ] = None
    interval: Annotated[
        str | None, inferring("NAME", "Bootstrap: normal, percentile, basic or bca.")
    ] = None
    seed: Annotated[int | None, inferring("N", "Bootstrap: the seed.")] = None
    stratify: Annotated[
        bool | None,
        inferring(
            None,
            "Bootstrap: resample within arms. By default only for an untrimmed ATT or ATC without "
            "clusters.",
        ),
    ] = None


@dataclass(frozen=True)
class DrawsOfPersons(Draws):
    scheme: Annotated[str | None, inferring("NAME", "Bootstrap: ordinary or bayesian.")] = None
    stratify: Annotated[
        bool | None, inferring(None, "Bootstrap: resample within arms, if nobody is in both.")
    ] = None


@dataclass(frozen=True)
class Replication:
    """The fields of `Replicates`."""

    replicates: Annotated[
        list[str] | None,
        surveys("PATTERN", 'Replicate weights, as "repwt*"; or repeat it with names.'),
    ] = None
    scale: Annotated[
        str | None,
        surveys("NUMBER", "Their scale, a list of scales, or jk1, jk2, brr, fay or sdr."),
    ] = None
    rho: Annotated[float | None, surveys("NUMBER", "fay: the coefficient, as 0.5.")] = None
    df: Annotated[float | None, surveys("NUMBER", "Their degrees of freedom.")] = None


@dataclass(frozen=True)
class Output:
    report: Annotated[
        Path | None, common("FILE", "Write the whole analysis, as .html, .docx, .tex or .xlsx.")
    ] = None
    variables: Annotated[
        list[str] | None, saving("COLUMN", "--report: a variable of Table 1; repeat it.")
    ] = None
    medians: Annotated[
        list[str] | None, saving("COLUMN", "--report: give this one as a median; repeat it.")
    ] = None
    as_json: AsJson = False
    save_rows: Annotated[Path | None, saving("FILE.csv", "Each row's score and weight.")] = None
    save_matches: Annotated[
        Path | None,
        saving("FILE.csv", "Who was matched; treated_row and control_row count from 1."),
    ] = None
    save_plots: Annotated[Path | None, saving("FOLDER", "The plots, as PNG files.")] = None


@dataclass(frozen=True)
class OutputWithoutMatches(Output):
    save_matches: Annotated[Path | None, typer.Option(hidden=True)] = None
