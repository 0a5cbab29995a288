"""Which truth each estimator gets: the call's, the design's own, or its population's."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxps.estimators.estimator import Estimator, is_built_in
from jaxps.estimators.summaries.outcomes import Survival
from jaxps.inference.functions.outlines import Outline
from jaxps.inference.interface.terms import Terms
from jaxps.simulation.grid import Scenario, with_fields
from jaxps.simulation.planning import Plan, Request
from jaxps.simulation.population import Groups, in_population, mean_of, target_of
from jaxps.simulation.truths import Source, Subject, Truth, by_estimator

Truths = dict[Any, Truth] | None


def subjects_of(request: Request, outlines: Mapping[Any, Outline]) -> dict[Any, Subject]:
    found = {}
    for name, one in request.estimators.items():
        if is_built_in(one):
            found[name] = Subject(Terms.of_estimator(one, request.effects_only), one, one.estimand)
            continue
        outline = outlines.get(name)
        inner = one if isinstance(one, Estimator) else outline and outline.wrapped
        terms = Terms.of_function(outline) if outline else Terms.of_array(())
        estimand = getattr(one, "estimand", None) or getattr(inner, "estimand", None)
        found[name] = Subject(terms, inner, estimand)
    return found


def _unknown(name: object) -> str:
    return f"The truth of {name!r} is not known. Give it: truth={{{name!r}: ...}}."


class Scorer:
    """The truths of one family of scenarios. What the user must know joins the plan's notes."""

    def __init__(self, design: object, truth: object, request: Request, plan: Plan) -> None:
        self._design, self._plan, self.subjects = design, plan, subjects_of(request, plan.outlines)
        self._has_effect = getattr(design, "true_effect", None) is not None
        # Under delayed entry, who is in the sample depends on the outcome.
        self._has_people = plan.shapes.potential is not None and plan.shapes.entry is None
        self._given = by_estimator(truth, self.subjects, self._has_effect or self._has_people)
        for name, estimand in list(self._given.items()):
            if isinstance(estimand, str) and isinstance(truth, Mapping):
                self.subjects[name] = self.subjects[name]._replace(estimand=self._given.pop(name))

    def __call__(self, scenarios: list[Scenario], is_grid: bool, reps: int) -> list[Truths]:
        found = [self._stated(scenario, is_grid) for scenario in scenarios]
        left = [name for name in self.subjects if name not in found[0]]
        if left and self._has_people:
            targets = list[Estimator]()
            for target in (one for name in left for one in self._targets(self.subjects[name])):
                targets += [target] * (target not in targets)
            populations = in_population(self._plan.experiment.sampler, targets, reps)
            for own, groups in zip(found, populations, strict=True):
                own |= {name: self._in_population(name, targets, groups) for name in left}
        return [
            {
                name: own.get(name) or Truth.of_headline(one.terms, np.nan)
                for name, one in self.subjects.items()
            }
            if own
            else None
            for own in found
        ]

    def _stated(self, scenario: Scenario, is_grid: bool) -> dict[Any, Truth]:
        found, sources = {}, dict[int, Source]()
        own = None
        if len(self._given) < len(self.subjects) and self._has_effect:
            own = Source(with_fields(self._design, scenario).true_effect, scenario, is_grid, True)  # type: ignore[attr-defined]
        for name, subject in self.subjects.items():
            if name in self._given:
                given = self._given[name]
                source = sources.setdefault(id(given), Source(given, scenario, is_grid))
                found[name] = source.of(subject)
            elif own is not None and (subject.of_means or own.knows_terms):
                source, truth = own, own.of(subject)
                found[name] = truth._replace(named=np.zeros_like(truth.named))
                self._plan.notes.extend([_unknown(name)] * bool(np.isnan(truth.values).all()))
            else:
                continue
            if subject.is_guessed and self._asking(name) not in self._plan.notes:
                self._plan.notes.extend([self._asking(name)] * source.depends_on_estimand(subject))
        return found

    def _asking(self, name: object) -> str:
        ask = f"truth={{{name!r}: ...}}, with a number"
        if self._has_effect or self._has_people:
            ask += " or the name of an estimand, such as 'ate' or 'att'"
        return (
            f"{name!r} is scored against the ATE, but the estimands differ here, and a function "
            f"may estimate any. Give its truth: {ask}."
        )

    def _targets(self, subject: Subject) -> Iterator[Estimator]:
        """Yield each entry's, and for a guess the ATT too, to tell whether it matters."""
        arms, timed = self._plan.shapes.potential, self._plan.shapes.event is not None
        like = subject.estimator or Estimator(outcome=Survival() if timed else None)
        if subject.estimator is None and isinstance(arms, tuple | list | dict) and len(arms) > 2:
            return
        estimands = [subject.estimand_of(entry) or "ate" for entry in subject.terms.entries]
        for estimand in estimands + ["att"] * subject.is_guessed:
            yield target_of(like, estimand)

    def _in_population(self, name: object, targets: list[Estimator], groups: list[Groups]) -> Truth:
        subject, notes = self.subjects[name], self._plan.notes
        own = [groups[targets.index(one)] for one in self._targets(subject)]
        found = np.full((len(subject.terms.entries), 2), np.nan)
        for i, (entry, known) in enumerate(zip(subject.terms.entries, own, strict=False)):
            in_logs = entry.is_other and entry.term.startswith("log_")
            key: Any = entry.term.removeprefix("log_" * in_logs), entry.at, entry.arm
            timed = subject.estimator is None and self._plan.shapes.event is not None
            if (
                key not in known
                and known
                and not (subject.terms.built_in or timed or entry.is_other)
            ):
                # A function's numbers are effects, unless they have another term's name.
                key = list(known)[i if subject.estimator and subject.estimator.arms > 2 else 0]
            if key in known:
                found[i] = mean_of(known[key], key[0].endswith("_ratio") and not in_logs)
                if subject.estimand_of(entry) is None:
                    gap, error = mean_of(own[-1][key] - known[key], False)
                    notes += [self._asking(name)] * bool(
                        abs(gap) > 5 * error + 1e-6 * abs(found[i, 0])
                    )
        if not all(own):
            notes.append(
                f"The truth of {name!r} is not known: its estimand needs the true propensity "
                "scores. Give the design's Sample those as true_score=."
            )
        elif np.isnan(found).all():
            notes.append(_unknown(name))
        return Truth.of_entries(subject.terms, found[:, 0], np.nan_to_num(found[:, 1]))
