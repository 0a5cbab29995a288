"""The true value that each term of each estimator is scored against."""

import contextlib
import inspect
import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxps.errors import InputError, JaxpsError, check_choice, suggest
from jaxps.estimators.estimator import Estimator
from jaxps.inference.interface.terms import Entry, Terms
from jaxps.kernels.weights import ESTIMANDS
from jaxps.simulation.grid import Scenario

_OF_ENTRY = ("term", "at", "arm")


class Truth(NamedTuple):
    """For each of an estimator's entries, the truth or NaN.

    Attributes:
        errors: its own Monte Carlo errors, if it comes from a population.
        named: the mask of those that the call gave by term, and so wants to see.
        shown: what `Simulation.truth` has.
    """

    values: np.ndarray
    errors: np.ndarray
    named: np.ndarray
    shown: Any

    @classmethod
    def of_entries(cls, terms: Terms, values: np.ndarray, errors: Any = 0.0) -> "Truth":
        shown = jax.tree.map(lambda a: a.item() if a.ndim == 0 else a, terms.headline(values))
        return cls(values, errors + np.zeros(len(values)), np.zeros(len(values), bool), shown)

    @classmethod
    def of_headline(cls, terms: Terms, given: Any, is_difference: bool = False) -> "Truth":
        """Give a number or an array to the effect, or to each of a function's effects.

        Args:
            is_difference: it is known to be one, and so is not for a function's only ratio.
        """
        values, start = np.full(len(terms.entries), np.nan), 0
        others = np.array([entry.is_other for entry in terms.entries])
        for _, shape, _ in terms.layout.parts:
            own = _fitted(given, shape, terms.entries[start].term)
            values[start : (start := start + own.size)] = own
        if is_difference or not others.all():
            values[others] = np.nan
        found = cls.of_entries(terms, values)
        return found if terms.layout.is_dict else found._replace(shown=given)


class Subject(NamedTuple):
    """What is known of what an estimator estimates.

    Attributes:
        estimator: the `Estimator` that it is, or that it wraps.
        estimand: None if it is a function that does not say.
    """

    terms: Terms
    estimator: Estimator | None
    estimand: str | None

    @property
    def of_means(self) -> bool:
        return self.estimator is None or (
            self.estimator.outcome is None and self.estimator.arms == 2
        )

    def estimand_of(self, entry: Entry) -> str | None:
        return entry.term if entry.term in ESTIMANDS else entry.estimand or self.estimand

    @property
    def is_guessed(self) -> bool:
        return any(self.estimand_of(entry) is None for entry in self.terms.entries)


def _fitted(given: Any, shape: tuple[int, ...], term: str) -> np.ndarray:
    """Return the flat values for a term of this shape."""
    numeric = isinstance(given, numbers.Real | np.generic | np.ndarray | jax.Array | list | tuple)
    with contextlib.suppress(TypeError, ValueError):
        if numeric and np.asarray(given).dtype.kind in "biuf":
            values = np.asarray(given, float)
            return np.broadcast_to(values.item() if values.size == 1 else values, shape).ravel()
    wanted = (
        f"have {' × '.join(map(str, shape))} values, or one for all" if shape else "be a number"
    )
    hint = (
        " A function as the truth is given the estimand, the term or, with a grid, any of its "
        "names, as in truth=lambda effect: effect."
    )
    raise InputError(f"The truth of {term!r} must {wanted}, not {given!r}.{hint * (not shape)}")


def by_estimator(truth: object, subjects: Mapping[Any, Subject], has_own: bool) -> dict[Any, Any]:
    """Return what the call gives for each estimator. It may leave some to the design's truth."""
    if truth is None:
        return {}
    if isinstance(truth, str):
        raise InputError(f"To name a function's estimand, write truth={{'its name': {truth!r}}}.")
    if not isinstance(truth, Mapping):
        return dict.fromkeys(subjects, truth)
    terms = [entry.term for one in subjects.values() for entry in one.terms.entries]
    if truth and not any(name in subjects for name in truth) and _term(next(iter(truth))) in terms:
        _check_terms(truth, terms)
        return dict.fromkeys(subjects, truth)
    missing, unknown = (
        [a for a in one if a not in other] for one, other in [(subjects, truth), (truth, subjects)]
    )
    if missing and (unknown or not has_own):
        hint = (
            f" It has {unknown[0]!r}.{suggest(unknown[0], [*subjects, *terms])}" if unknown else ""
        )
        if unknown and unknown[0] in ESTIMANDS:
            hint += " For a truth by estimand, write truth=lambda estimand: ..."
        raise InputError(f"truth has no value for {missing[0]!r}.{hint}")
    for name, one in subjects.items():
        if isinstance(truth.get(name), Mapping):
            _check_terms(truth[name], [entry.term for entry in one.terms.entries])
        elif isinstance(truth.get(name), str):
            check_choice(f"truth[{name!r}]", truth[name], ESTIMANDS)
            if not has_own:
                raise InputError(f"truth[{name!r}] names an estimand, but the design has no truth.")
    return {name: truth[name] for name in subjects if name in truth}


def _term(key: object) -> object:
    return key[0] if isinstance(key, tuple) and key else key


def _check_terms(truth: Mapping[Any, object], terms: list[str]) -> None:
    for term in map(_term, truth):
        if term not in terms:
            raise InputError(
                f"truth has {term!r}, which is no term.{suggest(term, terms)} The terms are: "
                f"{', '.join(dict.fromkeys(terms))}."
            )


