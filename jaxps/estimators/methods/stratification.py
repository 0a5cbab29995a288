"""Stratification on quantiles of the score (Basu, Unuigbo and Masseria, A1)."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxps import references as by
from jaxps.errors import check_choice, check_count
from jaxps.estimators.method import (
    Adjustment,
    Details,
    Reweights,
    SampleMethod,
    Uses,
    weighted_as,
)
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.findings import Option, Part
from jaxps.kernels.arrays import stop_gradient
from jaxps.kernels.linalg import by_precision, safe_divide
from jaxps.kernels.outcomes.quantiles import interpolated_quantiles
from jaxps.kernels.smoothing.sorted_rows import ranked, take
from jaxps.kernels.status import Status, flag
from jaxps.kernels.weights import by_arm, pick
from jaxps.references import say


@dataclass(frozen=True)
class Stratify(SampleMethod, Reweights):
    """Compare the arms within strata of the propensity score (subclassification).

    The strata are cut at quantiles of the scores, and each counts by its share of the target
    population. One that holds a single arm is left out, and reported. The estimand may be
    the ATE, ATT or ATC, and errors come from the bootstrap.

    Attributes:
        strata: The number of strata, by default 5.
        on: Whose scores give the quantiles: `"all"` (the default), `"treated"` or `"control"`. For
            a rare treatment, use some 50 strata on the treated (Desai et al., 2017).

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> method = ps.Stratify(20)
        >>> result = ps.estimate(data, model, "re78", method=method, estimand="att", inference=None)
        >>> round(result.effect)
        66
    """

    strata: int = 5
    on: Literal["all", "treated", "control"] = field(default="all", kw_only=True)

    name = "stratify"
    sentence = say(
        "The arms were compared within {strata} strata, cut at quantiles of the score",
        by.ROSENBAUM_RUBIN_1984,
    )
    field_sentences: ClassVar = {
        ("on", "treated"): say("The quantiles are those of the treated", by.DESAI),
        ("on", "control"): say("The quantiles are those of the controls", by.DESAI),
    }
    uses = Uses.SCORE
    estimands = ("ate", "att", "atc")
    workload = 4
    _static = ("strata",)

    def __post_init__(self) -> None:
        self._set("strata", check_count("strata", self.strata, 1, 10_000))
        check_choice("on", self.on, ("all", "treated", "control"))

    def adjust_sample(self, nuisances: Nuisances) -> Adjustment:
        p, weights, d = nuisances.scores[1], nuisances.weights, nuisances.data.d
        stratum = jnp.searchsorted(self._cuts(p, d, weights), p) if self.strata > 1 else 0 * p
        stratum = stratum.astype(jnp.int32)
        columns = jnp.concatenate([by_arm(weights, d), nuisances.target[None]])
        totals = jnp.zeros((3, self.strata), p.dtype).at[:, stratum].add(columns)
        sizes, both = totals[:2], (totals[:2] > 0).all(0)
        # Each arm stands for the stratum's part of the target population.
        factors = take(safe_divide(jnp.where(both, totals[2], 0), sizes), stratum)
        rows = weighted_as(
            nuisances, nuisances.target * both[stratum], weights * pick(list(factors), d)
        )
        details = Details(own=(sizes > 0).sum(0))
        return Adjustment(rows, status=flag(~both.any(), Status.NO_MATCH), details=details)

    def _cuts(self, p: Array, d: Array, weights: Array) -> Array:
        steps = jnp.arange(1, self.strata, dtype=p.dtype)
        if self.on != "all":
            own = by_arm(weights, d)[int(self.on == "treated")]
            return interpolated_quantiles(*stop_gradient((p, own, steps / self.strata)))
        # No row lies between two neighbours, so the lower one divides them as a quantile would.
        positions = (weights.sum() - 1) * steps / self.strata
        return ranked(
            p, weights, jnp.floor(positions * (1 + by_precision(p.dtype, 1e-12, 1e-6))) + 1
        )

    def why_unmatched(self, details: Details) -> str:
        return f"in strata with one arm only ({(details.own == 1).sum()})"

    def sentence_fields(self, details: Details) -> dict[str, object]:
        """Tied scores leave some strata empty. The details hold the number of arms in each."""
        return {"strata": int((details.own == 2).sum())}

    def balance_remedies(self, clustered: bool, outcome: bool) -> list[list[Part]]:
        if self.on != "all":
            return [["more strata"]]
        return [
            [
                "more strata, cut where one arm is rare on its own scores, as with ",
                Option("on", "treated", of="Stratify"),
            ]
        ]
