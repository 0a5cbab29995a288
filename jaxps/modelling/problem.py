"""From a frame and formulas to checked arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from jaxps.choices import MissingName
from jaxps.errors import InputError, check_choice
from jaxps.modelling import formulas, frames
from jaxps.modelling.formulas import Matrix
from jaxps.modelling.frames import Column, Frame, is_categorical, listing
from jaxps.modelling.treatments import find_arms
from jaxps.modelling.whitening import Basis, find_basis

MAX_SUBGROUPS = 100
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Request:
    """The columns and formulas that the user named.

    Attributes:
        outcome: None at the design stage, before anyone looks at one.
        reference: the arm that the others are compared with; None for a binary treatment.
    """

    treatment: str
    outcome: str | None
    treated: object = None
    score: str | None = None
    weights: str | None = None
    cluster: str | None = None
    by: str | None = None
    missing: MissingName = "drop"
    exact: tuple[str, ...] = ()
    reference: object = None


@dataclass(frozen=True)
class Model:
    matrix: Matrix
    basis: Basis

    @property
    def names(self) -> list[str]:
        """Of the columns that are fitted."""
        return [self.matrix.names[i] for i in self.basis.kept]


@dataclass
class Problem:
    """The complete rows of the data, as arrays.

    Attributes:
        rows: their positions in the input, which has `input_rows`.
        outcome, y: "" and zeros if the request has no outcome.
        d: each row's arm, numbered from 0, the control or reference.
        arms: the arms' own labels, in that order.
        weights: sampling weights, scaled to average 1 where positive.
        exact: a number for each combination of the columns that matches must agree on.
        groups: for each level of `by`, a mask of its rows.
        warnings: what was done to the data that the user should know.
    """

    request: Request
    columns: list[str]
    input_rows: int
    rows: np.ndarray
    treatment: str
    outcome: str
    d: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    score: np.ndarray | None = None
    cluster: np.ndarray | None = None
    exact: np.ndarray | None = None
    x: Model | None = None
    z: Model | None = None
    groups: dict[object, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    arms: tuple[object, ...] = (0, 1)

    @property
    def binary(self) -> bool:
        return bool(self.outcome) and bool(((self.y == 0) | (self.y == 1)).all())

    def levels(self) -> dict[str, dict[str, np.ndarray]]:
        """For each factor of the models, the indicator of each level, the omitted one too."""
        matrices = [model.matrix for model in (self.z, self.x) if model is not None]
        homes = {factor: matrix for matrix in matrices for factor in matrix.factors}
        return {factor: matrix.levels(factor) for factor, matrix in homes.items()}

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values for the rows used, lined up with the input; NaN where a row was dropped."""
        full = np.full(self.input_rows, np.nan)
        full[self.rows] = values[: len(self.rows)]
        return full


def build(data: object, request: Request) -> Problem:
    check_choice("missing", request.missing, ("drop", "raise"))
    frame, warnings = Frame(data), list[str]()
    names = frame.names
    treatment, x_text = formulas.split("treatment", request.treatment, names)
    outcome, z_text = "", None
    if request.outcome is not None:
        outcome, z_text = formulas.split("outcome", request.outcome, names)
    responses = [formulas.response(text, names) for text in (treatment, outcome) if text]
    x_formula = formulas.parse(x_text, names) if x_text else None
    z_formula = x_formula if z_text == x_text else formulas.parse(z_text, names) if z_text else None
    if z_formula is not None:
        z_formula = _without_treatment(z_formula, responses[0].expr, names, warnings)

    needed = [name for factor in responses for name in formulas.variables(factor, names)]
    covariates: dict[str, bool] = {}
    for formula in (x_formula, z_formula):
        for name, bare in (formulas.variables(formula, names) if formula else {}).items():
            covariates[name] = bare or covariates.get(name, False)
    roles = {role: getattr(request, role) for role in ("score", "weights", "cluster", "by")}
    for role, name in roles.items():
        if name is not None and not isinstance(name, str):
            raise InputError(f"{role} must be the name of a column, not {type(name).__name__}.")
    needed += [*covariates, *request.exact, *(name for name in roles.values() if name is not None)]
    columns, rows, input_rows = _complete_rows(frame, needed, request.missing, warnings)
    for name, bare in covariates.items():
        if bare and name in frame.text:
            frames.refuse_numbers_as_text(name, columns[name], rows)
        if is_categorical(columns[name]) and len(columns[name].categories) == 1:
            warnings.append(f"The factor {name!r} has a single level, so it adjusts for nothing.")

    def value(factor: Any) -> Column:
        if factor.expr in columns:
            return columns[factor.expr]
        computed = Frame({factor.expr: formulas.evaluate_response(factor, columns)})[factor.expr]
        if len(computed) != len(rows) or pd.isna(computed).any():
            raise InputError(f"{factor.expr!r} does not give a number in every row.")
        return computed

    def numbers(role: str, name: str, column: Column) -> np.ndarray:
        return _finite(name, frames.as_numbers(role, name, column, rows), rows)

    treatment, outcome = responses[0].expr, outcome and responses[1].expr
    declared = treatment not in frame.text
    d, arms = find_arms(
        treatment, value(responses[0]), request.treated, request.reference, {}, declared
    )
    y = numbers("outcome", outcome, value(responses[1])) if outcome else np.zeros(len(d))
    problem = Problem(request, names, input_rows, rows, treatment, outcome, d, y, np.ones(len(d)))
    problem.warnings, problem.arms = warnings, arms
    if request.weights is not None:
        problem.weights = _weights(
            problem, numbers("weight", request.weights, columns[request.weights])
        )
    if request.score is not None:
        problem.score = numbers("score", request.score, columns[request.score])
        inside = (problem.score > 0) & (problem.score < 1)
        _require(
            inside,
            problem.score,
            rows,
            f"The score {request.score!r} must lie strictly between 0 and 1",
        )
    if request.cluster is not None:
        problem.cluster = _clusters(problem, columns[request.cluster])
    if request.exact:
        codes = np.column_stack([pd.factorize(columns[n], sort=True)[0] for n in request.exact])
        problem.exact = np.unique(codes, axis=0, return_inverse=True)[1]
    if request.by is not None:
        problem.groups = _groups(request.by, columns[request.by])
    if x_formula is not None:
        problem.x = _model("treatment", x_formula, columns, problem)
    if z_formula is not None:
        same = z_formula is x_formula
        problem.z = problem.x if same else _model("outcome", z_formula, columns, problem)
    return problem


