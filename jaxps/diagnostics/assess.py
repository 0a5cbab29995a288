"""All the findings of a record, in the order in which they are shown."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from jaxps.diagnostics import (
    coverage,
    follow_up,
    learned_score,
    nuisances,
    outcome_model,
    periods,
    quantiles,
    skewness,
)
from jaxps.diagnostics.design import balance, overlap, separation, weights
from jaxps.findings import Finding
from jaxps.results.record import Record


def add_findings(record: Record) -> None:
    if record.has_contrasts:
        _add_to_contrasts(record)
        return
    if record.problem.periods is not None:
        record.findings = [
            *record.problem.findings,
            *periods.findings(record),
            *_of_estimates(record),
        ]
        return
    poor = _shared(overlap.findings, record)
    record.findings = [
        *record.problem.findings,
        *_shared(weights.unmatched, record),
        *_shared(separation.findings, record),
        *poor,
        *nuisances.rarely_observed(record),
        *nuisances.clipped(record),
        *_shared(learned_score.findings, record, bool(poor)),
        *_shared(weights.flattened, record),
        *_of_weights(record, bool(poor)),
        *outcome_model.aliased(record),
        *outcome_model.separated(record),
        *_of_estimates(record),
    ]


def _shared(find: Callable[..., Iterator[Finding]], record: Record, *args: object) -> list[Finding]:
    """Look only once at weights that several outcomes share."""
    return record.remembered((find.__module__, find.__name__), lambda: list(find(record, *args)))


def _of_estimates(record: Record) -> list[Finding]:
    return [*coverage.findings(record), *follow_up.findings(record), *quantiles.findings(record)]


def _of_weights(record: Record, poor_overlap: bool) -> Iterator[Finding]:
    if record.lone_arm is None or record.source.inference is None:
        yield from _shared(weights.uneven, record, poor_overlap)
        yield from _shared(balance.findings, record, poor_overlap)
        if not poor_overlap:
            yield from skewness.findings(record)


def _add_to_contrasts(record: Record) -> None:
    """Give each contrast its own findings, and the whole record all of them, once each."""
    shared = [*record.problem.findings, *coverage.lost_arms(record)]
    culprits = {
        arm: pair.remembered("culprits", separation.culprits, pair)
        for arm, pair in record.contrasts.items()
    }
    found, arms_of = list(shared), defaultdict[Finding, list[int]](list)
    for arm, pair in record.contrasts.items():
        doubts = [*weights.tiny_arms(pair), *_shared(overlap.findings_by_arm, pair)]
        named = [*doubts, *outcome_model.aliased(pair), *outcome_model.separated(pair)]
        named += nuisances.rarely_observed(pair)
        unnamed = [*_of_weights(pair, bool(doubts)), *_of_estimates(pair)]
        unnamed += [*nuisances.clipped(pair), *learned_score.findings(pair, bool(doubts))]
        unnamed += weights.flattened(pair)
        separated = separation.by_arm(record, {arm: culprits[arm]})
        pair.findings = [*shared, *named, *separated, *unnamed]
        found += named
        for finding in unnamed:
            arms_of[finding].append(arm)
    found += separation.by_arm(record, culprits)
    for finding, arms in arms_of.items():
        place = f"{record.listed(arms)} against {record.arm_name(0)}"
        found.append(finding if len(arms) == len(record.contrasts) else finding.prefixed(place))
    record.findings = list(dict.fromkeys(found))
