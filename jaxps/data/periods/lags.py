"""`lag()` within a person. The lag of an expression is that expression of its columns' lags."""

import ast
import copy
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxps.data.formula.around_gaps import asks_for_gaps
from jaxps.data.formula.expressions import Factor, called, column_name
from jaxps.data.periods.order import Order
from jaxps.data.reading.columns import Columns, Use
from jaxps.data.reading.frames import Column, quoted
from jaxps.data.reading.labels import meaning
from jaxps.errors import InputError
from jaxps.findings import Finding

_USAGE = "Write lag(x), lag(x, 2) or, for a column, lag(x, default=0) or lag(x, default=x0)."

_DOWN_THE_FRAME = {"shift", "roll", "diff", "pct_change", "rolling", "expanding", "ewm"}
_DOWN_THE_FRAME |= {"ffill", "bfill", "interpolate", "cumsum", "cumprod", "cummax", "cummin"}


class Lag(NamedTuple):
    """A column so many periods earlier.

    Attributes:
        default: the user's value for the time before the first period.
        start: the column that the user named in place of one value.
    """

    column: str
    steps: int
    default: object = None
    start: str | None = None

    @property
    def at_first(self) -> str | None:
        """The column whose first value stands before the first period, unless a constant does."""
        return (self.start or self.column) if self.default is None else None

    def __str__(self) -> str:
        options = [quoted(self.column), *[str(self.steps)] * (self.steps > 1)]
        options += [f"default={self.default!r}"] * (self.default is not None)
        options += [f"default={quoted(self.start)}"] if self.start else []
        return f"lag({', '.join(options)})"


def _lags_in(node: ast.AST | None) -> bool:
    return node is not None and any(map(_is_lag, ast.walk(node)))


