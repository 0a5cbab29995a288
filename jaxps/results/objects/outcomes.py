"""`Outcomes`: the effects on a list of outcomes, and inference on them all together."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxps.data.reading.frames import listing
from jaxps.findings import Finding
from jaxps.results import uncertainty
from jaxps.results.objects.contrasts import Contrasts
from jaxps.results.objects.interface import WithEffects
from jaxps.results.objects.result import Result
from jaxps.results.record import Record

_Each = TypeVar("_Each", Result, Contrasts)
_MOST_NAMED = 4


class Outcomes(WithEffects, Mapping[str, _Each]):
    """`Outcomes` maps the name of each of a list of outcomes to its own result.

    That is a `Result` from `estimate`, and `Contrasts` from `contrast`. The outcomes share one fit
    of the propensity score, and the same draws. An outcome that has no estimate is left out, with a
    warning. If the outcome has a say in the `weights`, they are those of the first.
    Like every analysis, it also has `method`, `estimand`, `n`, `weights`, `ids` and its `warnings`.

    Attributes:
        draws: A data frame of the bootstrap's effects, with a column for each outcome, or for each
            outcome and arm; None without a bootstrap.
        scores: The propensity scores of the input rows: an array from `estimate`, a data frame from
            `contrast`, or None if there is no single score.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> outcomes = ps.estimate(data, model, ["re78", "re74"], estimand="att")
        >>> list(outcomes), round(outcomes["re78"].effect)
        (['re78', 're74'], 127)
    """

    def __init__(self, records: list[Record], result_of: Callable[[Record], _Each]) -> None:
        super().__init__(_together(records))
        self._by_name = {record.problem.outcome: record for record in records}
        self._result_of: Callable[[Record], _Each] = result_of
        self._results: dict[str, _Each] = {}

    def __getitem__(self, name: str) -> _Each:
        if name not in self._by_name:
            raise KeyError(f"{name!r} is not among the outcomes: {listing(self._by_name, 12)}.")
        if name not in self._results:
            self._results[name] = self._result_of(self._by_name[name])
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    @property
    def scores(self) -> np.ndarray | pd.DataFrame | None:
        """Return the propensity scores, which the outcomes share."""
        return self[next(iter(self))].scores

    @cached_property
    def draws(self) -> pd.DataFrame | None:
        """Return the bootstrap's effects on each outcome, or None without a bootstrap."""
        if self._record.draws is None:
            return None
        if self._record.has_contrasts:
            return pd.concat({name: result.draws for name, result in self.items()}, axis=1)
        return pd.DataFrame({k: uncertainty.effect_draws(r) for k, r in self._by_name.items()})


def _together(records: list[Record]) -> Record:
    """Return a record like the first, which stands for them all."""
    first, names = records[0], [record.problem.outcome for record in records]
    title = ", ".join(names) if len(names) <= _MOST_NAMED else f"{len(names)} outcomes"
    source = first.source._replace(problem=copy.copy(first.problem))
    source.problem.outcome = title
    subgroups = {
        group: _together(parts)
        for group in first.problem.groups
        if (parts := [record.subgroups[group] for record in records if group in record.subgroups])
    }
    owners: dict[Finding, list[str]] = {}
    for name, record in zip(names, records, strict=True):
        for finding in record.findings:
            owners.setdefault(finding, []).append(name)
    findings = [
        one if own == names or own[0] in one.message else one.prefixed(", ".join(own))
        for one, own in owners.items()
    ]
    return dataclasses.replace(
        first, source=source, outcomes=records, findings=findings, subgroups=subgroups
    )