def _without_treatment(
    formula: SimpleFormula, treatment: str, names: list[str], warnings: list[str]
) -> SimpleFormula:
    if treatment not in formulas.variables(formula, names):
        return formula
    rest = SimpleFormula([term for term in formula if formulas.key(term) != {treatment}])
    if treatment in formulas.variables(rest, names):
        raise InputError(
            f"Leave the treatment {treatment!r} out of the outcome formula. For separate slopes in "
            "each arm, use method='ipwra', 'aipw' or 'ra'."
        )
    warnings.append(f"{treatment!r} was dropped from the outcome formula: each method adds it.")
    return rest


def _complete_rows(
    frame: Frame, needed: list[str], missing: str, warnings: list[str]
) -> tuple[dict[str, Column], np.ndarray, int]:
    columns = {name: frame[name] for name in needed}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"The columns must have one length, not {lengths}.")
    count = next(iter(lengths.values()))
    if not count:
        raise InputError("The data have no rows.")
    gaps = {name: gap for name, column in columns.items() if (gap := pd.isna(column)).any()}
    rows = np.arange(count)
    if gaps:
        rows = np.flatnonzero(~np.any(list(gaps.values()), 0))
        by_column = ", ".join(f"{name}: {gap.sum()}" for name, gap in gaps.items())
        found = f"{count - len(rows)} of {count} rows have missing values ({by_column})"
        if missing == "raise" or not len(rows):
            raise InputError(f"{found}. Fill them in, or leave those rows or columns out.")
        warnings.append(f"{found} and were dropped.")
        columns = {name: column[rows] for name, column in columns.items()}
    for name, column in columns.items():
        if is_categorical(column):
            columns[name] = column.remove_unused_categories()
        else:
            _finite(name, column, rows)
    return columns, rows, count


def _require(holds: np.ndarray, values: np.ndarray, rows: np.ndarray, rule: str) -> None:
    if not holds.all():
        first = holds.argmin()
        raise InputError(f"{rule}, but data row {rows[first] + 1} holds {values[first]:g}.")


def _finite(name: str, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    _require(np.isfinite(values), values, rows, f"{name!r} must have no infinite values")
    return values


def _arm_names(problem: Problem) -> list[tuple[int, str]]:
    if problem.request.reference is None:
        return [(1, "treated"), (0, "control")]
    return [(arm, repr(name)) for arm, name in enumerate(problem.arms)]


def _weights(problem: Problem, weights: np.ndarray) -> np.ndarray:
    name = problem.request.weights
    _require(weights >= 0, weights, problem.rows, f"The weights {name!r} must not be negative")
    for arm, word in _arm_names(problem):
        if not weights[problem.d == arm].any():
            raise InputError(
                f"The weights {name!r} are all zero in the {word} arm, so it is empty."
            )
    return weights / weights[weights > 0].mean()


def _clusters(problem: Problem, column: Column) -> np.ndarray:
    codes = pd.factorize(column, sort=True)[0]
    name, present = problem.request.cluster, problem.weights > 0
    for arm, word in _arm_names(problem):
        if len(pd.unique(codes[present & (problem.d == arm)])) < 2:
            raise InputError(
                f"All {word} rows lie in one cluster of {name!r}; errors need several."
            )
    if codes.max() + 1 < _FEW_CLUSTERS:
        problem.warnings.append(
            f"{name!r} has only {codes.max() + 1} clusters; the errors are likely too small."
        )
    return codes


def _groups(name: str, column: Column) -> dict[object, np.ndarray]:
    codes, levels = pd.factorize(column, sort=True)
    if len(levels) > MAX_SUBGROUPS:
        raise InputError(f"by={name!r} has {len(levels)} levels; the limit is {MAX_SUBGROUPS}.")
    return {frames.plain(level): codes == i for i, level in enumerate(levels.tolist())}


def _model(
    role: str, formula: SimpleFormula, columns: dict[str, Column], problem: Problem
) -> Model:
    used = {name: columns[name] for name in formulas.variables(formula, problem.columns)}
    matrix = formulas.design_matrix(formula, used, problem.rows)
    basis = find_basis(matrix.values, problem.weights) if matrix.names else None
    if basis is None or not basis.kept:
        raise InputError(f"The {role} formula has no column that is not zero.")
    if len(basis.kept) >= np.count_nonzero(problem.weights):
        raise InputError(
            f"The {role} formula makes {len(matrix.names)} columns, which needs more than "
            f"{np.count_nonzero(problem.weights)} rows."
        )
    dropped = [name for i, name in enumerate(matrix.names) if i not in basis.kept]
    if dropped:
        problem.warnings.append(
            f"Dropped {listing(dropped, 10)} from the {role} model: constant, or collinear with "
            "earlier columns."
        )
    return Model(matrix, basis)
