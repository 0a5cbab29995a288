"""The functions that a formula may call: formulaic's, and the commonest of R and Stata."""

import builtins
import functools

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxps.modelling import dates
from jaxps.modelling.frames import quoted, truth

# These take their first argument as labels, not as numbers.
OF_LABELS = {"C", "factor", "as_factor", "hashed", "dmy", "mdy"}
# What to write for some functions of R that have no exact counterpart.
INSTEAD = {
    "ns": "cr(x, df=4, constraints='center') or bs(x, df=4)",
    "rcs": "cr(x, df=4, constraints='center')",
    "s": "bs(x, df=4)",
    "cut": "C(np.digitize(x, [30, 50]))",
    "relevel": "C(x, Treatment('level'))",
    "interaction": "C(a):C(b)",
}


def as_number(value: ArrayLike) -> ArrayLike:
    """True counts as 1: NumPy would add two conditions as a logical or."""
    is_condition = getattr(value, "dtype", None) in (bool,)
    return np.multiply(value, 1.0) if is_condition else value


def logical(operation: np.ufunc, *values: ArrayLike) -> ArrayLike:
    """Conditions, 0/1 columns and yes/no columns all combine with `&`, `|` and `!`."""
    return operation(*map(_condition, values))


def _condition(value: ArrayLike) -> ArrayLike:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        answers = [truth(level) for level in value.cat.categories]
        if None in answers:
            raise ValueError(
                f"{value.name} is not yes or no; compare it, as in {value.name} == 'a'"
            )
        return pd.Series(np.array(answers)[value.cat.codes])
    return np.not_equal(value, 0) if np.asarray(value).dtype.kind == "f" else value


def is_in(value: ArrayLike, levels: ArrayLike) -> pd.Series:
    return pd.Series(value).isin(np.atleast_1d(np.array(levels, object)).tolist())


def _log(value: ArrayLike, base: float | None = None) -> ArrayLike:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def _numeric(value: ArrayLike) -> pd.Series:
    return pd.Series(np.asarray(value).astype(float))


def _days(day_first: bool, value: pd.Series) -> ArrayLike:
    if value.dtype.kind == "f":
        raise ValueError(f"{value.name} does not hold dates as text")
    return dates.written_days(quoted(str(value.name)), pd.Categorical(value), day_first)


def _if_else(condition: ArrayLike, yes: ArrayLike, no: ArrayLike) -> np.ndarray:
    return np.where(_condition(condition), yes, no)


_FROM_NUMPY = "sqrt exp expm1 log2 log10 log1p floor ceil sign sin cos round abs mean median pi"
_OURS: dict[str, object] = {
    "np": np,
    "I": lambda value: value,
    "c": lambda *values: list(values),
    "log": _log,
    "ln": np.log,
    "exp10": lambda value: np.power(10.0, value),
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "sd": functools.partial(np.std, ddof=1),
    "ifelse": _if_else,
    "as_numeric": _numeric,
    "as_integer": lambda value: np.trunc(_numeric(value)),
    "dmy": functools.partial(_days, True),
    "mdy": functools.partial(_days, False),
} | {name: getattr(np, name) for name in _FROM_NUMPY.split()}


def find(name: str) -> object:
    """What a name means when it is no column; None if nothing."""
    if name in _OURS:
        return _OURS[name]
    # Importing formulaic takes longer than many an analysis, and plain numbers do not need it.
    from formulaic.transforms import TRANSFORMS

    name = "C" if name in ("factor", "as_factor") else name
    return TRANSFORMS.get(name, getattr(builtins, name, None))
