"""Propensity-score estimation of treatment effects in JAX.

Names are imported when first used, so that the command line can answer `--help` without JAX and
the array interface runs without pandas.
"""

import importlib
import threading
from typing import TYPE_CHECKING, Any

# These must be in place before whatever may happen to the process.
import jaxps.process.forks
import jaxps.process.source
import jaxps.process.threads  # noqa: F401

if TYPE_CHECKING:
    from jaxps import datasets, designs, kernels
    from jaxps.analysis.contrast import contrast
    from jaxps.analysis.estimate import compare, estimate
    from jaxps.analysis.pool import pool
    from jaxps.analysis.weigh import weigh
    from jaxps.errors import EstimationError, InputError, JaxpsError, JaxpsWarning
    from jaxps.estimators.estimator import Estimator
    from jaxps.estimators.methods.averaging import Average
    from jaxps.estimators.methods.matching import Kernel, LocalLinear, Radius, Ridge
    from jaxps.estimators.methods.nearest import Nearest
    from jaxps.estimators.methods.pairs import Pairs
    from jaxps.estimators.methods.stratification import Stratify
    from jaxps.estimators.nuisances.learners import CrossFit
    from jaxps.estimators.nuisances.shrinkage import FixedShrink, MseShrink
    from jaxps.estimators.nuisances.trimming import MinMaxTrim
    from jaxps.estimators.sample import Effect, Sample
    from jaxps.estimators.summaries.outcomes import Quantiles, Statistic, Survival
    from jaxps.inference.draws.resampling import resample
    from jaxps.inference.options import Bootstrap
    from jaxps.kernels.status import Status
    from jaxps.results.hidden.e_values import EValue
    from jaxps.results.hidden.sensitivity import Sensitivity
    from jaxps.results.objects.comparison import Comparison
    from jaxps.results.objects.contrasts import ArmsWeighing, Contrasts
    from jaxps.results.objects.outcomes import Outcomes
    from jaxps.results.objects.pooled import Pooled
    from jaxps.results.objects.result import Result
    from jaxps.results.objects.weighing import Weighing
    from jaxps.simulation.results import Simulation
    from jaxps.simulation.runner import simulate

__version__ = "0.2.0"

_HOMES = {
    "results.objects.comparison": ["Comparison"],
    "analysis.estimate": ["compare", "estimate"],
    "analysis.contrast": ["contrast"],
    "results.objects.contrasts": ["ArmsWeighing", "Contrasts"],
    "analysis.weigh": ["weigh"],
    "analysis.pool": ["pool"],
    "results.objects.pooled": ["Pooled"],
    "results.objects.weighing": ["Weighing"],
    "results.objects.result": ["Result"],
    "results.objects.outcomes": ["Outcomes"],
    "results.hidden.e_values": ["EValue"],
    "results.hidden.sensitivity": ["Sensitivity"],
    "estimators.summaries.outcomes": ["Quantiles", "Statistic", "Survival"],
    "errors": ["EstimationError", "InputError", "JaxpsError", "JaxpsWarning"],
    "estimators.methods.averaging": ["Average"],
    "estimators.estimator": ["Estimator"],
    "estimators.methods.matching": ["Kernel", "LocalLinear", "Radius", "Ridge"],
    "estimators.methods.nearest": ["Nearest"],
    "estimators.methods.pairs": ["Pairs"],
    "estimators.sample": ["Effect", "Sample"],
    "estimators.nuisances.shrinkage": ["FixedShrink", "MseShrink"],
    "estimators.methods.stratification": ["Stratify"],
    "estimators.nuisances.learners": ["CrossFit"],
    "estimators.nuisances.trimming": ["MinMaxTrim"],
    "inference.draws.resampling": ["resample"],
    "inference.options": ["Bootstrap"],
    "kernels.status": ["Status"],
    "simulation.results": ["Simulation"],
    "simulation.runner": ["simulate"],
}

__all__ = [
    "ArmsWeighing",
    "Average",
    "Bootstrap",
    "Comparison",
    "Contrasts",
    "CrossFit",
    "EValue",
    "Effect",
    "EstimationError",
    "Estimator",
    "FixedShrink",
    "InputError",
    "JaxpsError",
    "JaxpsWarning",
    "Kernel",
    "LocalLinear",
    "MinMaxTrim",
    "MseShrink",
    "Nearest",
    "Outcomes",
    "Pairs",
    "Pooled",
    "Quantiles",
    "Radius",
    "Result",
    "Ridge",
    "Sample",
    "Sensitivity",
    "Simulation",
    "Statistic",
    "Status",
    "Stratify",
    "Survival",
    "Weighing",
    "compare",
    "contrast",
    "datasets",
    "designs",
    "estimate",
    "kernels",
    "pool",
    "resample",
    "simulate",
    "weigh",
]


# Threads that enter JAX's circles of imports at different places get half-made modules.
_importing = threading.RLock()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxps' has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), None)
    with _importing:
        module = importlib.import_module(f"jaxps.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
