"""From a frame and formulas to a `Problem`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxps.data import responses, subgroups, surveys
from jaxps.data.captions import expression_caption
from jaxps.data.formula import parsing
from jaxps.data.formula.matrices import Matrix, design_matrix
from jaxps.data.formula.terms import Formula
from jaxps.data.problem import Covariates, Problem, arm_names
from jaxps.data.reading import frames, labels
from jaxps.data.reading.columns import Columns, complete_rows, doubts, require
from jaxps.data.reading.copies import unpooled
from jaxps.data.reading.extremes import dominated
from jaxps.data.reading.frames import Frame, listing
from jaxps.data.reading.gaps import marks_gaps
from jaxps.data.reading.sources import Origin
from jaxps.data.roles import Request, Roles, assign_roles, is_list
from jaxps.data.treatments import find_arms
from jaxps.data.variables import as_measured
from jaxps.data.whitening import Basis, find_basis
from jaxps.errors import InputError, check_choice
from jaxps.findings import Finding


def build(data: object, request: Request) -> Problem:
    check_choice("missing", request.missing, ("drop", "raise", "indicator"))
    check_choice("missing_outcome", request.missing_outcome, ("drop", "weight"))
    whole, findings = Frame(data), list[Finding]()
    frame, count, replicated = whole, None, list[str]()
    if request.subset is not None:
        whole.hold(whole.names)
        inside, count = surveys.domain(Frame(whole.table), request.subset, findings)
        frame = whole.within(inside, count)
    if request.replicates is not None:
        replicated = surveys.replicate_columns(request.replicates, frame.named, request.weights)
    roles = assign_roles(request, frame, findings, replicated)
    columns = complete_rows(frame, roles.uses, roles.answered, roles.gaps, findings)
    findings += [*_value_findings(roles, columns), *unpooled(frame, roles.uses)]
    values, rows = columns.values, columns.rows

    numbers = partial(responses.numbers_of, columns)
    treatment = roles.treatment.label
    if roles.treatment.code is None:
        if request.reference is not None:
            _refuse_lost_arms(treatment, columns, roles.answered[treatment])
        assigned = columns.labels(treatment)
    else:
        assigned = responses.response_values(roles.treatment, columns, findings)
    dropped = [f.message for f in findings if f.code == "missing_values" and "dropped" in f.message]
    if dropped and len(pd.unique(assigned)) < 2:
        raise InputError(
            f"{dropped[0].partition(' and were dropped')[0]}, and the others are all in one arm of "
            f"{treatment!r}. Both treated and control rows are needed."
        )
    words, declared_order = columns.words(treatment), treatment not in frame.text
    d, arms, codes = find_arms(
        treatment, assigned, request.treated, request.reference, words, declared_order
    )
    outcomes = [responses.outcome_values(one, columns, findings) for one in roles.responses]
    names = [one.outcome.label for one in roles.responses]
    timed = {one.outcome.label for one in roles.responses if one.event}
    for one in dominated(names, np.array(outcomes)) if names else []:
        # Where events are rare, the few short times are what the study is about.
        if one.name not in timed or one.values[one.far].max() > np.median(one.values):
            findings.append(one.finding(rows))
    zeros, ones = np.zeros(len(d)), np.ones(len(d))
    input_rows = len(columns.places)
    problem = Problem(request, frame.names, input_rows, rows, treatment, "", d, zeros, ones)
    problem.findings = findings
    last = columns.places[-1] if count is None else whole.places(count)[-1]
    problem.skipped_rows, problem.outside = (
        int(last) + 1 - input_rows,
        (count or input_rows) - input_rows,
    )
    problem.arms, problem.codes = arms, codes
    problem.variable_labels, problem.value_labels = frame.variable_labels, frame.value_labels
    if request.subset is not None:
        condition = parsing.response(request.subset.strip(), set(frame.names), [])
        problem.subset_caption = expression_caption(problem, condition)
    if request.id is not None:
        problem.ids = _identifiers(request.id, columns, request.cluster, findings)
        problem.ids = np.append(problem.ids, [None] * (last - columns.places[-1]))
    if request.weights is not None:
        weights = numbers("weight", request.weights, values[request.weights])
        problem.weights = _weights(problem, weights)
        if options := request.replicates:
            problem.replicates = surveys.replicate_weights(options, replicated, columns, weights)
    if request.score is not None:
        problem.score = score = numbers("score", request.score, values[request.score])
        rule = f"The score {request.score!r} must lie strictly between 0 and 1"
        require((score > 0) & (score < 1), score, rows, rule)
    if request.strata is not None:
        problem.cluster, problem.strata, problem.survey_size = surveys.strata_of(
            whole, request.strata, request.cluster, rows
        )
    elif request.cluster is not None:
        problem.cluster = pd.factorize(values[request.cluster], sort=True)[0]
    if request.cluster is not None:
        _check_clusters(problem)
    if request.folds is not None:
        problem.fold = pd.factorize(values[request.folds], sort=True)[0]
    if request.exact:
        keys = np.column_stack([pd.factorize(values[n], sort=True)[0] for n in request.exact])
        problem.exact = np.unique(keys, axis=0, return_inverse=True)[1]
    problem.calipers = {n: numbers("caliper's column", n, values[n]) for n in request.calipers}
    for name in request.by_columns:
        problem.groups |= subgroups.masks(name, columns.labels(name))
    if roles.x is not None:
        wide = request.regularized and all(one.z is not roles.x for one in roles.responses)
        problem.x = _model("treatment", roles.x, columns, problem, wide)
    models, problems = {id(roles.x): problem.x, id(None): None}, []
    for response, y in zip(roles.responses, outcomes, strict=True):
        if response.z is not None and id(response.z) not in models:
            models[id(response.z)] = _model("outcome", response.z, columns, problem)
        own = replace(problem, request=response.request, y=y, z=models[id(response.z)])
        problems.append(responses.with_summary(own, response, columns))
    findings[:] = dict.fromkeys(findings)
    adjusted = dict.fromkeys([*roles.covariates, *request.exact, *request.calipers])
    measured = as_measured(problems[0] if problems else problem, adjusted, columns)
    origin, dates = Origin(data), frozenset(filter(frame.holds_dates, adjusted))
    for own in (problem, *problems):
        own.covariates, own.dates, own.origin = measured, dates, origin
    if not is_list(request.outcome):
        return problems[0] if problems else problem
    responses.name_apart(problems)
    return replace(problems[0], listed=problems)


def _value_findings(roles: Roles, columns: Columns) -> Iterator[Finding]:
    left_sides = {roles.treatment.label, *(f.label for one in roles.responses for f in one.factors)}
    for name, column in columns.values.items():
        levels = column.categories if isinstance(column, pd.Categorical) else ()
        if name in roles.covariates and len(levels) == 1:
            message = f"The factor {name!r} has a single level, so it adjusts for nothing."
            yield Finding("single_level", message)
        # In a response, the spellings of yes and of no are merged.
        if not (name in left_sides and all(frames.truth(level) is not None for level in levels)):
            yield from doubts(name, roles.uses[name], columns)


def _refuse_lost_arms(name: str, columns: Columns, named: list[object]) -> None:
    if len(columns.rows) == len(columns.places) or name in columns.frame.dates:
        return
    as_labels = [name] if isinstance(columns.values[name], pd.Categorical) else []
    column = columns.frame.read([name], as_labels, [name])[name]
    values = pd.Series(column).dropna().unique().tolist()
    left = set(pd.unique(columns.values[name]).tolist())
    words = columns.words(name)
    if words and not as_labels:
        left |= set(labels.non_answers(np.array(values), words, named))
    lost = [words.get(value, frames.plain(value)) for value in values if value not in left]
    # Spellings of yes and of no are merged, so losing one of them loses no arm.
    if lost and any(frames.truth(value) is None for value in values):
        raise InputError(
            f"Every row of the arm {listing(lost)} of {name!r} has a missing value. Fill them in, "
            "or leave that arm's rows out."
        )


def _identifiers(
    name: str, columns: Columns, cluster: str | None, findings: list[Finding]
) -> np.ndarray:
    """Line the identifiers up with the input. A row that lacks one is analysed all the same."""
    read, ids = columns.frame.identifiers(name), np.full(columns.places[-1] + 1, None)
    if len(read) != len(columns.places):
        raise InputError(f"The id {name!r} has {len(read)} rows, not {len(columns.places)}.")
    ids[columns.places] = read
    used = pd.Series(ids[columns.rows], columns.rows + 1, object)
    # An id that also names the clusters is expected to repeat.
    repeated = used.duplicated() & (name != cluster)
    if len(unclear := used[used.isna() | repeated]):
        found = "none" if unclear.iloc[0] is None else f"{listing([unclear.iloc[0]])} again"
        message = (
            f"The id {name!r} is missing or repeated in {len(unclear):,} of the rows used: "
            f"data row {unclear.index[0]} has {found}. Only row numbers tell such rows apart."
        )
        findings.append(Finding("unclear_ids", message))
    return ids


def _weights(problem: Problem, weights: np.ndarray) -> np.ndarray:
    name = problem.request.weights
    require(weights >= 0, weights, problem.rows, f"The weights {name!r} must not be negative")
    for arm, word in arm_names(problem):
        if not weights[problem.d == arm].any():
            raise InputError(
                f"The weights {name!r} are all zero in the {word} arm, so it is empty."
            )
    return weights / weights[weights > 0].mean()


def _check_clusters(problem: Problem) -> None:
    codes, name, present = np.asarray(problem.cluster), problem.request.cluster, problem.weights > 0
    for arm, word in arm_names(problem):
        if len(pd.unique(codes[present & (problem.d == arm)])) < 2:
            raise InputError(
                f"All {word} rows lie in one cluster of {name!r}; errors need several."
            )


def _model(
    role: str, formula: Formula, columns: Columns, problem: Problem, regularized: bool = False
) -> Covariates:
    matrix = design_matrix(formula, columns, problem.findings, regularized)
    if regularized:
        basis = Basis(list(range(len(matrix.names))), np.zeros((0, 0)))
    else:
        basis = _basis(role, matrix, problem)
    extremes = dominated(matrix.names, matrix.values.T)
    # Outliers that have a dummy of their own do not affect the column's slope.
    flagged = [np.flatnonzero(c) for c in matrix.values.T] if extremes else []
    extremes = [one for one in extremes if not any(np.array_equal(one.far, f) for f in flagged)]
    problem.findings += [one.finding(problem.rows) for one in extremes]
    return Covariates(matrix, basis, [row for one in extremes for row in one.far.tolist()])


def _basis(role: str, matrix: Matrix, problem: Problem) -> Basis:
    basis = find_basis(matrix.values, problem.weights) if matrix.names else None
    if basis is None or not basis.kept:
        raise InputError(f"The {role} formula has no column that is not zero.")
    if len(basis.kept) >= np.count_nonzero(problem.weights):
        # A penalised score is here only if the outcome model has the same covariates.
        role = "outcome" if problem.request.regularized else role
        raise InputError(
            f"The {role} formula makes {len(matrix.names)} columns, which needs more than "
            f"{np.count_nonzero(problem.weights)} rows."
            + " A penalised score, such as fit='lasso', does not."
            * (role == "treatment" and problem.request.reference is None)
        )
    dropped = [name for i, name in enumerate(matrix.names) if i not in basis.kept]
    # Columns that are missing together have the same indicator, which is no fault of the formula.
    dropped = [name for name in dropped if not marks_gaps(name)]
    if dropped:
        message = (
            f"Dropped {listing(dropped, 10)} from the {role} model: constant, or collinear "
            "with earlier columns."
        )
        problem.findings.append(Finding("dropped_columns", message))
    return basis
