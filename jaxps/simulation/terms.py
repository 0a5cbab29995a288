"""Every term of an estimator in every replication."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.inference.answers import Layout, Part
from jaxps.inference.quantities import RATIOS, is_ratio
from jaxps.inference.traced import terms_in
from jaxps.kernels.status import Status

Fields = dict[str, np.ndarray]


class Entry(NamedTuple):
    """One number in an estimator's answer.

    Attributes:
        term: its name or, for an entry of a function's array, the array's.
        place: its index in that array.
        null: its value where the treatment has no effect; None for an arm's own mean or risk.
        headline: it is the effect, or one of a function's numbers.
        has_errors: false for a term that a function's own errors leave out.
    """

    term: str
    at: float | None = None
    arm: int | None = None
    place: tuple[int, ...] = ()
    null: int | None = 0
    headline: bool = True
    has_errors: bool = True

    @property
    def name(self) -> str:
        return f"{self.term}{list(self.place)}" if self.place else self.term


class Terms(NamedTuple):
    """An estimator's entries, and the form that its headline ones take in `estimates`."""

    entries: list[Entry]
    layout: Layout
    built_in: bool = False

    @classmethod
    def of_estimator(cls, estimator: Estimator, effects_only: bool) -> "Terms":
        entries = [
            Entry(
                term.name,
                None if term.measure.at is None else float(term.measure.at),
                term.arm if estimator.arms > 2 else None,
                (),
                int(is_ratio(*term[:2])) if term.quantity in ("effect", *RATIOS) else None,
                term.is_headline,
            )
            for term in terms_in(pipeline_of(estimator), effects_only)
        ]
        shape = (estimator.arms - 1,) * (estimator.arms > 2)
        return cls(entries, Layout((Part("", shape),)), True)

    @classmethod
    def of_function(cls, layout: Layout, wrapped: Estimator | None = None) -> "Terms":
        of_ratio = wrapped is not None and pipeline_of(wrapped).summary.measures[0].is_log
        entries = []
        for name, shape, own in layout.parts:
            words = name.replace(".", "_").split("_")
            null = int(of_ratio or (words[-1] == "ratio" and not {"log", "ln"} & set(words)))
            entry = Entry(name or "effect", null=null, has_errors=own or not layout.has_errors)
            entries += [entry._replace(place=index) for index in np.ndindex(shape)]
        return cls(entries, layout)

    @classmethod
    def of_array(cls, shape: tuple[int, ...]) -> "Terms":
        return cls.of_function(Layout((Part("", shape),)))

    @classmethod
    def of_entries(cls, entries: list[Entry]) -> "Terms":
        """Return those of one name as a whole answer."""
        layout = Layout((Part("", cls.shape_of(entries)),))
        return cls([entry._replace(headline=True) for entry in entries], layout)

    @staticmethod
    def shape_of(entries: list[Entry]) -> tuple[int, ...]:
        """Return that of one name's entries: an array's, or the times or levels by the arms."""
        if entries[-1].place:
            return tuple(last + 1 for last in entries[-1].place)
        counts = len({entry.at for entry in entries}), len({entry.arm for entry in entries})
        return tuple(count for count in counts if count > 1)

    def headline(self, values: np.ndarray) -> Any:
        """Give the headline ones of (..., entries) values the form of the answer."""
        return self.layout.split(values)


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
