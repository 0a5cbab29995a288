"""The simulations of Kitagawa and Muris (2016)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.estimators.estimator import Estimator
from jaxps.estimators.methods.averaging import Average, limit_experiment
from jaxps.estimators.options import Options
from jaxps.estimators.pipeline import evaluate, prepare
from jaxps.estimators.sample import Sample, as_arrays
from jaxps.kernels.averaging import RULES
from jaxps.kernels.linalg import dot
from jaxps.simulation.studies.kitagawa_muris_application import application
from jaxps.simulation.studies.kitagawa_muris_design import KitagawaMuris
from jaxps.simulation.studies.study import Figure, Run, jackknife, totals

TABLES = ("2", "bias", "mse", "regularization", "lalonde")

_REPS, _BENCHMARK_REPS = 20_000, 10_000
_GAMMAS = np.arange(21) / 10
# For each combination of the candidates: its rule, prior and regularisation.
_DEFAULT = Average()
_COMBINATIONS = {
    "selected": ("select", np.inf, 0.0),
    "selected with a normal prior": ("select", 1.0, 0.0),
    "averaged": ("bayes", _DEFAULT.prior, _DEFAULT.regularization),
}
_ALTERNATIVES = {
    **{f"regularization {a:g}": ("bayes", np.inf, a) for a in (0.0, 0.03, 0.1, 0.3, 1.0, 3.0)},
    "equal weights": ("bayes", np.inf, 1e12),
    "normal prior": ("bayes", 1.0, _DEFAULT.regularization),
    "Hjort-Claeskens": ("hjort_claeskens", np.inf, 0.0),
}
# (n, K, γ, σ), from designs where dropping a covariate is harmless to those where it is ruinous.
_EVIDENCE = (
    (100, 3, 1.0, 2.0),
    (100, 6, 1.0, 2.0),
    (300, 3, 1.0, 2.0),
    (1000, 3, 0.0, 1.0),
    (1000, 3, 1.0, 1.0),
    (5000, 3, 1.0, 1.0),
    (5000, 6, 1.0, 1.0),
    (5000, 3, 2.0, 0.5),
)


@dataclass(frozen=True)
class AllCombinations(Options):
    """Each rule's estimate over all candidates and over the nested ones, then the candidates'."""

    rules: tuple[Any, ...]

    _static = ("rules",)
    _workload = 64

    def __call__(self, sample: Sample) -> Array:
        optional = tuple(range(2, sample.x.shape[1]))
        method = Average(optional)
        estimator = Estimator(method)
        outcome = evaluate(estimator, prepare([estimator], as_arrays(sample)))
        details = outcome.means.details
        assert details.candidates is not None
        effects, experiment = details.candidates.effect, limit_experiment(details.limit)
        models = method.specifications(optional)
        nested = [models.index(optional[:size]) for size in range(len(optional) + 1)]
        combined = [
            dot(
                RULES[rule](experiment._replace(loadings=experiment.loadings[chosen]), *numbers),
                effects[chosen],
            )
            for chosen in (np.arange(len(models)), np.array(nested))
            for rule, *numbers in self.rules
        ]
        return jnp.where(
            outcome.effect.status == 0, jnp.append(jnp.stack(combined), effects), jnp.nan
        )


def _compare(
    run: Run, rules: dict[str, Any], stream: int, n: int, design: KitagawaMuris
) -> Iterator[tuple[Any, float, float]]:
    label = f"{len(rules)}rules-n{n}-K{design.k}-gamma{design.gamma:g}-sigma{design.sigma:g}"
    function = AllCombinations(tuple(rules.values()))
    errors = run.simulate(label, stream, design, function, n, run.reps or _REPS)
    errors -= design.true_effect("att")
    names = [f"{rule}, {models}" for models in ("all", "nested") for rule in rules]

    def statistic(means: Any) -> dict[Any, float]:
        bias, mse = means
        positions = {
            "full": -1,
            "small": len(names),
            "best": len(names) + mse[len(names) :].argmin(),
        }
        positions |= {name: i for i, name in enumerate(names)}
        return {("bias", name): bias[i] for name, i in positions.items()} | {
            ("mse", name): mse[i] / mse[-1] for name, i in positions.items() if name != "full"
        }

    return jackknife(statistic, (totals(errors), totals(errors**2)))


def _benchmark(run: Run) -> Iterator[Figure]:
    """The half of Table 2 in which every candidate has the first covariate."""
    design, reps = KitagawaMuris(), run.reps or _BENCHMARK_REPS
    function = AllCombinations(tuple(_COMBINATIONS.values()))
    errors = run.simulate("benchmark", 99, design, function, 100, reps) - design.true_effect("att")
    positions = {"small": -4, "X1 and X2": -3, "X1 and X3": -2, "full": -1}
    positions |= {name: i for i, name in enumerate(_COMBINATIONS)}

    def statistic(means: Any) -> dict[str, float]:
        bias, mse = means
        measures = {"bias": bias, "sd": np.sqrt(mse - bias**2), "mse": mse}
        return {
            f"{name}, {measure}": values[i]
            for name, i in positions.items()
            for measure, values in measures.items()
        }

    for cell, value, error in jackknife(statistic, (totals(errors), totals(errors**2))):
        yield Figure("2", cell, value, error, reps / _BENCHMARK_REPS)


def figures(run: Run) -> Iterator[Figure]:
    if run.wants("2"):
        yield from _benchmark(run)
    if run.wants("lalonde"):
        yield from application()
    if run.wants("bias", "mse"):
        for stream, (k, n, gamma) in enumerate(itertools.product((3, 6), (100, 300), _GAMMAS)):
            design = KitagawaMuris(k, gamma)
            for (table, name), value, error in _compare(run, _COMBINATIONS, stream, n, design):
                yield Figure(table, f"K={k}, n={n}, gamma={gamma:g}, {name}", value, error, 1)
    if run.wants("regularization"):
        for stream, (n, k, gamma, sigma) in enumerate(_EVIDENCE, 100):
            design, label = (
                KitagawaMuris(k, gamma, sigma),
                f"n={n}, K={k}, gamma={gamma:g}, sigma={sigma:g}",
            )
            for (measure, name), value, error in _compare(run, _ALTERNATIVES, stream, n, design):
                if measure == "mse" and name.endswith(", all"):
                    cell = f"{label}, {name.removesuffix(', all')}"
                    yield Figure("regularization", cell, value, error, 1)
