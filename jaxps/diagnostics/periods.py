"""Where weights over time fail: in their models, their sizes or their balance."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxps.data.reading.frames import listing, quoted
from jaxps.diagnostics.design.weights import flattening
from jaxps.errors import EstimationError
from jaxps.estimators.nuisances.pooled_logits import (
    CENSORING,
    CENSORING_NUMERATOR,
    NUMERATOR,
    TREATMENT,
    inverse_chance_of,
    weights_over_time,
)
from jaxps.estimators.nuisances.trimming import Percentiles
from jaxps.findings import Finding, Option, Part, Remedy
from jaxps.inference.whole_sample import HostEvaluation
from jaxps.kernels.periods.histories import lagged
from jaxps.kernels.status import Status
from jaxps.results import periods
from jaxps.results.record import Record, Source

# A gap counts beyond so many standard errors, since there are hundreds to look at.
_BEYOND_CHANCE = 4.5
_BALANCED, _ENOUGH_TO_JUDGE = 0.1, 50
_FEW_PERSONS, _NO_CHANCE, _FEW_SEPARATED = 15, 1e-4, 0.02
# A numerator's coefficient of variation.
_NEGLIGIBLE = 0.05
# Events are too uneven if their effective number is below this share of them, and below the first
# of these or, where score intervals allow for much of it, the second.
_UNEVEN, _STEADY_EVENTS = 0.25, (30, 10)


def raise_on_failure(source: Source, fit: HostEvaluation) -> None:
    for name, solution in fit.solutions.items():
        if solution.status == Status.SEPARATED:
            raise EstimationError(
                f"Complete separation: the {name} formula predicts {source.problem.treatment!r} "
                "perfectly in every period, so the arms do not overlap. Remove or coarsen the "
                "covariate that does it."
            )
        if solution.status:
            raise EstimationError(f"In the {name} model, {Status(int(solution.status)).message}.")
    varying = fit.details.varying
    if varying is not None and not np.isfinite(np.asarray(varying.squares)).all():
        raise EstimationError(
            "Over so many periods the weights grow beyond any number. Stabilise them with "
            "numerator= and censoring_numerator=, or make the periods longer."
        )


def findings(record: Record) -> Iterator[Finding]:
    misfit = [*_history_left_out(record), *_separated(record), *_flattened(record)]
    yield from misfit
    yield from _numerator_varies(record)
    yield from _thin(record)
    yield from () if misfit else _imbalance(record)


def _history_left_out(record: Record) -> Iterator[Finding]:
    """Compare the treated with their fitted number: at first, and after either last treatment."""
    own, indices = periods.periods_of(record), periods.weights_of(record).indices
    d, period, fitted = own.histories.d, own.histories.period, own.histories.fitted
    if TREATMENT not in indices:
        return
    p, before = 1 / inverse_chance_of(True, indices[TREATMENT], d.shape), lagged(d, period)
    cells = {
        "in the first period": period == 0,
        "after an untreated period": (period > 0) & ~before,
        "after a treated period": before,
    }
    rows = [np.asarray(fitted & cell) for cell in cells.values()]
    seen, expected, noise = np.array([[a[r].sum() for r in rows] for a in (d, p, p * (1 - p))])
    gaps = abs(seen - expected) / np.sqrt(noise + 1)
    if not (clear := (gaps > _BEYOND_CHANCE) & (abs(seen - expected) > _BALANCED * noise)).any():
        return
    worst = int((gaps * clear).argmax())
    terms = zip(_history_terms(record), gaps[::2], strict=True)
    # A term that the model has makes its cell's two numbers equal.
    lacking = " + ".join(term for term, gap in terms if gap > 1e-3)
    size = rows[worst].sum()
    yield Finding(
        "history_left_out",
        f"The treatment's model expects {expected[worst] / size:.1%} to be treated "
        f"{list(cells)[worst]}, where {seen[worst] / size:.1%} are, so the weights are wrong. Use ",
        Remedy("treatment", f"{_with_right_side(own.protocol.formulas[TREATMENT])} + {lacking}"),
        ".",
    )


def _treatment(record: Record) -> str:
    name = record.problem.treatment
    return quoted(name) if name in record.problem.columns else name


def _history_terms(record: Record) -> tuple[str, str]:
    """Return the terms for the first period and for the last treatment."""
    own = periods.periods_of(record)
    return f"I({quoted(own.protocol.period)} == {own.origin})", f"lag({_treatment(record)})"


def _with_right_side(formula: str) -> str:
    return formula if "~" in formula else f"{formula} ~ 1"


def _separated(record: Record) -> Iterator[Finding]:
    """Tell of persons who have no chance of staying in an arm, for whom nobody can then stand."""
    own, indices = periods.periods_of(record), periods.weights_of(record).indices
    histories, shape = own.histories, own.histories.d.shape
    for name in (TREATMENT, CENSORING):
        for arm in (1, 0) if name in indices and record.problem.has_curves else ():
            eligible, modelled = periods.could_stay(record, arm)
            inverse = inverse_chance_of(bool(arm) and name == TREATMENT, indices[name], shape)
            hopeless = eligible & (inverse > 1 / _NO_CHANCE) & (modelled | (name == CENSORING))
            counts, totals, left = map(
                histories.by_period, (hopeless, eligible, histories.at_risk[arm])
            )
            for period in np.flatnonzero((counts > _FEW_SEPARATED * totals) & (left > 0)):
                what = (
                    ("staying untreated", "being treated")[arm]
                    if name == TREATMENT
                    else "not being lost"
                )
                yield Finding(
                    "partial_separation",
                    f"In period {own.origin + period}, the {name} model gives "
                    f"{counts[period]:,.0f} of {totals[period]:,.0f} persons no chance of {what}, "
                    f"so the {record.arm_name(arm)} arm has nobody like them, and its risks are "
                    "biased. Leave out such persons if a baseline covariate marks them, or else "
                    "merge the categories that do.",
                )
                return


def _flattened(record: Record) -> Iterator[Finding]:
    if isinstance(cap := record.estimator.cap, float):
        weights = np.asarray(periods.weights_of(record)[0])
        yield from flattening(cap, np.mean(weights[weights > 0] >= cap))


def _numerator_varies(record: Record) -> Iterator[Finding]:
    """A curve's numerator must be one number for an arm's period, or it changes who is compared."""
    histories, indices = periods.periods_of(record).histories, periods.weights_of(record).indices
    for name in (NUMERATOR, CENSORING_NUMERATOR):
        if name not in indices or not record.problem.has_curves:
            continue
        factors = weights_over_time(histories, {name: indices[name]}, indices[name])
        rows, sums, squares = map(histories.by_period, (histories.at_risk, factors, factors**2))
        if (rows * squares > (1 + _NEGLIGIBLE**2) * sums**2).any():
            yield Finding(
                "numerator_varies",
                f"The {name} differs between the persons of an arm in one period, so it favours "
                "some courses of treatment, and the risks are not those of the stated arms. Curves "
                "need no stabilising: use ",
                Remedy(name, None),
                ".",
            )


def _thin(record: Record) -> Iterator[Finding]:
    """Tell if the last estimate rests on a few heavy events, or on few persons."""
    problem, varying = record.problem, record.fitted.details.varying
    assert varying is not None
    end = math.ceil(max(one.at or 0 for one in problem.summary.measures) or problem.y.max())
    # The hazard ratio is of the whole follow-up, whatever the times.
    for until, arm in itertools.product((end, np.inf), (1, 0)):
        ended = (problem.d == arm) & (np.asarray(problem.events) > 0) & (problem.y <= until)
        weights = np.asarray(varying.last)[: len(ended)][ended]
        worth = weights.sum() ** 2 / (weights**2).sum() if ended.any() else np.inf
        if worth < min(_STEADY_EVENTS[problem.has_curves], _UNEVEN * len(weights)):
            yield Finding(
                "poor_overlap",
                f"The weights are so uneven that the {len(weights):,} events of the "
                f"{record.arm_name(arm)} arm count as {worth:.1f}, and the "
                f"{'intervals are' if until == end else 'interval of the hazard ratio is'} likely "
                "too narrow. ",
                *_against_uneven_weights(record),
            )
            return
        rows = periods.of_arms(record)[arm][: end * problem.has_curves]
        for first in rows[(rows.effective_size < _FEW_PERSONS) & (rows.at_risk > 0)].itertuples():
            yield Finding(
                "small_effective_size",
                f"In period {first.period}, the {record.arm_name(arm)} arm has {first.at_risk:,} "
                f"at risk, who count as {first.effective_size:.1f}, so its risks from then on are "
                "unreliable. by_period() shows how far the data reach.",
            )
            return


def _against_uneven_weights(record: Record) -> list[Part]:
    cap, has_curves = Remedy("cap", Percentiles(1, 99)), record.problem.has_curves
    if not has_curves and NUMERATOR not in periods.periods_of(record).protocol.formulas:
        formula = " + ".join(_history_terms(record))
        formula = f"{_treatment(record)} ~ {formula}"
        return ["Stabilise the weights with ", Remedy("numerator", formula), "."]
    earlier = "The risks at earlier times are steadier. " * has_curves
    capping: list[Part] = ["At the price of some bias, ", cap, " evens them."]
    return [earlier, *(capping if record.estimator.cap is None else ["See by_period()."])]


def _imbalance(record: Record) -> Iterator[Finding]:
    """Judge each period's difference and, since an arm keeps its past, their running sum."""
    own, (_, after, error) = periods.periods_of(record), periods.balance(record)
    sizes = periods.table(record).effective_size.to_numpy().reshape(2, -1, 1)
    gaps, noise = (np.where(sizes >= _ENOUGH_TO_JUDGE, a, 0) for a in (after, error**2))
    if record.problem.has_curves:
        gaps, noise = (np.stack([a, a.cumsum(1)]) for a in (gaps, noise))
    clear = np.where(gaps**2 > np.maximum(_BEYOND_CHANCE**2 * noise, _BALANCED**2), abs(gaps), 0)
    if not clear.any():
        return
    *summed, arm, period, _ = np.unravel_index(clear.argmax(), clear.shape)
    worst = clear.reshape(-1, clear.shape[-1]).max(0)
    names = [list(own.covariates)[j] for j in np.argsort(-worst) if worst[j]]
    models = " and ".join(name for name in (TREATMENT, CENSORING) if name in own.protocol.formulas)
    cap, capped = record.estimator.cap, list[Part]()
    if cap is not None:
        capped = [Option("cap", cap), " may be the cause; try ", Remedy("cap", None), ". "]
    yield Finding(
        "imbalance",
        f"After weighting, those who stay in an arm still differ from those who could have in "
        f"{listing(names)}: by {clear.max():.2f} standard deviations in the "
        f"{record.arm_name(int(arm))} arm, {'summed up to' if any(summed) else 'in'} period "
        f"{own.origin + period}. ",
        *capped,
        f"In the {models} formula{'s' * (' ' in models)}, let such covariates act differently in "
        "the first period and after each last treatment, or add curves. If some kind of person "
        "can never take a treatment, no model helps: leave them out. balance_by_period() has all "
        "the differences.",
    )
