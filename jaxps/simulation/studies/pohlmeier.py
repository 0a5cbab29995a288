"""Tables 4 to 11 of Pohlmeier, Seiberlich and Uysal (2013)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.choices import MethodName, ShrinkName
from jaxps.engine.batching import traced_map
from jaxps.estimators.estimates import effect_of
from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.options import Options
from jaxps.estimators.pipeline import SharedSolutions
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, as_arrays
from jaxps.kernels.fitting.array_interface import fit_probit
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.linalg import dot, stored
from jaxps.kernels.weights import arm_shares, shrink_scores
from jaxps.simulation.studies.pohlmeier_design import Pohlmeier
from jaxps.simulation.studies.study import Figure, Run, Totals, jackknife, totals

TABLES = ("4", "5", "6", "7", "8", "9", "10", "11")

_REPS = {100: 10_000, 200: 5_000, 500: 2_000}
_TREATMENTS: tuple[tuple[float, float], ...] = ((0.0, 0.95), (0.3, -0.8), (-0.3, 0.8))
_OUTCOMES = tuple(itertools.product(("linear", "nonlinear"), (0.0, 1.0), (0.0, 2.0)))
_METHODS: dict[str, MethodName] = {"ipw1": "ipw1", "ipw2": "ipw", "ipw3": "ipw3", "dr": "ipwra"}
_TABLE_OF_RULE: dict[ShrinkName, str] = {"fixed": "7", "mse": "8", "cv": "10"}
_EXPERIMENTS, _BLOCK = 500, 250

# What is averaged, n, and the number of the treatment model.
_Quantity = tuple[str, int, int]
# The table, the cell, and its n unless it is a mean over the three.
_Place = tuple[str, str, int | None]


def _designs(eta: float, kappa: float) -> list[Pohlmeier]:
    return [Pohlmeier(eta, kappa, *outcome) for outcome in _OUTCOMES]


# The setting that the paper calls the most realistic is the last of both lists.
_REALISTIC = _designs(*_TREATMENTS[-1])[-1]


def _effect(fits: SharedSolutions, estimator: Estimator) -> Array:
    return effect_of(fits.evaluate(pipeline_of(estimator)).estimates).value


def _estimates(fits: SharedSolutions, amounts: Array, trimmed: Array) -> Array:
    """(pairs, methods) estimates for pairs of λ and whether to apply the rule of Crump et al."""

    def estimate(amount: Array, trim: Array) -> Array:
        bounds = (0.1 * trim, 1 - 0.1 * trim)
        estimators = (Estimator(m, "ate", "probit", amount, bounds) for m in _METHODS.values())
        return jnp.stack([_effect(fits, estimator) for estimator in estimators])

    return jax.vmap(estimate)(amounts, trimmed)


@dataclass(frozen=True)
class EightOutcomes(Options):
    """The eight outcome designs on one draw of the covariate and treatment; y is (8, n)."""

    eta: float
    kappa: float

    def __call__(self, key: Array, n: int) -> Sample:
        samples = [design(key, n) for design in _designs(self.eta, self.kappa)]
        return samples[0]._replace(y=jnp.stack([sample.y for sample in samples]))


@dataclass(frozen=True)
class AllVariants(Options):
    """(outcomes, variants, methods + 1) estimates, with λ last.

    The variants are no shrinkage and each rule, first untrimmed and then trimmed; then `minmax`.
    """

    rules: tuple[ShrinkName, ...]

    _static = ("rules",)
    _workload = 512

    def __call__(self, sample: Sample) -> Array:
        ruled = [pipeline_of(Estimator("ipwra", link="probit", shrink=rule)) for rule in self.rules]

        def one_outcome(y: Array) -> Array:
            fits = SharedSolutions(ruled, prepare(ruled, as_arrays(sample._replace(y=y))))
            amounts = jnp.array([0.0, *(fits.evaluate(e).nuisances.shrinkage for e in ruled)] * 2)
            trimmed = jnp.repeat(jnp.array([0.0, 1.0]), len(amounts) // 2)
            supported = (Estimator(m, link="probit", trim="minmax") for m in _METHODS.values())
            last = jnp.array([*(_effect(fits, e) for e in supported), 0.0])
            variants = jnp.column_stack([_estimates(fits, amounts, trimmed), amounts])
            return jnp.vstack([variants, last])

        # The fits do not depend on y, so vmap computes them once.
        return jax.vmap(one_outcome)(sample.y)


def _gains(run: Run) -> Iterator[Figure]:
    everything = run.wants("5", "9", "11")
    rules = tuple(rule for rule, table in _TABLE_OF_RULE.items() if everything or run.wants(table))
    only_realistic = not run.wants("5", "7", "8", "9", "10")
    grouped: dict[_Quantity, Totals] = {}
    for (n, reps), (i, treatment) in itertools.product(_REPS.items(), enumerate(_TREATMENTS)):
        if only_realistic and treatment != _TREATMENTS[-1]:
            continue
        label = f"n{n}-ratio{i + 1}-{'-'.join(rules)}"
        outcomes = EightOutcomes(*treatment)
        values = run.simulate(label, n + i, outcomes, AllVariants(rules), n, run.reps or reps)
        truths = np.array([design.true_effect() for design in _designs(*treatment)])
        errors = values[..., :-1] - truths[:, None, None]
        quantities = {"bias": errors, "mse": errors**2, "amount": values[:, 0, :, -1]}
        grouped |= {(name, n, i): totals(column) for name, column in quantities.items()}

    for (table, cell, size), value, error in jackknife(partial(_cells, rules), grouped):
        effort = run.reps / (_REPS[size] if size else 5_000) if run.reps else 1
        yield Figure(table, cell, value, error, effort)


def _cells(
    rules: tuple[ShrinkName, ...], means: dict[_Quantity, np.ndarray]
) -> dict[_Place, float]:
    treatments = sorted({i for _, _, i in means})
    bias, mse, amount = (
        np.array([[means[name, n, i] for i in treatments] for n in _REPS])
        for name in ("bias", "mse", "amount")
    )
    crump, minmax = len(rules) + 1, -1
    cells: dict[_Place, float] = {}

    def by_size(table: str, label: str, values: np.ndarray, suffix: str = "") -> None:
        for n, value in zip(_REPS, values, strict=True):
            cells[table, f"{label}, n={n}{suffix}", n] = value
        cells[table, f"{label}, mean{suffix}", None] = values.mean()

    def compare(table: str, label: str, new: int, old: int, first: int = 0) -> None:
        for j, method in enumerate(_METHODS):
            for suffix, part in (("", mse), (", bias part", bias**2)):
                gain = 100 * (part[..., old, j] - part[..., new, j]) / mse[..., old, j]
                chosen = gain.reshape(len(_REPS), -1)[:, first:]
                by_size(table, f"{label}, {method}", chosen.mean(1), suffix)

    for i, rule in enumerate(rules, 1):
        compare("5", rule, i, 0)
        for label, old in (("untrimmed", 0), ("minmax", minmax), ("crump", crump)):
            compare(_TABLE_OF_RULE[rule], f"vs {label}", crump + i, old)
        compare("11", rule, crump + i, crump, first=-1)
        by_size("9", rule, amount[..., i].mean(1))
    return cells


@dataclass(frozen=True)
class ErrorsOverGrid(Options):
    """The mean squared error of each method at each λ, over a block of fresh samples.

    Five million samples' estimates would not fit in memory, so a replication is a whole block.
    """

    trimmed: float
    truth: float
    block: int

    _static = ("block",)
    _workload = 512

    def __call__(self, _: Sample, key: Array) -> Array:
        keys = jax.random.split(key, self.block)

        def squares(number: Array) -> Array:
            estimates = over_grid(stored(_REALISTIC(keys[number], 100)), self.trimmed)
            return (estimates - self.truth) ** 2

        return jnp.nanmean(traced_map(squares, self.block, 10), 0)


def over_grid(sample: Sample, trimmed: float) -> Array:
    """(101, methods) estimates for λ = 0, 0.01, ..., 1.

    With one covariate all four methods are ratios of a few weighted sums. Writing them out is
    several times faster than `_estimates`, which matters over ten million samples.
    """
    x, d, y = sample.x[:, 1], sample.d, sample.y
    fitted = LINKS["probit"].scores(dot(sample.x, fit_probit(sample.x, d).coef))
    q, p = shrink_scores(
        stored(fitted), arm_shares(d, jnp.ones_like(d)), jnp.linspace(0, 1, 101)[:, None]
    )
    kept = jnp.where(jnp.minimum(p, q) < 0.1 * trimmed, 0.0, 1.0)
    weights = stored(kept / jnp.where(d > 0, p, q))
    terms = stored(jnp.stack([jnp.ones_like(x), y, x, x * x, x * y]))
    by_arm = terms[:, None] * jnp.stack([d, 1 - d])

    def sums(values: Array, by_amount: Array) -> Array:
        # With a transpose or a third axis, JAX 0.12.2 makes a plain loop, several times as slow.
        flat = jnp.inner(values.reshape(-1, len(x)), by_amount, precision="highest")
        return flat.reshape(*values.shape[:-1], -1)

    size, _, total_x = sums(terms[:3], kept)
    w, wy, wx, wxx, wxy = sums(by_arm, weights)
    ww, wwy = sums(by_arm[:2], weights * weights)
    blend = (w - size) / (ww - 2 * w + size)
    slope = (wxy - wx * wy / w) / (wxx - wx * wx / w)
    doubly_robust = (wy - slope * wx) / w + slope * total_x / size
    means = jnp.stack([wy / size, wy / w, (wy - blend * wwy) / (w - blend * ww), doubly_robust], -1)
    return means[0] - means[1]


def _best_amounts(run: Run, table: str) -> Iterator[Figure]:
    """With fewer replications, there are fewer experiments as well as smaller ones."""
    samples = run.reps or _REPS[100]
    experiments = min(max(_EXPERIMENTS * samples // _REPS[100], 4), _EXPERIMENTS)
    blocks = -(-samples // _BLOCK)
    function = ErrorsOverGrid(float(table == "6"), _REALISTIC.true_effect(), -(-samples // blocks))
    errors = run.simulate(f"table{table}", 1, _REALISTIC, function, 100, experiments * blocks)
    best = errors.reshape(experiments, blocks, 101, -1).mean(1).argmin(1) / 100
    statistics = {
        "min": lambda a: a.min(-1),
        "mean": lambda a: a.mean(-1),
        "max": lambda a: a.max(-1),
        "sd": lambda a: a.std(-1, ddof=1),
    }
    again = np.random.default_rng(0).integers(experiments, size=(500, experiments))
    for method, amounts in zip(_METHODS, best.T, strict=True):
        for name, statistic in statistics.items():
            value, error = statistic(amounts), statistic(amounts[again]).std()
            yield Figure(table, f"{method}, {name}", value, error, experiments / _EXPERIMENTS)


def figures(run: Run) -> Iterator[Figure]:
    if run.wants("5", "7", "8", "9", "10", "11"):
        yield from _gains(run)
    for table in ("4", "6"):
        if run.wants(table):
            yield from _best_amounts(run, table)
