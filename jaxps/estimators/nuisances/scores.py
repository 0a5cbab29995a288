"""From the fitted indices to each row's scores and propensity weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from jaxps.backends.data import Block, Data
from jaxps.backends.rows import Rows
from jaxps.estimators.nuisances.fits import OBSERVATION, STANDARD, TRAINED, Equation, scores_of
from jaxps.estimators.nuisances.pooled_logits import LOGITS, weights_over_time
from jaxps.estimators.nuisances.shrinkage import Shrink
from jaxps.estimators.nuisances.trimming import Percentiles, Trim
from jaxps.estimators.options import Options
from jaxps.estimators.sample import Arms
from jaxps.kernels import weights as kernels
from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.fitting.links import bounded_exp
from jaxps.kernels.linalg import stored
from jaxps.kernels.weights import Scores


@dataclass(frozen=True)
class Settings(Options):
    """How the rows are weighted, whatever the method.

    Attributes:
        estimand: its name or, so that all estimands share a program, its position in the table.
        equations: those that the score solves; none if no score is used.
        cap: the largest weight; or the least and the largest, as percentiles or as numbers.
    """

    arms: Arms
    estimand: str | Array
    equations: tuple[Equation, ...]
    shrink: Shrink | None
    trim: Trim | None
    cap: float | Percentiles | tuple[Array, Array] | None
    stabilize: bool
    outcome_link: str

    _static = ("arms", "equations", "stabilize")

    @property
    def seekers(self) -> tuple[int, ...]:
        """The arms whose rows matching must find counterparts for."""
        assert isinstance(self.estimand, str)
        return kernels.ESTIMANDS[self.estimand].arms

    @property
    def target_arm(self) -> Array | int:
        """The arm whose rows are the target population, or −1."""
        arms = {name: self.arms.population(name) for name in kernels.ESTIMANDS}
        numbers: Any = {name: -1 if arm is None else arm for name, arm in arms.items()}
        if isinstance(self.estimand, str):
            return numbers[self.estimand]
        return kernels.pick(list(numbers.values()), self.estimand)


class Nuisances(NamedTuple):
    """What a method sees of the rows at hand.

    Attributes:
        scores, unshrunk: each arm's chances, after and before shrinkage.
        weights: (n,) row weights, zero for rows that are trimmed or outside the subgroup.
        fit_weights: (n,) the row weights that the score was fitted with.
        indices: for each of the score's equations; none if the score is supplied or regularised.
        coef: of the first of them, for a method that reads the covariates.
        shrinkage: λ, or None.
        shares: (arms,) of the kept rows, if the weights are stabilised.
        observation: (n,) the log odds of having an outcome, if some rows have none.
        limits: the least and the largest propensity weight, if the cap has two ends.
        pooled, over_time: with `Histories`, the index of each logit, and the weights before a cap.
    """

    settings: Settings
    data: Data
    scores: Scores
    unshrunk: Scores
    weights: Array
    fit_weights: Array
    indices: tuple[Array, ...]
    coef: Array | None
    shrinkage: Array | None = None
    shares: Array | None = None
    observation: Array | None = None
    limits: tuple[Array, Array] | None = None
    pooled: dict[str, Array] | None = None
    over_time: Array | None = None

    def for_observed(self, weights: Array) -> Array:
        """Move weights to the rows with an outcome, each of which stands for those like it."""
        if self.observation is None:
            return weights
        return weights * inverse_chance(self.data.columns["observed"], self.observation)

    @property
    def target(self) -> Array:
        """Row weights of the population that the effect is averaged over."""
        estimand, treated = self.settings.estimand, self.settings.arms.treated
        return self.weights * kernels.target_share(estimand, self.scores, self.data.d, treated)

    @property
    def balancing(self) -> Array:
        """Propensity weights, stabilised and capped as asked, without the row weights.

        They are then divided by the chance of being observed, and zero without an outcome.
        """
        if self.limits is None:
            return self.for_observed(self.up_to(self.settings.cap))
        return self.for_observed(self.capped(self.up_to(None)))

    def capped(self, weights: Array) -> Array:
        if self.settings.cap is None:
            return weights
        # A limit may be a row's own weight, which must keep its derivative.
        limits: Any = self.limits or (0, self.settings.cap)
        xp, (low, high) = namespace(self), limits
        return xp.where(weights < low, low, xp.where(weights > high, high, weights))

    def up_to(self, cap: Any) -> Array:
        """Return the propensity weights alone, under a cap if one is given."""
        h = kernels.tilt(self.settings.estimand, self.scores, self.settings.arms.treated)
        return kernels.balancing_weights(h, self.scores, self.data.d, self.shares, cap)

    @property
    def inflating(self) -> Array:
        """`balancing` on the scale where each arm adds up to about the target's size."""
        if self.shares is None:
            return self.balancing
        return self.balancing / kernels.pick(list(self.shares), self.data.d)

    def typed(self, values: Array) -> Array:
        """Convert what was computed from totals, which may be wider, to the type of the rows."""
        return values.astype(self.weights.dtype)

    def by_arm(self, values: Array) -> Array:
        return kernels.by_arm(values, self.data.d, self.settings.arms.size)

    @property
    def members(self) -> Array:
        return kernels.indicators(self.data.d, self.settings.arms.size)


