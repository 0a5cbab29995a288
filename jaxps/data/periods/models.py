"""The designs of the logits, and what each of them may hold."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxps.data.formula.matrices import Matrix, design_matrix
from jaxps.data.formula.terms import Formula
from jaxps.data.periods.order import Order, is_function_of
from jaxps.data.periods.tiles import Tiling
from jaxps.data.problem import Covariates
from jaxps.data.reading.columns import Columns
from jaxps.data.reading.extremes import dominated
from jaxps.data.reading.frames import listing, quoted
from jaxps.data.whitening import Basis, find_basis, whitened
from jaxps.errors import InputError
from jaxps.estimators.nuisances.pooled_logits import CENSORING, LOGITS, NUMERATOR, TREATMENT
from jaxps.findings import Finding
from jaxps.kernels.fitting.design import DesignMatrix
from jaxps.kernels.periods.histories import Histories

# So many persons do not share a value, or lack it, by chance.
_NO_CHANCE = 10


class Past(NamedTuple):
    """Each row's number among the histories of treatment: before its period, and through it.

    Attributes:
        firsts: the rows of the first period, untreated and treated.
    """

    before: np.ndarray
    through: np.ndarray
    firsts: list[np.ndarray]

    @classmethod
    def of(cls, order: Order, treated: np.ndarray) -> "Past":
        through = order.history_numbers(treated)
        firsts = [np.flatnonzero((order.period == 0) & arm) for arm in (~treated, treated)]
        return cls(np.where(order.period > 0, through[order.earlier(1)] + 1, 0), through, firsts)

    def tells_treatment(self, values: np.ndarray, exceptions: float = 0) -> bool:
        """Whether a column follows from the treatments, this period's among them, as a dose does.

        It does if the treatments determine it, or if in the first period all the untreated have
        one value, and the treated, but for this share of exceptions, have others.
        """
        untreated, treated = (values[rows] for rows in self.firsts)
        alike = min(len(untreated), len(treated)) >= _NO_CHANCE and not np.ptp(untreated)
        if alike and np.mean(treated == untreated[0]) <= exceptions:
            return True
        return is_function_of(values, self.through) and not is_function_of(values, self.before)


class Models(NamedTuple):
    """The designs, the standardised covariates, and the treatment's model in some chosen rows."""

    designs: dict[str, DesignMatrix]
    covariates: dict[str, np.ndarray]
    baseline: Covariates


def models_of(
    formulas: Mapping[str, Formula],
    columns: Columns,
    past: Past,
    tiling: Tiling,
    histories: Histories,
    chosen: np.ndarray,
    findings: list[Finding],
) -> Models:
    designs, covariates = dict[str, DesignMatrix](), dict[str, np.ndarray]()
    for name, formula in formulas.items():
        matrix = design_matrix(formula, columns, findings)
        for term, values in zip(matrix.names, matrix.values.T, strict=True):
            _check_term(name, term, values, past)
            if term not in covariates and not is_function_of(values, past.through):
                standard = (values - values.mean()) / values.std()
                covariates[term] = tiling.lay(standard.astype(np.float32))
        response, fitted = LOGITS[name].masks(histories)
        if name == TREATMENT:
            baseline = _in_rows(matrix, chosen)
        # A model of what never happens has nothing to weight for.
        if response[fitted].any():
            rows = np.asarray(fitted).ravel()[tiling.position]
            basis = _basis(name, matrix, rows, findings)
            designs[name] = _tiled(matrix.values, basis, tiling)
            findings += [
                one.finding(columns.rows) for one in dominated(matrix.names, matrix.values.T)
            ]
        del matrix, values
    return Models(designs, covariates, baseline)


def _check_term(model: str, term: str, values: np.ndarray, past: Past) -> None:
    if model in (TREATMENT, NUMERATOR) and past.tells_treatment(values):
        raise InputError(
            f"In the {model} formula, {term!r} depends on the period's own treatment, which it is "
            f"to predict. Use its value of the period before, lag({term.partition('[')[0]})."
        )
    if model not in (TREATMENT, CENSORING) and not is_function_of(values, past.through):
        raise InputError(
            f"The {model} formula may use only the period and whether each period of the study "
            f"was treated, and {term!r} is more than that. The weights would leave its confounding "
            "in place, and no outcome model here adjusts for it. Take it out."
        )


def _basis(model: str, matrix: Matrix, fitted: np.ndarray, findings: list[Finding]) -> Basis:
    basis = find_basis(matrix.values, 1.0 * fitted)
    if not 0 < len(basis.kept) < fitted.sum():
        raise InputError(
            f"The {model} formula makes {len(basis.kept)} columns that are not zero, and is fitted "
            f"on {fitted.sum():,} rows. It needs at least one, and more rows than columns."
        )
    if len(basis.kept) < len(matrix.names):
        # A lag of the treatment is rightly constant where only those not yet treated are fitted.
        kept = basis.kept if fitted.all() else find_basis(matrix.values, np.ones(len(fitted))).kept
        if dropped := [name for i, name in enumerate(matrix.names) if i not in kept]:
            message = f"Dropped {listing(dropped, 10)} from the {model} model: constant, or "
            findings.append(Finding("dropped_columns", f"{message}collinear with earlier columns."))
    return basis


def _tiled(values: np.ndarray, basis: Basis, tiling: Tiling) -> DesignMatrix:
    design = whitened(values, basis, len(tiling.period) * tiling.width, False)
    for column in np.asarray(design.columns):
        column[:] = tiling.lay(column[: len(values)]).ravel()
    return design


def _in_rows(matrix: Matrix, rows: np.ndarray) -> Covariates:
    factors = {name: a[rows].remove_unused_categories() for name, a in matrix.factors.items()}
    some = dataclasses.replace(matrix, values=matrix.values.T[:, rows].T, factors=factors)
    return Covariates(some, find_basis(some.values, np.ones(len(rows))), [])


def lags_across_persons(
    columns: Columns, names: list[str], order: Order, treated: np.ndarray, treatment: str
) -> Iterator[Finding]:
    """Tell of a column that was made by shifting the treatment down the whole frame."""
    first = order.period == 0
    for rows in (np.arange(len(first)), order.rows):
        shifted, starts = treated[rows[:-1]], first[rows[1:]]
        if not shifted[starts].any() or not first[rows[0]]:
            continue
        for name in names:
            values = columns.values[name]
            if isinstance(values, np.ndarray) and np.array_equal(values[rows[1:]], shifted):
                yield Finding(
                    "lag_across_persons",
                    f"In each person's first period, {name!r} holds the last treatment of the "
                    f"person before. Write lag({quoted(treatment)}), which stays within a person.",
                )
