"""The finding about covariates that are left out of balance, and what would balance them."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxps.diagnostics.design.imbalance import (
    COARSE,
    CONSISTENT,
    ScoreMatching,
    find_imbalance,
    screened,
)
from jaxps.diagnostics.design.overlap import inverse_weighted
from jaxps.diagnostics.design.remedies import remedy
from jaxps.estimators.method import SmoothMethod, Uses
from jaxps.estimators.methods.nearest_errors import Neighbors
from jaxps.estimators.nuisances.elastic_net import ElasticNet
from jaxps.estimators.nuisances.fits import FITS
from jaxps.estimators.nuisances.scores import inverse_chance
from jaxps.estimators.nuisances.trained import Trained
from jaxps.findings import Finding, Part, Remedy, joined
from jaxps.kernels.arrays import as_array
from jaxps.kernels.outcomes.timeline import EVENT
from jaxps.kernels.weights import ESTIMANDS
from jaxps.results.record import Record

# A standardised difference below this is not worth naming.
_ALIKE = 0.01


def findings(record: Record, poor_overlap: bool) -> Iterator[Finding]:
    problem, source, estimator = record.problem, record.source, record.estimator
    if (covariates := _covariates(record)) is None:
        return
    names, values, modelled = covariates
    # Weights that serve a list of outcomes, or more than a mean, are judged as if they had none.
    own_mean = problem.of_one_mean or (
        problem.of_mean and problem.has_outcome_covariates and estimator.method.has_outcome_model
    )
    # Model averaging accepts some bias by design, and its interval allows for it.
    inferred = own_mean and source.inference is not None and not source.terms
    spread = record.uncertainty.std_error("effect") if inferred else np.nan
    error = float(spread) if math.isfinite(spread) else None
    shrunk_or_capped = (estimator.shrink or estimator.cap) is not None
    altered = Uses.WEIGHTS in estimator.method.uses and shrunk_or_capped
    unaltered = _unaltered_weights(record) if altered else None
    consistent = isinstance(estimator.method, SmoothMethod) and not (altered and unaltered is None)
    own_target = source.focal is None or source.focal < 2
    unit_arms = (ESTIMANDS[estimator.estimand].arms if own_target else ()) or (0, 1)
    tolerance = CONSISTENT if consistent else COARSE
    tolerance = tolerance if source.subset is None else tolerance.among(len(problem.groups))
    y = problem.y if own_mean else None
    chosen = screened(values, record.members, record.after, y, modelled)
    every, names = len(names), np.array(names)[chosen].tolist()
    if y is None:
        tolerance = tolerance._replace(false_alarms=tolerance.false_alarms * len(names) / every)
    judge = partial(
        find_imbalance,
        values[:, chosen],
        record.members,
        record.after,
        record.fitted.target,
        unit_arms,
        tolerance,
        cluster=problem.cluster,
        modelled=modelled,
        unaltered=unaltered,
        matching=None if poor_overlap else _score_matching(record),
    )
    found = judge(y=y, error=error)
    if found is None and problem.request.summarized and not problem.request.in_list:
        # Many small differences can add up. The bias is then in no unit that the user knows.
        stand_in, spread = _stand_in(record)
        found = judge(y=stand_in, error=spread)
        found = found and found._replace(bias=None)
    if found is None:
        return
    message = (
        f"Imbalance remains: {names[found.column]} has a standardised difference of "
        f"{found.difference:.2g} after the adjustment."
    )
    if abs(found.difference) < _ALIKE < abs(found.drift):
        message = (
            f"Imbalance remains: the adjusted arms agree on {names[found.column]}, but both lie "
            f"{abs(found.drift):.2g} standard deviations from the target population's mean."
        )
    if found.bias is not None:
        size = f", or {abs(found.bias) / error:.1f} standard errors" if error else ""
        message += f" The covariates' differences imply a bias of about {found.bias:.2g}{size}."
    yield Finding("imbalance", f"{message} ", *_advice(record, names[found.column], poor_overlap))


def _stand_in(record: Record) -> tuple[np.ndarray, float]:
    """Return an outcome whose mean moves with the effect, and its error under fixed weights.

    That is the martingale residual of a time to an event, and otherwise the outcome's rank.
    """
    problem, (_, position, ties) = record.problem, np.unique(record.problem.y, False, True, True)
    values = np.cumsum(ties)[position] / len(position)
    if problem.events is not None:
        had = problem.events == EVENT
        values = had - np.cumsum(np.bincount(position, had) / np.cumsum(ties[::-1])[::-1])[position]
    moves = np.zeros(len(values))
    for sign, rows in zip((-1, 1), record.members, strict=True):
        shares = record.after * rows / record.after[rows].sum()
        moves += sign * shares * (values - shares @ values)
    moves = moves if problem.cluster is None else np.bincount(problem.cluster, moves)
    return values, float(np.linalg.norm(moves))


def _unaltered_weights(record: Record) -> np.ndarray | None:
    if (scores := record.fitted.unshrunk) is None:
        return None
    kept = record.fitted.kept
    if (log_odds := record.fitted.observation) is not None:
        observed = as_array(record.problem.has_outcome)
        kept = kept * np.asarray(inverse_chance(observed, as_array(log_odds)))
    return inverse_weighted(record, kept, scores)


def _score_matching(record: Record) -> ScoreMatching | None:
    uses, scores = record.estimator.method.uses, record.fitted.unshrunk
    if scores and record.source.subset is not None:
        return ScoreMatching(scores[1], None)
    if not isinstance(record.fitted.details.own, Neighbors) or Uses.SCORE not in uses or not scores:
        return None
    weights = _unaltered_weights(record)
    if weights is None or not all(weights[record.problem.d == arm].any() for arm in (0, 1)):
        return None
    return ScoreMatching(scores[1], weights)


def _covariates(record: Record) -> tuple[list[str], np.ndarray, int] | None:
    """The names and values of both models' columns, and how many of the first are modelled."""
    x, z = (model.matrix if model else None for model in (record.problem.x, record.problem.z))
    adjusted = record.estimator.method.has_outcome_model
    is_nearest = isinstance(record.fitted.details.own, Neighbors)
    if adjusted and is_nearest and (not z or len(z.names) < 2):
        # The bias adjustment of nearest neighbours falls back on the treatment's covariates.
        z = x
    z = z or (x if record.learned else None)
    adjusted &= z is not None
    first, second = (z, x) if adjusted or x is None else (x, z)
    if first is None:
        return None
    modelled = len(first.names) if adjusted else 0
    known = set(first.names)
    extra = [i for i, name in enumerate(second.names) if name not in known] if second else []
    if second is None or not extra:
        return None if adjusted else (list(first.names), first.values, 0)
    names = [*first.names, *(second.names[i] for i in extra)]
    return names, np.hstack([first.values, second.values[:, extra]]), modelled


