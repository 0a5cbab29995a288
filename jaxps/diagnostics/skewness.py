"""The finding about an outcome so skewed that its mean in a small arm is far from normal."""

from collections.abc import Iterator

import numpy as np

from jaxps.diagnostics.design.overlap import weight_moments
from jaxps.findings import Finding, Remedy
from jaxps.results.record import Record

# At this skewness of the estimate, a 95% interval covers about 92% of the time.
_SKEWED = 0.8


def findings(record: Record) -> Iterator[Finding]:
    if record.source.inference is None or record.lone_arm is not None:
        return
    if record.problem.binary or not record.problem.of_mean:
        return
    outcome, estimate = _skewness(record)
    if not abs(estimate) > _SKEWED:
        return
    name, arm = record.problem.outcome, record.arm_name(int(outcome * estimate > 0))
    logged: list[str | Remedy] = []
    if outcome > 0 and record.problem.y.min() >= 0 and name.isidentifier():
        term = f"{'log' if record.problem.y.min() > 0 else 'log1p'}({name})"
        formula = str(record.problem.request.outcome).replace(name, term, 1)
        logged = ["Ask about the log scale, with ", Remedy("outcome", formula), ", or "]
    yield Finding(
        "skewed_outcome",
        f"{name!r} is very skewed (skewness {outcome:.3g}) for the size of the {arm} arm, whose "
        "mean hinges on rare large values. The interval is too narrow when these are absent. ",
        *logged,
        f"{'cap' if logged else 'Cap'} the outcome at a value that you choose in advance.",
    )


def _skewness(record: Record) -> tuple[float, float]:
    """Return that of the outcome's noise, and what this gives the estimate.

    The arms are pooled, since an interval misses just when its own arm shows no large value.
    """
    fitted, pooled = record.fitted, []
    arms, leverage = record.remembered("skew of weights", _of_weights, record)
    noise = record.problem.y if fitted.residuals is None else fitted.residuals
    for rows in arms:
        centred = noise[rows]
        centred -= centred.mean()
        spread = centred @ centred / len(centred)
        # Without noise, the residuals are rounding.
        if spread > 1e-18 * np.square(record.values[:2]).max():
            pooled.append((centred * centred) @ centred / spread**1.5)
    skewness = sum(pooled) / sum(map(len, arms))
    return float(skewness), float(skewness * leverage)


def _of_weights(record: Record) -> tuple[list[np.ndarray], float]:
    """Return each arm's rows, and the estimate's skewness for each unit of the outcome's."""
    arms = [np.flatnonzero(rows) for rows in record.members]
    weights = np.asarray(record.weights.used)
    squares, cubes = np.transpose([weight_moments(weights[rows]) for rows in arms])
    return arms, (cubes[1] - cubes[0]) / squares.sum() ** 1.5
