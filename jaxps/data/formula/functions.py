"""The functions that a formula may call: formulaic's, and the commonest of R and Stata."""

import ast
import builtins
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxps.data.formula.splines import natural_spline
from jaxps.data.reading import dates
from jaxps.data.reading.frames import listing, quoted, yes_no

_Operand: TypeAlias = np.ndarray | pd.Series | float

# These take their first argument as labels, not as numbers.
OF_LABELS = {"C", "factor", "as_factor", "hashed", "dmy", "mdy"}
# What to write for some functions of R, Stata and Excel that have no exact counterpart.
INSTEAD = {
    "rcs": "ns(x, df=4)",
    "s": "bs(x, df=4)",
    "cut": "C(np.digitize(x, [30, 50]))",
    "relevel": "C(x, Treatment('level'))",
    "interaction": "C(a):C(b)",
    "ordered": "C(x)",
    "as_character": "C(x)",
    "quantile": "np.quantile(x, 0.5)",
    "inlist": "I(x %in% c(1, 3))",
    "inrange": "I(30 <= x <= 50)",
    "cond": "ifelse(x > 0, x, 0)",
    "IF": "ifelse(x > 0, x, 0)",
    "year": "x.dt.year",
    "month": "x.dt.month",
    "missing": "is.na(x)",
    "is_missing": "is.na(x)",
}


def hint(code: ast.expr, error: Exception) -> str:
    """What to write, where the library's own error does not say."""
    if isinstance(error, NameError):
        return ". A formula sees the columns, NumPy as np, and the functions in the manual."
    calls = [node for node in ast.walk(code) if isinstance(node, ast.Call)]
    if any(getattr(c.func, "id", None) in ("min", "max") and len(c.args) > 1 for c in calls):
        return " For the least or greatest in each row, write pmin() or pmax()."
    if isinstance(error, TypeError) and str(error).startswith("C()"):
        return " (to choose the omitted level, write C(x, Treatment('level')))"
    return ""


def as_number(value: _Operand) -> ArrayLike:
    """True counts as 1: NumPy would add two conditions as a logical or."""
    is_condition = getattr(value, "dtype", None) in (bool,)
    return np.multiply(value, 1) if is_condition else value


def as_real(value: _Operand) -> ArrayLike:
    """NumPy refuses to raise a whole number to a negative whole power."""
    is_whole = hasattr(value, "dtype") and value.dtype.kind in "bi"
    return np.multiply(value, 1.0) if is_whole else value


def amount(column: pd.Series) -> pd.Series:
    if (answers := yes_no(column.array)) is None:
        name = quoted(str(column.name))
        raise ValueError(
            f"{name} is a factor. Compare it, as in {name} == 'a', or write as.numeric({name}) if "
            "its levels are numbers"
        )
    return pd.Series(answers)


def logical(operation: np.ufunc, *values: _Operand) -> ArrayLike:
    """Conditions, 0/1 columns and yes/no columns all combine with `&`, `|` and `!`."""
    whole = all(np.asarray(value).dtype.kind in "iu" for value in values)
    is_mask = whole and operation is np.bitwise_and and isinstance(values[-1], int)
    return operation(*(values if is_mask else map(_condition, values)))


def _condition(value: _Operand) -> ArrayLike:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        if (answers := yes_no(value.array)) is None:
            raise ValueError(
                f"{value.name} is not yes or no; compare it, as in {value.name} == 'a'"
            )
        return pd.Series(answers == 1)
    return np.not_equal(value, 0) if np.asarray(value).dtype.kind in "iuf" else value


def is_in(value: object, levels: Iterable[object]) -> ArrayLike:
    if np.isscalar(value):
        return value in levels
    return pd.Series(value).isin([levels] if np.isscalar(levels) else list(levels))


def timed(days: pd.Series, is_length: bool) -> pd.Series:
    """Numbers of days as dates or durations again, for pandas' `.dt`."""
    if days.dtype.kind != "f":
        return days
    # Whole milliseconds, or rounding could put 09:00 in the eighth hour.
    kind = "timedelta64[ms]" if is_length else "datetime64[ms]"
    return pd.Series(np.round(days.to_numpy() * 86_400_000).astype(np.int64).astype(kind))


