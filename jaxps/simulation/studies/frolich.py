"""Tables 2, 3 and A2 to A4 of Frölich (2004).

Every smoother is needed at every bandwidth for six curves, so the study calls the kernels behind
the matching estimators directly, and shares their sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.estimators.options import Options
from jaxps.estimators.sample import Sample
from jaxps.kernels.linalg import dot
from jaxps.kernels.smoothing import smoothers
from jaxps.kernels.smoothing.smoothers import Predictor
from jaxps.kernels.smoothing.sorted_rows import Donors, sort_donors, sum_over_donors, take
from jaxps.simulation.studies.frolich_design import Frolich
from jaxps.simulation.studies.study import Figure, Run, jackknife, totals

TABLES = ("2", "3", "A2", "A3", "A4")

# For each n: the replications, and the tables at the optimal and the cross-validated bandwidth.
_SIZES = {100: (10_000, "2", "3"), 400: (5_000, "A2", "A3"), 1600: (1_000, "", "A4")}
_DENSITIES = ((0.0, 1.0), (0.15, 0.7), (0.3, 0.4), (0.0, 0.4), (0.6, 0.4))
_KERNELS = {"epa": "epanechnikov", "gauss": "gaussian"}
_FITS = ("kernel", "linear", "ridge")
_TRIMS = (0.02, 0.05, 0.1)
_CAPS = np.arange(1.0, 61.0)
# Every second value of this grid, from the second on, is the grid of the cross-validation.
_FINE_BANDWIDTHS = np.append(0.01 * np.sqrt(1.2) ** np.arange(-1, 58), np.inf)


def _neighbors(n: int) -> np.ndarray:
    """The paper's grid at n = 100. It says only that larger samples get more neighbours."""
    return np.array([*range(1, 22), *(21 + 4 * step * n // 100 for step in range(1, 9)), np.inf])


@dataclass(frozen=True)
class SixCurves(Options):
    """All curves on one draw of the covariate, the treatment and the noise; y is (6, n)."""

    alpha: float
    beta: float

    def __call__(self, key: Array, n: int) -> Sample:
        def draw(curve: Any) -> Sample:
            return Frolich(self.alpha, self.beta, curve)(key, n)

        return draw(1)._replace(y=jax.vmap(draw)(jnp.arange(1, 7)).y)


def _over_grid(
    predictor: Predictor, grid: Any, targets: Donors, kept: Array, together: bool
) -> Array:
    """(grid, [fits], masks): the mean prediction over the matched targets that each mask keeps."""

    def means(value: Array) -> Array:
        query = predictor(value)

        def sums(index: Array, weights: Array) -> Array:
            fit = query(take(targets.x, index), None)
            values = jnp.stack([jnp.where(fit.found, fit.value, 0), fit.found])
            return dot(values, (take(kept, index) * weights).T)

        total = sum_over_donors(sums, targets)
        return total[0] / total[1]

    return jax.vmap(means)(grid) if together else lax.map(means, grid)


def _columns(n: int, optimal: bool, validated: bool) -> dict[tuple[str, str], int]:
    """How many values `AllMatching` gives for each estimator, in order."""
    fine = len(_FINE_BANDWIDTHS)
    columns = {("both", "pair"): 1}
    for kernel in _KERNELS:
        columns |= {("optimal", f"{fit} {kernel}"): fine for fit in _FITS if optimal}
        if validated:
            columns |= {("validated", f"{fit} {kernel}"): 1 for fit in _FITS}
            columns |= {("validated", f"linear {kernel} trim {t:.0%}"): 1 for t in _TRIMS}
    for name in ("knn", "knn epa"):
        columns |= {("optimal", name): len(_neighbors(n))} if optimal else {}
        columns |= {("validated", name): 1} if validated else {}
    if optimal:
        names = ("weighting", "weighting as printed", "weighting normalised")
        columns |= {("optimal", name): 1 for name in names}
        columns["optimal", "weighting capped"] = len(_CAPS)
    return columns


@dataclass(frozen=True)
class AllMatching(Options):
    """(curves, values) estimates of the counterfactual mean, laid out as in `_columns`.

    Attributes:
        share: the population's share of treated.
    """

    share: float
    optimal: bool
    validated: bool

    _static = ("optimal", "validated")
    _workload = 512

    def __call__(self, sample: Sample) -> Array:
        # The smoothers see the rescaled score, which is the covariate.
        targets = sort_donors(sample.x[:, 1], sample.d, sample.d)

        def one_curve(y: Array) -> Array:
            donors = sort_donors(sample.x[:, 1], y, 1 - sample.d)
            pair, neighbors = self._nearest(donors, targets)
            parts = [pair, *self._smoothers(donors, targets), *neighbors]
            if self.optimal:
                parts.append(self._weighting(sample._replace(y=y)))
            return jnp.concatenate([part.ravel() for part in parts])

        return jax.vmap(one_curve)(sample.y).astype(jnp.float32)

    def _smoothers(self, donors: Donors, targets: Donors) -> Iterator[Array]:
        search = jnp.asarray(smoothers.BANDWIDTHS)
        grid = jnp.asarray(_FINE_BANDWIDTHS) if self.optimal else search
        for kernel in _KERNELS.values():
            together = kernel != "gaussian" or len(donors.x) <= smoothers.DENSE_ROWS
            predictor = smoothers.local_fit(donors, kernel, "all", 1 / _FINE_BANDWIDTHS[0])
            trim = partial(smoothers.dense_enough, donors, targets.x, targets.weights, kernel)
            kept = jax.vmap(trim)(jnp.array([0.0, *_TRIMS]))
            means = _over_grid(predictor, grid, targets, kept, together)
            if self.optimal:
                yield means[:, :, 0].T
                means = means[1::2]
            if self.validated:
                criteria = smoothers.cross_validate(predictor, donors, search, together=together)
                chosen = means[jax.vmap(smoothers.best, 1)(criteria), jnp.arange(len(_FITS))]
                yield from (chosen[:, 0], chosen[_FITS.index("linear"), 1:])

    def _nearest(self, donors: Donors, targets: Donors) -> tuple[Array, list[Array]]:
        grid, everyone = jnp.asarray(_neighbors(len(donors.x))), jnp.ones((1, len(donors.x)))
        pairs, parts = [], []
        for kernel in ("uniform", "epanechnikov"):
            predictor = smoothers.neighbor_fit(donors, kernel)
            means = _over_grid(predictor, grid, targets, everyone, True).ravel()
            pairs.append(means[0])
            if self.optimal:
                parts.append(means)
            if self.validated:
                criterion = smoothers.cross_validate(predictor, donors, grid, together=True)
                parts.append(means[smoothers.best(criterion)])
        return pairs[0], parts

    def _weighting(self, sample: Sample) -> Array:
        controls = 1 - sample.d
        odds = controls * sample.score / (1 - sample.score)
        # The paper prints the number of treated as the divisor; its figures come from this one.
        expected = controls.sum() * self.share / (1 - self.share)
        divisors = jnp.stack([expected, sample.d.sum(), odds.sum()])
        capped = dot(jnp.minimum(odds, _CAPS[:, None]), sample.y) / expected
        return jnp.concatenate([dot(odds, sample.y) / divisors, capped])


def figures(run: Run) -> Iterator[Figure]:
    for n, (published, *names) in _SIZES.items():
        tables = dict(zip(("optimal", "validated"), names, strict=True))
        optimal, validated = (run.wants(table) for table in names)
        if not (optimal or validated):
            continue
        reps, columns = run.reps or published, _columns(n, optimal, validated)
        for number, (alpha, beta) in enumerate(_DENSITIES, 1):
            label = f"n{n}-design{number}-{'-'.join(filter(run.wants, names))}"
            function = AllMatching(alpha + beta / 2, optimal, validated)
            values = run.simulate(label, n + number, SixCurves(alpha, beta), function, n, reps)
            truths = [-Frolich(alpha, beta, curve).true_effect("att") for curve in range(1, 7)]
            values -= np.array(truths, values.dtype)[:, None]
            cells = jackknife(partial(_cells, columns), totals(values**2))
            for (kind, cell), value, error in cells:
                yield Figure(
                    tables[kind], f"design {number}, {cell}", value, error, reps / published
                )


def _cells(columns: dict[tuple[str, str], int], mse: np.ndarray) -> dict[Any, float]:
    pair, *others = np.split(mse, np.cumsum(list(columns.values()))[:-1], axis=1)
    rows = {("optimal", "pair x1000"): 1000 * pair[:, 0]}
    for column, part in zip(list(columns)[1:], others, strict=True):
        rows[column] = 100 * np.nanmin(part, 1) / pair[:, 0]
    cells: dict[Any, float] = {}
    for (kind, name), by_curve in rows.items():
        cells |= {(kind, f"m{curve}, {name}"): value for curve, value in enumerate(by_curve, 1)}
        cells[kind, f"mean, {name}"] = by_curve.mean()
    return cells
