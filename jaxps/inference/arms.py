"""Several arms' means with their sandwich, their bootstrap draws and their cluster jackknife."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.engine.batching import chunk_size
from jaxps.engine.devices import run_once
from jaxps.engine.executors import Executor
from jaxps.engine.run import chunked_map
from jaxps.estimators.arms import Answer, ArmsOutcome, Study, evaluate
from jaxps.inference.bootstrap import draw_counts, key_words
from jaxps.inference.influence import moves_of, skewness
from jaxps.inference.options import Bootstrap
from jaxps.inference.schemes import Plan, equal_plan
from jaxps.kernels.fitting.design import tabulate
from jaxps.kernels.fitting.multinomial import start_from
from jaxps.kernels.linalg import dot


class ArmsFit(NamedTuple):
    """An estimator on the whole sample, as NumPy arrays with the padding still on.

    Attributes:
        scores: (arms, n); None if the method uses none.
        weights, target, tilt: (n,) of the outcomes, of the target population, and the function h.
        aliased: (arms, m) the outcome model's columns that each arm cannot estimate.
        covariance: of the means, if the sandwich was asked for.
    """

    answer: Answer
    scores: np.ndarray | None
    weights: np.ndarray
    target: np.ndarray
    tilt: np.ndarray
    coef: np.ndarray | None
    aliased: np.ndarray | None
    covariance: np.ndarray | None


def _influence(study: Study, contrasts: Array) -> tuple[ArmsOutcome, Array]:
    """The outcome, and how each row or cluster moves each combination of the means."""

    def means(counts: Array) -> tuple[Array, ArmsOutcome]:
        outcome = evaluate(study, counts)
        return outcome.answer.means, outcome

    return moves_of(means, study.data, contrasts)


def _implied_weights(study: Study) -> Array:
    """Each outcome's part in its arm's mean, for a method without weights of its own."""

    def total(y: Array) -> tuple[Array, Array]:
        means = evaluate(study._replace(data=study.data._replace(y=y)), jnp.ones_like(y)).means
        return means.by_arm.sum(), means.target.sum()

    shares, size = jax.grad(total, has_aux=True)(study.data.y)
    return shares * size


def _fields(study: Study, outcome: ArmsOutcome) -> tuple[object, ...]:
    answer, stage, means, coef = outcome
    return (
        answer,
        None if coef is None else stage.scores,
        _implied_weights(study) if means.weights is None else means.weights,
        means.target,
        stage.tilt(stage.scores),
        coef,
        means.details.aliased,
    )


def _with_errors(study: Study) -> tuple[object, ...]:
    outcome, moves = _influence(study, jnp.eye(study.arms, dtype=study.data.y.dtype))
    return *_fields(study, outcome), dot(moves, moves.T)


def _without_errors(study: Study) -> tuple[object, ...]:
    return *_fields(study, evaluate(study, jnp.ones_like(study.data.weights))), None


def _cost(study: Study) -> int:
    """About how many numbers one fit works on."""
    return study.data.cells * _load(study)


def _load(study: Study) -> int:
    # A Hessian has a block, and so a row of curvatures, for each pair of arms.
    return (study.arms - 1) ** 2 * study.estimator.method.workload


def fit(study: Study, analytic: bool) -> ArmsFit:
    program = _with_errors if analytic else _without_errors
    return ArmsFit(*jax.device_get(run_once(program, _cost(study), study)))


def _skewness(study: Study, contrasts: Array) -> Array:
    return skewness(_influence(study, contrasts)[1])


def acceleration(study: Study, gradient: tuple[float, float]) -> float:
    """Of a BCa interval for the function of (arm 1's mean, arm 0's) that has this gradient."""
    contrasts = np.zeros((1, study.arms), study.data.y.dtype)
    contrasts[0, [1, 0]] = gradient
    return float(run_once(_skewness, _cost(study), study, contrasts)[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Draws:
    study: Study
    plan: Plan
    words: Array
    scheme: str = field(metadata={"static": True})


def _footing(study: Study, coef: Array | None, stratify: Array) -> tuple[Study, Plan]:
    """What is computed once for all draws: the designs' tables, the start and the plan."""
    data = study.data
    data = data._replace(x=data.x and tabulate(data.x), z=data.z and tabulate(data.z))
    start = None
    if data.x is not None and coef is not None:
        start = start_from(data.x, data.d, data.weights, coef)
    return study._replace(data=data, start=start), equal_plan(data, stratify, study.arms)


def _one_draw(job: _Draws, number: Array) -> Answer:
    counts = draw_counts(job.plan, job.scheme, job.words, number, job.study.data.y.dtype)
    return evaluate(job.study, counts).answer


def run_draws(
    study: Study, coef: np.ndarray | None, options: Bootstrap, executor: Executor | None
) -> Answer:
    """The answer in each draw, given the whole sample's coefficients."""
    study, plan = run_once(_footing, _cost(study), study, coef, np.bool(options.stratify))
    job = _Draws(study, plan, key_words(options.seed), options.scheme)
    # Without a table of products, each row of curvatures is multiplied into every column.
    x = study.data.x
    cells = _cost(study) if x and x.products is None else len(study.data.d) * _load(study)
    chunk = chunk_size(cells, least=max(64 // _load(study), 1))
    return chunked_map(_one_draw, job, options.draws, chunk, unit="draw", executor=executor)


def _without(args: tuple[Study, Array], number: Array) -> Answer:
    study, group = args
    return evaluate(study, (group != number).astype(study.data.y.dtype)).answer


def run_deletions(study: Study, group: Array, executor: Executor | None) -> Answer:
    """The answer without each group of `jackknife.deletion_groups`, padded like the data."""
    count, chunk = int(group.max()) + 1, min(chunk_size(_cost(study)), 8)
    return chunked_map(_without, (study, group), count, chunk, unit="cluster", executor=executor)
