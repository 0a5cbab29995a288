"""What the user asked for, and the part that each column plays in it."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from jaxps.choices import MissingName, MissingOutcomeName
from jaxps.data.formula import parsing
from jaxps.data.formula.around_gaps import around_gaps
from jaxps.data.formula.expressions import Factor
from jaxps.data.formula.terms import Formula, key
from jaxps.data.outcomes import Outcome, read_outcome
from jaxps.data.reading.columns import Use, merged
from jaxps.data.reading.copies import copy_columns
from jaxps.data.reading.frames import Frame, listing
from jaxps.data.reading.gaps import Gaps
from jaxps.engine.memory import check_memory
from jaxps.errors import InputError
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.method import SmoothMethod
from jaxps.estimators.nuisances.learners import CrossFit
from jaxps.estimators.pipeline import regularized_fit
from jaxps.estimators.preparing import needs_x
from jaxps.estimators.summaries.outcomes import Summarized, Survival
from jaxps.findings import Finding, Remedy
from jaxps.inference.replicates import Replicates


@dataclass(frozen=True)
class Request:
    """The columns and formulas that the user named.

    Attributes:
        outcome: None at the design stage, before anyone looks at one. In a `Problem` it is one
            formula, and `summarized` says what is asked of it if not the mean.
        reference: the arm that the others are compared with; None for a binary treatment.
        id: a column that only names the rows in what is handed back.
        smooth: whether every method could weight for missing outcomes.
        regularized: only regularised scores read the treatment formula, so its columns may be
            collinear, or more than the rows.
    """

    treatment: str
    outcome: Outcome | Sequence[Outcome] | None
    treated: object = None
    score: str | None = None
    weights: str | None = None
    cluster: str | None = None
    by: str | Sequence[str] | None = None
    missing: MissingName = "drop"
    exact: tuple[str, ...] = ()
    reference: object = None
    calipers: tuple[str, ...] = ()
    id: str | None = None
    summarized: Summarized | None = None
    in_list: bool = False
    missing_outcome: MissingOutcomeName = "drop"
    learners: CrossFit | None = None
    smooth: bool = True
    regularized: bool = False
    separate_scores: bool = False
    strata: str | None = None
    subset: str | None = None
    replicates: Replicates | None = None

    @property
    def is_survey(self) -> bool:
        return self.strata is not None or self.replicates is not None

    @property
    def by_columns(self) -> list[Any]:
        """The columns of the subgroups, each of which is taken alone."""
        by: Any = self.by
        return [] if by is None else list(by) if is_list(by) else [by]

    @property
    def folds(self) -> str | None:
        """The column that labels the learners' folds, if one does."""
        folds = self.learners and self.learners.folds
        return folds if isinstance(folds, str) else None

    def serving(self, estimators: Sequence[Estimator]) -> "Request":
        """Add the columns that the methods match on, and what else they need of the data."""
        methods, pipelines = [one.method for one in estimators], list(map(pipeline_of, estimators))
        whitened = needs_x(pipelines, False) or self.missing_outcome == "weight"
        regularized = regularized_fit(pipelines) is not None and not whitened
        exact = [method.exact_columns for method in methods if method.exact_columns]
        if len(set(map(frozenset, exact))) > 1:
            raise InputError(
                "The methods of one comparison must match exactly on the same columns."
            )
        calipers = dict.fromkeys(name for method in methods for name in method.caliper_columns)
        smooth = all(isinstance(method, SmoothMethod) for method in methods)
        return dataclasses.replace(
            self,
            exact=exact[0] if exact else (),
            calipers=tuple(calipers),
            smooth=smooth,
            regularized=regularized,
        )


class Response(NamedTuple):
    """One outcome: the request for it alone, its values, its event and its outcome model."""

    request: Request
    outcome: Factor
    event: Factor | None
    z: Formula | None
    entry: Factor | None = None

    @property
    def factors(self) -> list[Factor]:
        return [self.outcome, *filter(None, [self.event, self.entry])]


@dataclass(frozen=True)
class Roles:
    """A request with its formulas read. Those that are written alike are one object.

    Attributes:
        answered: the columns in which a code labelled as no answer is missing, each with the
            values that the request names. In a mere factor, such a code is one more level.
    """

    treatment: Factor
    responses: list[Response]
    x: Formula | None
    covariates: dict[str, Use]
    uses: dict[str, Use]
    answered: dict[str, list[object]]
    gaps: Gaps


