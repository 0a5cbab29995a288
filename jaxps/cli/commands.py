"""The commands. Each imports what it needs once it runs."""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxps import __version__
from jaxps.cli import flags, session
from jaxps.cli.declaring import Sectioned, unpacked
from jaxps.cli.flags import columns, common, inferring, models, saving
from jaxps.errors import check_level

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _jaxps(
    version: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Propensity-score estimation of treatment effects.

    Start with `jaxps demo`, then `jaxps estimate --help`.
    """


@app.command(cls=Sectioned)
def demo(
    draws: Annotated[int, common("N", "Bootstrap draws.")] = 1000,
    seed: Annotated[int, common("N", "Seed of the draws.")] = 0,
) -> None:
    """Analyse the LaLonde job-training data."""
    from jaxps.cli.demo import demo

    print(demo(draws, seed))


@app.command(cls=Sectioned)
@unpacked
def estimate(
    *,
    source: flags.Source,
    treatment: flags.Treatment,
    outcome: Annotated[
        list[str],
        common(
            "FORMULA",
            'A column, an outcome model "y ~ age + educ", or "Surv(days, died)"; repeat it for '
            "several.",
        ),
    ],
    method: Annotated[
        str,
        common(
            "NAME",
            "Weighting: ipw, ipw1, ipw3. With an outcome model: aipw, ipwra, tmle, wls, ra. "
            "Matching: pairs, nearest, radius, kernel, local_linear, ridge. Others: stratify, "
            "average.",
        ),
    ] = "ipw",
    design: flags.Design,
    cluster: Annotated[str | None, columns("COLUMN", "Labels of dependent rows.")] = None,
    by: Annotated[
        list[str] | None, columns("COLUMN", "Subgroups to estimate within as well; repeat it.")
    ] = None,
    separate_scores: Annotated[
        bool, columns(None, "Fit the score anew in each subgroup.", "--separate-scores")
    ] = False,
    missing_outcome: Annotated[
        str, columns("ACTION", "Rows without an outcome: drop, or weight the others for them.")
    ] = "drop",
    imputation: flags.Imputation = None,
    outcome_link: Annotated[
        str, models("NAME", "Of the outcome model: identity or logit.")
    ] = "identity",
    summaries: flags.Summaries,
    overlap: flags.Overlap,
    matching: flags.Matching,
    averaging: flags.Averaging,
    inference: Annotated[str, inferring("NAME", "auto, analytic, bootstrap or none.")] = "auto",
    level: Annotated[float, inferring("NUMBER", "Of the intervals.")] = 0.95,
    bootstrap: flags.Draws,
    replication: flags.Replication,
    output: flags.Output,
    extras: flags.Extras,
    scheduler: flags.Scheduler = None,
) -> None:
    """Estimate a treatment effect from a data file.

    \b
    Example:
      jaxps estimate lalonde.csv --treatment "treat ~ age + educ + re75" \\
          --outcome re78 --estimand att --report report.html
    """
    check_level(level)
    import jaxps
    from jaxps.cli import exports, imputations, outcomes, settings

    choices = settings.design(method, design, overlap, matching, averaging)
    choices["inference"] = settings.inference(
        inference, extras.save_draws is not None, bootstrap, replication
    )
    choices |= {"cluster": cluster, "outcome_link": outcome_link}
    choices |= {
        "by": by[0] if by and not by[1:] else by or None,
        "separate_scores": separate_scores,
    }
    choices["missing_outcome"] = missing_outcome
    if imputation is not None:
        imputations.check_targets(output, extras, len(outcome))
    asked = outcomes.outcome(outcome, summaries, extras)
    exports.check_targets(source.file, output, extras, choices["method"])
    analysis: Any = jaxps.estimate if design.reference is None else jaxps.contrast
    analysis = partial(analysis, treatment=treatment, outcome=asked, **choices)
    _run(analysis, source, imputation, scheduler, output, extras, level)


def _run(
    analysis: Callable[..., Any],
    source: flags.Source,
    imputation: str | None,
    scheduler: str | None,
    output: flags.Output,
    extras: flags.Extras,
    level: float,
) -> None:
    """Analyse the file, or each of its imputed copies, and hand over the result."""
    import jaxps
    from jaxps.cli import exports, imputations, settings

    table = settings.table(source)
    with session.cluster(scheduler) as executor:
        run = partial(analysis, executor=executor)
        result = run(table) if imputation is None else imputations.analyse(table, imputation, run)
    if isinstance(result, jaxps.Pooled):
        imputations.deliver(result, output, extras, level)
    else:
        exports.deliver(result, output, extras, level)


@app.command(cls=Sectioned)
@unpacked
def weigh(
    *,
    source: flags.Source,
    treatment: flags.Treatment,
    method: Annotated[
        str,
        common(
            "NAME",
            "ipw, ipw1, ipw3, pairs, nearest or stratify; or, with a number as its radius or "
            "bandwidth, radius, kernel, local_linear or ridge.",
        ),
    ] = "ipw",
    design: flags.Design,
    overlap: flags.Overlap,
    matching: flags.Matching,
    output: flags.Output,
) -> None:
    """Find weights or matches and their balance, with no outcome.

    \b
    Example:
      jaxps weigh lalonde.csv --treatment "treat ~ age + educ + re75" \\
          --method pairs --estimand att --save-matches pairs.csv
    """
    import jaxps
    from jaxps.cli import exports, settings

    choices = settings.design(method, design, overlap, matching, flags.Averaging())
    choices.pop("strata", None)  # They have a part in the errors alone.
    extras = flags.Extras()
    exports.check_targets(source.file, output, extras, choices["method"])
    exports.deliver(jaxps.weigh(settings.table(source), treatment, **choices), output, extras)


@app.command(cls=Sectioned)
@unpacked
def longitudinal(
    *,
    source: flags.Source,
    treatment: Annotated[
        str, common("FORMULA", 'Of each period, as "a ~ lag(a) + cd4". It is evaluated as code.')
    ],
    outcome: Annotated[str, common("COLUMN", "1 or yes in the period of the event.")],
    protocol: flags.Protocol,
    imputation: flags.Imputation = None,
    inference: Annotated[str, inferring("NAME", "auto, analytic, bootstrap or none.")] = "auto",
    level: Annotated[float, inferring("NUMBER", "Of the intervals.")] = 0.95,
    bootstrap: flags.DrawsOfPersons,
    output: flags.OutputWithoutMatches,
    e_value: flags.EValue = False,
    save_draws: flags.SaveDraws = None,
    save_curves: flags.SaveCurves = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Estimate the effect of a treatment that varies, from a row for each person and period.

    \b
    Example:
      jaxps longitudinal visits.csv --id id --period month --outcome died \\
          --treatment "a ~ lag(a) + cd4" --censoring "lost ~ a + cd4" --times 12,24
    """
    check_level(level)
    import jaxps
    from jaxps.cli import exports, imputations, settings

    choices = settings.protocol(protocol, output, curves=save_curves is not None)
    choices["inference"] = settings.inference(
        inference, save_draws is not None, bootstrap, flags.Replication()
    )
    extras = flags.Extras(e_value, None, save_draws, save_curves)
    if imputation is not None:
        imputations.check_targets(output, extras, 1)
    exports.check_targets(source.file, output, extras, "ipw")
    analysis = partial(jaxps.longitudinal, treatment=treatment, outcome=outcome, **choices)
    _run(analysis, source, imputation, scheduler, output, extras, level)


@app.command(cls=Sectioned)
def replicate(
    study: Annotated[str, typer.Argument(help="pohlmeier, frolich, li-lawson or kitagawa-muris.")],
    table: Annotated[
        list[str] | None, common("NAME", "Run only what this table needs; repeat it.")
    ] = None,
    reps: Annotated[
        int | None, common("N", "Replications, in place of the published number.")
    ] = None,
    seed: Annotated[int, common("N", "Seed of the samples.")] = 0,
    checkpoint: Annotated[
        Path | None, saving("FOLDER", "Save the work here, and resume from it.")
    ] = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.AsJson = False,
) -> None:
    """Reproduce a paper's Monte Carlo tables."""
    from jaxps.simulation.studies.catalog import as_text, replicate_study

    start = time.perf_counter()
    with session.cluster(scheduler) as executor:
        rows = replicate_study(study, table, reps, seed, executor, checkpoint)
    if as_json:
        print(json.dumps(rows, indent=1, allow_nan=False))
    else:
        print(f"{as_text(rows)}\nWall time: {time.perf_counter() - start:,.0f} s.")
