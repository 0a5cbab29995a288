"""Stratification on quantiles of the score (Basu, Unuigbo and Masseria, A1)."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxps import references as by
from jaxps.errors import check_count
from jaxps.estimators.method import (
    Adjustment,
    Details,
    Reweights,
    SampleMethod,
    Uses,
    weighted_as,
)
from jaxps.estimators.nuisances.scores import Nuisances
from jaxps.findings import Part
from jaxps.kernels.linalg import by_precision, safe_divide
from jaxps.kernels.smoothing.sorted_rows import ranked, take
from jaxps.kernels.status import Status, flag
from jaxps.kernels.weights import by_arm, pick
from jaxps.references import say


@dataclass(frozen=True)
class Stratify(SampleMethod, Reweights):
    """Compare the arms within strata of the propensity score (subclassification).

    The strata are cut at the quantiles of all rows' scores, and each counts by its share of the
    target population. One that holds a single arm is left out, and reported. The estimand may be
    the ATE, ATT or ATC, and errors come from the bootstrap.

    Attributes:
        strata: The number of strata, by default 5.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> method = ps.Stratify(20)
        >>> result = ps.estimate(data, model, "re78", method=method, estimand="att", inference=None)
        >>> round(result.effect)
        66
    """

    strata: int = 5

    name = "stratify"
    sentence = say(
        "The arms were compared within {strata} strata, cut at quantiles of the score",
        by.ROSENBAUM_RUBIN_1984,
    )
    uses = Uses.SCORE
    estimands = ("ate", "att", "atc")
    workload = 4
    _static = ("strata",)

    def __post_init__(self) -> None:
        self._set("strata", check_count("strata", self.strata, 1, 10_000))

    def adjust_sample(self, nuisances: Nuisances) -> Adjustment:
        p, weights, d = nuisances.scores[1], nuisances.weights, nuisances.data.d
        # The ranks at which R's and NumPy's default quantiles divide the rows.
        steps = (weights.sum() - 1) * jnp.arange(1, self.strata, dtype=p.dtype) / self.strata
        ranks = jnp.floor(steps * (1 + by_precision(p.dtype, 1e-12, 1e-6))) + 1
        stratum = jnp.searchsorted(ranked(p, weights, ranks), p) if self.strata > 1 else 0 * p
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

    def why_unmatched(self, details: Details) -> str:
        return f"in strata with one arm only ({(details.own == 1).sum()})"

    def sentence_fields(self, details: Details) -> dict[str, object]:
        """Tied scores leave some strata empty. The details hold the number of arms in each."""
        return {"strata": int((details.own == 2).sum())}

    def balance_remedies(self, clustered: bool, outcome: bool) -> list[list[Part]]:
        return [["more strata"]]
