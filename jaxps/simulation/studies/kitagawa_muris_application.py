"""The LaLonde application of Kitagawa and Muris (2015), Tables 5 and 6."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxps import datasets
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.methods.averaging import Average
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, as_arrays
from jaxps.inference.intervals import Level
from jaxps.inference.traced import Row, infer
from jaxps.inference.uncertainty import Rules
from jaxps.kernels.fitting.array_interface import fit_logit
from jaxps.simulation.studies.study import Figure

if TYPE_CHECKING:
    import pandas as pd

_SMALL = ("age", "age2", "educ", "black", "marr", "re75")
_FULL = (*_SMALL, "hisp", "re74", "re75sq")
# The paper's text and its Table 4 disagree on which terms are optional.
_OPTIONAL = {
    "averaged": ("hisp", "marr", "re75sq"),
    "averaged as in Table 4": ("hisp", "re74", "re75sq"),
}
_LEVEL = 0.9


def _columns(frame: "pd.DataFrame", names: tuple[str, ...]) -> np.ndarray:
    """The design, in the units of Table 5."""
    frame = frame.assign(age2=frame.age**2 / 100, re74=frame.re74 / 1000, re75=frame.re75 / 1000)
    frame = frame.assign(re75sq=frame.re75**2)
    return np.column_stack([np.ones(len(frame)), frame[list(names)]])


@jax.jit
def _analyse(estimator: Estimator, sample: Sample) -> Row:
    pipeline = pipeline_of(estimator)
    data, level = prepare([pipeline], sample), Level.traced(_LEVEL, student=False)
    return infer(Bundle.of([pipeline]), data, {}, Rules("analytic"), level, 0, effects_only=True)


def _effect(name: str, estimator: Estimator, sample: Sample) -> dict[str, float]:
    row = _analyse(estimator, as_arrays(sample))
    fields = {name: "value", f"{name}, 90% low": "low", f"{name}, 90% high": "high"}
    return {cell: row[field].item() for cell, field in fields.items()}


def _experiment() -> dict[str, float]:
    nsw = datasets.lalonde_experiment().astype(float)
    sample = Sample(d=nsw.treat.values, y=nsw.re78.values, score=np.full(len(nsw), 0.5))
    covariates = _columns(nsw, ("age", "age2", "educ", "nodegree", "black", "hisp"))
    cells = _effect("experiment, unadjusted", Estimator("wls"), sample)
    return cells | _effect("experiment, adjusted", Estimator("wls"), sample._replace(z=covariates))


def _observational() -> dict[str, float]:
    cps = datasets.lalonde().astype(float)
    x = _columns(cps, _FULL)
    index = x @ np.asarray(fit_logit(x, cps.treat.values).coef)
    kept = cps[index > np.quantile(index, 0.1)]
    full = Sample(_columns(kept, _FULL), kept.treat.values, kept.re78.values)
    cells: dict[str, float] = {"rows trimmed": len(cps) - len(kept)}
    for name, terms in (("full", _FULL), ("small", _SMALL)):
        sample = full._replace(x=_columns(kept, terms))
        slopes = zip(terms, np.asarray(fit_logit(sample.x, sample.d).coef)[1:], strict=True)
        cells |= {f"{name}, coefficient of {term}": slope for term, slope in slopes}
        cells |= _effect(name, Estimator("ipw", "att"), sample)
    for name, optional in _OPTIONAL.items():
        method = Average(tuple(1 + _FULL.index(term) for term in optional))
        cells |= _effect(name, Estimator(method), full)
    return cells


def application() -> Iterator[Figure]:
    with jax.enable_x64(True):
        cells = _experiment() | _observational()
    return (Figure("lalonde", cell, float(value), 0.0, 0.0) for cell, value in cells.items())
