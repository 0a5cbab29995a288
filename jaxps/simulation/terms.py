"""Every term of an estimator in every replication."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxps.inference.interface.terms import Entry, Terms
from jaxps.inference.quantities import RATIOS
from jaxps.kernels.status import Status

Fields = dict[str, np.ndarray]


class Replications(NamedTuple):
    """An estimator under one inference: for each field of a `Row`, its (reps, entries) values."""

    terms: Terms
    fields: Fields

    @classmethod
    def of_function(cls, terms: Terms | None, fields: Fields) -> "Replications":
        reps, *shape = fields["value"].shape
        status = fields["status"]
        # An `Effect` may have one status for several values.
        status = status.reshape(status.shape + (1,) * (1 + len(shape) - status.ndim))
        fields = fields | {"status": np.broadcast_to(status, (reps, *shape))}
        flat = {name: values.reshape(reps, math.prod(shape)) for name, values in fields.items()}
        return cls(terms or Terms.of_array(tuple(shape)), flat)

    def each(self) -> Iterator[tuple[int, Entry, Fields]]:
        """Yield each entry with its position and its fields. Only a binary outcome has ratios."""
        for i, entry in enumerate(self.terms.entries):
            own = {field: values[:, i] for field, values in self.fields.items()}
            optional = self.terms.built_in and entry.term in RATIOS
            if not optional or np.isin(own["status"], (Status.CONVERGED, Status.NO_EVENTS)).any():
                yield i, entry, own if entry.has_errors else without_errors(own)


def without_errors(fields: Fields) -> Fields:
    return {name: fields[name] for name in ("value", "status")}


def split_terms(columns: Fields, terms: list[Terms], with_errors: list[bool]) -> list[Replications]:
    """Give each `Estimator` its own part of the columns, and blank the terms that failed."""
    found, starts = [], dict.fromkeys((name for name in columns if "." not in name), 0)
    for own, has_errors in zip(terms, with_errors, strict=True):
        fields = {}
        for name in starts if has_errors else ("value", "status"):
            fields[name] = columns[name][:, starts[name] : starts[name] + len(own.entries)]
            starts[name] += len(own.entries)
        for name in fields.keys() - {"status"}:
            fields[name][fields["status"] != 0] = np.nan
        found.append(Replications(own, fields))
    return found


class Series(NamedTuple):
    """One entry's replications, which a row of the table sums up.

    Attributes:
        truth: with its own Monte Carlo error; None if the study has no truths.
        named: the call gave the truth of this very term.
        is_one_of_many: the study has scenarios, or a dict of inferences.
    """

    scenario: int
    estimator: Any
    inference: str
    entry: Entry
    fields: Fields
    truth: tuple[float, float] | None
    named: bool
    is_one_of_many: bool

    def in_logs(self) -> "Series":
        """Return a ratio's logarithm, on which scale its interval was formed."""
        fields, truth = dict(self.fields), self.truth
        with np.errstate(all="ignore"):
            fields |= {
                name: np.log(fields[name]) for name in ("value", "low", "high") if name in fields
            }
            if "std_error" in fields:
                fields["std_error"] = fields["std_error"] / self.fields["value"]
            truth = truth and (np.log(truth[0]), np.divide(truth[1], truth[0]))
        entry = self.entry._replace(term=f"log_{self.entry.term}", null=0)
        return self._replace(entry=entry, fields=fields, truth=truth)
