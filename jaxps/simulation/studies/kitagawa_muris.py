"""The simulations of Kitagawa and Muris (2015)."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxps.estimators.estimator import Estimator, pipeline_of
from jaxps.estimators.methods.averaging import Average, limit_experiment
from jaxps.estimators.options import Options
from jaxps.estimators.pipeline import evaluate
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, as_arrays
from jaxps.kernels.averaging import RULES
from jaxps.kernels.linalg import dot
from jaxps.simulation.studies.kitagawa_muris_application import application
from jaxps.simulation.studies.kitagawa_muris_design import KitagawaMuris
from jaxps.simulation.studies.study import Figure, Run, jackknife, totals

# "2" is the half of Table 2 in which every candidate has X₁, and "2-all" the other half.
TABLES = ("2", "2-all", "bias", "mse", "regularization", "lalonde")

_REPS, _BENCHMARK_REPS = 20_000, 10_000
_GAMMAS: Iterable[float] = np.arange(21) / 10
# A way to combine the candidates: its rule, prior and regularisation.
_Combination = tuple[str, float, float]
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
_SUBMODELS = {
    "small": (1,),
    "X2": (2,),
    "X3": (3,),
    "X1 and X2": (1, 2),
    "X1 and X3": (1, 3),
    "X2 and X3": (2, 3),
    "full": (1, 2, 3),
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


def _combine(
    sample: Sample, method: Average, rules: tuple[_Combination, ...], sets: list[list[int]]
) -> Array:
    """Each rule's estimate over each set of the method's candidates, then the candidates' own."""
    pipeline = pipeline_of(Estimator(method))
    *_, details, estimates = evaluate(pipeline, prepare([pipeline], as_arrays(sample)))
    assert details.candidates is not None
    effects, experiment = details.candidates.effect, limit_experiment(details.own)
    combined = []
    for chosen, (rule, prior, ridge) in itertools.product(map(np.array, sets), rules):
        among = experiment._replace(loadings=experiment.loadings[chosen])
        weights = RULES[rule](among, jnp.asarray(prior), jnp.asarray(ridge))
        combined.append(dot(weights, effects[chosen]))
    return jnp.where(estimates.failure == 0, jnp.append(jnp.stack(combined), effects), jnp.nan)


@dataclass(frozen=True)
class AllCombinations(Options):
    """Each rule's estimate over the models with X₁ and over the nested ones, then the models'."""

    rules: tuple[_Combination, ...]

    _static = ("rules",)
    _workload = 64

    def __call__(self, sample: Sample) -> Array:
        optional = tuple(range(2, sample.x.shape[1]))
        method = Average(optional)
        models = method.specifications(optional)
        nested = [models.index(optional[:size]) for size in range(len(optional) + 1)]
        return _combine(sample, method, self.rules, [list(range(len(models))), nested])


@dataclass(frozen=True)
class AllSubmodels(AllCombinations):
    """Each rule's estimate over the seven submodels of three covariates, then the submodels'."""

    def __call__(self, sample: Sample) -> Array:
        method = Average(candidates=list(_SUBMODELS.values()))
        return _combine(sample, method, self.rules, [list(range(len(_SUBMODELS)))])


def _compare(
    run: Run, rules: Mapping[str, _Combination], stream: int, n: int, design: KitagawaMuris
) -> Iterator[tuple[tuple[str, str], float, float]]:
    label = f"{len(rules)}rules-n{n}-K{design.k}-gamma{design.gamma:g}-sigma{design.sigma:g}"
    function = AllCombinations(tuple(rules.values()))
    errors = run.simulate(label, stream, design, function, n, run.reps or _REPS)
    errors -= design.true_effect("att")
    names = [f"{rule}, {models}" for models in ("all", "nested") for rule in rules]

    def statistic(means: dict[str, np.ndarray]) -> dict[tuple[str, str], float]:
        bias, mse = means["bias"], means["mse"]
        best = len(names) + int(mse[len(names) :].argmin())
        positions = {"full": -1, "small": len(names), "best": best}
        positions |= {name: i for i, name in enumerate(names)}
        return {("bias", name): bias[i] for name, i in positions.items()} | {
            ("mse", name): mse[i] / mse[-1] for name, i in positions.items() if name != "full"
        }

    return jackknife(statistic, {"bias": totals(errors), "mse": totals(errors**2)})


def _benchmark(
    run: Run, table: str, label: str, function: AllCombinations, models: dict[str, int]
) -> Iterator[Figure]:
    """One half of Table 2. As in the paper, the halves share their samples."""
    design, reps = KitagawaMuris(), run.reps or _BENCHMARK_REPS
    errors = run.simulate(label, 99, design, function, 100, reps) - design.true_effect("att")
    positions = models | {name: i for i, name in enumerate(_COMBINATIONS)}

    def statistic(means: dict[str, np.ndarray]) -> dict[str, float]:
        bias, mse = means["bias"], means["mse"]
        measures = {"bias": bias, "sd": np.sqrt(mse - bias**2), "mse": mse}
        return {
            f"{name}, {measure}": values[i]
            for name, i in positions.items()
            for measure, values in measures.items()
        }

    grouped = {"bias": totals(errors), "mse": totals(errors**2)}
    for cell, value, error in jackknife(statistic, grouped):
        yield Figure(table, cell, value, error, reps / _BENCHMARK_REPS)


def figures(run: Run) -> Iterator[Figure]:
    rules = tuple(_COMBINATIONS.values())
    if run.wants("2"):
        models = {"small": -4, "X1 and X2": -3, "X1 and X3": -2, "full": -1}
        yield from _benchmark(run, "2", "benchmark", AllCombinations(rules), models)
    if run.wants("2-all"):
        models = {name: i for i, name in enumerate(_SUBMODELS, len(rules))}
        yield from _benchmark(run, "2-all", "benchmark-all", AllSubmodels(rules), models)
    if run.wants("lalonde"):
        yield from application()
    if run.wants("bias", "mse"):
        for stream, (k, n, gamma) in enumerate(itertools.product((3, 6), (100, 300), _GAMMAS)):
            design = KitagawaMuris(k, gamma)
            for (table, name), value, error in _compare(run, _COMBINATIONS, stream, n, design):
                yield Figure(table, f"K={k}, n={n}, gamma={gamma:g}, {name}", value, error, 1)
    if run.wants("regularization"):
        for stream, (n, k, gamma, sigma) in enumerate(_EVIDENCE, 100):
            design = KitagawaMuris(k, gamma, sigma)
            label = f"n={n}, K={k}, gamma={gamma:g}, sigma={sigma:g}"
            for (measure, name), value, error in _compare(run, _ALTERNATIVES, stream, n, design):
                if measure == "mse" and name.endswith(", all"):
                    cell = f"{label}, {name.removesuffix(', all')}"
                    yield Figure("regularization", cell, value, error, 1)
