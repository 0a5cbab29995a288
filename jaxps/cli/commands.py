"""The commands and their options."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxps import __version__
from jaxps.cli import session
from jaxps.errors import check_level

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _option(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, **settings)


AsJson = Annotated[bool, _option("Print JSON instead of a table.", "--json")]
Scheduler = Annotated[str | None, _option("Run on this Dask scheduler.", metavar="ADDRESS")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _jaxps(
    version: Annotated[
        bool, _option("Print the version.", "--version", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Propensity-score estimation of treatment effects."""


@app.command()
def demo(
    draws: Annotated[int, _option("Bootstrap draws.")] = 1000,
    seed: Annotated[int, _option("Seed of the draws.")] = 0,
) -> None:
    """Analyse the LaLonde job-training data."""
    session.use_compilation_cache()
    from jaxps.cli.demo import demo

    print(demo(draws, seed))


@app.command()
def estimate(
    file: Annotated[
        str,
        typer.Argument(help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS; - for standard input."),
    ],
    treatment: Annotated[
        str, _option('The score model, as "treat ~ age + educ". Evaluated as code.')
    ],
    outcome: Annotated[str, _option('A column, or an outcome model, as "y ~ age + educ".')],
    method: Annotated[
        str,
        _option(
            "ipw, ipw1, ipw3, wls, ra, ipwra, aipw, stratify, nearest, radius, kernel, "
            "local_linear, ridge or average."
        ),
    ] = "ipw",
    estimand: Annotated[str | None, _option("ate (the default), att, atc or ato.")] = None,
    link: Annotated[str, _option("Of the score: logit or probit.")] = "logit",
    outcome_link: Annotated[str, _option("Of the outcome model: identity or logit.")] = "identity",
    treated: Annotated[str | None, _option("The label of the treated.")] = None,
    score: Annotated[str | None, _option("A column of known scores.")] = None,
    weights: Annotated[str | None, _option("A column of sampling weights.")] = None,
    cluster: Annotated[str | None, _option("A column of cluster labels.")] = None,
    by: Annotated[str | None, _option("A column of subgroups to estimate within.")] = None,
    missing: Annotated[str, _option("Rows with missing values: drop or raise.")] = "drop",
    shrink: Annotated[str | None, _option("fixed, mse, cv or a number from 0 to 1.")] = None,
    shrink_c: Annotated[float | None, _option("fixed: c in c / n^delta.")] = None,
    shrink_delta: Annotated[float | None, _option("fixed: delta in c / n^delta.")] = None,
    shrink_draws: Annotated[int | None, _option("mse: how many refits.")] = None,
    shrink_seed: Annotated[int | None, _option("mse: their seed.")] = None,
    trim: Annotated[str | None, _option("crump, minmax or LOW,HIGH.")] = None,
    trim_k: Annotated[int | None, _option("minmax: use the k-th most extreme scores.")] = None,
    cap: Annotated[float | None, _option("The largest weight allowed.")] = None,
    stabilize: Annotated[bool, _option("Stabilise the weights.", "--stabilize")] = False,
    k: Annotated[str | None, _option("nearest: how many neighbours, or cv.")] = None,
    caliper: Annotated[float | None, _option("nearest: the largest distance on the score.")] = None,
    radius: Annotated[str | None, _option("radius: the distance on the score, or cv.")] = None,
    kernel: Annotated[
        str | None, _option("epanechnikov or gaussian; nearest: uniform too.")
    ] = None,
    bandwidth: Annotated[str | None, _option("A number, inf or cv.")] = None,
    span: Annotated[float | None, _option("local_linear: the share of rows in a window.")] = None,
    density_trim: Annotated[float | None, _option("Matching: the share to drop.")] = None,
    strata: Annotated[int | None, _option("stratify: how many strata.")] = None,
    optional: Annotated[list[str] | None, _option("average: an optional term; repeat it.")] = None,
    nested: Annotated[bool, _option("average: add the terms one by one.", "--nested")] = False,
    candidate: Annotated[
        list[str] | None, _option('average: one candidate\'s optional terms, as "a; b"; repeat it.')
    ] = None,
    weighting: Annotated[str | None, _option("average: bayes, select or hjort_claeskens.")] = None,
    prior: Annotated[
        float | None, _option("average: the normal prior's relative variance.")
    ] = None,
    regularization: Annotated[float | None, _option("average: the pull to equal weights.")] = None,
    inference: Annotated[str, _option("auto, analytic, bootstrap or none.")] = "auto",
    draws: Annotated[int | None, _option("Bootstrap with this many draws.")] = None,
    scheme: Annotated[str | None, _option("Bootstrap: ordinary, bayesian or generalized.")] = None,
    seed: Annotated[int | None, _option("Bootstrap: the seed.")] = None,
    stratify: Annotated[
        bool | None, _option("Bootstrap: resample within arms (the default).")
    ] = None,
    interval: Annotated[str | None, _option("Bootstrap: normal, percentile, basic or bca.")] = None,
    level: Annotated[float, _option("Of the intervals.")] = 0.95,
    dtype: Annotated[str, _option("float64 or float32.")] = "float64",
    scheduler: Scheduler = None,
    sheet: Annotated[str | None, _option("The Excel sheet.")] = None,
    encoding: Annotated[str | None, _option("Of a text file, if it cannot be told.")] = None,
    delimiter: Annotated[str | None, _option("Of a text file, if it cannot be told.")] = None,
    decimal: Annotated[str | None, _option("The decimal mark, if it cannot be told.")] = None,
    save_rows: Annotated[Path | None, _option("Write each row's score and weight as CSV.")] = None,
    save_draws: Annotated[Path | None, _option("Write the bootstrap draws as CSV.")] = None,
    save_plots: Annotated[Path | None, _option("Write the plots into this folder.")] = None,
    as_json: AsJson = False,
) -> None:
    """Estimate a treatment effect from a data file."""
    check_level(level)
    session.use_compilation_cache()
    from jaxps.analysis.estimate import estimate
    from jaxps.cli import settings
    from jaxps.presenting import text
    from jaxps.reading import files
    from jaxps.results import exports, report
    from jaxps.results.weighing import record_of

    choices: dict[str, Any] = {
        "estimand": estimand,
        "link": link,
        "outcome_link": outcome_link,
        "missing": missing,
        "dtype": dtype,
        "method": settings.method(
            method,
            candidate,
            nested,
            k=k,
            caliper=caliper,
            radius=radius,
            kernel=kernel,
            bandwidth=bandwidth,
            span=span,
            density_trim=density_trim,
            strata=strata,
            optional=optional or None,
            weighting=weighting,
            prior=prior,
            regularization=regularization,
        ),
        "shrink": settings.shrink(
            shrink, c=shrink_c, delta=shrink_delta, draws=shrink_draws, seed=shrink_seed
        ),
        "trim": settings.trim(trim, trim_k),
        "inference": settings.inference(
            inference,
            save_draws is not None,
            draws=draws,
            scheme=scheme,
            seed=seed,
            stratify=stratify,
            interval=interval,
        ),
    }
    exports.check_targets(file, [path for path in (save_rows, save_draws) if path], save_plots)
    table = files.read_table(
        file, sheet=sheet, encoding=encoding, delimiter=delimiter, decimal=decimal
    )
    with session.cluster(scheduler) as executor:
        result = estimate(
            table,
            treatment,
            outcome,
            cap=cap,
            stabilize=stabilize,
            treated=treated,
            score=score,
            weights=weights,
            cluster=cluster,
            by=by,
            executor=executor,
            **choices,
        )
    if as_json:
        print(json.dumps(result.to_dict(level), indent=1, allow_nan=False))
    else:
        print(text.report(report.whole(record_of(result), level)))
    if save_rows:
        exports.save_rows(result, save_rows)
    if save_draws:
        exports.save_draws(result, save_draws)
    if save_plots:
        exports.save_plots(result, save_plots)


@app.command()
def replicate(
    study: Annotated[str, typer.Argument(help="pohlmeier, frolich, li-lawson or kitagawa-muris.")],
    table: Annotated[
        list[str] | None, _option("Run only what this table needs; repeat it.")
    ] = None,
    reps: Annotated[int | None, _option("Replications, in place of the published number.")] = None,
    seed: Annotated[int, _option("Seed of the samples.")] = 0,
    checkpoint: Annotated[Path | None, _option("A folder to save work in and resume from.")] = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Reproduce a paper's Monte Carlo tables."""
    session.use_compilation_cache()
    from jaxps.simulation.studies.catalog import as_text, replicate_study

    start = time.perf_counter()
    with session.cluster(scheduler) as executor:
        rows = replicate_study(study, table, reps, seed, executor, checkpoint)
    if as_json:
        print(json.dumps(rows, indent=1, allow_nan=False))
    else:
        print(f"{as_text(rows)}\nWall time: {time.perf_counter() - start:,.0f} s.")
