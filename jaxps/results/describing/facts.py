"""What an analysis did, a line for each choice."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxps.data.reading.frames import label
from jaxps.estimators.method import Uses
from jaxps.estimators.methods.matching import Matching
from jaxps.estimators.nuisances.fits import words_of
from jaxps.estimators.nuisances.trimming import Percentiles
from jaxps.estimators.options import Options, describe
from jaxps.inference.options import Bootstrap
from jaxps.kernels.outcomes.timeline import EVENT
from jaxps.render.document import Fact
from jaxps.render.numbers import p_value, significant
from jaxps.results import heterogeneity as tested, joint, tables
from jaxps.results.describing import learners, missing, names, periods, surveys
from jaxps.results.describing.inference import described
from jaxps.results.record import Record

_MOST_TESTS = 6


def title(record: Record) -> str:
    problem, estimand = record.problem, record.estimator.estimand.upper()
    treatment = problem.treatment
    if problem.periods is not None:
        estimand = periods.effect(record).capitalize()
    if len(problem.arms) > 2:
        treatment += f" ({label(problem.arms[1])} against {label(problem.arms[0])})"
    if not problem.outcome:
        return f"Weights for the {estimand} of {treatment}"
    within = ""
    if record.source.group is not None:
        within = f", for {names.subgroup(problem, record.source.group)}"
    return f"{estimand} of {treatment} on {problem.outcome}{within}"


def about(record: Record) -> list[Fact]:
    return [
        *choices(record),
        *(periods.sizes if record.problem.periods else _sizes)(record),
        *follow_up(record),
        *heterogeneity([record]),
        *inference(record),
    ]


def choices(record: Record) -> Iterator[Fact]:
    """The method, the models and what was done to the score and the weights."""
    problem, estimator, fitted = record.problem, record.estimator, record.fitted
    request, method = problem.request, estimator.method
    yield from _variables(record)
    if record.source.focal is not None:
        yield "Population", f"the rows of the arm {tables.arm_labels(problem)[record.source.focal]}"
    yield "Method", method.name if problem.periods else _settings(method)
    if problem.periods is not None:
        yield from periods.models(record)
    elif record.learned is not None:
        yield from learners.facts(record)
    elif estimator.uses_score and request.score is not None:
        yield "Score", f"held fixed at {request.score}: errors ignore how it was estimated"
    elif estimator.uses_score:
        link = "multinomial logit" if len(problem.arms) > 2 else estimator.link
        model = words_of(estimator.fit)[0].format(link=link, penalty=f"{fitted.penalty or 0:.3g}")
        apart = ", in each subgroup apart" * request.separate_scores
        yield "Score", f"{model}{apart}, {request.treatment}"
    elif Uses.COVARIATES in method.uses:
        yield "Covariates", request.treatment
    modelled = method.has_outcome_model and record.learned is None
    if modelled and (problem.z is not None or Uses.WEIGHTS in method.uses):
        kind = "logit" if estimator.outcome_link == "logit" else "linear"
        for own in (one.problem for one in record.outcomes or [record]):
            yield "Outcome model", f"{kind}, {own.request.outcome if own.z else 'intercept only'}"
    if estimator.shrink is not None and fitted.shrinkage is not None:
        yield "Shrinkage", f"{estimator.shrink.name}, lambda = {fitted.shrinkage:.3g}"
    if estimator.trim is not None:
        yield "Trimming", f"{_settings(estimator.trim)}; the effect is for the rows kept"
    adjusted = [
        *([f"sampling weights from {request.weights}"] if request.weights else []),
        *(["stabilised"] if estimator.stabilize else []),
        *([f"capped at {_cap(estimator.cap)}"] if estimator.cap else []),
    ]
    if adjusted:
        yield "Weights", ", ".join(adjusted)
    if chosen := tuned(record):
        yield "Tuning", chosen
    for own in (one.problem for one in record.outcomes or [record]):
        if own.causes:
            yield "Causes", own.causes
    yield from missing.facts(record)
    yield from surveys.facts(record)


def _cap(cap: float | Percentiles) -> str:
    return (
        f"percentiles {cap.low:g} and {cap.high:g}" if isinstance(cap, Percentiles) else f"{cap:g}"
    )


def _variables(record: Record) -> Iterator[Fact]:
    """Yield the variable labels of the columns that the title and the tables name."""
    problem = record.problem
    outcomes = [name for one in record.outcomes or [record] for name in one.problem.measured]
    named, labels = (
        [problem.treatment, *outcomes, *problem.request.by_columns],
        problem.variable_labels,
    )
    found = [f"{name}: {labels[name]}" for name in dict.fromkeys(named) if name in labels]
    if found:
        yield "Variables", "; ".join(found)


def tuned(record: Record) -> str:
    """What cross-validation chose, if it ran."""
    method, found = record.estimator.method, record.fitted.details.tuning or {}
    chosen = [
        f"{significant(float(tuning.value))} in the {arm} arm"
        for arm, tuning in found.items()
        if tuning.criterion is not None
    ]
    if not chosen or not isinstance(method, Matching):
        return ""
    return f"{method.tuning_name} {' and '.join(chosen)}"


def _settings(option: Options) -> str:
    fields = describe(option)
    kind, listed = fields.pop("kind"), []
    for name, value in fields.items():
        if isinstance(value, dict):
            value = [f"{label(amount)} in {key}" for key, amount in value.items()]
        if isinstance(value, list):
            # A list of anything but names holds column numbers, which mean nothing to a reader.
            value = " and ".join(item for item in value if isinstance(item, str)) or None
        if value is not None and value is not False and (name, value) != ("on", "all"):
            words = name.replace("_", " ")
            listed.append(words if value is True else f"{words} = {label(value)}")
    return f"{kind} ({', '.join(listed)})" if listed else kind


def _sizes(record: Record) -> Iterator[Fact]:
    arms, problem = tables.arms(record), record.problem
    control, treated = tables.arm_labels(problem)[:2]
    named = (f"treated ({treated})", f"control ({control})")
    counts = [f"{size:,} {arm}" for arm, size in zip(named, arms["rows"], strict=True)]
    others = int((record.before[problem.d > 1] > 0).sum())
    counts += [f"{others:,} in other arms"] if others else []
    lost = {"trimmed": record.n_trimmed, "unmatched": record.n_unmatched}
    left_out = "".join(f"; {n:,} {word}" for word, n in lost.items() if n)
    yield "Rows", f"{record.n:,}: {', '.join(counts)}{left_out}"
    yield from record.estimator.method.facts(record.fitted.details, problem.d)
    sizes = arms["effective_size"].items()
    yield "Effective size", ", ".join(f"{n:,.1f} {arm}" for arm, n in sizes)


def follow_up(record: Record) -> Iterator[Fact]:
    """Count each arm's events and its time at risk, in the rows that are used, without weights."""
    labels = tables.arm_labels(record.problem)
    for own in record.outcomes or [record]:
        problem = own.problem
        if problem.events is None:
            continue
        events, times = (
            problem.by_arm(a, own.after) for a in (problem.events, problem.arrays.follow_up)
        )
        counts = [
            f"{labels[arm]}: {np.sum(events[arm] == EVENT):,} in a total follow-up of "
            + significant(times[arm].sum())
            for arm in tables.arm_order(problem)
            if len(times[arm])
        ]
        of = f", of {problem.outcome}" * bool(record.outcomes)
        yield "Events", f"{'; '.join(counts)} (unweighted{of})"
        if median := own.of_kind("median"):
            ends = zip(labels, median.values.tolist(), strict=False)
            shown = len(labels) if record.has_contrasts else 2
            if unreached := [name for name, value in list(ends)[:shown] if np.isnan(value)]:
                yield "Median", f"not reached for {' or '.join(unreached)}{of}"


