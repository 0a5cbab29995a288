"""Propensity-score estimation of treatment effects in JAX.

Names are imported when first used, so that the command line can answer `--help` without JAX and
the array interface runs without pandas.
"""

import importlib
import itertools
import threading
from typing import TYPE_CHECKING, Any

# These must be in place before whatever may happen to the process.
import jaxps.process.forks
import jaxps.process.source
import jaxps.process.threads  # noqa: F401

if TYPE_CHECKING:
    from jaxps import datasets as datasets, designs as designs, kernels as kernels
    from jaxps.analysis.contrast import contrast as contrast
    from jaxps.analysis.estimate import compare as compare, estimate as estimate
    from jaxps.analysis.longitudinal import longitudinal as longitudinal
    from jaxps.analysis.pool import pool as pool
    from jaxps.analysis.weigh import weigh as weigh
    from jaxps.errors import (
        EstimationError as EstimationError,
        InputError as InputError,
        JaxpsError as JaxpsError,
        JaxpsWarning as JaxpsWarning,
    )
    from jaxps.estimators.estimator import Estimator as Estimator
    from jaxps.estimators.methods.averaging import Average as Average
    from jaxps.estimators.methods.matching import (
        Kernel as Kernel,
        LocalLinear as LocalLinear,
        Radius as Radius,
        Ridge as Ridge,
    )
    from jaxps.estimators.methods.nearest import Nearest as Nearest
    from jaxps.estimators.methods.pairs import Pairs as Pairs
    from jaxps.estimators.methods.stratification import Stratify as Stratify
    from jaxps.estimators.nuisances.elastic_net import ElasticNet as ElasticNet
    from jaxps.estimators.nuisances.learners import CrossFit as CrossFit
    from jaxps.estimators.nuisances.shrinkage import (
        FixedShrink as FixedShrink,
        MseShrink as MseShrink,
    )
    from jaxps.estimators.nuisances.trained import Trained as Trained
    from jaxps.estimators.nuisances.trimming import (
        MinMaxTrim as MinMaxTrim,
        Percentiles as Percentiles,
    )
    from jaxps.estimators.sample import Effect as Effect, Sample as Sample
    from jaxps.estimators.summaries.outcomes import (
        Quantiles as Quantiles,
        Statistic as Statistic,
        Survival as Survival,
    )
    from jaxps.inference.interface.inferred import Inferred as Inferred
    from jaxps.inference.interface.inferring import infer as infer
    from jaxps.inference.interface.resampling import resample as resample
    from jaxps.inference.options import Bootstrap as Bootstrap
    from jaxps.inference.replicates import Replicates as Replicates
    from jaxps.kernels.status import Status as Status
    from jaxps.results.hidden.e_values import EValue as EValue
    from jaxps.results.hidden.sensitivity import Sensitivity as Sensitivity
    from jaxps.results.objects.comparison import Comparison as Comparison
    from jaxps.results.objects.contrasts import ArmsWeighing as ArmsWeighing, Contrasts as Contrasts
    from jaxps.results.objects.longitudinal import Longitudinal as Longitudinal
    from jaxps.results.objects.outcomes import Outcomes as Outcomes
    from jaxps.results.objects.pooled import Pooled as Pooled
    from jaxps.results.objects.result import Result as Result
    from jaxps.results.objects.weighing import Weighing as Weighing
    from jaxps.simulation.results import Simulation as Simulation
    from jaxps.simulation.runner import simulate as simulate

__version__ = "0.3.0"

_HOMES = {
    "results.objects.comparison": ["Comparison"],
    "analysis.estimate": ["compare", "estimate"],
    "analysis.contrast": ["contrast"],
    "results.objects.contrasts": ["ArmsWeighing", "Contrasts"],
    "analysis.weigh": ["weigh"],
    "analysis.longitudinal": ["longitudinal"],
    "results.objects.longitudinal": ["Longitudinal"],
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
    "estimators.nuisances.elastic_net": ["ElasticNet"],
    "estimators.nuisances.trained": ["Trained"],
    "estimators.nuisances.learners": ["CrossFit"],
    "estimators.nuisances.trimming": ["MinMaxTrim", "Percentiles"],
    "inference.interface.inferred": ["Inferred"],
    "inference.interface.inferring": ["infer"],
    "inference.interface.resampling": ["resample"],
    "inference.options": ["Bootstrap"],
    "inference.replicates": ["Replicates"],
    "kernels.status": ["Status"],
    "simulation.results": ["Simulation"],
    "simulation.runner": ["simulate"],
}

__all__ = sorted(["datasets", "designs", "kernels", *itertools.chain(*_HOMES.values())])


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