def assign_roles(
    request: Request, frame: Frame, findings: list[Finding], replicates: Sequence[str] = ()
) -> Roles:
    names = set(frame.names)
    left, x_text = parsing.split("treatment", request.treatment, names)
    treatment = parsing.response(left, names, findings)
    asked = [_response(request, one, names, findings) for one in _listed(request.outcome)]
    factors = [factor for one, _ in asked for factor in one.factors]
    responses = {name: Use.VALUE for factor in (treatment, *factors) for name in factor.uses}
    # A time is compared with those that the user wrote, as a value in a formula is.
    for outcome in (one.outcome for one, _ in asked if not one.event):
        if outcome.code is None and outcome.label not in treatment.uses:
            responses[outcome.label] = Use.AMOUNT
    # Several arms are labels. A binary treatment is a number, however its cells are written.
    if treatment.code is None and request.reference is not None:
        responses[treatment.label] = Use.LABEL
    named = merged(_options(request), dict.fromkeys(request.exact, Use.LABEL))
    taken = {*responses, *named, request.id, *replicates}
    others = [name for name in frame.named if name not in taken]
    texts = dict.fromkeys([x_text, *(z_text for _, z_text in asked)])
    parsed = {text: parsing.parse(text, names, others) for text in texts if text}
    for formula in parsed.values():
        findings += formula.findings
        for name in formula.removed:
            frame.require(name)
    x, z_texts = parsed.get(x_text or ""), dict.fromkeys(text for _, text in asked if text)
    zs = {text: _without_treatment(parsed[text], treatment.label, findings) for text in z_texts}
    formulas = [formula for formula in (x, *zs.values()) if formula]
    outcomes = [one._replace(z=zs.get(z_text or "")) for one, z_text in asked]
    covariates = merged(*(formula.uses for formula in formulas))
    # A column with a caliper stays among those of the dot.
    named = merged(named, dict.fromkeys(request.calipers, Use.VALUE))
    of_design = {*request.exact, *request.calipers, *(x.uses if x else ())}
    for one in outcomes:
        adjusted_for = {*of_design, *(one.z.uses if one.z else ())}
        # The time of entry may well be a covariate, as age is.
        for factor in filter(None, [one.outcome, one.event]):
            _refuse_outcome_elsewhere(factor, treatment, adjusted_for)
    if not outcomes and x and x.has_dot and not x.removed:
        message = (
            f"The dot stands for {listing(others, 10)}. If an outcome is among them, leave it out, "
            f"as in '{treatment.label} ~ . - y'."
        )
        findings.append(Finding("dot_without_outcome", message))
    uses = merged(responses, covariates, named)
    frame.hold([*uses, *filter(None, [request.id]), *replicates, *copy_columns(frame)])
    answered = _answered(request, treatment, outcomes, formulas, uses)

    def derived(factor: Factor, if_asked: bool = False) -> Factor:
        return around_gaps(factor, frame, answered, findings, if_asked)

    for formula in {id(one): one for one in formulas}.values():
        new = {one: derived(one, request.missing == "indicator") for one in formula.factors}
        formula.terms = [tuple(new[factor] for factor in term) for term in formula.terms]
    treatment = derived(treatment)
    outcomes = [
        one._replace(
            outcome=derived(one.outcome),
            event=one.event and derived(one.event),
            entry=one.entry and derived(one.entry),
        )
        for one in outcomes
    ]
    factors = [factor for one in outcomes for factor in one.factors]
    covariates = merged(*(formula.uses for formula in formulas))
    responses = {n: responses.get(n, Use.VALUE) for one in (treatment, *factors) for n in one.uses}
    uses = merged(responses, covariates, named)
    answered = {name: values for name, values in answered.items() if name in uses}
    measured = [name for factor in factors for name in factor.uses]
    gaps = _gaps(request, {*treatment.uses, *named}, covariates, measured)
    return Roles(treatment, outcomes, x, covariates, uses, answered, gaps)


def _answered(
    request: Request,
    treatment: Factor,
    outcomes: list[Response],
    formulas: list[Formula],
    uses: dict[str, Use],
) -> dict[str, list[object]]:
    answered: dict[str, list[object]] = {
        name: [] for name, use in uses.items() if use != Use.LABEL or name == request.cluster
    }
    if treatment.code is None and request.reference is not None:
        # Those who refuse a treatment may well be an arm.
        answered[treatment.label] = [request.reference, "refused", "refusal", "declined"]
    factors = [factor for one in outcomes for factor in one.factors]
    for factor in [treatment, *factors, *(f for formula in formulas for f in formula.factors)]:
        for name, value in factor.named_values:
            answered.get(name, []).append(value)
    for one in outcomes:
        if one.event and isinstance(wanted := one.request.summarized, Survival):
            answered.get(one.event.label, []).extend([wanted.cause, *wanted.censoring])
    return answered


