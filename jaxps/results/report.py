"""A record as text, as a web page and as plain values. Without an outcome, of its weights alone."""

from collections.abc import Sequence

from jaxps.data.captions import captioned
from jaxps.findings import Spelling
from jaxps.references import Sentence
from jaxps.render.document import Report, Summary
from jaxps.render.plain import json_ready
from jaxps.results import heterogeneity, joint, plots, tables, uncertainty
from jaxps.results.describing import (
    confounding,
    contrasts,
    estimates,
    facts,
    layouts,
    learners,
    missing,
    periods,
    story,
    surveys,
)
from jaxps.results.describing.inference import corrections, notes
from jaxps.results.hidden import e_values
from jaxps.results.hidden.sensitivity import Sensitivity, chart_of, summary_of
from jaxps.results.paper.whole import Described, paper
from jaxps.results.record import Record

# The version of the layout that `plain` gives. Keys may be added to it, but never changed.
FORMAT = 1


def summary(record: Record, level: float) -> Summary:
    main = list(estimates.laid_out(record, level)) if record.problem.outcome else []
    if record.has_contrasts:
        return contrasts.summary(record, main)
    main += layouts.extras(record)
    return Summary(facts.title(record), main, facts.about(record), notes(record), record.warnings)


def with_captions(record: Record, head: Summary) -> Summary:
    """Have the warnings name terms as the report's tables do."""
    return head._replace(warnings=[captioned(record.problem, text) for text in head.warnings])


def whole(
    record: Record,
    level: float,
    sensitivities: Sequence[Sensitivity] = (),
    spell: Spelling = str,
    described: Described = Described(),  # noqa: B008
) -> Report:
    warnings = [finding.spelled(spell) for finding in record.findings]
    several, pairs = record.has_contrasts, record.pairs
    hidden, said = [], list[Sentence]()
    if record.problem.outcome:
        strengths, said = confounding.e_values(record, level)
        hidden = [strengths, *(summary_of(one, level) for one in sensitivities)]
    bounds = [chart_of(one, level) for one in sensitivities]
    balance = contrasts.balance_tables if several else layouts.balance
    varies = record.problem.periods is not None
    return Report(
        with_captions(record, summary(record, level)._replace(warnings=warnings)),
        *story.tell(record, said + [confounding.BOUNDS] * bool(sensitivities)),
        periods.persons(record) if varies else layouts.rows(pairs),
        [periods.by_period(record)] if varies else balance(record, tables.balance(record)),
        [*plots.available([record], level), *bounds],
        facts.seeds(record),
        lambda: paper([record], level, described, bounds),
        hidden,
    )


def plain(record: Record, level: float = 0.95, spell: Spelling = str) -> dict[str, object]:
    """Return the record as plain values, with the options in its warnings spelled by `spell`."""
    several, warnings = record.has_contrasts, [one.spelled(spell) for one in record.findings]
    values = {
        "format": FORMAT,
        "method": record.estimator.method.name,
        "estimand": record.estimator.estimand,
    }
    if record.problem.outcome:
        of_estimates = _outcomes if record.outcomes else _contrasts if several else _effect
        values |= of_estimates(record, level) | {
            "e_value": e_values.plain(record, level),
            "level": level,
            "inference": uncertainty.inference_name(record.source.inference),
            "corrections": sorted({name for pair in record.pairs for name in corrections(pair)}),
            "n_failed_draws": record.n_failed_draws,
            "subgroups": {
                group.level if isinstance(record.problem.request.by, str) else group: plain(
                    part, level, spell
                )
                for group, part in record.subgroups.items()
            },
        }
        if heterogeneity.can_test(record):
            values["heterogeneity"] = heterogeneity.table([record])
    values |= missing.plain(record) | learners.plain(record) | surveys.plain(record)
    values |= periods.plain(record)
    values |= (_arms if several else _two_arms)(record) | {
        "fit": getattr(record.estimator.fit, "name", record.estimator.fit),
        "n": record.n,
        "warnings": warnings,
        "warning_codes": [finding.code for finding in record.findings],
        "findings": [
            {"code": one.code, "message": message, "remedies": one.remedies}
            for one, message in zip(record.findings, warnings, strict=True)
        ],
        "balance": tables.balance(record).reset_index(),
        "diagnostics": tables.arms(record).reset_index(),
    }
    return json_ready(values)


def _two_arms(record: Record) -> dict[str, object]:
    return {
        "arms": {"treated": record.problem.arms[1], "control": record.problem.arms[0]},
        "n_trimmed": record.n_trimmed,
        "n_unmatched": record.n_unmatched,
        "shrinkage": record.fitted.shrinkage,
    } | ({} if record.fitted.penalty is None else {"penalty": record.fitted.penalty})


def _arms(record: Record) -> dict[str, object]:
    labels, focal = record.problem.arms, record.source.focal
    population = None if focal is None else labels[focal]
    return {"population": population, "reference": labels[0], "arms": labels}


def _effect(record: Record, level: float) -> dict[str, object]:
    table, inferred = tables.estimates(record, level), record.source.inference is not None
    return {
        "effect": table.estimate[0],
        **dict(zip(("mean1", "mean0"), uncertainty.arm_values(record), strict=True)),
        **{k: table[k][0] if inferred else None for k in ("std_error", "conf_low", "conf_high")},
        "tuning": record.tuning,
        "candidates": tables.candidates(record),
        "estimates": table,
    }


def _outcomes(record: Record, level: float) -> dict[str, object]:
    inferred = record.source.inference is not None
    return {
        "outcomes": [one.problem.outcome for one in record.outcomes],
        "estimates": tables.estimates(record, level),
        "simultaneous": tables.estimates(record, level, jointly=True) if inferred else None,
    }


def _contrasts(record: Record, level: float) -> dict[str, object]:
    inferred = record.source.inference is not None
    return {
        "estimates": tables.estimates(record, level),
        "simultaneous": tables.estimates(record, level, jointly=True) if inferred else None,
        "means": joint.means(record, level),
        "covariance": joint.of_means(record).tolist() if inferred else None,
        "equality": joint.equality(record)._asdict() if inferred else None,
    }