def heterogeneity(records: Sequence[Record]) -> Iterator[Fact]:
    """Test each effect for a difference between subgroups, unless the effects are many."""
    record = records[0]
    effects = joint.effects(record) if record.subgroups else []
    p_values = tested.p_values(records) if 0 < len(effects) <= _MOST_TESTS else {}
    found = [
        f"p-value {p_value(p)} by {by}"
        + f", for {tables.effect_label(record, line.record)}" * (len(effects) > 1)
        for line in effects
        for by in record.problem.request.by_columns
        if np.isfinite(p := p_values.get((by, line.key), np.nan))
    ]
    if found:
        yield "Heterogeneity", "; ".join(found)


def inference(record: Record) -> Iterator[Fact]:
    if record.problem.outcome:
        yield "Inference", described(record)


def seeds(record: Record) -> list[Fact]:
    plan = record.source.inference
    shrinkage = (describe(record.estimator.shrink) or {}).get("seed")
    found = {
        "Bootstrap seed": plan.seed if isinstance(plan, Bootstrap) else None,
        "Shrinkage seed": shrinkage,
        "Cross-fitting seed": (learners.plain(record)["learners"] or {}).get("seed"),
    }
    given = [(name, str(seed)) for name, seed in found.items() if seed is not None]
    return [*(given or [("Seed", "none is needed")]), ("Precision", record.source.dtype)]