def inverse_chance(observed: Array, log_odds: Array) -> Array:
    """Return 1 / π for a row with an outcome, and 0 for a row without."""
    return observed * (1 + bounded_exp(-log_odds))


def nuisances_of(
    settings: Settings, equations: Sequence[Equation], rows: Rows[Block], keep_ties: bool
) -> Rows[Nuisances]:
    """Solve the equations, and score, shrink and trim the rows. Trimming refits nothing."""
    fits = {equation: rows.solve(equation.name, equation) for equation in equations}
    observation = fits.pop(OBSERVATION, None)
    pooled = {name: fits.pop(logit) for name, logit in LOGITS.items() if logit in fits}
    coef = next((fit.coef for fit in fits.values()), None)

    def scored(block: Block) -> Nuisances:
        data, size, weights = block.data, settings.arms.size, block.weights
        if indices := tuple(fit.predictor(block) for fit in fits.values()):
            scores = scores_of(settings.equations, indices)
        elif TRAINED in data.columns and settings.equations:
            scores = tuple(data.columns[TRAINED])
        elif "learned scores" in data.columns and settings.equations:
            scores = tuple(data.columns["learned scores"])
        elif (known := data.columns.get("score")) is not None:
            scores = (1 - known, known)
        else:
            scores = (namespace(data.d).full_like(data.d, 1 / size),) * size
        kept = weights * data.columns["subset"] if "subset" in data.columns else weights
        # What the matching methods know of an estimated score holds without a penalty only.
        own = ((), None) if STANDARD in data.designs else (indices, coef)
        found = Nuisances(settings, data, scores, scores, kept, weights, *own)
        if data.histories is not None:
            logits = {name: fit.predictor(block) for name, fit in pooled.items()}
            over_time = weights_over_time(data.histories, logits, weights)
            found = found._replace(pooled=logits, over_time=over_time)
        return found._replace(observation=observation.predictor(block) if observation else None)

    found = rows.map(scored)
    if settings.shrink is not None:
        (sizes,) = found.total("sample", lambda r: [(r.fit_weights, r.members)])
        amount, before = settings.shrink.amount(stop_gradient(sizes.sum())), sizes / sizes.sum()

        def shrunk(r: Nuisances) -> Nuisances:
            scores = kernels.shrink_scores(r.scores, r.typed(before), r.typed(amount))
            return r._replace(scores=scores, shrinkage=amount)

        found = found.map(shrunk)
    if keep_ties:
        found = found.map(lambda r: r._replace(scores=(r.scores[0], stored(r.scores[1]))))
    if (trim := settings.trim) is not None:
        found = found.map(
            lambda r: r._replace(
                weights=r.weights * trim.keeps(r.scores[1], r.data.d, r.fit_weights)
            )
        )
    if settings.stabilize:
        (kept,) = found.total("kept", lambda r: [(r.weights, r.members)])
        found = found.map(lambda r: r._replace(shares=r.typed(kept / kept.sum())))
    limits: Any = settings.cap
    if isinstance(limits, Percentiles):
        limits = tuple(limits.of(*_to_be_capped(found.whole)))
    return found.map(lambda r: r._replace(limits=limits)) if isinstance(limits, tuple) else found


def _to_be_capped(r: Nuisances) -> tuple[Array, Array]:
    """Return the weights of all arms and subgroups together, and the rows that each counts as."""
    if r.over_time is not None and (histories := r.data.histories) is not None:
        values, rows = r.over_time, histories.at_risk
        if len(histories.modelled) == 1:  # No row is in both arms.
            values, rows = values[0] + values[1], rows[0] | rows[1]
        return values.ravel(), (rows * r.weights[histories.owner]).ravel()
    trim = r.settings.trim
    kept = trim.keeps(r.scores[1], r.data.d, r.fit_weights) if trim else 1
    return r.up_to(None), r.fit_weights * kept
