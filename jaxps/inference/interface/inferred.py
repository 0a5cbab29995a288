"""`Inferred`: what `infer` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxps.errors import InputError
from jaxps.inference.functions.answers import ERRORS
from jaxps.inference.interface.terms import Terms
from jaxps.inference.quantities import RATIOS
from jaxps.inference.traced import Row
from jaxps.kernels.arrays import is_traced, namespace
from jaxps.kernels.status import Status

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {"estimate": "value", **ERRORS, "status": "status"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Inferred:
    """An `Inferred` holds what `infer` found. It is a pytree, so `jit` and `vmap` can return it.

    Its first five fields have the form of the function's answer: a number, an array or a dict. For
    an `Estimator` they have that of `Effect.value`.

    Attributes:
        estimate: The estimates, which are NaN where they failed.
        std_error: Their standard errors; None without inference.
        conf_low: The lower ends of their intervals; None without inference.
        conf_high: The upper ends.
        status: The code of each estimate's `Status`.
        covariance: The (m, m) covariance of the estimates, laid end to end in the order of `tidy`.
            It is None without inference, or if the function returns errors of its own.
        draws: The bootstrap's estimates, with a first axis for the draws; otherwise None.

    Examples:
        >>> sample = ps.Sample(y=np.array([1.0, 2.0, 3.0, 6.0]))
        >>> found = ps.infer(lambda s: jnp.average(s.y, weights=s.weights), sample, "analytic")
        >>> float(found.estimate), round(float(found.std_error), 2)
        (3.0, 0.94)
    """

    estimate: Any
    std_error: Any
    conf_low: Any
    conf_high: Any
    status: Any
    covariance: Array | None
    draws: Any
    _row: Row
    _terms: Terms = field(metadata={"static": True})

    def tidy(self) -> "pd.DataFrame":
        """Tabulate every term, which for an `Estimator` includes each arm's own.

        Returns:
            A data frame with `term`, `estimate`, `std_error`, `conf_low`, `conf_high` and `status`.
                It has `at` for times or levels, `arm` for several arms and, after `vmap`, `sample`.

        Raises:
            InputError: It was called inside `jit` or `vmap`.

        Examples:
            >>> sample = ps.Sample(y=np.array([1.0, 2.0, 3.0, 6.0]))
            >>> def moments(s):
            ...     mean = jnp.average(s.y, weights=s.weights)
            ...     return {"mean": mean, "square": mean**2}
            >>> ps.infer(moments, sample, "analytic").tidy().iloc[:, :3].round(1)
                 term  estimate  std_error
            0    mean       3.0        0.9
            1  square       9.0        5.6
        """
        import pandas as pd

        if is_traced(self):
            raise InputError("tidy() needs numbers, so call it on what jit or vmap returns.")
        entries, batch = self._terms.entries, self._row["value"].shape[:-1]
        labels = pd.DataFrame([{"term": e.name, "at": e.at, "arm": e.arm} for e in entries])
        items, own = np.divmod(np.arange(self._row["value"].size), len(entries))
        frame = labels.dropna(axis=1, how="all").iloc[own].reset_index(drop=True)
        if batch:
            frame.insert(0, "sample", items)
        for column, name in _COLUMNS.items():
            if name in self._row:
                frame[column] = np.asarray(
                    self._row[name], int if name == "status" else float
                ).ravel()
        # Only a binary outcome has ratios.
        absent = self._terms.built_in & frame.term.isin(RATIOS) & (frame.status == Status.INVALID)
        frame["status"] = [Status(code).name for code in frame.status]
        return frame[~absent].reset_index(drop=True)

    def __repr__(self) -> str:
        numbers = isinstance(self._row["value"], np.ndarray | jax.Array) and not is_traced(self)
        return repr(self.tidy()) if numbers else f"Inferred(estimate={self.estimate!r}, ...)"


def inferred(terms: Terms, row: Row, covariance: Array | None, draws: Array | None) -> Inferred:
    """Gather a row with one value for each of the entries, and (draws, m) headline values."""
    xp, shape = namespace(row), row["value"].shape
    status = row["status"].reshape(row["status"].shape + (1,) * (len(shape) - row["status"].ndim))
    status = xp.broadcast_to(status, shape).ravel()
    row = {
        name: xp.where(status == 0, a.ravel(), xp.nan)
        for name, a in row.items()
        if name != "status"
    }
    row["status"] = status
    fields: Any = (terms.headline(row[name]) if name in row else None for name in _COLUMNS.values())
    drawn = None if draws is None else terms.headline(draws)
    others: Any = covariance, drawn, row, terms._replace(entries=tuple(terms.entries))
    return Inferred(*fields, *others)
