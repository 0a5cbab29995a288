"""Tests that an effect is the same in all the levels of a column."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import scipy

from jaxps.errors import InputError
from jaxps.estimators.method import OwnVariance
from jaxps.inference import influence, rubin
from jaxps.inference.intervals import Level
from jaxps.inference.joint import correlation_of, wald
from jaxps.kernels.arrays import as_array
from jaxps.results import joint, pooling
from jaxps.results.inferring import influences_on
from jaxps.results.joint import Line
from jaxps.results.record import Record

_TEST = ["statistic", "df", "p_value"]
_Test = tuple[float, int, float]


def can_test(record: Record) -> bool:
    has_levels = record.source.group is None and bool(record.problem.groups)
    return has_levels and record.source.inference is not None and not record.source.terms


def table(records: Sequence[Record]) -> pd.DataFrame:
    """Test every difference and ratio, in the copies of one analysis."""
    record = records[0]
    if record.problem.periods is not None:
        raise InputError(
            "longitudinal has no subgroups to test. Analyse each group's persons on their own, "
            "and compare the results, which are independent."
        )
    if not can_test(record):
        raise InputError(
            "A test of heterogeneity needs the whole result of an analysis with by=, with "
            "standard errors, and by any method but 'average'."
        )
    rows = []
    for (by, _), (line, test) in _tests(records, joint.lines).items():
        time = line.record.measure.at
        at = {} if line.record.problem.of_mean else {"at": np.nan if time is None else time}
        rows.append(
            {
                "by": by,
                **line.labels,
                "term": line.term,
                **dict(zip(_TEST, test, strict=True)),
                **at,
            }
        )
    return pd.DataFrame(rows, columns=None if rows else ["by", "term", *_TEST])


def p_values(records: Sequence[Record]) -> dict[tuple[str, object], float]:
    """Return those of the main comparisons, by their column and their `key`."""
    first = records[0]
    if not can_test(first):
        return {}
    if len(records) > 1:
        found = _tests(records, joint.main_comparisons)
    else:
        key = "heterogeneity", first.problem.outcome, bool(first.outcomes)
        found = first.remembered(key, _tests, records, joint.main_comparisons)
    return {key: test[-1] for key, (_, test) in found.items()}


def _tests(
    records: Sequence[Record], lines_of: Callable[[Record], list[Line]]
) -> dict[tuple[str, object], tuple[Line, _Test]]:
    copies = [
        [line for part in one.subgroups.values() for line in lines_of(part) if line.compares]
        for one in records
    ]
    found = dict[tuple[str, object], tuple[Line, _Test]]()
    for by in records[0].problem.request.by_columns:
        own = [[one for one in lines if one.record.source.group[0] == by] for lines in copies]  # type: ignore[index]
        rows = pooling.shared(own)
        moves, levels = _moves([line for row in rows for line in row]), defaultdict(list)
        for row in rows:
            levels[row[0].key].append(row)
        for key, every in levels.items():
            # A level without an estimate or an error has no part in the test.
            usable = [row for row in every if all(_error(line) > 0 for line in row)]
            found[by, key] = every[0][0], _test(usable, moves, records[0])
    return found


def _error(line: Line) -> float:
    """Return the standard error or, with few events, any larger one that its interval implies."""
    found = line.record.uncertainty
    if found.void or not math.isfinite(found.estimate(line.name)):
        return np.nan
    error = float(found.std_error(line.name))
    if not found.by_score:
        return error
    low, high = found.score_interval(line.name, Level(0.95))
    return max(error, float(high - low) / 2 / float(Level(0.95).critical_value(_freedom(line))))


def _freedom(line: Line) -> float:
    return float(line.record.uncertainty.degrees_of_freedom(line.name))


def _shares_units(record: Record) -> bool:
    return record.problem.cluster is not None or record.problem.replicates is not None


def _are_independent(record: Record) -> bool:
    """Tell whether the levels are. Matches are made within each, and their errors are its own."""
    unlinked = record.problem.request.separate_scores or not record.estimates_score
    unlinked &= not _shares_units(record) and record.problem.observed is None
    return unlinked or isinstance(record.estimator.method, OwnVariance)


def _moves(lines: Sequence[Line]) -> dict[int, np.ndarray]:
    """Return, by its id, how each line's estimate moves with each draw, deletion or row."""
    moves, fits = {}, defaultdict[object, list[Line]](list)
    for line in lines:
        record, found = line.record, line.record.uncertainty
        if _are_independent(record) or not _error(line) > 0:
            continue
        if record.draws is not None:
            moves[id(line)] = np.asarray(found.drawn(line.name))
        elif record.deletions is not None:
            slope = np.asarray(found.gradient(line.name))
            changes, read = record.deletions.values - record.values, slope != 0
            moves[id(line)] = changes[:, read] @ slope[read]
        else:
            fits[id(record.memo), record.problem.outcome].append(line)
    for own in fits.values():
        for line, found_on in zip(own, influences_on([one.record for one in own]), strict=True):
            moved = line.record.uncertainty.gradient(line.name) @ found_on
            moves[id(line)] = np.asarray(moved[: len(line.record.problem.d)])
    return moves