class Source:
    """A number, a dict by term or a function, as the truth of one scenario.

    Args:
        is_grid: if not, a function's first parameter is the estimand under almost any name.
        is_own: it is the design's, whose effect is a difference in means.
    """

    def __init__(self, given: Any, scenario: Scenario, is_grid: bool, is_own: bool = False) -> None:
        self._is_own = is_own
        self._given, self._scenario, self._is_grid = given, scenario, is_grid
        self._answers: dict[object, Any] = {}
        self._takes, self._by_position = self._parameters() if callable(given) else ([], False)

    @property
    def knows_terms(self) -> bool:
        return isinstance(self._given, Mapping) or "term" in self._takes

    def of(self, subject: Subject) -> Truth:
        terms = subject.terms
        estimands = [subject.estimand_of(entry) or "ate" for entry in terms.entries]
        if set(self._takes) & set(_OF_ENTRY) - set(self._scenario):
            values = np.array(list(map(self._of_entry, estimands, terms.entries)))
            for i, entry in enumerate(terms.entries):
                # A design cannot know what a function calls its effects.
                plain = self._is_own and subject.estimator is None and not entry.is_other
                if plain and np.isnan(values[i]):
                    values[i] = self._of_entry(estimands[i], entry._replace(term="effect"))
            return Truth.of_entries(terms, values)._replace(named=~np.isnan(values))
        found = {one: self._of_estimand(one, subject) for one in dict.fromkeys(estimands)}
        if len(found) == 1:
            return found[estimands[0]]
        return Truth.of_entries(
            terms, np.array([found[one].values[i] for i, one in enumerate(estimands)])
        )

    def depends_on_estimand(self, subject: Subject) -> bool:
        found = []
        for estimand in ESTIMANDS:
            with contextlib.suppress(Exception):  # It need not know them all.
                found.append(self.of(subject._replace(estimand=estimand)).values)
        gaps = np.nan_to_num(np.array(found) - found[0])
        return bool((abs(gaps) > 1e-7 * abs(found[0]) + 1e-12).any())

    def _of_estimand(self, estimand: str, subject: Subject) -> Truth:
        terms = subject.terms
        given = self._answer(estimand, None) if callable(self._given) else self._given
        if not isinstance(given, Mapping):
            return Truth.of_headline(terms, given, self._is_own)
        values = np.full(len(terms.entries), np.nan)
        for key, value in given.items():
            if not (own := list(_positions(key, terms.entries))):
                continue
            if callable(value):
                part = Subject(Terms.of_entries([terms.entries[i] for i in own]), None, estimand)
                values[own] = Source(value, self._scenario, self._is_grid).of(part).values
            else:
                values[own] = _fitted(value, Terms.shape_of([terms.entries[i] for i in own]), key)
        if np.isnan(values).all() and callable(self._given):
            _check_terms(given, [entry.term for entry in terms.entries])
        return Truth.of_entries(terms, values)._replace(named=~np.isnan(values))

    def _of_entry(self, estimand: str, entry: Entry) -> float:
        value = self._answer(estimand, entry)
        if value is None or (not entry.headline and "term" not in self._takes):
            return np.nan
        value = np.asarray(value)[entry.place] if entry.place and np.ndim(value) else value
        return _fitted(value, (), entry.term).item()

    def _answer(self, estimand: str, entry: Entry | None) -> Any:
        labels = (
            {} if entry is None else {"term": entry.term, "at": entry.at, "arm": entry.arm or 1}
        )
        known = {"estimand": estimand} | labels | self._scenario
        keywords = {name: known[name] for name in self._takes}
        key = estimand, *(a for name, a in labels.items() if name in keywords)
        if key not in self._answers:
            try:
                self._answers[key] = self._given(*[estimand] * self._by_position, **keywords)
            except JaxpsError:
                raise
            except (KeyError, TypeError, ValueError) as error:
                # A table of truths need not list every term.
                if entry is not None and isinstance(error, KeyError) and not entry.headline:
                    return None
                given = [repr(estimand)] * self._by_position
                given += [f"{name}={value!r}" for name, value in keywords.items()]
                raise InputError(
                    f"The truth raised {error!r} when it was given ({', '.join(given)}). It may "
                    f"take: {self._names}."
                ) from error
        return self._answers[key]

    @property
    def _names(self) -> str:
        return ", ".join(dict.fromkeys(["estimand", *_OF_ENTRY, *self._scenario]))

    def _parameters(self) -> tuple[list[str], bool]:
        """Return the keywords that the function is given, and whether the estimand comes first."""
        try:
            parameters = list(inspect.signature(self._given).parameters.values())
        except (TypeError, ValueError):
            return [], True
        known, first = ["estimand", *_OF_ENTRY, *self._scenario], parameters[:1]
        by_position = any(
            one.kind in (one.POSITIONAL_ONLY, one.VAR_POSITIONAL)
            or (
                one.kind == one.POSITIONAL_OR_KEYWORD
                and one.name not in known
                and not self._is_grid
            )
            for one in first
        )
        takes = []
        for one in parameters[by_position:]:
            required = one.default is one.empty
            if one.kind == one.VAR_KEYWORD:
                takes += list(self._scenario) * self._is_grid
            elif one.name in known and (one.name != "n" or required or self._is_grid):
                takes.append(one.name)
            elif required and one.kind != one.VAR_POSITIONAL:
                raise InputError(
                    f"The truth takes {one.name!r}, but may take only these: {self._names}."
                )
        return takes, by_position


def _positions(key: Hashable, entries: Sequence[Entry]) -> Iterator[int]:
    """Yield those of a term, or of a pair of a term and its time or level."""
    own = [i for i, entry in enumerate(entries) if entry.term == _term(key)]
    if not isinstance(key, tuple):
        yield from own
    elif own and not any(entries[i].at == key[-1] for i in own):
        known = ", ".join(dict.fromkeys(str(entries[i].at) for i in own))
        raise InputError(f"truth has {key!r}, but that term is taken at: {known}.")
    else:
        yield from (i for i in own if entries[i].at == key[-1])
