"""The estimators of Frölich (2004), each at all its tuning values.

Every smoother is needed at every bandwidth for six curves, so the study calls the kernels behind
the matching estimators directly, and shares their sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.estimators.options import Options
from jaxps.estimators.sample import Sample
from jaxps.kernels.linalg import dot, stored
from jaxps.kernels.smoothing import smoothers
from jaxps.kernels.smoothing.smoothers import Prediction, Predictor, Query
from jaxps.kernels.smoothing.sorted_rows import Donors, ranked, sort_donors, sum_over_donors, take
from jaxps.simulation.studies.frolich_design import control_density

# How the tuning value is chosen, and the estimator.
Column = tuple[str, str]
PAIR = ("both", "pair")

_KERNELS = {"epa": "epanechnikov", "gauss": "gaussian"}
_FITS = ("kernel", "linear", "ridge")
_TRIMS = (0.02, 0.05, 0.1)
_CAPS = np.arange(1.0, 61.0)
# Every second value of this grid, from the second on, is the grid of the cross-validation.
_FINE_BANDWIDTHS = np.append(0.01 * np.sqrt(1.2) ** np.arange(-1, 58), np.inf)


def _neighbors(n: int) -> np.ndarray:
    """The paper's grid at n = 100. It says only that larger samples get more neighbours."""
    return np.array([*range(1, 22), *(21 + 4 * step * n // 100 for step in range(1, 9)), np.inf])


def _over_grid(
    predictor: Predictor, grid: Array, targets: Donors, kept: Array, together: bool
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


def _together(kernel: str, donors: Donors) -> bool:
    return kernel != "gaussian" or len(donors.x) <= smoothers.DENSE_ROWS


def _kept(donors: Donors, targets: Donors, kernel: str) -> Array:
    """(masks, n): all targets, then those that each trimming by the estimated density keeps."""
    trim = partial(smoothers.dense_enough, donors, targets.x, targets.weights, kernel)
    return jax.vmap(trim)(jnp.array([0.0, *_TRIMS]))


@dataclass(frozen=True)
class AllMatching(Options):
    """(curves, values) estimates of the counterfactual mean, laid out as in `columns`.

    Attributes:
        share: the population's share of treated.
    """

    share: float
    optimal: bool
    validated: bool

    _static = ("optimal", "validated")
    _workload = 512

    def columns(self, n: int) -> dict[Column, int]:
        """How many values each estimator has, in order."""
        columns = {PAIR: 1}
        for kernel in _KERNELS:
            if self.optimal:
                columns |= {("optimal", f"{fit} {kernel}"): len(_FINE_BANDWIDTHS) for fit in _FITS}
            if self.validated:
                columns |= {("validated", f"{fit} {kernel}"): 1 for fit in _FITS}
                columns |= {("validated", f"linear {kernel} trim {t:.0%}"): 1 for t in _TRIMS}
        for name in ("knn", "knn epa"):
            columns |= {("optimal", name): len(_neighbors(n))} if self.optimal else {}
            columns |= {("validated", name): 1} if self.validated else {}
        if self.optimal:
            names = ("weighting", "weighting as printed", "weighting normalised")
            columns |= {("optimal", name): 1 for name in names}
            columns["optimal", "weighting capped"] = len(_CAPS)
        return columns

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
            together = _together(kernel, donors)
            predictor = smoothers.local_fit(donors, kernel, "all", 1 / _FINE_BANDWIDTHS[0])
            means = _over_grid(predictor, grid, targets, _kept(donors, targets, kernel), together)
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


def _fan_fit(donors: Donors, kernel: str) -> Predictor:
    """The local-linear fit with a constant added to its denominator, as in Fan (1993).

    The paper mentions no constant; these two were fitted to its tables. They pull the fit towards
    zero, not towards the data, so `LocalLinear` does not offer them.
    """
    route = smoothers.choose_route(kernel, donors, linear=True, widths=1 / _FINE_BANDWIDTHS[0])
    gaussian = kernel == "gaussian"
    constant = 4 / donors.weights.sum() ** 2 if gaussian else jnp.square(1 / len(donors.x))
    # The sums are of a kernel whose peak is 1, and the constants go with a density.
    constant /= smoothers.KERNELS[kernel][0] ** 2

    def tuned(bandwidth: Array) -> Query:
        sums_at = route(jnp.minimum(bandwidth, 1e15))

        def query(at: Array, own: Array | None) -> Prediction:
            sums = sums_at(at, own)
            (s0, s1, s2), (t0, t1), offset = sums.plain, sums.with_y, sums.offset
            bottom = s0 * s2 - s1 * s1
            top = t0 * (s2 - s1 * offset) + t1 * (s0 * offset - s1) + donors.level * bottom
            return Prediction(top / (bottom + constant), s0, sums.found | gaussian)

        return query

    return tuned


@dataclass(frozen=True)
class LinearMatching(Options):
    """As `AllMatching` for the local-linear fit alone, which is also trimmed by the true density.

    Attributes:
        fan: whether the fit has Fan's constant.
    """

    fan: bool
    optimal: bool
    validated: bool

    _static = ("fan", "optimal", "validated")
    _workload = 512

    def columns(self, n: int) -> dict[Column, int]:
        columns = {}
        for name in (f"linear {kernel}" for kernel in _KERNELS):
            if self.optimal:
                columns["optimal", name] = len(_FINE_BANDWIDTHS)
            if self.validated:
                columns["validated", name] = 1
                for kind in ("validated", "true density"):
                    columns |= {(kind, f"{name} trim {t:.0%}"): 1 for t in _TRIMS}
        return columns

    def __call__(self, sample: Sample) -> Array:
        targets = sort_donors(sample.x[:, 1], sample.d, sample.d)
        density = stored(control_density(targets.x, take(sample.score, targets.order)))
        cuts = ranked(density, targets.weights, jnp.array(_TRIMS) * targets.weights.sum())

        def one_curve(y: Array) -> Array:
            donors = sort_donors(sample.x[:, 1], y, 1 - sample.d)
            return jnp.concatenate(list(self._means(donors, targets, density > cuts[:, None])))

        return jax.vmap(one_curve)(sample.y).astype(jnp.float32)

    def _means(self, donors: Donors, targets: Donors, truly_dense: Array) -> Iterator[Array]:
        search = jnp.asarray(smoothers.BANDWIDTHS)
        plain = partial(smoothers.local_fit, fit="linear", widths=1 / _FINE_BANDWIDTHS[0])
        for kernel in _KERNELS.values():
            together = _together(kernel, donors)
            predictor = _fan_fit(donors, kernel) if self.fan else plain(donors, kernel)
            kept = jnp.vstack([_kept(donors, targets, kernel), truly_dense])
            means = partial(_over_grid, predictor, targets=targets, together=together)
            if self.optimal:
                yield means(jnp.asarray(_FINE_BANDWIDTHS), kept=kept[:1]).ravel()
            if self.validated:
                criterion = smoothers.cross_validate(predictor, donors, search, together=together)
                yield means(search[smoothers.best(criterion)][None], kept=kept)[0]
