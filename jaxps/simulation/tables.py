"""A study's replications and their measures as data frames."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxps.errors import InputError, check_choice, suggest
from jaxps.simulation.grid import label
from jaxps.simulation.measures import MEASURES, failures, measures_of, squared_errors, usable
from jaxps.simulation.terms import Series

_COLUMNS = {"value": "estimate", "std_error": "std_error", "low": "conf_low", "high": "conf_high"}
_LABELS = ("estimator", "inference", "term", "at", "arm")
TermsChoice = str | Sequence[str] | None


class Table(NamedTuple):
    """The measures of some series, a row for each.

    Attributes:
        factors: the first columns, which tell the scenarios apart.
        level: that of the intervals.
    """

    frame: pd.DataFrame
    series: list[Series]
    factors: list[str]
    level: float = 0.95

    @property
    def labels(self) -> list[str]:
        """The other columns that say what a row is about."""
        return [name for name in _LABELS if name in self.frame]

    @property
    def measures(self) -> list[str]:
        return [name for name in MEASURES if name in self.frame]

    def where(self, wanted: Mapping[str, object]) -> "Table":
        kept = np.ones(len(self.frame), bool)
        for name, values in wanted.items():
            check_choice("where", name, self.factors + self.labels)
            listed = list(values) if isinstance(values, list | np.ndarray | range) else [values]
            column = self.frame[name].tolist()
            if unknown := [value for value in map(label, listed) if value not in column]:
                known = ", ".join(map(repr, dict.fromkeys(column)))
                raise InputError(f"No row has {name}={unknown[0]!r}. The values are: {known}.")
            kept &= [value in map(label, listed) for value in column]
        if not kept.any():
            raise InputError(f"No row has all of {wanted}.")
        series = list(itertools.compress(self.series, kept))
        return self._replace(frame=self.frame[kept].reset_index(drop=True), series=series)


def chosen(series: list[Series], terms: TermsChoice, log: bool) -> list[Series]:
    if terms is None:
        series = [one for one in series if one.entry.headline or one.named]
    elif not isinstance(terms, str) or terms != "all":
        wanted = [terms] if isinstance(terms, str) else list(terms)
        known = dict.fromkeys(a for one in series for a in (one.entry.term, one.entry.name))
        for term in wanted or [""]:
            check_choice("terms", term, known)
        series = [one for one in series if {one.entry.term, one.entry.name} & set(wanted)]
    return [one.in_logs() if log and one.entry.null == 1 else one for one in series]


def _is_plain(series: Iterable[Series]) -> bool:
    """Tell whether the estimators' names are all that tells the rows apart."""
    kinds = {(one.inference, one.entry.term, one.entry.arm, one.is_one_of_many) for one in series}
    return len(kinds) == 1 and next(iter(kinds))[1:] == ("effect", None, False)


def _plain_name(one: Series) -> Hashable:
    return f"{one.estimator}{list(one.entry.place)}" if one.entry.place else one.estimator


def _labels(one: Series) -> dict[str, Any]:
    entry = one.entry
    at = np.nan if entry.at is None else entry.at
    labels = one.estimator, one.inference, entry.name, at, entry.arm or 1
    return dict(zip(_LABELS, labels, strict=True))


def _behind_scenarios(
    frame: pd.DataFrame, scenarios: pd.DataFrame, rows: Sequence[int] | np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    labels = scenarios.iloc[rows].reset_index(drop=True)
    taken = {*frame, *_LABELS, *MEASURES} if "reps" in frame else set(frame)
    labels.columns = [f"design_{name}" if name in taken else name for name in labels]
    return pd.concat([labels, frame], axis=1), list(labels)


def long_frame(series: list[Series], scenarios: pd.DataFrame) -> pd.DataFrame:
    reps = len(series[0].fields["value"])
    labels = pd.DataFrame(map(_labels, series))
    if not any(one.entry.arm for one in series):
        del labels["arm"]
    frame = labels.iloc[np.repeat(np.arange(len(series)), reps)].reset_index(drop=True)
    frame["rep"], blank = np.tile(np.arange(reps), len(series)), np.full(reps, np.nan)
    for field, column in (_COLUMNS | {"status": "status"}).items():
        frame[column] = np.concatenate([one.fields.get(field, blank) for one in series])
    frame["truth"] = np.repeat([one.truth[0] if one.truth else np.nan for one in series], reps)
    return _behind_scenarios(frame, scenarios, np.repeat([one.scenario for one in series], reps))[0]


def table_of(series: list[Series], scenarios: pd.DataFrame | None, baseline: Hashable) -> Table:
    plain, rows, causes = _is_plain(series), [], []
    for one, base in zip(series, _baselines(series, baseline), strict=True):
        used = int(usable(one.fields).sum())
        row = {"estimator": _plain_name(one)} if plain else _labels(one)
        row |= {"reps": used, "failed": len(one.fields["value"]) - used}
        squares = base and base.truth and squared_errors(base.fields, base.truth[0])
        for name, pair in measures_of(one.fields, one.truth, one.entry.null, squares).items():
            row[name], row[f"{name}_se"] = pair
        rows.append(row)
        causes.append({f"failed_{cause}": count for cause, count in failures(one.fields).items()})
    frame = pd.DataFrame(rows)
    labels = [a for a in _LABELS[:3] if a in frame]
    labels += [a for a in _LABELS[3:] if any(getattr(one.entry, a) is not None for one in series)]
    measures = [f"{name}{end}" for name in MEASURES if name in frame for end in ("", "_se")]
    by_cause = pd.DataFrame(causes, frame.index).fillna(0).astype(int).sort_index(axis=1)
    frame = pd.concat([frame[[*labels, "reps", "failed", *measures]], by_cause], axis=1)
    if scenarios is None:
        return Table(frame, series, [])
    frame, factors = _behind_scenarios(frame, scenarios, [one.scenario for one in series])
    return Table(frame, series, factors)


def _baselines(series: list[Series], baseline: Hashable) -> list[Series | None]:
    """Return for each the same term of the baseline, in the same scenario."""
    names = dict.fromkeys(name for one in series for name in (one.estimator, _plain_name(one)))
    if baseline is not None and baseline not in names:
        raise InputError(f"No estimator is named {baseline!r}.{suggest(baseline, names)}")
    wanted, found = series[0].estimator if baseline is None else baseline, dict[object, Series]()

    def keys(one: Series) -> list[object]:
        entry = one.entry
        own = [(one.scenario, entry.term, entry.at, entry.arm)]
        # A function's numbers are compared with any effect on their scale.
        return [*own, (one.scenario, entry.null)] if entry.headline else list(own)

    for one in series:
        if wanted in (one.estimator, _plain_name(one)):
            found = dict.fromkeys(keys(one), one) | found
    return [next((found[key] for key in keys(one) if key in found), None) for one in series]