def _covariance(lines: Sequence[Line], moves: dict[int, np.ndarray]) -> np.ndarray:
    """Return that of the levels, from their correlation and each one's own error."""
    record, errors = lines[0].record, np.array(list(map(_error, lines)))
    if _are_independent(record):
        return np.diag(errors**2)
    own = as_array(np.array([moves[id(line)] for line in lines]))
    if record.draws is not None:
        found = influence.of_draws(own.T)
    elif record.deletions is not None:
        found = record.of_deletions(own.T, as_array(np.zeros(len(lines))))
    else:
        found = influence.sandwich(own, record.problem.arrays.cluster, record.problem.strata)
    correlation = np.nan_to_num(correlation_of(np.asarray(found))[0])
    np.fill_diagonal(correlation, 1)
    return correlation * np.outer(errors, errors)


def _test(levels: Sequence[pooling.Across], moves: dict[int, np.ndarray], whole: Record) -> _Test:
    if (df := len(levels) - 1) < 1:
        return np.nan, 0, np.nan
    contrasts, copies = np.diff(np.eye(df + 1), axis=0), list(zip(*levels, strict=True))
    spreads = np.array([_covariance(lines, moves) for lines in copies])
    values = [[one.record.uncertainty.estimate(one.name) for one in lines] for lines in copies]
    gaps, covariances = np.array(values) @ contrasts.T, contrasts @ spreads @ contrasts.T
    statistic, left = wald(gaps[0], covariances[0], np.inf).statistic, np.inf
    if len(copies) > 1 and np.isfinite(statistic):
        statistic, left = rubin.joint_test(gaps, covariances)
    of_whole = min(pair.uncertainty.degrees_of_freedom("effect") for pair in whole.pairs)
    if _shares_units(whole) and math.isfinite(of_whole):
        # Hotelling's T², since the levels' errors come from the same clusters.
        own = float(of_whole) - df + 1
        scale = own / (own + df - 1)
    else:
        # Welch (1951), for levels whose errors have few degrees of freedom.
        precisions = 1 / spreads.mean(0).diagonal()
        slack = np.sum((1 - precisions / precisions.sum()) ** 2 / list(map(_freedom, copies[0])))
        own = df * (df + 2) / (3 * slack) if slack else np.inf
        scale = 1 / (1 + 2 * (df - 1) * slack / (df * (df + 2)))
    if np.isinf(left) and np.isinf(own):
        return statistic, df, float(scipy.special.chdtrc(df, statistic))
    left = 1 / (1 / left + 1 / own) if own > 0 else np.nan
    return statistic, df, float(scipy.special.fdtrc(df, left, scale * statistic / df))
