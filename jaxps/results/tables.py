"""A record as data frames."""

import pandas as pd

from jaxps.choices import IntervalName
from jaxps.results import diagnostics, uncertainty
from jaxps.results.record import Record


def estimates(record: Record, level: float, interval: IntervalName | None = None) -> pd.DataFrame:
    return pd.DataFrame(
        {"term": name, **uncertainty.row(record, name, level, interval)}
        for name in uncertainty.quantities(record)
    )


def tidy(record: Record, level: float, interval: IntervalName | None = None) -> pd.DataFrame:
    """The estimates, followed by those of each subgroup."""
    if record.source.subset is not None or record.problem.request.by is None:
        return estimates(record, level, interval)
    parts = [("all", record), *record.subgroups.items()]
    return pd.concat(
        [estimates(part, level, interval).assign(subgroup=group) for group, part in parts],
        ignore_index=True,
    )


def candidates(record: Record) -> pd.DataFrame | None:
    found = record.fitted.details.candidates
    if found is None:
        return None
    return pd.DataFrame({"terms": record.source.terms, **found._asdict()})


def balance(record: Record) -> pd.DataFrame:
    estimand = record.estimator.estimand
    return diagnostics.balance(record.problem, estimand, record.before, record.after)


def arms(record: Record) -> pd.DataFrame:
    return diagnostics.arms(record.problem.d, record.before, record.after)
