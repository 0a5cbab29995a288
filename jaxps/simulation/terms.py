"""Every term of an estimator in every replication."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from jax.typing import ArrayLike

from jaxps.estimators.pipeline import Pipeline
from jaxps.inference.quantities import RATIOS, Term
from jaxps.inference.traced import terms_in
from jaxps.kernels.status import Status

_Name = TypeVar("_Name", bound=Hashable)
_COLUMNS = {"value": "estimate", "std_error": "std_error", "low": "conf_low", "high": "conf_high"}


class Replications(NamedTuple):
    """An estimator's terms, and for each field of a `Row` their (reps, terms) values."""

    terms: list[Term]
    fields: dict[str, np.ndarray]

    def headline(self, field: str) -> np.ndarray:
        """Return the effect's values: (reps,), or with several arms (reps, arms − 1)."""
        count = sum(term.is_headline for term in self.terms)
        return self.fields[field][:, 0 if count == 1 else slice(count)]

    def labelled(
        self, truth: ArrayLike
    ) -> Iterator[tuple[dict[str, object], dict[str, np.ndarray]]]:
        """Yield the labels and the fields of each term. Only a binary outcome has ratios."""
        count = sum(term.is_headline for term in self.terms)
        for i, term in enumerate(self.terms):
            own = {field: values[:, i] for field, values in self.fields.items()}
            binary = np.isin(own["status"], (Status.CONVERGED, Status.NO_EVENTS)).any()
            if binary or term.quantity not in RATIOS:
                at = np.nan if term.measure.at is None else float(term.measure.at)
                true = np.broadcast_to(truth, count)[i] if term.is_headline else np.nan
                arm = {"arm": term.arm} if count > 1 else {}
                yield {"term": term.name, "at": at, **arm, "truth": true}, own


def split_terms(
    columns: Mapping[str, np.ndarray], pipelines: Mapping[_Name, Pipeline], effects_only: bool
) -> dict[_Name, Replications]:
    """Give each estimator its own part of the columns, and blank the terms that failed."""
    found, start = {}, 0
    for name, pipeline in pipelines.items():
        terms = terms_in(pipeline, effects_only)
        own = {k: a[:, start : start + len(terms)] for k, a in columns.items() if "." not in k}
        for field in own.keys() - {"status"}:
            own[field][own["status"] != 0] = np.nan
        found[name], start = Replications(terms, own), start + len(terms)
    return found


def long_rows(labels: dict[str, object], fields: dict[str, np.ndarray]) -> dict[str, object]:
    """Return one term's columns of the long table. Without inference, its errors are NaN."""
    numbers = {column: fields.get(field, np.nan) for field, column in _COLUMNS.items()}
    return {**labels, "rep": np.arange(len(fields["value"])), **numbers, "status": fields["status"]}
