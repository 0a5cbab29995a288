"""A `Problem` as the padded arrays that the stages take."""

from collections.abc import Sequence

import numpy as np

from jaxps.backends.data import Data
from jaxps.backends.padding import capacity, pad_rows
from jaxps.data.problem import Covariates, Problem
from jaxps.data.terms import with_exempt_columns
from jaxps.data.whitening import Basis, find_basis, whitened
from jaxps.estimators.method import Study
from jaxps.estimators.nuisances.fits import STANDARD, Balance
from jaxps.estimators.pipeline import Pipeline, SharedSolutions, regularized_fit
from jaxps.estimators.preparing import needs_x, with_derived_columns, with_outcome_design
from jaxps.estimators.validation import check_study
from jaxps.inference.whole_sample import WholeSample
from jaxps.kernels.arrays import as_array
from jaxps.kernels.fitting.design import DesignMatrix
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.sampling.strata import Strata

# A row whose slope in an estimating equation is below this has no say in the fit.
_NO_SAY = 1e-20


def whole_sample(problem: Problem, pipelines: Sequence[Pipeline]) -> WholeSample:
    """Whiten what the pipelines need, add weightless rows up to a capacity, and fit the scores."""
    size, ties = capacity(len(problem.rows)), any(one.keeps_ties for one in pipelines)
    x, fit = None, regularized_fit(pipelines)
    if problem.x and ((ties and fit is None) or needs_x(pipelines, problem.score is not None)):
        x = whitened(problem.x.matrix.values, problem.x.basis, size, ties)

    given = {f"caliper {name}": values.astype(float) for name, values in problem.calipers.items()}
    for name, codes in (("cluster", problem.cluster), ("exact", problem.exact)):
        given |= {} if codes is None else {name: codes.astype(np.int32)}
    columns = {name: pad_rows(values, size) for name, values in given.items()}
    d, weights = (pad_rows(a.astype(float), size) for a in (problem.d, problem.weights))
    data = Data(d, d, weights, as_array(np.int32(0)), {}, columns).with_designs(x=x)
    data = data.with_strata(problem.strata and Strata(*(pad_rows(a, size) for a in problem.strata)))
    if problem.periods is not None:
        data = data._replace(designs=problem.periods.designs, histories=problem.periods.histories)
    elif problem.score is not None:
        data = data.with_columns(score=pad_rows(problem.score.astype(float), size, 0.5))
    elif fit is not None and problem.x:
        values = pad_rows(problem.x.matrix.values.T, size).T
        with np.errstate(all="ignore"):
            design = with_exempt_columns(fit, problem).design(values, data)
        data = data.with_designs(**{STANDARD: design})
    data = data.with_columns(subset=as_array(np.ones(size))) if problem.groups else data
    data = _with_outcome(_with_outcome_model(data, problem, pipelines, x), problem, pipelines)
    if x is not None and problem.x and problem.x.dominant and problem.score is None and not fit:
        return _around_far_rows(problem.x, pipelines, data, ties)
    return WholeSample(pipelines, data)


def _with_outcome_model(
    data: Data, problem: Problem, pipelines: Sequence[Pipeline], x: DesignMatrix | None
) -> Data:
    if not any(one.method.has_outcome_model for one in pipelines):
        return data
    if problem.z is problem.x and x is not None:
        z = x
    elif problem.z is not None:
        z = whitened(problem.z.matrix.values, problem.z.basis, len(data.d), False)
    else:
        z = whitened(np.ones((len(problem.d), 1)), Basis([0], np.eye(1)), len(data.d), False)
    return with_outcome_design(pipelines, data, z)


def _with_outcome(data: Data, problem: Problem, pipelines: Sequence[Pipeline]) -> Data:
    size, seen = len(data.d), problem.observed
    data = data._replace(y=pad_rows(problem.y, size)).with_columns(
        event=None if problem.events is None else pad_rows(problem.events.astype(np.int32), size),
        entry=None if problem.entry is None else pad_rows(problem.entry, size),
        observed=None if seen is None else pad_rows(1.0 * seen, size),
    )
    data = data.with_designs(
        observation=None if seen is None else _observation_design(problem, size)
    )
    if (learned := problem.learned) is not None:
        scores, outcomes = pad_rows(learned.scores, size, 0.5), pad_rows(learned.outcomes, size)
        data = data.with_columns(**{"learned scores": scores, "learned outcomes": outcomes})
    return with_derived_columns(pipelines, problem.summary, data, capacity)