def coded(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> object:
    """formulaic's C, which would give a value outside the levels the omitted level's zeros."""
    from formulaic.transforms import C

    if isinstance(contrasts, list | tuple) and np.ndim(contrasts) == 1:
        raise ValueError("give the levels with levels=")
    if levels is not None:
        levels = _checked_levels(data, levels)
    return C(data, contrasts, levels=levels, **options)


def _checked_levels(data: Any, levels: Any) -> list[Any]:
    levels, held = [levels] if np.isscalar(levels) else list(levels), pd.Series(data)
    if len(set(levels)) < len(levels):
        raise ValueError("levels= names a level twice")
    if len(outside := held[~held.isin(levels)].dropna().unique()):
        raise ValueError(
            f"levels= leaves out {listing(outside.tolist())}. List every value, or leave such rows "
            "out of the data"
        )
    # As the column spells them, so that a level has one name in the model and in the balance.
    return [float(level) for level in levels] if held.dtype.kind == "f" else levels


def factor(data: Any, second: Any = None, labels: Any = None, **options: Any) -> object:
    """R's factor(x, levels, labels), which takes the options of C too."""
    is_list = isinstance(second, list | tuple | range) and np.ndim(second) == 1
    options = ({"levels": second} if is_list else {"contrasts": second}) | options
    if labels is not None:
        levels = options.get("levels", sorted(pd.Series(data).unique()))
        if len(labels) != len(levels := _checked_levels(data, levels)):
            raise ValueError(f"labels= needs a name for each of the {len(levels)} levels")
        data = pd.Series(data).astype(object).map(dict(zip(levels, labels, strict=True)))
        options["levels"] = list(dict.fromkeys(labels))
    return coded(data, **options)


def _round(value: np.ndarray | float, digits: int | None = None) -> ArrayLike:
    # A single number becomes an int, so that it can be a degree or a count.
    return round(value, digits) if isinstance(value, float) else np.round(value, digits or 0)


def _date(rows: np.ndarray, value: pd.Series | str | float) -> ArrayLike:
    if isinstance(value, str):
        if np.isnan(day := dates.day_number(value)):
            raise ValueError(f"write {value!r} like '2020-12-31'")
        return day
    if isinstance(value, pd.Series) and value.dtype.kind != "f":
        return dates.written_days(quoted(str(value.name)), pd.Categorical(value), rows)
    return (
        dates.packed_days(value)
        if isinstance(value, pd.Series) and dates.is_packed(value)
        else value
    )


def _log(value: _Operand, base: float | None = None) -> ArrayLike:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def _numeric(value: ArrayLike) -> pd.Series:
    return pd.Series(np.asarray(value).astype(float))


def _days(day_first: bool, rows: np.ndarray, value: pd.Series) -> ArrayLike:
    if value.dtype.kind == "f":
        raise ValueError(f"{value.name} does not hold dates as text")
    return dates.written_days(quoted(str(value.name)), pd.Categorical(value), rows, day_first)


def _if_else(condition: ArrayLike, yes: ArrayLike, no: ArrayLike) -> np.ndarray:
    return np.where(_condition(condition), yes, no)


def _first_known(first: _Operand, second: _Operand) -> pd.Series:
    first, second = np.asarray(first), np.asarray(second)
    if {first.dtype.kind, second.dtype.kind} & set("OUS"):
        first, second = first.astype(object), second.astype(object)
    return pd.Series(np.where(pd.isna(first), second, first))


_FROM_NUMPY = "sqrt exp expm1 log2 log10 log1p floor ceil sign sin cos abs mean median pi"
_OURS: dict[str, object] = {
    "np": np,
    "I": lambda value: value,
    "c": lambda *values: list(values),
    "log": _log,
    "ln": np.log,
    "exp10": lambda value: np.power(10.0, value),
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "round": _round,
    "pmin": lambda *values, na_rm=False: functools.reduce(np.fmin if na_rm else np.minimum, values),
    "pmax": lambda *values, na_rm=False: functools.reduce(np.fmax if na_rm else np.maximum, values),
    "is_na": pd.isna,
    "coalesce": lambda *values: functools.reduce(_first_known, values),
    "ns": natural_spline,
    "C": coded,
    "factor": factor,
    "as_factor": factor,
    "sd": functools.partial(np.std, ddof=1),
    "ifelse": _if_else,
    "as_numeric": _numeric,
    "as_integer": lambda value: np.trunc(_numeric(value)),
} | {name: getattr(np, name) for name in _FROM_NUMPY.split()}
# These take each row's position in the input first, to name it in a message.
_WITH_ROWS: dict[str, Callable[..., ArrayLike]] = {
    "as_Date": _date,
    "dmy": functools.partial(_days, True),
    "mdy": functools.partial(_days, False),
}


def find(name: str, rows: np.ndarray | None = None) -> object:
    """What a name means when it is no column; None if nothing."""
    if name in _OURS:
        return _OURS[name]
    if name in _WITH_ROWS:
        return functools.partial(_WITH_ROWS[name], rows)
    # Importing formulaic takes longer than many an analysis, and plain numbers do not need it.
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS.get(name, getattr(builtins, name, None))
