"""A record as text, as a web page and as plain values. Without an outcome, of its weights alone."""

import os

from jaxps.render import pages
from jaxps.render import text as as_text
from jaxps.render.document import Report, Summary
from jaxps.render.plain import json_ready
from jaxps.results import plots, tables, uncertainty
from jaxps.results.describing import facts, layouts, story
from jaxps.results.record import Record

# The version of the layout that `plain` gives. Keys may be added to it, but never changed.
FORMAT = 1


def summary(record: Record, level: float) -> Summary:
    main = list(layouts.main(record, level))
    notes = uncertainty.notes(record) if record.problem.outcome else []
    return Summary(facts.title(record), main, facts.about(record), notes, record.warnings)


def whole(record: Record, level: float) -> Report:
    return Report(
        summary(record, level),
        *story.tell(record),
        layouts.rows([record]),
        layouts.balance(record, tables.balance(record)),
        list(plots.available(record, level)),
        facts.seeds(record),
    )


def text(record: Record, level: float = 0.95) -> str:
    return as_text.summary(summary(record, level))


def page(record: Record) -> str:
    return pages.fragment(summary(record, 0.95))


def write(record: Record, path: str | os.PathLike[str], level: float = 0.95) -> None:
    pages.write(whole(record, level), path)


def plain(record: Record, level: float = 0.95) -> dict[str, object]:
    problem, shrinkage = record.problem, record.fitted.shrinkage
    return json_ready(
        {
            "format": FORMAT,
            "method": record.estimator.method.name,
            "estimand": record.estimator.estimand,
            **(_effect(record, level) if problem.outcome else {}),
            "fit": record.estimator.fit,
            "arms": {"treated": problem.arms[1], "control": problem.arms[0]},
            "n": record.n,
            "n_trimmed": record.n_trimmed,
            "n_unmatched": record.n_unmatched,
            "shrinkage": None if shrinkage is None else float(shrinkage),
            "warnings": record.warnings,
            "balance": tables.balance(record).reset_index(),
            "diagnostics": tables.arms(record).reset_index(),
        }
    )


def _effect(record: Record, level: float) -> dict[str, object]:
    inference, effect = record.source.inference, record.fitted.effect
    table = tables.estimates(record, level)
    return {
        "effect": float(effect.value),
        **{k: table[k][0] if inference else None for k in ("std_error", "conf_low", "conf_high")},
        "level": level,
        "mean1": float(effect.mean1),
        "mean0": float(effect.mean0),
        "inference": uncertainty.inference_name(inference),
        "n_failed_draws": record.n_failed_draws,
        "tuning": record.tuning,
        "candidates": tables.candidates(record),
        "estimates": table,
        "subgroups": {group: plain(part, level) for group, part in record.subgroups.items()},
    }