def for_each_outcome(
    sample: WholeSample, problems: Sequence[Problem], pipelines: Sequence[Pipeline]
) -> list[WholeSample]:
    """Give each outcome the sample of the first, with its scores, and any equal outcome model."""
    modelled = {id(problems[0].z): sample.data}
    for problem in problems:
        if id(problem.z) not in modelled:
            modelled[id(problem.z)] = _with_outcome_model(sample.data, problem, pipelines, None)
    return [
        sample.with_data(_with_outcome(modelled[id(one.z)], one, pipelines)) for one in problems
    ]


def with_all_outcomes(sample: WholeSample, problems: Sequence[Problem]) -> WholeSample:
    columns = np.ones((len(problems) + 1, len(sample.data.d)))
    for column, problem in zip(columns, problems, strict=False):
        column[: len(problem.y)] = problem.y
    return sample.with_data(sample.data.with_columns(outcomes=as_array(columns)))


def _observation_design(problem: Problem, size: int) -> DesignMatrix:
    """The chance of being observed depends on the arm and the score's covariates, if it has any."""
    model = problem.x or problem.z
    assert model is not None
    arms = problem.d[:, None] == np.arange(1, len(problem.arms))
    values = np.column_stack([np.ones(len(arms)), arms, model.matrix.values[:, model.basis.kept]])
    return whitened(values, find_basis(values, problem.weights), size, False)


def _around_far_rows(
    model: Covariates, pipelines: Sequence[Pipeline], data: Data, ties: bool
) -> WholeSample:
    """Fit the scores in coordinates that leave out the far rows which the others predict.

    Such a row has no say in the fit. Whitening with it would squeeze the rest of its column until
    their curvature is lost in rounding, and the fit and its errors with it.
    """
    values, size = model.matrix.values, len(data.d)
    spared = np.isin(np.arange(size), model.dominant)
    while spared.any() and any(one.settings.equations for one in pipelines):
        counts = 1.0 * ~spared
        basis = find_basis(values, np.asarray(data.weights * counts)[: len(values)])
        if basis.kept != model.basis.kept:
            break
        moved = data.with_designs(x=whitened(values, basis, size, ties))
        silent = spared.copy()
        with np.errstate(all="ignore"):
            fits = SharedSolutions(
                pipelines, moved._replace(weights=data.weights * counts).with_columns(observed=None)
            )
            for one in fits.solved.values():
                slope = LINKS[one.model.link].derivatives(one.index, one.arrays.response)[0]
                silent &= (np.atleast_2d(np.abs(slope)) < _NO_SAY).all(0) & (one.status == 0)
        if (silent == spared).all():
            return WholeSample(pipelines, moved, starts=fits.starts)
        spared = silent
    return WholeSample(pipelines, data)


def within(sample: WholeSample, mask: np.ndarray) -> WholeSample:
    return sample.with_data(
        sample.data.with_columns(subset=pad_rows(1.0 * mask, len(sample.data.d)))
    )


def check_problem(pipeline: Pipeline, problem: Problem) -> None:
    """Tell the validator what it needs to know of the data."""
    has = {name for name in ("x", "z", "score", "cluster") if getattr(problem, name) is not None}
    has |= {"weights"} if problem.request.weights else set()
    has |= {"survey"} if problem.request.is_survey else set()
    has |= {"risks"} if problem.y.min() >= 0 and problem.y.max() <= 1 else set()
    has |= {"missing_outcome"} if problem.request.missing_outcome == "weight" else set()
    balances = any(isinstance(equation, Balance) for equation in pipeline.settings.equations)
    has |= (
        {"intercept"} if balances and problem.x and _spans_constant(problem.x, problem) else set()
    )
    sizes = np.array([[np.sum(problem.d == 0), np.count_nonzero(problem.d)]])
    if pipeline.method.exact_columns and problem.exact is not None:
        sizes = np.column_stack([np.bincount(problem.exact, problem.d == arm) for arm in (0, 1)])
    study = Study(problem.treatment, problem.outcome, has, sizes)
    check_study(pipeline, study, problem.request.reference is None)


def _spans_constant(model: Covariates, problem: Problem) -> bool:
    # The whitened columns are orthonormal, so their means are the constant's coordinates.
    means = (problem.weights @ model.matrix.values)[model.basis.kept] / problem.weights.sum()
    return bool(np.linalg.norm(model.basis.transform @ means) > 1 - 1e-6)