def _gaps(
    request: Request, needed: set[str], covariates: Collection[str], outcomes: Collection[str]
) -> Gaps:
    """A column may lack values only if every part that it plays allows for that."""
    options = {Remedy("missing", "indicator"): covariates}
    if request.smooth or request.missing_outcome == "weight":
        options[Remedy("missing_outcome", "weight")] = outcomes
    else:
        needed = needed | set(outcomes)
    lacking: dict[str, list[Remedy]] = {n: [] for n in (*covariates, *outcomes) if n not in needed}
    for option, names in options.items():
        if getattr(request, option.name) != option.value:
            for name in lacking.keys() & set(names):
                lacking[name].append(option)
    allowed = {name for name in lacking if not lacking[name]}
    listed = outcomes if is_list(request.outcome) else ()
    return Gaps(request.missing == "raise", allowed, lacking, listed, request.by_columns)


def is_list(outcome: object) -> bool:
    return isinstance(outcome, list | tuple | pd.Index)


def _listed(outcome: Any) -> list[object]:
    if not is_list(outcome):
        return [] if outcome is None else [outcome]
    if not len(outcome):
        raise InputError("The list of outcomes is empty.")
    # Their joint covariance has three rows for each.
    size = 8 * (3 * len(outcome)) ** 2
    check_memory(size, f"The errors of {len(outcome):,} outcomes", "Analyse fewer at a time.")
    return list(outcome)


def _response(
    request: Request, outcome: object, names: set[str], findings: list[Finding]
) -> tuple[Response, str | None]:
    """Parse one outcome, and return the right-hand side of its formula unparsed."""
    formula, summarized = read_outcome(outcome, names)
    left, z_text = parsing.split("outcome", formula, names)
    event = entry = None
    if isinstance(summarized, Survival):
        event = parsing.response(str(summarized.event), names, findings)
        entry = parsing.response(summarized.entry, names, findings) if summarized.entry else None
    in_list = is_list(request.outcome)
    own = dataclasses.replace(request, outcome=formula, summarized=summarized, in_list=in_list)
    return Response(own, parsing.response(left, names, findings), event, None, entry), z_text


def _options(request: Request) -> dict[str, Use]:
    uses = {"score": Use.AMOUNT, "weights": Use.AMOUNT, "cluster": Use.LABEL, "folds": Use.LABEL}
    uses["strata"] = Use.LABEL
    given = [(role, name) for role in (*uses, "id") if (name := getattr(request, role)) is not None]
    given += [("by", name) for name in request.by_columns]
    uses["by"] = Use.LABEL
    for role, name in given:
        if not isinstance(name, str):
            raise InputError(f"{role} must be the name of a column, not {type(name).__name__}.")
    _check_subgroups(request)
    if request.replicates is not None and (request.strata or request.cluster):
        raise InputError(
            "Replicate weights already stand for the strata and the clusters. Leave out strata= "
            "and cluster=."
        )
    return merged(*({name: uses[role]} for role, name in given if role in uses))


def _check_subgroups(request: Request) -> None:
    columns = request.by_columns
    if request.by is not None and (not columns or len(set(columns)) < len(columns)):
        raise InputError(f"by must name one or more columns, each once, not {columns!r}.")
    if request.separate_scores not in (True, False):
        raise InputError(f"separate_scores must be True or False, not {request.separate_scores!r}.")
    if request.separate_scores and not columns:
        raise InputError("separate_scores= fits the score within subgroups, so it needs by=.")
    for option in ("score", "learners") if request.separate_scores else ():
        if getattr(request, option) is not None:
            raise InputError(
                f"separate_scores= refits the treatment formula, which {option}= replaces. Give "
                "only one."
            )


def _without_treatment(formula: Formula, treatment: str, findings: list[Finding]) -> Formula:
    if treatment not in formula.uses:
        return formula
    rest = dataclasses.replace(formula, terms=[t for t in formula.terms if key(t) != {treatment}])
    if treatment in rest.uses:
        raise InputError(
            f"Leave the treatment {treatment!r} out of the outcome formula. For separate slopes in "
            "each arm, use method='ipwra', 'aipw' or 'ra'."
        )
    message = f"{treatment!r} was dropped from the outcome formula: each method adds it."
    findings.append(Finding("treatment_in_outcome_model", message))
    return rest


def _refuse_outcome_elsewhere(outcome: Factor, treatment: Factor, covariates: set[str]) -> None:
    """A part of the outcome may be a covariate, as the baseline of a change is; all may not."""
    if outcome == treatment:
        raise InputError(f"{outcome.label!r} is both the treatment and the outcome.")
    if outcome.uses.keys() <= covariates:
        raise InputError(
            f"The outcome {outcome.label!r} is among its own covariates, which would explain any "
            f"effect away. Take {next(iter(outcome.uses))!r} out of the covariates."
        )