def _advice(record: Record, name: str, poor_overlap: bool) -> list[Part]:
    estimator, method, x = record.estimator, record.estimator.method, record.problem.x
    if method.has_outcome_model and Uses.OUTCOME in method.uses:
        return [f"Add {name} to the outcome formula."]
    if record.problem.score is None and (x is None or name not in x.matrix.names):
        return [f"Add {name} to the treatment formula."]
    if record.fitted.score_status:
        # Every other remedy needs the score.
        return ["Match on that covariate exactly, or within a caliper of its own."]
    if Uses.WEIGHTS not in method.uses:
        clustered = record.problem.cluster is not None
        remedies = [
            [remedy(record, p.name, p.value) if isinstance(p, Remedy) else p for p in phrase]
            for phrase in method.balance_remedies(clustered, bool(record.problem.outcome))
            if record.problem.request.summarized is None or not any(map(_is_method, phrase))
        ]
    elif (estimator.shrink or estimator.cap) is not None:
        remedies = [["less shrinking or capping, which trade bias for variance"]]
    elif isinstance(estimator.fit, ElasticNet):
        remedies = [["exempting the main confounders from the penalty"]]
    elif isinstance(estimator.fit, Trained):
        remedies = [["another learning rate or number of steps for the score's optimiser"]]
    # Where overlap is poor, exact balance is often impossible.
    elif _can_balance_exactly(record) and not poor_overlap:
        remedies = [[Remedy("fit", "entropy"), ", which balances the means exactly"]]
    else:
        remedies = [["a richer model of the score"]]
    if (
        record.source.group
        and record.fitted.fitted_score
        and not record.problem.request.separate_scores
    ):
        remedies.insert(0, [Remedy("separate_scores", True)])
    if record.problem.of_one_mean and not method.has_outcome_model:
        remedies.append([remedy(record, "method", "aipw"), " with an outcome model"])
    return ["Try ", *joined(", or ", remedies), "."]


def _is_method(part: Part) -> bool:
    return isinstance(part, Remedy) and part.name == "method"


def _can_balance_exactly(record: Record) -> bool:
    estimator, fit = record.estimator, FITS["entropy"]
    allowed = estimator.estimand in fit.estimands and estimator.link == "logit"
    # Trimming and subgroups take rows out after the fit, which undoes its balance.
    whole = record.source.group is None or record.problem.request.separate_scores
    whole &= estimator.trim is None
    whole &= record.problem.observed is None
    return allowed and whole and record.fitted.fitted_score and estimator.method.any_fit
