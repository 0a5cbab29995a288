"""`Replicates`: the replicate weights that a survey publishes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxps.errors import InputError, check_choice
from jaxps.estimators.options import check_number

# For each kind, the scale of r replicates, and its name in a sentence.
KINDS = {
    "jackknife": (lambda r: (r - 1) / r, "delete-one jackknife"),
    "paired_jackknife": (lambda r: 1.0, "paired jackknife"),
    "brr": (lambda r: 1 / r, "balanced repeated replication"),
    "fay": (lambda r: 1 / r, "Fay's method"),
    "successive_differences": (lambda r: 4 / r, "successive differences"),
    "bootstrap": (lambda r: 1 / r, "bootstrap"),
}
_SHORT_NAMES = {"jk1": "jackknife", "jk2": "paired_jackknife", "sdr": "successive_differences"}


@dataclass(frozen=True)
class Replicates:
    """Ask for the errors of a survey's replicate weights, when given as `inference=`.

    Each column replaces the sampling weights in turn, and everything is refitted. The variance is
    Σ scale · (θᵣ − θ)², about the full sample's estimate θ.

    Attributes:
        columns: A list of columns, or a pattern such as `"repwt*"` or `r"repwt\\d+"`, which finds
            them in the data's order. They are whole weights, and not factors for `weights`.
        scale: A number; a list with one for each column; or the kind of the R replicates:
            `"jackknife"` or `"jk1"` for (R − 1)/R, `"paired_jackknife"` or `"jk2"` for 1, `"brr"`
            and `"bootstrap"` for 1/R, `"fay"` for 1/(R (1 − ρ)²), and `"successive_differences"` or
            `"sdr"` for 4/R. The survey's documentation says which.
        rho: For `"fay"`, the factor ρ of the half-sample that is left out, such as 0.5.
        df: The degrees of freedom of the intervals. By default one less than the rank of the
            weights, as in R's `survey`.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> data = data.assign(w=1.0, **{f"jk{i}": data.index % 20 != i for i in range(20)})
        >>> replicates = ps.Replicates("jk*", scale="jackknife")
        >>> options = {"estimand": "att", "weights": "w", "inference": replicates}
        >>> result = ps.estimate(data, model, "re78", **options)
        >>> round(result.std_error, -2)
        700.0
    """

    columns: str | Sequence[str]
    scale: float | str | Sequence[float] | np.ndarray | None = None
    rho: float | None = field(default=None, kw_only=True)
    df: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.columns, str):
            names = tuple(self.columns) if np.ndim(self.columns) == 1 else ()
            if not all(isinstance(n, str) for n in names) or not 1 < len(set(names)) == len(names):
                raise InputError("columns must be a pattern, or two or more different names.")
            self._set("columns", names)
        if self.scale is None:
            raise InputError(
                "Replicate weights need scale=, from the survey's documentation: a number, or one "
                f"of {', '.join(KINDS)}."
            )
        if isinstance(self.scale, str):
            kind = self.scale.casefold().replace(" ", "_").replace("-", "_")
            self._set("scale", kind := _SHORT_NAMES.get(kind, kind))
            check_choice("scale", kind, KINDS)
        else:
            given = list(self.scale) if np.ndim(self.scale) else [self.scale]  # type: ignore[arg-type]
            scales = [
                check_number("scale", a, "0 or more", lambda a: 0 <= a < math.inf) for a in given
            ]
            if not any(scales):
                raise InputError("scale must be above 0.")
            self._set("scale", tuple(scales) if np.ndim(self.scale) else scales[0])
        if (self.rho is None) == (self.scale == "fay"):
            raise InputError("scale='fay' needs rho=, such as 0.5, and no other scale takes it.")
        if self.rho is not None:
            self._set(
                "rho", check_number("rho", self.rho, "from 0 to below 1", lambda a: 0 <= a < 1)
            )
        if self.df is not None:
            self._set("df", check_number("df", self.df, "1 or more", lambda df: df >= 1))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


def scales_of(options: Replicates, count: int) -> np.ndarray:
    """Return the scale of each of so many replicates."""
    if isinstance(options.scale, str):
        return np.full(count, KINDS[options.scale][0](count) / (1 - (options.rho or 0)) ** 2)
    if isinstance(options.scale, tuple) and len(options.scale) != count:
        raise InputError(f"scale has {len(options.scale)} values, for {count} replicate weights.")
    return np.full(count, options.scale, float)
