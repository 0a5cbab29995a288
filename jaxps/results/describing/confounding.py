"""The tables and sentences on hidden confounding."""

import numpy as np
import pandas as pd

from jaxps import references as by
from jaxps.errors import JaxpsError
from jaxps.inference.options import Bootstrap
from jaxps.references import Sentence, say
from jaxps.render import tables as shown
from jaxps.render.document import Column, Fact, Summary, Table
from jaxps.render.numbers import decimals, fixed, largest
from jaxps.results import joint, tables
from jaxps.results.describing import facts, names
from jaxps.results.hidden.bounds import GRID
from jaxps.results.hidden.e_values import e_value
from jaxps.results.record import Record

E_VALUES = say(
    "E-values say how strong a confounder outside the covariates must be to explain the effect "
    "away",
    by.VANDERWEELE_DING,
)
BOUNDS = say(
    "The effect was bounded under the marginal sensitivity model",
    by.TAN,
    by.ZHAO_SMALL_BHATTACHARYA,
)


def e_values(
    record: Record, level: float, pooled: pd.DataFrame | None = None
) -> tuple[Summary, list[Sentence]]:
    """Tabulate the E-values of each outcome and contrast, or say why one has none."""
    found, lacking, effects = {}, [], joint.effects(record)
    for line in effects:
        name = tables.effect_label(record, line.record) or names.arms(record.problem)[1]
        outcome = line.record.problem.outcome
        if (
            record.outcomes
            and (caption := names.outcome_heading(line.record.problem) + name[len(outcome) :])
            not in found
        ):
            name = caption
        try:
            found[name] = e_value(line.record, level, pooled=pooled)
        except JaxpsError as error:
            lacking.append(f"For {name}: {error}" if len(effects) > 1 else str(error))
    if not found:
        return Summary("", [], notes=lacking), []
    table = pd.DataFrame(found.values())
    columns = [
        shown.labels("", list(found)),
        shown.figures("Risk ratio", table.risk_ratio, 2),
        shown.figures("E-value", table.estimate, 2),
    ]
    if table.interval.notna().any():
        heading = f"E-value of the {100 * level:g}% interval"
        columns.append(shown.figures(heading, table.interval, 2))
    kinds = table.assign(name=list(found)).groupby("conversion", sort=False).name.agg(", ".join)
    several = len(kinds) > 1
    ways = [f"Conversion{f' for {own}' * several}: {way}." for way, own in kinds.items()]
    note = (
        "A confounder needs risk ratios this large with both the treatment and the outcome, beyond "
        f"the covariates, to move the estimate or its interval to no effect. {' '.join(ways)}"
    )
    return Summary("", [Table(columns, "E-values", note)], notes=lacking), [E_VALUES]


def title(record: Record) -> str:
    return f"Bounds on the {facts.title(record)}"


def bounds(table: pd.DataFrame, level: float) -> Table:
    """Lay out `Sensitivity.tidy()`."""
    percent = f"{100 * level:g}%"
    headings = {"conf_low": f"{percent} low", "conf_high": f"{percent} high"}
    ends = table.drop(columns="gamma")
    places = decimals(largest(ends.to_numpy().ravel()), 4)
    columns = [
        shown.figures(headings.get(str(name), str(name).title()), values, places)
        for name, values in ends.items()
    ]
    note = (
        "Gamma: the most by which a hidden confounder may multiply or divide a row's odds of "
        "treatment."
    )
    return Table([Column("Gamma", [f"{gamma:g}" for gamma in table.gamma]), *columns], note=note)


def tipping(of_bounds: float, of_interval: float | None, level: float) -> Fact:
    def reach(gamma: float, ending: str) -> str:
        if gamma == 1:
            return f"hold{ending} zero even without hidden confounding"
        if np.isinf(gamma):
            return f"exclude{ending} zero at every gamma up to {GRID[-1]:,.0f}"
        # A tipping point just above 1 must not be shown as 1.
        places = min(max(2, decimals(gamma - 1, 1)), 8)
        return f"reach{ending and 'es'} zero at gamma = {fixed(gamma, places)}"

    words = f"the bounds {reach(of_bounds, '')}"
    if of_interval is not None:
        words = f"the {100 * level:g}% interval {reach(of_interval, 's')}; {words}"
    return "Tipping point", words


def draws(record: Record, options: Bootstrap | None, failed: int) -> Fact:
    if options is None:
        return "Inference", "none"
    cluster, strata = record.problem.request.cluster, record.problem.request.strata
    words = [
        f"{options.scheme} bootstrap" + (f" of the clusters in {cluster}" if cluster else ""),
        *([f"rescaled within the strata of {strata}"] if strata else []),
        f"{options.draws:,} draws" + (f" ({failed:,} failed)" if failed else ""),
        f"seed {options.seed}",
        "percentile interval",
        "the score refitted in each draw" if record.estimates_score else "the score held fixed",
    ]
    return "Inference", ", ".join(words)
