"""Matching without replacement, with errors clustered on the matched sets."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps import references as by
from jaxps.errors import InputError, check_choice
from jaxps.estimators.method import (
    Adjustment,
    Details,
    Evaluation,
    ListsMatches,
    ModelSizes,
    OwnVariance,
    Reweights,
    SampleMethod,
    Study,
    Uses,
    weighted_as,
)
from jaxps.estimators.methods.pairs_errors import given_matches, of_summary, with_estimated_score
from jaxps.estimators.methods.regression import pooled_means
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.estimators.options import check_number
from jaxps.findings import Part, Remedy
from jaxps.kernels.fitting.design import DesignMatrix, combine
from jaxps.kernels.fitting.likelihood import separated_rows
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.inputs import are_uneven
from jaxps.kernels.linalg import dot, safe_divide, weighted_mean
from jaxps.kernels.matching import mahalanobis, optimal
from jaxps.kernels.matching.greedy import match_greedily
from jaxps.kernels.matching.lineup import Lineup, line_up, resolution, window
from jaxps.kernels.smoothing.sorted_rows import take
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import ESTIMANDS, by_arm
from jaxps.references import Sentence, say

_MATCHERS = {"largest": match_greedily, "optimal": optimal.match_optimally}
# Below the second of these, a tighter caliper hardly helps.
_USUAL_CALIPER, _TIGHT_CALIPER = 0.2, 0.05


class Sets(NamedTuple):
    """Matches without replacement.

    Attributes:
        leader: (n,) the row that sought the set that each row is in; -1 for an unmatched row.
        distance: (n,) from that row.
        separated: how many rows were left out of the caliper's standard deviation.
    """

    leader: Array
    distance: Array
    separated: Array


@dataclass(frozen=True)
class Pairs(SampleMethod, OwnVariance, ListsMatches, Reweights):
    """Match each treated row to k controls without replacement; for the ATC, the reverse.

    The estimand is the ATT, by default, or the ATC. A row with no match is left out and counted in
    `n_unmatched`, so the effect is for the matched rows. With an outcome formula, it comes from a
    regression within the matched sample. Errors are clustered on the matched sets; the bootstrap
    and sampling weights are refused.

    Attributes:
        k: The most matches that a row gets, by default 1. One that finds fewer stays, if it finds
            any.
        distance: `"score"` (the default) for the gap in the propensity score, `"linear"` for that
            in its linear predictor, or `"mahalanobis"` on the covariates.
        caliper_sd: The largest gap in the linear predictor, in its standard deviations over the
            rows where it is finite. By default there is no limit; 0.2 is usual.
        exact: The names of columns in which matched rows must be equal; by default none.
        order: `"largest"` (the default) for greedy matching, in which rows choose in turn from the
            largest chance of their own arm; or `"optimal"`, for the least total distance.
        calipers: The largest gap in each of some columns, in its own units (for a date, days), as
            in `{"age": 5}`; by default none. It is given by keyword.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> design = ps.weigh(data, model, method=ps.Pairs(caliper_sd=0.2))
        >>> len(design.matches()), design.n_unmatched
        (185, 0)
    """

    k: float = 1
    distance: Literal["score", "linear", "mahalanobis"] = "score"
    caliper_sd: float | None = None
    exact: Sequence[str] | str | None = None
    order: Literal["largest", "optimal"] = "largest"
    calipers: Mapping[str, float] | None = field(default=None, kw_only=True, hash=False)

    name = "pairs"
    sentence = say(
        "Participants were matched {ratio} without replacement{shortfall}", by.ROSENBAUM_RUBIN_1985
    )
    field_sentences: ClassVar = {
        ("distance", "score"): say("Distance is measured on the score"),
        ("distance", "linear"): say("Distance is measured on the score's linear predictor"),
        ("distance", "mahalanobis"): say("Distance is Mahalanobis's, on the covariates"),
        ("order", "largest"): say(
            "Matches were made greedily, first for those most likely to be in their own arm"
        ),
        ("order", "optimal"): say("The matches minimise the total distance", by.ROSENBAUM),
        ("caliper_sd", None): say(
            "No match is farther than {caliper_sd} standard deviations of the linear predictor"
        ),
        ("calipers", None): say("Matches lie within calipers of {calipers}"),
        ("exact", None): say("Matches agree exactly on {exact}"),
        ("outcome_model", None): say(
            "The effect comes from a regression within the matched sample", by.ABADIE_SPIESS
        ),
    }
    against_bootstrap = (
        "The bootstrap is invalid for matching without replacement: a row that is drawn twice "
        "would be matched twice (Abadie and Spiess 2022). Use inference='analytic', whose "
        "errors are clustered on the matched sets."
    )
    estimands = ("att", "atc")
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
        if self.calipers is not None:
            self._set("calipers", _checked_calipers(self.calipers) or None)

    @property
    def uses(self) -> Uses:
        always = Uses.SCORE | Uses.Z | Uses.POOLED
        if self.distance != "mahalanobis":
            return always
        if self.order == "optimal" and self.caliper_sd is None:
            always |= Uses.SCORE_FOR_TIES
        return always | Uses.COVARIATES

    @property
    def exact_columns(self) -> tuple[str, ...]:
        return tuple(self.exact or ())

    @property
    def caliper_columns(self) -> tuple[str, ...]:
        return tuple(self.calipers or ())

    @property
    def workload(self) -> int:
        return 64 if self.distance == "mahalanobis" else 5

    def refusal(self, study: Study, estimand: str) -> str | None:
        if "weights" in study.has:
            return (
                "method='pairs' cannot honour sampling weights, since a row is matched once "
                "whatever it stands for. Use a method that weights the rows, such as 'ridge', "
                "'ipw' or 'aipw'."
            )
        if self.order != "optimal":
            return None
        (arm,) = ESTIMANDS[estimand].arms
        largest = study.sizes[study.sizes.prod(1, dtype=float).argmax()]
        return optimal.refuse_size(int(largest[arm]), int(largest[1 - arm]), self.k)

    def adjust_sample(self, nuisances: Nuisances) -> Adjustment:
        sets = self._sets(lax.stop_gradient(nuisances))
        leads, matched = sets.leader == lax.iota(jnp.int32, len(sets.leader)), sets.leader >= 0
        donors = jnp.zeros_like(nuisances.weights).at[sets.leader].add(matched & ~leads)
        weights = nuisances.weights * jnp.where(leads, 1, safe_divide(matched, donors[sets.leader]))
        rows = weighted_as(nuisances, leads * nuisances.weights, weights)
        means, singular = pooled_means(rows)
        uneven = are_uneven(nuisances.weights)
        status = first_failure(
            flag(uneven, Status.INVALID), flag(~leads.any(), Status.NO_MATCH), singular
        )
        return Adjustment(rows, means, None, status, Details(own=sets))

    def _sets(self, nuisances: Nuisances) -> Sets:
        data, rows = nuisances.data, self._rows(nuisances)
        traits = [_fingerprint(data.x)] if "x" in data.designs else []
        traits += [values for values, *_ in rows.windows]
        extras = [] if data.cluster is None else [data.cluster]
        if (z := data.designs.get("z")) is not None and z.width > 1:
            extras.append(_fingerprint(z))
        order = line_up(rows, traits, data.y, extras)
        caliper, separated = self._caliper(nuisances, rows.linear)
        taker = _MATCHERS[self.order](
            jax.tree.map(lambda values: take(values, order), rows),
            jnp.asarray(self.k),
            caliper,
            on_line=self.distance != "mahalanobis",
        )
        seeker = jnp.where(taker >= 0, take(order, taker), len(order))
        leader = jnp.full_like(order, -1).at[order].set(jnp.where(taker >= 0, seeker, -1))
        leader = leader.at[seeker].set(seeker, mode="drop")
        distance = jnp.linalg.norm(rows.position - take(rows.position, leader), axis=0)
        return Sets(leader, jnp.where(leader >= 0, distance, 0), separated)

    def _caliper(self, nuisances: Nuisances, linear: Array) -> tuple[Array, Array]:
        """Return the caliper on the linear predictor, and how many rows have no part in it."""
        data, (q, p), fitted = nuisances.data, nuisances.scores, nuisances.fit_weights > 0
        if self.caliper_sd is None:
            return jnp.asarray(jnp.inf, linear.dtype), jnp.int32(0)
        design = data.x if nuisances.indices else None
        separated = separated_rows(design, jnp.where(data.d == 1, q, p), fitted)
        return self.caliper_sd * _deviation(linear, fitted & ~separated), separated.sum()

    def _rows(self, nuisances: Nuisances) -> Lineup:
        data, (q, p) = nuisances.data, nuisances.scores
        (arm,) = nuisances.settings.seekers
        own, other = (p, q) if arm else (q, p)
        # From the smaller of the two chances, which has all its digits.
        tail = jnp.maximum(jnp.minimum(own, other), jnp.finfo(p.dtype).tiny)
        index = jnp.where(own < other, 1, -1) * LINKS[
            nuisances.settings.equations[0].link
        ].quantile(tail)
        position, scale = (own, own) if self.distance == "score" else (index, jnp.ones_like(p))
        position = position[None]
        if self.distance == "mahalanobis":
            fitted = (nuisances.fit_weights > 0).astype(p.dtype)
            arms = by_arm(fitted, data.d)
            position = mahalanobis.coordinates(data.x.columns, arms, fitted, fitted.sum() - 2)
        group = data.columns["exact"] if self.exact else jnp.zeros(len(p), jnp.int32)
        present, slack = nuisances.weights > 0, 4 * resolution(p) * scale
        # After a failed fit, which has its own status, the matchers still need numbers.
        index, position = (jnp.where(jnp.isfinite(a), a, 0) for a in (index, position))
        seeks = data.d == arm
        widths = (self.calipers or {}).items()
        windows = tuple(window(data.columns[f"caliper {name}"], width) for name, width in widths)
        return Lineup(group, index, position, slack, present & seeks, present & ~seeks, windows)

    def variances(self, evaluation: Evaluation, contrasts: Array) -> Array:
        return given_matches(evaluation, contrasts)

    def covariances(
        self, evaluation: Evaluation, summarize: Callable[[Adjustment], Array]
    ) -> Array:
        return of_summary(evaluation, summarize)

    def has_floor(self, sizes: ModelSizes) -> Array | bool:
        # Without a regression, estimating the score can only lower the variance of the effect.
        return self.distance != "mahalanobis" and sizes.outcome > 1

    def variance_floor(self, evaluation: Evaluation, contrasts: Array) -> Array:
        return with_estimated_score(evaluation, contrasts)

    def describe_errors(self, fitted_score: bool, floored: bool) -> tuple[str, list[Sentence]]:
        phrase = "clustered on the matched sets"
        words = "Standard errors are clustered by matched set"
        if floored:
            return f"{phrase}, allowing for the estimated score", [
                say(words, by.ABADIE_SPIESS),
                say("They allow for the part that the estimated score has in the matches"),
            ]
        given = say(f"{words}, and take the matches as given", by.ABADIE_SPIESS)
        return f"{phrase}, taking the score as known", [given]

    def sentence_fields(self, details: Details) -> dict[str, object]:
        leader = details.own.leader
        sizes = np.unique(leader[leader >= 0], return_counts=True)[1] - 1
        if sizes.min() == sizes.max() == self.k:
            return {"ratio": f"1:{sizes[0]}", "shortfall": ""}
        asked = "any number of" if np.isinf(self.k) else f"up to {self.k:.0f}"
        got = f"{sizes.min()} to {sizes.max()} ({sizes.mean():.3g} on average)"
        got = got if np.ptp(sizes) else str(sizes[0])
        return {"ratio": "in sets", "shortfall": f"; each sought {asked} matches, and got {got}"}

    def facts(self, details: Details, d: np.ndarray) -> Iterator[tuple[str, str]]:
        leader = details.own.leader[: len(d)]
        sets, used = len(np.unique(leader[leader >= 0])), d[leader >= 0]
        yield (
            "Matched",
            f"{sets:,} sets: {(used == 1).sum():,} treated, {(used == 0).sum():,} control",
        )

    def balance_remedies(self, clustered: bool, outcome: bool) -> list[list[Part]]:
        caliper: list[Part] = ["a caliper, such as ", Remedy("caliper_sd", _USUAL_CALIPER)]
        if self.caliper_sd is not None:
            caliper = ["closer matches on that covariate itself, exactly or within its own caliper"]
            if self.caliper_sd > _TIGHT_CALIPER:
                tighter = Remedy("caliper_sd", min(self.caliper_sd / 2, _USUAL_CALIPER))
                caliper = ["a tighter caliper, such as ", tighter, ", or ", *caliper]
        reuse: list[Part] = [Remedy("method", "nearest"), ", which reuses rows"]
        return [caliper] if clustered else [caliper, reuse]

    def matches(
        self, details: Details, d: np.ndarray, kept: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        leader, distance, _ = details.own
        donor = np.flatnonzero((leader >= 0) & (leader != np.arange(len(leader))))
        return leader[donor], donor, distance[donor]


def _checked_calipers(calipers: object) -> dict[str, float]:
    if not (isinstance(calipers, Mapping) and all(isinstance(name, str) for name in calipers)):
        raise InputError(
            f"calipers must be a dict from column names to widths, such as {{'age': 5}}, not "
            f"{calipers!r}."
        )
    return {
        name: check_number("calipers", width, f"0 or more for {name!r}", lambda w: w >= 0)
        for name, width in calipers.items()
    }


def _deviation(values: Array, members: Array) -> Array:
    weights = members.astype(values.dtype)
    return jnp.sqrt(
        dot((values - weighted_mean(values, weights)) ** 2, weights) / (weights.sum() - 1)
    )


def _fingerprint(design: DesignMatrix) -> Array:
    """(n,) a number that is equal for equal rows only, whatever the columns' units."""
    # Whitening gives each column a sign that depends on the order of the rows.
    signs = jnp.sign(jnp.diagonal(design.transform))
    position = (jnp.arange(design.width) - design.padding).astype(signs.dtype)
    return combine(signs * jnp.cos(position), design.columns)
