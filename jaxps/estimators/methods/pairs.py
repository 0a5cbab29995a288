"""Matching without replacement, with errors clustered on the matched sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.errors import InputError, check_choice
from jaxps.estimators.details import Details, Sets
from jaxps.estimators.method import Means, Method, Stage, by_arm
from jaxps.estimators.methods.regression import WeightedRegression
from jaxps.kernels.fitting.design import Design, combine
from jaxps.kernels.fitting.links import LINKS, Score
from jaxps.kernels.linalg import by_cluster, dot, safe_divide, weighted_mean
from jaxps.kernels.matching import mahalanobis, optimal
from jaxps.kernels.matching.greedy import match_greedily
from jaxps.kernels.matching.lineup import Lineup, line_up, resolution
from jaxps.kernels.smoothing.sorted_rows import take
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import ESTIMANDS

_MATCHERS = {"largest": match_greedily, "optimal": optimal.match_optimally}


@dataclass(frozen=True)
class Pairs(Method):
    """Match each treated row to k controls without replacement; for the ATC, the reverse.

    With an outcome formula, the effect comes from a regression within the matched sample.

    Args:
        k: the most matches that a row gets. One that finds fewer stays, if it finds any.
        distance: "score", "linear" for the linear predictor, or "mahalanobis" for the covariates.
        caliper_sd: the largest gap in the linear predictor, in its standard deviations.
        exact: names of columns in which matched rows must be equal.
        order: "largest", for rows to choose in turn from the largest chance of their own arm; or
            "optimal", for the least total distance.
    """

    k: float = 1
    distance: Literal["score", "linear", "mahalanobis"] = "score"
    caliper_sd: float | None = None
    exact: Sequence[str] | str | None = None
    order: Literal["largest", "optimal"] = "largest"

    name = "pairs"
    estimands = ("att", "atc")
    uses_weights = False
    gives_weights = True
    lists_matches = True
    uses_outcome_model = True
    needs_outcome = False
    needs_ties = True
    smooth = False
    _static = ("exact",)

    def __post_init__(self) -> None:
        self._number("k", "a whole number from 1", lambda k: k >= 1 and k % 1 == 0)
        check_choice("distance", self.distance, ("score", "linear", "mahalanobis"))
        check_choice("order", self.order, _MATCHERS)
        if self.caliper_sd is not None:
            self._positive("caliper_sd")
        if self.exact is not None:
            names = [self.exact] if isinstance(self.exact, str) else self.exact
            if not (isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
                raise InputError(f"exact must be a list of column names, not {self.exact!r}.")
            self._set("exact", tuple(names) or None)

    @property
    def uses_covariates(self) -> bool:
        return self.distance == "mahalanobis"

    @property
    def exact_columns(self) -> tuple[str, ...]:
        return tuple(self.exact or ())

    @property
    def workload(self) -> int:
        return 64 if self.uses_covariates else 5

    def refuse_analytic(self) -> None:
        return None

    def refuse_bootstrap(self) -> str:
        return (
            "The bootstrap is invalid for matching without replacement: a row that is drawn twice "
            "would be matched twice (Abadie and Spiess 2022). Use inference='analytic', whose "
            "errors are clustered on the matched sets."
        )

    def refuse_sampling_weights(self) -> str:
        return (
            "method='pairs' cannot honour sampling weights, since a row is matched once whatever "
            "it stands for. Use a method that weights the rows, such as 'ridge', 'ipw' or 'aipw'."
        )

    def refuse_sizes(self, sizes: np.ndarray, estimand: str) -> str | None:
        if self.order != "optimal":
            return None
        (arm,) = ESTIMANDS[estimand].arms
        largest = sizes[sizes.prod(1, dtype=float).argmax()]
        return optimal.refuse_size(int(largest[arm]), int(largest[1 - arm]), self.k)

    def estimate(self, stage: Stage) -> Means:
        sets = self._sets(lax.stop_gradient(stage))
        leads, matched = sets.leader == lax.iota(jnp.int32, len(sets.leader)), sets.leader >= 0
        donors = jnp.zeros_like(stage.weights).at[sets.leader].add(matched & ~leads)
        weights = stage.weights * jnp.where(leads, 1, safe_divide(matched, donors[sets.leader]))
        means = _regression(stage, weights)
        uneven = ((stage.weights > 0) & (stage.weights != stage.weights.max())).any()
        status = first_failure(
            flag(uneven, Status.INVALID), flag(~leads.any(), Status.NO_MATCH), means.status
        )
        return Means(means.by_arm, leads * stage.weights, weights, status, Details(sets=sets))

    def _sets(self, stage: Stage) -> Sets:
        data, rows = stage.data, self._rows(stage)
        traits = [] if data.x is None else [_fingerprint(data.x)]
        extras = [] if data.cluster is None else [data.cluster]
        if data.z is not None and data.z.width > 1:
            extras.append(_fingerprint(data.z))
        order = line_up(rows, traits, data.y, extras)
        caliper = jnp.asarray(jnp.inf, data.y.dtype)
        if self.caliper_sd is not None:
            caliper = self.caliper_sd * _deviation(rows.linear, stage.fit_weights > 0)
        taker = _MATCHERS[self.order](
            Lineup(*(take(field, order) for field in rows)),
            jnp.asarray(self.k),
            caliper,
            on_line=not self.uses_covariates,
        )
        seeker = jnp.where(taker >= 0, take(order, taker), len(order))
        leader = jnp.full_like(order, -1).at[order].set(jnp.where(taker >= 0, seeker, -1))
        leader = leader.at[seeker].set(seeker, mode="drop")
        distance = jnp.linalg.norm(rows.position - take(rows.position, leader), axis=0)
        return Sets(leader, jnp.where(leader >= 0, distance, 0))

    def _rows(self, stage: Stage) -> Lineup:
        data, (p, q) = stage.data, stage.score
        (arm,) = ESTIMANDS[stage.estimator.estimand].arms
        own, other = (p, q) if arm else (q, p)
        # From the smaller of the two chances, which has all its digits.
        tail = jnp.maximum(jnp.minimum(own, other), jnp.finfo(p.dtype).tiny)
        index = jnp.where(own < other, 1, -1) * LINKS[stage.estimator.link].quantile(tail)
        position, scale = (own, own) if self.distance == "score" else (index, jnp.ones_like(p))
        position = position[None]
        if self.uses_covariates:
            assert data.x is not None
            fitted = (stage.fit_weights > 0).astype(p.dtype)
            arms = by_arm(fitted, data.d)
            position = mahalanobis.coordinates(data.x.columns, arms, fitted, fitted.sum() - 2)
        group = data.exact if self.exact else jnp.zeros(len(p), jnp.int32)
        assert group is not None
        present, slack = stage.weights > 0, 4 * resolution(p) * scale
        # After a failed fit, which has its own status, the matchers still need numbers.
        index, position = (jnp.where(jnp.isfinite(a), a, 0) for a in (index, position))
        seeks = data.d == arm
        return Lineup(group, index, position, slack, present & seeks, present & ~seeks)

    def variance(self, stage: Stage, means: Means, contrast: Array) -> Array:
        """The regression's sandwich, with the small-sample factors of Stata and R."""
        sets, weights, z = means.details.sets, means.weights, stage.data.z
        assert sets is not None
        assert weights is not None
        assert z is not None
        _, pull = jax.vjp(lambda w: _regression(stage, w).by_arm[::-1], weights)
        moves = (weights * pull(contrast)[0])[None]
        matched = sets.leader >= 0
        variance = _clustered(moves, sets.leader, matched)
        if (cluster := stage.data.cluster) is not None:
            # Two-way clustering (Cameron, Gelbach and Miller, 2011), never below either way alone.
            alone = _clustered(moves, cluster, matched)
            both = _clustered(moves, _combinations(sets.leader, cluster), matched)
            variance = jnp.maximum(variance + alone - both, jnp.maximum(variance, alone))
        rows, columns = matched.sum(dtype=weights.dtype), z.width + 1
        return jnp.where(rows > columns, variance * (rows - 1) / (rows - columns), jnp.nan)