def _is_lag(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "lag"


class _Lagger(ast.NodeTransformer):
    def __init__(self, factor: Factor, lags: dict[str, Lag]) -> None:
        self.factor, self.lags, self.uses = factor, lags, dict[str, Use]()
        self.steps, self.default, self.start = 0, None, cast(str | None, None)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if asks_for_gaps(node) and _lags_in(node):
            raise InputError(
                f"In {self.factor.label!r}, {called(node).replace('_', '.')}() has nothing to "
                f"find, since a lag is never missing. {_USAGE}"
            )
        if not _is_lag(node):
            return self.generic_visit(node)
        given = dict(zip(("x", "n", "default"), node.args, strict=False))
        given |= {"n" if one.arg == "k" else str(one.arg): one.value for one in node.keywords}
        if start := "default" in given and column_name(given["default"]):
            del given["default"]
        try:
            subject, options = given.pop("x"), {k: ast.literal_eval(v) for k, v in given.items()}
        except (KeyError, ValueError):
            raise InputError(f"Cannot evaluate {self.factor.label!r}. {_USAGE}") from None
        steps, default = options.pop("n", 1), options.pop("default", None)
        plain = (default is None and not start) or (column_name(subject) and not self.steps)
        if options or len(node.args) > 3 or type(steps) is not int or steps < 1 or not plain:
            raise InputError(f"Cannot evaluate {self.factor.label!r}. {_USAGE}")
        self.steps, self.default, self.start = self.steps + steps, default, start or None
        found = self.visit(subject)
        self.steps, self.default, self.start = self.steps - steps, None, None
        return found

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if (name := column_name(node)) is None:
            return node
        use = self.factor.uses[name]
        if self.steps:
            lag = Lag(name, self.steps, self.default, self.start)
            self.lags[name := str(lag)] = lag
        self.uses[name] = use
        return ast.Name(f"`{name}`", ast.Load())


def refuse_row_order(factor: Factor) -> None:
    for name in _DOWN_THE_FRAME.intersection(map(called, ast.walk(factor.code or ast.Pass()))):
        raise InputError(
            f"In {factor.label!r}, {name}() goes by the order of the rows, and not by a person's "
            "periods. Write it with lag(), or compute it as a column of the data."
        )


def with_lags(factor: Factor, lags: dict[str, Lag]) -> Factor | None:
    """Rewrite a factor that has lags with lagged columns, which are added to `lags`."""
    if factor.code is None or not _lags_in(factor.code):
        return None
    lagger = _Lagger(factor, lags)
    code = lagger.visit(copy.deepcopy(factor.code))
    if name := column_name(code):
        return dataclasses.replace(factor, uses={name: Use.TERM}, code=None)
    return dataclasses.replace(factor, uses=lagger.uses, code=code)


def rows_read(name: str, lags: Collection[Lag], order: Order) -> np.ndarray:
    """Return the mask of the rows whose value of a column some lag takes."""
    later = order.lengths[order.person] - 1 - order.period
    steps = min((lag.steps for lag in lags if lag.column == name), default=np.inf)
    return (later >= steps) | ((order.period == 0) & any(lag.at_first == name for lag in lags))


def doubtful_starts(
    lags: Collection[Lag], numbered: Mapping[str, np.ndarray], order: Order, first_period: str
) -> Iterator[Finding]:
    """Tell of lags that bring a column's first value into a model that has no current one."""
    firsts = order.rows[order.starts]
    for lag in {one.column: one for one in lags if one.at_first and not one.start}.values():
        values = numbered[lag.column]
        if np.ptp(values[firsts]) and (values != values[firsts][order.person]).any():
            yield Finding(
                "lag_at_start",
                f"In the first period, {lag} is that period's own {lag.column!r}. If that is "
                "measured after the treatment, it holds part of the effect: name a column with "
                f"the value at baseline as the lag's default=, or add {first_period} and give any "
                f"one value as the default. If not, write {lag._replace(start=lag.column)}.",
            )


def add_lags(
    columns: Columns,
    lags: Mapping[str, Lag],
    order: Order,
    treated: np.ndarray,
    of_treatment: Collection[str],
) -> None:
    """Give the columns their lags. Before the first period a column has its first value.

    Args:
        of_treatment: the columns that tell the treatment, which have an untreated row's instead.
    """
    untreated, frame = np.where(treated, np.inf, order.period).argmin(), columns.frame
    for name, lag in lags.items():
        rows, before = order.earlier(lag.steps), order.period < lag.steps
        if lag.column in of_treatment:
            rows[before] = untreated
        values = columns.values[lag.column][rows]
        if lag.start is not None:
            values = _started(values, before, lag, columns, order)
        elif lag.default is not None:
            values = _filled(values, before, lag, columns)
        is_factor = isinstance(values, pd.Categorical)
        columns.values[name] = values.remove_unused_categories() if is_factor else values
        columns.levels[name] = columns.levels.get(lag.column, [])
        frame.value_labels[name] = columns.words(lag.column)
        if lag.column in frame.dates:
            frame.dates[name] = pd.Series(frame.dates[lag.column]).iloc[rows]


def _started(
    values: Column, before: np.ndarray, lag: Lag, columns: Columns, order: Order
) -> Column:
    start = columns.values[str(lag.start)][order.rows[order.starts][order.person]]
    if type(start) is not type(values):
        raise InputError(f"In {lag}, both columns must hold numbers, or both categories.")
    if isinstance(start, np.ndarray):
        return np.where(before, start, values)
    for code, level in enumerate(start.categories):
        rows = before & (start.codes == code)
        values = _filled(values, rows, lag._replace(default=level), columns)
    return values


def _filled(values: Column, before: np.ndarray, lag: Lag, columns: Columns) -> Column:
    if isinstance(values, np.ndarray):
        if not isinstance(lag.default, int | float):
            raise InputError(f"In {lag}, the default must be a number, as the column is.")
        return np.where(before, lag.default, values)
    levels = values.categories.tolist()
    level = meaning(lag.default, lag.column, levels, columns.words(lag.column))
    values = values.add_categories([lag.default]) if level is None else values
    values[before] = lag.default if level is None else level
    return values
