"""The numbers in an estimator's answer, by name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.inference.functions.answers import Layout, Part
from jaxps.inference.functions.outlines import Outline
from jaxps.inference.quantities import RATIOS, is_ratio
from jaxps.inference.traced import terms_in

# The names of a function's terms that have no value which means no effect.
_LEVELS = ("mean0", "mean1", "se", "stderr", "std_err", "standard_error")


class Entry(NamedTuple):
    """One number in an estimator's answer.

    Attributes:
        term: its name or, for an entry of a function's array, the array's.
        place: its index in that array.
        null: its value where the treatment has no effect; None for an arm's own mean or risk.
        headline: it is the effect, or one of a function's numbers.
        has_errors: false for a term that a function's own errors leave out.
        is_other: a function's name for it says that it is no difference between the arms.
        estimand: that of the `Estimator` whose effect a function returns as this term.
    """

    term: str
    at: float | None = None
    arm: int | None = None
    place: tuple[int, ...] = ()
    null: int | None = 0
    headline: bool = True
    has_errors: bool = True
    is_other: bool = False
    estimand: str | None = None

    @property
    def name(self) -> str:
        return f"{self.term}{list(self.place)}" if self.place else self.term


class Terms(NamedTuple):
    """An estimator's entries, and the form that its headline ones take in `estimates`."""

    entries: Sequence[Entry]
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
    def of_function(cls, outline: Outline) -> "Terms":
        layout, wrapped, entries = outline.layout, outline.wrapped, []
        if wrapped is not None and wrapped.arms > 2:
            contrasts = cls.of_estimator(wrapped, True).entries
            return cls([one._replace(term="effect", at=None) for one in contrasts], layout)
        of_ratio = wrapped is not None and pipeline_of(wrapped).summary.measures[0].is_log
        for name, shape, own in layout.parts:
            words = name.replace(".", "_").split("_")
            null = int(of_ratio or (words[-1] == "ratio" and not {"log", "ln"} & set(words)))
            entry = Entry(
                name or "effect",
                null=None if name in _LEVELS else null,
                has_errors=own or not layout.has_errors,
                is_other=name in _LEVELS or words[-1] == "ratio",
                estimand=dict(outline.estimands).get(name),
            )
            entries += [entry._replace(place=index) for index in np.ndindex(shape)]
        return cls(entries, layout)

    @classmethod
    def of_array(cls, shape: tuple[int, ...]) -> "Terms":
        return cls.of_function(Outline(Layout((Part("", shape),))))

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

    def headline(self, values: np.ndarray | Array) -> Any:
        """Give the headline ones of (..., entries) values the form of the answer."""
        return self.layout.split(values)