def _regression(stage: Stage, weights: Array) -> Means:
    """Matched rows count as randomised, and with even chances `wls` adds no weights of its own."""
    half = jnp.full_like(weights, 0.5)
    return WeightedRegression().estimate(stage._replace(score=Score(half, half), weights=weights))


def _clustered(moves: Array, cluster: Array, members: Array) -> Array:
    """The variance from (1, n) influences that are dependent within clusters; NaN from one."""
    sums, sizes = by_cluster(jnp.concatenate([moves, members[None]]), cluster)
    count = (sizes > 0).sum(dtype=sums.dtype)
    return jnp.where(count > 1, dot(sums, sums) * count / (count - 1), jnp.nan)


def _combinations(a: Array, b: Array) -> Array:
    """(n,) numbers below n that are equal where both a and b are."""
    a, b, order = lax.sort((a, b, lax.iota(jnp.int32, len(a))), num_keys=2)
    fresh = ((a != jnp.roll(a, 1)) | (b != jnp.roll(b, 1))).at[0].set(False)
    return jnp.zeros_like(order).at[order].set(jnp.cumsum(fresh, dtype=order.dtype))


def _deviation(values: Array, members: Array) -> Array:
    weights = members.astype(values.dtype)
    return jnp.sqrt(
        dot((values - weighted_mean(values, weights)) ** 2, weights) / (weights.sum() - 1)
    )


def _fingerprint(design: Design) -> Array:
    """(n,) a number that is equal for equal rows only, whatever the columns' units."""
    # Whitening gives each column a sign that depends on the order of the rows.
    signs = jnp.sign(jnp.diagonal(design.transform))
    return combine(signs * jnp.cos(jnp.arange(design.width, dtype=signs.dtype)), design.columns)
