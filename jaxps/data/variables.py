"""The variables of a baseline table, as they were measured and not as a model codes them."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxps.data.captions import bare_column, expression_caption
from jaxps.data.formula import expressions, parsing
from jaxps.data.formula.around_gaps import around_gaps
from jaxps.data.formula.evaluation import evaluate
from jaxps.data.formula.expressions import Factor
from jaxps.data.problem import Problem
from jaxps.data.reading.columns import Columns, Use, complete_rows
from jaxps.data.reading.frames import Column, Frame
from jaxps.data.reading.gaps import Gaps
from jaxps.data.roles import is_list
from jaxps.errors import InputError
from jaxps.render.numbers import capitalised

_MOST_LEVELS = 200
Names = str | Sequence[str] | None


class Variable(NamedTuple):
    """A variable's values in the rows used: numbers or categories, with any gaps left open.

    Attributes:
        column: the one whose value labels apply, if it is a plain column.
        is_date: its numbers are days since 1970.
    """

    name: str
    caption: str
    values: Column
    column: str | None
    is_date: bool = False


def as_measured(problem: Problem, names: Collection[str], columns: Columns) -> dict[str, Column]:
    """Keep the covariates, since the user may edit the frame. A model's own column is no copy."""
    plain = {
        name: matrix.values[:, i]
        for matrix in problem.matrices
        for i, name in enumerate(matrix.names)
        if name in names and name not in columns.gaps and matrix.labels.get(frozenset([name]))
    }
    values = columns.unfilled().values
    return {name: plain[name] if name in plain else values[name].copy() for name in names}


def variables(problem: Problem, names: Names) -> list[Variable]:
    """Return those that are named, or else the covariates."""
    if names is None:
        coded = {
            bare_column(factor)
            for matrix in problem.matrices
            for factor in matrix.made_of
            if factor.shown in matrix.factors
        }
        return [
            _of_column(problem, name, name, values, name in coded)._replace(
                is_date=name in problem.dates
            )
            for name, values in problem.covariates.items()
        ]
    listed = list(names) if is_list(names) else [names]
    if not all(isinstance(name, str) and name.strip() for name in listed):
        raise InputError(f"The variables must be a list of names, such as ['age'], not {names!r}.")
    factors = {name: _parsed(str(name), problem.columns) for name in listed}
    return list(_named(problem, factors))  # type: ignore[arg-type]


def _parsed(name: str, columns: Collection[str]) -> Factor:
    if name in columns:
        return expressions.column(name)
    formula = parsing.parse(name, set(columns))
    if len(formula.factors) != 1 or not formula.factors[0].uses:
        raise InputError(
            f"{name!r} is not one variable. List each alone, and put I() around a sum."
        )
    return formula.factors[0]


def _named(problem: Problem, factors: dict[str, Factor]) -> Iterator[Variable]:
    for name, factor in factors.items():
        column = bare_column(factor)
        values, is_date = problem.covariates.get(column or ""), column in problem.dates
        if values is None:
            values, is_date = _read(problem, expressions.column(column) if column else factor)
        if column is None:
            found = Variable(name, expression_caption(problem, factor), values, None)
        else:
            is_factor = expressions.called(factor.code) not in ("", "I") if factor.code else False
            found = _of_column(problem, name, column, values, is_factor)
        if len(getattr(found.values, "categories", ())) > _MOST_LEVELS:
            raise InputError(f"{name!r} has over {_MOST_LEVELS} levels: is it an identifier?")
        yield found._replace(is_date=is_date)


def _of_column(problem: Problem, name: str, column: str, values: Column, coded: bool) -> Variable:
    if not isinstance(values, pd.Categorical) and (words := problem.value_labels.get(column)):
        codes = pd.unique(values[~np.isnan(values)]).tolist()
        # A measurement may have a label or two, such as "90 or older".
        coded |= 2 < len(codes) <= 2 * sum(code in words for code in codes)
    found = pd.Categorical(values) if coded else values
    return Variable(
        name, capitalised(problem.variable_labels.get(column, "")) or column, found, column
    )


def _read(problem: Problem, factor: Factor) -> tuple[Column, bool]:
    """Read a variable that the analysis did not use, and tell whether it holds dates."""
    if problem.origin.data is None:
        raise InputError(
            f"A result that was pickled keeps only its covariates, and not {factor.label!r}. "
            "Estimate it again, or make the table before pickling."
        )
    frame = Frame(problem.origin.data)
    known = [name for name in problem.covariates if name in frame.names]
    frame.hold([*factor.uses, *known])
    terms = [name for name, use in factor.uses.items() if use != Use.LABEL]
    factor = around_gaps(factor, frame, dict.fromkeys(terms, ()), [], True)
    answered = {name: () for name in factor.uses if not frame.is_derived(name)}
    columns = complete_rows(frame, dict(factor.uses), answered, Gaps(False, {*factor.uses}, {}), [])
    rows = np.searchsorted(columns.rows, problem.rows).clip(None, len(columns.rows) - 1)
    now = frame.read(known, []) if known else {}
    same = (_agree(problem.covariates[name], now[name][rows]) for name in known)
    if not np.array_equal(columns.rows[rows], problem.rows) or not all(same):
        raise InputError(
            f"The data have changed since the analysis, or come in another order, so "
            f"{factor.label!r} cannot be lined up with the weights. Collect a lazy frame first."
        )
    value = evaluate(factor, columns, [])
    value = getattr(value, "__wrapped__", value)
    if getattr(value, "shape", None) != columns.rows.shape:
        raise InputError(f"{factor.label!r} must give one value for every row. Name its column.")
    values = pd.Series(Frame({"value": value}).read(["value"], [])["value"])
    if (gap := columns.lacking(factor.uses)) is not None:
        values = values.mask(gap)
    found = values.values[rows]
    found = found.remove_unused_categories() if isinstance(found, pd.Categorical) else found
    return found, factor.code is None and frame.holds_dates(factor.label)


def _agree(before: Column, now: Column) -> bool:
    if isinstance(before, pd.Categorical) or isinstance(now, pd.Categorical):
        old, new = (pd.factorize(a[~pd.isna(before)])[0] for a in (before, now))
        return np.array_equal(old, new)
    return bool((np.isclose(before, now, 1e-6, 0) | np.isnan(before)).all())
